"""A first guess at a plane or an anchor, from the one number a row that it gives."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from flexkin_ros.arrays import Array
from flexkin_ros.errors import InputError
from flexkin_ros.identification.measurements import HEIGHTS, Measurements
from flexkin_ros.poses import rotation_from_vector

_FEWEST_ROWS = 4
_ROUGH = 5e-3  # of the robot's size: the miss of an uncalibrated robot
_TOOL_LENGTH = 0.15  # of the robot's size
_CLEARLY_BETTER = 0.25  # of the cost: what it takes to prefer a less usual set-up
WRONG_SCALE = 2.8  # under the 3.28 feet in a metre

# From four numbers of the set-up and the points: the readings, and a penalty on the set-up.
_Model = Callable[[Array, Array], tuple[Array, float]]
_LEVEL = 0.5  # a plane whose normal has more z than this is nearer a floor than a wall
_ZERO_WIDTH = 10  # robot sizes: the width of the weak prior on a length's zero
_EVALUATIONS = 60
_EXTENT_QUANTILE = 0.7


@dataclass(frozen=True, eq=False)
class Placement:
    """The base's pose in a station's frame, the measured point on the tool, and a length's zero."""

    base: Array
    tool: Array
    zero: float = 0.0


def place(data: Measurements, tcp: Array, size: float, tool_moves: bool) -> Placement:
    """Where the plane or the anchor of these rows is. `tcp` holds the nominal tool poses.

    Raises InputError for too few rows or a wrong unit.
    """
    seen = np.isfinite(data.position[:, 0])
    measured = data.position[seen, 0]
    tcp = tcp[seen]
    if data.in_base_frame:
        _check_scale(data, measured, tcp, size)
        return Placement(np.eye(4), np.zeros(3))
    if len(measured) < _FEWEST_ROWS:
        noun = "a plane" if data.kind == HEIGHTS else "an anchor"
        raise InputError(f"{data.source}: locating {noun} takes {_FEWEST_ROWS} or more rows")
    _check_scale(data, measured, tcp, size)
    fit = _Fit(measured, tcp, size, tool_moves)
    return fit.plane() if data.kind == HEIGHTS else fit.anchor()


class _Fit:
    """Robust fits of the rigid set-up from several starts, since it has mirror images."""

    def __init__(self, measured: Array, tcp: Array, size: float, tool_moves: bool) -> None:
        self._measured = measured
        self._origins = tcp[:, :3, 3]
        self._levers = tcp[:, :3, :3] * tool_moves
        self._size = size
        self._middle = self._origins.mean(axis=0)
        self._principal_axes = np.linalg.svd(self._origins - self._middle, full_matrices=False)[2]

    def plane(self) -> Placement:
        """Of two sides that fit alike, heights count upwards, or else towards the robot's base."""
        fits = []
        for normal in (*self._principal_axes, *-self._principal_axes):
            offset = np.median(self._measured - self._origins @ normal)
            fits.append(self._refine(self._heights, np.append(normal, offset)))

        def weighted_cost(fit: tuple[float, Array]) -> float:
            cost, values = fit
            normal = values[:3]
            offset = values[3]
            upright = normal[2] / np.linalg.norm(normal)
            usual = upright > 0 if abs(upright) > _LEVEL else offset > 0
            return (cost + 1e-9) * (_CLEARLY_BETTER if usual else 1)

        best = min(fits, key=weighted_cost)[1]
        normal = best[:3] / np.linalg.norm(best[:3])
        across = np.cross(normal, [0, 1e-12, 1])  # never zero, even for a level plane
        angle = np.arctan2(np.linalg.norm(across), normal[2])
        base = np.eye(4)
        base[:3, :3] = rotation_from_vector(angle * across / np.linalg.norm(across))
        base[2, 3] = best[3]
        return Placement(base, best[4:])

    def anchor(self) -> Placement:
        """The anchor, sought from the middle of the tool's points and from all around them."""
        offsets = itertools.product(self._principal_axes, (-self._size, self._size))
        fits = []
        for anchor in (self._middle, *(self._middle + axis * far for axis, far in offsets)):
            zero = np.median(self._measured - np.linalg.norm(self._origins - anchor, axis=1))
            fits.append(self._refine(self._distances, np.append(anchor, zero)))
        best = min(fits, key=lambda fit: fit[0])[1]
        base = np.eye(4)
        base[:3, 3] = -best[:3]
        return Placement(base, best[4:], float(best[3]))

    def _heights(self, setup: Array, points: Array) -> tuple[Array, float]:
        length = float(np.linalg.norm(setup[:3]))
        return points @ setup[:3] / length + setup[3], length - 1

    def _distances(self, setup: Array, points: Array) -> tuple[Array, float]:
        # Points on one circle leave the zero open, and it is then likeliest to be none.
        return np.linalg.norm(points - setup[:3], axis=1) + setup[3], setup[
            3
        ] / self._size / _ZERO_WIDTH

    def _refine(self, model: _Model, start: Array) -> tuple[float, Array]:
        def misses(values: Array) -> Array:
            setup, tool = np.split(values, [len(start)])
            predicted, penalty = model(setup, self._origins + self._levers @ tool)
            scaled = (predicted - self._measured) / (_ROUGH * self._size)
            return np.concatenate([scaled, [penalty], tool / (_TOOL_LENGTH * self._size)])

        found = optimize.least_squares(
            misses, [*start, 0, 0, 0], loss="soft_l1", max_nfev=_EVALUATIONS
        )
        return float(found.cost), found.x


def _check_scale(data: Measurements, measured: Array, tcp: Array, size: float) -> None:
    """A height or a distance cannot change by more than the tool moves."""
    found = np.quantile(np.abs(measured - np.median(measured)), _EXTENT_QUANTILE)
    points = tcp[:, :3, 3]
    travel = np.quantile(
        np.linalg.norm(points - np.median(points, axis=0), axis=1), _EXTENT_QUANTILE
    )
    if found > WRONG_SCALE * max(travel, _TOOL_LENGTH * size):
        raise InputError(
            f"{data.source}: the {data.kind} spread {found / max(travel, 1e-9):.3g} times as far "
            "as the robot's tool does. Are they in another unit? Give it with --length-unit, such "
            "as `--length-unit mm`, or in the header"
        )
