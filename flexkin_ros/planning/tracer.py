"""Forward and inverse kinematics for many points along a path."""

from __future__ import annotations

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import SingularityError
from flexkin_ros.mechanics.inverse import SWEEPS, InverseKinematics
from flexkin_ros.mechanics.statics import Statics

_TOLERANCE = 1e-7  # of the weighted miss: rad, or that share of the robot's size
# The relaxation factor and the number of passes of each attempt. Soft arms need the second.
_ATTEMPTS = ((1.0, SWEEPS), (0.4, 8 * SWEEPS))
# A path keeps the lesser of these shares of a distance from parallel singularities.
_SHARE_OF_HOME_MARGIN = 0.04
_SHARE_OF_START_MARGIN = 0.9


class Tracer:
    """Solves one model along paths. A state is a row of coordinates and loop reactions.

    `needed` marks the motors that a plan may move.
    """

    def __init__(self, statics: Statics, rigid: Statics) -> None:
        self.statics = statics
        self.model = statics.model
        self.inverse = InverseKinematics(statics, rigid)
        model = self.model
        self.needed = np.isin(model.description.actuated, model.description.needed)
        self._observer = model.kernel({"tcp": model.tcp.matrix, "loops": model.passive_jacobian})

    def motors(self, states: Array) -> Array:
        """The actuated joints' columns of one state, or of rows of them."""
        return states[..., self.model.actuated]

    def poses(self, states: Array, load: Array) -> Array:
        """The TCP at each state. Raises SingularityError if one is near a parallel singularity."""
        self._observer["load"][:] = load
        observed = self._observer.run({"x": states[:, : self.model.count]}, ("tcp", "loops"))
        margin = self.statics.closure.margin(observed["loops"])
        if not margin.min() >= min(_SHARE_OF_HOME_MARGIN, _SHARE_OF_START_MARGIN * margin[0]):
            where = np.round(observed["tcp"][margin.argmin(), :3, 3], 4).tolist()
            raise SingularityError(f"the path meets a parallel singularity near {where}")
        return observed["tcp"]

    def reach(
        self, target: Array, is_point: bool, near: Array, load: Array, force: Array | None = None
    ) -> Array:
        """The state, close to `near`, whose TCP is on the 4x4 `target`.

        With too few joints for an orientation, that may miss by any angle.
        Raises as `inverse.solve` does.
        """
        kernel = self.inverse.kernel
        task = self.inverse.tasks[is_point]
        kernel["target"][:] = target
        kernel["load"][:] = load
        kernel["weights"][:] = task.ranked_weights
        kernel["force"][:] = 0 if force is None else force
        for relaxation, passes in _ATTEMPTS:
            kernel["relaxation"][:] = relaxation
            kernel.state[:] = near
            if converged := kernel.solve(passes):
                break
        kernel["relaxation"][:] = 1
        kernel["force"][:] = 0
        miss = task.required * task.units * kernel["miss"]
        if converged and miss @ miss <= _TOLERANCE**2:
            return kernel.state.copy()
        goal = target[:3, 3] if is_point else target
        return self.inverse.solve(
            goal, self.motors(near), load, start=near, force=force, orientation_tolerance=np.inf
        ).state

    def reach_all(
        self, targets: Array, is_point: bool, near: Array, load: Array, forces: Array | None = None
    ) -> Array:
        """`reach` for each row of `targets`, `near` and `forces`."""
        kernel = self.inverse.kernel
        task = self.inverse.tasks[is_point]
        forces = np.zeros((len(near), self.model.count)) if forces is None else forces
        kernel["load"][:] = load
        kernel["weights"][:] = task.ranked_weights
        feed = {"target": targets, "state": near, "force": forces}
        found = kernel.run(feed, ("state", "miss", "error"), limit=SWEEPS, solve=True)
        kernel["force"][:] = 0
        miss = np.linalg.norm(task.required * task.units * found["miss"], axis=1)
        has_arrived = (found["error"][:, 0] <= 1) & (miss <= _TOLERANCE)
        for k in np.flatnonzero(~has_arrived):
            found["state"][k] = self.reach(targets[k], is_point, near[k], load, forces[k])
        return found["state"]
