"""Dynamic compensation: the quickest of several timings that can be made to arrive still."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.settings import PlannerSettings
from flexkin_ros.errors import ConvergenceError, FlexkinError, InputError, UnreachableError
from flexkin_ros.mechanics.modes import ModalAnalysis
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.planning import candidates
from flexkin_ros.planning.efforts import Efforts
from flexkin_ros.planning.foreign import Compensation, slowed
from flexkin_ros.planning.inertia import Inertia, tuned_widths
from flexkin_ros.planning.lead_in import LeadIn
from flexkin_ros.planning.limits import JointLimits, joint_limits
from flexkin_ros.planning.move import SMOOTHING_WIDTHS, Move
from flexkin_ros.planning.outcome import Forecast, Outcome
from flexkin_ros.planning.path_averaging import PathAveraging
from flexkin_ros.planning.quieting import Problem, Quieting
from flexkin_ros.planning.route import blaming, is_steerable
from flexkin_ros.planning.tracer import Tracer
from flexkin_ros.planning.trajectory import Trajectory
from flexkin_ros.planning.vibration import Vibration

_SHORTEST_PERIOD = min(SMOOTHING_WIDTHS)  # s: for quicker modes, tuned smoothing costs no time
_MOST_PERIODS = 100  # in a move; for longer ones, tuned smoothing costs next to none
# Ringing counts as none below the larger of these two shares.
_RINGING_SHARE = 0.01  # of the path error before the move is shaped
_RINGING_FLOOR = 1e-6  # of the robot's size
_STRAY_SHARE = 0.1  # of the blend: a tool that strays less is on its path
_CONVERGED_SHARE = 0.03  # of the ringing that counts as none, at which no further step is taken
_LEAST_PROGRESS = 0.8  # a step that leaves more than this share of the ringing is the last
_MOST_STEPS = 5
_HEADROOM = 1.2  # factor on the peak speed and acceleration of another planner's trajectory
_NOTABLE_EXCESS = 1.01  # limit ratio
_FAILURES = (ConvergenceError, UnreachableError)


class _Score(NamedTuple):
    """Ranks the results for one move. Lower is better, and earlier fields count first."""

    ringing: float  # as a multiple of the tolerance, and 1 within it
    strays: bool
    error: float  # m: from the path, plus the swing with a wrong stiffness

    @property
    def is_still(self) -> bool:
        return self.ringing <= 1


class Dynamics:
    """Plans quiet moves for the flexible model of one tracer."""

    def __init__(self, tracer: Tracer, rigid: Statics) -> None:
        self._tracer = tracer
        self._modal = ModalAnalysis(tracer.statics)
        self._vibration = Vibration(tracer, self._modal)
        self._inertia = Inertia(tracer)
        self._rigid = rigid
        self._efforts = Efforts(tracer.statics, rigid)
        model = tracer.model
        with suppress(ConvergenceError):  # build now what plans will need, so that they are quick
            frequencies = self._modal.modes(
                model.home[model.actuated], model.pack_load()
            ).frequencies
            if _has_slow_mode(frequencies):
                _ = self._vibration.stepper

    def plan(self, move: Move, duration: float | None) -> Outcome:
        """The quiet form of a move. Raises as `Move.timed` does."""
        move = replace(move, efforts=self._efforts)
        plain = move.timed(duration)[0]
        frequencies = self._modal.modes(plain.positions[-1], move.load).frequencies
        period = _period_to_optimise(frequencies, plain.duration)
        if period is None:
            return self._shaped(move, duration, frequencies)
        problem = Problem(
            self._vibration,
            move.limits,
            move.load,
            period,
            move.route.free_orientation,
            move.settings.robustness,
        )
        timings_of = candidates.quickest_first if duration is None else candidates.equally_long
        timings = timings_of(move, plain, period, tuned_widths(SMOOTHING_WIDTHS, frequencies))
        try:
            return self._optimised(problem, move.settings, timings, plain.duration)
        except _FAILURES as error:
            with blaming(f"the optimiser found no quiet move ({error}), and without it"):
                return _as_fallback(self._shaped(move, duration, frequencies), error)

    def compensate(
        self, compensation: Compensation, rigid: Trajectory, path: Array, start: Array | None
    ) -> Outcome:
        """The quiet form of another planner's trajectory. Arguments are as `Compensation.apply`."""
        compensation = replace(compensation, efforts=self._efforts)
        row_for_row = replace(compensation, inertia=self._inertia)
        static = compensation.apply(rigid, path, start)
        given = static.trajectory
        frequencies = self._modal.modes(given.positions[-1], compensation.load).frequencies
        if len(given.times) == 1 or not _has_slow_mode(frequencies):
            return row_for_row.apply(rigid, path, start)

        def shaped() -> Outcome:
            """With tuned smoothing, unless the trajectory is a point or is too long for that."""
            if len(rigid.times) > 1:
                with suppress(InputError):
                    paced = slowed(rigid, given.duration / rigid.duration)
                    smooth = self._shaped_along_path(row_for_row, paced, start, frequencies)
                    return _as_retimed(static, smooth)
            return row_for_row.apply(rigid, path, start)

        period = _period_to_optimise(frequencies, given.duration)
        if period is None:
            return shaped()
        problem = Problem(
            self._vibration,
            _limits_to_retime(given, compensation),
            compensation.load,
            period,
            compensation.settings.position_only,
            compensation.settings.robustness,
        )
        timings = candidates.along_path(compensation, given, period)
        try:
            quiet = self._optimised(problem, compensation.settings, timings, given.duration)
        except _FAILURES as error:
            return _as_fallback(shaped(), error)
        ratio, limit = joint_limits(self._tracer.model.description).limit_ratio(quiet.trajectory)
        if ratio > _NOTABLE_EXCESS:
            note = f"Flexkin's own controller would spoil it, by keeping to a default for {limit}."
            quiet = replace(quiet, notes=(*quiet.notes, note))
        return _as_retimed(static, quiet)

    def lead_in(self, limits: JointLimits, load: Array, q: Array) -> LeadIn:
        """Stops from the joint positions `q` that suit the motors and the lowest mode there."""
        frequencies = self._modal.modes(q, load).frequencies
        period = float(1 / frequencies[0]) if _has_slow_mode(frequencies) else 0.0
        return LeadIn(limits, load, self._efforts, period)

    def _optimised(
        self,
        problem: Problem,
        settings: PlannerSettings,
        timings: Iterable[Outcome],
        plain_duration: float,
    ) -> Outcome:
        """The first of the timings that arrives still and keeps to its path, or else the best.

        More than half a period beyond `plain_duration` (s) is spent only on arriving still, unless
        robustness is asked for.
        """
        results: dict[Quieting, _Score] = {}
        failure: FlexkinError = ConvergenceError("no smoothed timing keeps to the limits")
        tolerance = 0.0
        for timing in timings:
            is_long = timing.trajectory.duration > plain_duration + problem.period / 2
            has_still = any(score.is_still for score in results.values())
            if is_long and has_still and not settings.robustness:
                break
            try:
                quieting = Quieting(problem, timing.trajectory, timing.path)
                tolerance = tolerance or self._ringing_tolerance(quieting.forecast)
                _converge(quieting, tolerance)
            except _FAILURES as error:
                failure = error
                continue
            score = results[quieting] = _score(quieting.forecast, tolerance, settings)
            # If the first timing meets a limit, the second may do better.
            try_next = len(results) == 1 and bool(quieting.limiting)
            if score.is_still and not score.strays and not try_next:
                break
        if not results:
            raise failure
        best = min(results, key=results.__getitem__)
        notes = _shortfall_notes(best, tolerance, settings, problem.period)
        return Outcome(best.trajectory, best.path, notes, best.forecast, best.nominal)

    def _ringing_tolerance(self, unshaped: Forecast) -> float:
        """The swing, in m, that counts as none."""
        return max(_RINGING_FLOOR * self._tracer.model.size, _RINGING_SHARE * unshaped.path_error)

    def _shaped(self, move: Move, duration: float | None, frequencies: Array) -> Outcome:
        """Smoothing tuned to the modes at the goal, and the forces of motion taken as static."""
        inertia: Inertia | None = self._inertia
        if move.settings.motion == "joint" and not is_steerable(move.tracer, move.route, move.load):
            inertia = None  # near a singularity, the tuned smoothing has to do alone
        shaped = replace(move, widths=tuned_widths(SMOOTHING_WIDTHS, frequencies), inertia=inertia)
        try:
            trajectory, schedule = shaped.timed(duration)
        except InputError as error:
            if duration is None or not frequencies.size:
                raise
            raise InputError(
                f"the move cannot be made quiet in {duration:g} s: the joints can make it, but not "
                f"once it is shaped for the lowest mode, at {frequencies[0]:.3g} Hz; allow more "
                "time, or use `path` compensation"
            ) from error
        return Outcome(trajectory, shaped.intended(schedule))

    def _shaped_along_path(
        self, compensation: Compensation, rigid: Trajectory, start: Array | None, frequencies: Array
    ) -> Outcome:
        """As `_shaped`, for another planner's trajectory."""
        smooth = PathAveraging(
            self._tracer, rigid, tuned_widths(SMOOTHING_WIDTHS, frequencies)
        ).along_path()
        path = self._rigid.solve_many(smooth.positions, compensation.load).tcp
        return compensation.apply(smooth, path, start)


