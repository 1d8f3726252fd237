"""The chain from a trajectory to the drives: reference, plus correction, through the limiter."""

from __future__ import annotations

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.control.correction import Correction
from flexkin_ros.control.limiter import Limiter
from flexkin_ros.control.reference import Reference
from flexkin_ros.description.data import Description
from flexkin_ros.description.settings import ControllerSettings
from flexkin_ros.errors import InputError
from flexkin_ros.planning.limits import joint_limits
from flexkin_ros.planning.trajectory import Trajectory
from flexkin_ros.sensing.joints import motor_scale
from flexkin_ros.sensing.sample import Sample

_GAIN_PER_FREQUENCY = 0.25  # leaves room for an unknown payload to lower the first mode
_AT_REST = 1e-6  # rad/s, or robot sizes a second
_CRAWLING = 0.01  # likewise


class SetPoints:
    """`position` and `velocity` for the drives. Only a Follower decides whether they go out.

    The TCP is brought to where the nominal flexible robot, with the known payload, would have it.
    `settings` start as the description's, with `changes`.
    """

    def __init__(self, description: Description, **changes: object) -> None:
        given = {**description.settings("controller"), **changes}
        settings = ControllerSettings().changed(given)
        self.method = settings.method
        if self.method == "auto":
            self.method = "weighted" if description.sensors else "joint"
        self.limits = joint_limits(description)
        self._scale = motor_scale(description)
        self.correction = Correction(description, self.method, settings.damping)
        self.correction.set_payload(settings.payload)
        self.servo = self.correction.servo
        self.reference = Reference(self.limits, self._scale)
        self._limiter = Limiter(self.limits)
        # Until a trajectory comes, the command stays here: only the damper's yielding is added.
        self._found_at: Array | None = self.position.copy()
        suited = {
            "gain": min(settings.gain, _GAIN_PER_FREQUENCY * self.correction.frequency),
            "max_correction": min(1.0, settings.max_correction * float(self._scale.min())),
        }
        self.settings = settings.changed(suited).changed(given)
        self.check_damping(self.settings)

    @property
    def position(self) -> Array:
        """The command, in rad or m."""
        return self._limiter.position

    @property
    def velocity(self) -> Array:
        """Its rate, in rad/s or m/s."""
        return self._limiter.velocity

    @property
    def limited(self) -> bool:
        """Whether the joints' limits hold the command back."""
        return self._limiter.limited

    @property
    def travelling(self) -> bool:
        """Whether the command follows a trajectory, or is still catching up with one."""
        return self.reference.moving or (self.limited and self._speed > _CRAWLING)

    @property
    def _speed(self) -> float:
        return float(np.abs(self.velocity / self._scale).max())

    @property
    def at_rest(self) -> bool:
        """Whether the command stands quite still."""
        return not self.reference.moving and self._speed < _AT_REST

    def check_damping(self, settings: ControllerSettings) -> None:
        """Raises InputError if the settings ask for damping that no sensor can serve."""
        if settings.damping and not self.correction.estimates:
            raise InputError(
                "damping needs a sensor beyond the motors' encoders, such as efforts or an IMU; "
                "unless the method is `weighted`, it must also be on from the start"
            )

    def configure(self, settings: ControllerSettings) -> None:
        """Use these from the next step on."""
        if settings.payload != self.settings.payload:
            self.correction.set_payload(settings.payload)
        self.settings = settings

    def start_at(self, command: Array, sample: Sample) -> None:
        """Stand at a command that may have an earlier correction in it, not to be added again."""
        self._limiter.stand(command)
        self.correction.assume_applied(self.reference, command, sample, self.settings)
        self._found_at = command.copy()

    def stand(self, command: Array) -> None:
        """Be at rest at a command at once, with the correction as it is."""
        self._limiter.stand(command)
        self.correction.freeze()
        self.reference.stand(command - self.correction.position)
        if self._found_at is not None:
            self._found_at = command - self.correction.damper.position

    def follow(self, trajectory: Trajectory, elapsed: float) -> None:
        """Switch to a trajectory that was due `elapsed` s ago."""
        # One that starts from the encoders has the correction and the servos' give in it.
        slack = np.abs(self.correction.position) + np.abs(self.servo.last)
        self.reference.follow(trajectory, elapsed, slack)
        self._found_at = None

    def wind_down(self) -> None:
        """Brake, and leave the correction as it is."""
        self.reference.brake()
        self.correction.freeze()

    def least_time_to(self, command: Array) -> float:
        """A time, in s, in which the limits allow a move there from rest to rest."""
        distance = np.abs(command - self.position)
        limits = self.limits
        times = distance / limits.velocity + 2 * np.sqrt(distance / limits.acceleration)
        return float(times.max())

    def step(self, period: float, sample: Sample | None, correcting: bool) -> None:
        """Move on by `period` s, towards the reference as it is now."""
        reference = self.reference
        correction = self.correction
        if correcting:
            correction.advance(period, self.settings)
            if sample is not None:
                correction.measure(reference, sample, self.settings.damping)
            correction.yield_to_vibration(period, reference, self.settings)
        if self._found_at is None:
            desired = reference.position + correction.position
            velocity = reference.velocity + correction.velocity
        else:
            desired = self._found_at + correction.damper.position
            velocity = correction.damper.velocity
            reference.stand(desired - correction.position)
        if np.isfinite(desired + velocity).all():
            self._limiter.step(desired, velocity, period)
        else:
            self._limiter.stand(self.position)
            reference.stand(self.position - correction.position)
