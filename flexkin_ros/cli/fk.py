"""`flexkin fk`: the loaded tool pose for given joint positions."""

from __future__ import annotations

import argparse
from dataclasses import asdict

import numpy as np

from flexkin_ros.analysis.joint_loads import JointLoad, joint_loads
from flexkin_ros.cli import common, kinematics
from flexkin_ros.description.data import TASK_AXES
from flexkin_ros.mechanics.frames import turned_axes
from flexkin_ros.mechanics.model import LOAD_WRENCH, WRENCH, Model
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.poses import pose_error


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_robot(parser)
    parser.add_argument("q", nargs="*", metavar="Q", help="joint positions; home by default")
    kinematics.add_load(parser)
    kinematics.add_frame(parser)
    parser.add_argument("--rigid", action="store_true", help="ignore all deflection")
    parser.add_argument("--compliance", action="store_true", help="add the TCP's 6x6 compliance")
    kinematics.add_degrees(parser)
    common.add_json(parser)


def run(options: argparse.Namespace) -> None:
    description = common.description_of(options)
    degrees = options.degrees
    q = kinematics.joints_of("Q", options.q, description, degrees)
    rigid = Statics(Model(description, rigid=True))
    statics = rigid if options.rigid else Statics(Model(description))
    load, frame = kinematics.load_of(options, statics.model, q)
    equilibrium = statics.solve(q, load)
    kinematics.warn_of_overload(description, equilibrium.efforts)
    tcp = np.linalg.solve(frame, equilibrium.tcp)
    unbent = np.linalg.solve(frame, rigid.solve(q, load).tcp)
    sag = pose_error(tcp, unbent)
    loads = joint_loads(statics.model, equilibrium.state)
    extra = kinematics.free_play_of(statics.model, equilibrium)
    if options.compliance:
        compliance = statics.sensitivity(equilibrium.state, load).load.tcp[:, LOAD_WRENCH]
        extra["compliance"] = turned_axes(frame).T @ compliance @ turned_axes(frame)
    if options.json:
        result = {
            **kinematics.rest_data(description, q, tcp, equilibrium.efforts),
            "frame": options.frame or description.base,
            "rigid_tcp": kinematics.pose_data(unbent),
            "deflection": sag,
            "joint_loads": list(map(asdict, loads)),
        }
        common.print_json({**result, **extra})
        return
    poses = {"rigid": unbent} if options.rigid else {"loaded": tcp, "rigid": unbent}
    sections = [kinematics.pose_table(poses, degrees)]
    if not options.rigid:
        free_play = kinematics.free_play_text(statics.model, equilibrium)
        sections.append(f"The TCP deflects by {kinematics.offset_text(sag)}.{free_play}")
    sections.append(kinematics.joint_table(description, q, equilibrium.efforts, degrees))
    if loads:
        rows = (_load_row(entry, degrees) for entry in loads)
        sections.append(common.format_table(["spring or passive joint", "position", "load"], rows))
    if options.compliance:
        matrix = np.round(extra["compliance"], 18) + 0  # without rounding noise, or -0
        rows = ([a, *(f"{v: .3e}" for v in row)] for a, row in zip(TASK_AXES, matrix, strict=True))
        table = common.format_table(["", *(f" {name}" for name in WRENCH)], rows)
        axes = f"the axes of '{options.frame}'" if options.frame else "base axes"
        sections.append(f"Compliance in {axes} (m or rad per N or N m)\n{table}")
    print("\n\n".join(sections))


def _load_row(entry: JointLoad, degrees: bool) -> list[str]:
    load = f"{kinematics.fixed([entry.load], 3)[0]} {'N m' if entry.angular else 'N'}"
    return [entry.name, kinematics.position_text(entry.position, entry.angular, degrees), load]
