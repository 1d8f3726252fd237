"""What every kind of sensor provides, and what it may read of the robot."""

from __future__ import annotations

import abc
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca

from flexkin_ros.description.data import Description, Encoder
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.tree import Frame

# A signal comes in one of these two fields of JointState, or on its sensor's own topic.
POSITION = "position"
EFFORT = "effort"
OWN_TOPIC = "topic"


class Signal(NamedTuple):
    """One number that a sensor gives, under its column's `name`.

    `quantity` is a key of the tables' units, and `uncertainty` the standard deviation in SI units.
    It comes in a `field` of JointState under the first of `sources` that is there, or on the
    sensor's own topic. `radian` is what counts as one rad of a position, and zero for the rest.
    """

    name: str
    quantity: str
    uncertainty: float
    field: str
    sources: tuple[str, ...]
    delay: float
    encoder: Encoder
    radian: float = 0.0
    optional: bool = False  # whether the sensor is whole without it


@dataclass(frozen=True, eq=False)
class Situation:
    """The robot at one instant, as expressions that the estimator and the plant each supply.

    `frozen` stands for the model's coordinates wherever their effect is too small to tell the
    estimator anything; the estimator does not differentiate by it. `rate` and `acceleration` are
    those of the coordinates.

    `efforts` are the motors' without dry friction. That is `friction`, with the standard deviation
    `friction_uncertainty`, and beside it a motor at rest may hold anything up to `stiction`.
    `wrench` acts on the TCP, in base axes, and `payload` is the whole mass there. Units are SI.
    """

    model: Model
    frozen: ca.SX
    rate: ca.SX
    acceleration: ca.SX
    efforts: ca.SX
    friction: ca.SX
    friction_uncertainty: ca.SX
    stiction: ca.SX
    wrench: ca.SX
    payload: ca.SX

    def freeze(self, expression: ca.SX) -> ca.SX:
        """The expression with `frozen` in place of the model's coordinates."""
        return ca.substitute(expression, self.model.x, self.frozen)

    def angular_velocity(self, frame: Frame) -> ca.SX:
        """A frame's angular velocity, in base axes."""
        return self.freeze(self.model.jacobian(frame)[3:, :]) @ self.rate

    def specific_force(self, frame: Frame) -> ca.SX:
        """The acceleration of a frame's origin less gravity, J ẍ + J̇ ẋ - g, in base axes."""
        model = self.model
        rate = ca.SX.sym("rate", model.count)
        jacobian = model.jacobian(frame)[:3, :]
        bias_acceleration = self.freeze(ca.jtimes(jacobian @ rate, model.x, rate))  # J̇ ẋ
        bias_acceleration = ca.substitute(bias_acceleration, rate, self.rate)
        gravity = ca.SX(model.description.gravity)
        return self.freeze(jacobian) @ self.acceleration + bias_acceleration - gravity


class Kind(abc.ABC):
    """One sensor. `message` is the ROS type on its own `topic`, if it is not in JointState."""

    message = ""
    senses_motion = False  # whether it sees accelerations directly

    def __init__(self, description: Description, name: str, signals: Sequence[Signal]) -> None:
        self.description = description
        self.name = name
        self.signals = list(signals)
        self.topic = ""
        self.gain_uncertainty = 0.0

    @abc.abstractmethod
    def readings(self, situation: Situation) -> ca.SX:
        """What it reads, a row for each of its signals."""

    def residuals(self, situation: Situation, differences: ca.SX) -> ca.SX:
        """The part of the measured less the modelled readings that a load has to explain."""
        return differences

    def variances(self, situation: Situation, measured: ca.SX) -> ca.SX:
        """The variance of each signal's error: uncertainty² + (gain_uncertainty · measured)²."""
        own = ca.DM([signal.uncertainty for signal in self.signals])
        return own**2 + (self.gain_uncertainty * measured) ** 2

    def read(self, message: Any) -> list[float]:
        """Its signals in a message of its own topic, NaN for any that the message lacks."""
        raise NotImplementedError

    def named(self, message: Any) -> tuple[list[str], list[float]]:
        """The names and values of the signals that a message has, for the intake."""
        pairs = zip(self.signals, self.read(message), strict=True)
        given = {s.name: value for s, value in pairs if not math.isnan(value)}
        return list(given), list(given.values())

    def write(self, message: Any, values: Sequence[float]) -> None:
        """The inverse of `read`."""
        raise NotImplementedError


def read_vectors(*vectors: Any) -> list[float]:
    """The x, y and z of each Vector3 message, in one list."""
    return [float(value) for vector in vectors for value in (vector.x, vector.y, vector.z)]
