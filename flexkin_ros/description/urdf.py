"""The parts of a URDF that mechanics needs: links, inertials and joints. Other tags are skipped."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import ZERO, Joint, Limits, Link, Mimic, Vector, vector
from flexkin_ros.description.xacro_file import expand_xacro
from flexkin_ros.description.xml_file import MAX_BYTES, parse_xml, read_xml, without_declaration
from flexkin_ros.errors import DescriptionError, FlexkinWarning, unknown
from flexkin_ros.poses import pose_from_quaternion, pose_from_rpy

MAX_LINKS = 500

_SINGLE = ("origin", "axis", "limit", "parent", "child", "mimic", "mass", "inertia")
_KINDS = {
    "fixed": "fixed",
    "revolute": "revolute",
    "continuous": "revolute",
    "prismatic": "prismatic",
    "floating": "fixed",
    "planar": "fixed",
}
_OTHER_FORMATS = {"sdf": "SDF", "mujoco": "MJCF", "COLLADA": "COLLADA"}  # by root element
_LARGEST = 1e100  # a larger number counts as infinite
_UNSET = (0, -1)  # what exporters write for a limit on speed or effort that nobody filled in


@dataclass(frozen=True)
class Urdf:
    """A checked tree. `joints` lists parents before children, and otherwise keeps file order."""

    name: str
    base: str
    links: dict[str, Link]
    joints: dict[str, Joint]


def read_urdf(path: Path, xacro_args: Mapping[str, Any] | None = None) -> str:
    """Return the text of a URDF, with xacro macros expanded and no XML declaration."""
    text, root = read_xml(path)
    if _has_macros(root) or path.suffix.lower() == ".xacro":
        return expand_xacro(path, xacro_args or {})
    if xacro_args:
        raise DescriptionError(f"{path}: not a xacro file, so it takes no {', '.join(xacro_args)}")
    return text


def checked_urdf(text: str) -> str:
    """URDF text that came from elsewhere than a file, held to a file's limits."""
    if len(text) > MAX_BYTES:
        raise DescriptionError(f"larger than the limit of {MAX_BYTES // 1024} KiB")
    text = without_declaration(text)
    if _has_macros(parse_xml(text)):
        raise DescriptionError("it still holds xacro macros; expand them first")
    parse_urdf(text)
    return text


def _has_macros(root: Element) -> bool:
    return any(element.tag.startswith("xacro:") for element in root.iter())


def parse_urdf(text: str) -> Urdf:
    """Return the tree in a URDF's text; raise DescriptionError naming the link or joint."""
    root = parse_xml(text)
    if root.tag in _OTHER_FORMATS:
        raise DescriptionError(f"{_OTHER_FORMATS[root.tag]} is not read; convert the model to URDF")
    if root.find("link") is None and root.find("group") is not None:
        raise DescriptionError("SRDF is not read; give the URDF that it goes with")
    if root.tag != "robot":
        raise DescriptionError(f"the root element is <{root.tag}>, not <robot>")
    if max(len(root.findall("link")), len(root.findall("joint"))) > MAX_LINKS:
        raise DescriptionError(f"more than the limit of {MAX_LINKS} links")
    links = {name: _link(name, element) for name, element in _named(root, "link").items()}
    joints = {name: _joint(name, element) for name, element in _named(root, "joint").items()}
    return checked_tree(root.get("name", "robot"), links, joints)


def checked_tree(robot: str, links: dict[str, Link], joints: dict[str, Joint]) -> Urdf:
    """Order the joints and resolve their mimics; raise DescriptionError unless they are a tree."""
    children: set[str] = set()
    for joint in joints.values():
        for link in (joint.parent, joint.child):
            if link not in links:
                raise DescriptionError(f"joint '{joint.name}': {unknown('link', link, links)}")
        if joint.child in children:
            raise DescriptionError(
                f"link '{joint.child}' has two parents; close loops under `loops` in the YAML"
            )
        children.add(joint.child)
    roots = [name for name in links if name not in children]
    if len(roots) != 1:
        raise DescriptionError(f"needs exactly one root link, has: {', '.join(roots) or 'none'}")
    ordered = _depth_first(roots[0], joints)
    if detached := [name for name in joints if name not in ordered]:
        raise DescriptionError(f"joints form a cycle apart from the base: {', '.join(detached)}")
    resolved = {name: _resolve_mimic(joint, joints) for name, joint in ordered.items()}
    return Urdf(robot, roots[0], links, resolved)


def _named(root: Element, tag: str) -> dict[str, Element]:
    found: dict[str, Element] = {}
    for element in root.findall(tag):
        name = element.get("name", "").strip()
        if not name or name in found:
            raise DescriptionError(f"duplicate {tag} '{name}'" if name else f"unnamed <{tag}>")
        found[name] = element
    return found


def _depth_first(base: str, joints: dict[str, Joint]) -> dict[str, Joint]:
    ordered = {}
    waiting = [joint for joint in reversed(joints.values()) if joint.parent == base]
    while waiting:
        joint = waiting.pop()
        ordered[joint.name] = joint
        waiting += [other for other in reversed(joints.values()) if other.parent == joint.child]
    return ordered


def _resolve_mimic(joint: Joint, joints: dict[str, Joint]) -> Joint:
    """Follow a mimic of a mimic to the joint that really moves."""
    mimic = joint.mimic
    if mimic is None:
        return joint
    movable = [name for name, other in joints.items() if other.kind != "fixed"]
    for _ in joints:
        if mimic.joint not in movable:
            raise DescriptionError(
                f"joint '{joint.name}' mimics an {unknown('moving joint', mimic.joint, movable)}"
            )
        inner = joints[mimic.joint].mimic
        if inner is None:
            return replace(joint, mimic=mimic)
        offset = mimic.multiplier * inner.offset + mimic.offset
        mimic = Mimic(inner.joint, mimic.multiplier * inner.multiplier, offset)
    raise DescriptionError(f"joint '{joint.name}' mimics itself")


