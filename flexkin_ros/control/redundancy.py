"""The redundant kinematic model: what every encoder and sensor should read, with Jacobians."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from flexkin_ros.arrays import Array, Numbers
from flexkin_ros.description.data import Description
from flexkin_ros.errors import ConvergenceError
from flexkin_ros.mechanics.model import PAYLOAD_MASS, Model
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.mechanics.sweep import Sweep

_PARTS = ("tcp", "encoders", "readings", "tcp_jacobian", "sensor_jacobian")
# A failed solve is not repeated for a command within this distance of it, in rad or m.
_SAME_POSE = 0.1


@dataclass(frozen=True, eq=False)
class Expectation:
    """What the nominal robot does at rest under a command, in SI units.

    `tcp` is a 4x4 pose in the base frame. The Jacobians have a column for each motor. Their rows
    are the TCP's translation and rotation in base axes, and each sensor's reading.
    """

    tcp: Array
    encoders: Array
    readings: Array
    tcp_jacobian: Array
    sensor_jacobian: Array


class RedundantModel:
    """Predicts readings under `load`, which may be written to. Not thread-safe.

    The Jacobians leave out how the sag changes with the pose, so they are exact for rigid robots.
    """

    def __init__(self, description: Description) -> None:
        self.model = model = Model(description)
        self.statics = Statics(model)
        self.load = model.pack_load()
        motion = Sweep(model, model.forces()).motor_motion()
        jacobians = model.tcp_jacobian @ motion, ca.jacobian(model.readings, model.x) @ motion
        parts = (model.tcp.matrix, model.encoders, model.readings, *jacobians)
        self._kernel = model.kernel(dict(zip(_PARTS, parts, strict=True)))
        self.kernels = self.statics.kernel, self._kernel
        self._state: Array | None = None
        self._last: tuple[bytes, Expectation] | None = None
        self._failure: tuple[Array, Array, ConvergenceError] | None = None

    def set_payload(self, payload: float) -> None:
        """Set the mass at the TCP, in kg."""
        self.load[PAYLOAD_MASS] = payload

    def set_held(self, held: Array) -> None:
        """Set the positions of the driven joints outside the group, in rad or m."""
        self.load[self.model.held] = held

    def at(self, q: Numbers) -> Expectation:
        """The expectation for the command `q`. Raises SingularityError or BucklingError."""
        q = np.asarray(q, dtype=float)
        kernel = self._kernel
        key = q.tobytes() + self.load.tobytes()
        if self._last is None or self._last[0] != key:
            self._state = self._solve(q)
            kernel["load"][:] = self.load
            kernel["x"][:] = self._state[: self.model.count]
            kernel.step()
            values = [kernel[name].copy() for name in _PARTS[:3]]
            jacobians = [kernel[name].reshape(-1, len(q)).copy() for name in _PARTS[3:]]
            self._last = key, Expectation(*values, *jacobians)
        return self._last[1]

    def _solve(self, q: Array) -> Array:
        """Solve the statics. Failing is slow, so a failure is cached for its pose and load."""
        if self._failure is not None:
            failed_q, failed_load, error = self._failure
            if np.array_equal(self.load, failed_load) and np.abs(q - failed_q).max() < _SAME_POSE:
                raise error.with_traceback(None)
        try:
            return self.statics.solve(q, self.load, self._state).state
        except ConvergenceError as error:
            self._failure = q.copy(), self.load.copy(), error
            raise
