"""`flexkin ik`: the joint positions that put the loaded tool on a target."""

from __future__ import annotations

import argparse

import numpy as np

from flexkin_ros.cli import common, kinematics
from flexkin_ros.mechanics.frames import moved_target
from flexkin_ros.mechanics.inverse import InverseKinematics
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.poses import pose_error


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_robot(parser)
    parser.add_argument("target", nargs="+", metavar="TARGET", help=kinematics.TARGET_FORMS)
    parser.add_argument("--seed", nargs="+", metavar="Q", help="joint positions to stay near")
    kinematics.add_load(parser)
    kinematics.add_frame(parser)
    parser.add_argument("--rigid", action="store_true", help="do not compensate")
    kinematics.add_degrees(parser)
    common.add_json(parser)


def run(options: argparse.Namespace) -> None:
    degrees = options.degrees
    target = kinematics.target_of("TARGET", options.target, degrees)
    description = common.description_of(options)
    start = kinematics.joints_of("--seed", options.seed, description, degrees)
    rigid = Statics(Model(description, rigid=True))
    statics = rigid if options.rigid else Statics(Model(description))
    load, frame = kinematics.load_of(options, statics.model, start)
    seed = start if options.seed else None
    q = InverseKinematics(statics, rigid).solve(moved_target(frame, target), seed, load).q
    equilibrium = statics.solve(q, load)
    kinematics.warn_of_overload(description, equilibrium.efforts)
    tcp = np.linalg.solve(frame, equilibrium.tcp)
    rigid_goal = np.linalg.solve(frame, rigid.solve(q, load).tcp)
    compensation = pose_error(rigid_goal, tcp)
    if target.ndim == 1:
        miss = np.append(target - tcp[:3, 3], np.zeros(3))
    else:
        miss = pose_error(target, tcp)
    if options.json:
        result = {
            **kinematics.rest_data(description, q, tcp, equilibrium.efforts),
            "frame": options.frame or description.base,
            "rigid_goal": kinematics.pose_data(rigid_goal),
            "compensation": compensation,
            "miss": miss,
            **kinematics.free_play_of(statics.model, equilibrium),
        }
        common.print_json(result)
        return
    poses = {"reached": tcp}
    verdict = f"The TCP misses by {kinematics.offset_text(miss)}."
    if not options.rigid:
        poses["rigid goal"] = rigid_goal
        verdict += f" The rigid goal aims off by {kinematics.offset_text(compensation)}."
        verdict += kinematics.free_play_text(statics.model, equilibrium)
    joints = kinematics.joint_table(description, q, equilibrium.efforts, degrees)
    print(joints, kinematics.pose_table(poses, degrees), verdict, sep="\n\n")
