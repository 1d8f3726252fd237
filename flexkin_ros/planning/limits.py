"""The bounds that a move respects, with defaults where the description sets none."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.errors import UnreachableError
from flexkin_ros.planning.trajectory import Trajectory

# Where the description states no limit. Speeds are rad/s, or that many robot sizes per second, and
# a run-up is the time in s from rest to that speed.
_DEFAULT_SPEED = 2.0
_DEFAULT_RUN_UP = 0.1
# Another planner had no reason to keep to those cautious values, so only these slow its trajectory.
_GENEROUS_SPEED = 2 * np.pi
_GENEROUS_RUN_UP = 0.02
_SLACK = 1e-6  # rad or m past a position limit that counts as on it


@dataclass(frozen=True, eq=False)
class JointLimits:
    """Bounds on each actuated joint, in rad or m and s. Speed and acceleration are finite."""

    names: tuple[str, ...]
    lower: Array
    upper: Array
    velocity: Array
    acceleration: Array

    def limit_ratio(self, trajectory: Trajectory) -> tuple[float, str]:
        """The factor max(|v| / V, √(|a| / A)) by which it is too fast, and the limit that binds."""
        _, rate, acceleration = trajectory.sample(trajectory.fine_times())
        ratios = {
            "speed": np.abs(rate).max(axis=0) / self.velocity,
            "acceleration": np.sqrt(np.abs(acceleration).max(axis=0) / self.acceleration),
        }
        return max(
            (float(ratio.max()), f"the {kind} limit of '{self.names[ratio.argmax()]}'")
            for kind, ratio in ratios.items()
        )

    def overshoot(self, trajectory: Trajectory) -> Array:
        """How far each joint leaves its range, beyond where it starts."""
        q = trajectory.sample(trajectory.fine_times())[0]
        beyond = np.maximum(self.lower - q, q - self.upper)
        return np.maximum(beyond.max(axis=0) - np.maximum(beyond[0], 0) - _SLACK, 0)

    def check_range(self, trajectory: Trajectory) -> None:
        """Raise UnreachableError if the trajectory takes a joint out of its range."""
        if (excess := self.overshoot(trajectory)).any():
            name = self.names[excess.argmax()]
            message = f"the move takes '{name}' {excess.max():.3g} past its position limit"
            raise UnreachableError(message, joint=name)


def joint_limits(description: Description) -> JointLimits:
    """The description's limits. By default a joint makes 2 rad/s, and gets up to speed in 0.1 s."""
    return _stated_limits(description, _DEFAULT_SPEED, _DEFAULT_RUN_UP)


def generous_limits(description: Description) -> JointLimits:
    """The limits for another planner's trajectory: by default 2π rad/s, reached in 0.02 s."""
    return _stated_limits(description, _GENEROUS_SPEED, _GENEROUS_RUN_UP)


def _stated_limits(description: Description, speed: float, run_up: float) -> JointLimits:
    """The description's limits, with this speed and run-up where it states none."""

    def stated_or(kind: str, default: Array) -> Array:
        limit = description.limit(kind)
        return np.where(np.isfinite(limit) & (limit > 0), limit, default)

    is_sliding = [description.joints[name].kind == "prismatic" for name in description.actuated]
    velocity = stated_or("velocity", speed * np.where(is_sliding, description.size, 1))
    return JointLimits(
        description.actuated,
        description.limit("lower"),
        description.limit("upper"),
        velocity,
        stated_or("acceleration", velocity / run_up),
    )
