"""Natural frequencies and mode shapes about a loaded equilibrium, with the motors locked.

They solve K φ = ω² M φ among the motions that keep the loops closed, where K is the tangent
stiffness. With φᵀ M φ = 1, a mode's damping ratio is ζ = φᵀ D φ / (2 ω).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexkin_ros.arrays import Array, Numbers
from flexkin_ros.errors import BucklingError
from flexkin_ros.mechanics.statics import Statics

# One cubic element is exact for statics, but puts a pinned beam's first frequency 11 % high.
MODAL_ELEMENTS = 4
_MASSLESS = 1e-13  # share of the largest 1/ω² below which a mode moves no mass
_MOST_FLANK_SHARE = 0.5  # a mode with more of its energy in stand-in springs is an artefact


@dataclass(frozen=True, eq=False)
class Modes:
    """Frequencies in Hz, lowest first, with damping ratios; `shapes` has unit-mass columns."""

    frequencies: Array
    damping_ratios: Array
    shapes: Array


class ModalAnalysis:
    """Modes of one model. The preload's stiffening or softening is included, and play is closed."""

    def __init__(self, statics: Statics) -> None:
        self.statics = statics
        model = statics.model
        self._kernel = model.kernel({"mass": model.mass_matrix, "damping": model.damping})

    def modes(self, q: Numbers, load: Array) -> Modes:
        """Every mode that moves some mass. A rigid robot has none."""
        statics = self.statics
        model = self.statics.model
        kernel = self._kernel
        state = statics.solve(q, load).state
        statics.tangent.evaluate(state, load)
        basis, stiffness = statics.tangent.locked_stiffness()
        if not basis.size:
            return Modes(np.zeros(0), np.zeros(0), np.zeros((model.count, 0)))
        kernel["x"][:] = state[: model.count]
        kernel["load"][:] = load
        kernel["variable"][:] = statics.values
        kernel.step()
        mass, damping = (
            kernel[name].reshape(model.count, -1)[model.free, model.free]
            for name in ("mass", "damping")
        )
        try:
            basis = np.linalg.solve(np.linalg.cholesky((stiffness + stiffness.T) / 2), basis.T).T
        except np.linalg.LinAlgError as error:
            raise BucklingError("the load is past buckling") from error
        # Solving for 1/omega² lets massless coordinates through: they come out as zeros.
        inverse, vectors = np.linalg.eigh(basis.T @ mass @ basis)
        has_mass = inverse > max(_MASSLESS * inverse[-1], 0)
        is_physical = self._flank_share(basis @ vectors) < _MOST_FLANK_SHARE
        kept = np.flatnonzero(has_mass & is_physical)[::-1]
        omega = inverse[kept] ** -0.5
        shapes = np.zeros((model.count, len(kept)))
        free = basis @ vectors[:, kept] * omega
        shapes[model.free] = free
        ratios = np.einsum("ik,ij,jk->k", free, damping, free) / (2 * omega)
        return Modes(omega / (2 * np.pi), ratios, shapes)

    def _flank_share(self, shapes: Array) -> Array:
        """The share of each mode's energy in the stand-in springs of rigid gears with play.

        `shapes` has columns of unit stiffness, over the free coordinates.
        """
        model = self.statics.model
        is_rigid = [c.spring.endswith(".backlash") for c in model.coordinates[model.free]]
        return (self.statics.tangent.kernel["springs"][model.free] * is_rigid) @ shapes**2
