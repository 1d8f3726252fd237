"""Where the joints should be before any correction: on a trajectory, joining one, or braking."""

from __future__ import annotations

import math

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.control.retiming import within_limits
from flexkin_ros.planning.limits import JointLimits
from flexkin_ros.planning.stopping import stop_along
from flexkin_ros.planning.trajectory import Trajectory

_SHORTEST_FADE = 0.15  # s
_LONGEST_FADE = 1.0  # s, unless the joints need longer
# Joining a trajectory may use this share of the joints' limits. The trajectory has the rest.
_LIMIT_SHARE = 0.5
_JOINING_SPEED = 1.0  # rad/s, or as many robot sizes
# Joints within this distance of a trajectory are on it, in rad or robot sizes.
_NEAR = 0.01
# A quintic that covers d in T from rest to rest peaks at 1.9 d / T and at 5.8 d / T².
_PEAK_SPEED = 1.9
_PEAK_ACCELERATION = 5.8
# A quintic that fades out a velocity v in T peaks at an acceleration of about 4 v / T.
_PEAK_DECELERATION = 4


class Reference:
    """A smooth `position`, `velocity` and `acceleration` of the actuated joints, in SI units.

    It is the sum of a trajectory and of quintics that fade out the gaps at the moment of joining
    it. `scale` is what counts as one radian on each joint.
    """

    def __init__(self, limits: JointLimits, scale: Array) -> None:
        self._limits = limits
        self._near = _NEAR * scale
        self._speed = np.minimum(_LIMIT_SHARE * limits.velocity, _JOINING_SPEED * scale)
        self._acceleration = _LIMIT_SHARE * limits.acceleration
        self._zeros = np.zeros(len(scale))
        self.braking = False
        self.stand(self._zeros)

    @property
    def moving(self) -> bool:
        """Whether it is following a trajectory or braking."""
        return bool(self._parts)

    def stand(self, position: Array) -> None:
        """Be at rest at `position` from now on."""
        self.position = position
        self.velocity = self.acceleration = self._zeros
        self._play([])

    def follow(self, trajectory: Trajectory, elapsed: float, slack: Array) -> None:
        """Switch to a trajectory that was due `elapsed` s ago. No waypoint is skipped.

        Unless the joints are already on it, it runs late, from its beginning. If that is further
        off than `slack`, the joints go there first; a smaller gap fades out during the move, so
        that the tool does not first step aside.
        """
        off_trajectory = np.abs(trajectory.at(elapsed)[0] - self.position) > self._near
        if not self.moving or off_trajectory.any() or elapsed < trajectory.times[0]:
            elapsed = 0.0
        if not elapsed:
            trajectory = self._with_approach(trajectory, self._near + slack)
            trajectory = within_limits(trajectory, self._limits, self.velocity)
        position, velocity, acceleration = trajectory.at(elapsed)
        gap = self.position - position
        velocity_gap = self.velocity - velocity
        fade = max(min(trajectory.duration - elapsed, _LONGEST_FADE), self._fade_time(gap))
        velocity_fade_time = max(
            _SHORTEST_FADE, _PEAK_DECELERATION * _max_abs(velocity_gap / self._acceleration)
        )
        acceleration_gap = self.acceleration - acceleration
        if not self.moving:  # the trajectory's own start keeps to the limits
            velocity_gap = acceleration_gap = self._zeros
        self._play(
            [
                (trajectory, elapsed),
                (_fading(fade, gap, self._zeros, self._zeros), 0.0),
                (_fading(velocity_fade_time, self._zeros, velocity_gap, acceleration_gap), 0.0),
            ]
        )

    def brake(self) -> None:
        """Come to rest on the path."""
        if self.moving and not self.braking:
            self._play([(stop_along(self._limits, self._ahead), 0.0)])
            self.braking = True

    def advance(self, period: float) -> None:
        """Move on by `period` s."""
        if not self.moving:
            return
        self._clock += period
        (trajectory, head_start), *fades = self._parts
        position, velocity, acceleration = trajectory.at(self._clock + head_start)
        for fade, _ in fades:
            if self._clock < fade.duration:
                offset = fade.at(self._clock)
                position = position + offset[0]
                velocity = velocity + offset[1]
                acceleration = acceleration + offset[2]
        self.position = position
        self.velocity = velocity
        self.acceleration = acceleration
        if self._clock >= self._end:
            self.stand(position)

    def _play(self, parts: list[tuple[Trajectory, float]]) -> None:
        """Follow the sum of trajectories, each from a time of its own."""
        self._parts = parts
        self._clock = 0.0
        self._end = max((part.duration - start for part, start in parts), default=0.0)
        self.braking = False

    def _ahead(self, times: Array) -> tuple[Array, Array, Array]:
        samples = [part.sample(times + self._clock + start) for part, start in self._parts]
        position, velocity, acceleration = np.sum(samples, axis=0)
        return position, velocity, acceleration

    def _with_approach(self, trajectory: Trajectory, slack: Array) -> Trajectory:
        """Begin it from the present state, if its first point is later or elsewhere."""
        gap = trajectory.positions[0] - self.position
        times = trajectory.times
        if times[0] <= 0 and (np.abs(gap) <= slack).all():
            return trajectory
        if times[0] <= 0:
            times = times - times[0] + self._fade_time(gap)
        present = self.position, self.velocity, self.acceleration
        rows = trajectory.positions, trajectory.velocities, trajectory.accelerations
        joined = [np.vstack(pair) for pair in zip(present, rows, strict=True)]
        return Trajectory(np.insert(times, 0, 0.0), *joined[: trajectory.given])

    def _fade_time(self, gap: Array) -> float:
        """The time, in s, in which a quintic closes a position gap within the joining limits."""
        return max(
            _SHORTEST_FADE,
            _PEAK_SPEED * _max_abs(gap / self._speed),
            math.sqrt(_PEAK_ACCELERATION * _max_abs(gap / self._acceleration)),
        )


def _max_abs(values: Array) -> float:
    return float(np.abs(values).max())


def _fading(duration: float, position: Array, velocity: Array, acceleration: Array) -> Trajectory:
    """The quintic from a state to rest at zero."""
    rows = (np.array([start, 0 * start]) for start in (position, velocity, acceleration))
    return Trajectory(np.array([0.0, duration]), *rows)
