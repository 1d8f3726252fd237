"""A commented first description for a URDF. It loads as it is, as a rigid robot."""

from __future__ import annotations

import itertools
import math
import os
import re
import textwrap
import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import yaml

from flexkin_ros.description.arms import Arm, ArmFinder
from flexkin_ros.description.build import located
from flexkin_ros.description.data import Description
from flexkin_ros.description.loading import load_description, revise
from flexkin_ros.description.plausibility import warn_if_implausible
from flexkin_ros.description.schema import FORMAT
from flexkin_ros.description.urdf import parse_urdf, read_urdf
from flexkin_ros.errors import FlexkinWarning
from flexkin_ros.poses import pose_from_rpy

_ALIGNED = 0.9999  # the cosine of the angle between two stages of a telescope
_WIDTH = 98  # of a comment
_SLENDER = 0.15  # a link shorter than this share of the robot gets no example beam

_TEMPLATE = """\
# yaml-language-server: $schema={schema}
# What bends in this robot. SI units. Whatever is left out is rigid.
# Uncomment what applies, and replace the example figures with yours.
format: {format}
urdf: {urdf}
{xacro_args}{other_frames}tcp: {{link: {tcp}}}  # may add xyz, rpy and payload_center
gravity: [0, 0, -9.81]  # in the frame of {base}
{group}
# Where IK starts without a seed. Choose a working pose, away from singularities.
home:
{home}

# stiffness: the gearbox or belt, N m/rad or N/m. servo_stiffness: give that the encoder sees.
# springs: bearings or a mount, along x, y, z and about rx, ry, rz; fixed joints take these too.
{telescopes}joints:
{joints}

# A beam is clamped at `from` in its link's frame, and the link's children ride on `to`.
# Give EI, GJ (N m^2) and EA (N), or else a section and a material, such as
#   section: {{shape: tube, outer_diameter: 0.04, wall: 0.002}}
#   material: {{youngs_modulus: 7.0e+10, poisson_ratio: 0.33}}
# With a density or a mass_per_length, the beam replaces the link's URDF inertial.
beams:
{beams}

# A tool that the URDF lacks. It can take a beam, and be the TCP's link.
links:
  # {tool}: {{parent: {tcp}, xyz: [0, 0, 0.1], mass: 0.2}}

# Weight that the URDF lacks: cables, links without an inertial.
masses:
  # tool_mass: {{link: {tcp}, mass: 0.1, xyz: [0, 0, 0]}}
"""

_GROUP = """
# The joints in q, and the only ones commanded. With closed loops, list every motor and no other.
{held}group: [{names}]
"""
_TELESCOPE = (
    "These slide along the joint before them. If its motor drives them too, take them out of "
    "`group`, and give each `mimic: {joint: NAME}`"
)


@dataclass(frozen=True)
class Starter:
    """A first description, and the other arms that the user may have meant."""

    description: Description
    other_arms: list[Arm]


def guess_description(path: Path, tcp: str | None, xacro_args: Mapping[str, str]) -> Starter:
    """Load a URDF or a xacro with its likeliest arm as the group, or the one that moves `tcp`."""
    text = read_urdf(path, xacro_args)
    with located(path):
        finder = ArmFinder(parse_urdf(text))
    likeliest, *others = finder.arms()
    tool = tcp or likeliest.tool
    with warnings.catch_warnings():  # warnings wait until the group is known
        warnings.simplefilter("ignore", FlexkinWarning)
        description = load_description(path, tool, xacro_args=xacro_args, urdf_text=text)
    if group := finder.arm_to(tool).group:
        description = revise(description, {"group": list(group)})
    warn_if_implausible(description)
    return Starter(description, [] if tcp else others)


def starter_text(description: Description, destination: Path) -> str:
    """The YAML for a description from `guess_description`, to be saved at `destination`."""
    tcp = description.tcp.link
    beside = ArmFinder(parse_urdf(description.urdf)).frames_beside(tcp)
    urdf = os.path.relpath(description.path.resolve(), destination.resolve().parent)
    arguments = description.document.get("xacro_args", {})
    words = ", ".join(f"{_quoted(name)}: {_quoted(value)}" for name, value in arguments.items())
    group = _GROUP.format(
        held=_comment("Read from joint_states, or else held at home", description.held),
        names=", ".join(map(_quoted, description.actuated)),
    )
    tools = (f"my_tool{k or ''}" for k in itertools.count())
    return _TEMPLATE.format(
        schema=Path(__file__).resolve().with_name("schema.json").as_uri(),
        format=FORMAT,
        urdf=_quoted(urdf),
        xacro_args=f"xacro_args: {{{words}}}\n" if words else "",
        other_frames=_comment("Other frames that are fixed to the tool", beside),
        tcp=_quoted(tcp),
        base=_quoted(description.base),
        group=group if "group" in description.document else "",
        home="\n".join(_example_home(description)),
        telescopes=_comment(_TELESCOPE, list(_later_stages(description))),
        joints="\n".join(_example_joints(description)),
        beams="\n".join(_example_beams(description)),
        tool=next(name for name in tools if name not in description.links),
    )


def _comment(title: str, names: Collection[str]) -> str:
    if not names:
        return ""
    lines = textwrap.wrap(f"{title}: {', '.join(map(_quoted, names))}", _WIDTH)
    return "".join(f"# {line}\n" for line in lines)


def _later_stages(description: Description) -> Iterator[str]:
    """The group's sliding joints that follow another in the same direction."""
    frame = np.eye(4)
    last_slide = np.zeros(3)
    for name in description.chain(description.tcp.link):
        joint = description.joints[name]
        frame = frame @ pose_from_rpy(rpy=joint.rpy)
        if joint.kind != "fixed":
            slide = frame[:3, :3] @ joint.axis if joint.kind == "prismatic" else np.zeros(3)
            if name in description.actuated and abs(slide @ last_slide) > _ALIGNED:
                yield name
            last_slide = slide


def _example_home(description: Description) -> Iterator[str]:
    relevant = description.relevant_joints
    torso = [name for name in description.held if name in relevant]
    for name in (*torso, *description.actuated):
        yield f"  # {_quoted(name)}: {description.home[name]:.6g}"


def _example_joints(description: Description) -> Iterator[str]:
    for name in description.actuated:
        stiffness = "1.0e+6" if description.joints[name].kind == "prismatic" else "1.0e+4"
        yield f"  # {_quoted(name)}: {{stiffness: {stiffness}}}"


def _example_beams(description: Description) -> Iterator[str]:
    chain = [description.joints[name] for name in description.chain(description.tcp.link)]
    for joint in chain:
        if math.hypot(*joint.xyz) > _SLENDER * description.size:
            tip = ", ".join(f"{round(value, 9) + 0:.9g}" for value in joint.xyz)
            figures = f"from: [0, 0, 0], to: [{tip}], EI: 5.0e+3, GJ: 4.0e+3"
            yield f"  # {_quoted(joint.parent)}: {{{figures}}}"


def _quoted(name: str) -> str:
    """A name as one line of YAML that reads back as the same text."""
    is_plain = re.fullmatch(r"[\w./][\w./-]*", name, re.ASCII)
    if is_plain and not re.match(r"\.?\d|\.\.\.|(true|false|yes|no|null|\.inf|\.nan)$", name, re.I):
        return yaml.safe_dump(name).splitlines()[0]
    return yaml.safe_dump(name, default_style='"', width=math.inf).strip()
