"""The node graph as plain data. The launch files and `flexkin up` both start what it lists."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from flexkin_ros.description.data import Description
from flexkin_ros.description.loading import load_description
from flexkin_ros.description.presets import presets, share_directory
from flexkin_ros.errors import InputError, unknown
from flexkin_ros.visualization.tcp_frame import robot_description

PACKAGE = "flexkin_ros"
NODES = ("plant", "estimator", "planner", "controller", "visualizer", "viewer", "demo")
TOPICS = ("joint_states", "joint_commands", "joint_trajectory", "forward_commands")
ARGUMENTS = {
    "plant": ("true", "Simulate the robot; false leaves joint_states to a driver."),
    "demo": ("auto", "Repeat the demo motion. It needs the plant; auto runs it there."),
    "controller": ("true", "Stream set-points; false leaves joint_trajectory to another."),
    "rviz": ("auto", "Start RViz; auto does where it is installed and there is a display."),
    "viewer": ("false", "Serve the browser view."),
    "namespace": ("", "Of every node and topic."),
    "rate": ("250", "Of the plant's samples, Hz."),
    "payload": ("auto", "Mass that every node is told of, kg; auto is the demo's, or zero."),
    "use_sim_time": ("false", "Follow /clock, which the plant then publishes."),
    "localhost": ("auto", "Keep ROS traffic on this machine; auto does for a simulation."),
    "tcp": ("", "The tool link, instead of the description's."),
    "joint_prefix": ("auto", "What the driver puts before each joint name."),
    **{topic: (topic, f"Another name for the {topic} topic.") for topic in TOPICS},
}

_NAME = re.compile(r"/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", re.ASCII)
_FLAGS = {"true": True, "1": True, "false": False, "0": False}
_OWN_TF = {"/tf": "tf", "/tf_static": "tf_static"}  # two robots may have links of one name
_THREAD_LIMITS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass(frozen=True)
class Process:
    """One node. Its executable has the node's name."""

    name: str
    parameters: dict[str, Any]
    package: str = PACKAGE
    remappings: dict[str, str] = field(default_factory=dict)
    arguments: tuple[str, ...] = ()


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