def _has_slow_mode(frequencies: Array) -> bool:
    """Whether the lowest of these frequencies (Hz) is low enough to be worth a longer move."""
    return bool(frequencies.size and 1 / frequencies[0] > _SHORTEST_PERIOD)


def _period_to_optimise(frequencies: Array, duration: float) -> float | None:
    """The lowest mode's period in s, unless tuned smoothing serves a move of this duration."""
    if _has_slow_mode(frequencies) and duration * frequencies[0] < _MOST_PERIODS:
        return float(1 / frequencies[0])
    return None


def _limits_to_retime(given: Trajectory, compensation: Compensation) -> JointLimits:
    """The limits within which another planner's trajectory is made quiet.

    Where none is stated, that is this planner's default, or as much as the trajectory uses already.
    """
    defaults = joint_limits(compensation.tracer.model.description)
    generous = compensation.limits
    _, rate, acceleration = np.abs(given.sample(given.fine_times())).max(axis=1)
    if given.given == 1:  # a broken line shows no acceleration until it is smoothed
        acceleration = generous.acceleration
    return replace(
        generous,
        velocity=np.clip(_HEADROOM * rate, defaults.velocity, generous.velocity),
        acceleration=np.clip(
            _HEADROOM * acceleration, defaults.acceleration, generous.acceleration
        ),
    )


