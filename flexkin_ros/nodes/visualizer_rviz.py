"""Starts RViz with a fitted view, for a robot whose URDF has to come from a topic first.

    python -m flexkin_ros.nodes.visualizer_rviz --ros-args -p robot:=FILE -- rviz2 -d VIEW ...

The process becomes that command, with the fitted file in place of VIEW.
"""

from __future__ import annotations

import os
import sys

import rclpy
from rclpy.executors import ExternalShutdownException

from flexkin_ros.errors import FlexkinError
from flexkin_ros.nodes.base import RobotNode
from flexkin_ros.nodes.graph import in_memory
from flexkin_ros.visualization.rviz import rviz_config


def main() -> None:
    command = sys.argv[sys.argv.index("--") + 1 :]
    rclpy.init()
    try:
        node = RobotNode("visualizer")  # takes its parameters, and returns once it has the URDF
        node.destroy_node()
        command[command.index("-d") + 1] = in_memory(rviz_config(node.description), inherit=True)
    except FlexkinError as error:
        print(f"RViz's view is not fitted to the robot: {error}", file=sys.stderr, flush=True)
    except (KeyboardInterrupt, ExternalShutdownException):
        return
    finally:
        rclpy.try_shutdown()
    os.execvp(command[0], command)


if __name__ == "__main__":
    main()
