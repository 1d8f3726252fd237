"""The unknowns of a self-calibration, and the prior of each."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from flexkin_ros.description.data import AXES, Description
from flexkin_ros.description.parameters import parameters
from flexkin_ros.identification import unknowns
from flexkin_ros.identification.sensor_log import SensorLog
from flexkin_ros.identification.unknowns import Unknown
from flexkin_ros.sensing.kinds import Kind

# Roles, beside "stiffness" and "backlash".
OFFSET = "offset"
GAIN = "gain"
SHAPE = "shape"
DELAY = "delay"
DRIVE = "drive"
PAYLOAD = "payload"
HOLDING = "holding_friction"
SENSOR_ROLES = (OFFSET, GAIN, SHAPE, DELAY)

UNITS = {
    "angle": "rad",
    "length": "m",
    "force": "N",
    "moment": "N m",
    "acceleration": "m/s^2",
    "angular_rate": "rad/s",
    "number": "",
}
# Each constant of a drive: its unit after the effort's, and the power of the gear's ratio in it.
DRIVE_KEYS = {"friction": ("", 1), "motor_damping": (" s/{}", 2), "motor_inertia": (" s^2/{}", 2)}

# Standard deviations of the priors.
_ECCENTRICITY = 0.01  # rad
_POSITION_GAIN = 0.03
_IMU_GAIN = 0.05
_LOAD_GAIN = 0.2
_MOUNTING = 0.05  # rad
_DELAY = 0.02  # s
_BIAS = 100.0  # times the signal's stated uncertainty, beside its largest reading
_IMU_BIAS = 0.5  # m/s², or rad/s
_EFFORT_BIAS = 0.05  # of the largest reading: a drive zeroes its current
_PLAY = 1e-3  # rad, or that share of the robot's size
_HYSTERESIS = 2e-4  # likewise
_DESCRIBED_PLAY = 0.3  # of a play that the description states
_ACCELERATION_TIME = 0.1  # s: a drive's inertia may take the whole effort to reach 1 rad/s in this


def signal_parameters(description: Description, kind: Kind) -> list[tuple[str, str]]:
    """For each of an instrument's signals, the names of its gain, if it has one, and its bias."""
    name = kind.name
    if description.instruments[name].kind == "imu":
        accelerometer = [(f"{name}.scale_error_{axis}", f"{name}.bias_{axis}") for axis in AXES]
        return accelerometer + [("", f"{name}.gyro_bias_{axis}") for axis in AXES]
    if description.instruments[name].kind == "wrench":
        biases = [f"{name}.{key}_{axis}" for key in ("bias", "moment_bias") for axis in AXES]
        return [(f"{name}.ratio", bias) for bias in biases]
    return [(f"{name}.ratio", f"{name}.offset")]


def calibration_unknowns(
    description: Description, log: SensorLog, kinds: Sequence[Kind], further: Sequence[str]
) -> list[Unknown]:
    """The errors of every sensor that has readings, and all else that could be taken for one.

    That is every spring and play, an unknown payload, and the `further` groups or parameters.
    """
    values = parameters(description)
    found: dict[str, Unknown] = {}
    start = 0
    for kind in kinds:
        readings = log.data.readings[:, start : start + len(kind.signals)]
        start += len(kind.signals)
        largest = np.fmax.reduce(np.abs(readings), axis=0).tolist()
        if np.isnan(largest).all():
            continue
        for name, role, unit, prior_std in _sensor_priors(description, kind, largest):
            family = name.removesuffix("_sin").removesuffix("_cos")
            prior = values[name], prior_std, prior_std
            found[name] = Unknown(name, role, unit, *prior, family, owner=kind.name)
        if kind.name in description.instruments:
            found.update({u.name: u for u in _drive_unknowns(description, kind, largest[0])})
    for unknown in unknowns.choose(description, log.data, ["stiffness", *further]):
        if unknown.role == "stiffness" and not unknown.name.endswith(".servo_stiffness"):
            found[unknown.name] = unknown
    for joint in description.needed:
        name = f"{joint}.backlash"
        turns = description.joints[joint].kind == "revolute"
        unit, scale = ("rad", 1.0) if turns else ("m", description.size)
        prior_std = _DESCRIBED_PLAY * values[name] or _PLAY * scale
        found[name] = Unknown(
            name, "backlash", unit, values[name], prior_std, prior_std, name, 0.0, joint
        )
        # Friction beyond the gear holds a link behind its motor, as a delay would.
        name = f"{joint}.hysteresis"
        prior_std = _HYSTERESIS * scale
        found[name] = Unknown(name, "backlash", unit, 0.0, prior_std, prior_std, name, 0.0, joint)
    if not log.knows_payload:
        prior_std = max(unknowns.moving_mass(description), 1.0)
        found[PAYLOAD] = Unknown(PAYLOAD, PAYLOAD, "kg", 0.0, prior_std, prior_std, PAYLOAD, 0.0)
    return list(found.values())


