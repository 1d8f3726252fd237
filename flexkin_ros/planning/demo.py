"""The motion that a demo repeats."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.errors import ConvergenceError, DescriptionError, InputError
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.planning.limits import joint_limits
from flexkin_ros.poses import pose_from_rpy

_DWELL = 0.5  # s
_SWING = 0.15  # rad, or that share of the robot's size
_RANGE_SHARE = 0.15  # the most of a joint's range that a swing takes
_SWING_SHARES = (1, 0.3, 0.1)  # tried in turn, until the robot can take both poses


@dataclass(frozen=True, eq=False)
class Demo:
    """Each of `moves` is a list of goals for `Planner.plan`, followed by `dwell` s of rest.

    `payload` (kg) is known to every node. `motion` is the kind of move, or None for the planner's.
    """

    moves: list[list[Array]]
    dwell: float = _DWELL
    payload: float = 0.0
    motion: str | None = None


def goal_from(values: Sequence[float] | Array) -> Array:
    """A point from x, y, z, or a pose from those and roll, pitch, yaw (m, rad)."""
    if len(values) not in (3, 6):
        raise InputError(f"a goal is x y z, or x y z roll pitch yaw; got {len(values)} values")
    if len(values) == 3:
        return np.array(values, dtype=float)
    return pose_from_rpy(values[:3], values[3:])


def demo_of(description: Description) -> Demo:
    """The description's `demo`; without one, small joint moves to either side of home."""
    section = description.settings("demo")
    if not section:
        return Demo([[goal] for goal in _about_home(description)], motion="joint")
    moves = []
    for number, move in enumerate(section["waypoints"], 1):
        points = move if all(isinstance(point, list) for point in move) else [move]
        try:
            moves.append([goal_from(point) for point in points])
        except (TypeError, ValueError) as error:
            raise DescriptionError(f"{description.path}: demo move {number}: {error}") from None
    return Demo(moves, section.get("dwell", _DWELL), section.get("payload", 0.0))


def _about_home(description: Description) -> list[Array]:
    """Where the sagging tool rests with the motors swung each way, so that it can get there.

    These are points: near a singular home, an orientation could take a long way round.
    """
    statics = Statics(Model(description))
    limits = joint_limits(description)
    model = statics.model
    swing = np.minimum(
        _SWING * model.scale[model.actuated], _RANGE_SHARE * (limits.upper - limits.lower)
    )
    middle = np.clip(model.home[model.actuated], limits.lower + 2 * swing, limits.upper - 2 * swing)
    swing *= (-1) ** (np.arange(len(swing)) // 2)  # pairs of joints swing against each other
    for share in _SWING_SHARES:
        try:
            rows = middle + share * np.outer([1, -1], swing)
            return list(statics.solve_many(rows, model.pack_load()).tcp[:, :3, 3])
        except ConvergenceError:
            continue
    raise DescriptionError(f"{description.path}: it cannot move about home; add a `demo` section")
