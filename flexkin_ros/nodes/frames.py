"""The frames that incoming goals and wrenches may name: the URDF's links, and any that TF has."""

from __future__ import annotations

import functools
import time
from typing import Any

import numpy as np
from geometry_msgs.msg import WrenchStamped
from rclpy.time import Time

from flexkin_ros.arrays import Array
from flexkin_ros.errors import InputError, unknown
from flexkin_ros.mechanics.frames import Frames, turned_axes
from flexkin_ros.mechanics.model import Model
from flexkin_ros.nodes.base import RobotNode
from flexkin_ros.nodes.messages import read_point, read_wrench
from flexkin_ros.nodes.settings import FrameSettings
from flexkin_ros.poses import pose_from_quaternion
from flexkin_ros.sensing.names import JointNames

# A new TF listener is given this long to receive every frame, in s.
_TF_WARM_UP = 2.0
# A moving frame that has not been published for this long, in s, is not trusted.
_TF_TIMEOUT = 1.0


class FrameNotYetKnown(InputError):
    """A frame is unknown, but the TF listener has only just started, so a retry may succeed."""


class FrameNames:
    """Tells the URDF's links from other frames, and asks tf2 for those where it is installed."""

    def __init__(
        self, node: RobotNode, settings: FrameSettings, names: JointNames | None = None
    ) -> None:
        self._node = node
        self._names = names
        self._settings = settings
        self.base = settings.base_frame or node.description.base
        self._buffer: Any = None
        self._listening_since = 0.0

    @property
    def tcp(self) -> str:
        """The estimated TCP's name on TF."""
        return self._settings.tcp_frame or f"{self._prefix}tcp_estimated"

    def link(self, frame: str) -> str | None:
        """The link that a frame is, or None. An empty name means the base."""
        frame = frame.lstrip("/")
        links = self._node.description.links
        if frame in ("", self.base):
            return self._node.description.base
        return next((n for n in (frame, frame.removeprefix(self._prefix)) if n in links), None)

    def look_up(self, frame: str) -> Array:
        """The latest pose in the base frame of a frame that is no link. Raises InputError."""
        problem = unknown("frame", frame, self._node.description.links)
        try:
            import tf2_ros
        except ImportError:
            raise InputError(f"{problem}; other frames need tf2_ros") from None
        if self._buffer is None:  # TF is costly to listen to, and most users never need it
            self._buffer = tf2_ros.Buffer()
            self._listener = tf2_ros.TransformListener(self._buffer, self._node)
            self._listening_since = time.monotonic()
        try:
            found = self._buffer.lookup_transform(self.base, frame.lstrip("/"), Time())
        except tf2_ros.TransformException as error:
            early = time.monotonic() - self._listening_since < _TF_WARM_UP
            raise (FrameNotYetKnown if early else InputError)(f"{problem}; TF: {error}") from None
        stamp = Time.from_msg(found.header.stamp).nanoseconds
        if stamp and (age := (self._node.now() - stamp) / 1e9) > _TF_TIMEOUT:
            raise InputError(f"TF's last pose of the frame '{frame}' is {age:.3g} s old")
        rotation = found.transform.rotation
        origin = read_point(found.transform.translation)
        return pose_from_quaternion(origin, [rotation.x, rotation.y, rotation.z, rotation.w])

    @property
    def _prefix(self) -> str:
        return "" if self._names is None else self._names.prefix


class Wrenches:
    """Turns a wrench message into the wrench on the TCP, in base axes."""

    def __init__(self, model: Model, names: FrameNames) -> None:
        self._model = model
        self._names = names

    def on_tcp(self, message: WrenchStamped, coordinates: Array, load: Array) -> Array:
        """The force and the moment about the TCP, in base axes. Raises InputError.

        In a link that is fixed to the tool link, such as a wrist sensor's, the message's moment is
        about that link's origin. In any other frame it is about the TCP.
        """
        wrench = read_wrench(message.wrench)
        link = self._names.link(message.header.frame_id)
        if link is None:
            return turned_axes(self._names.look_up(message.header.frame_id)) @ wrench
        frames = self._frames
        pose = frames.pose(link, coordinates, load)
        wrench = turned_axes(pose) @ wrench
        if link != self._model.description.tcp.link and frames.is_on_tool(link):
            lever = pose[:3, :3] @ self._tcp_in(link)
            wrench[3:] -= np.cross(lever, wrench[:3])
        return wrench

    @functools.cached_property
    def _frames(self) -> Frames:
        return Frames(self._model)

    @functools.cache  # noqa: B019 (one instance lives as long as the node)
    def _tcp_in(self, link: str) -> Array:
        return self._frames.tcp_in(link)[:3, 3]
