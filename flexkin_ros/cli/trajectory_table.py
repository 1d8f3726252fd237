"""Tables of joint trajectories: `time`, the joints, and their rates."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.errors import InputError
from flexkin_ros.planning.planner import Plan
from flexkin_ros.planning.ranges import ROUNDING
from flexkin_ros.planning.trajectory import Trajectory
from flexkin_ros.tables import Column, Table, joint_columns, read_table

SUFFIXES = ("", "_velocity", "_acceleration")


@dataclass(frozen=True, eq=False)
class TrajectoryTable:
    """`rigid` has every actuated joint, and `joints` names those that the table came with.

    `held` is the motion of the table's `held_joints`, which are outside the description's group.
    """

    rigid: Trajectory
    joints: tuple[str, ...]
    held: Trajectory
    held_joints: tuple[str, ...]


def read_trajectory(path: Path, description: Description, start: Array) -> TrajectoryTable:
    """Joints that are not needed may be absent, and then stay at `start`. Raises InputError."""
    columns = [Column("time", "time", aliases=("t", "time_from_start"))]
    columns += joint_columns(description)
    driven = (*description.actuated, *description.held)
    for name in driven:
        kind = "angle" if description.joints[name].kind == "revolute" else "length"
        for suffix in SUFFIXES if name in description.held else SUFFIXES[1:]:
            columns.append(Column(name + suffix, kind + suffix.replace("_", " "), optional=True))
    table = read_table(path, columns)
    for index in np.flatnonzero(np.diff(table["time"]) <= 0):
        raise InputError(f"{table.where(int(index) + 1)}: time does not increase")
    joints = tuple(name for name in description.actuated if name in table)
    held_joints = tuple(name for name in description.held if name in table)
    q = table.stack(description.actuated)
    rigid = Trajectory(
        table["time"],
        np.where(np.isnan(q), start, q),
        *_rates(table, description.actuated, joints),
    )
    held_rates = _rates(table, held_joints, held_joints)
    held = Trajectory(table["time"], table.stack(held_joints), *held_rates)
    return TrajectoryTable(rigid, joints, held, held_joints)


def trajectory_columns(
    trajectory: Trajectory, names: tuple[str, ...], kept: tuple[str, ...]
) -> dict[str, Array]:
    """The columns of the `kept` joints, with the rates that the trajectory was given."""
    rows = (trajectory.positions, trajectory.velocities, trajectory.accelerations)
    return {
        name + suffix: values[:, names.index(name)]
        for suffix, values in zip(SUFFIXES[: trajectory.given], rows, strict=False)
        for name in kept
    }


def held_positions(table: TrajectoryTable, description: Description) -> dict[str, float]:
    """Where the table's held joints begin. Raises InputError if one moves the TCP later on."""
    q = table.held.positions
    for name, travel in zip(table.held_joints, np.ptp(q, axis=0), strict=True):
        if name in description.relevant_joints and travel > ROUNDING:
            raise InputError(f"'{name}' moves and carries the tool, so it must be in `group`")
    return dict(zip(table.held_joints, q[0].tolist(), strict=True))


def held_columns(table: TrajectoryTable, plan: Plan) -> dict[str, Array]:
    """The held joints' columns at the plan's times, in step with the other joints."""
    held = table.held
    times = plan.trajectory.times
    if not table.held_joints:
        return {}
    stretch = plan.trajectory.duration / held.duration if held.duration else 1.0
    rows = held.sample(np.clip(times / stretch, held.times[0], held.duration))
    scaled = [values / stretch**order for order, values in enumerate(rows)]
    retimed = Trajectory(times, *scaled[: held.given])
    return trajectory_columns(retimed, table.held_joints, table.held_joints)


def _rates(table: Table, names: tuple[str, ...], present: tuple[str, ...]) -> list[Array]:
    """Velocities and then accelerations, as far as the `present` joints have them."""
    orders = [k for k in (1, 2) if any(name + SUFFIXES[k] in table for name in present)]
    suffixes = SUFFIXES[1 : max(orders, default=0) + 1]
    absent = [name + end for end in suffixes for name in present if name + end not in table]
    if absent:
        raise InputError(f"{table.path}: it has some rates, but lacks {', '.join(absent)}")
    moving = np.isin(names, present)
    return [moving * table.stack((name + end for name in names), 0.0) for end in suffixes]
