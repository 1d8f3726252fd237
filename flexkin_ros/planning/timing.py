"""When to be where along a route: a near time-optimal pace, then smoothing by moving averages.

An average never raises the peak speed or acceleration, keeps a straight line straight, and leaves
no vibration in a mode whose period divides its width (Biagiotti and Melchiorri's filter chains).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import InputError

_POINTS_PER_WINDOW = 14
_OVERSAMPLING = 12
_MAX_POINTS = 100_000
_SHARP = 0.9  # cosine of the turn at a node
_CURVE_SHARE = 0.7  # of the acceleration limit that a bend may take


@dataclass(frozen=True, eq=False)
class Bound:
    """A quantity's change over each step of a route, a row each, and limits on its length."""

    steps: Array
    speed: float
    acceleration: float


class Pace:
    """The quickest passage of a route's nodes, rest to rest, at piecewise constant acceleration.

    `window` is the width of the smoothing that will spread the jolt at a corner, and `pauses` the
    rest at each node, in s. `times` says when each node is left, and `corners` which are sharp.
    """

    def __init__(self, bounds: Sequence[Bound], window: float, pauses: Array | float = 0.0) -> None:
        # A step's length is its time at top speed, so speeds along the route run from 0 to 1.
        lengths = np.max([_norm(b.steps) / b.speed for b in bounds], axis=0)
        self._lengths = lengths = np.maximum(lengths, 1e-12)
        headings = [b.steps / lengths[:, None] / b.acceleration for b in bounds]
        push = 1 / np.maximum(np.max([_norm(h) for h in headings], axis=0), 1e-9)
        kink = np.maximum(np.max([_norm(np.diff(h, axis=0)) for h in headings], axis=0), 1e-12)
        bend = np.pad(kink / ((lengths[1:] + lengths[:-1]) / 2), 1)
        cap = np.minimum(np.sqrt(_CURVE_SHARE / bend[1:-1]), _CURVE_SHARE * window / 2 / kink)
        whole = np.hstack([b.steps / b.speed for b in bounds])
        whole /= np.maximum(_norm(whole), 1e-300)[:, None]
        alignment = np.clip((whole[1:] * whole[:-1]).sum(axis=1), 0, 1)
        self.corners = np.pad(alignment < _SHARP, 1)
        cap = np.pad(np.minimum(cap, 1) * alignment, 1) * (pauses == 0)
        used = bend * _node_speeds(lengths, push, cap) ** 2
        self._push = push = push * (1 - np.maximum(used[1:], used[:-1]))
        speeds = _node_speeds(lengths, push, cap)
        self._entry, self._exit = entry, leave = speeds[:-1], speeds[1:]
        self._peak = peak = np.minimum(1, np.sqrt(push * lengths + (entry**2 + leave**2) / 2))
        self._spans = lengths / peak + ((peak - entry) ** 2 + (peak - leave) ** 2) / (
            2 * push * peak
        )
        self.times = np.cumsum(np.pad(self._spans, (1, 0)) + pauses)
        self.duration = float(self.times[-1])

    def progress(self, times: Array) -> Array:
        """The node reached at each time, with the fraction of the way to the next."""
        times = np.clip(times, 0, self.duration)
        k = np.minimum(np.searchsorted(self.times, times, side="right"), len(self._spans)) - 1
        t, push, peak = (
            np.minimum(times - self.times[k], self._spans[k]),
            self._push[k],
            self._peak[k],
        )
        rise, fall = (peak - self._entry[k]) / push, (peak - self._exit[k]) / push
        lag = rise**2 - np.maximum(rise - t, 0) ** 2 + np.maximum(t - self._spans[k] + fall, 0) ** 2
        return k + np.clip((peak * t - push * lag / 2) / self._lengths[k], 0, 1)


class Timetable:
    """A pace that is given: the nodes are passed at these `times` (s), which start at zero."""

    def __init__(self, times: Array) -> None:
        self.times = times
        self.duration = float(times[-1])

    def progress(self, times: Array) -> Array:
        """The node reached at each time, with the fraction of the way to the next."""
        return np.interp(times, self.times, np.arange(len(self.times)))


def _norm(rows: Array) -> Array:
    return np.linalg.norm(rows, axis=1)


def _node_speeds(lengths: Array, push: Array, cap: Array) -> Array:
    """The highest speeds under `cap` that can be reached from the start and stopped by the end."""
    gain = np.concatenate([[0], np.cumsum(2 * push * lengths)])
    forward = gain + np.minimum.accumulate(cap**2 - gain)
    backward = np.minimum.accumulate((cap**2 + gain)[::-1])[::-1] - gain
    return np.sqrt(np.maximum(np.minimum(forward, backward), 0))


class Schedule:
    """A pace, slowed by `stretch` and averaged over each of `widths` (s), at even `times`."""

    def __init__(self, pace: Pace | Timetable, stretch: float, widths: Sequence[float]) -> None:
        self.window = sum(widths)
        duration = pace.duration * stretch + self.window
        count = math.ceil(_POINTS_PER_WINDOW * duration / self.window)
        if count > _MAX_POINTS:
            raise InputError(f"the move would take {duration:.4g} s, too long for one plan")
        self.times = np.linspace(0, duration, count + 1)
        self.passages = pace.times * stretch
        tick = duration / count / _OVERSAMPLING
        self._weights = functools.reduce(np.convolve, [_average(w / tick) for w in widths])
        middles = np.arange(count * _OVERSAMPLING + len(self._weights)) - len(self._weights) // 2
        self._progress = pace.progress((middles * tick - self.window / 2) / stretch)

    def follow(self, nodes: Array) -> Array:
        """The smoothed value, at each of `times`, of a quantity that has a row for each node."""
        index, columns = np.arange(len(nodes)), []
        for column in nodes.T:
            raw = np.interp(self._progress, index, column)
            windows = np.lib.stride_tricks.sliding_window_view(raw, len(self._weights))
            columns.append(windows[::_OVERSAMPLING] @ self._weights)
        rows = np.column_stack(columns)
        rows[0], rows[-1] = nodes[0], nodes[-1]
        return rows


def _average(width: float) -> Array:
    """Centred weights of a moving average over a fractional number of samples."""
    reach = math.ceil(width / 2 - 0.5)
    weights = np.clip(width / 2 + 0.5 - np.abs(np.arange(-reach, reach + 1)), 0, 1)
    return weights / weights.sum()


def derivatives(times: Array, rows: Array) -> tuple[Array, Array]:
    """Rate and acceleration, to fourth order, of evenly spaced rows that start and end at rest."""
    step, padded = times[1] - times[0], np.pad(rows, ((2, 2), (0, 0)), mode="edge")
    far_back, back, ahead, far_ahead = (padded[k : k + len(rows)] - rows for k in (0, 1, 3, 4))
    rate = (8 * (ahead - back) - far_ahead + far_back) / (12 * step)
    acceleration = (16 * (ahead + back) - far_ahead - far_back) / (12 * step**2)
    rate[[0, -1]] = acceleration[[0, -1]] = 0
    return rate, acceleration
