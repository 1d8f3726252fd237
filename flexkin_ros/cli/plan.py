"""`flexkin plan`: a compensated trajectory through goals, or from another planner's."""

from __future__ import annotations

import argparse
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from flexkin_ros.arrays import Array, non_negative
from flexkin_ros.cli import common, kinematics, moves, outputs
from flexkin_ros.cli.trajectory_table import (
    held_columns,
    held_positions,
    read_trajectory,
    trajectory_columns,
)
from flexkin_ros.description.data import AXES, Description
from flexkin_ros.planning import tour
from flexkin_ros.planning.demo import Demo
from flexkin_ros.planning.outcome import Forecast
from flexkin_ros.planning.planner import Plan, Planner
from flexkin_ros.planning.route import blaming
from flexkin_ros.planning.trajectory import Trajectory
from flexkin_ros.plotting import figure
from flexkin_ros.poses import quaternion_of, rpy_of
from flexkin_ros.tables import write_table

_TRAJECTORY_FLAGS = ("compensation", "position_only", "robustness", "frame")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    moves.add_arguments(parser)
    parser.add_argument(
        "--trajectory",
        type=Path,
        metavar="TABLE",
        help="compensate these rows of `time` and joints, planned for the rigid robot",
    )
    parser.add_argument(
        "--tour",
        type=int,
        nargs="?",
        const=tour.MOVES,
        metavar="MOVES",
        help=f"moves for `identify --fit sensors` (default {tour.MOVES}); check for collisions",
    )
    parser.add_argument(
        "--reach",
        type=common.number,
        metavar="RAD",
        help=f"how far the tour takes each joint from its start (default {tour.REACH})",
    )


def run(options: argparse.Namespace) -> None:
    description = common.description_of(options)
    outputs.check_outputs(options, description, options.path, options.trajectory)
    start = moves.start_of(options, description)
    joints = description.actuated
    passed_through: dict[str, Array] = {}
    if options.trajectory is None:
        sequence = _sequence_of(options, description, start)
        planner = moves.planner_of(options, description, sequence)
        plans = moves.plan_all(planner, sequence, start, options.duration)
    else:
        unused = [name for name in moves.FLAGS if name not in _TRAJECTORY_FLAGS]
        moves.refuse(options, [*unused, "tour", "reach"], "does not go with --trajectory")
        table = read_trajectory(options.trajectory, description, start)
        sequence = Demo([], dwell=0.0)
        planner = moves.planner_of(options, description, sequence)
        with blaming(str(options.trajectory)):
            planner.hold(held_positions(table, description))
            plans = [planner.compensate(table.rigid, start if options.start else None)]
        moves.print_notes(plans[0])
        joints = table.joints
        passed_through = held_columns(table, plans[0])
    to_frame = np.linalg.inv(moves.frame_of(options, description))
    whole = _joined(plans, sequence.dwell)
    if options.output:
        columns = trajectory_columns(whole.trajectory, description.actuated, joints)
        poses = _pose_columns(to_frame @ whole.path)
        times = {"time": whole.trajectory.times}
        write_table(options.output, times | columns | passed_through | poses)
    if options.plot:
        _plot(options.plot, planner, whole)
    framed = [
        replace(plan, path=to_frame @ plan.path, rigid_goal=to_frame @ plan.rigid_goal)
        for plan in plans
    ]
    _report(options, planner, framed, whole)


def _sequence_of(options: argparse.Namespace, description: Description, start: Array) -> Demo:
    if options.tour is None:
        moves.refuse(options, ["reach"], "is for --tour")
        return moves.sequence_of(options, description, dwell=0.0)
    moves.refuse(options, ["points", "path", "motion"], "does not go with --tour")
    reach = tour.REACH if options.reach is None else options.reach
    payload = options.payload or 0.0
    found = tour.tour_of(description, start, moves=options.tour, reach=reach, payload=payload)
    if options.dwell is None:
        return found
    return replace(found, dwell=non_negative("--dwell", options.dwell))


def _joined(plans: list[Plan], dwell: float) -> Plan:
    """The moves one after another, with `dwell` s between them."""
    parts: list[list[Array]] = []
    began = 0.0
    for plan in plans:
        moving = plan.trajectory
        repeated = int(bool(parts) and dwell < 1e-6)  # its first point is the last one's end
        rows = moving.times + began, moving.positions, moving.velocities, moving.accelerations
        parts.append([part[repeated:] for part in (*rows, plan.path)])
        began += moving.duration + dwell
    times, *joints, path = map(np.concatenate, zip(*parts, strict=True))
    return Plan(Trajectory(times, *joints[: moving.given]), path, plans[-1].rigid_goal)


