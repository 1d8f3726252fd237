"""What a description adds to a vendor's tree: attached links, and couplings between joints."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from flexkin_ros.description.data import ZERO, Joint, Limits, Link, Mimic, vector
from flexkin_ros.description.urdf import MAX_LINKS, Urdf, checked_tree
from flexkin_ros.errors import DescriptionError, unknown


def extended_tree(urdf: Urdf, document: Mapping[str, Any]) -> Urdf:
    """The URDF's tree with the document's `links`, and the `mimic` keys of its `joints`."""
    attached = document.get("links", {})
    if len(urdf.links) + len(attached) > MAX_LINKS:
        raise DescriptionError(f"links: more than the limit of {MAX_LINKS} links")
    links = dict(urdf.links)
    joints = dict(urdf.joints)
    for name, entry in attached.items():
        joint = _mount(name, entry)
        parents = [link for link in (*urdf.links, *attached) if link != name]
        if name in links:
            raise DescriptionError(f"links.{name}: the URDF has that link; `masses` adds to one")
        if joint.name in joints:
            raise DescriptionError(f"links.{name}: '{joint.name}' is taken; name another `joint`")
        if joint.parent not in parents:
            raise DescriptionError(f"links.{name}: {unknown('link', joint.parent, parents)}")
        links[name] = _link(name, entry)
        joints[joint.name] = joint
    for name, entry in document.get("joints", {}).items():
        if "mimic" in entry and name in joints and joints[name].kind != "fixed":
            joints[name] = replace(joints[name], mimic=Mimic(**entry["mimic"]))
    return checked_tree(urdf.name, links, joints)


def with_coupled_limits(
    joints: Mapping[str, Joint], document: Mapping[str, Any]
) -> dict[str, Joint]:
    """Narrow the limits of each joint to those of the joints that the document couples to it."""
    narrowed = dict(joints)
    for name, entry in document.get("joints", {}).items():
        mimic = joints[name].mimic
        if "mimic" not in entry or mimic is None or mimic.multiplier == 0:
            continue
        leader = narrowed[mimic.joint]
        limits = _shared_limits(leader.limits, joints[name].limits, mimic)
        if limits.lower > limits.upper:
            raise DescriptionError(
                f"joints.{name}.mimic: no position of '{leader.name}' keeps both within their "
                "limits; check `multiplier` and `offset`"
            )
        narrowed[leader.name] = replace(leader, limits=limits)
    return narrowed


def _shared_limits(leader: Limits, follower: Limits, mimic: Mimic) -> Limits:
    ends = [(end - mimic.offset) / mimic.multiplier for end in (follower.lower, follower.upper)]
    ratio = abs(mimic.multiplier)
    return replace(
        leader,
        lower=max(leader.lower, min(ends)),
        upper=min(leader.upper, max(ends)),
        velocity=min(leader.velocity, follower.velocity / ratio),
        acceleration=min(leader.acceleration, follower.acceleration / ratio),
    )


def _mount(name: str, entry: Mapping[str, Any]) -> Joint:
    xyz = vector(entry.get("xyz", ZERO))
    rpy = vector(entry.get("rpy", ZERO))
    return Joint(entry.get("joint", f"{name}_joint"), "fixed", entry["parent"], name, xyz, rpy)


def _link(name: str, entry: Mapping[str, Any]) -> Link:
    center = vector(entry.get("center", ZERO))
    inertia = np.diag(vector(entry.get("inertia", ZERO)))
    return Link(name, entry.get("mass", 0.0), center, inertia, has_inertial="mass" in entry)
