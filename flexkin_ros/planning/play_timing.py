"""Gives a move the time that its motors need to cross their play."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

from flexkin_ros.arrays import Array
from flexkin_ros.errors import ConvergenceError, InputError
from flexkin_ros.planning.limits import JointLimits
from flexkin_ros.planning.outcome import Outcome
from flexkin_ros.planning.play import PlayCompensation

_MOST_TAKE_UP = 0.3  # share of a given duration that taking up the play at the end may have
_RATIO_SLACK = 1e-3  # share by which crossing the play may exceed a limit
_TIME_RESERVE = 1.02  # factor on the time that crossing the play seems to need
_ATTEMPTS = 8


@dataclass(frozen=True, eq=False)
class PlayTiming:
    """Adds the play to one move, from the command `start`, reached from the sides `approach`.

    `tight_move` plans the move of the robot without play, for a duration in s or for none.
    """

    play: PlayCompensation
    tight_move: Callable[[float | None], Outcome]
    start: Array
    approach: Array
    load: Array
    limits: JointLimits

    def timed(self, duration: float | None) -> Outcome:
        """The quickest move, or the one that lasts `duration` s. Raises as `Planner.plan` does."""
        return self._quickest() if duration is None else self._lasting(duration)

    def _quickest(self) -> Outcome:
        """The quickest move, made longer if it is over before its motors can cross their play."""
        duration = None
        for _ in range(_ATTEMPTS):
            move = self.tight_move(duration)
            outcome = self._with_play(move)
            ratio, limit = self._limit_ratio(move, outcome)
            if ratio <= 1:
                return outcome
            duration = _TIME_RESERVE * ratio * move.trajectory.duration
        raise ConvergenceError(f"no pace lets the motors cross their backlash within {limit}")

    def _lasting(self, duration: float) -> Outcome:
        """The move in `duration` s, which includes the last take-up of the play if that fits."""
        move = self.tight_move(duration)
        outcome = self._with_play(move)
        take_up = outcome.trajectory.duration - move.trajectory.duration
        if 0 < take_up < _MOST_TAKE_UP * duration:
            with contextlib.suppress(InputError):  # too little time is left for the move itself
                sooner = self.tight_move(duration - take_up)
                taken_up = self._with_play(sooner, take_up)
                if self._limit_ratio(sooner, taken_up)[0] <= 1:
                    return taken_up
        if take_up:
            outcome = self._with_play(move, take_up=0.0)
        ratio, limit = self._limit_ratio(move, outcome)
        if ratio > 1:
            given = move.trajectory.duration
            raise InputError(
                f"the move cannot be made in {given:.3g} s: crossing the backlash needs "
                f"about {ratio * given:.3g} s, for {limit}"
            )
        return outcome

    def _with_play(self, move: Outcome, take_up: float | None = None) -> Outcome:
        outcome = self.play.apply(move, self.start, self.approach, self.load, self.limits, take_up)
        self.limits.check_range(outcome.trajectory)
        return outcome

    def _limit_ratio(self, move: Outcome, with_play: Outcome) -> tuple[float, str]:
        """By what factor crossing the play makes a move too fast, and the limit that says so."""
        ratio, limit = self.limits.limit_ratio(with_play.trajectory)
        # A moving start may itself be past a limit.
        allowed = max(1.0, self.play.reserved(self.limits).limit_ratio(move.trajectory)[0])
        return ratio / (allowed + _RATIO_SLACK), limit
