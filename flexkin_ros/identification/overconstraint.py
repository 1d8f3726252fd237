"""Which placements may move in a mechanism that only assembles because it is exactly planar."""

from __future__ import annotations

import casadi as ca
import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.errors import SingularityError
from flexkin_ros.mechanics.closure import Closure
from flexkin_ros.mechanics.loops import loop_constraints
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.tree import Coordinates

_TOLERANCE = 1e-3  # of a placement's error, left as a gap


def free_placements(description: Description, names: list[str], q: Array) -> list[str]:
    """Those of `names` whose change the passive joints take up, at home and at some of `q`."""
    if not description.loops:
        return names
    model = Model(description, rigid=True, variables=names)
    links = model.structure.links
    coordinates = Coordinates(model.x)
    loops = description.loops.values()
    gaps = ca.vertcat(*(loop_constraints(p, links, coordinates, model.size)[0] for p in loops))
    if model.passive_rank == gaps.numel():
        return names
    parts = {"joints": model.x[model.passive, 0], "placements": model.variable}
    kernel = model.kernel({name: ca.jacobian(gaps, part) for name, part in parts.items()})
    closure = Closure(model, model.nominal)
    jammed = np.zeros(len(names), dtype=bool)
    for motors in (model.home[model.actuated], q[0], q[len(q) // 2], q[-1]):
        try:
            kernel["x"][:] = closure.assemble(motors)
        except SingularityError:  # the fit will name that row
            continue
        kernel.step()
        # The left null space holds the gaps that the passive joints cannot close.
        left = np.linalg.svd(kernel["joints"].reshape(gaps.numel(), -1))[0]
        unmet = left[:, model.passive_rank :]
        jammed |= np.linalg.norm(unmet.T @ kernel["placements"], axis=0) > _TOLERANCE * model.size
    return [name for name, stuck in zip(names, jammed, strict=True) if not stuck]
