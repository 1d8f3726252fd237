"""What a sensor of position reads, as an expression in the model's coordinates."""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from flexkin_ros.description.data import Sensor
from flexkin_ros.mechanics.structure import Structure
from flexkin_ros.mechanics.symbolic import constant, harmonics


def sensor_reading(
    sensor: Sensor, structure: Structure, values: Mapping[str, ca.SX | float]
) -> ca.SX:
    """r = ratio * quantity + offset, in rad or m. An angle's eccentricity adds a sin r + b cos r.

    `values` holds every parameter, as a number or as a symbol.
    """
    name = sensor.name
    reading = values[f"{name}.ratio"] * _quantity(sensor, structure)
    reading += values[f"{name}.offset"]
    if sensor.angular:
        amplitudes = values[f"{name}.eccentricity_sin"], values[f"{name}.eccentricity_cos"]
        reading += harmonics([amplitudes], reading)
    return reading


def _quantity(sensor: Sensor, structure: Structure) -> ca.SX:
    """The true joint position, distance or angle that a sensor measures."""
    if sensor.kind == "joint":
        return structure.joint_positions[sensor.joint]
    first, second = (structure.links[name] for name in sensor.links)
    fork = first.common_ancestor(second)
    relative = first.pose(fork).inverse() @ second.pose(fork)
    if sensor.axis is None:
        return ca.norm_2(relative.position)
    if sensor.kind == "distance":
        return ca.dot(constant(sensor.axis), relative.position)
    direction = relative.rotation @ constant(sensor.direction)
    across = constant(np.cross(sensor.axis, sensor.zero))
    return ca.atan2(ca.dot(across, direction), ca.dot(constant(sensor.zero), direction))
