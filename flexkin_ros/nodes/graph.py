"""The node graph as plain data. The launch files and `flexkin up` both start what it lists."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from flexkin_ros.description.data import Description
from flexkin_ros.description.presets import presets, share_directory
from flexkin_ros.errors import FlexkinError, InputError
from flexkin_ros.nodes.arguments import NODES, Arguments
from flexkin_ros.nodes.robot_source import RobotSource
from flexkin_ros.nodes.settings import RobotSettings
from flexkin_ros.runtime.interlock import NO_ACTION_IN_SIMULATION
from flexkin_ros.visualization.tcp_frame import robot_description

PACKAGE = "flexkin_ros"
_THREAD_LIMITS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass(frozen=True)
class Process:
    """One node. Its executable has the node's name. Its `files` override its `parameters`.

    `prefix` is a command that prepares for the executable and then becomes it.
    """

    name: str
    parameters: dict[str, Any]
    package: str = PACKAGE
    remappings: dict[str, str] = field(default_factory=dict)
    arguments: tuple[str, ...] = ()
    files: tuple[str, ...] = ()
    prefix: tuple[str, ...] = ()


@dataclass(frozen=True)
class Graph:
    """What to start, with which additions to the environment, and what to tell the user."""

    processes: list[Process]
    namespace: str
    environment: dict[str, str]
    notes: list[str]


def installed_executable(package: str, name: str) -> str | None:
    """The path of a ROS package's executable in the sourced workspaces."""
    prefixes = filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep))
    paths = (str(Path(prefix, "lib", package, name)) for prefix in prefixes)
    return next((path for path in paths if os.access(path, os.X_OK)), None)


def in_memory(text: str, inherit: bool = False) -> str:
    """The path of a file that vanishes with this process. With `inherit`, it outlasts an exec."""
    descriptor = os.memfd_create("flexkin")
    os.set_inheritable(descriptor, inherit)
    path = f"/proc/{os.getpid()}/fd/{descriptor}"
    Path(path).write_text(text, encoding="utf-8")
    return path


def parameter_file(node: str, parameters: Mapping[str, Any]) -> str:
    """JSON is YAML in which a path or a name is never read as a number or a list."""
    return in_memory(json.dumps({node: {"ros__parameters": parameters}}, ensure_ascii=False))


def describe_graph(robot: str, given: Mapping[str, str]) -> Graph:
    """The graph for the arguments that the user gave. Raises FlexkinError."""
    arguments = Arguments(given)
    own = {node: arguments.parameters(node) for node in NODES}
    of_robot = {n: value for n, value in own["demo"].items() if n in RobotSettings.declared()}
    source = RobotSource.of(RobotSettings().changed({**of_robot, "robot": robot}))
    notes: list[str] = []
    running = _switches(arguments, notes)
    if source.from_topic and running["plant"]:
        raise InputError("a URDF from robot_description is a driver's: add plant:=false")
    description = None if source.from_topic else source.load()
    if robot not in presets():
        robot = str((description.path if description else Path(robot).expanduser()).resolve())

    # Two robots may have links of one name, so each namespace has a TF of its own.
    remappings = arguments.remappings
    remappings |= {f"/{topic}": remappings.pop(topic, topic) for topic in ("tf", "tf_static")}
    processes = []
    for node in filter(running.get, NODES):
        derived = {"robot": robot, **_derived_parameters(node, running, description)}
        process = Process(node, derived | own[node], remappings=remappings)
        if file := _params_file(arguments):  # arguments override the file, and it the derived
            overrides = [parameter_file(f"/**/{node}", own[node])] if own[node] else []
            process = replace(process, parameters=derived, files=(file, *overrides))
        processes.append(process)
    clock = {name: value for name, value in own["demo"].items() if name == "use_sim_time"}
    tools = _standard_tools(description, arguments, running, clock, remappings, notes)
    for tool in tools:
        if tool.name == "rviz2":
            view = _rviz_view(robot, description, notes)
            prefix = () if description else _view_fitter(of_robot | {"robot": robot}, remappings)
            tool = replace(tool, arguments=("-d", view, *tool.arguments), prefix=prefix)
        processes.append(tool)
    namespace = arguments.text("namespace").strip("/")
    return Graph(processes, namespace, _environment(arguments, running["plant"]), notes)


def _switches(arguments: Arguments, notes: list[str]) -> dict[str, bool]:
    """Which nodes run."""
    plain = ("plant", "estimator", "planner", "visualizer", "viewer", "robot_state_publisher")
    running = {node: arguments.flag(node) for node in plain}
    has_action = bool(arguments.parameters("planner").get("trajectory_action"))
    if has_action and running["plant"]:
        raise InputError(NO_ACTION_IN_SIMULATION)
    running["controller"] = arguments.flag("controller", auto=not has_action)
    if has_action and running["controller"]:
        raise InputError("with trajectory_action, the controller node must not command too")
    moves = running["plant"] and running["planner"] and running["controller"]
    running["demo"] = arguments.flag("demo", auto=moves)
    if running["demo"] and not running["plant"]:
        running["demo"] = False
        notes.append("the demo does not start: it never moves a robot that is not simulated")
    if running["viewer"] and find_spec("viser") is None:
        running["viewer"] = False
        notes.append("the viewer does not start: it needs viser (pip install viser)")
    return running


