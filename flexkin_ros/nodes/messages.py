"""Conversions between ROS messages and plain numbers. Stamps are whole nanoseconds."""

from __future__ import annotations

import importlib
import json
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from builtin_interfaces.msg import Duration, Time
from diagnostic_msgs.msg import DiagnosticStatus, KeyValue
from geometry_msgs.msg import Pose, PoseStamped, TransformStamped, Wrench
from nav_msgs.msg import Path
from std_msgs.msg import Header
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from flexkin_ros.arrays import Array, finite_array, finite_vector
from flexkin_ros.description.data import Description
from flexkin_ros.errors import InputError
from flexkin_ros.planning.trajectory import Trajectory
from flexkin_ros.poses import pose_from_quaternion, quaternion_of
from flexkin_ros.runtime.dispatch import Dispatch
from flexkin_ros.runtime.states import Report, State
from flexkin_ros.sensing.names import JointNames
from flexkin_ros.sensing.sample import SECOND

# This frame_id marks a trajectory that only brakes.
STOP_MARK = "flexkin_stop"
# Stamps of joint_states that are this near to ROS time, in ns, count as being on that clock.
SAME_CLOCK = SECOND // 10


def nanoseconds(stamp: Time | Duration) -> int:
    """A Time or a Duration in ns."""
    return stamp.sec * SECOND + stamp.nanosec


def header(stamp: int, frame: str) -> Header:
    """A Header for a stamp in ns."""
    sec, nanosec = divmod(stamp, SECOND)
    return Header(stamp=Time(sec=sec, nanosec=nanosec), frame_id=frame)


def duration(seconds: float) -> Duration:
    """A time in s as a Duration."""
    sec, nanosec = divmod(round(seconds * SECOND), SECOND)
    return Duration(sec=sec, nanosec=nanosec)


def write_vector(message: Any, values: Array) -> None:
    """Fill a Point or a Vector3."""
    message.x, message.y, message.z = values.tolist()


def write_pose(message: Pose, pose: Array) -> None:
    """Fill a Pose from a 4x4 pose."""
    write_vector(message.position, pose[:3, 3])
    rotation = message.orientation
    rotation.x, rotation.y, rotation.z, rotation.w = quaternion_of(pose)


def pose_message(pose: Array, stamped: Header) -> PoseStamped:
    """A 4x4 pose as a PoseStamped."""
    message = PoseStamped(header=stamped)
    write_pose(message.pose, pose)
    return message


def goal_message(goal: Array, stamped: Header) -> PoseStamped:
    """A pose, or a point with the all-zero quaternion that leaves the orientation free."""
    if goal.ndim == 2:
        return pose_message(goal, stamped)
    message = PoseStamped(header=stamped)
    write_vector(message.pose.position, goal)
    message.pose.orientation.w = 0.0
    return message


def path_message(poses: Sequence[Array] | Array, stamped: Header) -> Path:
    """4x4 poses as a Path, all under one header."""
    return Path(header=stamped, poses=[pose_message(pose, stamped) for pose in poses])


def read_point(message: Any) -> Array:
    """The numbers of a Point or a Vector3."""
    return np.array([message.x, message.y, message.z])


def read_goal(message: Pose) -> Array:
    """A 4x4 pose, or x, y, z alone if the quaternion is all zeros. Raises InputError."""
    rotation = message.orientation
    point = finite_array("the position", read_point(message.position))
    quaternion = finite_array("the orientation", [rotation.x, rotation.y, rotation.z, rotation.w])
    length = math.hypot(*quaternion)
    return pose_from_quaternion(point, quaternion / length) if length else point


def read_wrench(message: Wrench) -> Array:
    """Force, then torque. Raises InputError."""
    return finite_array("the wrench", [*read_point(message.force), *read_point(message.torque)])


def trajectory_message(trajectory: Trajectory, names: Sequence[str], stamp: int) -> JointTrajectory:
    """As joint_trajectory_controller wants it. A stamp of zero means "start on arrival"."""
    message = JointTrajectory(header=header(stamp, ""), joint_names=list(names))
    fields = ("positions", "velocities", "accelerations")[: trajectory.given]
    tables = (getattr(trajectory, field).tolist() for field in fields)
    last = -1
    for time, *rows in zip(trajectory.times.tolist(), *tables, strict=True):
        last = max(round(time * SECOND), last + 1)  # rounding must not merge two times
        point = JointTrajectoryPoint(**dict(zip(fields, rows, strict=True)))
        point.time_from_start.sec, point.time_from_start.nanosec = divmod(last, SECOND)
        message.points.append(point)
    return message


