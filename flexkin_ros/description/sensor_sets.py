"""Other sensors for any robot, so that a simulation can show what they are worth."""

from __future__ import annotations

import math

import numpy as np

from flexkin_ros.description.data import Description
from flexkin_ros.description.loading import revise

DESCRIBED = "described"
SENSOR_SETS = (DESCRIBED, "none", "efforts", "imperfect")

# Ordinary magnetic encoders, before calibration. For a length, a rad is the robot's size.
_STEP = math.tau / 2**14
_NOISE = math.radians(0.03)
_OFFSET = math.radians(0.3)
_ECCENTRICITY = math.radians(0.2)
_DELAYS = (0.001, 0.002)  # s


def with_sensors(description: Description, choice: str, simulated: bool = True) -> Description:
    """A copy of the description with one of SENSOR_SETS.

    `none` keeps only the motors' encoders, and `efforts` adds the motors' efforts to those.
    `imperfect` gives the plant's position sensors errors that the description does not know of.
    Only a `simulated` robot is corrected by its efforts unasked: a real one's may be miscalibrated.
    """
    if choice == DESCRIBED:
        return description
    if choice == "imperfect":
        return _imperfect(description)
    bare = revise(description, {"sensors": None, "estimator": {"method": "loads"}})
    if choice == "none":
        return bare
    efforts = {f"{joint}_effort": {"type": "effort", "joint": joint} for joint in bare.needed}
    correction = {"controller": {"method": "weighted"}} if simulated else {}
    return revise(bare, {"sensors": efforts, **correction})


def _imperfect(description: Description) -> Description:
    random = np.random.default_rng(0)  # every node must draw the same robot
    sensors = {}
    errors = {}
    for name, sensor in description.sensors.items():
        radian = sensor.radian(description.size)
        encoder = {"bits": None, "resolution": _STEP * radian, "noise": _NOISE * radian}
        sensors[name] = {"encoder": encoder}
        errors[f"{name}.offset"] = random.uniform(-_OFFSET, _OFFSET) * radian
        errors[f"{name}.delay"] = random.uniform(*_DELAYS)
        if sensor.angular:
            phase = random.uniform(0, math.tau)
            errors[f"{name}.eccentricity_sin"] = _ECCENTRICITY * math.sin(phase)
            errors[f"{name}.eccentricity_cos"] = _ECCENTRICITY * math.cos(phase)
    return revise(description, {"sensors": sensors, "plant": {"errors": errors}})
