"""Which parameters are fitted, and what is believed of each beforehand."""

from __future__ import annotations

import fnmatch
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexkin_ros.description.data import AXES, PLACEMENT, RIGIDITIES, TASK_AXES, Description
from flexkin_ros.description.loading import revise
from flexkin_ros.description.parameters import parameters
from flexkin_ros.errors import InputError, unknown
from flexkin_ros.identification.measurements import Measurements
from flexkin_ros.identification.overconstraint import free_placements
from flexkin_ros.mechanics.model import LOAD_WRENCH, PAYLOAD_MASS
from flexkin_ros.tables import bearing_joints

GROUPS = ("stiffness", "tilt", "tool", "payload", "sensors", "geometry", "transmission")
HARMONICS = 64
# Transmission unknowns are amplitudes over this. A sharp end to the spectrum would let the fit
# ring wildly outside the measured angles.
ROLL_OFF = np.repeat((1 + (np.arange(1, HARMONICS + 1) / 24) ** 4) ** -0.5, 2)

_SPRINGS = ("stiffness", "servo_stiffness", *(f"spring_{axis}" for axis in TASK_AXES), *RIGIDITIES)
_SAG = 0.02  # rad, or that share of the robot's size, under the heaviest load: a soft joint
_GRAVITY = 9.81


@dataclass(frozen=True)
class Unknown:
    """One fitted number. For the `role` "stiffness" that is the compliance, which may be zero.

    Its prior is normal about `mean`. The standard deviation starts at `spread`, and is then
    learnt with the rest of its `family`, near `typical` as far as the data leave it open.
    """

    name: str
    role: str
    unit: str
    mean: float
    spread: float
    typical: float
    family: str
    lower: float = -math.inf


def with_payload(description: Description) -> Description:
    """The description with a mass called `payload`, at first weightless and at the TCP."""
    if "payload" in description.masses:
        return description
    mass = {"link": description.tcp.link, "mass": 0.0, "xyz": list(description.tcp.xyz)}
    return revise(description, {"masses": {"payload": mass}})


def choose(description: Description, data: Measurements, words: Sequence[str]) -> list[Unknown]:
    """The description's parameters that `words` name: groups, dotted names or `*` patterns."""
    values, bearing = parameters(description), bearing_joints(description)
    idle = set(description.joints) - bearing - set(description.sensors)
    names: list[str] = []
    for word in words:
        if word in GROUPS:
            names += _group(description, data, word, values)
        elif word in values:
            names.append(word)
        elif matches := [name for name in values if fnmatch.fnmatchcase(name, word)]:
            names += [name for name in matches if name.rpartition(".")[0] not in idle]
        else:
            raise InputError(unknown("parameter", word, [*GROUPS, *values]))
    return [_unknown(description, data, name, values[name]) for name in dict.fromkeys(names)]


def frame_unknowns(description: Description, role: str) -> list[Unknown]:
    """Corrections to the "instrument" frame's pose, or to the "target" frame's orientation."""
    spreads = {"m": 3 * description.size, "rad": 3.0}
    axes = list(zip(PLACEMENT, ["m"] * 3 + ["rad"] * 3, strict=True))[3 * (role == "target") :]
    return [
        Unknown(f"{role}.{axis}", role, unit, 0.0, spreads[unit], spreads[unit], f"{role}.{axis}")
        for axis, unit in axes
    ]


def transmission_unknowns(joints: Sequence[str]) -> list[Unknown]:
    """The sine and cosine amplitudes of each harmonic of each joint's angle error."""
    return [
        Unknown(f"{joint}.{wave}{k}", "transmission", "rad", 0.0, 1e-4, 3e-5, joint)
        for joint in joints
        for k in range(1, HARMONICS + 1)
        for wave in ("sin", "cos")
    ]


def moving_mass(description: Description, joint: str | None = None) -> float:
    """The mass beyond a joint, or beyond the base, in kg."""
    masses = {name: link.mass for name, link in description.links.items()}
    for beam in description.beams.values():
        masses[beam.link] = max(masses[beam.link], (beam.mass_per_length or 0) * beam.length)
    for mass in description.masses.values():
        masses[mass.link] += mass.mass
    chains = {link: description.chain(link) for link in masses}
    return sum(masses[link] for link, c in chains.items() if (joint in c if joint else c))


