"""A new move from a moving start: the sum of a stop, and of a move from where that stop ends."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.settings import PlannerSettings
from flexkin_ros.errors import ConvergenceError, InputError
from flexkin_ros.planning.lead_in import ROOM_FOR_RINGING, LeadIn
from flexkin_ros.planning.limits import JointLimits
from flexkin_ros.planning.move import tcp_limit_ratio
from flexkin_ros.planning.outcome import Outcome
from flexkin_ros.planning.tracer import Tracer
from flexkin_ros.planning.trajectory import Trajectory

_OVERLAPS = (1, 0.9, 0.7, 0.4)  # shares of a stop during which the next move may already run
_TCP_SLACK = 1.02  # limit ratio allowed to the TCP, since it is judged from few, uneven points
_LEAST_SPACING = 2e-4  # s between points
_STOP_POINTS = 9  # at which the stop's own path is judged


@dataclass(frozen=True, eq=False)
class Takeover:
    """Joins moves to stops for the model of one tracer."""

    tracer: Tracer
    settings: PlannerSettings
    limits: JointLimits
    lead_in: LeadIn

    def joined(self, braking: Trajectory, onward: Outcome) -> Outcome:
        """The move added to the stop, as early as the limits allow.

        It has no forecast, since that of `onward` is for a start from rest.
        """
        onward = replace(onward, notes=(*self.lead_in.notes(braking), *onward.notes))
        in_turn, ratios = self._overlapped(braking, onward, 0.0)
        allowed = np.maximum(ratios, (1, _TCP_SLACK))  # the start may be beyond the limits already
        for overlap in _OVERLAPS:
            with contextlib.suppress(ConvergenceError, InputError):
                sooner, ratios = self._overlapped(braking, onward, overlap)
                if (ratios <= allowed).all() and self._is_feasible(sooner.trajectory, braking):
                    return sooner
        return in_turn

    def _overlapped(
        self, braking: Trajectory, onward: Outcome, overlap: float
    ) -> tuple[Outcome, Array]:
        """The sum, and by what factors it is too fast for the joints and for the TCP."""
        load = self.lead_in.load
        trajectory, onward_times = _superposed(braking, onward.trajectory, overlap)
        is_braking = trajectory.times <= braking.duration
        resting = self.tracer.statics.solve_many(trajectory.positions[is_braking], load)
        early = self.tracer.poses(resting.state, load)
        tcp_ratio = tcp_limit_ratio(self.settings, trajectory.times[is_braking], early[:, :3, 3])
        rows = np.searchsorted(onward_times, trajectory.times[~is_braking] - _LEAST_SPACING / 2)
        outcome = Outcome(trajectory, np.concatenate([early, onward.path[rows]]), onward.notes)
        return outcome, np.array([self.limits.limit_ratio(trajectory)[0], tcp_ratio])

    def _is_feasible(self, joined: Trajectory, braking: Trajectory) -> bool:
        """Whether the sum stays in range, and spares the motors for as long as the stop lasts."""
        if self.limits.overshoot(joined).any():
            return False
        times = joined.times[joined.times <= braking.duration]
        while_braking = Trajectory(times, *joined.sample(times))
        return self.lead_in.effort_ratio(while_braking)[0] <= ROOM_FOR_RINGING


def _superposed(
    braking: Trajectory, onward: Trajectory, overlap: float
) -> tuple[Trajectory, Array]:
    """braking(t) + onward(t - delay) - onward(0), and the times of the points of `onward` in it."""
    delay = (1 - overlap) * braking.duration
    onward_times = onward.times + delay
    filler = np.linspace(0, delay, _STOP_POINTS)
    times = np.unique(np.concatenate([braking.times, filler, onward_times]))
    times = times[np.concatenate([[True], np.diff(times) > _LEAST_SPACING])]
    times[-1] = max(onward_times[-1], braking.duration)
    q, rate, acceleration = np.add(braking.sample(times), onward.sample(times - delay))
    return Trajectory(times, q - braking.positions[-1], rate, acceleration), onward_times
