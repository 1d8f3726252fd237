"""What a target asks of a robot: which axes of the pose are required, and which only preferred."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexkin_ros.arrays import Array, Numbers, finite_array
from flexkin_ros.description.data import TASK_AXES, Description
from flexkin_ros.errors import InputError

_PREFERENCE = 1e-4  # weight of a preferred axis; its miss moves the required ones by 1e-8 of itself
_LAST_ROW_TOLERANCE = 1e-9
_ROTATION_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Task:
    """Masks over x, y, z, rx, ry, rz in base axes, and the weights that make them comparable."""

    required: Array
    preferred: Array
    units: Array

    @property
    def even_weights(self) -> Array:
        """Weights under which required and preferred axes count alike."""
        return (self.required + self.preferred) * self.units

    @property
    def ranked_weights(self) -> Array:
        """Weights under which the required axes are met first."""
        return (self.required + _PREFERENCE * self.preferred) * self.units


def task_for(description: Description, position_only: bool) -> Task:
    """The axes that the description lists under `tcp.task`, or else all six.

    In the latter case, orientation is only preferred if fewer than six motors move the TCP.
    """
    position = np.array([1.0, 1, 1, 0, 0, 0])
    units = np.where(position, 1 / description.size, 1)
    declared = np.array([float(axis in (description.tcp.task or ())) for axis in TASK_AXES])
    if position_only:
        return Task(declared * position if declared[:3].any() else position, np.zeros(6), units)
    if declared.any():
        return Task(declared, np.zeros(6), units)
    if len(tcp_motors(description)) >= 6:
        return Task(np.ones(6), np.zeros(6), units)
    return Task(position, 1 - position, units)


def tcp_motors(description: Description) -> list[str]:
    """The actuated joints that move the TCP; a gripper's do not."""
    moving = {*description.chain(description.tcp.link), *description.loop_joints}
    mimics = (description.joints[name].mimic for name in list(moving))
    moving |= {mimic.joint for mimic in mimics if mimic}
    return [name for name in description.actuated if name in moving]


def checked_target(target: Numbers) -> tuple[Array, bool]:
    """A 4x4 pose from a pose or a point, and whether it was a point."""
    pose = finite_array("target", target)
    if pose.shape == (3,):
        at_point = np.eye(4)
        at_point[:3, 3] = pose
        return at_point, True
    if pose.shape != (4, 4):
        raise InputError(f"a target is x, y, z or a 4x4 pose, got shape {pose.shape}")
    left, lengths, right = np.linalg.svd(pose[:3, :3])
    is_skewed = np.abs(lengths - 1).max() > _ROTATION_TOLERANCE
    is_mirrored = np.linalg.det(pose[:3, :3]) < 0
    if is_skewed or is_mirrored or np.abs(pose[3] - [0, 0, 0, 1]).max() > _LAST_ROW_TOLERANCE:
        raise InputError("the target is not a pose: it needs a rotation, and 0 0 0 1 as last row")
    pose[:3, :3] = left @ right  # the nearest exact rotation
    return pose, False
