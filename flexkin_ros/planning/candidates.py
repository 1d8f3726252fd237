"""Timings that the optimiser of quiet moves starts from, in the order in which to try them.

Each has its sag compensated and keeps to the limits. They differ in how much they are smoothed.
The *plain* move is the one that `path` compensation would make.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import numpy as np

from flexkin_ros.errors import ConvergenceError, InputError
from flexkin_ros.planning.foreign import Compensation, slowed
from flexkin_ros.planning.least_acceleration import least_acceleration
from flexkin_ros.planning.move import MAX_SMOOTHING, SMOOTHING_WIDTHS, Move
from flexkin_ros.planning.outcome import Outcome
from flexkin_ros.planning.path_averaging import PathAveraging
from flexkin_ros.planning.ranges import held_in_range
from flexkin_ros.planning.spline import point_spacing
from flexkin_ros.planning.timing import derivatives
from flexkin_ros.planning.trajectory import Trajectory

# In periods of the lowest mode. Half a period is what the shortest input shaper adds to a move.
_ALLOWED_PERIODS = 0.495  # by which a move may take longer than the plain one
_EXTRA_PERIODS = 0.47  # of further smoothing, which keeps the tool on its path
_GENTLE_PERIODS = 0.6  # likewise, where a quicker pace on the short legs wins time back
# Sets of widths. Each average of a whole period adds a zero at its frequency.
_ROBUST_WIDTHS = ((1, 0.3, 0.2), (1, 1, 0.4), (1, 1, 1))
_SPARE_TIME = 0.25  # of a given duration: smoothing that takes less hardly quickens the pace
_SMOOTHED_SHARE = 0.5  # of a given duration: the most that untuned smoothing may take
_ATTEMPTS = 4
_RESERVE = 1.002  # factor on a stretch, so that one is mostly enough


def quickest_first(
    move: Move, plain: Trajectory, period: float, tuned: list[float]
) -> Iterator[Outcome]:
    """A move up to half a period longer than the plain one, that one, and the robust ones."""
    allowed = plain.duration + _ALLOWED_PERIODS * period
    smoother = _smoother(move, _GENTLE_PERIODS * period)
    if sum(tuned) <= sum(smoother.widths):
        smoother = replace(move, widths=tuned)
    with suppress(ConvergenceError):
        timing = least_acceleration(smoother, allowed)
        if timing := timing or _smoothed_within(move, plain, period):
            yield _at_rest_along(move, timing, period)
    yield _at_rest_along(move, plain, period)
    with suppress(ConvergenceError):
        for widths in _robust_widths(period):
            yield _at_rest_along(move, replace(move, widths=widths).timed(None)[0], period)


def equally_long(
    move: Move, plain: Trajectory, period: float, tuned: list[float]
) -> Iterator[Outcome]:
    """Moves that last as long as the plain one, with the smoothing that fits.

    Widths that are `tuned` to the modes are the most robust. But smoothing leaves less time for the
    pace, so they come first only if there is time to spare, or if they accelerate the TCP less.
    The plain move has the most room within the limits.
    """

    def smoothed(widths: list[float], most_share: float = _SMOOTHED_SHARE) -> Iterator[Outcome]:
        if sum(widths) < most_share * plain.duration:
            with suppress(InputError, ConvergenceError):
                timing = replace(move, widths=widths).timed(plain.duration)[0]
                yield _at_rest_along(move, timing, period)

    smoother = chain(
        smoothed(tuned, MAX_SMOOTHING),
        smoothed(_widths_of(sum(SMOOTHING_WIDTHS) + _EXTRA_PERIODS * period)),
    )
    has_spare_time = sum(tuned) < _SPARE_TIME * plain.duration
    yield from smoother if has_spare_time else sorted(smoother, key=_peak_acceleration)
    yield _at_rest_along(move, plain, period)
    for widths in _robust_widths(period):
        yield from smoothed(widths)


def along_path(compensation: Compensation, given: Trajectory, period: float) -> Iterator[Outcome]:
    """Another planner's trajectory, ever more smoothed."""
    for widths in (_widths_of(_EXTRA_PERIODS * period), *_robust_widths(period)):
        paced = given
        for _ in range(_ATTEMPTS):
            candidate = _averaged(compensation, paced, widths, period)
            ratio = compensation.limit_ratio(candidate.trajectory)[0]
            if ratio <= 1:
                yield candidate
                break
            paced = slowed(paced, ratio * _RESERVE)


def _smoother(move: Move, extra: float) -> Move:
    """The move with averages that last `extra` s longer in all."""
    return replace(move, widths=_widths_of(sum(SMOOTHING_WIDTHS) + extra))


def _smoothed_within(move: Move, plain: Trajectory, period: float) -> Trajectory | None:
    """The plain move's pace, smoothed so that it takes just under half a period longer."""
    extra = _EXTRA_PERIODS * period
    for _ in range(_ATTEMPTS):  # wider averages also lengthen the pauses at corners
        timing = _smoother(move, extra).timed(None)[0]
        cost = timing.duration - plain.duration
        if cost <= _ALLOWED_PERIODS * period:
            return timing
        extra *= _EXTRA_PERIODS * period / cost
    return None


def _peak_acceleration(timing: Outcome) -> float:
    """Of the TCP along its path, in m/s²."""
    acceleration = derivatives(timing.trajectory.times, timing.path[:, :3, 3])[1]
    return float(np.linalg.norm(acceleration, axis=1).max())


def _widths_of(window: float) -> list[float]:
    """The usual three averages, scaled to last `window` s in all."""
    return [width * window / sum(SMOOTHING_WIDTHS) for width in SMOOTHING_WIDTHS]


def _robust_widths(period: float) -> list[list[float]]:
    """Averages of these many periods, or of whole multiples where the mode is quick."""
    scale = period * max(1, round(SMOOTHING_WIDTHS[0] / period))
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


def _averaged(
    compensation: Compensation, given: Trajectory, widths: list[float], period: float
) -> Outcome:
    """Averaged joint positions keep to the limits, but cut bends. So the tool is aimed at the
    given path itself, with the distance along it averaged."""
    tracer = compensation.tracer
    averaging = PathAveraging(tracer, given, widths)
    nominal = _refined(held_in_range(averaging.of_joints(), compensation.limits), period)
    on_path = averaging.on_path(nominal.times)
    return Outcome(nominal, tracer.statics.solve_many(on_path, compensation.load).tcp)