def _sensor_priors(
    description: Description, kind: Kind, largest: Sequence[float]
) -> Iterator[tuple[str, str, str, float]]:
    """Name, role, unit and standard deviation, given each signal's largest reading, or NaN."""
    name = kind.name
    if sensor := description.sensors.get(name):
        (signal,) = kind.signals
        yield f"{name}.offset", OFFSET, UNITS[signal.quantity], math.pi * signal.radian
        yield f"{name}.ratio", GAIN, "", _POSITION_GAIN * abs(sensor.ratio)
        for wave in ("sin", "cos") if sensor.angular else ():
            yield f"{name}.eccentricity_{wave}", SHAPE, "rad", _ECCENTRICITY
    else:
        instrument = description.instruments[name]
        is_imu = instrument.kind == "imu"
        names = signal_parameters(description, kind)
        for signal, (gain, bias), size in zip(kind.signals, names, largest, strict=True):
            if math.isnan(size):
                continue
            prior_std = max(size, _BIAS * signal.uncertainty)
            if is_imu:
                prior_std = _IMU_BIAS
            elif instrument.kind == "effort":
                prior_std = max(_EFFORT_BIAS * size, signal.uncertainty)
            yield bias, OFFSET, UNITS[signal.quantity], prior_std
            if gain:
                yield gain, GAIN, "", _IMU_GAIN if is_imu else _LOAD_GAIN * abs(instrument.ratio)
        for axis in AXES if len(kind.signals) > 1 else ():
            yield f"{name}.rpy_{axis}", SHAPE, "rad", _MOUNTING
    yield f"{name}.delay", DELAY, "s", _DELAY


def _drive_unknowns(description: Description, kind: Kind, largest: float) -> Iterator[Unknown]:
    """What a motor's effort holds beside the load, at the motor's shaft."""
    instrument = description.instruments[kind.name]
    if instrument.kind != "effort":
        return
    joint = description.joints[instrument.joint]
    travel = "rad" if joint.kind == "revolute" else "m"
    effort = max(largest, kind.signals[0].uncertainty) / abs(instrument.ratio)
    # A motor that has stopped goes on holding much of the friction that it last overcame.
    name = f"{joint.name}.{HOLDING}"
    yield Unknown(name, HOLDING, UNITS[kind.signals[0].quantity], 0.0, effort, effort, name)
    prior_stds = effort, effort, effort * _ACCELERATION_TIME
    for (key, (unit, power)), at_joint in zip(DRIVE_KEYS.items(), prior_stds, strict=True):
        name = f"{joint.name}.drive.{key}"
        prior_std = at_joint / joint.drive.ratio**power
        unit = UNITS[kind.signals[0].quantity] + unit.format(travel)
        prior = getattr(joint.drive, key), prior_std, prior_std
        yield Unknown(name, DRIVE, unit, *prior, name, 0.0, joint.name)
