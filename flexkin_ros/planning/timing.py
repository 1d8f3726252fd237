"""When to be where along a route: a near time-optimal pace, then smoothing by moving averages.

The pace is the forward and backward integration of Bobrow, Dubowsky and Gibson, "Time-optimal
control of robotic manipulators along specified paths" (1985), with kinematic limits alone.

An average never raises the peak speed or acceleration, and keeps a straight line straight. One of
width w has the gain |sin(ω w / 2) / (ω w / 2)|, so it leaves no vibration in a mode whose period
divides w. See Biagiotti and Melchiorri, "FIR filters for online trajectory planning with time- and
frequency-domain specifications" (2012).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import InputError

_POINTS_PER_WINDOW = 14  # of a trajectory, in the time that its averages take together
_OVERSAMPLING = 12  # samples of the pace that are averaged, for each of those points
_MAX_POINTS = 100_000
_CORNER_COSINE = 0.9  # a node at which the cosine of the turn is less is a sharp corner
_CURVE_SHARE = 0.7  # of the acceleration limit that a bend may take
# The peak rate and acceleration of `ease`, over a duration of 1.
EASE_SPEED = 1.875
EASE_ACCELERATION = 10 / math.sqrt(3)


@dataclass(frozen=True, eq=False)
class Bound:
    """Limits on the speed and acceleration of a quantity, such as a joint or the TCP's position.

    `steps` has its change over each step of a route, a row each. `acceleration` may be a column.
    """

    steps: Array
    speed: float
    acceleration: float | Array


class Pace:
    """The quickest passage of a route's nodes, rest to rest, at piecewise constant acceleration.

    `window` is the width of the smoothing that will spread the jolt at a corner, and `pauses` the
    rest at each node, in s. `times` says when each node is left, and `corners` which are sharp.
    """

    def __init__(self, bounds: Sequence[Bound], window: float, pauses: Array | float = 0.0) -> None:
        # A step's length is its time at top speed, so speeds along the route run from 0 to 1.
        lengths = np.max([_norm(bound.steps) / bound.speed for bound in bounds], axis=0)
        lengths = np.maximum(lengths, 1e-12)
        # Each quantity's derivative along the route, as a share of its acceleration limit.
        tangents = [bound.steps / lengths[:, None] / bound.acceleration for bound in bounds]
        acceleration = 1 / np.maximum(np.max([_norm(rows) for rows in tangents], axis=0), 1e-9)
        # The change of tangent at each inner node is a kink, or a curvature if it is spread out.
        kink = np.max([_norm(np.diff(rows, axis=0)) for rows in tangents], axis=0)
        kink = np.maximum(kink, 1e-12)
        curvature = np.pad(kink / ((lengths[1:] + lengths[:-1]) / 2), 1)
        # A bend takes curvature * v² of the limit, and a smoothed kink 2 * kink * v / window.
        bend_speed = np.sqrt(_CURVE_SHARE / curvature[1:-1])
        kink_speed = _CURVE_SHARE * window / 2 / kink
        cosines = _turn_cosines(bounds)
        self.corners = np.pad(cosines < _CORNER_COSINE, 1)
        speed_limit = np.minimum(np.minimum(bend_speed, kink_speed), 1) * cosines
        speed_limit = np.pad(speed_limit, 1) * (pauses == 0)  # zero at both ends and at each pause
        # A first pass shows the share of the limit that bends take. The second uses what is left.
        centripetal = curvature * _node_speeds(lengths, acceleration, speed_limit) ** 2
        acceleration = acceleration * (1 - np.maximum(centripetal[1:], centripetal[:-1]))
        speeds = _node_speeds(lengths, acceleration, speed_limit)
        entering = speeds[:-1]
        leaving = speeds[1:]
        # Each step is a trapezoid of speed, whose ramps lose (peak - v)² / (2 a peak) of time.
        peak = np.minimum(1, np.sqrt(acceleration * lengths + (entering**2 + leaving**2) / 2))
        lost = ((peak - entering) ** 2 + (peak - leaving) ** 2) / (2 * acceleration * peak)
        self._lengths = lengths
        self._acceleration = acceleration
        self._peak = peak
        self._rise_times = (peak - entering) / acceleration
        self._fall_times = (peak - leaving) / acceleration
        self._step_times = lengths / peak + lost
        self.times = np.cumsum(np.pad(self._step_times, (1, 0)) + pauses)
        self.duration = float(self.times[-1])

    def progress(self, times: Array) -> Array:
        """The node reached at each time, with the fraction of the way to the next."""
        times = np.clip(times, 0, self.duration)
        k = np.minimum(np.searchsorted(self.times, times, side="right"), len(self._step_times)) - 1
        elapsed = np.minimum(times - self.times[k], self._step_times[k])
        still_rising = np.maximum(self._rise_times[k] - elapsed, 0)
        falling = np.maximum(elapsed - self._step_times[k] + self._fall_times[k], 0)
        # The distance by which the two ramps leave it behind a passage at the peak speed.
        lag = self._acceleration[k] * (self._rise_times[k] ** 2 - still_rising**2 + falling**2) / 2
        return k + np.clip((self._peak[k] * elapsed - lag) / self._lengths[k], 0, 1)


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


def _turn_cosines(bounds: Sequence[Bound]) -> Array:
    """The cosine of the turn at each inner node, or zero for a right angle and more."""
    directions = np.hstack([bound.steps / bound.speed for bound in bounds])
    directions /= np.maximum(_norm(directions), 1e-300)[:, None]
    return np.clip((directions[1:] * directions[:-1]).sum(axis=1), 0, 1)


def _node_speeds(lengths: Array, acceleration: Array, speed_limit: Array) -> Array:
    """The highest speeds within the limit that can be reached from rest and braked to rest.

    Over a step, v² changes by at most 2 a L, so each pass is a running minimum.
    """
    squared_gain = np.concatenate([[0], np.cumsum(2 * acceleration * lengths)])
    forward = squared_gain + np.minimum.accumulate(speed_limit**2 - squared_gain)
    backward = np.minimum.accumulate((speed_limit**2 + squared_gain)[::-1])[::-1] - squared_gain
    return np.sqrt(np.maximum(np.minimum(forward, backward), 0))


class Schedule:
    """A pace, slowed by `stretch` and averaged over each of `widths` (s), at even `times`.

    `window` is the sum of the widths, and `passages` says when the slowed pace leaves each node.
    """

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
        # The samples of the pace, of which each point averages the `window` s before it.
        middles = np.arange(count * _OVERSAMPLING + len(self._weights)) - len(self._weights) // 2
        self._progress = pace.progress((middles * tick - self.window / 2) / stretch)

    def follow(self, nodes: Array) -> Array:
        """The smoothed value, at each of `times`, of a quantity that has a row for each node."""
        index = np.arange(len(nodes))
        columns = []
        for column in nodes.T:
            raw = np.interp(self._progress, index, column)
            windows = np.lib.stride_tricks.sliding_window_view(raw, len(self._weights))
            columns.append(windows[::_OVERSAMPLING] @ self._weights)
        rows = np.column_stack(columns)
        rows[0] = nodes[0]
        rows[-1] = nodes[-1]
        return rows


def _average(width: float) -> Array:
    """Centred weights of a moving average over a fractional number of samples."""
    reach = math.ceil(width / 2 - 0.5)
    weights = np.clip(width / 2 + 0.5 - np.abs(np.arange(-reach, reach + 1)), 0, 1)
    return weights / weights.sum()


def derivatives(times: Array, rows: Array) -> tuple[Array, Array]:
    """Rate and acceleration of evenly spaced rows that start and end at rest.

    These are the five-point central differences, of fourth order, with y taken from y₀:
    y' = (8 (y₁ - y₋₁) - y₂ + y₋₂) / (12 h), and y'' = (16 (y₁ + y₋₁) - y₂ - y₋₂) / (12 h²).
    """
    step = times[1] - times[0]
    padded = np.pad(rows, ((2, 2), (0, 0)), mode="edge")
    far_back, back, ahead, far_ahead = (padded[k : k + len(rows)] - rows for k in (0, 1, 3, 4))
    rate = (8 * (ahead - back) - far_ahead + far_back) / (12 * step)
    acceleration = (16 * (ahead + back) - far_ahead - far_back) / (12 * step**2)
    rate[[0, -1]] = 0
    acceleration[[0, -1]] = 0
    return rate, acceleration


def ease(times: Array, duration: float) -> tuple[Array, Array, Array]:
    """The minimum-jerk step 10 s³ - 15 s⁴ + 6 s⁵ with s = t / duration, and its two rates."""
    s = np.clip(times / duration, 0, 1)
    share = s**3 * (10 - 15 * s + 6 * s**2)
    rate = 30 * (s * (1 - s)) ** 2 / duration
    acceleration = 60 * s * (1 - s) * (1 - 2 * s) / duration**2
    return share, rate, acceleration
