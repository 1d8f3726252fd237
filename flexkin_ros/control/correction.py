"""The correction from redundant sensors: measured, screened, bounded and smoothed."""

from __future__ import annotations

import math

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.control.methods import Method, PseudoInverse, Weighted
from flexkin_ros.control.redundancy import Expectation, RedundantModel, motor_scale
from flexkin_ros.control.reference import Reference
from flexkin_ros.control.screening import RETRY_TIME
from flexkin_ros.control.settings import Settings
from flexkin_ros.description.data import Description
from flexkin_ros.errors import ConvergenceError
from flexkin_ros.mechanics.modes import ModalAnalysis

_MEASURING_PERIOD = 0.0035  # s: faster samples tell the slow filter nothing more
_FAR_BEHIND = 0.05  # rad of following error at which the linearisation is no longer trusted
_GRAVITY = 9.81  # m/s²
_SHAKEN = 5e-4  # rad of inertial deflection at which readings count half, at the least


class Correction:
    """`position` and `velocity` are what to add to the reference.

    The measured correction does not depend on the applied one, so there is no integrator to wind
    up. It passes through four equal lags. At any frequency above their rate, these delay it by
    over half a cycle, so what is left of a vibration damps that vibration instead of feeding it.
    """

    def __init__(self, description: Description, method: str) -> None:
        self._names, self._scale = tuple(description.sensors), motor_scale(description)
        joints = [description.joints[name] for name in description.actuated]
        self._soft = np.array([bool(joint.servo_stiffness) for joint in joints])
        corrects = bool(self._names) and method != "joint"
        self._model = RedundantModel(description) if corrects or self._soft.any() else None
        self._method: Method | None = None
        if corrects and self._model is not None:
            self._modal = ModalAnalysis(self._model.statics)
            self._method = (
                Weighted(description, self._model.load)
                if method == "weighted"
                else PseudoInverse(description)
            )
        self.frequency = math.inf  # rad/s, of the lowest mode at home
        self._heard, self._retry = np.zeros((2, len(self._names)))
        self._dropped = np.zeros(len(self._names), dtype=bool)
        self._extra_give, self._clock = 0 * self._scale, 0.0
        self._forget()

    def _forget(self) -> None:
        self._lags = np.zeros((4, len(self._scale)))
        self.position, self.velocity, self._wanted = np.zeros((3, len(self._scale)))
        self.saturated, self._measured, self._fastest = False, -math.inf, self.frequency / 2

    def compile(self, wait: bool) -> None:
        for part in (self._model, self._method):
            for kernel in part.kernels if part else ():
                kernel.compile(wait)

    def set_payload(self, payload: float) -> None:
        """Raises BucklingError, and changes nothing, if the robot cannot carry it at home."""
        if self._model is not None:
            model = self._model.model
            home, load = model.home[model.actuated], model.pack_load(payload)
            self._model.statics.solve(home, load)
            if self._method is not None:
                lowest = min(self._modal.modes(home, load).frequencies, default=math.inf)
                self.frequency = math.tau * float(lowest)
            self._model.load[:] = load

    def give(self, command: Array) -> Array:
        """What soft servos' encoders should read beyond `command`; zero for stiff ones."""
        expected = self._expect(command) if self._soft.any() else None
        return self._extra_give + (0 if expected is None else expected.encoders - command)

    def faults(self, timeout: float) -> dict[str, str]:
        """The sensors that are not in use, each with "silent" or "disagrees"."""
        silent = self._clock - self._heard > timeout
        return {
            name: "silent" if silent[k] else "disagrees"
            for k, name in enumerate(self._names)
            if self._method is not None and (silent[k] or self._dropped[k])
        }

    def measure(self, reference: Reference, q: Array, readings: Array) -> None:
        """Take in the encoders `q` and the readings that belong to the `reference` now."""
        usable = np.isfinite(readings)
        self._heard[usable] = self._clock
        if self._clock - self._measured < _MEASURING_PERIOD:
            return
        self._measured, desired = self._clock, self._expect(reference.position)
        if desired is None:
            return
        behind = q - desired.encoders - self.position
        if not reference.moving:  # in motion, a servo's lag would pass for give
            self._extra_give = self._soft * behind
        if self._method is None or self._most(behind - self._extra_give) > _FAR_BEHIND:
            return
        usable &= self._clock >= self._retry
        wanted, wild = self._method.correction(desired, q, np.where(usable, readings, np.nan))
        self._dropped[usable], self._retry[wild] = wild[usable], self._clock + RETRY_TIME
        if wanted is not None and np.isfinite(wanted).all():
            # Deflection by inertia is over before the lags could answer it, so it is not learnt.
            shaken = self._most(reference.acceleration) / self.frequency**2
            trust = 1 / (1 + (shaken / max(_SHAKEN, self._most(self.position))) ** 4)
            self._wanted = trust * (wanted - self._extra_give) + (1 - trust) * self._lags[0]
        if self.frequency < math.inf:
            # If an unknown mass causes the miss, it lowers the first mode by Dunkerley's rule.
            sag = math.hypot(*desired.tcp_jacobian[:3] @ self.position)
            self._fastest = (self.frequency**-2 + sag / _GRAVITY) ** -0.5 / 2

    def advance(self, period: float, settings: Settings) -> None:
        """Move the lags on by `period` s."""
        self._clock += period
        if self._method is None:
            return
        peak, rate = float(np.abs(self._wanted).max()), min(settings.gain, self._fastest)
        self.saturated = peak > settings.max_correction
        target = self._wanted * (settings.max_correction / peak if self.saturated else 1)
        span = rate * period
        a, b, c, d = (math.exp(-span) * term for term in (1, span, span**2 / 2, span**3 / 6))
        decay = np.array([[a, 0, 0, 0], [b, a, 0, 0], [c, b, a, 0], [d, c, b, a]])
        self._lags = lags = target + decay @ (self._lags - target)
        lead = min(1.0, settings.derivative_gain * rate)
        ahead, self.position = lags[2:] + lead * (lags[1:3] - lags[2:])
        self.velocity = rate * (ahead - self.position)

    def assume_applied(
        self, reference: Reference, command: Array, q: Array, readings: Array, settings: Settings
    ) -> None:
        """Start afresh, and split `command` into the `reference` and a settled correction."""
        self._forget()
        reference.stand(command)
        for _ in range(3):  # the correction depends a little on the reference that it implies
            self._measured = -math.inf
            self.measure(reference, q, readings)
            if settings.gain:
                bound = settings.max_correction
                self._lags[:] = self.position = np.clip(self._wanted, -bound, bound)
            reference.stand(command - self.position)

    def _expect(self, q: Array) -> Expectation | None:
        try:
            return None if self._model is None else self._model.at(q)
        except ConvergenceError:
            return None

    def _most(self, values: Array) -> float:
        return float(np.abs(values / self._scale).max())
