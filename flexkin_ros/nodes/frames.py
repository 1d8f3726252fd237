"""The frames that incoming goals and wrenches may name. There is no tf2 to ask about others."""

from __future__ import annotations

import numpy as np
from geometry_msgs.msg import Pose, WrenchStamped

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.errors import InputError, unknown
from flexkin_ros.nodes.messages import read_goal, read_wrench
from flexkin_ros.poses import pose_from_rpy


class Frames:
    """Knows the base, which an empty name also means, and the links bolted to it."""

    def __init__(self, description: Description) -> None:
        self._tcp = description.tcp
        self._fixed = {description.base: np.eye(4)}
        bending = {beam.link for beam in description.beams.values()}
        for joint in description.joints.values():
            bolted = joint.kind == "fixed" and not joint.springs and joint.parent not in bending
            if bolted and joint.parent in self._fixed:
                origin = pose_from_rpy(joint.xyz, joint.rpy)
                offset = pose_from_rpy(joint.offset[:3], joint.offset[3:])
                self._fixed[joint.child] = self._fixed[joint.parent] @ origin @ offset

    def goal(self, pose: Pose, frame: str) -> Array:
        """A goal in the base frame: a 4x4 pose, or a point. Raises InputError."""
        to_base, goal = self._pose(frame), read_goal(pose)
        return to_base @ goal if goal.ndim == 2 else to_base[:3, :3] @ goal + to_base[:3, 3]

    def wrench(self, message: WrenchStamped, tcp: Array) -> Array:
        """A wrench on the TCP in base axes, given in those of a fixed frame or of the tool link."""
        frame = message.header.frame_id
        if frame.lstrip("/") == self._tcp.link:
            axes = tcp[:3, :3] @ pose_from_rpy(rpy=self._tcp.rpy)[:3, :3].T
        else:
            axes = self._pose(frame)[:3, :3]
        return (read_wrench(message.wrench).reshape(2, 3) @ axes.T).ravel()

    def _pose(self, frame: str) -> Array:
        if not frame:
            return np.eye(4)
        if (pose := self._fixed.get(frame.lstrip("/"))) is None:
            raise InputError(unknown("frame", frame, self._fixed))
        return pose
