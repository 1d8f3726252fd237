"""Dynamic compensation: the quickest of several timings that can be made to arrive still."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.settings import PlannerSettings
from flexkin_ros.errors import ConvergenceError, FlexkinError, InputError, UnreachableError
from flexkin_ros.mechanics.modes import ModalAnalysis
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.planning import candidates
from flexkin_ros.planning.efforts import Efforts
from flexkin_ros.planning.foreign import Compensation
from flexkin_ros.planning.inertia import Inertia, tuned_widths
from flexkin_ros.planning.limits import JointLimits, joint_limits
from flexkin_ros.planning.move import WIDTHS, Move
from flexkin_ros.planning.outcome import Outcome
from flexkin_ros.planning.quieting import Problem, Quieting
from flexkin_ros.planning.route import is_steerable
from flexkin_ros.planning.tracer import Tracer
from flexkin_ros.planning.trajectory import Trajectory
from flexkin_ros.planning.vibration import Vibration

_SHORTEST_PERIOD = min(WIDTHS)  # s: for quicker modes, tuned smoothing costs no time
_MOST_PERIODS = 100  # in a move; beyond, tuned smoothing costs next to none
_QUIET = 0.01  # of the path error without dynamic compensation: ringing that counts as none
_NEGLIGIBLE = 1e-6  # of the robot's size: so does this
_ON_PATH = 0.1  # of the blend
_POLISHED = 0.1  # of the ringing that counts as none, at which no further step is taken
_PROGRESS = 0.8  # the most of the ringing that a step may leave, for another to follow
_STEPS = 5
_HEADROOM = 1.2  # on another planner's own peaks
_FAILURES = (ConvergenceError, UnreachableError)


class Dynamics:
    """Plans quiet moves for the flexible model of one tracer."""

    def __init__(self, tracer: Tracer, rigid: Statics) -> None:
        self._tracer = tracer
        self._modal = ModalAnalysis(tracer.statics)
        self._vibration = Vibration(tracer, self._modal)
        self._inertia = Inertia(tracer)
        self._efforts = Efforts(rigid)
        model = tracer.model
        with suppress(ConvergenceError):  # build now what plans will need, so that they are quick
            frequencies = self._modal.modes(
                model.home[model.actuated], model.pack_load()
            ).frequencies
            if _period_to_optimise(frequencies, _SHORTEST_PERIOD):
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
        if duration is None:
            timings = candidates.quickest_first(move, plain, period)
        else:
            tuned = tuned_widths(WIDTHS, frequencies)
            timings = candidates.equally_long(move, plain, period, tuned)
        try:
            return self._optimised(problem, move.settings, timings, is_unsmoothed=duration is None)
        except _FAILURES as error:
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
        period = _period_to_optimise(frequencies, given.duration)
        if period is None or len(given.times) == 1:
            return row_for_row.apply(rigid, path, start)
        problem = Problem(
            self._vibration,
            _as_agile_as(given, compensation),
            compensation.load,
            period,
            compensation.settings.position_only,
            compensation.settings.robustness,
        )
        timings = candidates.along_path(compensation, given, period)
        try:
            quiet = self._optimised(problem, compensation.settings, timings)
        except _FAILURES as error:
            return _as_fallback(row_for_row.apply(rigid, path, start), error)
        retimed = (
            f"To arrive still, the trajectory takes {quiet.trajectory.duration:.4g} s instead of "
            f"{given.duration:.4g} s, and has new points along its path."
        )
        return replace(quiet, notes=(*static.notes, retimed, *quiet.notes))

    def _optimised(
        self,
        problem: Problem,
        settings: PlannerSettings,
        timings: Iterable[Outcome],
        is_unsmoothed: bool = False,
    ) -> Outcome:
        """The first of the timings that arrives still and keeps to its path, or else the best.

        Over half a period is spent only on arriving still, unless robustness is asked for.
        `is_unsmoothed` says that the first timing takes no extra time at all.
        """
        on_path = _ON_PATH * settings.blend
        ranked: list[tuple[tuple[float, float], Quieting]] = []
        failure: FlexkinError = ConvergenceError("no smoothed timing keeps to the limits")
        quiet = 0.0
        shortest = np.inf
        for timing in timings:
            shortest = min(shortest, timing.trajectory.duration)
            is_long = timing.trajectory.duration > shortest + problem.period / 2
            if is_long and not settings.robustness and any(rank[0] == 1 for rank, _ in ranked):
                break
            try:
                quieting = Quieting(problem, timing.trajectory, timing.path)
                floor = _NEGLIGIBLE * self._tracer.model.size
                quiet = quiet or max(floor, _QUIET * quieting.forecast.path_error)
                _converge(quieting, quiet)
            except _FAILURES as error:
                failure = error
                continue
            forecast = quieting.forecast
            ringing = max(forecast.vibration, forecast.vibration_if_off * bool(settings.robustness))
            ranked.append(
                (
                    (max(ringing / quiet, 1), forecast.path_error + forecast.vibration_if_off),
                    quieting,
                )
            )
            is_close = forecast.stray <= on_path and forecast.path_error <= settings.blend
            # The next timing is worth a try if the first strains, or needs an exact model.
            is_delicate = is_unsmoothed and forecast.vibration_if_off > quiet / 2
            try_next = len(ranked) == 1 and (is_delicate or bool(quieting.limiting))
            if ringing <= quiet and is_close and not try_next:
                break
        if not ranked:
            raise failure
        best = min(ranked, key=lambda entry: entry[0])[1]
        notes = _shortfalls(best, quiet, settings, problem.period)
        return Outcome(best.trajectory, best.path, notes, best.forecast, best.nominal)

    def _shaped(self, move: Move, duration: float | None, frequencies: Array) -> Outcome:
        """Smoothing tuned to the modes at the goal, and the forces of motion taken as static."""
        inertia: Inertia | None = self._inertia
        if move.settings.motion == "joint" and not is_steerable(move.tracer, move.route, move.load):
            inertia = None  # near a singularity, the tuned smoothing has to do alone
        shaped = replace(move, widths=tuned_widths(WIDTHS, frequencies), inertia=inertia)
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


def _period_to_optimise(frequencies: Array, duration: float) -> float | None:
    """The lowest mode's period in s, unless tuned smoothing serves a move of this duration."""
    if not frequencies.size:
        return None
    period = float(1 / frequencies[0])
    return period if period > max(_SHORTEST_PERIOD, duration / _MOST_PERIODS) else None