def _group(
    description: Description, data: Measurements, group: str, values: dict[str, float]
) -> list[str]:
    bearing, looped = bearing_joints(description), description.loop_joints
    joints = {name: joint for name, joint in description.joints.items() if name in bearing}
    if group == "stiffness":
        # A flexure hinge loads the motors rather than moving the tool.
        hinges = {f"{name}.stiffness" for name in looped if joints[name].passive}
        springs = [name for name in values if name.rpartition(".")[2] in _SPRINGS]
        given = [name for name in springs if values[name] < math.inf and name not in hinges]
        return given or [f"{name}.stiffness" for name, joint in joints.items() if joint.actuated]
    if group == "tilt":
        return [
            f"{name}.spring_r{axis}"
            for name, joint in joints.items()
            for axis, share in zip(AXES, joint.axis, strict=True)
            if joint.actuated and (joint.kind == "prismatic" or abs(share) < 0.9)
        ]
    if group == "geometry":
        placed = [name for name, joint in joints.items() if joint.kind != "fixed" or name in looped]
        if not looped and not data.in_base_frame:
            placed = placed[
                1:
            ]  # the first joint defines the base, which noise would otherwise tilt
        names = [f"{name}.{axis}" for name in placed for axis in PLACEMENT]
        return free_placements(description, names, data.q)
    if group == "sensors":
        columns = zip(description.sensors, data.readings.T, strict=True)
        return [f"{name}.offset" for name, readings in columns if np.isfinite(readings).any()]
    return {
        "tool": [f"tcp.offset_{axis}" for axis in AXES],
        "payload": ["payload.mass", *(f"payload.center_{axis}" for axis in AXES)],
    }.get(group, [])


def _unknown(description: Description, data: Measurements, name: str, value: float) -> Unknown:
    owner, _, key = name.rpartition(".")
    size = description.size
    if key in _SPRINGS:
        unit, soft = _spring(description, data, owner, key)
        if value == math.inf:
            return Unknown(name, "stiffness", unit, 0.0, soft, soft, name, 1e-5 * soft)
        return Unknown(name, "stiffness", unit, 1 / value, 3 / value, 3 / value, name, 1e-3 / value)
    if key.startswith("mass"):
        spread = value or max(0.2 * moving_mass(description), 0.1)
        return Unknown(
            name, "mass", "kg" if key == "mass" else "kg/m", value, spread, spread, name, 0
        )
    if key.startswith("center_"):
        return Unknown(name, "mass", "m", value, 0.1 * size, 0.1 * size, f"{owner}.center")
    if key == "offset":
        role, linear = "sensor", not description.sensors[owner].angular
    elif key == "zero":
        role, linear = "geometry", description.joints[owner].kind == "prismatic"
    else:
        role, linear = (
            "tool" if key.startswith("offset_") else "geometry",
            key.split("_")[-1] in AXES,
        )
    unit, scale = ("m", size) if linear else ("rad", 1.0)
    spread, typical = {"sensor": (0.3, 1e-3), "tool": (0.3, 1e-2), "geometry": (3e-3, 1e-3)}[role]
    return Unknown(name, role, unit, value, spread * scale, typical * scale, f"{role}.{unit}")


def _spring(
    description: Description, data: Measurements, owner: str, key: str
) -> tuple[str, float]:
    """The unit of a stiffness, and a compliance that would count as soft for it."""
    size = description.size
    beam = description.beams[owner] if key in RIGIDITIES else None
    joint = (description.chain(beam.link) or [""])[-1] if beam else owner
    pull = np.abs(data.load[:, LOAD_WRENCH]).max()
    mass = moving_mass(description, joint) + data.load[:, PAYLOAD_MASS].max()
    force = max(_GRAVITY * mass + pull, 0.1)
    chain = description.chain(description.tcp.link)
    beyond = chain[chain.index(joint) + 1 :] if joint in chain else chain
    lever = max(0.2 * size, sum(math.hypot(*description.joints[name].xyz) for name in beyond))
    if beam:
        return (
            ("N", _SAG / force) if key == "EA" else ("N m^2", _SAG / (force * lever * beam.length))
        )
    sliding = description.joints[owner].kind == "prismatic" if "stiff" in key else "_r" not in key
    return ("N/m", _SAG * size / force) if sliding else ("N m/rad", _SAG / (force * lever))
