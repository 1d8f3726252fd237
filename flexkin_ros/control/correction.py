"""The correction from redundant sensors: measured, bounded and smoothed."""

from __future__ import annotations

import math

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.control.damping import Damper
from flexkin_ros.control.methods import Method, PseudoInverse, Weighted
from flexkin_ros.control.redundancy import Expectation, RedundantModel
from flexkin_ros.control.reference import Reference
from flexkin_ros.control.servo import ServoGive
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
_SHAKEN = 5e-4  # rad of inertial deflection at which readings count half, at the least
_MOST_YIELDING = 0.02  # rad, or robot sizes
_NO_ROOM = 1e-15  # rad or m
_LAGS = 4
_SPLITTING_PASSES = 3


class Correction:
    """`position` and `velocity` are what to add to the reference.

    The measured correction does not depend on the applied one, so there is no integrator to wind
    up. It passes through four equal lags, (r / (s + r))⁴. At any frequency above their rate r,
    these delay it by over half a cycle, so what is left of a vibration damps that vibration.
    `frequency` is that of the lowest mode at home, in rad/s. The `damper`'s yielding is included.
    """

    def __init__(self, description: Description, method: str, damping: bool = False) -> None:
        self._scale = motor_scale(description)
        has_sensors = bool(description.sensors or description.instruments)
        estimates = has_sensors and (method == "weighted" or damping)
        inverts = bool(description.sensors) and method == "pseudo_inverse"
        model = RedundantModel(description) if estimates or inverts else None
        self.servo = ServoGive(description, model)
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
        self._unforeseen_give = np.zeros(len(self._scale))
        self._clock = 0.0
        self._lags: Array
        self._wanted: Array
        self.position: Array
        self._measured_at: float
        self._compared: tuple[float, Array] | None  # the latest sample's step and encoders
        self._forget()

    def compile(self, wait: bool) -> None:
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
            return f"damping has backed off to {authority:.0%}: the vibration did not decay"
        if self._estimate is not None and not self._estimate.tracker.timed:
            return "damping is idle: it needs `use_stamps`, and even stamps at 40 Hz or more"
        return ""

    def check_payload(self, payload: float) -> None:
        """Raises BucklingError if the robot cannot carry it at home."""
        if self._model is not None:
            model = self._model.model
            self._model.statics.solve(model.home[model.actuated], model.pack_load(payload))

    def set_payload(self, payload: float) -> None:
        """Under one that the model cannot carry, there is no correction."""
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
        if self._model is not None:
            self._model.set_held(held)

    def faults(self, timeout: float) -> dict[str, str]:
        """The sensors that are not in use, each with "silent" or "disagrees"."""
        if self._method is None:
            return {}
        screen = self._method.screen
        silent = self._clock - self._heard_at > timeout
        is_poor = self._estimate is not None and self._estimate.tracker.agreement.is_poor
        doubted = screen.blames_model or is_poor
        return {
            name: "silent" if silent[k] else "disagrees"
            for k, name in enumerate(self._method.names)
            if silent[k] or doubted or k in screen.left_out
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
        wanted = self._method.correction(desired, sample, step)
        self._watch_vibration(reference, desired, sample, step)
        if not self._corrects:  # what it had yielded when it was frozen
            self._wanted = 0 * self._wanted
        elif wanted is not None and np.isfinite(wanted).all():
            # Deflection by inertia is over before the lags could answer it, so it is not learnt.
            shaken = self._most(reference.acceleration) / self.frequency**2
            trust = 1 / (1 + (shaken / max(_SHAKEN, self._most(self._lags[-1]))) ** 4)
            self._wanted = trust * (wanted - self._unforeseen_give) + (1 - trust) * self._lags[0]
        if self.frequency < math.inf:
            # If an unknown mass causes the miss, it lowers the first mode by Dunkerley's rule.
            sag = math.hypot(*desired.tcp_jacobian[:3] @ self._lags[-1])
            self._fastest_rate = (self.frequency**-2 + sag / GRAVITY) ** -0.5 / 2

    def advance(self, period: float, settings: ControllerSettings) -> None:
        """Move the lags on by `period` s."""
        self._clock += period
        if self._method is None:
            return
        peak = float(np.abs(self._wanted).max())
        self.saturated = peak > settings.max_correction
        target = self._wanted * (settings.max_correction / peak if self.saturated else 1)
        rate = min(settings.gain, self._fastest_rate)
        span = rate * period
        a, b, c, d = (math.exp(-span) * term for term in (1, span, span**2 / 2, span**3 / 6))
        decay = np.array([[a, 0, 0, 0], [b, a, 0, 0], [c, b, a, 0], [d, c, b, a]])
        self._lags = lags = target + decay @ (self._lags - target)
        lead = min(1.0, settings.derivative_gain * rate)
        ahead, self.position = lags[2:] + lead * (lags[1:3] - lags[2:])
        self.velocity = rate * (ahead - self.position)
        self.position = self.position + self.damper.position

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
        self._wanted = self.position.copy()
        self._lags[:] = self.position
        self.velocity = 0 * self.position
        self.damper.reset()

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
                self._lags[:] = self.position = np.clip(self._wanted, -bound, bound)
            reference.stand(command - self.position)

    def _expectation(
        self, model: RedundantModel, reference: Reference, sample: Sample
    ) -> Expectation | None:
        """The model at the reference, or None if that is too far from the robot to compare."""
        try:
            desired = model.at(reference.position)
        except ConvergenceError:
            return None
        behind = sample.q - desired.encoders - self.position
        if not reference.moving:  # in motion, a servo's lag would pass for give
            self._unforeseen_give = self.servo.soft * behind
        return desired if self._most(behind - self._unforeseen_give) <= _FAR_BEHIND else None

    def _watch_vibration(
        self, reference: Reference, desired: Expectation, sample: Sample, step: float
    ) -> None:
        estimate = self._estimate
        if estimate is None:
            return
        if estimate is not self._method:
            estimate.correction(desired, sample, step)
        damper = self.damper
        if estimate.deflection is None or not estimate.tracker.timed:
            damper.lose_sight(step)
            return
        if damper.needs_tuning:
            damper.tune(step, estimate.tracker.estimator.inertia, desired.tcp_jacobian[:3])
        damper.observe(step, estimate.deflection, reference.moving)

    def _forget(self) -> None:
        self._lags = np.zeros((_LAGS, len(self._scale)))
        self.position, self.velocity, self._wanted = np.zeros((3, len(self._scale)))
        self.saturated = False
        self._compared = None
        self.damper.reset()
        self._measured_at = -math.inf
        self._fastest_rate = self.frequency / 2

    def _most(self, values: Array) -> float:
        return float(np.abs(values / self._scale).max())


def _by_acceleration(description: Description) -> bool:
    """Whether the sensors show only the tool's acceleration, and neither force nor deflection."""
    return all(kind.senses_motion for kind in kinds_of(description))
