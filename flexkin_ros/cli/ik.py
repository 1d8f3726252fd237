"""`flexkin ik`: the joint positions that put the loaded tool on a target."""

from __future__ import annotations

import argparse

import numpy as np

from flexkin_ros.cli import common, kinematics
from flexkin_ros.poses import pose_error
from flexkin_ros.robot import Robot


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_robot(parser)
    parser.add_argument("target", nargs="+", metavar="TARGET", help=kinematics.TARGET_FORMS)
    parser.add_argument("--seed", nargs="+", metavar="Q", help="joint positions to stay near")
    kinematics.add_load(parser)
    parser.add_argument("--rigid", action="store_true", help="do not compensate")
    kinematics.add_degrees(parser)
    common.add_json(parser)


def run(options: argparse.Namespace) -> None:
    target, degrees = (
        kinematics.target_of("TARGET", options.target, options.degrees),
        options.degrees,
    )
    description = common.description_of(options)
    seed = options.seed and kinematics.joints_of("--seed", options.seed, description, degrees)
    robot, (payload, wrench, center) = Robot(description), kinematics.load_of(options)
    q = robot.inverse(target, seed, payload, options.rigid, wrench=wrench, payload_center=center)
    rest = robot.forward(q, payload, wrench, options.rigid, payload_center=center)
    kinematics.warn_of_overload(description, rest.efforts)
    rigid_goal = robot.forward(q, payload, wrench, rigid=True, payload_center=center).tcp
    compensation = pose_error(rigid_goal, rest.tcp)
    if target.ndim == 1:
        miss = np.append(target - rest.tcp[:3, 3], np.zeros(3))
    else:
        miss = pose_error(target, rest.tcp)
    if options.json:
        result = {
            **kinematics.rest_data(description, q, rest.tcp, rest.efforts),
            "rigid_goal": kinematics.pose_data(rigid_goal),
            "compensation": compensation,
            "miss": miss,
        }
        common.print_json(result)
        return
    poses, verdict = {"reached": rest.tcp}, f"The TCP misses by {kinematics.offset_text(miss)}."
    if not options.rigid:
        poses["rigid goal"] = rigid_goal
        verdict += f" The rigid goal aims off by {kinematics.offset_text(compensation)}."
    joints = kinematics.joint_table(description, q, rest.efforts, degrees)
    print(joints, kinematics.pose_table(poses, degrees), verdict, sep="\n\n")
