"""Which parameters are fitted, and the prior of each."""

from __future__ import annotations

import fnmatch
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexkin_ros.description.data import (
    AXES,
    GRAVITY,
    PLACEMENT,
    RIGIDITIES,
    TASK_AXES,
    Description,
)
from flexkin_ros.description.loading import revise
from flexkin_ros.description.parameters import parameters
from flexkin_ros.errors import InputError, unknown
from flexkin_ros.identification.measurements import Measurements
from flexkin_ros.identification.overconstraint import free_placements
from flexkin_ros.mechanics.model import LOAD_WRENCH, PAYLOAD_MASS
from flexkin_ros.tables import tcp_joints

GROUPS = ("stiffness", "tilt", "backlash", "tool", "payload", "sensors", "geometry", "transmission")
NUISANCE = "nuisance"  # the role of a sensor's error that is fitted only so that it biases nothing
HARMONICS = 64
# Transmission unknowns are amplitudes over ROLL_OFF. A sharp end to the spectrum would let the fit
# ring wildly outside the measured angles.
_CORNER_HARMONIC = 24
ROLL_OFF = np.repeat((1 + (np.arange(1, HARMONICS + 1) / _CORNER_HARMONIC) ** 4) ** -0.5, 2)

_SPRINGS = ("stiffness", "servo_stiffness", *(f"spring_{axis}" for axis in TASK_AXES), *RIGIDITIES)
_ECCENTRICITY_KEYS = ("eccentricity_sin", "eccentricity_cos")
_GAIN = 0.03  # the prior width of a sensor's ratio, as a share of it
_SAG = 0.02  # rad, or that share of the robot's size, under the heaviest load: a soft joint
_LOOSE_PLAY = 5e-3  # rad, or that share of the robot's size: the backlash of a cheap gear
_WIDEST_GEOMETRY = 0.05  # likewise: the errors of a printed robot
_UNLOCATED = 3.0  # likewise: the prior width of what could be anywhere
_COMPLIANCE_WIDTH = 3  # times a described compliance
_LEAST_COMPLIANCE = 1e-3  # of a described compliance
_LEAST_NEW_COMPLIANCE = 1e-5  # of a soft compliance, for a spring that is not described
_CENTER_WIDTH = 0.1  # of the robot's size, for a centre of mass
# The first and the typical prior width of an offset, in the same measure.
_OFFSET_PRIORS = {"sensor": (0.3, 1e-3), "tool": (0.3, 1e-2), "geometry": (3e-3, 1e-3)}
_SENSOR_ERROR_PRIOR = (3e-3, 1e-4)
_TRANSMISSION_PRIOR = (1e-4, 3e-5)  # rad: the first and the typical width of an amplitude
_SHORTEST_LEVER = 0.2  # of the robot's size
_ALONG_AXIS = 0.9  # the cosine from which a spring would be about the joint's own axis
_MASS_WIDTH = 0.2  # of the moving mass, for a mass that is described as zero
_LEAST_MASS_WIDTH = 0.1  # kg
_LEAST_FORCE = 0.1  # N


@dataclass(frozen=True)
class Unknown:
    """One fitted number. For the `role` "stiffness" that is the compliance, which may be zero.

    Its prior is normal about `mean`. The standard deviation starts at `prior_std`, and is then
    learnt with the rest of its `family`, near `typical` as far as the data leave it open, and
    up to `widest`.
    `owner` is the joint, station or marker of an unknown that the symbolic model lacks.
    """

    name: str
    role: str
    unit: str
    mean: float
    prior_std: float
    typical: float
    family: str
    lower: float = -math.inf
    owner: str = ""
    widest: float = math.inf


def with_payload(description: Description) -> Description:
    """The description with a mass called `payload`, at first weightless and at the TCP."""
    if "payload" in description.masses:
        return description
    mass = {"link": description.tcp.link, "mass": 0.0, "xyz": list(description.tcp.xyz)}
    return revise(description, {"masses": {"payload": mass}})


