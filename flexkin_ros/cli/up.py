"""`flexkin up`: the launch files' graph, with no ROS installation needed."""

from __future__ import annotations

import argparse
import importlib.util
import sys

from flexkin_ros.cli.common import add_robot, format_table
from flexkin_ros.errors import FlexkinError, InputError
from flexkin_ros.nodes.arguments import ARGUMENTS
from flexkin_ros.nodes.graph import describe_graph
from flexkin_ros.nodes.supervisor import supervise


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_robot(parser)
    parser.add_argument("arguments", nargs="*", metavar="NAME:=VALUE", help="see below")
    rows = [(name, *entry) for name, entry in ARGUMENTS.items()]
    rows.append(("NODE.PARAMETER", "", "Any node's parameter, as in planner.speed:=0.5."))
    rows.append(("TOPIC", "", "Another name for any topic, as in goal_pose:=arm_goal."))
    parser.epilog = format_table(("NAME", "default", ""), rows)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter


def run(options: argparse.Namespace) -> int:
    arguments = {"tcp": options.tcp or ""}
    for word in options.arguments:
        name, separator, value = word.partition(":=")
        if not separator:
            raise InputError(f"write arguments as NAME:=VALUE, got '{word}'")
        arguments[name] = value
    graph = describe_graph(options.robot, arguments)
    if importlib.util.find_spec("rclpy") is None:
        raise FlexkinError(
            "`up` needs rclpy: source a ROS 2 installation, or install the [ros] extra "
            "(in the checkout: pip install '.[ros]')"
        )
    names = ", ".join(process.name for process in graph.processes)
    for line in (f"starting {names}; Ctrl-C ends them", *graph.notes):
        print(f"flexkin: {line}", file=sys.stderr)
    return supervise(graph)
