"""One Euler-Bernoulli beam element in a floating frame of reference, which is fixed to its root.

The coordinates are amplitudes of the strain ε and of the curvatures κ, on shapes that are
orthonormal along the element. The stiffness matrix of the elastic energy

    V = ½ ∫ (EA ε² + GJ κx² + EIy κy² + EIz κz²) ds

is therefore diagonal. Linear curvature spans the same shapes as the cubic Hermite element.
A cross-section's rotation vector θ and the centre line r are

    θ(s) = ∫ κ ds + ½ ∫ cross(∫ κ ds, κ) ds,    r(s) = ∫ (1 + ε) R(θ) (1, 0, 0) ds

Rotations are kept to second order and the centre line to third, which gives the shortening of a
bent beam and the coupling of bending with twist. Throughout, `at` is a fraction of the element.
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
_CURVATURES = ("GJ", "EIy", "EIz")  # about x, y and z
# A mode shape comes from a fine mesh, and is projected on polynomials by this many Gauss points.
_PROJECTION_POINTS = 200
_FEWEST_ELEMENTS = 24
_ELEMENTS_PER_MODE = 6
_SHAPE_DECIMALS = 7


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
    if ends == "clamped-loaded":
        # A heavy tip bends the beam to its static shape, and stands still in the higher modes.
        static = np.array([[np.sqrt(3) / 2], [-0.5]])
        if count == 1:
            return static
        higher = modal_shapes("clamped-pinned", count - 1)
        return _orthonormal(np.hstack([np.pad(static, ((0, len(higher) - 2), (0, 0))), higher]))
    points, weights = gauss(_PROJECTION_POINTS)
    modes = beam_modes(ends, max(_FEWEST_ELEMENTS, _ELEMENTS_PER_MODE * count))
    curvature = modes.shapes(points, derivative=2)[:, :count]
    terms = count + 2 + count // 3  # higher modes need more polynomials than there are modes
    return _orthonormal(_polynomials(points, terms).T * weights @ curvature)


def _orthonormal(columns: Array) -> Array:
    shapes = np.linalg.qr(columns)[0]
    count = columns.shape[1]
    # Rounding, and a fixed sign, give the same kernel source whatever LAPACK did.
    peaks = shapes[np.abs(shapes).argmax(axis=0), range(count)]
    return np.round(shapes * np.sign(peaks), _SHAPE_DECIMALS)


class Element:
    """Kinematics and inertia of an element that runs along +x from the origin.

    `shapes` and `amplitudes` have an entry for each of EA, GJ, EIy and EIz that is flexible.
    `span` is the part of the whole beam that the element covers, in fractions of it. `length` (m),
    `mass` (kg) and `polar_inertia` (kg m²) are the element's own. Results are in its root's frame.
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
        self.length = length
        self.mass = mass
        self.polar_inertia = polar_inertia
        self.span = span
        self._shapes = shapes
        self._amplitudes = amplitudes
        self.coordinates = column(amplitudes.values())
        count = max((len(shape) for shape in shapes.values()), default=0) + 1
        self._points, weights = gauss(count)
        self._fit = _polynomials(self._points, count).T * weights
        self.mass_fractions, self.mass_weights = gauss(max(4, count) if shapes else 2)
        couplings = [
            ca.cross(self._curvature(at, 1), self._curvature(at, 0)) for at in self._points
        ]
        self._coupling = ca.horzcat(*couplings) * 0.5
        self._tangents = ca.horzcat(*(self._tangent(at) for at in self._points))

    def _field(self, key: str, at: float, integrals: int) -> ca.SX:
        """The strain, or a curvature times the length, integrated so many times from the root."""
        if key not in self._shapes:
            return ca.SX(0)
        shape = self._shapes[key]
        row = _polynomials_at(float(at), len(shape), integrals) @ shape
        return constant(row) @ self._amplitudes[key]

    def _curvature(self, at: float, integrals: int) -> ca.SX:
        return column(self._field(key, at, integrals) for key in _CURVATURES)

    def _integral(self, values: ca.SX, at: float, times: int = 1) -> ca.SX:
        """Integrate, from the root, the polynomial through `values` at the Gauss points."""
        row = _polynomials_at(float(at), len(self._points), times) @ self._fit
        return values @ constant(row.T)

    def _rotation_vector(self, at: float) -> ca.SX:
        return self._curvature(at, 1) + self._integral(self._coupling, at)

    def _tangent(self, at: float) -> ca.SX:
        """dr/ds, from Rodrigues' formula expanded to third order in the rotation vector."""
        turn = self._rotation_vector(at)
        along = constant([1, 0, 0])
        across = ca.cross(turn, along)
        bent = along + across * (1 - ca.sumsqr(turn) * (1 / 6)) + ca.cross(turn, across) * 0.5
        return bent * (1 + self._field("EA", at, 0))

    def point(self, at: float) -> ca.SX:
        """The position of the centre line, in m."""
        return self._integral(self._tangents, at) * self.length

    @property
    def centroid(self) -> ca.SX:
        """The centre of mass of the bent element, in m."""
        return self._integral(self._tangents, 1.0, times=2) * self.length

    def twist(self, at: float) -> ca.SX:
        """The angle of twist about the centre line, in rad."""
        return self._field("GJ", at, 1)

    def strain(self, at: float, y: float, z: float) -> ca.SX:
        """The axial strain of the fibre at (y, z) from the centre line, in m: ε + z κy - y κz."""
        bending = z * self._field("EIy", at, 0) - y * self._field("EIz", at, 0)
        return self._field("EA", at, 0) + bending / self.length

    def station(self, at: float) -> tuple[Transform, ca.SX, ca.SX]:
        """A cross-section's frame, its Gibbs vector g, and its angular velocity per rate of g.

        g is the axis times tan(angle / 2). Cayley's formula R = I + 2 (S + S²) / (1 + |g|²), with S
        the skew matrix of g, gives an exactly orthonormal rotation without sines or cosines.
        """
        turn = self._rotation_vector(at)
        gibbs = turn * (0.5 + ca.sumsqr(turn) * (1 / 24))  # the series of tan(angle / 2) / angle
        gain = 2 / (1 + ca.sumsqr(gibbs))
        cross = ca.skew(gibbs)
        rotation = identity() + gain * (cross + cross @ cross)
        return Transform(rotation, self.point(at)), gibbs, gain * (identity() - cross)

    def inertia(self) -> ca.SX:
        """The consistent mass matrix of the straight element, by Gauss quadrature.

        Its rows are the root's angular velocity, the root's velocity, and then the coordinates.
        """
        count = self.coordinates.numel()
        matrix = zeros(6 + count, 6 + count)
        for at, weight in zip(self.mass_fractions, self.mass_weights, strict=True):
            displacement = (
                self._field("EA", at, 1),
                self._field("EIz", at, 2),
                -self._field("EIy", at, 2),
            )
            shape = ca.jacobian(column([*displacement, self.twist(at)]), self.coordinates)
            lever = ca.skew(constant([at, 0, 0]) * self.length)
            velocity_jacobian = ca.horzcat(-lever, identity(), shape[:3, :] * self.length)
            twist_jacobian = ca.horzcat(constant([[1, 0, 0, 0, 0, 0]]), shape[3, :])
            matrix += (velocity_jacobian.T @ velocity_jacobian) * (weight * self.mass)
            matrix += (twist_jacobian.T @ twist_jacobian) * (weight * self.polar_inertia)
        return matrix
