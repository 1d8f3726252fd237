"""The correction from redundant sensors: measured, bounded and smoothed."""

from __future__ import annotations

import math

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.control.damping import Damper
from flexkin_ros.control.lags import Lags
from flexkin_ros.control.methods import Method, PseudoInverse, Weighted
from flexkin_ros.control.redundancy import Expectation, RedundantModel
from flexkin_ros.control.reference import Reference
from flexkin_ros.control.servo import ServoDeflection
from flexkin_ros.description.data import GRAVITY, Description
from flexkin_ros.description.settings import ControllerSettings
from flexkin_ros.errors import ConvergenceError
from flexkin_ros.mechanics.modes import ModalAnalysis
from flexkin_ros.planning.limits import joint_limits
from flexkin_ros.sensing.joints import motor_scale
from flexkin_ros.sensing.kinds import kinds_of
from flexkin_ros.sensing.sample import Sample

_MEASURING_PERIOD = 0.0035  # s: faster samples tell the slow filter nothing more
_FAR_BEHIND = 0.05  # rad of following error at which the linearisation is no longer trusted
_LEAST_INERTIAL = 5e-4  # rad of inertial deflection at which readings count half, at the least
_MOST_YIELDING = 0.02  # rad, or robot sizes
_NO_ROOM = 1e-15  # rad or m
_RATE_PER_FREQUENCY = 0.5  # the lags' highest rate, over the lowest mode's angular frequency
_SPLITTING_PASSES = 3


