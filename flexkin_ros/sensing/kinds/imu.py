"""An accelerometer on any link, with or without a gyroscope. At rest it is an inclinometer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import casadi as ca

from flexkin_ros.description.data import AXES, Description, Instrument
from flexkin_ros.mechanics.symbolic import Transform
from flexkin_ros.sensing.kinds.base import OWN_TOPIC, Kind, Signal, Situation, read_vectors

# The default covers a MEMS chip's bias and mounting before calibration, in m/s².
_UNCERTAINTY = 0.2
_GYRO_UNCERTAINTY = 0.02  # rad/s
_GAIN_UNCERTAINTY = 0.02
# In sensor_msgs/Imu, this first entry of a covariance says that the quantity is not measured.
_ABSENT = -1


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
                signal = Signal(
                    name=name,
                    quantity=quantity,
                    uncertainty=uncertainty,
                    field=OWN_TOPIC,
                    sources=(name,),
                    delay=instrument.delay,
                    encoder=instrument.encoder if letter == "a" else instrument.gyro_encoder,
                    optional=letter == "g",
                )
                signals.append(signal)
        super().__init__(description, instrument.name, signals)
        self.instrument = instrument
        self.topic = instrument.options.get("topic", instrument.name)
        self.gain_uncertainty = instrument.gain_uncertainty or _GAIN_UNCERTAINTY

    def readings(self, situation: Situation) -> ca.SX:
        """Specific force in m/s², then angular velocity in rad/s, with scale error and biases."""
        own = self.instrument
        frame = situation.model.structure.carrier(own.link, own.xyz)
        frame = frame.moved(Transform.from_rpy(own.xyz, own.rpy))
        to_own = frame.pose().rotation.T
        specific_force = (1 + ca.DM(own.scale_error)) * (to_own @ situation.specific_force(frame))
        angular_velocity = situation.freeze(to_own) @ situation.angular_velocity(frame)
        return ca.vertcat(specific_force + ca.DM(own.bias), angular_velocity + ca.DM(own.gyro_bias))

    def variances(self, situation: Situation, measured: ca.SX) -> ca.SX:
        """The gain's error on each axis goes with a whole vector's length, since axes cross-couple.

        For the accelerometer that is the length less gravity, at which it is best calibrated.
        """
        gravity_size = math.hypot(*self.description.gravity)
        sizes = ca.fabs(ca.norm_2(measured[:3]) - gravity_size), ca.norm_2(measured[3:])
        return super().variances(situation, ca.vertcat(*(size * ca.DM.ones(3) for size in sizes)))

    def read(self, message: Any) -> list[float]:
        """The six signals of a message, NaN for a part that is marked absent.

        An acceleration of exactly zero on every axis counts as absent too.
        """
        values = read_vectors(message.linear_acceleration, message.angular_velocity)
        if message.linear_acceleration_covariance[0] == _ABSENT or not any(values[:3]):
            values[:3] = [math.nan] * 3
        if message.angular_velocity_covariance[0] == _ABSENT:
            values[3:] = [math.nan] * 3
        return values

    def write(self, message: Any, values: Sequence[float]) -> None:
        """Put the six signals into a message, and mark its orientation as absent."""
        linear = message.linear_acceleration
        angular = message.angular_velocity
        linear.x, linear.y, linear.z, angular.x, angular.y, angular.z = values
        message.orientation_covariance[0] = _ABSENT