def describe_graph(robot: str, arguments: Mapping[str, str]) -> Graph:
    """The graph for ARGUMENTS, and for any NODE.PARAMETER among them. Raises FlexkinError."""
    for name in arguments:
        if name not in ARGUMENTS and not is_node_parameter(name):
            raise InputError(f"{unknown('argument', name, ARGUMENTS)}, or NODE.PARAMETER")
    given = {name: default for name, (default, _) in ARGUMENTS.items()} | dict(arguments)

    def flag(name: str, auto: bool | None = None) -> bool:
        value = {**_FLAGS, "auto": auto}.get(given[name].lower())
        if value is None:
            raise InputError(f"{name} must be true or false, got '{given[name]}'")
        return value

    description, notes = load_description(robot, given["tcp"] or None), []
    plant, controller = flag("plant"), flag("controller")
    demo, viewer = flag("demo", auto=plant and controller), flag("viewer")
    if demo and not plant:
        demo = False
        notes.append("the demo does not start: it never moves a robot that is not simulated")
    if viewer and find_spec("viser") is None:
        viewer = False
        notes.append("the viewer does not start: it needs viser (pip install viser)")
    payload = float(description.settings("demo").get("payload", 0) if demo else 0)
    if given["payload"] != "auto":
        payload = _number("payload", given["payload"], lambda kg: kg >= 0, "kg, zero or more")
    rate = _number("rate", given["rate"], lambda hz: 10 <= hz <= 10_000, "Hz, from 10 to 10000")
    namespace = given["namespace"].strip("/")
    for name, value in {"namespace": namespace or "root", **{t: given[t] for t in TOPICS}}.items():
        if not _NAME.fullmatch(value):
            raise InputError(f"{name} '{value}' is no ROS name: use letters, digits, _ and /")

    clock = {"use_sim_time": flag("use_sim_time")}
    source = robot if robot in presets() else str(description.path.resolve())
    shared = {"robot": source, "tcp": given["tcp"], **clock}
    loaded = {**shared, "payload": payload}
    reading = {**loaded, "joint_prefix": given["joint_prefix"]}
    # A simulated robot stands still while it is silent, so there is no gap to bridge or to fear.
    patient = {"feedback_timeout": 2.0} if plant else {}
    simulated = {"bridge_gaps": False, "feedback_timeout": 0.5} if plant else {}
    swinging = {"motion": "joint"} if demo and not description.settings("demo") else {}
    wanted = {
        "plant": plant and {**loaded, "rate": rate, "controller_wait": 1.0},
        "estimator": reading,
        "planner": {**reading, **patient, **swinging, "await_controller": controller},
        "controller": controller and {**reading, **simulated},
        "visualizer": reading,
        "viewer": viewer and shared,
        "demo": demo and shared,
    }
    remappings = {topic: given[topic] for topic in TOPICS if given[topic] != topic}
    processes = [
        Process(name, {**parameters, **_overrides(name, arguments)}, remappings=remappings)
        for name, parameters in wanted.items()
        if parameters
    ]
    display = any(os.environ.get(name) for name in ("DISPLAY", "WAYLAND_DISPLAY"))
    tools = _standard_tools(description, clock, rviz=flag("rviz", auto=True))
    if absent := [t.name for t in tools if not installed_executable(t.package, t.name)]:
        notes.append(f"not installed, so not started: {', '.join(absent)}")
    if not flag("rviz", auto=display):
        absent.append("rviz2")
    processes += [tool for tool in tools if tool.name not in absent]
    environment = {name: "1" for name in _THREAD_LIMITS if name not in os.environ}
    if flag("localhost", auto=plant and not _user_chose_network()):
        environment["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
        if os.environ.get("ROS_DISTRO") not in ("iron", "jazzy"):  # those two warn about it
            environment["ROS_LOCALHOST_ONLY"] = "1"
    return Graph(processes, namespace, environment, notes)


def is_node_parameter(name: str) -> bool:
    node, _, parameter = name.partition(".")
    return node in NODES and parameter.isidentifier()


def _standard_tools(description: Description, clock: dict[str, bool], rviz: bool) -> list[Process]:
    publisher = Process(
        "robot_state_publisher",
        {"robot_description": robot_description(description), **clock},
        package="robot_state_publisher",
        remappings={"joint_states": "model/joint_states", **_OWN_TF},
    )
    view = description.name if description.name in presets() else "robot"
    options = ("-d", str(share_directory() / "rviz" / f"{view}.rviz"), "-f", description.base)
    viewer = Process("rviz2", clock, package="rviz2", remappings=_OWN_TF, arguments=options)
    return [publisher, viewer] if rviz else [publisher]


def _user_chose_network() -> bool:
    # A sourced ROS installation sets the open values itself, so there they say nothing.
    unsaid = ("", "SUBNET", "0") if os.environ.get("ROS_DISTRO") else ("",)
    names = ("ROS_AUTOMATIC_DISCOVERY_RANGE", "ROS_LOCALHOST_ONLY")
    return any(os.environ.get(name, "") not in unsaid for name in names)


def _number(name: str, text: str, allowed: Callable[[float], bool], meaning: str) -> float:
    value = _scalar(text)
    if type(value) not in (int, float) or not allowed(value) or value == float("inf"):
        raise InputError(f"{name} must be a number of {meaning}, got '{text}'")
    return float(value)


def _overrides(node: str, arguments: Mapping[str, str]) -> dict[str, Any]:
    own = (name for name in arguments if name.startswith(f"{node}."))
    return {name.partition(".")[2]: _scalar(arguments[name]) for name in own}


def _scalar(text: str) -> Any:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text
