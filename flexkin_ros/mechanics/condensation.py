"""Reduces a tree's equations of motion to a few coordinates, without forming its mass matrix.

This is Featherstone's articulated-body method, written as Gaussian elimination. The unknowns are
extended by each segment's twist v, about the base's origin and in its axes. The kinetic energy is
then a sum of small blocks, tied together by v = v_parent + S dx/dt. From the leaves inwards, each
twist is replaced by that sum, and each coordinate is eliminated once no further segment depends on
it. The work grows in proportion to the coordinates, and that of factoring the mass matrix with
their cube.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca

from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.symbolic import Transform, identity, zeros
from flexkin_ros.mechanics.tree import Inertia

_TWIST = 6  # angular, then linear


@dataclass(frozen=True, eq=False)
class Tie:
    """The unknowns `twist` equal `matrix` times the unknowns `sources`."""

    twist: list[int]
    sources: list[int]
    matrix: ca.SX


def tree_system(model: Model, added: ca.SX) -> tuple[ca.SX, list[Tie | int]]:
    """The extended matrix of the links' mass plus `added`, and the order in which to reduce it.

    The first rows of `added` are the model's coordinates. Any others, such as the loops' reactions,
    are eliminated last.
    """
    segments = model.structure.segments
    moving = [segment for segment in segments if segment.parent is not None]
    first = added.size1()
    twists = {s: [first + _TWIST * k + i for i in range(_TWIST)] for k, s in enumerate(moving)}
    matrix = ca.diagcat(ca.sparsify(added), ca.SX(_TWIST * len(moving), _TWIST * len(moving)))
    unit = identity(_TWIST)
    steps: list[Tie | int] = []
    for segment in reversed(segments):
        pose = segment.pose()
        twist = twists.get(segment, [])
        body = segment.inertia
        if (element := segment.element) is not None:
            own = model.indices(element.coordinates)
            local = element.inertia()
            body += Inertia(element.mass, ca.inv_skew(local[:3, 3:6]), local[:3, :3])
            momenta = ca.sparsify(_in_base(pose, local[:_TWIST, _TWIST:]))[: len(twist), :]
            matrix[own, own] += ca.sparsify(local[_TWIST:, _TWIST:])
            matrix[twist, own] += momenta
            matrix[own, twist] += momenta.T
            steps += own[::-1]
        if segment.parent is not None:
            rigid = ca.vertcat(*body.moved(pose).momentum(unit[:3, :], unit[3:, :]))
            matrix[twist, twist] += ca.sparsify(rigid)
            own = model.indices(segment.coordinates)
            spin = pose.rotation @ segment.rates[0]
            slide = segment.parent.pose().rotation @ segment.rates[1]
            motion = ca.vertcat(spin, slide + ca.skew(pose.position) @ spin)
            inherited = twists.get(segment.parent, [])
            tie = ca.sparsify(ca.horzcat(unit[:, : len(inherited)], motion))
            steps += [Tie(twist, inherited + own, tie), *own[::-1]]
    # A coordinate that moves several segments waits for the last of them.
    latest = list(dict.fromkeys(reversed(steps)))[::-1]
    return matrix, list(dict.fromkeys([*latest, *range(first)]))


def _in_base(pose: Transform, momenta: ca.SX) -> ca.SX:
    """Columns of angular and linear momentum, from the frame at `pose` to the base frame."""
    linear = pose.rotation @ momenta[3:, :]
    return ca.vertcat(pose.rotation @ momenta[:3, :] + ca.skew(pose.position) @ linear, linear)


@dataclass(frozen=True, eq=False)
class _Pivot:
    """One eliminated unknown: its diagonal `value`, and its column in `rows` divided by that."""

    index: int
    value: ca.SX
    rows: list[int]
    factors: ca.SX


class Condensation:
    """Reduces `matrix @ solution + residual = effort on the kept unknowns` to those alone.

    `steps` eliminate the others in turn. There is no pivoting, so the symmetric matrix must be
    definite or quasi-definite. `inertia` is what remains of it: the Schur complement
    A_kk - A_ke A_ee⁻¹ A_ek, for the kept unknowns k and the eliminated ones e.
    """

    def __init__(self, matrix: ca.SX, steps: Sequence[Tie | int], kept: list[int]) -> None:
        self._matrix = ca.SX(matrix)
        self._kept = kept
        self._eliminated: set[int] = set()
        self._steps = [
            self._replace(step) if isinstance(step, Tie) else self._eliminate(step)
            for step in steps
            if step not in kept
        ]
        self.inertia = ca.densify(_symmetric(self._matrix[kept, kept]))

    def reduce(self, residual: ca.SX) -> tuple[ca.SX, ca.SX]:
        """What `expand` needs of the residual, and the effort that it asks of the kept unknowns."""
        reduced = zeros(self._matrix.size1())
        reduced[: residual.numel(), 0] = ca.densify(residual)
        for step in self._steps:
            if isinstance(step, Tie):
                reduced[step.sources, 0] += step.matrix.T @ reduced[step.twist, 0]
            else:
                reduced[step.rows, 0] -= step.factors * reduced[step.index]
        return reduced, reduced[self._kept, 0]

    def expand(self, reduced: ca.SX, change: ca.SX) -> ca.SX:
        """The whole solution, given the kept part. Any twists come last."""
        solution = zeros(self._matrix.size1())
        solution[self._kept, 0] = change
        for step in reversed(self._steps):
            if isinstance(step, Tie):
                solution[step.twist, 0] = ca.densify(step.matrix @ solution[step.sources, 0])
            else:
                coupled = ca.dot(step.factors, solution[step.rows, 0])
                solution[step.index] = -(reduced[step.index] / step.value + coupled)
        return solution

    def _replace(self, tie: Tie) -> Tie:
        """Substitute a twist by its sources: A becomes Tᵀ A T for the tie's matrix T."""
        rows = self._remove(tie.twist)
        if tie.sources:
            inertia = _symmetric(self._matrix[tie.twist, tie.twist])
            self._matrix[tie.sources, tie.sources] += tie.matrix.T @ (inertia @ tie.matrix)
            coupling = self._matrix[rows, tie.twist] @ tie.matrix
            self._matrix[rows, tie.sources] += coupling
            self._matrix[tie.sources, rows] += coupling.T
        return tie

    def _eliminate(self, index: int) -> _Pivot:
        """One step of symmetric Gaussian elimination."""
        rows = self._remove([index])
        value = self._matrix[index, index]
        coupling = self._matrix[rows, index]
        factors = coupling * (1 / value)
        self._matrix[rows, rows] -= _symmetric(factors @ coupling.T)
        return _Pivot(index, value, rows, factors)

    def _remove(self, unknowns: list[int]) -> list[int]:
        """Take these out of the system, and return the others that they are coupled to."""
        self._eliminated.update(unknowns)
        return sorted(set(self._matrix[:, unknowns].sparsity().row()) - self._eliminated)


def _symmetric(matrix: ca.SX) -> ca.SX:
    """The lower triangle mirrored, so that the upper one is never computed."""
    return ca.tril2symm(ca.tril(matrix))