def choose(description: Description, data: Measurements, words: Sequence[str]) -> list[Unknown]:
    """The description's parameters that `words` name: groups, dotted names or `*` patterns."""
    values = parameters(description)
    carrying = tcp_joints(description)
    idle = set(description.joints) - carrying - set(description.sensors)
    idle |= set(description.instruments)
    names: list[str] = []
    for word in words:
        if word in GROUPS:
            names += _group(description, data, word, values)
        elif word in values:
            names.append(word)
        elif matches := [name for name in values if fnmatch.fnmatchcase(name, word)]:
            at_rest = [name for name in matches if not name.endswith(".delay")]
            names += [name for name in at_rest if name.rpartition(".")[0] not in idle]
        else:
            raise InputError(unknown("parameter", word, [*GROUPS, *values]))
    return [_unknown(description, data, name, values[name]) for name in dict.fromkeys(names)]


def sensor_error_unknowns(
    description: Description, data: Measurements, sought: Sequence[Unknown]
) -> list[Unknown]:
    """The errors of the table's sensors that are not yet `sought`, and could pass for a sag.

    Their priors are learnt, and so narrow to nothing where the readings prove exact.
    """
    values = parameters(description)
    taken = {unknown.name for unknown in sought}
    found = []
    for sensor, readings in zip(description.sensors.values(), data.readings.T, strict=True):
        unit, scale = ("rad", 1.0) if sensor.angular else ("m", description.size)
        for key in ("offset", *_ECCENTRICITY_KEYS) if np.isfinite(readings).any() else ():
            if (name := f"{sensor.name}.{key}") in values and name not in taken:
                found.append(_sensor_error(name, unit, values[name], scale))
    return found


def _sensor_error(name: str, unit: str, value: float, scale: float) -> Unknown:
    prior_std, typical = (width * scale for width in _SENSOR_ERROR_PRIOR)
    return Unknown(name, NUISANCE, unit, value, prior_std, typical, f"{NUISANCE}.{unit}")


def frame_unknowns(
    description: Description, role: str, axes: Sequence[str] = PLACEMENT, station: str = ""
) -> list[Unknown]:
    """Corrections to an "instrument" frame's pose, or to the "target" frame's orientation."""
    found = []
    for axis in PLACEMENT[3:] if role == "target" else axes:
        name = f"{labelled(role, station)}.{axis}"
        unit, scale = ("m", description.size) if axis in AXES else ("rad", 1.0)
        prior_std = _UNLOCATED * scale
        found.append(Unknown(name, role, unit, 0.0, prior_std, prior_std, name, owner=station))
    return found


def zero_unknown(description: Description, station: str) -> Unknown:
    """What a draw wire or a ball bar would read with the tool on its anchor."""
    name = f"{labelled('anchor', station)}.zero"
    prior_std = _UNLOCATED * description.size
    return Unknown(name, "zero", "m", 0.0, prior_std, prior_std, name, owner=station)


def marker_unknowns(description: Description, marker: str) -> list[Unknown]:
    """A marker's place on the tool, or on the link whose name it bears."""
    prior_std, typical = (share * description.size for share in _OFFSET_PRIORS["tool"])
    names = [f"{labelled('marker', marker)}.{axis}" for axis in AXES]
    return [
        Unknown(name, "marker", "m", 0.0, prior_std, typical, "marker", owner=marker)
        for name in names
    ]


def labelled(noun: str, label: str) -> str:
    """The name of one of several, as `marker[2]`."""
    return f"{noun}[{label}]" if label else noun


