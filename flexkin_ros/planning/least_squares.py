"""Linear least squares under many inequalities, of which few matter."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import ConvergenceError

_ROUNDS = 80
_PIVOTS = 30  # for each inequality
_INFEASIBLE = 1e-12


def minimize(
    hessian: Array, gradient: Array, violated: Callable[[Array], tuple[Array, Array]]
) -> Array:
    """The x that minimises xᵀ H x / 2 + gᵀ x, subject to G x <= h.

    `violated` gives rows of G and h that an x breaks, and none once it is admissible. With
    H = L Lᵀ and z = Lᵀ (x - x₀), about the free minimum x₀, this is the shortest z in a polytope.
    Its dual is a non-negative least-squares problem (Lawson and Hanson's LDP).
    Raises ConvergenceError.
    """
    from scipy.linalg import solve_triangular
    from scipy.optimize import nnls

    try:
        factor = np.linalg.cholesky(hessian)
    except np.linalg.LinAlgError as error:
        raise ConvergenceError("the optimisation is ill-conditioned") from error
    whitening = solve_triangular(factor, np.eye(len(factor)), lower=True, check_finite=False)
    shift = whitening @ gradient
    size = max(float(np.linalg.norm(shift)), 1e-9)
    x = free = -whitening.T @ shift
    dual = np.zeros((len(x) + 1, 0))
    target = np.append(np.zeros(len(x)), 1)
    for _ in range(_ROUNDS):
        rows, bounds = violated(x)
        if not len(rows):
            return x
        columns = np.vstack([-whitening @ rows.T, (rows @ free - bounds) / size])
        dual = np.hstack([dual, columns / np.linalg.norm(columns, axis=0)])
        try:
            multipliers = nnls(dual, target, maxiter=_PIVOTS * dual.shape[1])[0]
        except (RuntimeError, ValueError) as error:
            raise ConvergenceError("the optimisation did not converge") from error
        residual = dual @ multipliers - target
        dual = dual[:, multipliers > 0]  # the others come back if they are broken again
        if -residual[-1] < _INFEASIBLE:
            raise ConvergenceError("the limits leave no room")
        x = free - size * whitening.T @ residual[:-1] / residual[-1]
    raise ConvergenceError("the optimisation did not converge")
