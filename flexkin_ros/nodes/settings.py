"""Every node's parameters. This needs no ROS, so that a launch can check names before it starts."""

from __future__ import annotations

from dataclasses import dataclass

from flexkin_ros.description.sensor_sets import DESCRIBED, SENSOR_SETS
from flexkin_ros.description.settings import (
    ControllerSettings,
    EstimatorSettings,
    PlannerSettings,
    Section,
    Setting,
    setting,
)
from flexkin_ros.description.settings.section import payload_setting
from flexkin_ros.runtime.settings import ExecutionSettings
from flexkin_ros.visualization import MAX_EXAGGERATION


@dataclass(frozen=True, kw_only=True)
class RobotSettings(Section):
    """Which robot a node is for. Every node has these."""

    robot: str = setting("", "A preset, or a YAML, URDF or xacro file", live=False)
    tcp: str = setting("", "The tool link, instead of the description's", live=False)
    xacro_args: str = setting("", "Words like name:=value for the robot's xacro", live=False)
    urdf_from_topic: bool = setting(False, "Take the URDF from robot_description", live=False)
    sensors: str = setting(
        DESCRIBED, "Other sensors than the description's", choices=SENSOR_SETS, live=False
    )
    simulated: bool = setting(False, "The graph has the plant, so no driver is obeyed", live=False)


@dataclass(frozen=True, kw_only=True)
class IntakeSettings(Section):
    """How a node finds its robot in `joint_states`."""

    joint_prefix: str = setting(
        "auto", "What the driver puts before each joint name, `auto` or `none`", live=False
    )


@dataclass(frozen=True, kw_only=True)
class FrameSettings(Section):
    """The names of the robot's frames on TF."""

    base_frame: str = setting("", "TF's name for the URDF's root, if it differs", live=False)
    tcp_frame: str = setting("", "TF's name for the estimated TCP", live=False)


@dataclass(frozen=True, kw_only=True)
class RouteSettings(Section):
    """Which goals the planner node takes, and where it sends their trajectories."""

    trajectory_action: str = setting(
        "", "A controller's FollowJointTrajectory action, instead of joint_trajectory", live=False
    )
    allow_floor_goals: bool = setting(False, "Take goals that look like those of RViz's 2D tool")
    use_estimated_payload: bool = setting(
        False, "At each goal from rest, make the estimated payload the known one", live=False
    )


@dataclass(frozen=True, kw_only=True)
class StreamSettings(Section):
    """How the controller node deals with late feedback and with its own restart."""

    bridge_gaps: bool = setting(
        True, "Keep streaming while joint_states is late, up to the timeout", live=False
    )
    memory: str = setting("", "A file in which the last set-point outlives a crash", live=False)


@dataclass(frozen=True, kw_only=True)
class PlantSettings(Section):
    """The parameters of the simulated robot's node."""

    rate: float = setting(250.0, "Samples a second", "Hz", minimum=10, maximum=10_000, live=False)
    seed: int = setting(0, "Seed of the sensors' noise", live=False)
    controller_wait: float = setting(
        0.1, "The longest wait for the controller's answer to a sample", "s", live=False
    )
    hidden_payload: float = setting(0.0, "Further mass that only the plant knows", "kg")
    payload: float = payload_setting()


@dataclass(frozen=True, kw_only=True)
class VisualizerSettings(Section):
    """The parameters of the node that draws the robot for RViz."""

    exaggeration: float = setting(
        0.0, "Factor on drawn deflections; 0 chooses one from their size", maximum=MAX_EXAGGERATION
    )
    frames: bool = setting(
        False, "Put the links on TF while no robot_state_publisher does", live=False
    )
    payload: float = payload_setting()


@dataclass(frozen=True, kw_only=True)
class ViewerSettings(Section):
    """The parameters of the node that serves the browser view."""

    host: str = setting("127.0.0.1", "The address to listen on; 0.0.0.0 is all", live=False)
    port: int = setting(8080, "The port, or the next free one; 0 is any", maximum=65000, live=False)
    allow_commands: bool = setting(False, "Let browsers move a real robot", live=False)


NODE_SECTIONS: dict[str, tuple[type[Section], ...]] = {
    "plant": (PlantSettings,),
    "estimator": (IntakeSettings, FrameSettings, EstimatorSettings),
    "planner": (IntakeSettings, FrameSettings, RouteSettings, ExecutionSettings, PlannerSettings),
    "controller": (IntakeSettings, StreamSettings, ControllerSettings),
    "visualizer": (IntakeSettings, FrameSettings, VisualizerSettings),
    "viewer": (ViewerSettings,),
    "demo": (),
}
_OF_RCLPY = {
    "use_sim_time": Setting(bool, "Follow /clock"),
    "start_type_description_service": Setting(bool, "Serve type descriptions"),
}


def declared_parameters(node: str) -> dict[str, Setting]:
    """Every parameter that a kind of node accepts, by name, with those of rclpy itself."""
    sections = [RobotSettings.declared(), *(section.declared() for section in NODE_SECTIONS[node])]
    own = {entry.parameter or name: entry for part in sections for name, entry in part.items()}
    return own | _OF_RCLPY
