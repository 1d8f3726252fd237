"""The position limits of joints that no motor of their own drives: passive and mimic joints."""

from __future__ import annotations

import functools
import math

import casadi as ca
import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import UnreachableError
from flexkin_ros.mechanics.kernel import Kernel
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.symbolic import column

_SLACK = 1e-6  # rad or m past a limit that counts as on it


class Followers:
    """Checks those joints that carry the tool or lie on a loop, so not a gripper's fingers."""

    def __init__(self, model: Model) -> None:
        description = model.description
        checked = {*description.chain(description.tcp.link), *description.loop_joints}
        self._joints = [
            joint
            for joint in description.joints.values()
            if joint.name in checked
            and (joint.passive or joint.mimic)
            and np.isfinite([joint.limits.lower, joint.limits.upper]).any()
        ]
        self._lower = np.array([joint.limits.lower for joint in self._joints])
        self._upper = np.array([joint.limits.upper for joint in self._joints])
        self._model = model
        positions = model.structure.joint_positions
        self._positions = column(positions[joint.name] for joint in self._joints)

    @functools.cached_property
    def _kernel(self) -> Kernel:
        return self._model.kernel({"positions": self._positions})

    def is_violated(self) -> ca.SX:
        """An expression that is 1 if a joint is beyond its limits, and otherwise 0."""
        violated = ca.SX(0)
        for k, joint in enumerate(self._joints):
            if math.isfinite(joint.limits.lower):
                violated = ca.logic_or(violated, self._positions[k] < joint.limits.lower - _SLACK)
            if math.isfinite(joint.limits.upper):
                violated = ca.logic_or(violated, self._positions[k] > joint.limits.upper + _SLACK)
        return violated

    def violation(self, state: Array, load: Array) -> UnreachableError | None:
        """The error that names a joint beyond its limits in this state, if there is one."""
        if not self._joints:
            return None
        kernel = self._kernel
        kernel["x"][:] = state[: self._model.count]
        kernel["load"][:] = load
        kernel.step()
        positions = kernel["positions"][None]
        return self._worst(positions, self._excess(positions))

    def check_path(self, states: Array, load: Array) -> None:
        """Raise UnreachableError if a joint leaves its range, beyond where it starts."""
        if not self._joints:
            return
        self._kernel["load"][:] = load
        feed = {"x": states[:, : self._model.count]}
        positions = self._kernel.run(feed, ["positions"])["positions"]
        excess = self._excess(positions)
        error = self._worst(positions, excess - np.maximum(excess[0], 0))
        if error is not None:
            raise error

    def _excess(self, positions: Array) -> Array:
        return np.maximum(self._lower - positions, positions - self._upper)

    def _worst(self, positions: Array, excess: Array) -> UnreachableError | None:
        if excess.max() <= _SLACK:
            return None
        row, index = np.unravel_index(excess.argmax(), excess.shape)
        joint = self._joints[index]
        role = "mimic" if joint.mimic else "passive"
        return UnreachableError(
            f"the {role} joint '{joint.name}' would be at {positions[row, index]:.4g}, beyond its "
            f"limits of {joint.limits.lower:g} to {joint.limits.upper:g}",
            joint=joint.name,
        )
