"""The URDF for robot_state_publisher.

Where the estimator cannot put the TCP on TF itself, six virtual joints carry it there.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any
from xml.dom import expatbuilder, minidom
from xml.etree.ElementTree import Element, SubElement, tostring

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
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


def robot_description(description: Description, with_tcp: bool = True) -> str:
    """The URDF, with mesh paths that RViz can open, and perhaps a chain from its base to TCP_FRAME.

    The description's attached links are added, and the joints that it holds fixed become so.
    Everything else stays as it is, ros2_control's parameters included.
    """
    document = expatbuilder.parseString(description.urdf, namespaces=False)
    robot: Any = document.documentElement
    for mesh in robot.getElementsByTagName("mesh"):
        name = mesh.getAttribute("filename")
        if "://" not in name and (path := find_mesh(name, description)):
            mesh.setAttribute("filename", path.as_uri())
    frozen = {name for name, joint in description.joints.items() if joint.frozen}
    for joint in robot.getElementsByTagName("joint"):
        if joint.parentNode is robot and joint.getAttribute("name").strip() in frozen:
            joint.setAttribute("type", "fixed")
    for element in (*_attached_links(description), *(_tcp_chain(description) if with_tcp else ())):
        robot.appendChild(minidom.parseString(tostring(element)).documentElement)
    return str(robot.toxml())


def _attached_links(description: Description) -> Iterator[Element]:
    """The description's `links`, which its URDF lacks."""
    for joint in description.joints.values():
        if joint.child in description.document.get("links", {}):
            mount = Element("joint", name=joint.name, type="fixed")
            SubElement(mount, "parent", link=joint.parent)
            SubElement(mount, "child", link=joint.child)
            xyz, rpy = (" ".join(map(str, values)) for values in (joint.xyz, joint.rpy))
            SubElement(mount, "origin", xyz=xyz, rpy=rpy)
            yield Element("link", name=joint.child)
            yield mount


def _tcp_chain(description: Description) -> Iterator[Element]:
    links = [*(f"{name}_link" for name in TCP_JOINTS[:-1]), TCP_FRAME]
    taken = (set(links) & set(description.links)) | (set(TCP_JOINTS) & set(description.joints))
    if taken:
        raise DescriptionError(f"the name '{min(taken)}' is kept for the estimated TCP's frame")
    parents = [description.base, *links]
    for index, (name, axis) in enumerate(zip(TCP_JOINTS, _AXES.values(), strict=True)):
        slides = index < 3
        joint = Element("joint", name=name, type="prismatic" if slides else "continuous")
        SubElement(joint, "parent", link=parents[index])
        SubElement(joint, "child", link=links[index])
        SubElement(joint, "axis", xyz=axis)
        if slides:
            SubElement(joint, "limit", lower="-1e6", upper="1e6", effort="0", velocity="0")
        yield Element("link", name=links[index])
        yield joint


def tcp_joint_positions(tcp: Array) -> list[float]:
    """The positions of TCP_JOINTS that put TCP_FRAME at a 4x4 pose in the base frame."""
    return [*tcp[:3, 3].tolist(), *rpy_of(tcp)[::-1].tolist()]
