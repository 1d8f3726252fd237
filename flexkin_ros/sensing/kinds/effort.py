"""The effort of a joint: as its motor exerts it, or as a sensor beyond the gear measures it."""

from __future__ import annotations

import casadi as ca

from flexkin_ros.description.data import GRAVITY, Description, Instrument
from flexkin_ros.sensing.kinds.base import EFFORT, Kind, Signal, Situation

# These default standard deviations are each the smaller of two values: the first share of the
# joint's effort limit, and the second share of the effort that the robot's weight would need.
_NOISE = (0.005, 0.01)
_UNSTATED_FRICTION = (0.06, 0.04)
# The robot is taken to weigh at least this much, in kg.
_LIGHTEST = 0.1


class Effort(Kind):
    """A motor's current, as a force or torque at the joint: load + rotor inertia + friction."""

    default_gain_uncertainty = 0.05

    def __init__(self, description: Description, instrument: Instrument) -> None:
        joint = description.joints[instrument.joint]
        is_revolute = joint.kind == "revolute"
        noise = abs(instrument.ratio) * _share_of_load(description, instrument.joint, *_NOISE)
        signal = Signal(
            name=instrument.name,
            quantity="moment" if is_revolute else "force",
            uncertainty=instrument.uncertainty or noise,
            field=EFFORT,
            sources=(instrument.name, instrument.joint),
            delay=instrument.delay,
            encoder=instrument.encoder,
        )
        super().__init__(description, instrument.name, [signal])
        self.instrument = instrument
        self.motor = description.actuated.index(instrument.joint)
        self.gain_uncertainty = instrument.gain_uncertainty or self.default_gain_uncertainty

    def readings(self, situation: Situation) -> ca.SX:
        """ratio · effort + offset, for the joint's effort in N or N m."""
        return self.instrument.ratio * self._effort(situation) + self.instrument.offset

    def residuals(self, situation: Situation, differences: ca.SX) -> ca.SX:
        """The differences less a dead band, since static friction can hold anything within it."""
        band = abs(self.instrument.ratio) * situation.stiction[self.motor]
        return differences - ca.fmin(ca.fmax(differences, -band), band)

    def variances(self, situation: Situation, measured: ca.SX) -> ca.SX:
        """The sensor's own variance, plus that of the motor's friction."""
        friction_error = situation.friction_uncertainty[self.motor]
        joint = self.instrument.joint
        if not (self.description.joints[joint].drive.friction or self.instrument.uncertainty):
            friction_error = _share_of_load(self.description, joint, *_UNSTATED_FRICTION)
        return (
            super().variances(situation, measured) + (self.instrument.ratio * friction_error) ** 2
        )

    def _effort(self, situation: Situation) -> ca.SX:
        return situation.efforts[self.motor] + situation.friction[self.motor]


class Torque(Effort):
    """A joint torque sensor. It lies beyond the rotor and the motor's friction."""

    default_gain_uncertainty = 0.01

    def residuals(self, situation: Situation, differences: ca.SX) -> ca.SX:
        """The whole differences, since the motor's static friction does not reach the sensor."""
        return differences

    def variances(self, situation: Situation, measured: ca.SX) -> ca.SX:
        """The sensor's own variance, with none for friction."""
        return Kind.variances(self, situation, measured)

    def _effort(self, situation: Situation) -> ca.SX:
        drive = self.description.joints[self.instrument.joint].drive
        rotor = drive.motor_inertia * situation.acceleration[self.motor]
        rotor += drive.motor_damping * situation.rate[self.motor]
        return situation.efforts[self.motor] - rotor * drive.ratio**2


def _share_of_load(description: Description, name: str, of_limit: float, of_weight: float) -> float:
    joint = description.joints[name]
    mass = sum(link.mass for link in description.links.values())
    lever = description.size if joint.kind == "revolute" else 1.0
    return min(of_limit * joint.limits.effort, of_weight * max(mass, _LIGHTEST) * GRAVITY * lever)
