"""The joint positions at which the rigid robot has its TCP where the real one is."""

from __future__ import annotations

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.mechanics.sweep import Sweep
from flexkin_ros.mechanics.task import task_for
from flexkin_ros.poses import pose_error
from flexkin_ros.sensing.joints import motor_scale

# The damping λ. Directions with a singular value below it are given up.
_DAMPING = 0.003
# One pass moves no joint by more than this, in rad or robot sizes.
_MOST_CHANGE = 0.05
_PASSES = 4
# Iteration stops at a step of this size, in rad or robot sizes.
_CONVERGED = 1e-8


class RigidEquivalent:
    """Damped least squares from the encoders: Δq = (JᵀJ + λ² I)⁻¹ Jᵀ e, a few times over.

    Near a singularity the answer therefore stays near the encoders, and misses the TCP a little.
    With under six joints, the position comes before the orientation.
    """

    def __init__(self, rigid: Statics) -> None:
        model = rigid.model
        self._statics = rigid
        self._state = rigid.start
        self._scale = motor_scale(model.description)
        self._weights = task_for(model.description, position_only=False).ranked_weights
        self._limits = model.description.limit("lower"), model.description.limit("upper")
        motion = Sweep(model, model.forces()).motor_motion()
        self._kernel = model.kernel({"jacobian": model.tcp_jacobian @ motion})

    def solve(self, tcp: Array, q: Array, load: Array) -> Array:
        """For a 4x4 pose, near the encoders `q`. Raises ConvergenceError if loops cannot close."""
        kernel = self._kernel
        count = self._statics.model.count
        lower = np.minimum(self._limits[0], q)
        upper = np.maximum(self._limits[1], q)
        kernel["load"][:] = load
        for _ in range(_PASSES):
            found = self._statics.solve(q, load, self._state)
            self._state = found.state
            kernel["x"][:] = found.state[:count]
            kernel.step()
            jacobian = self._weights[:, None] * kernel["jacobian"].reshape(6, -1) * self._scale
            error = self._weights * pose_error(tcp, found.tcp)
            step = np.linalg.solve(
                jacobian.T @ jacobian + _DAMPING**2 * np.eye(len(q)), jacobian.T @ error
            )
            size = np.abs(step).max()
            q = np.clip(q + step * self._scale / max(1, size / _MOST_CHANGE), lower, upper)
            if size < _CONVERGED:
                break
        return q
