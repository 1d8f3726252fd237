"""An accelerometer on any link, with or without a gyroscope. At rest it is an inclinometer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import casadi as ca

from flexkin_ros.description.data import AXES, Description, Instrument
from flexkin_ros.mechanics.symbolic import Transform
from flexkin_ros.sensing.kinds.base import OWN_TOPIC, Kind, Signal, Situation, read_vectors

_UNCERTAINTY = 0.2  # m/s²: a MEMS chip's bias and mounting, before calibration
_GYRO_UNCERTAINTY = 0.02  # rad/s
_GAIN_UNCERTAINTY = 0.02
_ABSENT = -1  # as the first covariance in sensor_msgs/Imu


class Imu(Kind):
    """Specific force, Rᵀ (a - g), and angular velocity, Rᵀ ω, in its own axes R."""

    message = "sensor_msgs/msg/Imu"
    senses_motion = True

    def __init__(self, description: Description, instrument: Instrument) -> None:
        gyro_uncertainty = instrument.options.get("gyro_uncertainty", _GYRO_UNCERTAINTY)
        parts = (
            ("a", "acceleration", instrument.uncertainty or _UNCERTAINTY),
            ("g", "angular_rate", gyro_uncertainty),
        )
        signals = []
        for letter, quantity, uncertainty in parts:
            for name in (f"{instrument.name}_{letter}{axis}" for axis in AXES):
                where = OWN_TOPIC, (name,), instrument.delay
                encoder = instrument.encoder if letter == "a" else instrument.gyro_encoder
                signals.append(
                    Signal(name, quantity, uncertainty, *where, encoder, optional=letter == "g")
                )
        super().__init__(description, instrument.name, signals)
        self.instrument = instrument
        self.topic = instrument.options.get("topic", instrument.name)
        self.gain_uncertainty = instrument.gain_uncertainty or _GAIN_UNCERTAINTY

    def readings(self, situation: Situation) -> ca.SX:
        own = self.instrument
        frame = situation.model.structure.carrier(own.link, own.xyz)
        frame = frame.moved(Transform.from_rpy(own.xyz, own.rpy))
        to_own = frame.pose().rotation.T
        felt = (1 + ca.DM(own.scale_error)) * (to_own @ situation.specific_force(frame))
        spin = situation.freeze(to_own) @ situation.spin(frame)
        return ca.vertcat(felt + ca.DM(own.bias), spin + ca.DM(own.gyro_bias))

    def variances(self, situation: Situation, measured: ca.SX) -> ca.SX:
        """Axes leak into each other, so the gain's error goes with the whole of what gravity,
        which calibration sees best, does not explain."""
        weight = math.hypot(*self.description.gravity)
        sizes = ca.fabs(ca.norm_2(measured[:3]) - weight), ca.norm_2(measured[3:])
        return super().variances(situation, ca.vertcat(*(size * ca.DM.ones(3) for size in sizes)))

    def read(self, message: Any) -> list[float]:
        values = read_vectors(message.linear_acceleration, message.angular_velocity)
        if message.linear_acceleration_covariance[0] == _ABSENT or not any(values[:3]):
            values[:3] = [math.nan] * 3
        if message.angular_velocity_covariance[0] == _ABSENT:
            values[3:] = [math.nan] * 3
        return values

    def write(self, message: Any, values: Sequence[float]) -> None:
        felt, spin = message.linear_acceleration, message.angular_velocity
        felt.x, felt.y, felt.z, spin.x, spin.y, spin.z = values
        message.orientation_covariance[0] = _ABSENT