def _derived_parameters(
    node: str, running: Mapping[str, bool], description: Description | None
) -> dict[str, Any]:
    """What a node cannot know without seeing the whole graph."""
    parameters: dict[str, Any] = {"simulated": True} if running["plant"] else {}
    demo = description.settings("demo") if description and running["demo"] else None
    if demo and demo.get("payload") and node not in ("viewer", "demo"):
        parameters["payload"] = float(demo["payload"])
    if node == "planner" and running["controller"]:
        parameters["await_controller"] = True
    if node == "planner" and demo is not None and not demo:
        parameters["motion"] = "joint"
    has_sensors = description and (description.sensors or description.instruments)
    if node == "controller" and demo and demo.get("damping") and has_sensors:
        parameters["damping"] = True
    if node == "controller":
        parameters["memory"] = in_memory("")
    if node == "visualizer" and running["robot_state_publisher"] and not running["plant"]:
        parameters["frames"] = True
    return parameters


def _params_file(arguments: Arguments) -> str:
    name = arguments.text("params_file")
    if name and not Path(name).expanduser().is_file():
        raise InputError(f"params_file: there is no file {name}")
    return name and str(Path(name).expanduser().resolve())


def _standard_tools(
    description: Description | None,
    arguments: Arguments,
    running: Mapping[str, bool],
    clock: dict[str, Any],
    remappings: dict[str, str],
    notes: list[str],
) -> list[Process]:
    """robot_state_publisher and RViz, where they are wanted and installed.

    We start no robot_state_publisher beside a driver, because controller_manager would read its
    URDF. If the driver has none either, the visualizer publishes the links' frames.
    """
    tools = []
    if description and running["plant"] and running["robot_state_publisher"]:
        estimator_has_tf = running["estimator"] and find_spec("tf2_msgs") is not None
        urdf = {"robot_description": robot_description(description, not estimator_has_tf)}
        joints = {"joint_states": remappings.get("model/joint_states", "model/joint_states")}
        name = "robot_state_publisher"
        tools.append(Process(name, urdf | clock, name, remappings | joints))
    if arguments.flag("rviz", auto=True):
        base = arguments.text("base_frame") or (description and description.base)
        options = ("-f", base) if base else ()
        if not running["plant"]:  # the user may have an RViz and a description of their own
            model = remappings.get("model/robot_description", "model/robot_description")
            remappings = remappings | {"robot_description": model, "__node": "flexkin_rviz"}
        tools.append(Process("rviz2", clock, "rviz2", remappings, options))
    absent = [tool.name for tool in tools if not installed_executable(tool.package, tool.name)]
    if absent:
        notes.append(f"not installed, so not started: {', '.join(absent)}")
    display = any(os.environ.get(name) for name in ("DISPLAY", "WAYLAND_DISPLAY"))
    if not arguments.flag("rviz", auto=display):
        absent.append("rviz2")
    return [tool for tool in tools if tool.name not in absent]


def _rviz_view(robot: str, description: Description | None, notes: list[str]) -> str:
    """The path of a .rviz file that frames this robot, or of the general one if it is unknown."""
    folder = share_directory() / "rviz"
    if robot in presets():
        return str(folder / f"{robot}.rviz")
    if description:
        from flexkin_ros.visualization.rviz import rviz_config  # slow to import

        try:
            return in_memory(rviz_config(description))
        except FlexkinError as error:
            notes.append(f"RViz's view is not fitted to the robot: {error}")
    return str(folder / "robot.rviz")


def _view_fitter(parameters: Mapping[str, Any], remappings: Mapping[str, str]) -> tuple[str, ...]:
    """The prefix that waits for the driver's URDF, and fits RViz's view to it."""
    topic = remappings.get("robot_description", "robot_description")
    return (
        *(sys.executable, "-m", f"{PACKAGE}.nodes.visualizer_rviz", "--ros-args"),
        *("--params-file", parameter_file("/**", parameters)),
        *("-r", "__node:=flexkin_rviz_view"),
        *("-r", f"robot_description:={topic}"),  # the first rule wins over RViz's own
        "--",
    )


def _environment(arguments: Arguments, plant: bool) -> dict[str, str]:
    environment = {name: "1" for name in _THREAD_LIMITS if name not in os.environ}
    if arguments.flag("localhost", auto=plant and not _user_chose_network()):
        environment["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
        if os.environ.get("ROS_DISTRO") not in ("iron", "jazzy"):  # those two warn about it
            environment["ROS_LOCALHOST_ONLY"] = "1"
    return environment


def _user_chose_network() -> bool:
    # A sourced ROS installation sets the open values itself, so there they say nothing.
    defaults = ("", "SUBNET", "0") if os.environ.get("ROS_DISTRO") else ("",)
    names = ("ROS_AUTOMATIC_DISCOVERY_RANGE", "ROS_LOCALHOST_ONLY")
    return any(os.environ.get(name, "") not in defaults for name in names)