def _converge(quieting: Quieting, tolerance: float) -> None:
    """Step until the ringing is gone or falls no further, and the limits are kept."""
    before = np.inf
    for remaining in reversed(range(_MOST_STEPS)):
        quieting.improve()
        after = quieting.forecast.vibration
        is_falling = _CONVERGED_SHARE * tolerance < after < _LEAST_PROGRESS * before
        before = after
        if not (remaining and (is_falling or quieting.exceeded_limit())):
            break
    if excess := quieting.exceeded_limit():
        raise ConvergenceError(f"its result exceeds {excess}")
    quieting.check_range()


def _score(forecast: Forecast, tolerance: float, settings: PlannerSettings) -> _Score:
    ringing = forecast.vibration
    if settings.robustness:
        ringing = max(ringing, forecast.vibration_if_off)
    error = forecast.path_error + forecast.vibration_if_off
    return _Score(max(ringing / tolerance, 1), _strays(forecast, settings), error)


def _strays(forecast: Forecast, settings: PlannerSettings) -> bool:
    return forecast.stray > _STRAY_SHARE * settings.blend or forecast.path_error > settings.blend


def _shortfall_notes(
    result: Quieting, tolerance: float, settings: PlannerSettings, period: float
) -> tuple[str, ...]:
    """What the move does not achieve, and why."""
    forecast = result.forecast
    cause = "No limit is in the way; backlash, or a very large deflection, can cause this."
    if result.limiting:
        cause = f"The time is too short for a mode of {1 / period:.3g} Hz and {result.limiting}."
    notes = []
    if forecast.vibration > tolerance:
        swing = f"{1e3 * forecast.vibration:.3g} mm"
        notes.append(f"The tool still swings by {swing} on arrival. {cause}")
    elif settings.robustness and forecast.vibration_if_off > tolerance:
        notes.append(
            f"With the stiffness {100 * forecast.stiffness_error:.3g} % off, the tool swings by "
            f"{1e3 * forecast.vibration_if_off:.3g} mm on arrival."
        )
    if _strays(forecast, settings):
        notes.append(
            f"The tool strays {1e3 * forecast.stray:.3g} mm from its path, and up to "
            f"{1e3 * forecast.path_error:.3g} mm from where it is planned to be at the time."
        )
    return tuple(notes)


def _as_retimed(static: Outcome, quiet: Outcome) -> Outcome:
    note = (
        f"To arrive still, the trajectory takes {quiet.trajectory.duration:.4g} s instead of "
        f"{static.trajectory.duration:.4g} s, and has new points along its path."
    )
    return replace(quiet, notes=(*static.notes, note, *quiet.notes))


def _as_fallback(outcome: Outcome, error: FlexkinError) -> Outcome:
    note = f"The optimiser found no quiet move ({error}), so this one is compensated without it."
    return replace(outcome, notes=(note, *outcome.notes))
