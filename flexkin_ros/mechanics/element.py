"""One beam element in a frame that floats with its root.

Coordinates are amplitudes of strain and of curvature, orthonormal along the element, so its
stiffness matrix is diagonal. Linear curvature spans the same shapes as the cubic Hermite element.
Rotations are kept to second order and the centre line to third, which gives the shortening of a
bent beam and the coupling of bending with twist.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping

import casadi as ca
import numpy as np
from numpy.polynomial import legendre

from flexkin_ros.arrays import Array
from flexkin_ros.mechanics.beam_modes import beam_modes
from flexkin_ros.mechanics.symbolic import Transform, column, constant, identity, zeros

# Shapes are columns of coefficients on Legendre polynomials, normalised over the element.
UNIFORM = np.eye(1)
CUBIC = np.eye(2)
_TURNS = ("GJ", "EIy", "EIz")


def gauss(count: int) -> tuple[Array, Array]:
    """Gauss points and weights on 0..1."""
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def _polynomials(fractions: Array, count: int, integrals: int = 0) -> Array:
    """The first normalised Legendre polynomials at `fractions`, integrated from the root."""
    series = np.diag(np.sqrt(2 * np.arange(count) + 1))
    series = legendre.legint(series, integrals, lbnd=-1, scl=0.5)
    return legendre.legval(2 * np.atleast_1d(fractions) - 1, series).T


@functools.cache
def _polynomials_at(fraction: float, count: int, integrals: int) -> Array:
    """One row of `_polynomials`. Every element asks for the same few."""
    return _polynomials(np.array(fraction), count, integrals)


@functools.cache
def modal_shapes(ends: str, count: int) -> Array:
    """Orthonormal curvatures that span a beam's first `count` modes."""
    if ends == "clamped-loaded":  # under a heavy tip: the static shape, then modes with it still
        static = np.array([[np.sqrt(3) / 2], [-0.5]])
        if count == 1:
            return static
        higher = modal_shapes("clamped-pinned", count - 1)
        return _orthonormal(np.hstack([np.pad(static, ((0, len(higher) - 2), (0, 0))), higher]))
    points, weights = gauss(200)
    curvature = beam_modes(ends, max(24, 6 * count)).shapes(points, derivative=2)[:, :count]
    return _orthonormal(_polynomials(points, count + 2 + count // 3).T * weights @ curvature)


def _orthonormal(columns: Array) -> Array:
    shapes, count = np.linalg.qr(columns)[0], columns.shape[1]
    # Rounding, and a fixed sign, give the same kernel source whatever LAPACK did.
    return np.round(shapes * np.sign(shapes[np.abs(shapes).argmax(axis=0), range(count)]), 7)


class Element:
    """Kinematics and inertia of an element that runs along +x from the origin.

    `shapes` and `amplitudes` have an entry for each of EA, GJ, EIy and EIz that is flexible.
    `span` is the part of the whole beam that the element covers.
    """

    def __init__(
        self,
        length: ca.SX,
        mass: ca.SX,
        polar_inertia: ca.SX,
        shapes: Mapping[str, Array],
        amplitudes: Mapping[str, ca.SX],
        span: tuple[float, float],
    ) -> None:
        self.length, self.mass, self.polar_inertia, self.span = length, mass, polar_inertia, span
        self._shapes, self._amplitudes = shapes, amplitudes
        self.coordinates = column(amplitudes.values())
        count = max((len(shape) for shape in shapes.values()), default=0) + 1
        self._points, weights = gauss(count)
        self._fit = _polynomials(self._points, count).T * weights
        self.mass_fractions, self.mass_weights = gauss(max(4, count) if shapes else 2)
        couplings = [ca.cross(self._turn(at, 1), self._turn(at, 0)) for at in self._points]
        self._coupling = ca.horzcat(*couplings) * 0.5
        self._tangents = ca.horzcat(*(self._tangent(at) for at in self._points))

    def _field(self, key: str, at: float, integrals: int) -> ca.SX:
        if key not in self._shapes:
            return ca.SX(0)
        shape = self._shapes[key]
        row = _polynomials_at(float(at), len(shape), integrals) @ shape
        return constant(row) @ self._amplitudes[key]

    def _turn(self, at: float, integrals: int) -> ca.SX:
        return column(self._field(key, at, integrals) for key in _TURNS)

    def _integral(self, values: ca.SX, at: float, times: int = 1) -> ca.SX:
        """Integrate, from the root, the polynomial through `values` at the Gauss points."""
        row = _polynomials_at(float(at), len(self._points), times) @ self._fit
        return values @ constant(row.T)

    def _rotation_vector(self, at: float) -> ca.SX:
        return self._turn(at, 1) + self._integral(self._coupling, at)

    def _tangent(self, at: float) -> ca.SX:
        turn, along = self._rotation_vector(at), constant([1, 0, 0])
        across = ca.cross(turn, along)
        bent = along + across * (1 - ca.sumsqr(turn) * (1 / 6)) + ca.cross(turn, across) * 0.5
        return bent * (1 + self._field("EA", at, 0))

    def point(self, at: float) -> ca.SX:
        """The centre line at a fraction of the element."""
        return self._integral(self._tangents, at) * self.length

    @property
    def centroid(self) -> ca.SX:
        return self._integral(self._tangents, 1.0, times=2) * self.length

    def twist(self, at: float) -> ca.SX:
        return self._field("GJ", at, 1)

    def strain(self, at: float, y: float, z: float) -> ca.SX:
        """Of the fibre at (y, z) from the centre line, in m, at a fraction of the element."""
        bending = z * self._field("EIy", at, 0) - y * self._field("EIz", at, 0)
        return self._field("EA", at, 0) + bending / self.length

    def station(self, at: float) -> tuple[Transform, ca.SX, ca.SX]:
        """A cross-section's frame, its Gibbs vector, and its spin per rate of that vector."""
        turn = self._rotation_vector(at)
        gibbs = turn * (
            0.5 + ca.sumsqr(turn) * (1 / 24)
        )  # tan(angle / 2): orthonormal with no sines
        gain, cross = 2 / (1 + ca.sumsqr(gibbs)), ca.skew(gibbs)
        rotation = identity() + gain * (cross + cross @ cross)
        return Transform(rotation, self.point(at)), gibbs, gain * (identity() - cross)

    def inertia(self) -> ca.SX:
        """Mass matrix of the straight element: its root's spin and velocity, then coordinates."""
        count = self.coordinates.numel()
        matrix = zeros(6 + count, 6 + count)
        for at, weight in zip(self.mass_fractions, self.mass_weights, strict=True):
            bow = (self._field("EA", at, 1), self._field("EIz", at, 2), -self._field("EIy", at, 2))
            shape = ca.jacobian(column([*bow, self.twist(at)]), self.coordinates)
            lever = ca.skew(constant([at, 0, 0]) * self.length)
            moves = ca.horzcat(-lever, identity(), shape[:3, :] * self.length)
            twists = ca.horzcat(constant([[1, 0, 0, 0, 0, 0]]), shape[3, :])
            matrix += (moves.T @ moves) * (weight * self.mass)
            matrix += (twists.T @ twists) * (weight * self.polar_inertia)
        return matrix