class Correction:
    """`position` and `velocity` are what to add to the reference.

    The measured correction does not depend on the applied one, so there is no integrator to wind
    up. It is bounded, and passes through `Lags`. The `damper`'s yielding is added after those.
    `frequency` is that of the lowest mode at home, in rad/s. Positions are in rad or m.
    """

    def __init__(self, description: Description, method: str, damping: bool = False) -> None:
        self._scale = motor_scale(description)
        has_sensors = bool(description.sensors or description.instruments)
        estimates = has_sensors and (method == "weighted" or damping)
        inverts = bool(description.sensors) and method == "pseudo_inverse"
        model = RedundantModel(description) if estimates or inverts else None
        self.servo = ServoDeflection(description, model)
        self._model = model or self.servo.model
        self._method: Method | None = None
        self._estimate: Weighted | None = None
        if model is not None:
            self._modal = ModalAnalysis(model.statics)
            self._estimate = Weighted(description, model.load) if estimates else None
            self._method = PseudoInverse(description) if inverts else self._estimate
        self._corrects = method != "joint"
        self.damper = Damper(
            self._scale, description.size, joint_limits(description), _by_acceleration(description)
        )
        self.frequency = math.inf
        self._heard_at = np.zeros(len(self._method.names) if self._method else 0)
        self._servo_excess = np.zeros(len(self._scale))  # soft servos' deflection by unknown loads
        self._clock = 0.0
        self._lags: Lags
        self._target: Array
        self.position: Array
        self._measured_at: float
        self._compared: tuple[float, Array] | None  # the latest sample's step and encoders
        self._forget()

    def compile(self, wait: bool) -> None:
        """Start to compile its kernels, and `wait` for them or not."""
        for kernel in self._model.kernels if self._model else ():
            kernel.compile(wait)
        if self._estimate is not None:
            self._estimate.tracker.estimator.compile(wait)

    @property
    def estimates(self) -> bool:
        """Whether it runs the estimator, which reads every sensor and shows the vibration."""
        return self._estimate is not None

    @property
    def damping_trouble(self) -> str:
        """Why damping is not doing all that it could, or nothing."""
        if (authority := self.damper.watchdog.authority) < 1:
            return f"damping has backed off to {authority:.0%}: it did not calm the robot"
        if self.frequency == math.inf:
            return "damping is idle: the model has no mode of vibration"
        if self.damper.is_blind:
            if self._estimate is not None and not self._estimate.tracker.timed:
                return "damping is idle: it needs `use_stamps`, and even stamps at 40 Hz or more"
            return "damping is idle: no usable sensor shows the vibration"
        if self.damper.is_too_fast:
            return "damping is idle: joint_states come too seldom for this robot's lowest mode"
        if self.damper.is_too_late:
            delay = self.damper.loop.delay * 1e3
            return f"damping is idle: the loop's delay of {delay:.0f} ms is too long for this robot"
        return ""

    def check_payload(self, payload: float) -> None:
        """Raises BucklingError if the robot cannot carry it at home."""
        if self._model is not None:
            model = self._model.model
            self._model.statics.solve(model.home[model.actuated], model.pack_load(payload))

    def set_payload(self, payload: float) -> None:
        """Take the known payload, in kg. One that the model cannot carry ends the correction."""
        if self._model is None:
            return
        model = self._model.model
        self._model.set_payload(payload)
        if self._method is not None:
            try:
                modes = self._modal.modes(model.home[model.actuated], model.pack_load(payload))
            except ConvergenceError:
                return
            self.frequency = math.tau * float(min(modes.frequencies, default=math.inf))

    def set_held(self, held: Array) -> None:
        """Take the positions of the joints outside the group."""
        if self._model is not None:
            self._model.set_held(held)

    def faults(self, timeout: float) -> dict[str, str]:
        """The sensors that are not in use, each with "silent" or "disagrees"."""
        if self._method is None:
            return {}
        screen = self._method.screen
        silent = self._clock - self._heard_at > timeout
        is_poor = self._estimate is not None and self._estimate.tracker.agreement.is_poor
        is_suspect = screen.blames_model or is_poor
        return {
            name: "silent" if silent[k] else "disagrees"
            for k, name in enumerate(self._method.names)
            if silent[k] or is_suspect or k in screen.left_out
        }

    def measure(self, reference: Reference, sample: Sample, damping: bool = False) -> None:
        """Take in a sample that belongs to the `reference` now."""
        if self._method is None or self._model is None:
            return
        self._heard_at[self._method.screen.present(sample.readings)] = self._clock
        step = self._clock - self._measured_at
        if step < _MEASURING_PERIOD:
            return
        self._measured_at = self._clock
        self.damper.is_on = damping
        self._compared = step, sample.q
        desired = self._expectation(self._model, reference, sample)
        if desired is None:
            if self._estimate is not None:
                self._estimate.track(sample, step)
            self.damper.lose_sight(step)
            return
        measured = self._method.correction(desired, sample, step)
        self._watch_vibration(reference, desired, sample, step)
        if self._corrects and measured is not None and np.isfinite(measured).all():
            self._learn(measured - self._servo_excess, reference)
        if self.frequency < math.inf:
            # If an unknown mass causes the miss, it lowers the first mode by Dunkerley's rule.
            sag = math.hypot(*desired.tcp_jacobian[:3] @ self._lags.stages[-1])
            lowered = (self.frequency**-2 + sag / GRAVITY) ** -0.5
            self._fastest_rate = _RATE_PER_FREQUENCY * lowered

    def advance(self, period: float, settings: ControllerSettings) -> None:
        """Move the lags on by `period` s."""
        self._clock += period
        if self._method is None:
            return
        peak = float(np.abs(self._target).max())
        self.saturated = peak > settings.max_correction
        target = self._target * (settings.max_correction / peak if self.saturated else 1)
        rate = min(settings.gain, self._fastest_rate)
        slow, self.velocity = self._lags.advance(target, rate, period, settings.derivative_gain)
        self.position = slow + self.damper.position

    def yield_to_vibration(
        self, period: float, reference: Reference, settings: ControllerSettings
    ) -> None:
        """Move the damper on by `period` s. After `measure`, so that it acts on this sample."""
        if self._estimate is None:
            return
        slow = self.position - self.damper.position
        room = np.maximum(settings.max_correction - np.abs(slow), _NO_ROOM)
        self.damper.advance(period, np.minimum(_MOST_YIELDING * self._scale, room))
        self.position = slow + self.damper.position
        self.velocity = self.velocity + self.damper.velocity
        if self._compared is not None and self._estimate.tracker.timed:
            step, encoders = self._compared
            self.damper.compare(
                step, reference.position + self.position, encoders, reference.moving
            )
        self._compared = None

    def freeze(self) -> None:
        """Stay as it is until the next measurement."""
        self._target = self.position - self.damper.position
        self._lags.settle_at(self._target)
        self.velocity = 0 * self.position
        self.damper.pause()

    def assume_applied(
        self, reference: Reference, command: Array, sample: Sample, settings: ControllerSettings
    ) -> None:
        """Start afresh, and split `command` into the `reference` and a settled correction."""
        self._forget()
        reference.stand(command)
        for _ in range(_SPLITTING_PASSES):  # the correction depends a little on the reference
            self._measured_at = -math.inf
            self.measure(reference, sample)
            if settings.gain:
                bound = settings.max_correction
                self.position = np.clip(self._target, -bound, bound)
                self._lags.settle_at(self.position)
            reference.stand(command - self.position)

    def _learn(self, measured: Array, reference: Reference) -> None:
        """Deflection by inertia is over before the lags could answer it, so it is not learnt."""
        first, *_, applied = self._lags.stages
        inertial = self._largest(reference.acceleration) / self.frequency**2
        half_trust = max(_LEAST_INERTIAL, self._largest(applied))
        trust = 1 / (1 + (inertial / half_trust) ** 4)
        self._target = trust * measured + (1 - trust) * first

    def _expectation(
        self, model: RedundantModel, reference: Reference, sample: Sample
    ) -> Expectation | None:
        """The model at the reference, or None if that is too far from the robot to compare."""
        try:
            desired = model.at(reference.position)
        except ConvergenceError:
            return None
        behind = sample.q - desired.encoders - self.position
        if not reference.moving:  # in motion, a servo's lag would pass for deflection
            self._servo_excess = self.servo.soft * behind
        return desired if self._largest(behind - self._servo_excess) <= _FAR_BEHIND else None

    def _watch_vibration(
        self, reference: Reference, desired: Expectation, sample: Sample, step: float
    ) -> None:
        estimate = self._estimate
        if estimate is None:
            return
        if estimate is not self._method:
            estimate.correction(desired, sample, step)
        damper = self.damper
        if estimate.tracker.suspect:
            damper.distrust(step)
            return
        if estimate.deflection is None or not estimate.tracker.timed:
            damper.lose_sight(step)
            return
        if damper.needs_tuning:
            damper.tune(step, estimate.tracker.estimator.inertia, desired.tcp_jacobian[:3])
        damper.observe(step, estimate.deflection, reference.moving)

    def _forget(self) -> None:
        self._lags = Lags(len(self._scale))
        self.position, self.velocity, self._target = np.zeros((3, len(self._scale)))
        self.saturated = False
        self._compared = None
        self.damper.reset()
        self._measured_at = -math.inf
        self._fastest_rate = _RATE_PER_FREQUENCY * self.frequency

    def _largest(self, values: Array) -> float:
        """Over the joints, in rad or robot sizes."""
        return float(np.abs(values / self._scale).max())


def _by_acceleration(description: Description) -> bool:
    """Whether the sensors show only the tool's acceleration, and neither force nor deflection."""
    return all(kind.senses_motion for kind in kinds_of(description))
