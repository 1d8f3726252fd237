"""Dotted names, such as `j2.stiffness`, for the numbers that can be fitted, varied or perturbed."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

from flexkin_ros.description.beams import beam_entries
from flexkin_ros.description.build import build_description
from flexkin_ros.description.data import AXES, PLACEMENT, RIGIDITIES, TASK_AXES, Description
from flexkin_ros.description.instruments import KEYS as INSTRUMENT_KEYS
from flexkin_ros.errors import DescriptionError, unknown

# A path into the YAML. One that ends in an index addresses a vector.
_Path = tuple[Any, ...]


def parameters(description: Description) -> dict[str, float]:
    """Every parameter's value in SI units. The stiffness of something rigid is infinite."""
    return {name: value for name, _, value in _catalogue(description)}


def with_parameters(description: Description, values: Mapping[str, float]) -> Description:
    """A checked copy with those parameters set. An infinite stiffness removes the spring."""
    paths = {name: path for name, path, _ in _catalogue(description)}
    document = json.loads(json.dumps(description.document))  # a copy that shares nothing
    beams = {name: entry for name, (_, entry) in beam_entries(document).items()}
    for name, value in values.items():
        if name not in paths:
            raise DescriptionError(unknown("parameter", name, paths))
        if math.isnan(value):
            raise DescriptionError(f"parameter '{name}' is NaN")
        *parents, key = paths[name]
        holder = {"beams": beams} if parents[0] == "beams" else document
        for depth, step in enumerate(parents, start=1):
            empty: Any = {}
            if depth == len(parents) and isinstance(key, int):  # the path ends in a vector
                empty = [0.0] * (2 if step == "eccentricity" else 3)
            holder = holder.setdefault(step, empty)
        if value == math.inf and isinstance(key, str):
            holder.pop(key, None)
        else:
            holder[key] = float(value)
    return build_description(document, description.urdf, description.path, description.urdf_path)


def with_errors(description: Description, errors: Mapping[str, float]) -> Description:
    """A checked copy with each error added to its parameter."""
    nominal = parameters(description)
    changed = {name: nominal.get(name, 0.0) + error for name, error in errors.items()}
    return with_parameters(description, changed) if changed else description


def check_parameter_sections(description: Description) -> None:
    """Raise DescriptionError if `tolerances` or `plant.errors` names no finite parameter."""
    valid = [name for name, value in parameters(description).items() if math.isfinite(value)]
    sections = {
        "tolerances": description.settings("tolerances"),
        "plant.errors": description.settings("plant").get("errors", {}),
    }
    for section, names in sections.items():
        for name in names:
            if name not in valid:
                raise DescriptionError(f"{section}: {unknown('parameter', name, valid)}")


def _catalogue(description: Description) -> Iterator[tuple[str, _Path, float]]:
    """Each parameter's name, its path in the YAML, and its value."""
    for name, joint in description.joints.items():
        at = ("joints", name)
        for index, axis in enumerate(PLACEMENT):
            path = (*at, "offset", "xyz" if index < 3 else "rpy", index % 3)
            yield f"{name}.{axis}", path, joint.offset[index]
        for axis in TASK_AXES:
            yield f"{name}.spring_{axis}", (*at, "springs", axis), joint.springs.get(axis, math.inf)
        if joint.actuated or joint.stiffness:
            yield f"{name}.stiffness", (*at, "stiffness"), joint.stiffness or math.inf
        if joint.actuated:
            servo = joint.servo_stiffness or math.inf
            yield f"{name}.servo_stiffness", (*at, "servo_stiffness"), servo
            yield f"{name}.zero", (*at, "zero"), joint.zero
            yield f"{name}.backlash", (*at, "backlash"), joint.backlash
    for name, beam in description.beams.items():
        for key in RIGIDITIES:
            yield f"{name}.{key}", ("beams", name, key), beam.rigidity.get(key, math.inf)
        if (density := beam.mass_per_length) is not None:
            yield f"{name}.mass_per_length", ("beams", name, "mass_per_length"), density
    for name, mass in description.masses.items():
        yield f"{name}.mass", ("masses", name, "mass"), mass.mass
        for index, axis in enumerate(AXES):
            yield f"{name}.center_{axis}", ("masses", name, "xyz", index), mass.xyz[index]
    for name, sensor in description.sensors.items():
        at = ("sensors", name)
        for key in ("offset", "ratio", "delay"):
            yield f"{name}.{key}", (*at, key), getattr(sensor, key)
        for index, part in enumerate(("sin", "cos") if sensor.angular else ()):
            yield (
                f"{name}.eccentricity_{part}",
                (*at, "eccentricity", index),
                sensor.eccentricity[index],
            )
    for name, instrument in description.instruments.items():
        for key in (*INSTRUMENT_KEYS[instrument.kind][1], "delay"):
            if key in ("offset", "ratio", "delay"):
                yield f"{name}.{key}", ("sensors", name, key), getattr(instrument, key)
            elif key in ("bias", "scale_error", "gyro_bias", "moment_bias", "rpy"):
                for index, value in enumerate(getattr(instrument, key)):
                    yield f"{name}.{key}_{AXES[index]}", ("sensors", name, key, index), value
    tool = (*description.tcp.xyz, *description.tcp.rpy)
    for index, axis in enumerate(PLACEMENT):
        yield f"tcp.offset_{axis}", ("tcp", "xyz" if index < 3 else "rpy", index % 3), tool[index]
