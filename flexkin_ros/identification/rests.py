"""Finds the rests in a log of a moving robot: only there does it obey statics."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import InputError
from flexkin_ros.tables import Table

_SHORTEST_REST = 0.04  # s
_STILL = 2e-4  # rad, or that share of the robot's size
_LOG_PERIOD = 0.2  # s: rows further apart are a list of poses
_LOG_STEP = 0.05  # rad, likewise


def is_log(time: Array, joints: Array) -> bool:
    """Whether the rows sample a continuous motion. `joints` is scaled so that 1 is a radian."""
    if len(time) < 3 or not np.isfinite(time).all():
        return False
    step = np.median(np.abs(np.diff(joints, axis=0)).max(axis=1))
    return bool(0 < np.median(np.diff(time)) <= _LOG_PERIOD and step < _LOG_STEP)


def find_rests(table: Table, time: Array, held: Array) -> list[slice]:
    """The stretches of rows over which every column of `held` stays still."""
    rests = []
    start = 0
    for end in range(1, len(time) + 1):
        if end == len(time) or np.abs(held[end] - held[start]).max() > _STILL:
            if time[end - 1] - time[start] >= _SHORTEST_REST:
                rests.append(slice(start, end))
            start = end
    if not rests:
        raise InputError(
            f"{table.path}: this is a log, and the robot never rests for {_SHORTEST_REST} s. "
            "Identification needs poses at rest; if these are, remove the time column"
        )
    return rests


def last_motions(joints: Array, rests: list[slice]) -> Array:
    """For each rest, the sign of each joint's last motion before it; zero if it has not moved."""
    signs = np.zeros((len(rests), joints.shape[1]))
    start = 0
    for k, rest in enumerate(rests):
        signs[k] = signs[k - 1]
        ahead = np.median(joints[rest], axis=0) - joints[start : rest.start]
        for joint, distances in enumerate(ahead.T):
            if (far := np.flatnonzero(np.abs(distances) > 2 * _STILL)).size:
                signs[k, joint] = np.sign(distances[far[-1]])
        start = rest.stop - 1
    return signs


def average_rests(table: Table, rests: list[slice]) -> Table:
    """One row for each rest."""
    columns = {
        name: np.array([_settled(values[rest]) for rest in rests], dtype=values.dtype)
        for name, values in table.columns.items()
    }
    return replace(table, columns=columns, rows=table.rows[[rest.start for rest in rests]])


def _settled(values: Array) -> object:
    """The weighted mean of a column over one rest, or its first cell if it holds text."""
    if values.dtype == object or np.isnan(values).all():
        return values[0]
    # The window's taper cancels what ringing is left, whatever its phase.
    weights = np.hanning(len(values) + 2)[1:-1] * np.isfinite(values)
    return np.average(np.nan_to_num(values), weights=weights)
