"""How redundant readings become a correction of the motors."""

from __future__ import annotations

import abc
import math

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.control.redundancy import Expectation
from flexkin_ros.description.data import Description
from flexkin_ros.estimation.estimator import Estimator
from flexkin_ros.mechanics.kernel import Kernel
from flexkin_ros.mechanics.task import task_for
from flexkin_ros.poses import pose_error
from flexkin_ros.sensing.joints import motor_scale
from flexkin_ros.sensing.screen import WILD_DEVIATIONS, Screen

_WILD_ANGLE = 0.15  # rad, or that share of the robot's size: no sag or tolerance is this large
_DAMPING = 1e-3  # bounds the inverse of a singular Jacobian


class Method(abc.ABC):
    """A way to use redundant sensors, behind a `screen` that leaves out the wild ones."""

    def __init__(self, description: Description) -> None:
        sensors = description.sensors.values()
        self._angular = np.array([sensor.angular for sensor in sensors], dtype=bool)
        ratio = np.array([abs(sensor.ratio) for sensor in sensors])
        self._radian = ratio * np.where(self._angular, 1, description.size)
        uncertainty = np.array([sensor.uncertainty for sensor in sensors])
        self._wild = _WILD_ANGLE * self._radian + WILD_DEVIATIONS * uncertainty
        self._scale = motor_scale(description)
        self.screen = Screen(len(sensors))
        self.kernels: tuple[Kernel, ...] = ()

    def correction(
        self, desired: Expectation, q: Array, readings: Array, step: float = math.inf
    ) -> Array | None:
        """Where the encoders should be, less `desired.encoders`; None if no reading can be used.

        `q` is measured, `step` s after the last. A NaN reading is left out.
        """

        def judge(kept: Array) -> float:
            if (np.abs(self._excess(desired, q, kept)) > self._wild).any():
                return math.inf
            return self._surprise(q, kept)

        self.screen.check(readings, judge, step)
        kept = self.screen.kept(readings)
        if self.screen.blames_model or np.isnan(kept).all():
            return None
        return self._solve(desired, q, kept)

    def _surprise(self, q: Array, readings: Array) -> float:
        """The chi-square of readings, for a method that has a model of their errors."""
        return 0.0

    @abc.abstractmethod
    def _solve(self, desired: Expectation, q: Array, readings: Array) -> Array:
        """The correction for the readings that were judged last."""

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

    def _solve(self, desired: Expectation, q: Array, readings: Array) -> Array:
        used = ~np.isnan(readings)
        excess = (self._excess(desired, q, readings) / self._radian)[used]
        rows = (desired.sensor_jacobian / self._radian[:, None])[used]
        normal = np.diag(self._scale**-2.0) + rows.T @ rows
        return np.linalg.solve(normal, -rows.T @ excess)


class Weighted(Method):
    """Moves the estimated TCP onto the desired one.

    The estimate weighs each sensor's `uncertainty` against unknown loads and the `tolerances`.
    `load` is the known load, which the caller may go on writing to.
    """

    def __init__(self, description: Description, load: Array) -> None:
        super().__init__(description)
        self._estimator = Estimator(description, method="loads")
        self._load = load
        self.kernels = (self._estimator.kernel,)
        self._weights = task_for(description, position_only=False).ranked_weights
        self._damping = np.diag((_DAMPING / self._scale) ** 2)

    def _surprise(self, q: Array, readings: Array) -> float:
        self._estimator.load[:] = self._load
        return self._estimator.surprise(q, readings)

    def _solve(self, desired: Expectation, q: Array, readings: Array) -> Array:
        miss = pose_error(desired.tcp, self._estimator.current.tcp)
        miss += desired.tcp_jacobian @ (q - desired.encoders)
        rows = self._weights[:, None] * desired.tcp_jacobian
        return np.linalg.solve(rows.T @ rows + self._damping, rows.T @ (self._weights * miss))
