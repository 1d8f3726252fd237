"""Modal analysis of one uniform Euler-Bernoulli beam with Hermite elements.

The modes of the unit beam solve K φ = μ M φ. A beam of length L, rigidity EI and mass per length m
has the same shapes, at ω = sqrt(μ EI / m) / L².
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from flexkin_ros.arrays import Array
from flexkin_ros.errors import InputError, unknown

# What each kind of end holds at zero: 0 is deflection, 1 is slope.
_HELD = {"clamped": (0, 1), "pinned": (0,), "guided": (1,), "free": ()}
ENDS = tuple(f"{root}-{tip}" for root in _HELD for tip in _HELD)

_RIGID_BODY = 1  # eigenvalues under this are zero; the softest elastic mode of any ends has 6.09

_HERMITE = [Polynomial(c) for c in ([1, 0, -3, 2], [0, 1, -2, 1], [0, 0, 3, -2], [0, 0, -1, 1])]


@dataclass(frozen=True, eq=False)
class BeamModes:
    """Bending modes of a beam of unit length, EI and mass per length, lowest first.

    `nodal` has a column for each mode, and rows of deflection and slope for each node in turn.
    """

    eigenvalues: Array
    nodal: Array

    def frequencies(self, length: float, rigidity: float, mass_per_length: float) -> Array:
        """Natural frequencies in Hz, for a length in m, EI in N m² and kg/m."""
        return np.sqrt(self.eigenvalues * rigidity / mass_per_length) / (2 * np.pi * length**2)

    def shapes(self, fractions: Array, derivative: int = 0) -> Array:
        """Deflection, slope (1) or curvature (2) of each mode at fractions of the length."""
        elements = len(self.nodal) // 2 - 1
        element = np.minimum((fractions * elements).astype(int), elements - 1)
        basis = _basis(fractions * elements - element, derivative, elements)
        return np.einsum("pk,pkm->pm", basis, self.nodal[2 * element[:, None] + np.arange(4)])


def hermite_matrices(elements: int) -> tuple[Array, Array]:
    """Mass and stiffness matrices of the free unit beam."""
    points, weights = np.polynomial.legendre.leggauss(4)
    matrices = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for matrix, derivative in zip(matrices, (0, 2), strict=True):
        basis = _basis((points + 1) / 2, derivative, elements)
        for first in range(0, 2 * elements, 2):
            matrix[first : first + 4, first : first + 4] += (
                basis.T * weights / (2 * elements) @ basis
            )
    return matrices[0], matrices[1]


def beam_modes(ends: str = "clamped-free", elements: int = 3) -> BeamModes:
    """Every elastic mode of the mesh. `ends` is root-tip: clamped, pinned, guided or free."""
    if ends not in ENDS:
        raise InputError(unknown("end conditions", ends, ENDS))
    if elements < 1:
        raise InputError(f"a beam needs at least one element, got {elements}")
    root, tip = ends.split("-")
    held = [*_HELD[root], *(2 * elements + k for k in _HELD[tip])]
    free = [k for k in range(2 * elements + 2) if k not in held]
    mass, stiffness = (matrix[np.ix_(free, free)] for matrix in hermite_matrices(elements))
    # Inverting the shifted stiffness keeps the lowest modes accurate on fine meshes.
    inverse_factor = np.linalg.inv(np.linalg.cholesky(stiffness + mass))
    inverse, vectors = np.linalg.eigh(inverse_factor @ mass @ inverse_factor.T)
    eigenvalues = 1 / inverse[::-1] - 1
    nodal = np.zeros((2 * elements + 2, len(free)))
    nodal[free] = inverse_factor.T @ vectors[:, ::-1] / np.sqrt(inverse[::-1])
    elastic = eigenvalues > _RIGID_BODY
    return BeamModes(eigenvalues[elastic], nodal[:, elastic])


def _basis(local: Array, derivative: int, elements: int) -> Array:
    scale = np.array([1, 1 / elements, 1, 1 / elements]) * elements**derivative
    return np.column_stack([shape.deriv(derivative)(local) for shape in _HERMITE]) * scale
