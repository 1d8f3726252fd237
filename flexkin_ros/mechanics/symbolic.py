"""Small symbolic helpers: rotations, frames, and sparse solves without pivoting.

A symbolic expression cannot branch. So in kernels, a comparison is a factor of 0 or 1, and
`value * (condition)` stands for `value if condition else 0`.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from flexkin_ros.arrays import Numbers

_ROUNDING = 1e-14
_TINY = 1e-60  # under a square root, it keeps the derivative finite at zero


def constant(values: Numbers) -> ca.SX:
    """Numbers as SX. Rounding is snapped off 0 and ±1, which then cost no operations."""
    array = np.array(values, dtype=float)
    whole = np.round(array)
    return ca.SX(ca.DM(np.where(np.abs(array - whole) < _ROUNDING, whole + 0.0, array)))


def column(items: Iterable[ca.SX | float]) -> ca.SX:
    """Stack scalars or columns; no items give a column of no rows."""
    return ca.vertcat(ca.SX(0, 1), *items)


def zeros(rows: int, columns: int = 1) -> ca.SX:
    """A dense matrix of zeros."""
    return ca.SX.zeros(rows, columns)


def identity(size: int = 3) -> ca.SX:
    """A dense identity matrix."""
    return ca.densify(ca.SX.eye(size))


def rotation_about(axis: Numbers, angle: ca.SX | float) -> ca.SX:
    """Rotation matrix about a constant unit axis n, by Rodrigues' formula.

    R = n nᵀ + (I - n nᵀ) cos(angle) + skew(n) sin(angle)
    """
    angle = ca.SX(angle)
    along = np.outer(axis, axis)
    if angle.is_constant():  # most are, and numpy is far quicker with numbers
        turn = float(angle)
        across = (np.eye(3) - along) * math.cos(turn)
        return constant(along + across + np.cross(np.eye(3), axis) * math.sin(turn))
    across = constant(np.eye(3) - along) * ca.cos(angle)
    return constant(along) + across + ca.skew(constant(axis)) * ca.sin(angle)


def rotation_vector(rotation: ca.SX) -> ca.SX:
    """Axis times angle of a rotation short of half a turn."""
    sine_axis = ca.inv_skew(rotation)
    sine = ca.sqrt(ca.sumsqr(sine_axis) + _TINY)
    return sine_axis * (ca.atan2(sine, (ca.trace(rotation) - 1) / 2) / sine)


def wrap(angle: ca.SX) -> ca.SX:
    """The same angle within ±pi."""
    return angle - 2 * np.pi * ca.floor(angle / (2 * np.pi) + 0.5)


def harmonics(amplitudes: Iterable[tuple[float, float]], angle: ca.SX) -> ca.SX:
    """A Fourier series with no constant term, from its sine and cosine amplitudes."""
    first_cosine = ca.cos(angle)
    first_sine = ca.sin(angle)
    cosine = first_cosine
    sine = first_sine
    total = ca.SX(0)
    for of_sine, of_cosine in amplitudes:
        total += of_sine * sine + of_cosine * cosine
        # The angle-sum identities give the next harmonic without another sine or cosine.
        next_cosine = cosine * first_cosine - sine * first_sine
        sine = sine * first_cosine + cosine * first_sine
        cosine = next_cosine
    return total


def largest(values: ca.SX) -> ca.SX:
    """The largest magnitude; zero for no values."""
    return ca.norm_inf(values) if values.numel() else ca.SX(0)


@dataclass(frozen=True, eq=False)
class Transform:
    """A rigid transform: a child frame's axes and origin in its parent."""

    rotation: ca.SX
    position: ca.SX

    @staticmethod
    def from_rpy(xyz: Iterable = (0, 0, 0), rpy: Iterable = (0, 0, 0)) -> Transform:
        """From a translation in m and URDF's fixed-axis roll, pitch and yaw in rad."""
        roll, pitch, yaw = map(rotation_about, np.eye(3), rpy)
        return Transform(yaw @ pitch @ roll, column(xyz))

    def __matmul__(self, other: Transform) -> Transform:
        return Transform(self.rotation @ other.rotation, self.point(other.position))

    def point(self, local: ca.SX) -> ca.SX:
        """A point of the child frame, in the parent."""
        return self.position + self.rotation @ local

    def inverse(self) -> Transform:
        """The parent frame in the child."""
        return Transform(self.rotation.T, -self.rotation.T @ self.position)

    @property
    def matrix(self) -> ca.SX:
        """The 4x4 homogeneous matrix."""
        return ca.vertcat(ca.horzcat(self.rotation, self.position), ca.DM([[0, 0, 0, 1]]))


class Factorization:
    """L D Lᵀ of a symmetric matrix, eliminated in the given order.

    There is no pivoting, so the matrix must be definite or quasi-definite. Only its lower
    triangle in that order is read, and the rest is never computed.
    """

    def __init__(self, matrix: ca.SX, order: Iterable[int] | None = None) -> None:
        self.order = list(range(matrix.size1()) if order is None else order)
        ordered = ca.sparsify(matrix[self.order, self.order]) + ca.diag(zeros(len(self.order)))
        self.pivots, self.upper, self._natural = ca.ldl(ca.tril2symm(ca.tril(ordered)), False)

    def solve(self, right: ca.SX) -> ca.SX:
        """The solution for each column of `right`."""
        solution = zeros(*right.shape)
        if self.order and right.size2():
            ordered = ca.densify(right[self.order, :])
            for k in range(right.size2()):
                solved = ca.ldl_solve(ordered[:, k], self.pivots, self.upper, self._natural)
                solution[self.order, k] = solved
        return solution
