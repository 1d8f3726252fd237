"""What comes before a move whose start is in motion: a stop, and perhaps a way back."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import FlexkinError
from flexkin_ros.planning import stopping
from flexkin_ros.planning.limits import JointLimits
from flexkin_ros.planning.trajectory import Trajectory

if TYPE_CHECKING:
    from flexkin_ros.planning.efforts import Efforts

# The running move may use all that plans allow themselves, and braking adds a little to it.
_EFFORT_SLACK = 1.03
ROOM_FOR_RINGING = 0.85  # the limit ratio that is aimed at
_LEAST_PERIODS = 2.5  # in a smooth motion, from which it hardly excites the mode
_ATTEMPTS = 8
_LEAST_GAIN = 0.97  # factor on the ratio that is worth a longer motion
_LEAST_STRETCH = 1.2
# A move is near its end within these multiples of a stop's travel and of its duration.
_NEAR_END = 1.5
_PATIENCE = 2.5
_STEP = 0.005  # s between the points of that end
_POINTS = 40  # at which the efforts are judged
_ONSET = 0.05  # s, or one period, in which the efforts are still those of the running move


@dataclass(frozen=True, eq=False)
class LeadIn:
    """Stops and returns within `limits`. With `efforts`, they are also gentle enough for those.

    The efforts are the rigid robot's, to which ringing adds. So they are made slow against the
    `period` of the lowest mode, in s, as well.
    """

    limits: JointLimits
    load: Array
    efforts: Efforts | None = None
    period: float = 0.0

    def stop_along(self, ahead: stopping.Ahead, least_time: float = 0.0) -> Trajectory:
        """A stop on the running path, of `least_time` s or more.

        However long it takes, it goes nowhere that the robot was not going. A move that is near
        its end is left to finish, since braking on top of its own would strain the motors.
        """
        brake = functools.partial(stopping.stop_along, self.limits, ahead)
        braking = self._eased(brake, max(least_time, _LEAST_PERIODS * self.period))
        if self.efforts is None:
            return braking
        ending = _ending_within(ahead, _PATIENCE * braking.duration)
        if ending is not None and _travel(ending) <= _NEAR_END * _travel(braking):
            return ending
        return braking

    def return_to(self, braking: Trajectory, goal: Array) -> Trajectory:
        """The stop, followed by a straight move of the joints to rest at `goal`."""
        stopped = Trajectory([0.0], braking.positions[-1:])
        move = functools.partial(stopping.return_to, self.limits, stopped, goal)
        way_back = self._eased(move, _LEAST_PERIODS * self.period)
        return stopping.return_to(self.limits, braking, goal, way_back.duration)

    def effort_ratio(self, trajectory: Trajectory) -> tuple[float, str]:
        """By what factor it is too fast for the motors of the rigid robot, and for which."""
        if self.efforts is None:
            return 0.0, ""
        onset = min(max(_ONSET, self.period), trajectory.duration / 2)
        times = np.linspace(onset, trajectory.duration, _POINTS)
        return self.efforts.limit_ratio(Trajectory(times, *trajectory.sample(times)), self.load)

    def notes(self, lead_in: Trajectory) -> tuple[str, ...]:
        """How a `dynamic` move that begins with `lead_in` falls short of one from rest."""
        if self.efforts is None or not lead_in.velocities[0].any():
            return ()
        notes = ["The move starts in motion, so the tool may still swing, and the motors feel it."]
        ratio, limit = self.effort_ratio(lead_in)
        if ratio > _EFFORT_SLACK:
            notes.append(f"Braking may exceed {limit}.")
        return tuple(notes)

    def _eased(self, lasting: Callable[[float], Trajectory], time: float) -> Trajectory:
        """The first of ever longer motions that the motors can make, or else the easiest."""
        best = candidate = lasting(time)
        least = np.inf
        for _ in range(_ATTEMPTS):
            try:
                ratio = self.effort_ratio(candidate)[0]
            except FlexkinError:  # a longer stop has led to where the robot cannot stand
                break
            if ratio > _LEAST_GAIN * least:
                break
            best = candidate
            least = ratio
            if ratio <= ROOM_FOR_RINGING:
                break
            candidate = lasting(candidate.duration * max(ratio / ROOM_FOR_RINGING, _LEAST_STRETCH))
        return best


def _ending_within(ahead: stopping.Ahead, duration: float) -> Trajectory | None:
    """What is left of the running move, if that lasts less than `duration` s."""
    times = np.arange(0, duration, _STEP)
    q, rate, acceleration = ahead(times)
    count = np.flatnonzero(rate.any(axis=1)).max(initial=0) + 2
    if count > len(times):
        return None
    return Trajectory(times[:count], q[:count], rate[:count], acceleration[:count])


def _travel(trajectory: Trajectory) -> float:
    """The length of its path in joint space."""
    return float(np.linalg.norm(np.diff(trajectory.positions, axis=0), axis=1).sum())
