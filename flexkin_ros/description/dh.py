"""Turns a Denavit-Hartenberg table into a URDF, so that both take the same path from there."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.poses import pose_from_rpy, rpy_of

_UNBOUNDED = "1e9"  # URDF demands limits on a prismatic joint


def urdf_from_dh(name: str, table: Mapping[str, Any]) -> str:
    """URDF text with links `base`, one for each row, and `flange`.

    Each link's frame sits on its own joint. With the modified convention that is DH frame i.
    With the standard one it is frame i before its final `a` and `alpha`, so the link runs from
    its origin to (a, 0, 0). `flange` is the last DH frame in both.
    """
    robot = Element("robot", name=name)
    SubElement(robot, "link", name="base")
    parent = "base"
    carried = np.eye(4)
    for number, row in enumerate(table["rows"], start=1):
        along_x = pose_from_rpy((row.get("a", 0), 0, 0), (row.get("alpha", 0), 0, 0))
        along_z = pose_from_rpy((0, 0, row.get("d", 0)), (0, 0, row.get("theta", 0)))
        if table["convention"] == "modified":
            origin = along_x @ along_z
        else:
            origin = carried @ along_z
            carried = along_x
        child = row.get("link", f"link{number}")
        prismatic = row.get("type") == "prismatic"
        kind = "prismatic" if prismatic else "continuous"
        joint = _add_joint(robot, row.get("joint", f"j{number}"), kind, parent, child, origin)
        SubElement(joint, "axis", xyz="0 0 1")
        if prismatic:
            bounds = {"lower": f"-{_UNBOUNDED}", "upper": _UNBOUNDED}
            SubElement(joint, "limit", bounds, effort="0", velocity="0")
        link = SubElement(robot, "link", name=child)
        if "mass" in row:
            inertial = SubElement(link, "inertial")
            SubElement(inertial, "origin", xyz=_attribute_text(row.get("center", (0, 0, 0))))
            SubElement(inertial, "mass", value=_attribute_text([row["mass"]]))
            moments = dict.fromkeys(("ixx", "ixy", "ixz", "iyy", "iyz", "izz"), "0")
            SubElement(inertial, "inertia", moments)
        parent = child
    _add_joint(robot, "flange_mount", "fixed", parent, "flange", carried)
    SubElement(robot, "link", name="flange")
    return tostring(robot, encoding="unicode")


def _add_joint(
    robot: Element, name: str, kind: str, parent: str, child: str, origin: Array
) -> Element:
    joint = SubElement(robot, "joint", name=name, type=kind)
    SubElement(joint, "parent", link=parent)
    SubElement(joint, "child", link=child)
    SubElement(
        joint, "origin", xyz=_attribute_text(origin[:3, 3]), rpy=_attribute_text(rpy_of(origin))
    )
    return joint


def _attribute_text(numbers: Iterable[float]) -> str:
    return " ".join(repr(float(number)) for number in numbers)
