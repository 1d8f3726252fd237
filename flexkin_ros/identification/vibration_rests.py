"""Finds the stretches of a log in which the motors have arrived, and samples them evenly."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from flexkin_ros.arrays import Array
from flexkin_ros.sensing.kinds import Signal
from flexkin_ros.simulation.replay_log import Log

SHORTEST = 0.15  # s
FEWEST_ROWS = 16
_STILL = 3e-3  # rad, or that share of the robot's size: a soft servo yields that much to ringing
_LONGEST_GAP = 0.05  # s between two readings, over which they are still interpolated


@dataclass(frozen=True, eq=False)
class Rest:
    """Even samples from the time `start`, `step` s apart. `row` is the log's row in its middle.

    `motors` holds the motors' departure from `q`, its rate and its acceleration, each with a row
    for each sample. `readings` has a column for each signal, which is NaN if it has gaps.
    """

    start: float
    step: float
    row: int
    q: Array
    motors: Array
    readings: Array

    def __len__(self) -> int:
        return len(self.readings)

    def first(self, count: int) -> Rest:
        """The same rest, cut to its first `count` samples."""
        motors = self.motors[:, :count]
        return Rest(self.start, self.step, self.row, self.q, motors, self.readings[:count])


def find_rests(log: Log, signals: Sequence[Signal], longest: float) -> Iterator[Rest]:
    """The first `longest` s of each rest, with the signals' delays taken out."""
    description = log.description
    size = {"revolute": 1.0, "prismatic": description.size}
    driven = (*description.actuated, *description.held)
    scales = [
        size[description.joints[name].kind] if name in description.relevant_joints else np.inf
        for name in driven
    ]
    positions = np.hstack([log.q, log.held]) / scales
    for rows in _still_stretches(log, positions):
        rows = _arrived(positions, rows[log.time[rows] - log.time[rows[0]] < longest + SHORTEST])
        if len(rows) >= FEWEST_ROWS and np.ptp(log.time[rows]) >= SHORTEST:
            yield _sampled(log, signals, rows)


def _still_stretches(log: Log, positions: Array) -> list[Array]:
    width = int(np.clip(SHORTEST / log.period, 3, len(positions))) | 1  # an odd number of rows
    highest = ndimage.maximum_filter1d(positions, width, axis=0)
    lowest = ndimage.minimum_filter1d(positions, width, axis=0)
    is_broken = (np.diff(log.time) > _LONGEST_GAP) | (np.diff(log.payload) != 0)
    is_still = (highest - lowest).max(axis=1) < _STILL
    is_still &= ~ndimage.maximum_filter1d(np.append(is_broken, False), width + 2)
    margin = width // 2
    return [
        np.arange(max(middle.start - margin, 0), min(middle.stop + margin, len(positions)))
        for (middle,) in ndimage.find_objects(ndimage.label(is_still)[0])
    ]


def _arrived(positions: Array, rows: Array) -> Array:
    """Without the tail of the last move and the start of the next, where friction changes."""
    distance = np.abs(positions[rows] - np.median(positions[rows], axis=0)).max(axis=1)
    far = np.flatnonzero(distance > _STILL)
    middle = len(rows) // 2
    first = far[far < middle].max(initial=-1) + 1
    last = far[far >= middle].min(initial=len(rows)) - 1
    while first < middle and distance[first + 1] < distance[first]:
        first += 1
    while last > middle and distance[last - 1] < distance[last]:
        last -= 1
    return rows[first : last + 1]


def _sampled(log: Log, signals: Sequence[Signal], rows: Array) -> Rest:
    start = float(log.time[rows[0]])
    step = float(np.ptp(log.time[rows])) / (len(rows) - 1)
    time = start + step * np.arange(len(rows))
    q = np.median(log.q[rows], axis=0)
    departure = np.column_stack([np.interp(time, log.time[rows], x) for x in (log.q[rows] - q).T])
    departure *= [_moves(positions) for positions in log.q[rows].T]
    acceleration = np.pad(np.diff(departure, 2, axis=0) / step**2, ((1, 1), (0, 0)), "edge")
    motors = np.stack([departure, np.gradient(departure, step, axis=0), acceleration])
    readings = np.column_stack([_reading(log, signal, time) for signal in signals])
    return Rest(start, step, int(rows[len(rows) // 2]), q, motors, readings)


def _moves(positions: Array) -> bool:
    """Whether an encoder shows more than white noise, or a last bit that flickers."""
    white_variance = np.diff(positions, 2).var() / 6  # second differences have six times it
    return len(np.unique(positions)) > 2 and bool(positions.var() > 2 * white_variance)


def _reading(log: Log, signal: Signal, time: Array) -> Array:
    due = time + signal.delay
    near = slice(*np.searchsorted(log.time, [due[0] - _LONGEST_GAP, due[-1] + _LONGEST_GAP]))
    if signal.name in log.table:
        values = log.table[signal.name][near]
        stamps = log.time[near][np.isfinite(values)]
        inside = stamps[(stamps > due[0]) & (stamps < due[-1])]
        if np.diff([due[0], *inside, due[-1]]).max() <= _LONGEST_GAP:
            return np.interp(due, stamps, values[np.isfinite(values)])
    return np.full(len(time), np.nan)