class _Fields:
    """Reads attributes of an element's children, and names the owner when one is bad."""

    def __init__(self, owner: str, element: Element) -> None:
        self._owner = owner
        self._element = element
        for tag in _SINGLE:
            first, *others = element.findall(tag) or [element]
            if any(other.attrib != first.attrib for other in others):
                problem = f"{owner} has more than one <{tag}>; the first counts, as in ROS"
                warnings.warn(problem, FlexkinWarning, stacklevel=2)

    def text(self, tag: str, key: str) -> str:
        child = self._element.find(tag)
        return "" if child is None else child.get(key, "").strip()

    def _numbers(self, tag: str, key: str, count: int) -> list[float]:
        text = self.text(tag, key)
        try:
            numbers = [float(word) for word in text.replace("\N{MINUS SIGN}", "-").split()]
        except ValueError:
            numbers = [math.nan]
        if len(numbers) not in (0, count) or any(map(math.isnan, numbers)):
            hint = "; decimals take a point, and spaces separate numbers" if "," in text else ""
            raise self.error(f'<{tag} {key}="{text[:60]}"> needs {count} number(s){hint}')
        if tag != "limit" and any(abs(number) > _LARGEST for number in numbers):
            raise self.error(f'<{tag} {key}="{text[:60]}"> must be finite')
        return numbers

    def number(self, tag: str, key: str, default: float) -> float:
        return (self._numbers(tag, key, 1) or [default])[0]

    def vector(self, tag: str, key: str, default: Vector = (0, 0, 0)) -> Vector:
        return vector(self._numbers(tag, key, 3) or default)

    def rpy(self) -> Vector:
        """The origin's roll, pitch and yaw, which URDF 1.1 may give as a quaternion."""
        quaternion = self._numbers("origin", "quat_xyzw", 4)
        if not quaternion:
            return self.vector("origin", "rpy")
        if self.text("origin", "rpy"):
            raise self.error("<origin> has both rpy and quat_xyzw; keep one")
        if not (length := math.hypot(*quaternion)):
            raise self.error("its quat_xyzw is zero")
        return _rpy(pose_from_quaternion(ZERO, np.array(quaternion) / length))

    def bound(self, key: str) -> float:
        """A limit on a rate or an effort; infinite if there is none."""
        value = self.number("limit", key, 0.0)
        return math.inf if value in _UNSET else abs(value)

    def error(self, message: str) -> DescriptionError:
        return DescriptionError(f"{self._owner}: {message}")


def _rpy(pose: Array) -> Vector:
    """Yaw is taken out first, so that the angles give the same rotation even at gimbal lock."""
    yaw = math.atan2(pose[1, 0], pose[0, 0])
    rest = pose_from_rpy(rpy=(0, 0, -yaw)) @ pose
    roll = math.atan2(-rest[1, 2], rest[1, 1])
    pitch = math.atan2(-rest[2, 0], rest[0, 0])
    return roll, pitch, yaw


def _link(name: str, element: Element) -> Link:
    inertial = element.find("inertial")
    if inertial is None:
        return Link(name)
    fields = _Fields(f"link '{name}'", inertial)
    mass = fields.number("mass", "value", 0.0)
    if mass < 0:
        raise fields.error(f"negative mass {mass}")
    keys = [["ixx", "ixy", "ixz"], ["ixy", "iyy", "iyz"], ["ixz", "iyz", "izz"]]
    inertia = np.array([[fields.number("inertia", key, 0.0) for key in row] for row in keys])
    turn = pose_from_rpy(rpy=fields.rpy())[:3, :3]
    center = fields.vector("origin", "xyz")
    return Link(name, mass, center, turn @ inertia @ turn.T, has_inertial=True)


def _joint(name: str, element: Element) -> Joint:
    fields = _Fields(f"joint '{name}'", element)
    urdf_type = element.get("type", "").strip()
    if urdf_type not in _KINDS:
        raise fields.error(unknown("type", urdf_type, _KINDS))
    joint = Joint(
        name=name,
        kind=_KINDS[urdf_type],
        parent=fields.text("parent", "link"),
        child=fields.text("child", "link"),
        xyz=fields.vector("origin", "xyz"),
        rpy=fields.rpy(),
    )
    if joint.kind == "fixed":
        return joint if urdf_type == "fixed" else replace(joint, frozen=urdf_type)
    axis = np.array(fields.vector("axis", "xyz", (1, 0, 0)))
    if not axis.any():
        raise fields.error("its axis is zero")
    lower, upper = (fields.number("limit", key, 0.0) for key in ("lower", "upper"))
    # CAD exporters write zeros for the limits that nobody filled in.
    if urdf_type == "continuous" or lower == upper == 0:
        lower = -math.inf
        upper = math.inf
    acceleration = min(fields.bound("acceleration"), fields.bound("deceleration"))
    limits = Limits(lower, upper, fields.bound("velocity"), acceleration, fields.bound("effort"))
    mimic = None
    if element.find("mimic") is not None:
        gain = fields.number("mimic", "multiplier", 1.0)
        mimic = Mimic(fields.text("mimic", "joint"), gain, fields.number("mimic", "offset", 0.0))
    return replace(joint, axis=vector(axis / math.hypot(*axis)), limits=limits, mimic=mimic)
