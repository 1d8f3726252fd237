"""Timings that the optimiser of quiet moves starts from, in the order in which to try them.

Each has its sag compensated and keeps to the limits. They differ in how much they are smoothed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import ConvergenceError, InputError
from flexkin_ros.planning.foreign import Compensation, slowed
from flexkin_ros.planning.move import WIDTHS, Move
from flexkin_ros.planning.outcome import Outcome
from flexkin_ros.planning.ranges import held_in_range
from flexkin_ros.planning.spline import point_spacing
from flexkin_ros.planning.timing import Schedule, Timetable, derivatives
from flexkin_ros.planning.trajectory import Trajectory
from flexkin_ros.planning.vetting import DENSE

_EXTRA_PERIODS = 0.47  # of the lowest mode, that smoothing may add to keep the tool on its path
_MOST_EXTRA_PERIODS = 0.499
# In periods of the lowest mode. Each average of a whole period adds a zero at its frequency.
_ROBUST_WIDTHS = ((1, 0.3, 0.2), (1, 1, 0.4), (1, 1, 1))
_PATH_SAMPLES = 200  # of another planner's trajectory, in a period
_SPARE_TIME = 0.25  # of a given duration
_ATTEMPTS = 4
_RESERVE = 1.002  # on a stretch, so that one is mostly enough


def quickest_first(move: Move, plain: Trajectory, period: float) -> Iterator[Outcome]:
    """The plain move, then one up to half a period longer, then those that robustness may need."""
    yield _at_rest_along(move, plain, period)
    extra = _EXTRA_PERIODS * period
    with suppress(ConvergenceError):
        for _ in range(_ATTEMPTS):  # wider averages also lengthen the pauses at corners
            smoother = replace(move, widths=_widths_of(sum(WIDTHS) + extra)).timed(None)[0]
            cost = smoother.duration - plain.duration
            if cost <= _MOST_EXTRA_PERIODS * period:
                yield _at_rest_along(move, smoother, period)
                break
            extra *= _EXTRA_PERIODS * period / cost
        for widths in _robust_widths(period):
            yield _at_rest_along(move, replace(move, widths=widths).timed(None)[0], period)


def equally_long(
    move: Move, plain: Trajectory, period: float, tuned: list[float]
) -> Iterator[Outcome]:
    """Moves that last as long as the plain one, with the smoothing that fits.

    Widths that are `tuned` to the modes are the most robust. But smoothing leaves less time for the
    pace, so they come first only if there is time to spare, and the plain move has the most room.
    """

    def smoothed(choices: list[list[float]]) -> Iterator[Outcome]:
        with suppress(InputError, ConvergenceError):
            for widths in choices:
                if sum(widths) < plain.duration / 2:
                    smoother = replace(move, widths=widths).timed(plain.duration)[0]
                    yield _at_rest_along(move, smoother, period)

    if sum(tuned) < _SPARE_TIME * plain.duration:
        yield from smoothed([tuned])
    yield from smoothed([_widths_of(sum(WIDTHS) + _EXTRA_PERIODS * period)])
    yield _at_rest_along(move, plain, period)
    yield from smoothed(_robust_widths(period))


def along_path(compensation: Compensation, given: Trajectory, period: float) -> Iterator[Outcome]:
    """Another planner's trajectory, ever more smoothed."""
    if given.given == 1 and np.diff(given.times).max() < DENSE:
        given = _rounded(given)
    for widths in (_widths_of(_EXTRA_PERIODS * period), *_robust_widths(period)):
        paced = given
        for _ in range(_ATTEMPTS):
            candidate = _averaged(compensation, paced, widths, period)
            ratio = compensation.limit_ratio(candidate.trajectory)[0]
            if ratio <= 1:
                yield candidate
                break
            paced = slowed(paced, ratio * _RESERVE)


def _widths_of(window: float) -> list[float]:
    """The usual three averages, scaled to last `window` s in all."""
    return [width * window / sum(WIDTHS) for width in WIDTHS]


def _robust_widths(period: float) -> list[list[float]]:
    """Averages of these many periods, or of whole multiples where the mode is quick."""
    scale = period * max(1, round(WIDTHS[0] / period))
    return [[scale * periods for periods in widths] for widths in _ROBUST_WIDTHS]


def _refined(nominal: Trajectory, period: float) -> Trajectory:
    """The same evenly spaced trajectory, with enough points to carry the optimiser's spline."""
    parts = math.ceil(nominal.times[1] / point_spacing(nominal.duration, period))
    times = nominal.fine_times(parts)
    return Trajectory(times, *nominal.sample(times))


def _at_rest_along(move: Move, timing: Trajectory, period: float) -> Outcome:
    """With the poses at which the tool would rest as its path."""
    nominal = _refined(timing, period)
    return Outcome(nominal, move.tracer.statics.solve_many(nominal.positions, move.load).tcp)


def _rounded(samples: Trajectory) -> Trajectory:
    """A curve through closely spaced positions, whose corners would only shake the robot."""
    from scipy.interpolate import PchipInterpolator

    rates = PchipInterpolator(samples.times, samples.positions)(samples.times, 1)
    return Trajectory(samples.times, samples.positions, rates)


def _averaged(
    compensation: Compensation, given: Trajectory, widths: list[float], period: float
) -> Outcome:
    """Averaged joint positions keep to the limits, but cut bends. So the tool is aimed at the
    given path itself, with the distance along it averaged."""
    tracer = compensation.tracer
    times = given.fine_times(math.ceil(np.diff(given.times).max() / period * _PATH_SAMPLES))
    q = given.sample(times)[0]
    steps = np.linalg.norm(np.diff(q, axis=0) * tracer.needed / tracer.inverse.scale, axis=1)
    distance = np.cumsum(np.insert(steps + 1e-12, 0, 0))
    schedule = Schedule(Timetable(times), 1.0, widths)

    def averaged(rows: Array) -> Trajectory:
        smooth = schedule.follow(rows)
        return Trajectory(schedule.times, smooth, *derivatives(schedule.times, smooth))

    nominal = _refined(held_in_range(averaged(q), compensation.limits), period)
    covered = averaged(distance[:, None]).sample(nominal.times)[0][:, 0]
    on_path = given.sample(np.interp(covered, distance, times))[0]
    return Outcome(nominal, tracer.statics.solve_many(on_path, compensation.load).tcp)
