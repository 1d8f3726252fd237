"""The estimated TCP as a TF frame, by six virtual joints that robot_state_publisher follows."""

from __future__ import annotations

from xml.etree.ElementTree import Element, SubElement, tostring

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.description.xml_file import parse_xml
from flexkin_ros.errors import DescriptionError
from flexkin_ros.poses import rpy_of
from flexkin_ros.visualization.visuals import find_mesh

TCP_FRAME = "tcp_estimated"
_AXES = {
    "x": "1 0 0",
    "y": "0 1 0",
    "z": "0 0 1",
    "yaw": "0 0 1",
    "pitch": "0 1 0",
    "roll": "1 0 0",
}
TCP_JOINTS = tuple(f"{TCP_FRAME}_{axis}" for axis in _AXES)


def robot_description(description: Description) -> str:
    """The URDF, with a chain from its base to TCP_FRAME and with mesh paths that RViz can open."""
    links = [*(f"{name}_link" for name in TCP_JOINTS[:-1]), TCP_FRAME]
    if taken := {*links} & {*description.links} | {*TCP_JOINTS} & {*description.joints}:
        raise DescriptionError(f"the name '{min(taken)}' is kept for the estimated TCP's frame")
    robot = parse_xml(description.urdf)
    for mesh in robot.iter("mesh"):
        name = mesh.get("filename", "")
        if "://" not in name and (path := find_mesh(name, description)):
            mesh.set("filename", path.as_uri())
    _match_tree(robot, description)
    parent = description.base
    for index, (name, child, axis) in enumerate(
        zip(TCP_JOINTS, links, _AXES.values(), strict=True)
    ):
        SubElement(robot, "link", name=child)
        joint = SubElement(
            robot, "joint", name=name, type="prismatic" if index < 3 else "continuous"
        )
        SubElement(joint, "parent", link=parent)
        SubElement(joint, "child", link=child)
        SubElement(joint, "axis", xyz=axis)
        if index < 3:
            SubElement(joint, "limit", lower="-1e6", upper="1e6", effort="0", velocity="0")
        parent = child
    return tostring(robot, encoding="unicode")


def _match_tree(robot: Element, description: Description) -> None:
    """Add the description's own links, and fix the joints that it takes as fixed."""
    elements = {element.get("name", "").strip(): element for element in robot.findall("joint")}
    for name, joint in description.joints.items():
        if joint.frozen:
            elements[name].set("type", "fixed")
        elif name not in elements:
            SubElement(robot, "link", name=joint.child)
            element = SubElement(robot, "joint", name=name, type="fixed")
            SubElement(element, "parent", link=joint.parent)
            SubElement(element, "child", link=joint.child)
            xyz, rpy = (" ".join(map(repr, values)) for values in (joint.xyz, joint.rpy))
            SubElement(element, "origin", xyz=xyz, rpy=rpy)


def tcp_joint_positions(tcp: Array) -> list[float]:
    """The positions of TCP_JOINTS that put TCP_FRAME at a 4x4 pose in the base frame."""
    return [*tcp[:3, 3].tolist(), *rpy_of(tcp)[::-1].tolist()]
