"""The friction on a link's side of its gear, which a load must overcome to take up the play.

Few users know it, so it is estimated from what the joint carries. It is the largest of:

- 1 % of the most that weight and payload can load the joint;
- 10 % of the joint's `drive.friction`;
- for a revolute joint, that load times twice the play in rad, so that an upright link does not
  topple.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import casadi as ca
import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import GRAVITY, Description, Joint

_WEIGHT_SHARE = 0.01  # of the most that weight can load the joint
_DRIVE_SHARE = 0.1  # of the drive's dry friction
_LIGHTEST = 0.01  # kg at the robot's size, so that a weightless link has friction too
# Crossing its play changes an upright link's load by up to h times its weight's moment. With less
# friction than twice that, it would topple from flank to flank, and its position would jump.
_TOPPLING_MARGIN = 4.0


def link_friction(description: Description, joint: Joint, half: ca.SX, payload: ca.SX) -> ca.SX:
    """The friction in N m or N, for half the play `half` in rad or m and a payload in kg.

    It is the larger of a share of the carried weight's moment and a share of the drive's friction.
    """
    own, lever = _carried(description, joint)
    share = ca.SX(_WEIGHT_SHARE)
    if joint.kind == "revolute":
        share = ca.fmax(share, _TOPPLING_MARGIN * half)
    # Bearings are sized for weight, however the robot is mounted.
    by_weight = share * GRAVITY * (own + lever * ca.fmax(payload, 0))
    return ca.fmax(by_weight, _DRIVE_SHARE * joint.drive.friction * joint.drive.ratio)


def link_frictions(description: Description, payload: float) -> Array:
    """`link_friction` in numbers, for each actuated joint with its described play."""
    joints = [description.joints[name] for name in description.actuated]
    found = [link_friction(description, j, ca.SX(j.backlash / 2), ca.SX(payload)) for j in joints]
    return np.array([float(friction) for friction in found])


def _carried(description: Description, joint: Joint) -> tuple[float, float]:
    """The largest mass moment about a joint in kg m, and the payload's lever in m.

    For a sliding joint they are the mass, and 1.
    """
    turns = joint.kind == "revolute"
    least = _LIGHTEST * (description.size if turns else 1)
    if joint.name in description.loop_joints:
        # The motors share all that the loops carry, and it acts at the end of each one's crank.
        looped = [description.joints[name] for name in description.loop_joints]
        links = {link for other in looped for link, _ in _beyond(description, other.child)}
        mass = sum(mass for link in sorted(links) for mass, _ in _masses(description, link))
        cranks = [math.hypot(*other.xyz) for other in looped if other.parent == joint.child]
        lever = (max(cranks, default=0) or description.size) if turns else 1.0
        lever /= sum(other.actuated for other in looped)
        return least + mass * lever, lever
    distances = dict(_beyond(description, joint.child))
    own = sum(
        mass * (distance + offset if turns else 1)
        for link, distance in distances.items()
        for mass, offset in _masses(description, link)
    )
    tcp = description.tcp
    if tcp.link not in distances:
        return least + own, 0.0
    reach = distances[tcp.link] + math.hypot(*tcp.xyz) + math.hypot(*tcp.payload_center)
    return least + own, reach if turns else 1.0


def _beyond(description: Description, link: str, start: float = 0.0) -> Iterator[tuple[str, float]]:
    """A link and all that it carries, each with its distance along the outstretched chain."""
    yield link, start
    for joint in description.joints.values():
        if joint.parent == link:
            length = math.hypot(*joint.xyz)
            if joint.kind == "prismatic":
                length += abs(description.home.get(joint.name, 0.0))
            yield from _beyond(description, joint.child, start + length)


def _masses(description: Description, name: str) -> Iterator[tuple[float, float]]:
    """Each mass on a link, with its distance from the link's origin."""
    beams = [b for b in description.beams.values() if b.link == name and b.mass_per_length]
    for beam in beams:
        middle = beam.start + beam.axes[:, 0] * beam.length / 2
        yield (beam.mass_per_length or 0.0) * beam.length, float(np.linalg.norm(middle))
    if not beams:
        link = description.links[name]
        yield link.mass, float(np.linalg.norm(link.center))
    for mass in description.masses.values():
        if mass.link == name:
            yield mass.mass, math.hypot(*mass.xyz)
