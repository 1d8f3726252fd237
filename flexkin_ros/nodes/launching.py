"""The graph as a ROS 2 launch description."""

from __future__ import annotations

from typing import Any

from launch.actions import DeclareLaunchArgument, LogInfo, OpaqueFunction
from launch.launch_description import LaunchDescription
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from flexkin_ros.nodes.graph import ARGUMENTS, PACKAGE, describe_graph, is_node_parameter


def launch_description(robot: str | None = None) -> LaunchDescription:
    """Launches a preset, or without one whatever the argument `robot` names."""
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=meaning)
        for name, (default, meaning) in ARGUMENTS.items()
    ]
    if robot is None:
        meaning = "A preset, or a YAML, URDF or xacro file."
        declared.insert(0, DeclareLaunchArgument("robot", description=meaning))
    return LaunchDescription([*declared, OpaqueFunction(function=_actions, args=[robot])])


def _actions(context: Any, robot: str | None) -> list[Any]:
    given = context.launch_configurations  # also holds those of any file that includes this one
    ours = {name: given[name] for name in given if name in ARGUMENTS or is_node_parameter(name)}
    graph = describe_graph(robot or given["robot"], ours)
    nodes = [
        Node(
            package=process.package,
            executable=process.name,
            namespace=graph.namespace or None,
            parameters=[{k: _literal(value) for k, value in process.parameters.items()}],
            remappings=list(process.remappings.items()),
            arguments=list(process.arguments),
            additional_env=graph.environment,
            output="screen",
            respawn=process.package == PACKAGE,
            respawn_delay=1.0,
        )
        for process in graph.processes
    ]
    return [*(LogInfo(msg=note) for note in graph.notes), *nodes]


def _literal(value: Any) -> Any:
    """Keeps launch from reading text, such as a URDF, as YAML."""
    return ParameterValue(value, value_type=str) if isinstance(value, str) else value
