"""Beams from their YAML: local axes, and rigidities from a section and a material."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import RIGIDITIES, Beam
from flexkin_ros.errors import DescriptionError

_POISSON_RATIO = 0.3  # where the material gives none
_SLENDERNESS = 25  # length over thickness, at which a beam with no section is drawn
_SHORTEST = 1e-6  # m
_VERTICAL = 0.999  # the cosine from which a beam is along z, so that x is its default `up`
_PARALLEL = 1e-6  # the sine up to which `up` is along the beam
_TORSION_TERMS = range(1, 200, 2)
_DIMENSIONS = {
    "rod": {"diameter"},
    "tube": {"outer_diameter", "wall"},
    "rectangle": {"width", "height"},
    "box": {"width", "height", "wall"},
}


@dataclass(frozen=True)
class Section:
    """Area (m²), second moments about local y and z and torsion constant (m⁴), and width (m)."""

    area: float
    moment_y: float
    moment_z: float
    torsion: float
    thickness: float


def section_properties(section: Mapping[str, Any]) -> Section:
    """Properties of a rod, tube, rectangle or box. Height lies along local z."""
    shape = section["shape"]
    if set(section) - {"shape", "up"} != _DIMENSIONS[shape]:
        raise DescriptionError(f"a {shape} section takes {', '.join(sorted(_DIMENSIONS[shape]))}")
    diameter = section.get("diameter", section.get("outer_diameter"))
    width = section.get("width", diameter)
    height = section.get("height", diameter)
    wall = section.get("wall", min(width, height) / 2)
    if wall > min(width, height) / 2:
        raise DescriptionError(f"a wall of {wall} m is more than half of the section")
    inner_width = width - 2 * wall
    inner_height = height - 2 * wall
    area = width * height - inner_width * inner_height
    moment_y = (width * height**3 - inner_width * inner_height**3) / 12
    moment_z = (height * width**3 - inner_height * inner_width**3) / 12
    if diameter:
        moment = math.pi * (diameter**4 - inner_width**4) / 64
        return Section(area * math.pi / 4, moment, moment, 2 * moment, diameter)
    if shape == "box":  # Bredt's formula for thin walls: J = 4 A² t / perimeter, on the mid-line
        torsion = 2 * wall * ((width - wall) * (height - wall)) ** 2 / (width + height - 2 * wall)
    else:  # Saint-Venant's series for a solid rectangle
        short, long = sorted((width, height))
        series = sum(math.tanh(n * math.pi * long / (2 * short)) / n**5 for n in _TORSION_TERMS)
        torsion = long * short**3 / 3 * (1 - 192 / math.pi**5 * short / long * series)
    return Section(area, moment_y, moment_z, torsion, max(width, height))


def beam_entries(document: Mapping[str, Any]) -> dict[str, tuple[str, dict[str, Any]]]:
    """Map each beam's name to its link and its YAML. A link's list counts `link_1`, `link_2`..."""
    entries: dict[str, tuple[str, dict[str, Any]]] = {}
    for link, value in document.get("beams", {}).items():
        several = isinstance(value, list)
        for number, entry in enumerate(value if several else [value], start=1):
            name = entry.get("name", f"{link}_{number}" if several else link)
            if name in entries:
                raise DescriptionError(f"beams: two are named '{name}'")
            entries[name] = link, entry
    return entries


def build_beam(name: str, link: str, entry: Mapping[str, Any], damping_time: float) -> Beam:
    """A Beam from one schema-checked entry. Values given directly override the section's."""
    start = np.array(entry.get("from", (0, 0, 0)), dtype=float)
    span = np.array(entry["to"]) - start
    length = float(np.linalg.norm(span))
    if length < _SHORTEST:
        raise DescriptionError("`from` and `to` are the same point")
    if ("section" in entry) != ("material" in entry):
        raise DescriptionError("`section` and `material` go together")
    if "modes" in entry and "elements" in entry:
        raise DescriptionError("give `elements` or `modes`, not both")
    properties: dict[str, float] = {}
    thickness = length / _SLENDERNESS
    if "section" in entry:
        section = section_properties(entry["section"])
        properties = _beam_properties(section, entry["material"])
        thickness = section.thickness
    for key in entry.get("rigid", ()):
        properties.pop(key, None)
    if "EI" in entry:
        properties.update(EIy=entry["EI"], EIz=entry["EI"])
    properties.update({key: entry[key] for key in (*RIGIDITIES, "mass_per_length") if key in entry})
    modes = entry.get("modes")
    if modes is not None:
        modes = (modes["y"], modes["z"]) if isinstance(modes, Mapping) else (modes, modes)
    return Beam(
        name=name,
        link=link,
        start=start,
        axes=_axes(span / length, entry.get("up", entry.get("section", {}).get("up"))),
        length=length,
        rigidity={key: float(properties[key]) for key in RIGIDITIES if key in properties},
        mass_per_length=properties.get("mass_per_length"),
        polar_inertia_per_length=properties.get("polar_inertia", 0.0),
        damping_time=entry.get("damping_time", damping_time),
        thickness=thickness,
        elements=int(entry["elements"]) if "elements" in entry else None,
        modes=modes and (int(modes[0]), int(modes[1])),
        ends=entry.get("ends", "clamped-free"),
        follows_travel=entry.get("follows_travel", False),
        carries=entry.get("carries", {}),
    )


def _beam_properties(section: Section, material: Mapping[str, float]) -> dict[str, float]:
    young = material["youngs_modulus"]
    shear = young / (2 + 2 * material.get("poisson_ratio", _POISSON_RATIO))
    properties = {
        "EA": young * section.area,
        "GJ": shear * section.torsion,
        "EIy": young * section.moment_y,
        "EIz": young * section.moment_z,
    }
    if "density" in material:
        properties["mass_per_length"] = material["density"] * section.area
        properties["polar_inertia"] = material["density"] * (section.moment_y + section.moment_z)
    return properties


def _axes(along: Array, up: list[float] | None) -> Array:
    """The beam's x (along it), y and z (towards `up`) as columns, in the link's frame."""
    if up is None:
        up = [0, 0, 1] if abs(along[2]) < _VERTICAL else [1, 0, 0]
    side = np.cross(up, along)
    if np.linalg.norm(side) <= _PARALLEL * np.linalg.norm(up):
        raise DescriptionError("`up` must point across the beam")
    side /= np.linalg.norm(side)
    return np.column_stack([along, side, np.cross(along, side)])
