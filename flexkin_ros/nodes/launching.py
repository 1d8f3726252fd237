"""The graph as a ROS 2 launch description, fit to be included beside a driver."""

from __future__ import annotations

import functools
import inspect
import shlex
from typing import Any

from launch.actions import (
    DeclareLaunchArgument,
    GroupAction,
    IncludeLaunchDescription,
    LogInfo,
    OpaqueFunction,
    TimerAction,
)
from launch.launch_description import LaunchDescription
from launch.utilities import normalize_to_list_of_substitutions, perform_substitutions
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from flexkin_ros.errors import InputError
from flexkin_ros.nodes.arguments import ARGUMENTS, is_inherited, is_misspelt, is_ours
from flexkin_ros.nodes.graph import PACKAGE, Graph, Process, describe_graph
from flexkin_ros.nodes.restarts import Restarts

_LEFT_OVER = "flexkin_left_over"  # the launch context's record of earlier includes' arguments
_RESTART_DELAY = 1.0  # s


def launch_description(robot: str | None = None) -> LaunchDescription:
    """Launches a preset, or without one whatever the argument `robot` names."""
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=meaning)
        for name, (default, meaning) in ARGUMENTS.items()
    ]
    if robot is None:
        meaning = "A preset, or a YAML, URDF or xacro file. It is required."
        declared.insert(0, DeclareLaunchArgument("robot", default_value="", description=meaning))
    # The declarations serve --show-args. In a group, their defaults reach nobody.
    start = OpaqueFunction(function=_actions, args=[robot])
    return LaunchDescription([GroupAction(declared), start])


def _actions(context: Any, robot: str | None) -> list[Any]:
    given, notes = _own_arguments(context)
    robot = robot or given.get("robot")
    if not robot:
        raise InputError("name the robot: robot:=PRESET_OR_FILE")
    given.pop("robot", None)
    graph = describe_graph(robot, given)
    starter = _Starter(graph, dict(context.launch_configurations))
    notes += graph.notes
    return [*(LogInfo(msg=note) for note in notes), *map(starter.node, graph.processes)]


def _own_arguments(context: Any) -> tuple[dict[str, str], list[str]]:
    """Launch keeps every file's arguments in one table. These are ours, with notes on the rest."""
    table = context.launch_configurations
    passed = _passed_names(context)
    left_over = context.get_locals_as_dict().get(_LEFT_OVER, {})
    context.extend_globals({_LEFT_OVER: left_over | {name: table[name] for name in passed}})
    parents = [name for name in table if name not in passed and table[name] != left_over.get(name)]
    inherited = [name for name in parents if is_inherited(name, table[name])]
    names = [*passed, *inherited]
    notes = []
    if ignored := [name for name in parents if is_ours(name) and name not in inherited]:
        notes.append(f"flexkin takes {', '.join(ignored)} only where the include passes it on")
    if foreign := [n for n in names if not (is_ours(n) or is_misspelt(n) or n == "robot")]:
        notes.append(f"flexkin has no use for {', '.join(foreign)}")
    return {name: table[name] for name in names if name not in foreign}, notes


def _passed_names(context: Any) -> list[str]:
    """The arguments of the include, or the command line, that is being carried out.

    Launch does not tell an included file who includes it, but that action is still on the stack.
    """
    frame = inspect.currentframe()
    while frame is not None:
        include = frame.f_locals.get("entity")
        if isinstance(include, IncludeLaunchDescription):
            names = (normalize_to_list_of_substitutions(n) for n, _ in include.launch_arguments)
            return [perform_substitutions(context, name) for name in names]
        frame = frame.f_back
    return [name for name, value in context.launch_configurations.items() if isinstance(value, str)]


class _Starter:
    """Starts a graph's nodes, and again after a crash, in the scope in which they began."""

    def __init__(self, graph: Graph, scope: dict[str, Any]) -> None:
        self._graph = graph
        self._scope = scope
        self._restarts = Restarts()

    def node(self, process: Process) -> Node:
        parameters = {name: _literal(value) for name, value in process.parameters.items()}
        return Node(
            package=process.package,
            executable=process.name,
            namespace=self._graph.namespace or None,
            parameters=[*([parameters] if parameters else []), *process.files],
            remappings=list(process.remappings.items()),
            arguments=list(process.arguments),
            exec_name=process.name,  # or its output would bear the prefix's name
            prefix=shlex.join(process.prefix) or None,
            additional_env=self._graph.environment,
            output="screen",
            on_exit=functools.partial(self._on_exit, process),
        )

    def _on_exit(self, process: Process, event: Any, context: Any) -> list[Any] | None:
        """The launch goes on whatever happens: it may be running the user's driver too."""
        if context.is_shutdown or not event.returncode or process.package != PACKAGE:
            return None
        if objection := self._restarts.objection(process.name, event.returncode):
            return [LogInfo(msg=f"flexkin: error: {objection}, so it is not restarted")]
        again = GroupAction([OpaqueFunction(function=self._enter_scope), self.node(process)])
        return [TimerAction(period=_RESTART_DELAY, actions=[again])]

    def _enter_scope(self, context: Any) -> None:
        context.launch_configurations.clear()
        context.launch_configurations.update(self._scope)


def _literal(value: Any) -> Any:
    """Keeps launch from reading text, such as a URDF, as YAML."""
    return ParameterValue(value, value_type=str) if isinstance(value, str) else value