def dispatch_message(dispatch: Dispatch, driver_name: Callable[[str], str]) -> JointTrajectory:
    """A dispatch under the driver's joint names. A stop carries STOP_MARK."""
    names = [driver_name(joint) for joint in dispatch.joints]
    message = JointTrajectory(joint_names=names)
    if dispatch.trajectory is not None:
        message = trajectory_message(dispatch.trajectory, names, dispatch.stamp)
    message.header.frame_id = STOP_MARK if dispatch.is_stop else ""
    return message


def read_dispatch(
    message: JointTrajectory, description: Description, names: JointNames
) -> Dispatch:
    """An empty trajectory is a stop, and so is one with the mark. Raises InputError."""
    if not message.points or message.header.frame_id == STOP_MARK:
        return Dispatch(None, (), is_stop=True)
    trajectory, joints = read_trajectory(message, description, names)
    return Dispatch(trajectory, joints, nanoseconds(message.header.stamp))


def read_trajectory(
    message: JointTrajectory, description: Description, names: JointNames
) -> tuple[Trajectory, tuple[str, ...]]:
    """The trajectory, and the joint of each column. Raises InputError.

    Actuated joints are named without the driver's prefix.
    """
    prefixed = {names.prefix + joint: joint for joint in description.actuated}
    joints = tuple(prefixed.get(name, name) for name in message.joint_names)
    wrong = [name for name in description.needed if name not in joints]
    wrong += [name for name, count in Counter(joints).items() if count > 1]
    if wrong:
        raise InputError(f"the trajectory must name each joint once: {', '.join(wrong)}")
    points = message.points
    if not points:
        raise InputError("the trajectory has no points")

    def table(field: str, required: bool = False) -> Any:
        rows = [getattr(point, field) for point in points]
        lengths = set(map(len, rows))
        if not lengths <= ({len(joints)} if required else {0, len(joints)}):
            raise InputError(f"each point needs {len(joints)} {field}, one for each joint name")
        return None if 0 in lengths else np.array(rows)

    times = [nanoseconds(point.time_from_start) / SECOND for point in points]
    positions = table("positions", required=True)
    velocities = table("velocities")
    accelerations = None if velocities is None else table("accelerations")
    return Trajectory(times, positions, velocities, accelerations), joints


def report_message(report: Report) -> DiagnosticStatus:
    """The controller's report as it goes on `controller/state`, with its arrays as JSON."""
    rows = {"reference": report.reference, "correction": report.correction}
    values = [KeyValue(key=key, value=json.dumps(row.tolist())) for key, row in rows.items()]
    return DiagnosticStatus(name=report.state.value, message=report.reason, values=values)


def read_report(message: DiagnosticStatus, joints: Sequence[str]) -> Report:
    """The inverse of `report_message`, for a robot with these actuated joints."""
    rows = {
        pair.key: finite_vector(pair.key, json.loads(pair.value), joints) for pair in message.values
    }
    return Report(State(message.name), message.message, rows["reference"], rows["correction"])


def transform_message(pose: Array, stamped: Header, child: str) -> TransformStamped:
    """The 4x4 pose of the frame `child` in the header's frame, as a TransformStamped."""
    message = TransformStamped(header=stamped, child_frame_id=child)
    write_transform(message, pose)
    return message


def write_transform(message: TransformStamped, pose: Array) -> None:
    """Fill a TransformStamped from a 4x4 pose."""
    write_vector(message.transform.translation, pose[:3, 3])
    rotation = message.transform.rotation
    rotation.x, rotation.y, rotation.z, rotation.w = quaternion_of(pose)


def message_type(name: str) -> Any:
    """The class of a type such as "sensor_msgs/msg/Imu"."""
    module, _, class_name = name.replace("/", ".").rpartition(".")
    return getattr(importlib.import_module(module), class_name)
