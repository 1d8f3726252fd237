"""Says why a loop does not close, for the two faults that CAD exports have most often."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description, Loop, vector

_ROUND_ANGLE = math.pi / 12  # rad: drawings use multiples of this
_ROUNDING = 0.011  # rad: the most that two decimals are off by, even if cut short
_EXACT = 1e-6  # rad
_PARALLEL = 0.01  # the sine of an angle between directions that count as one


def with_exact_angles(description: Description) -> tuple[Description, list[str]]:
    """A copy whose loops have pi for 3.14 and the like, and each such change in words."""
    joints = dict(description.joints)
    looped = description.loop_joints
    changes = []
    for name, joint in description.joints.items():
        angles = list(joint.rpy)
        for k, angle in enumerate(joint.rpy):
            exact = round(angle / _ROUND_ANGLE) * _ROUND_ANGLE
            if name in looped and _EXACT < abs(angle - exact) < _ROUNDING:
                angles[k] = exact
                changes.append(f"{exact:.12g} for {angle:g} in the rpy of joint '{name}'")
        joints[name] = replace(joint, rpy=vector(angles))
    return replace(description, joints=joints), changes


def sideways_gap(description: Description, loop: Loop, poses: Mapping[str, Array]) -> str | None:
    """The cure for a gap along the hinge's axis, which no angle can close; else None.

    `poses` holds the base-frame poses of the loop's links, as near as they come to each other.
    """
    other, link = sorted(loop.links, key=lambda name: name != description.base)
    chain = [description.joints[name] for name in description.chain(link)]
    hinges = [joint for joint in chain if joint.kind == "revolute"]
    if loop.kind == "hinge":
        axis = poses[link][:3, :3] @ loop.axis
    elif hinges:
        axis = poses[hinges[-1].child][:3, :3] @ hinges[-1].axis
    else:
        return None
    gap = poses[other][:3, 3] - poses[link][:3, 3]
    width = float(np.linalg.norm(gap))
    if width < _EXACT or np.linalg.norm(np.cross(gap, axis)) > _PARALLEL * width:
        return None
    advice = (
        "the gap lies along the hinge's axis, so the two sides move in parallel planes. "
        f"Move the origin of '{link}' along that axis"
    )
    mount = chain[-1]
    if mount.kind != "fixed" or any(mount.offset):
        return advice
    local_gap = gap @ poses[link][:3, :3]
    shift = ", ".join(f"{round(value, 9) + 0:.9g}" for value in local_gap)  # + 0 turns -0 into 0
    return f"{advice}: under `joints`, write `{mount.name}: {{offset: {{xyz: [{shift}]}}}}`"
