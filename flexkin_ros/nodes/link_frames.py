"""The links on TF, for someone whose driver comes with no robot_state_publisher."""

from __future__ import annotations

import time
from collections.abc import Mapping

import numpy as np
from std_msgs.msg import String

from flexkin_ros.description.data import Joint
from flexkin_ros.nodes.base import RobotNode
from flexkin_ros.nodes.messages import header, transform_message
from flexkin_ros.nodes.qos import LATCHED
from flexkin_ros.poses import pose_from_rpy, rotation_from_vector
from flexkin_ros.visualization.tcp_frame import robot_description

# The links are published only after no other publisher has been seen for this long, in s.
_GRACE_PERIOD = 3.0
_CHECK_PERIOD = 0.25  # s


class LinkFrames:
    """Steps aside as soon as anyone publishes `robot_description`, and leaves nothing latched.

    The URDF goes on `model/robot_description`: controller_manager must not take it for its own.
    """

    def __init__(self, node: RobotNode) -> None:
        self._node = node
        self._alone_since = time.monotonic()
        self._publisher = None
        self._description = node.create_publisher(String, "model/robot_description", LATCHED)
        self._description.publish(String(data=robot_description(node.description, False)))
        try:
            from tf2_msgs.msg import TFMessage
        except ImportError:
            node.get_logger().info("the links are not put on TF, which needs tf2_msgs")
            return
        self._message_type = TFMessage
        self._publisher = node.create_publisher(TFMessage, "/tf", 100)
        node.every(_CHECK_PERIOD, self._check_for_other_publishers)

    @property
    def wanted(self) -> bool:
        """Whether TF has a subscriber, and no other node puts the links on it."""
        alone = time.monotonic() - self._alone_since > _GRACE_PERIOD
        return (
            alone and self._publisher is not None and self._publisher.get_subscription_count() > 0
        )

    def publish(self, positions: Mapping[str, float], stamp: int) -> None:
        """Publish the rigid robot's links for joint positions in rad or m, at a stamp in ns."""
        transforms = [
            transform_message(
                _pose(joint, positions.get(name, 0.0)), header(stamp, joint.parent), joint.child
            )
            for name, joint in self._node.description.joints.items()
        ]
        assert self._publisher is not None
        self._publisher.publish(self._message_type(transforms=transforms))

    def _check_for_other_publishers(self) -> None:
        node = self._node
        described = node.count_publishers(node.resolve_topic_name("robot_description"))
        static = node.get_publishers_info_by_topic(node.resolve_topic_name("/tf_static"))
        if described or any("state_publisher" in entry.node_name for entry in static):
            self._alone_since = time.monotonic()


def _pose(joint: Joint, position: float) -> np.ndarray:
    """The child link in its parent, as the URDF has it."""
    motion = np.eye(4)
    if joint.kind == "revolute":
        motion[:3, :3] = rotation_from_vector(position * np.array(joint.axis))
    elif joint.kind == "prismatic":
        motion[:3, 3] = position * np.array(joint.axis)
    return pose_from_rpy(joint.xyz, joint.rpy) @ motion
