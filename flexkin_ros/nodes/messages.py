"""Conversions between ROS messages and plain numbers. Stamps are whole nanoseconds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from builtin_interfaces.msg import Duration, Time
from geometry_msgs.msg import Pose, PoseStamped, Wrench
from nav_msgs.msg import Path
from std_msgs.msg import Header
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from flexkin_ros.arrays import Array, finite_array
from flexkin_ros.errors import InputError
from flexkin_ros.planning.trajectory import Trajectory
from flexkin_ros.poses import pose_from_quaternion, quaternion_of

SECOND = 1_000_000_000
SAME_CLOCK = SECOND // 10  # within this, the stamps of joint_states count as ROS time


def nanoseconds(stamp: Time | Duration) -> int:
    return stamp.sec * SECOND + stamp.nanosec


def header(stamp: int, frame: str) -> Header:
    sec, nanosec = divmod(stamp, SECOND)
    return Header(stamp=Time(sec=sec, nanosec=nanosec), frame_id=frame)


def write_vector(message: Any, values: Array) -> None:
    """Fill a Point or a Vector3."""
    message.x, message.y, message.z = values.tolist()


def write_pose(message: Pose, pose: Array) -> None:
    write_vector(message.position, pose[:3, 3])
    turn = message.orientation
    turn.x, turn.y, turn.z, turn.w = quaternion_of(pose)


def pose_message(pose: Array, stamped: Header) -> PoseStamped:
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
    return Path(header=stamped, poses=[pose_message(pose, stamped) for pose in poses])


def read_point(message: Any) -> Array:
    """The numbers of a Point or a Vector3."""
    return np.array([message.x, message.y, message.z])


def read_goal(message: Pose) -> Array:
    """A 4x4 pose, or x, y, z alone if the quaternion is all zeros. Raises InputError."""
    turn = message.orientation
    point = finite_array("the position", read_point(message.position))
    quaternion = finite_array("the orientation", [turn.x, turn.y, turn.z, turn.w])
    length = math.hypot(*quaternion)
    return pose_from_quaternion(point, quaternion / length) if length else point


def read_wrench(message: Wrench) -> Array:
    """Force, then torque. Raises InputError."""
    return finite_array("the wrench", [*read_point(message.force), *read_point(message.torque)])


def trajectory_message(trajectory: Trajectory, names: Sequence[str], stamp: int) -> JointTrajectory:
    """As joint_trajectory_controller wants it. A stamp of zero means "start on arrival"."""
    message = JointTrajectory(header=header(stamp, ""), joint_names=list(names))
    fields, last = ("positions", "velocities", "accelerations")[: trajectory.given], -1
    tables = (getattr(trajectory, field).tolist() for field in fields)
    for time, *rows in zip(trajectory.times.tolist(), *tables, strict=True):
        last = max(round(time * SECOND), last + 1)  # rounding must not merge two times
        point = JointTrajectoryPoint(**dict(zip(fields, rows, strict=True)))
        point.time_from_start.sec, point.time_from_start.nanosec = divmod(last, SECOND)
        message.points.append(point)
    return message


def read_trajectory(message: JointTrajectory, joints: Sequence[str], prefix: str) -> Trajectory:
    """The columns of `joints`, named with or without the prefix. Raises InputError."""
    names, points = list(message.joint_names), message.points
    wanted = [prefix + joint if prefix + joint in names else joint for joint in joints]
    if missing := [name for name in wanted if names.count(name) != 1]:
        raise InputError(f"the trajectory must name each joint once: {', '.join(missing)}")
    if not points:
        raise InputError("the trajectory has no points")
    columns = [names.index(name) for name in wanted]

    def table(field: str, required: bool = False) -> Any:
        rows = [getattr(point, field) for point in points]
        lengths = set(map(len, rows))
        if not lengths <= ({len(names)} if required else {0, len(names)}):
            raise InputError(f"each point needs {len(names)} {field}, one for each joint name")
        return None if 0 in lengths else np.array(rows)[:, columns]

    times = [nanoseconds(point.time_from_start) / SECOND for point in points]
    positions, velocities = table("positions", required=True), table("velocities")
    accelerations = None if velocities is None else table("accelerations")
    return Trajectory(times, positions, velocities, accelerations)
