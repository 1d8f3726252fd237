"""How redundant readings become a correction of the motors."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.control.redundancy import Expectation
from flexkin_ros.description.data import Description
from flexkin_ros.description.settings import EstimatorSettings
from flexkin_ros.errors import ConvergenceError
from flexkin_ros.estimation.estimator import Estimate
from flexkin_ros.estimation.tracker import Tracker
from flexkin_ros.mechanics.model import PAYLOAD_MASS
from flexkin_ros.mechanics.task import task_for
from flexkin_ros.poses import pose_error
from flexkin_ros.sensing.joints import motor_scale
from flexkin_ros.sensing.sample import Sample
from flexkin_ros.sensing.screen import WILD_DEVIATIONS, Screen

_WILD_ANGLE = 0.15  # rad, or that share of the robot's size: no sag or tolerance is this large
_BETWEEN_READINGS = 0.025  # s for which the estimate bridges a slower instrument's
_DAMPING = 1e-3  # bounds the inverse of a singular Jacobian


class Method(abc.ABC):
    """A way to use the sensors that it `names`, behind a `screen` that leaves out the wild ones."""

    screen: Screen

    def __init__(self, description: Description) -> None:
        sensors = description.sensors.values()
        self._angular = np.array([sensor.angular for sensor in sensors], dtype=bool)
        self._radian = np.array([sensor.radian(description.size) for sensor in sensors])
        uncertainty = np.array([sensor.uncertainty for sensor in sensors])
        self._wild = _WILD_ANGLE * self._radian + WILD_DEVIATIONS * uncertainty
        self._scale = motor_scale(description)
        self.names = tuple(description.sensors)

    @abc.abstractmethod
    def correction(self, desired: Expectation, sample: Sample, step: float) -> Array | None:
        """Where the encoders should be, less `desired.encoders`; None if no reading can be used.

        The sample comes `step` s after the last. Infinity says that the robot is found at rest.
        """

    def _is_wild(self, desired: Expectation, q: Array, readings: Array) -> bool:
        excess = self._excess(desired, q, readings[: len(self._wild)])
        return bool((np.abs(excess) > self._wild).any())

    def _excess(self, desired: Expectation, q: Array, readings: Array) -> Array:
        """What the sensors read beyond what the motors explain."""
        excess = readings - desired.readings - desired.sensor_jacobian @ (q - desired.encoders)
        with np.errstate(invalid="ignore"):
            return excess - self._angular * math.tau * np.round(excess / math.tau)


class PseudoInverse(Method):
    """Marquet et al. (2002): least squares on the motors' and the sensors' errors together.

    The correction c minimises |c|² + |S c + e|², where S is the sensors' Jacobian and e their
    excess. Each sensor counts in units of what it measures, so a gear does not change its weight.
    """

    def __init__(self, description: Description) -> None:
        super().__init__(description)
        self.screen = Screen([1] * len(self.names))

    def correction(self, desired: Expectation, sample: Sample, step: float) -> Array | None:
        q = sample.q
        readings = sample.readings[: len(self.names)]
        self.screen.check(
            readings, lambda kept: math.inf if self._is_wild(desired, q, kept) else 0.0, step
        )
        readings = self.screen.kept(readings)
        used = ~np.isnan(readings)
        if self.screen.blames_model or not used.any():
            return None
        excess = (self._excess(desired, q, readings) / self._radian)[used]
        rows = (desired.sensor_jacobian / self._radian[:, None])[used]
        normal = np.diag(self._scale**-2.0) + rows.T @ rows
        return np.linalg.solve(normal, -rows.T @ excess)


class Weighted(Method):
    """Moves the estimated TCP onto the desired one.

    The estimate weighs each sensor's `uncertainty` against unknown loads and the `tolerances`.
    `load` is the known load, which the caller may go on writing to. Sensors that disagree with the
    model for long would make things worse, so they ask for no correction. `deflection` is where
    the TCP was last seen, less where the model has it at rest, in m; None if it was not seen.
    """

    def __init__(self, description: Description, load: Array) -> None:
        super().__init__(description)
        settings = EstimatorSettings.of(description).changed({"method": "loads"})
        self.tracker = Tracker(description, settings)
        self.screen = self.tracker.screen
        self.names = tuple(kind.name for kind in self.tracker.estimator.kinds)
        self.deflection: Array | None = None
        self._blind_for = 0.0  # s
        self._longest_blindness = _BETWEEN_READINGS if description.instruments else 0.0
        self._load = load
        self._weights = task_for(description, position_only=False).ranked_weights
        self._damping = np.diag((_DAMPING / self._scale) ** 2)

    def track(
        self, sample: Sample, step: float, veto: Callable[[Array], bool] | None = None
    ) -> Estimate | None:
        """Give the estimator a sample. It needs every one, even while nothing is corrected."""
        first = math.isinf(step)
        self.deflection = None
        self.tracker.set_payload(float(self._load[PAYLOAD_MASS]))
        timed_sample = sample._replace(first=first, step=0.0 if first else step)
        try:
            return self.tracker.update(timed_sample, veto)
        except ConvergenceError:
            return None

    def correction(self, desired: Expectation, sample: Sample, step: float) -> Array | None:
        tracker = self.tracker
        q = sample.q
        found = self.track(sample, step, lambda readings: self._is_wild(desired, q, readings))
        if found is None:
            return None
        self._blind_for = (self._blind_for + step) if np.isnan(tracker.readings).all() else 0.0
        if self.screen.blames_model or self._blind_for > self._longest_blindness:
            return None
        if math.isinf(step):
            tracker.judge_at_rest()
        if tracker.agreement.is_poor:
            return np.zeros(len(q))
        miss = pose_error(desired.tcp, found.tcp)
        miss += desired.tcp_jacobian @ (q - desired.encoders)
        self.deflection = -miss[:3]
        rows = self._weights[:, None] * desired.tcp_jacobian
        return np.linalg.solve(rows.T @ rows + self._damping, rows.T @ (self._weights * miss))
