"""`flexkin analyze`: sag over the workspace, modes, what to stiffen, sections and servo loops."""

from __future__ import annotations

import argparse
from collections.abc import Iterator

from flexkin_ros import plotting
from flexkin_ros.analysis.design import DesignReport, DesignSensitivity
from flexkin_ros.analysis.servo import ServoReport, analyze_servo
from flexkin_ros.analysis.stiffening import Stiffening, rank_parts
from flexkin_ros.analysis.workspace import Workspace, survey_workspace
from flexkin_ros.cli import common, kinematics
from flexkin_ros.description.data import Description, Drive
from flexkin_ros.errors import InputError
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics

_MAX_SAMPLES = 100_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_robot(parser)
    common.add_payload(parser)
    kinematics.add_wrench(parser)
    parser.add_argument(
        "--at", nargs="+", metavar="Q", help="the pose for modes and servo loops; home by default"
    )
    parser.add_argument(
        "--samples",
        type=int,
        default=500,
        metavar="N",
        help=f"poses to sample, up to {_MAX_SAMPLES:,} (default: %(default)s)",
    )
    parser.add_argument(
        "--delay", type=common.number, metavar="SECONDS", help="delay of the servos' torque"
    )
    kinematics.add_degrees(parser)
    common.add_plot(parser)
    common.add_json(parser)


def run(options: argparse.Namespace) -> None:
    if not 1 <= options.samples <= _MAX_SAMPLES:
        raise InputError(f"--samples must be from 1 to {_MAX_SAMPLES}, got {options.samples}")
    description = common.description_of(options)
    if not description.actuated:
        raise InputError(f"{description.path}: no joint is driven, so there is no workspace")
    q = kinematics.joints_of("--at", options.at, description, options.degrees)
    statics = Statics(Model(description))
    wrench = kinematics.wrench_of(options)
    load = statics.model.pack_load(options.payload, wrench)
    servo = None
    has_drives = any(description.joints[name].drive != Drive() for name in description.actuated)
    if has_drives or options.delay is not None:
        servo = analyze_servo(description, q, options.payload, options.delay or 0.0)
    workspace = survey_workspace(statics, load, options.samples)
    kinematics.warn_of_overload(description, abs(workspace.efforts).max(axis=0))
    stiffening = rank_parts(description, workspace, q, load)
    design = DesignSensitivity(description).at(q, options.payload, wrench)
    if options.plot:
        shown: list[Workspace | Stiffening | DesignReport | ServoReport] = [workspace]
        if stiffening.parts:
            shown.append(stiffening)
        if design.effects:
            shown.append(design)
        if servo:
            shown.append(servo)
        with plotting.figure(options.plot, (11, 4 * len(shown))) as figure:
            panels = figure.subfigures(len(shown), squeeze=False).ravel()
            for report, panel in zip(shown, panels, strict=True):
                report.draw(panel)
    if options.json:
        result = {
            "joints": description.actuated,
            "q": q,
            "workspace": workspace.data(),
            **stiffening.data(),
            "sections": design.data() if design.effects else None,
            "servo": servo.data() if servo else None,
        }
        common.print_json(result)
    else:
        sections = _over_workspace(description, workspace, options.degrees)
        print(*sections, *_at_pose(stiffening, design, servo), sep="\n\n")


def _over_workspace(description: Description, workspace: Workspace, degrees: bool) -> Iterator[str]:
    title = f"Over {len(workspace.q)} poses within the joint limits"
    if workspace.buckled:
        title += f", leaving out {workspace.buckled} in which the robot BUCKLES"
    yield f"{title}\n{common.format_table(*workspace.table())}"
    worst = workspace.q[workspace.sags.argmax()]
    peaks = abs(workspace.efforts).max(axis=0)
    table = kinematics.joint_table(description, worst, peaks, degrees)
    yield f"The pose that sags most, and each joint's peak effort over all poses\n{table}"


def _at_pose(
    stiffening: Stiffening, design: DesignReport, servo: ServoReport | None
) -> Iterator[str]:
    if stiffening.parts:
        yield f"What to stiffen first\n{common.format_table(*stiffening.table())}"
    else:
        yield "Nothing bends. Add `joints` or `beams` to the description."
    if stiffening.frequencies.size:
        first = stiffening.first_frequencies
        yield (
            f"Natural frequencies, motors locked\n{common.format_table(*stiffening.modes_table())}"
            f"\nOver {len(first)} poses, the first is {first.min():.4g} to {first.max():.4g} Hz."
        )
    if design.effects:
        yield f"How sections and materials move the TCP\n{common.format_table(*design.table())}"
    if servo:
        table = f"\n{common.format_table(*servo.table())}" if servo.channels else ""
        yield f"Servo loops: {servo.verdict}{table}"
