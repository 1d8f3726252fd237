"""A commented first description for a URDF. It loads as it is, as a rigid robot."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

import yaml

from flexkin_ros.description.build import located
from flexkin_ros.description.data import Description
from flexkin_ros.description.schema import FORMAT
from flexkin_ros.description.urdf import parse_urdf, read_urdf

_TOOL_NAME = re.compile("tcp|tool", re.IGNORECASE)
_SLENDER = 0.15  # a link shorter than this share of the robot gets no example beam

_TEMPLATE = """\
# yaml-language-server: $schema={schema}
# What bends in this robot. SI units. Whatever is left out is rigid.
# Uncomment what applies, and replace the example figures with yours.
format: {format}
urdf: {urdf}
{other_leaves}tcp: {{link: {tcp}}}  # may add xyz, rpy and payload_center
gravity: [0, 0, -9.81]  # in the frame of {base}

# Where IK starts without a seed. Choose a working pose, away from singularities.
home:
{home}

# stiffness: the gearbox or belt, N m/rad or N/m. servo_stiffness: give that the encoder sees.
# springs: bearings or a mount, along x, y, z and about rx, ry, rz; fixed joints take these too.
joints:
{joints}

# A beam is clamped at `from` in its link's frame, and the link's children ride on `to`.
# Give EI, GJ (N m^2) and EA (N), or else a section and a material, such as
#   section: {{shape: tube, outer_diameter: 0.04, wall: 0.002}}
#   material: {{youngs_modulus: 7.0e+10, poisson_ratio: 0.33}}
# With a density or a mass_per_length, the beam replaces the link's URDF inertial.
beams:
{beams}

# Weight that the URDF lacks: tools, cables, links without an inertial.
masses:
  # tool_mass: {{link: {tcp}, mass: 0.1, xyz: [0, 0, 0]}}
"""


def likely_tcp(urdf_path: Path) -> str:
    """The leaf most like a tool frame: fixed, behind the most joints, and named like one."""
    text = read_urdf(urdf_path)
    with located(urdf_path):
        urdf = parse_urdf(text)
    rank = {urdf.base: (False, 0, False)}
    for joint in urdf.joints.values():
        moving = rank[joint.parent][1] + (joint.kind != "fixed")
        is_frame = joint.kind == "fixed" and moving > 0
        rank[joint.child] = is_frame, moving, bool(_TOOL_NAME.search(joint.child))
    parents = {joint.parent for joint in urdf.joints.values()}
    leaves = [name for name in rank if name not in parents]
    # A gripper's finger is a joint or two further out than the tool; a camera is further in.
    deepest = max(rank[name][1] for name in leaves)
    return max((name for name in leaves if rank[name][1] >= deepest - 2), key=rank.__getitem__)


def starter_text(description: Description, destination: Path) -> str:
    """The YAML for a description that was loaded from a bare URDF, to be saved at `destination`."""
    parents = {joint.parent for joint in description.joints.values()}
    others = [_quoted(n) for n in description.links if n not in {*parents, description.tcp.link}]
    urdf = os.path.relpath(description.path.resolve(), destination.resolve().parent)
    joints = (description.joints[name] for name in description.actuated)
    return _TEMPLATE.format(
        schema=Path(__file__).resolve().with_name("schema.json").as_uri(),
        format=FORMAT,
        urdf=_quoted(urdf),
        other_leaves=f"# Other leaves: {', '.join(others)}\n" if others else "",
        tcp=_quoted(description.tcp.link),
        base=_quoted(description.base),
        home="\n".join(
            f"  # {_quoted(n)}: {description.home[n]:.6g}" for n in description.actuated
        ),
        joints="\n".join(
            f"  # {_quoted(joint.name)}: "
            f"{{stiffness: {'1.0e+6' if joint.kind == 'prismatic' else '1.0e+4'}}}"
            for joint in joints
        ),
        beams="\n".join(_example_beams(description)),
    )


def _example_beams(description: Description) -> Iterator[str]:
    chain = [description.joints[name] for name in description.chain(description.tcp.link)]
    for joint in chain:
        if math.hypot(*joint.xyz) > _SLENDER * description.size:
            tip = ", ".join(f"{round(value, 9) + 0:.9g}" for value in joint.xyz)
            figures = f"from: [0, 0, 0], to: [{tip}], EI: 5.0e+3, GJ: 4.0e+3"
            yield f"  # {_quoted(joint.parent)}: {{{figures}}}"


def _quoted(name: str) -> str:
    """A name as one line of YAML that reads back as the same text."""
    if re.fullmatch(r"[\w./][\w./-]*", name, re.ASCII) and not re.match(r"\.?\d|\.\.\.", name):
        return yaml.safe_dump(name).splitlines()[0]
    return yaml.safe_dump(name, default_style='"', width=math.inf).strip()
