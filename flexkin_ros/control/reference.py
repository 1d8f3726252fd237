"""Where the joints should be before any correction: on a trajectory, joining one, or braking."""

from __future__ import annotations

import math

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.planning.limits import JointLimits
from flexkin_ros.planning.trajectory import Trajectory

_SHORTEST = 0.15  # s, of a blend or a stop
_LONGEST_FADE = 1.0  # s, unless the joints need longer
_LIMIT_SHARE = 0.5  # of the joints' limits; the rest is left to the trajectory
_JOINING_SPEED = 1.0  # rad/s, or as many robot sizes


class Reference:
    """A smooth `position`, `velocity` and `acceleration`. `scale` is each joint's one radian."""

    def __init__(self, limits: JointLimits, scale: Array) -> None:
        self._speed = np.minimum(_LIMIT_SHARE * limits.velocity, _JOINING_SPEED * scale)
        self._acceleration = _LIMIT_SHARE * limits.acceleration
        self._zeros = np.zeros(len(scale))
        self.stand(self._zeros)

    @property
    def moving(self) -> bool:
        return bool(self._parts)

    @property
    def braking(self) -> bool:
        return self._stop_time > 0

    def stand(self, position: Array) -> None:
        """Be at rest at `position` from now on."""
        self.position, self.velocity, self.acceleration = position, self._zeros, self._zeros
        self._parts: list[Trajectory] = []  # the trajectory, then what fades out on top of it
        self._head_start = self._clock = self._end = self._stop_time = self._braked = 0.0

    def follow(self, trajectory: Trajectory, elapsed: float) -> None:
        """Switch to `trajectory`, `elapsed` s into it. What differs now fades out smoothly."""
        if not self.moving and np.allclose(trajectory.velocities[0], 0):
            elapsed = 0.0  # from rest, running late is better than cutting across
        position, velocity, acceleration = trajectory.at(elapsed)
        gap, slip = self.position - position, self.velocity - velocity
        remaining, zeros = trajectory.duration - elapsed, self._zeros
        # Fading during the move, and not ahead of it, keeps the tool from first stepping aside.
        # The factors are a quintic's peak speed and acceleration.
        fade = max(
            _SHORTEST,
            min(remaining, _LONGEST_FADE),
            trajectory.times[0] - elapsed,
            1.9 * _most(gap / self._speed),
            math.sqrt(5.8 * _most(gap / self._acceleration)),
        )
        catch = max(_SHORTEST, 4 * _most(slip / self._acceleration))
        self._parts = [
            trajectory,
            _fading(fade, gap, zeros, zeros),
            _fading(catch, zeros, slip, self.acceleration - acceleration),
        ]
        self._head_start, self._end = elapsed, max(remaining, fade, catch)
        self._clock = self._stop_time = self._braked = 0.0

    def brake(self) -> None:
        """Come to rest on the path, by slowing its clock."""
        if self.moving and not self.braking:
            self._stop_time = max(_SHORTEST, 1.5 * _most(self.velocity / self._acceleration))

    def advance(self, period: float) -> None:
        """Move on by `period` s."""
        if not self.moving:
            return
        clock, pace, slowing = self._clock + period, 1.0, 0.0
        if self.braking:
            self._braked += period
            share = min(1.0, self._braked / self._stop_time)
            clock = self._clock + self._stop_time * (share - share**3 + share**4 / 2)
            pace = 1 - share**2 * (3 - 2 * share)
            slowing = 6 * share * (1 - share) / self._stop_time
        else:
            self._clock = clock
        position, velocity, acceleration = self._parts[0].at(clock + self._head_start)
        for blend in self._parts[1:]:
            if clock < blend.duration:
                more = blend.at(clock)
                position, velocity = position + more[0], velocity + more[1]
                acceleration = acceleration + more[2]
        if self.braking:
            velocity, acceleration = pace * velocity, pace**2 * acceleration - slowing * velocity
        self.position, self.velocity, self.acceleration = position, velocity, acceleration
        if clock >= self._end or pace == 0:
            self.stand(position)


def _most(values: Array) -> float:
    return float(np.abs(values).max())


def _fading(duration: float, position: Array, velocity: Array, acceleration: Array) -> Trajectory:
    rows = (np.array([start, 0 * start]) for start in (position, velocity, acceleration))
    return Trajectory(np.array([0.0, duration]), *rows)