def transmission_unknowns(joints: Sequence[str]) -> list[Unknown]:
    """The sine and cosine amplitudes of each harmonic of each joint's angle error."""
    prior_std, typical = _TRANSMISSION_PRIOR
    return [
        Unknown(
            f"{joint}.{wave}{k}", "transmission", "rad", 0.0, prior_std, typical, joint, owner=joint
        )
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


def reach_beyond(description: Description, joint: str) -> float:
    """The longest lever that a load at the tool has on a joint, roughly, in m."""
    chain = description.chain(description.tcp.link)
    beyond = chain[chain.index(joint) + 1 :] if joint in chain else chain
    reach = sum(math.hypot(*description.joints[name].xyz) for name in beyond)
    return max(_SHORTEST_LEVER * description.size, reach)


def _group(
    description: Description, data: Measurements, group: str, values: dict[str, float]
) -> list[str]:
    carrying = tcp_joints(description)
    looped = description.loop_joints
    joints = {name: joint for name, joint in description.joints.items() if name in carrying}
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
            if (joint.actuated or joint.mimic)
            and (joint.kind == "prismatic" or abs(share) < _ALONG_AXIS)
        ]
    if group == "backlash":
        return [f"{name}.backlash" for name in description.actuated if name in carrying]
    if group == "geometry":
        placed = [name for name, joint in joints.items() if joint.kind != "fixed" or name in looped]
        if not looped and not data.in_base_frame:
            del placed[:1]  # the first joint defines the base, which noise would otherwise tilt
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
        unit, soft_compliance = _spring(description, data, owner, key)
        if value == math.inf:
            mean = 0.0
            prior_std = soft_compliance
            lower = _LEAST_NEW_COMPLIANCE * soft_compliance
        else:
            mean = 1 / value
            prior_std = _COMPLIANCE_WIDTH / value
            lower = _LEAST_COMPLIANCE / value
        return Unknown(name, "stiffness", unit, mean, prior_std, prior_std, name, lower)
    if key == "backlash":
        if owner not in description.actuated:
            raise InputError(f"{name} cannot be fitted, since {owner} is not in the `group`")
        unit, scale = ("m", size) if description.joints[owner].kind == "prismatic" else ("rad", 1.0)
        prior_std = max(_LOOSE_PLAY * scale, value)
        return Unknown(name, "backlash", unit, value, prior_std, prior_std, name, 0.0, owner)
    if key.startswith("mass"):
        prior_std = value or max(_MASS_WIDTH * moving_mass(description), _LEAST_MASS_WIDTH)
        unit = "kg" if key == "mass" else "kg/m"
        return Unknown(name, "mass", unit, value, prior_std, prior_std, name, lower=0)
    if key.startswith("center_"):
        prior_std = _CENTER_WIDTH * size
        return Unknown(name, "mass", "m", value, prior_std, prior_std, f"{owner}.center")
    if key in _ECCENTRICITY_KEYS:
        return _sensor_error(name, "rad", value, 1.0)
    if key == "ratio" and owner in description.sensors:
        return Unknown(name, NUISANCE, "", value, _GAIN * abs(value), _GAIN * abs(value), name)
    if key == "delay" or owner in description.instruments:
        raise InputError(f"{name} shows only in a log of moves; use --fit sensors on one")
    if key == "offset":
        role = "sensor"
        linear = not description.sensors[owner].angular
    elif key == "zero":
        role = "geometry"
        linear = description.joints[owner].kind == "prismatic"
    else:
        role = "tool" if key.startswith("offset_") else "geometry"
        linear = key.split("_")[-1] in AXES
    unit, scale = ("m", size) if linear else ("rad", 1.0)
    prior_std, typical = _OFFSET_PRIORS[role]
    widest = _WIDEST_GEOMETRY * scale if role == "geometry" else math.inf
    family = f"{role}.{unit}"
    return Unknown(
        name, role, unit, value, prior_std * scale, typical * scale, family, widest=widest
    )


def _spring(
    description: Description, data: Measurements, owner: str, key: str
) -> tuple[str, float]:
    """The unit of a stiffness, and a compliance that would count as soft for it."""
    size = description.size
    beam = description.beams[owner] if key in RIGIDITIES else None
    joint = (description.chain(beam.link) or [""])[-1] if beam else owner
    applied = np.abs(data.load[:, LOAD_WRENCH]).max()
    mass = moving_mass(description, joint) + data.load[:, PAYLOAD_MASS].max()
    force = max(GRAVITY * mass + applied, _LEAST_FORCE)
    lever = reach_beyond(description, joint)
    if beam and key == "EA":
        return "N", _SAG / force
    if beam:
        return "N m^2", _SAG / (force * lever * beam.length)
    if key.startswith("spring_"):
        is_linear = not key.startswith("spring_r")
    else:
        is_linear = description.joints[owner].kind == "prismatic"
    if is_linear:
        return "N/m", _SAG * size / force
    return "N m/rad", _SAG / (force * lever)
