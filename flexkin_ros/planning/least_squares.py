"""Linear least squares under many inequalities, of which few matter."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from flexkin_ros.arrays import Array
from flexkin_ros.errors import ConvergenceError

_ROUNDS = 80  # of adding the inequalities that are broken
_PIVOTS = 30  # of the non-negative solver, for each inequality
_INFEASIBLE = 1e-12  # a squared residual of the dual below this means that no x is admissible


def minimize(
    hessian: Array, gradient: Array, violated: Callable[[Array], tuple[Array, Array]]
) -> Array:
    """The x that minimises xᵀ H x / 2 + gᵀ x, subject to G x <= h.

    `violated` gives rows of G and h that an x breaks, and none once it is admissible. With
    H = L Lᵀ and z = Lᵀ (x - x₀), about the free minimum x₀, this is the shortest z in a polytope.
    Its dual is min |E y - e| with y >= 0, where e is the last unit vector and each column of E is
    one inequality on z. With the residual r = E y - e, z = -r[:-1] / r[-1]. This is least distance
    programming, from Lawson and Hanson, "Solving Least Squares Problems" (1974).
    Raises ConvergenceError.
    """
    try:
        factor = np.linalg.cholesky(hessian)
    except np.linalg.LinAlgError as error:
        raise ConvergenceError("the optimisation is ill-conditioned") from error
    whitening = solve_triangular(factor, np.eye(len(factor)), lower=True, check_finite=False)
    shift = whitening @ gradient
    size = max(float(np.linalg.norm(shift)), 1e-9)  # z is solved for in this unit
    unconstrained = -whitening.T @ shift
    x = unconstrained
    dual = np.zeros((len(x) + 1, 0))
    target = np.append(np.zeros(len(x)), 1)
    for _ in range(_ROUNDS):
        rows, bounds = violated(x)
        if not len(rows):
            return x
        columns = np.vstack([-whitening @ rows.T, (rows @ unconstrained - bounds) / size])
        dual = np.hstack([dual, columns / np.linalg.norm(columns, axis=0)])
        try:
            multipliers = nnls(dual, target, maxiter=_PIVOTS * dual.shape[1])[0]
        except (RuntimeError, ValueError) as error:
            raise ConvergenceError("the optimisation did not converge") from error
        residual = dual @ multipliers - target
        dual = dual[:, multipliers > 0]  # the others come back if they are broken again
        if -residual[-1] < _INFEASIBLE:
            raise ConvergenceError("the limits leave no room")
        x = unconstrained - size * whitening.T @ residual[:-1] / residual[-1]
    raise ConvergenceError("the optimisation did not converge")
