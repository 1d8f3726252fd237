"""How redundant readings become a correction of the motors, and which readings to believe."""

from __future__ import annotations

import abc
import math

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.control.redundancy import Expectation, motor_scale
from flexkin_ros.control.screening import WILD_DEVIATIONS, Screen
from flexkin_ros.description.data import Description
from flexkin_ros.estimation.estimator import Estimator
from flexkin_ros.mechanics.kernel import Kernel
from flexkin_ros.mechanics.task import task_for
from flexkin_ros.poses import pose_error

_WILD_ANGLE = 0.15  # rad, or that share of the robot's size: no sag or tolerance is this large
_DAMPING = 1e-3  # bounds the inverse of a singular Jacobian


class Method(abc.ABC):
    """A way to use redundant sensors. It keeps no memory of earlier samples."""

    def __init__(self, description: Description) -> None:
        sensors = description.sensors.values()
        self._angular = np.array([sensor.angular for sensor in sensors], dtype=bool)
        ratio = np.array([abs(sensor.ratio) for sensor in sensors])
        self._radian = ratio * np.where(self._angular, 1, description.size)
        uncertainty = np.array([sensor.uncertainty for sensor in sensors])
        self._wild = _WILD_ANGLE * self._radian + WILD_DEVIATIONS * uncertainty
        self._scale = motor_scale(description)
        self.kernels: tuple[Kernel, ...] = ()

    @abc.abstractmethod
    def correction(
        self, desired: Expectation, q: Array, readings: Array
    ) -> tuple[Array | None, Array]:
        """Where the encoders should be, less `desired.encoders`, and a mask of wild sensors.

        `q` is measured; a NaN reading is left out. None means that no reading could be used.
        """

    def _excess(self, desired: Expectation, q: Array, readings: Array) -> Array:
        """What the sensors read beyond what the motors explain."""
        excess = readings - desired.readings - desired.sensor_jacobian @ (q - desired.encoders)
        return excess - self._angular * math.tau * np.round(excess / math.tau)


class PseudoInverse(Method):
    """Marquet et al. (2002): least squares on the motors' and the sensors' errors together.

    Each sensor counts in units of what it measures, so a gear ratio does not change its weight.
    """

    def correction(
        self, desired: Expectation, q: Array, readings: Array
    ) -> tuple[Array | None, Array]:
        excess = self._excess(desired, q, readings)
        used, wild = np.abs(excess) <= self._wild, np.abs(excess) > self._wild
        if not used.any():
            return None, wild
        rows = (desired.sensor_jacobian / self._radian[:, None])[used]
        # This is q + M⁺ (extended error) - desired, in which the motors' own error cancels.
        normal = np.diag(self._scale**-2.0) + rows.T @ rows
        return np.linalg.solve(normal, -rows.T @ (excess / self._radian)[used]), wild


class Weighted(Method):
    """Moves the estimated TCP onto the desired one.

    The estimate weighs each sensor's `uncertainty` against unknown loads and the `tolerances`.
    `load` is the known load, which the caller may go on writing to.
    """

    def __init__(self, description: Description, load: Array) -> None:
        super().__init__(description)
        self._estimator, self._load = Estimator(description, method="loads"), load
        self.kernels = (self._estimator.kernel,)
        self._weights = task_for(description, position_only=False).ranked_weights
        self._damping = np.diag((_DAMPING / self._scale) ** 2)
        self._screen = Screen(self._estimator)

    def correction(
        self, desired: Expectation, q: Array, readings: Array
    ) -> tuple[Array | None, Array]:
        wild = np.abs(self._excess(desired, q, readings)) > self._wild
        self._estimator.load[:] = self._load
        estimate, blamed = self._screen.consistent(q, np.where(wild, np.nan, readings))
        wild[blamed] = True
        if estimate is None:
            return None, wild
        miss = pose_error(desired.tcp, estimate.tcp) + desired.tcp_jacobian @ (q - desired.encoders)
        rows = self._weights[:, None] * desired.tcp_jacobian
        return np.linalg.solve(rows.T @ rows + self._damping, rows.T @ (self._weights * miss)), wild