def _pose_columns(path: Array) -> dict[str, Array]:
    names = [f"tcp_{axis}" for axis in (*AXES, "qx", "qy", "qz", "qw")]
    values = np.hstack([path[:, :3, 3], [quaternion_of(pose) for pose in path]])
    return dict(zip(names, values.T, strict=True))


def _pose(pose: Array) -> dict[str, Array]:
    return {"xyz": pose[:3, 3], "rpy": rpy_of(pose)}


def _report(options: argparse.Namespace, planner: Planner, plans: list[Plan], whole: Plan) -> None:
    settings = planner.settings
    found: list[dict[str, Any]] = [
        {
            "duration": plan.trajectory.duration,
            "q": plan.trajectory.positions[-1],
            "goal": _pose(plan.path[-1]),
            "rigid_goal": _pose(plan.rigid_goal),
            "notes": list(plan.notes),
            "forecast": plan.forecast and asdict(plan.forecast),
            "correction": np.linalg.norm((plan.rigid_goal - plan.path[-1])[:3, 3]),
        }
        for plan in plans
    ]
    if options.json:
        common.print_json(
            {
                "robot": planner.description.name,
                "joints": planner.description.actuated,
                "frame": options.frame or planner.description.base,
                "compensation": settings.compensation,
                "payload": settings.payload,
                "duration": whole.trajectory.duration,
                "points": len(whole.path),
                "moves": found,
            }
        )
        return
    extent = f"{len(whole.path)} points in {whole.trajectory.duration:.3f} s"
    how = f"compensation {settings.compensation}, payload {settings.payload:g} kg"
    print(f"{planner.description.name}: {extent}, {how}")
    degrees = options.degrees
    unit = "deg" if degrees else "rad"
    scale = np.degrees(1) if degrees else 1
    for number, move in enumerate(found, 1):
        correction = 1e3 * move["correction"]
        print(f"move {number}: {move['duration']:.3f} s, corrected by {correction:.3f} mm")
        rows: dict[str, Any] = {
            f"joints ({unit}, m)": kinematics.shown_joints(planner.description, move["q"], degrees),
            f"goal (m, {unit})": [*move["goal"]["xyz"], *scale * move["goal"]["rpy"]],
            "rigid goal": [*move["rigid_goal"]["xyz"], *scale * move["rigid_goal"]["rpy"]],
        }
        for label, values in rows.items():
            print(f"  {label:<16}" + " ".join(f"{round(v, 6) + 0.0:11.6f}" for v in values))
        if forecast := plans[number - 1].forecast:
            print(f"  {_forecast_text(forecast)}")


def _forecast_text(forecast: Forecast) -> str:
    return (
        f"by the model, the tool strays {1e3 * forecast.stray:.3f} mm and then swings by "
        f"{1e3 * forecast.vibration:.3f} mm, or {1e3 * forecast.vibration_if_off:.3f} mm with the "
        f"stiffness {100 * forecast.stiffness_error:.3g} % off"
    )


def _plot(path: Path, planner: Planner, plan: Plan) -> None:
    moving = plan.trajectory
    names = planner.description.actuated
    kinds = {planner.description.joints[name].kind for name in names}
    unit = " or ".join(sorted({"rad" if kind == "revolute" else "m" for kind in kinds}))
    position = plan.path[:, :3, 3]
    correction = planner.rigid_path(moving.positions)[:, :3, 3] - position
    velocity = (plan.positions_at(moving.times + 1e-6) - position) / 1e-6
    panels = [
        (f"joint position [{unit}]", moving.positions, names),
        ("TCP travel [mm]", 1e3 * (position - position[0]), AXES),
        (f"joint speed [{unit} per s]", moving.velocities, names),
        ("rigid minus planned TCP [mm]", 1e3 * correction, AXES),
        (f"joint acceleration [{unit} per s²]", moving.accelerations, names),
        ("TCP speed [m/s]", np.linalg.norm(velocity, axis=1), ["planned"]),
    ]
    with figure(path, (11, 8.5)) as drawing:
        axes = drawing.subplots(3, 2).ravel()
        for panel, (label, values, legend) in zip(axes, panels, strict=True):
            panel.legend(panel.plot(moving.times, values), legend)
            panel.set(xlabel="time [s]", ylabel=label)
        drawing.suptitle(
            f"{planner.description.name}: compensation {planner.settings.compensation}"
        )
