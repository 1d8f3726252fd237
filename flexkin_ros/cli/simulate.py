"""`flexkin simulate`: the closed loop in one process, a replay, or a run under given efforts.

Every move is planned before any is run, so a refusal comes at once.
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

import numpy as np
from tqdm import tqdm

from flexkin_ros.arrays import Array, non_negative
from flexkin_ros.cli import common, moves, outputs, simulate_replay
from flexkin_ros.description.data import AXES, Description
from flexkin_ros.description.loading import revise
from flexkin_ros.description.settings.controller import METHODS
from flexkin_ros.errors import InputError
from flexkin_ros.estimation.log import POSITION, RIGID, Block, stack
from flexkin_ros.plotting import COLORS, figure
from flexkin_ros.poses import quaternion_of
from flexkin_ros.simulation.forced import ForcedMotion
from flexkin_ros.simulation.loop import PLANNED, RATE, TRUE, TRUE_QUATERNION, ClosedLoop, Run
from flexkin_ros.tables import Column, bags, read_table, write_table

_DWELL = 1.0  # s
_LOOP_FLAGS = ("controller", "rate", "seed", "unknown_payload")
_FORCED_FLAGS = ("hold", "spring", "damper", "rigid", "elements")
_REPLAY_FLAGS = ("servo", "topic")
_MAX_ELEMENTS = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    moves.add_arguments(parser)
    add = parser.add_argument
    number = common.number
    add(
        "--controller",
        choices=METHODS,
        help="how the sensors correct the motors (default: the description's)",
    )
    add(
        "--rate",
        type=number,
        metavar="HZ",
        help=f"samples and set-points a second (default: {RATE:g})",
    )
    add("--seed", type=int, help="seed of the sensors' noise (default: 0)")
    add(
        "--unknown-payload",
        type=number,
        metavar="KG",
        help="mass on top of --payload, known to the plant alone (default: `plant.payload`)",
    )
    add = parser.add_argument_group("replays").add_argument
    add(
        "--replay",
        type=Path,
        metavar="LOG",
        help="move the motors as a table, a bag or a plan says, and compare the model with it; "
        "--dwell adds a rest after its last row",
    )
    add("--servo", action="store_true", default=None, help="let the simulated drives follow it")
    add("--topic", help="the bag's JointState topic, if it has several")
    add = parser.add_argument_group("force-driven runs, with no servo").add_argument
    add("--efforts", type=Path, metavar="TABLE", help="`time`, and N or N m for each joint")
    add("--hold", action="store_true", default=None, help="add the efforts that balance the start")
    add("--spring", type=number, metavar="K", help="ties each motor to its start, N/m or N m/rad")
    add("--damper", type=number, metavar="C", help="on each motor, N s/m or N m s/rad")
    add("--rigid", action="store_true", default=None, help="nothing bends, for a comparison")
    add(
        "--elements",
        type=int,
        metavar="N",
        help=f"finite elements in each beam that sets none, up to {_MAX_ELEMENTS} (default: 1)",
    )


def run(options: argparse.Namespace) -> int:
    description = common.description_of(options)
    recording = bags.bag_files(options.replay) if options.replay else []
    inputs = options.path, options.efforts, options.replay, *recording
    outputs.check_outputs(options, description, *inputs)
    start = moves.start_of(options, description)
    if options.replay is None:
        moves.refuse(options, _REPLAY_FLAGS, "needs --replay")
    if options.replay is not None:
        planning = (name for name in moves.FLAGS if name != "dwell")
        others = "start", "efforts", *planning, *_LOOP_FLAGS, *_FORCED_FLAGS
        moves.refuse(options, others, "does not go with --replay")
        stopped = simulate_replay.run(options, description)
    elif options.efforts is None:
        moves.refuse(options, _FORCED_FLAGS, "needs --efforts")
        stopped = _closed_loop(options, description, start)
    else:
        moves.refuse(options, (*moves.FLAGS, *_LOOP_FLAGS), "does not go with --efforts")
        stopped = _forced(options, description, start)
    if stopped:
        print(f"flexkin: stopped: {stopped}; the results so far are kept", file=sys.stderr)
    return 1 if stopped else 0


def _closed_loop(options: argparse.Namespace, description: Description, start: Array) -> str:
    sequence = moves.sequence_of(options, description, _DWELL)
    if options.unknown_payload is not None:
        unknown = non_negative("--unknown-payload", options.unknown_payload)
        description = revise(description, {"plant": {"payload": unknown}})
    planner = moves.planner_of(options, description, sequence)
    plans = moves.plan_all(planner, sequence, start, options.duration)
    rate = RATE if options.rate is None else options.rate
    loop = ClosedLoop(
        planner, start=start, rate=rate, seed=options.seed or 0, controller=options.controller
    )
    total = sum(plan.trajectory.duration + sequence.dwell + 1 / rate for plan in plans)
    layout = "{percentage:3.0f}%|{bar}| {n:.1f} of {total:.1f} s, {remaining} to go"
    runs: list[Run] = []
    with tqdm(total=total, bar_format=layout, leave=False, disable=None) as bar:
        for plan in plans:
            runs.append(loop.execute(plan, sequence.dwell, bar.update))
            if runs[-1].stopped:
                break
    columns = {name: np.concatenate([r.columns[name] for r in runs]) for name in runs[0].columns}
    whole = Run(columns, runs[-1].arrival, runs[-1].stopped)
    if options.output:
        write_table(options.output, columns)
    if options.plot:
        _plot_loop(options.plot, description, whole)
    summaries = [
        {"duration": plan.trajectory.duration, **run.summary()}
        for plan, run in zip(plans, runs, strict=False)
    ]
    settings = planner.settings
    unknown = description.settings("plant").get("payload", 0.0)
    if options.json:
        result = {"robot": description.name, "compensation": settings.compensation}
        result |= {"controller": loop.follower.set_points.method}
        loads = {"payload": settings.payload, "unknown_payload": unknown}
        outcome = {"rows": len(columns["time"]), "stopped": whole.stopped or None}
        common.print_json({**result, **loads, **outcome, "moves": summaries})
        return whole.stopped
    how = f"compensation {settings.compensation}, controller {loop.follower.set_points.method}"
    print(f"{description.name}: {how}, {settings.payload:g} kg known, {unknown:g} kg unknown")
    header = [
        "move",
        "time [s]",
        *(name.replace("_", " ") + " [mm]" for name in list(summaries[0])[1:]),
    ]
    rows = [
        [number, f"{duration:.3f}", *("-" if np.isnan(v) else f"{1e3 * v:.4f}" for v in lengths)]
        for number, (duration, *lengths) in enumerate(map(dict.values, summaries), 1)
    ]
    print(common.format_table(header, rows))
    return whole.stopped


def _forced(options: argparse.Namespace, description: Description, start: Array) -> str:
    names = description.actuated
    elements = 1 if options.elements is None else options.elements
    if not 1 <= elements <= _MAX_ELEMENTS:
        raise InputError(f"--elements must be from 1 to {_MAX_ELEMENTS}, got {elements}")
    kinds = ["moment" if description.joints[name].kind == "revolute" else "force" for name in names]
    wanted = [Column("time", "time", aliases=("t",)), *map(Column, names, kinds)]
    table = read_table(options.efforts, wanted)
    result = ForcedMotion(description, rigid=bool(options.rigid), elements=elements).run(
        table["time"],
        table.stack(names),
        start=start,
        payload=options.payload or 0.0,
        hold=bool(options.hold),
        spring=options.spring or 0.0,
        damper=options.damper or 0.0,
    )
    labels = ["time", *(name + part for part in ("", "_velocity", "_effort") for name in names)]
    labels += [*TRUE, *TRUE_QUATERNION, *(f"{beam}_deflection" for beam in description.beams)]
    pose = result.tcp[:, :3, 3], [quaternion_of(tcp) for tcp in result.tcp]
    motors = result.times[:, None], result.q, result.rates, result.efforts
    columns = dict(
        zip(labels, np.hstack([*motors, *pose, result.deflections[:, :, 0]]).T, strict=True)
    )
    if options.output:
        write_table(options.output, columns)
    if options.plot:
        _plot_forced(options.plot, description, columns)
    end = {"time": result.times[-1], "q": result.q[-1], "tcp": result.tcp[-1, :3, 3]}
    if options.json:
        outcome = {"rows": len(result.times), "stopped": result.stopped or None}
        common.print_json({"robot": description.name, **outcome, "end": end})
    else:
        where = " ".join(f"{round(value, 6) + 0.0:.6f}" for value in end["tcp"])
        print(f"{description.name}: at {end['time']:g} s the TCP is at {where} m")
    return result.stopped


def _plot_loop(path: Path, description: Description, run: Run) -> None:
    time = run.columns["time"]
    true = stack(run.columns, TRUE)
    with figure(path, (10, 8)) as drawing:
        travel, tracking, estimation = drawing.subplots(3, 1, sharex=True)
        travel.legend(travel.plot(time, 1e3 * (true - true[:1])), AXES)
        travel.set(title=f"{description.name}: closed loop", ylabel="true TCP travel [mm]")
        tracking.legend(tracking.plot(time, 1e3 * (true - stack(run.columns, PLANNED))), AXES)
        tracking.set(ylabel="true minus planned TCP [mm]")
        for label, names in (("rigid", RIGID), ("estimated", POSITION)):
            error = np.maximum(1e3 * run.distance(names), 1e-5)
            estimation.semilogy(time, error, color=COLORS[label], label=label)
        estimation.set(xlabel="time [s]", ylabel="distance from true TCP [mm]")
        estimation.legend()


def _plot_forced(path: Path, description: Description, columns: Block) -> None:
    joints = description.actuated
    beams = tuple(description.beams)
    true = stack(columns, TRUE)
    q = stack(columns, joints)
    panels = [
        ("effort [N or N m]", stack(columns, [f"{name}_effort" for name in joints]), joints),
        ("joint travel [mrad or mm]", 1e3 * (q - q[0]), joints),
        ("TCP travel [mm]", 1e3 * (true - true[0]), AXES),
    ]
    if beams:
        deflections = stack(columns, [f"{name}_deflection" for name in beams])
        panels.append(("tip deflection [mm]", 1e3 * deflections, beams))
    with figure(path, (10, 9)) as drawing:
        axes = drawing.subplots(len(panels), 1, sharex=True)
        for panel, (label, values, legend) in zip(axes, panels, strict=True):
            panel.legend(panel.plot(columns["time"], values), legend)
            panel.set(ylabel=label)
        axes[0].set(title=f"{description.name}: driven by efforts")
        axes[-1].set(xlabel="time [s]")
