"""Cheap ways for a display to follow the graph."""

from __future__ import annotations

import struct
from collections import deque
from collections.abc import Iterator
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.node import Node
from rclpy.serialization import deserialize_message

from flexkin_ros.nodes.base import STREAM, Status
from flexkin_ros.nodes.messages import SECOND

_SAME_MOMENT = SECOND // 10


class Tap:
    """The recent past of a fast, stamped topic.

    It subscribes only while open, so that the publisher can rest, and decodes only the few
    messages that are asked for.
    """

    def __init__(self, node: Node, kind: type, topic: str, depth: int = 128) -> None:
        self._node, self._kind, self._topic = node, kind, topic
        self._subscription: Any = None
        self._recent: deque[tuple[int, bytes]] = deque(maxlen=depth)

    def set_open(self, is_open: bool) -> None:
        if is_open and self._subscription is None:
            subscribe = self._node.create_subscription
            self._subscription = subscribe(self._kind, self._topic, self._keep, STREAM, raw=True)
        elif not is_open and self._subscription is not None:
            self._node.destroy_subscription(self._subscription)
            self._subscription = None
            self._recent.clear()

    @property
    def newest(self) -> int:
        """The last message's stamp in ns, or zero."""
        return self._recent[-1][0] if self._recent else 0

    def at(self, stamp: int) -> Any:
        """The message closest to a stamp; None if there is none near it."""
        when, data = min(self._recent, key=lambda kept: abs(kept[0] - stamp), default=(0, b""))
        is_near = data and abs(when - stamp) <= _SAME_MOMENT
        return deserialize_message(data, self._kind) if is_near else None

    def _keep(self, data: bytes) -> None:
        # CDR: four bytes, of which the second gives the byte order, then the header's stamp.
        sec, nanosec = struct.unpack_from("<iI" if data[1] & 1 else ">iI", data, 4)
        self._recent.append((sec * SECOND + nanosec, data))


def common_stamp(stamp: int, taps: list[Tap]) -> int:
    """The latest stamp, up to this one, that every tap which keeps pace has reached."""
    return min([stamp, *(tap.newest for tap in taps if stamp - tap.newest <= _SAME_MOMENT)])


def read_statuses(message: DiagnosticArray, namespace: str) -> Iterator[tuple[str, Status]]:
    """The name and status of each node of this namespace that reports in the message."""
    for entry in message.status:
        folder, _, name = entry.name.rpartition("/")
        if folder == namespace.strip("/"):
            yield name, Status(entry.level, entry.message, {v.key: v.value for v in entry.values})
