"""Poses as 4x4 matrices. Quaternions are x, y, z, w, as in ROS; angles are in radians."""

from __future__ import annotations

import math

import numpy as np
from transforms3d import axangles, euler, quaternions

from flexkin_ros.arrays import Array, Numbers


def pose_from_rpy(xyz: Numbers = (0, 0, 0), rpy: Numbers = (0, 0, 0)) -> Array:
    """Pose from a translation and URDF's fixed-axis roll, pitch and yaw."""
    pose = np.eye(4)
    pose[:3, :3] = euler.euler2mat(*rpy)
    pose[:3, 3] = xyz
    return pose


def pose_from_quaternion(xyz: Numbers, quaternion: Numbers) -> Array:
    """Pose from a translation and a quaternion of any non-zero length."""
    pose = np.eye(4)
    pose[:3, :3] = quaternions.quat2mat(np.roll(quaternion, 1))
    pose[:3, 3] = xyz
    return pose


def rpy_of(pose: Array) -> Array:
    """Fixed-axis roll, pitch and yaw of a pose or a rotation matrix."""
    return np.array(euler.mat2euler(pose[:3, :3]))


def quaternion_of(pose: Array) -> tuple[float, float, float, float]:
    """Unit quaternion, with w >= 0, of a pose or a rotation matrix."""
    # Shepperd's method on plain floats: nodes call this for every message, and the library's
    # eigenvalue method takes twenty times as long.
    (r11, r12, r13), (r21, r22, r23), (r31, r32, r33) = pose[:3, :3].tolist()
    # Each branch is the quaternion times four of a large component: w, x, y or z.
    if r11 + r22 + r33 > 0:
        scaled = (r32 - r23, r13 - r31, r21 - r12, 1 + r11 + r22 + r33)
    elif r11 >= r22 and r11 >= r33:
        scaled = (1 + r11 - r22 - r33, r12 + r21, r13 + r31, r32 - r23)
    elif r22 >= r33:
        scaled = (r12 + r21, 1 - r11 + r22 - r33, r23 + r32, r13 - r31)
    else:
        scaled = (r13 + r31, r23 + r32, 1 - r11 - r22 + r33, r21 - r12)
    x, y, z, w = scaled
    length = math.copysign(math.hypot(x, y, z, w), w)
    return x / length, y / length, z / length, w / length


def rotation_vector(rotation: Array) -> Array:
    """Axis times angle of a rotation matrix."""
    x, y, z, w = quaternion_of(rotation)
    sine = math.hypot(x, y, z)
    return np.array([x, y, z]) * (2 * math.atan2(sine, w) / sine if sine else 0.0)


def rotation_from_vector(vector: Array) -> Array:
    """Rotation matrix of an axis times an angle."""
    angle = float(np.linalg.norm(vector))
    return axangles.axangle2mat(vector, angle) if angle else np.eye(3)


def pose_error(target: Array, pose: Array) -> Array:
    """Translation (m) and rotation vector (rad) that take `pose` to `target`, in base axes."""
    turn = rotation_vector(target[:3, :3] @ pose[:3, :3].T)
    return np.concatenate([target[:3, 3] - pose[:3, 3], turn])
