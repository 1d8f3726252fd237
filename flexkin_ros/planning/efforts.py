"""The motors' efforts along a trajectory, against their limits."""

from __future__ import annotations

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.errors import InputError
from flexkin_ros.mechanics.inverse_dynamics import InverseDynamics
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.planning.trajectory import Trajectory

# Of the effort that is left once the robot is held still. The rest is for vibration and the servo.
_USABLE_SHARE = 0.9
_MOST_POINTS = 40  # at which efforts are computed, besides the peaks of acceleration


def effort_limits(description: Description) -> Array:
    """What each motor can exert on its joint, in N m or N, less its dry friction.

    A joint that is not needed is no concern of a plan, and has no limit here.
    """
    limits = np.full(len(description.actuated), np.inf)
    for name in description.needed:
        joint = description.joints[name]
        drive = joint.drive
        stated = joint.limits.effort if joint.limits.effort > 0 else np.inf
        limit = min(stated, drive.current_limit * drive.torque_constant * drive.ratio)
        limits[description.actuated.index(name)] = max(limit - drive.friction * drive.ratio, 1e-9)
    return limits


class Efforts:
    """Judges trajectories by the flexible robot's statics and the rigid robot's dynamics."""

    def __init__(self, flexible: Statics, rigid: Statics) -> None:
        self._flexible = flexible
        self._rigid = rigid
        self._dynamics = InverseDynamics(rigid)
        self._limits = effort_limits(rigid.model.description)

    def limit_ratio(self, trajectory: Trajectory, load: Array) -> tuple[float, str]:
        """By what factor the trajectory is too fast for the motors, and the limit that says so.

        Slowed by a factor r, it needs holding + moving / r². Raises InputError if a motor cannot
        even hold the robot still.
        """
        if np.isinf(self._limits).all():
            return 0.0, ""
        names = self._rigid.model.description.actuated
        evenly = np.linspace(0, len(trajectory.times) - 1, _MOST_POINTS).astype(int)
        accelerations = trajectory.accelerations
        points = np.unique([*evenly, *accelerations.argmax(axis=0), *accelerations.argmin(axis=0)])
        q = trajectory.positions[points]
        holding = self._flexible.solve_many(q, load).efforts
        peak_holding = np.abs(holding).max(axis=0)
        for k in np.flatnonzero(peak_holding >= self._limits):
            raise InputError(
                f"'{names[k]}' needs an effort of {peak_holding[k]:.4g} just to hold the robot "
                f"and its load, and its effort limit is {self._limits[k]:.4g}"
            )
        moving = self._dynamics.efforts(
            q, trajectory.velocities[points], accelerations[points], load
        )
        moving -= self._rigid.solve_many(q, load).efforts
        available = _USABLE_SHARE * (self._limits - np.sign(moving) * holding)
        ratios = np.sqrt(np.abs(moving) / available).max(axis=0)
        return float(ratios.max()), f"the effort limit of '{names[ratios.argmax()]}'"
