"""The estimator's front door, for programs that do not go through ROS or a log file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from flexkin_ros.arrays import Array, finite_vector
from flexkin_ros.errors import InputError
from flexkin_ros.estimation.estimator import Estimator
from flexkin_ros.robot import Robot


@dataclass(frozen=True, eq=False)
class Estimate:
    """Where the tool is, in the base frame and SI units.

    `tcp` is a 4x4 pose, and `covariance` the 3x3 covariance of its position. `force` is what acts
    on the TCP beyond the known payload's weight. The modal method leaves those two NaN.
    `deflections` gives each beam's tip deflection along its local z.
    """

    tcp: Array
    covariance: Array
    force: Array
    deflections: dict[str, float]


class VirtualSensor:
    """Estimates a robot's TCP from its encoders, sample by sample. Not thread-safe.

    `payload` is the known mass in kg. `method` and the modal method's `ends` default to the
    description's.
    """

    def __init__(
        self,
        robot: Robot,
        payload: float = 0.0,
        *,
        method: str | None = None,
        ends: str | None = None,
    ) -> None:
        self._description = robot._description
        self._estimator = Estimator(self._description, method=method, ends=ends)
        self._estimator.load[:] = self._estimator.model.pack_load(payload)

    def update(self, readings: Mapping[str, float]) -> Estimate:
        """Estimate from readings by name. Every motor is needed; a sensor may be absent or NaN.

        Other names are ignored. Raises InputError, or ConvergenceError if no pose fits.
        """
        motors, sensors = self._description.actuated, self._estimator.sensors
        if missing := [name for name in motors if name not in readings]:
            raise InputError(f"the readings lack {', '.join(missing)}")
        q = finite_vector("the motors' readings", [readings[name] for name in motors], motors)
        try:
            sensed = np.array([readings.get(name, np.nan) for name in sensors], dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"the sensors' readings must be numbers: {error}") from error
        found = self._estimator.update(q, sensed)
        bent = dict(zip(self._description.beams, found.deflections[:, 0].tolist(), strict=True))
        return Estimate(found.tcp, found.covariance, found.wrench[:3], bent)
