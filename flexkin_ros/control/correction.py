"""The correction from redundant sensors: measured, screened, bounded and smoothed."""

from __future__ import annotations

import math

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.control.methods import PseudoInverse, Weighted
from flexkin_ros.control.redundancy import RedundantModel
from flexkin_ros.control.reference import Reference
from flexkin_ros.control.settings import Settings
from flexkin_ros.description.data import Description
from flexkin_ros.errors import ConvergenceError
from flexkin_ros.mechanics.modes import ModalAnalysis

_MEASURING_PERIOD = 0.0035  # s: faster samples tell the slow filter nothing more
_RETRY_TIME = 1.0  # s until a dropped sensor is examined again
_FAR_BEHIND = 0.05  # rad of following error at which the linearisation is no longer trusted
_SHAKEN = 5e-4  # rad of inertial deflection at which readings count half


class Correction:
    """`position` and `velocity` are what to add to the reference.

    The measured correction does not depend on the applied one, so there is no integrator to wind
    up. It passes through four equal lags. At any frequency above their rate, these delay it by
    over half a cycle, so what is left of a vibration damps that vibration instead of feeding it.
    """

    def __init__(self, description: Description, method: str) -> None:
        self._names = tuple(description.sensors)
        self._soft = np.array(
            [bool(description.joints[name].servo_stiffness) for name in description.actuated]
        )
        self._method: PseudoInverse | None = None
        self._model: RedundantModel | None = None
        self.frequency = math.inf  # rad/s, of the lowest mode at home
        corrects = bool(self._names) and method != "joint"
        if corrects or self._soft.any():
            self._model = RedundantModel(description)
        if corrects and self._model is not None:
            self._modal = ModalAnalysis(self._model.statics)
            self._method = (
                Weighted(description, self._model.load)
                if method == "weighted"
                else PseudoInverse(description)
            )
        self._stages = np.zeros((5, len(self._soft)))  # the input, then each lag's output
        self._heard, self._retry = np.zeros(len(self._names)), np.zeros(len(self._names))
        self._clock = self._measured = 0.0
        self.restart()

    def restart(self) -> None:
        """Forget the correction."""
        self._stages[:] = 0
        self.position, self.velocity, self._extra_give = np.zeros((3, len(self._soft)))
        self.saturated, self._measured = False, -math.inf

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
        if self._model is None or not self._soft.any():
            return 0 * command
        try:
            return self._model.at(command).encoders - command + self._extra_give
        except ConvergenceError:
            return 0 * command

    def faults(self, timeout: float) -> dict[str, str]:
        """The sensors that are not in use, each with "silent" or "disagrees"."""
        if self._method is None:
            return {}
        silent, dropped = self._clock - self._heard > timeout, self._clock < self._retry
        return {
            name: "silent" if silent[k] else "disagrees"
            for k, name in enumerate(self._names)
            if silent[k] or dropped[k]
        }

    def measure(self, reference: Reference, q: Array, readings: Array, bound: Array) -> None:
        """Take in the encoders `q` and the readings that belong to the `reference` now."""
        if self._method is None or self._model is None:
            return
        usable = np.isfinite(readings)
        self._heard[usable] = self._clock
        if self._clock - self._measured < _MEASURING_PERIOD or not usable.any():
            return
        self._measured, scale = self._clock, self._model.model.scale[: len(q)]
        try:
            desired = self._model.at(reference.position)
        except ConvergenceError:
            return
        behind = q - desired.encoders - self.position
        if np.abs((behind - self._extra_give) / scale).max() > _FAR_BEHIND + 0.2 * self._soft.any():
            return
        usable &= self._clock >= self._retry - 2 * _MEASURING_PERIOD
        wanted, wild = self._method.correction(desired, q, np.where(usable, readings, np.nan))
        self._retry[wild] = self._clock + _RETRY_TIME
        if wanted is None:
            return
        if not reference.moving:  # in motion, a servo's lag would pass for give
            self._extra_give = self._soft * behind
        wanted -= self._extra_give
        excess = float((np.abs(wanted) / np.maximum(bound, 1e-300)).max())
        if not math.isfinite(excess):
            return
        self.saturated = excess > 1
        # Deflection by inertia is over before the filter could answer it, so it is not learnt.
        shaken = np.abs(reference.acceleration / scale).max() / (self.frequency**2 * _SHAKEN)
        trust = 1 / (1 + shaken**4)
        self._stages[0] = trust * wanted / max(1, excess) + (1 - trust) * self._stages[1]

    def settle(self) -> None:
        """Take the last measurement in full at once."""
        self._stages[1:] = self._stages[0]
        self.position = self._stages[0].copy()

    def advance(self, period: float, settings: Settings) -> None:
        """Move the filter on by `period` s."""
        self._clock += period
        if self._method is None:
            return
        rate, stages = settings.gain, self._stages
        lag = rate * period
        a, b, c, d = (math.exp(-lag) * term for term in (1, lag, lag**2 / 2, lag**3 / 6))
        decay = np.array([[a, 0, 0, 0], [b, a, 0, 0], [c, b, a, 0], [d, c, b, a]])
        stages[1:] = stages[0] + decay @ (stages[1:] - stages[0])
        lead = min(1.0, settings.derivative_gain * rate)
        self.position = stages[4] + lead * (stages[3] - stages[4])
        ahead = stages[3] + lead * (stages[2] - stages[3])
        self.velocity = rate * (ahead - self.position)
