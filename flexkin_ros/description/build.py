"""Joins a URDF and its YAML into a Description, checking the names that they share."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flexkin_ros.description import data
from flexkin_ros.description.additions import extended_tree, with_coupled_limits
from flexkin_ros.description.beams import beam_entries, build_beam
from flexkin_ros.description.data import ZERO, Description, Joint, Vector, vector
from flexkin_ros.description.instruments import instrument, is_instrument
from flexkin_ros.description.schema import check_document
from flexkin_ros.description.urdf import Urdf, parse_urdf
from flexkin_ros.errors import DescriptionError, unknown

Entry = Mapping[str, Any]

MAX_ELEMENTS = 200
_ANGLE_UNCERTAINTY = 5e-4  # rad
_LENGTH_UNCERTAINTY = 1e-4  # m
_POSITION_KEYS = (
    *("type", "joint", "links", "axis", "zero", "direction", "ratio", "offset"),
    *("eccentricity", "delay", "uncertainty", "encoder"),
)
_DAMPING_TIME = 1e-3  # s: 3 % of critical damping at 10 Hz
_PARALLEL = 1 - 1e-9  # the cosine from which two directions count as one
_PERPENDICULAR = 1e-6  # the cosine up to which they count as at right angles
_SPRING_KEYS = (
    "stiffness",
    "reverse_stiffness",
    "servo_stiffness",
    "rest",
    "damping",
    "zero",
    "backlash",
)


@contextmanager
def located(where: object) -> Iterator[None]:
    """Prefix any DescriptionError in the block with where it arose."""
    try:
        yield
    except DescriptionError as error:
        raise DescriptionError(f"{where}: {error}") from None


def build_description(
    document: Entry, urdf_text: str, path: Path, urdf_path: Path | None
) -> Description:
    """Check a YAML document against its URDF. `path` is the file that errors should name."""
    with located(urdf_path or path):
        urdf = parse_urdf(urdf_text)
    with located(path):
        check_document(document)
        urdf = extended_tree(urdf, document)
        joints = dict(urdf.joints)
        for name, entry in document.get("joints", {}).items():
            with located("joints"):
                _checked_name("joint", name, joints)
            with located(f"joints.{name}"):
                joints[name] = _joint(joints[name], entry)
        joints = with_coupled_limits(joints, document)
        damping_time = document.get("damping_time", _DAMPING_TIME)
        sensors = document.get("sensors", {})
        positions = {name: entry for name, entry in sensors.items() if not is_instrument(entry)}
        description = Description(
            name=document.get("name", urdf.name),
            path=path,
            urdf=urdf_text,
            urdf_path=urdf_path,
            document=document,
            base=urdf.base,
            links=urdf.links,
            joints=joints,
            actuated=_group(document, joints),
            beams=_beams(document, urdf, damping_time),
            masses=_section(document, "masses", _mass, urdf),
            loops=_section(document, "loops", _loop, urdf),
            sensors=_section({"sensors": positions}, "sensors", _sensor, urdf),
            tcp=_tcp(document.get("tcp", {}), urdf),
            gravity=vector(document.get("gravity", (0, 0, -data.GRAVITY))),
            damping_time=damping_time,
            home=_home(document.get("home", {}), joints),
        )
        others = {name: entry for name, entry in sensors.items() if name not in positions}
        instruments = _section({"sensors": others}, "sensors", instrument, description)
        description = replace(description, instruments=instruments)
        _check_roles(description)
    return description


def _checked_name(kind: str, name: str, valid: Collection[str]) -> str:
    if name not in valid:
        raise DescriptionError(unknown(kind, name, valid))
    return name


def _group(document: Entry, joints: Mapping[str, Joint]) -> tuple[str, ...]:
    driven = [name for name, joint in joints.items() if joint.actuated]
    with located("group"):
        for name in document.get("group", ()):
            if name in joints and (joints[name].passive or joints[name].mimic):
                role = "passive" if joints[name].passive else "a mimic"
                raise DescriptionError(f"'{name}' is {role}; list only joints with a motor")
        return tuple(
            _checked_name("driven joint", name, driven) for name in document.get("group", driven)
        )


def _unit_vector(key: str, values: Any) -> Vector:
    length = math.hypot(*values)
    if length == 0:
        raise DescriptionError(f"`{key}` is zero")
    return vector(np.array(values) / length)


def _section(
    document: Entry, section: str, build: Any, robot: Urdf | data.Description
) -> dict[str, Any]:
    """Build each entry of a YAML section by `build(name, entry, robot)`, naming it in any error."""
    built = {}
    for name, entry in document.get(section, {}).items():
        with located(f"{section}.{name}"):
            built[name] = build(name, entry, robot)
    return built


def _encoder(entry: Entry) -> data.Encoder:
    step = 2 * math.pi / 2 ** entry["bits"] if "bits" in entry else 0.0
    return data.Encoder(entry.get("resolution", step), entry.get("noise", 0.0))


def _balancer(entry: Entry) -> data.Balancer:
    if "stiffness" not in entry and "preload" not in entry:
        raise DescriptionError("`balancer` needs a `stiffness` or a `preload`")
    ends = (vector(entry["from"]), vector(entry["to"])) if "from" in entry else None
    if ends and "stiffness" in entry and "rest" not in entry:
        raise DescriptionError("a `balancer` between two points needs its free length, `rest`")
    values = {key: entry[key] for key in ("stiffness", "rest", "preload") if key in entry}
    return data.Balancer(**values, ends=ends)


def _joint(joint: Joint, entry: Entry) -> Joint:
    allowed = {"springs", "offset"}
    if joint.kind == "fixed":
        role = "fixed"
    elif joint.mimic:
        role = "mimic"
        allowed |= {"mimic", "limits", "balancer"}
    elif entry.get("passive"):
        role = "passive"
        allowed |= {"passive", "stiffness", "rest", "damping", "limits", "balancer"}
    elif "rest" in entry:
        raise DescriptionError(
            "a driven joint cannot have `rest`, since its `stiffness` is the transmission's; "
            "a spring beside the motor is `balancer: {stiffness: ..., rest: ...}`"
        )
    else:
        role = "driven"
        allowed = set(entry)
    if extra := sorted(set(entry) - allowed):
        raise DescriptionError(
            f"a {role} joint cannot have `{extra[0]}`; valid: {', '.join(sorted(allowed))}"
        )
    if "reverse_stiffness" in entry and "stiffness" not in entry:
        raise DescriptionError("`reverse_stiffness` needs `stiffness`")
    if "transmission_error" in entry and joint.kind != "revolute":
        raise DescriptionError("`transmission_error` is for revolute joints")
    offset = entry.get("offset", {})
    return replace(
        joint,
        passive=entry.get("passive", False),
        springs=entry.get("springs", {}),
        offset=(*offset.get("xyz", ZERO), *offset.get("rpy", ZERO)),
        transmission_error=tuple((s, c) for s, c in entry.get("transmission_error", ())),
        limits=replace(joint.limits, **entry.get("limits", {})),
        drive=data.Drive(**entry.get("drive", {})),
        encoder=_encoder(entry.get("encoder", {})),
        balancer=_balancer(entry["balancer"]) if "balancer" in entry else None,
        **{key: entry[key] for key in _SPRING_KEYS if key in entry},
    )


def _beams(document: Entry, urdf: Urdf, damping_time: float) -> dict[str, data.Beam]:
    beams: dict[str, data.Beam] = {}
    for name, (link, entry) in beam_entries(document).items():
        with located("beams"):
            _checked_name("link", link, urdf.links)
        with located(f"beams.{name}"):
            beam = build_beam(name, link, entry, damping_time)
            riders = [joint.name for joint in urdf.joints.values() if joint.parent == link]
            riders += [n for n, mass in document.get("masses", {}).items() if mass["link"] == link]
            for rider in beam.carries:
                _checked_name("child joint or mass", rider, riders)
            siblings = [other for other in beams.values() if other.link == link]
            if any((b.mass_per_length is None) != (beam.mass_per_length is None) for b in siblings):
                raise DescriptionError("give a mass to all of a link's beams, or to none")
            if beam.follows_travel:
                _check_slide(beam, urdf, first=not siblings)
        beams[name] = beam
    if sum(beam.elements or 1 for beam in beams.values()) > MAX_ELEMENTS:
        raise DescriptionError(f"beams: more than the limit of {MAX_ELEMENTS} elements in all")
    return beams


def _check_slide(beam: data.Beam, urdf: Urdf, first: bool) -> None:
    slide = next((joint for joint in urdf.joints.values() if joint.child == beam.link), None)
    if not first or slide is None or slide.kind != "prismatic":
        raise DescriptionError("`follows_travel` is for the first beam after a prismatic joint")
    if abs(beam.axes[:, 0] @ slide.axis) < _PARALLEL:
        raise DescriptionError(f"`follows_travel` needs the beam along the axis of '{slide.name}'")


def _mass(name: str, entry: Entry, urdf: Urdf) -> data.PointMass:
    link = _checked_name("link", entry["link"], urdf.links)
    return data.PointMass(name, link, entry["mass"], vector(entry.get("xyz", ZERO)))


def _link_pair(entry: Entry, urdf: Urdf) -> tuple[str, str]:
    if len(set(entry.get("links", ()))) != 2:
        raise DescriptionError("needs two different `links`")
    first, second = (_checked_name("link", link, urdf.links) for link in entry["links"])
    return first, second


def _loop(name: str, entry: Entry, urdf: Urdf) -> data.Loop:
    axis = _unit_vector("axis", entry.get("axis", (0, 0, 1)))
    return data.Loop(name, entry.get("type", "ball"), _link_pair(entry, urdf), axis)


def _sensor(name: str, entry: Entry, urdf: Urdf) -> data.Sensor:
    kind = entry.get("type", "joint")
    joint = entry.get("joint", name)
    angular = kind == "angle"
    if kind == "joint":
        movable = [other.name for other in urdf.joints.values() if other.kind != "fixed"]
        angular = urdf.joints[_checked_name("moving joint", joint, movable)].kind == "revolute"
    axis = _unit_vector("axis", entry["axis"]) if "axis" in entry else None
    zero = _unit_vector("zero", entry.get("zero", (1, 0, 0)))
    if kind == "angle" and (axis is None or abs(np.dot(axis, zero)) > _PERPENDICULAR):
        raise DescriptionError("an angle sensor needs an `axis` at right angles to its `zero`")
    if entry.get("ratio") == 0:
        raise DescriptionError("`ratio` is zero")
    if unknown_keys := entry.keys() - _POSITION_KEYS:
        key = min(unknown_keys)
        raise DescriptionError(unknown(f"key of a sensor of type {kind}", key, _POSITION_KEYS))
    if "eccentricity" in entry and not angular:
        raise DescriptionError("`eccentricity` is for sensors of an angle")
    sine, cosine = entry.get("eccentricity", (0.0, 0.0))
    uncertainty = _ANGLE_UNCERTAINTY if angular else _LENGTH_UNCERTAINTY
    return data.Sensor(
        name=name,
        kind=kind,
        joint=joint,
        links=() if kind == "joint" else _link_pair(entry, urdf),
        axis=axis,
        zero=zero,
        direction=_unit_vector("direction", entry.get("direction", (1, 0, 0))),
        ratio=entry.get("ratio", 1.0),
        offset=entry.get("offset", 0.0),
        angular=angular,
        uncertainty=entry.get("uncertainty", uncertainty),
        encoder=_encoder(entry.get("encoder", {})),
        eccentricity=(sine, cosine),
        delay=entry.get("delay", 0.0),
    )


def _tcp(entry: Entry, urdf: Urdf) -> data.Tcp:
    parents = {joint.parent for joint in urdf.joints.values()}
    leaves = [name for name in urdf.links if name not in parents]
    if "link" not in entry and len(leaves) > 1:
        raise DescriptionError(
            f"the URDF has several leaves, so name the TCP link (--tcp, or `tcp: {{link: ...}}`): "
            f"{', '.join(leaves)}"
        )
    with located("tcp"):
        link = _checked_name("link", entry.get("link", leaves[0]), urdf.links)
    xyz, rpy, center = (vector(entry.get(key, ZERO)) for key in ("xyz", "rpy", "payload_center"))
    return data.Tcp(link, xyz, rpy, center, tuple(entry["task"]) if "task" in entry else None)


def _home(entry: Entry, joints: Mapping[str, Joint]) -> dict[str, float]:
    """Each joint's home: as given, or else its `rest`, or mid-range if the limits exclude that."""
    home = {}
    for name, joint in joints.items():
        lower = joint.limits.lower
        upper = joint.limits.upper
        if lower > upper:
            raise DescriptionError(f"joint '{name}': lower limit {lower} is above upper {upper}")
        if joint.kind != "fixed" and joint.mimic is None:
            inside = joint.rest if lower <= joint.rest <= upper else (lower + upper) / 2
            home[name] = float(entry.get(name, inside if math.isfinite(inside) else joint.rest))
            if joint.actuated and not lower <= home[name] <= upper:
                raise DescriptionError(f"home.{name}: {home[name]} is outside {lower} to {upper}")
    with located("home"):
        for name in entry:
            _checked_name("moving joint", name, home)
    return home


def _check_roles(description: Description) -> None:
    looped = description.loop_joints
    if description.held and not description.needed:
        raise DescriptionError(f"group: none of its joints moves the TCP, '{description.tcp.link}'")
    for name, joint in description.joints.items():
        if joint.passive and joint.stiffness is None and name not in looped:
            raise DescriptionError(f"joints.{name}: a passive joint needs a loop or a `stiffness`")
        if joint.actuated and name in description.sensors:
            raise DescriptionError(f"sensors.{name}: that name is taken by the motor's encoder")
