"""The `name:=value` arguments of the launch files and of `flexkin up`."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from flexkin_ros.errors import InputError, near_miss, unknown
from flexkin_ros.nodes.settings import NODE_SECTIONS, declared_parameters

NODES = tuple(NODE_SECTIONS)
_DRIVER_TOPICS = ("joint_states", "joint_commands", "joint_trajectory", "forward_commands")
ARGUMENTS = {
    "plant": ("true", "Simulate the robot; false leaves joint_states to a driver."),
    "demo": ("auto", "Repeat the demo motion. It needs the plant; auto runs it there."),
    "controller": ("auto", "Stream set-points; auto does unless there is a trajectory_action."),
    "estimator": ("true", "Estimate the TCP."),
    "planner": ("true", "Take goals."),
    "visualizer": ("true", "Draw the bent robot."),
    "robot_state_publisher": ("true", "Put the links on TF, unless a driver's publisher does."),
    "rviz": ("auto", "Start RViz; auto does where it is installed and there is a display."),
    "viewer": ("false", "Serve the browser view."),
    "namespace": ("", "Of every node and topic."),
    "rate": ("250", "Of the plant's samples, Hz."),
    "payload": ("auto", "Mass that every node is told of, kg; auto is the demo's, or zero."),
    "use_sim_time": ("false", "Follow /clock, which the plant then publishes."),
    "localhost": ("auto", "Keep ROS traffic on this machine; auto does for a simulation."),
    "params_file": ("", "A ROS parameter file for the nodes."),
    "sensors": ("described", "Or none, efforts, or imperfect ones in the plant."),
    "use_estimated_payload": ("false", "Plan for the payload that the estimator finds."),
    "tcp": ("", "The tool link, instead of the description's."),
    "xacro_args": ("", "Words like name:=value for the robot's xacro."),
    "urdf_from_topic": ("false", "Take the URDF from the robot_description topic."),
    "joint_prefix": ("auto", "What the driver puts before each joint name, or none."),
    "base_frame": ("", "TF's name for the URDF's root, if it differs."),
    "trajectory_action": ("", "Execute through this FollowJointTrajectory action of a controller."),
    **{topic: (topic, f"Another name for the {topic} topic.") for topic in _DRIVER_TOPICS},
}
TOPICS = (
    *_DRIVER_TOPICS,
    *("goal_pose", "goal_path", "rigid_trajectory", "planned_path", "rigid_goal"),
    *("planner/outcome", "controller/state", "rigid/joint_states"),
    *("payload/known", "payload/estimated"),
    *(f"tcp/{n}" for n in ("estimated", "rigid", "covariance", "twist", "accel", "wrench", "true")),
    *("deflections", "wrench", "plant/wrench", "markers", "diagnostics", "robot_description"),
    *("model/joint_states", "model/robot_description", "tf", "tf_static"),
)

_ROS_NAME = re.compile(r"/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", re.ASCII)
_FLAGS = {"true": True, "1": True, "false": False, "0": False}
_INHERITED_SWITCHES = ("plant", "demo", "controller", "rviz", "viewer", "use_sim_time", "localhost")
_INHERITED = ("robot", "namespace", "rate", "payload", "tcp", "joint_prefix", *_DRIVER_TOPICS)
_NAMES = tuple(dict.fromkeys([*ARGUMENTS, *TOPICS]))


def is_ours(name: str) -> bool:
    """Whether a name is one of flexkin's arguments or topics, or has the form NODE.PARAMETER."""
    return name in _NAMES or ("." in name and name.partition(".")[0] in NODES)


def is_inherited(name: str, value: object) -> bool:
    """Whether a parent launch file's own argument is taken although its include does not pass it.

    Wrappers rely on that for these. One with a value that we cannot take is meant for another.
    """
    if name in _INHERITED_SWITCHES:
        return str(value).lower() in (*_FLAGS, "auto") or name == "plant"
    return name in _INHERITED or ("." in name and is_ours(name))


def is_misspelt(name: str) -> bool:
    """Whether a name that is not ours was probably meant to be."""
    node, dot, _ = name.partition(".")
    return near_miss(node, NODES) if dot else near_miss(name, [*_NAMES, "robot"])


class Arguments:
    """Checked arguments. `given` holds only those that the user gave. Raises InputError."""

    def __init__(self, given: Mapping[str, str]) -> None:
        self.given = dict(given)
        for name, value in given.items():
            if not is_ours(name):
                raise InputError(f"{unknown('argument', name, _NAMES)}, or NODE.PARAMETER")
            is_name = name in (*TOPICS, "trajectory_action", "namespace")
            if is_name and value.strip("/") and not _ROS_NAME.fullmatch(value.rstrip("/")):
                raise InputError(f"{name} '{value}' is no ROS name: use letters, digits, _ and /")

    def text(self, name: str) -> str:
        """An argument as it was given, or else its default."""
        return self.given.get(name, ARGUMENTS[name][0])

    def flag(self, name: str, auto: bool | None = None) -> bool:
        """An argument as true or false, where "auto" stands for `auto`. Raises InputError."""
        value = {**_FLAGS, "auto": auto}.get(self.text(name).lower())
        if value is None:
            raise InputError(f"{name} must be true or false, got '{self.text(name)}'")
        return value

    @property
    def remappings(self) -> dict[str, str]:
        """The new name of each topic that the user renamed."""
        return {t: self.given[t] for t in TOPICS if self.given.get(t, t) not in (t, "")}

    def parameters(self, node: str) -> dict[str, Any]:
        """The checked parameters that the user gave for a node.

        Arguments that bear a parameter's name come first, and NODE.PARAMETER overrides them.
        Defaults are left out, so that they never override a parameter file.
        """
        declared = declared_parameters(node)
        texts = {name: self.given[name] for name in ARGUMENTS if name in self.given}
        texts = {n: text for n, text in texts.items() if n in declared and text not in ("", "auto")}
        for name, text in self.given.items():
            owner, dot, parameter = name.partition(".")
            if dot and owner == node:
                if parameter not in declared:
                    raise InputError(unknown(f"{node} parameter", parameter, declared))
                texts[parameter] = text
        return {
            name: declared[name].checked(name, _value(text, declared[name].kind))
            for name, text in texts.items()
        }


def _value(text: str, kind: type) -> Any:
    if kind is bool:
        return _FLAGS.get(text.lower(), text)
    try:
        return kind(text)
    except ValueError:
        return text
