"""Loop constraints, and assembling the home pose to find which of them are independent."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Loop
from flexkin_ros.errors import DescriptionError
from flexkin_ros.mechanics.structure import Coordinate
from flexkin_ros.mechanics.symbolic import constant
from flexkin_ros.mechanics.tree import Coordinates, Frame

# URDFs round their angles, so a planar loop is planar only to about this much.
_RANK_TOLERANCE = 1e-4
# How many pairs of axes each kind of joint keeps perpendicular.
_ANGULAR_CONSTRAINTS = {"ball": 0, "hinge": 2, "weld": 3}
_NEWTON_STEPS = 200
_MAX_STEP = 0.3  # rad
_SMALL_STEP = 1e-13  # rad
_SINGULAR_RATIO = 1e-6  # singular values under this share of the largest count as zero
_NOTABLE_SHARE = 0.1  # of a free motion, for a joint to be named in the message
_TIE_DECIMALS = 9  # lengths are rounded, so that ties break alike on every machine


class OpenLoopError(DescriptionError):
    """A loop stays open by `gap`, in m, even at the coordinates `closest`."""

    def __init__(self, loop: str, gap: float, closest: Array) -> None:
        self.loop = loop
        self.closest = closest
        self.fault = f"loops.{loop} stays {gap * 1e3:.3g} mm open at the home pose"
        super().__init__(
            f"{self.fault}; check the lengths, and give rough passive angles under `home`"
        )


def loop_constraints(
    loop: Loop, links: Mapping[str, Frame], coordinates: Coordinates, size: float
) -> tuple[ca.SX, ca.SX]:
    """A loop's gaps in m, angles counting at radius `size`, and their Jacobian.

    They are taken in the frame where the loop's two sides part, so that the redundant rows of a
    planar loop stay redundant when its base turns.
    """
    first, second = (links[name] for name in loop.links)
    fork = first.common_ancestor(second)
    here = first.pose(fork)
    there = second.pose(fork)
    relative = coordinates.jacobian(first, fork) - coordinates.jacobian(second, fork)
    gaps = [here.position - there.position]
    rows = [relative[:3, :]]
    axis = np.array(loop.axis)
    side = np.cross(axis, np.eye(3)[np.abs(axis).argmin()])
    side /= np.linalg.norm(side)
    perpendicular = [(axis, side), (axis, np.cross(axis, side)), (side, np.cross(axis, side))]
    for mine, theirs in perpendicular[: _ANGULAR_CONSTRAINTS[loop.kind]]:
        u = here.rotation @ constant(mine)
        v = there.rotation @ constant(theirs)
        gaps.append(size * ca.dot(u, v))
        rows.append(size * ca.cross(u, v).T @ relative[3:, :])
    return ca.vertcat(*gaps), ca.vertcat(*rows)


@dataclass(frozen=True, eq=False)
class Assembly:
    """The closed home pose and the independent constraint rows, of which the first
    `passive_rank` are those that the passive joints meet."""

    home: Array
    rows: list[int]
    passive_rank: int


def assemble(
    evaluate: Callable[[Array], tuple[Array, Array]],
    guess: Array,
    coordinates: Sequence[Coordinate],
    row_loops: Sequence[str],
    size: float,
) -> Assembly:
    """Close the loops from a guess. `evaluate` gives the gaps and their Jacobian."""
    kinds = np.array([coordinate.kind for coordinate in coordinates])
    scale = np.array([coordinate.scale for coordinate in coordinates])
    passive = kinds == "passive"
    home = guess.copy()
    for _ in range(_NEWTON_STEPS):
        gaps, jacobian = evaluate(home)
        jacobian = jacobian * scale / size
        step = np.linalg.lstsq(jacobian[:, passive], -gaps / size, rcond=_SINGULAR_RATIO)[0]
        largest = np.abs(step).max(initial=0)
        if largest < _SMALL_STEP:
            break
        home[passive] += step * scale[passive] * min(1, _MAX_STEP / largest)
    if np.abs(gaps).max() > _RANK_TOLERANCE * size:
        worst = int(np.abs(gaps).argmax())
        raise OpenLoopError(row_loops[worst], abs(gaps[worst]), home)
    passive_rows = _independent_rows(jacobian[:, passive], [])
    rows = _independent_rows(jacobian[:, kinds != "actuated"], passive_rows)
    if len(_independent_rows(jacobian[:, kinds != "elastic"], passive_rows)) > len(passive_rows):
        raise DescriptionError(
            "the loops tie driven joints together at the home pose: mark the others "
            "`passive: true`, or move `home` away from a singularity"
        )
    free = [c.kind == "passive" and not c.spring for c in coordinates]
    loose = jacobian[:, free]
    if len(_independent_rows(loose, [])) < sum(free):
        motion = np.linalg.svd(loose)[2][-1]
        owners = [c.owner for c, is_free in zip(coordinates, free, strict=True) if is_free]
        shares = zip(owners, motion, strict=True)
        moving = [name for name, share in shares if abs(share) > _NOTABLE_SHARE]
        raise DescriptionError(
            f"nothing holds passive {', '.join(moving)} at the home pose: it is singular, a loop "
            "is missing, or a rod can spin (use a universal joint at one of its ends)"
        )
    return Assembly(home, rows, len(passive_rows))


def _independent_rows(matrix: Array, first: list[int]) -> list[int]:
    """`first`, and then the rows that add most to their span: Gram-Schmidt with pivoting."""
    rest = matrix.copy()
    chosen: list[int] = []
    while True:
        lengths = np.round(np.linalg.norm(rest, axis=1), _TIE_DECIMALS)
        row = first[len(chosen)] if len(chosen) < len(first) else int(lengths.argmax())
        if lengths[row] < _RANK_TOLERANCE:
            return first + sorted(chosen[len(first) :])
        direction = rest[row] / np.linalg.norm(rest[row])
        rest -= np.outer(rest @ direction, direction)
        chosen.append(row)