def _as_agile_as(given: Trajectory, compensation: Compensation) -> JointLimits:
    """Where no limit is stated, the optimiser may use this planner's defaults, or as much as the
    given trajectory does already."""
    defaults = joint_limits(compensation.tracer.model.description)
    ceilings = compensation.limits
    _, rate, acceleration = np.abs(given.sample(given.fine_times())).max(axis=1)
    if given.given == 1:  # a broken line shows no acceleration until it is smoothed
        acceleration = ceilings.acceleration
    return replace(
        ceilings,
        velocity=np.clip(_HEADROOM * rate, defaults.velocity, ceilings.velocity),
        acceleration=np.clip(
            _HEADROOM * acceleration, defaults.acceleration, ceilings.acceleration
        ),
    )


def _converge(quieting: Quieting, quiet: float) -> None:
    """Step until the ringing is gone or falls no further, and the limits are kept."""
    before = np.inf
    for remaining in reversed(range(_STEPS)):
        quieting.improve()
        after = quieting.forecast.vibration
        is_falling = _POLISHED * quiet < after < _PROGRESS * before
        before = after
        if not (remaining and (is_falling or quieting.excess())):
            break
    if excess := quieting.excess():
        raise ConvergenceError(f"its result exceeds {excess}")
    quieting.check_range()


def _shortfalls(
    result: Quieting, quiet: float, settings: PlannerSettings, period: float
) -> tuple[str, ...]:
    """What the move does not achieve, and why."""
    forecast = result.forecast
    cause = "No limit is in the way; backlash, or a very large deflection, can cause this."
    if result.limiting:
        cause = f"The time is too short for a mode of {1 / period:.3g} Hz and {result.limiting}."
    notes = []
    if forecast.vibration > quiet:
        swing = f"{1e3 * forecast.vibration:.3g} mm"
        notes.append(f"The tool still swings by {swing} on arrival. {cause}")
    elif settings.robustness and forecast.vibration_if_off > quiet:
        notes.append(
            f"With the stiffness {100 * forecast.stiffness_error:.3g} % off, the tool swings by "
            f"{1e3 * forecast.vibration_if_off:.3g} mm on arrival."
        )
    if forecast.stray > _ON_PATH * settings.blend or forecast.path_error > settings.blend:
        notes.append(
            f"The tool strays {1e3 * forecast.stray:.3g} mm from its path, and up to "
            f"{1e3 * forecast.path_error:.3g} mm from where it is planned to be at the time."
        )
    return tuple(notes)


def _as_fallback(outcome: Outcome, error: FlexkinError) -> Outcome:
    note = f"The optimiser found no quiet move ({error}), so this one is compensated without it."
    return replace(outcome, notes=(note, *outcome.notes))
