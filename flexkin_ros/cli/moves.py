"""The arguments that `plan` and `simulate` share: which moves, and how they are planned."""

from __future__ import annotations

import argparse
import functools
import sys
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from flexkin_ros.arrays import Array, non_negative
from flexkin_ros.cli import common, kinematics
from flexkin_ros.cli.flags import add_flags, flag_names
from flexkin_ros.description.data import AXES, Description
from flexkin_ros.description.settings import PlannerSettings
from flexkin_ros.errors import FlexkinWarning, InputError
from flexkin_ros.mechanics.frames import moved_target
from flexkin_ros.mechanics.model import Model
from flexkin_ros.planning.demo import Demo, demo_of, goal_from
from flexkin_ros.planning.planner import FAR_OUT, Plan, Planner
from flexkin_ros.planning.route import blaming
from flexkin_ros.poses import pose_from_quaternion
from flexkin_ros.tables import Column, length_columns, read_table

_SETTINGS = flag_names(PlannerSettings)
FLAGS = ("points", "path", "duration", "dwell", "frame", *_SETTINGS)
_ANGLES = ("roll", "pitch", "yaw")
_QUATERNION = ("qx", "qy", "qz", "qw")


class _Point(argparse.Action):
    """Keeps --via and --goal in one list, in the order given."""

    def __call__(
        self, _: object, options: argparse.Namespace, words: object, flag: str | None = None
    ) -> None:
        options.points = [*(options.points or ()), (flag, words)]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_robot(parser)
    point = {"dest": "points", "action": _Point, "nargs": "+", "metavar": "N"}
    add = parser.add_argument
    number = common.number
    add("--goal", help="x y z [orientation] to stop at; repeatable (default: the demo)", **point)  # type: ignore[arg-type]
    add("--via", help="likewise, to pass on the way to the next --goal", **point)  # type: ignore[arg-type]
    add(
        "--path",
        type=Path,
        metavar="TABLE",
        help="one move through rows of x, y, z [and orientation]",
    )
    add("--start", nargs="+", metavar="Q", help="joint positions (default: home)")
    add("--payload", type=number, metavar="KG", help="mass at the TCP (default: 0, or the demo's)")
    add_flags(parser, PlannerSettings)
    add(
        "--duration",
        type=number,
        metavar="S",
        help="of each move, instead of --speed and --acceleration",
    )
    add("--dwell", type=number, metavar="S", help="rest after each move")
    add("-o", "--output", type=Path, metavar="OUT.csv", help="write a row for each point in time")
    kinematics.add_frame(parser)
    kinematics.add_degrees(parser)
    common.add_plot(parser)
    common.add_json(parser)


def refuse(options: argparse.Namespace, names: Iterable[str], why: str) -> None:
    """Raise InputError if any of these options was given."""
    for name in names:
        if getattr(options, name) is not None:
            flag = options.points[0][0] if name == "points" else f"--{name.replace('_', '-')}"
            raise InputError(f"{flag} {why}")


def start_of(options: argparse.Namespace, description: Description) -> Array:
    """As a driver reports it, a joint may be slightly beyond a limit. Further is an error."""
    read = functools.partial(
        kinematics.joints_of, "--start", options.start, description, options.degrees
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FlexkinWarning)
        q = read()
    beyond = np.abs(q - np.clip(q, description.limit("lower"), description.limit("upper")))
    return read(within_limits=True) if (beyond > FAR_OUT).any() else q


def frame_of(options: argparse.Namespace, description: Description) -> Array:
    """The 4x4 pose of `--frame` in the base frame. One that moves is taken at the start."""
    if options.frame is None:
        return np.eye(4)
    model = Model(description)
    load = model.pack_load(options.payload or 0.0)
    return kinematics.frame_of(options, model, start_of(options, description), load)


def sequence_of(options: argparse.Namespace, description: Description, dwell: float) -> Demo:
    """The moves that were asked for, or else the demo. `dwell` is the default for the former."""
    if options.path is not None:
        refuse(options, ["points"], "does not go with --path")
        sequence = Demo([_read_path(options.path, description)], dwell)
    elif options.points:
        sequence = Demo(_listed_moves(options.points, options.degrees), dwell)
    else:
        sequence = demo_of(description)
    if options.frame is not None and (options.path is not None or options.points):
        frame = frame_of(options, description)
        moved = [[moved_target(frame, goal) for goal in goals] for goals in sequence.moves]
        sequence = replace(sequence, moves=moved)
    if options.dwell is not None:
        sequence = replace(sequence, dwell=non_negative("--dwell", options.dwell))
    return sequence


def planner_of(options: argparse.Namespace, description: Description, sequence: Demo) -> Planner:
    planner = Planner(description)
    planner.configure(payload=sequence.payload, motion=sequence.motion)
    planner.configure(**{name: getattr(options, name) for name in (*_SETTINGS, "payload")})
    return planner


def plan_all(planner: Planner, sequence: Demo, start: Array, duration: float | None) -> list[Plan]:
    """Every move, each from where the last one ends."""
    plans: list[Plan] = []
    for number, goals in enumerate(sequence.moves, 1):
        q = plans[-1].trajectory.positions[-1] if plans else start
        with blaming(f"move {number}"):
            plans.append(planner.plan(goals, q, duration=duration))
        print_notes(plans[-1], f"move {number}: ")
    return plans


def print_notes(plan: Plan, prefix: str = "") -> None:
    for note in plan.notes:
        print(f"flexkin: note: {prefix}{note}", file=sys.stderr)


def _listed_moves(points: Sequence[tuple[str, list[str]]], degrees: bool) -> list[list[Array]]:
    if points[-1][0] != "--goal":
        raise InputError("--via needs a --goal after it")
    moves: list[list[Array]] = [[]]
    for flag, words in points:
        moves[-1].append(kinematics.target_of(flag, words, degrees))
        if flag == "--goal":
            moves.append([])
    return moves[:-1]


def _read_path(path: Path, description: Description) -> list[Array]:
    columns = length_columns(description, AXES)
    columns += [Column(name, "angle", optional=True, largest=2 * np.pi + 0.01) for name in _ANGLES]
    columns += [Column(name, optional=True, largest=1.01) for name in _QUATERNION]
    table = read_table(path, [replace(c, aliases=(f"tcp_{c.name}",)) for c in columns])
    turns = tuple(name for name in (*_ANGLES, *_QUATERNION) if name in table)
    if turns not in ((), _ANGLES, _QUATERNION):
        raise InputError(
            f"{path}: an orientation needs roll, pitch and yaw, or else qx, qy, qz and qw; "
            f"found {', '.join(turns)}"
        )
    rows = table.stack([*AXES, *turns])
    if turns != _QUATERNION:
        return [goal_from(row) for row in rows]
    for index in np.flatnonzero(np.abs(np.linalg.norm(rows[:, 3:], axis=1) - 1) > 0.02):
        raise InputError(f"{table.where(int(index))}: the quaternion's length is not 1")
    return [pose_from_quaternion(row[:3], row[3:]) for row in rows]
