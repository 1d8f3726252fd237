"""Cheap ways for a display to follow the graph."""

from __future__ import annotations

import struct
from collections.abc import Iterator, Sequence
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.node import Node
from rclpy.serialization import deserialize_message

from flexkin_ros.nodes.base import Status
from flexkin_ros.nodes.qos import STREAM
from flexkin_ros.sensing.sample import SECOND

_MAX_LAG = SECOND // 3  # behind the others, after which a topic counts as silent
_DEPTH = 512  # messages kept


class Tap:
    """The recent past of a fast, stamped topic.

    It subscribes only while open, so that the publisher can rest, and decodes only the few
    messages that are asked for.
    """

    def __init__(self, node: Node, kind: type, topic: str) -> None:
        self._node = node
        self._kind = kind
        self._topic = topic
        self._subscription: Any = None
        self._recent: dict[int, bytes] = {}

    def set_open(self, is_open: bool) -> None:
        if is_open and self._subscription is None:
            subscribe = self._node.create_subscription
            self._subscription = subscribe(self._kind, self._topic, self._keep, STREAM, raw=True)
        elif not is_open and self._subscription is not None:
            self._node.destroy_subscription(self._subscription)
            self._subscription = None
            self._recent.clear()

    @property
    def stamps(self) -> list[int]:
        """The stamps of the kept messages in ns, newest first."""
        return list(reversed(self._recent))

    def keeps_pace(self, stamp: int) -> bool:
        """Whether the newest message is not far behind this stamp, in ns."""
        return bool(self._recent) and stamp - next(reversed(self._recent)) <= _MAX_LAG

    def __contains__(self, stamp: int) -> bool:
        return stamp in self._recent

    def at(self, stamp: int) -> Any:
        """The message with exactly this stamp, or None. Between neighbouring samples a robot moves
        by far more than it bends."""
        data = self._recent.get(stamp)
        return None if data is None else deserialize_message(data, self._kind)

    def _keep(self, data: bytes) -> None:
        # CDR: four bytes, of which the second gives the byte order, then the header's stamp.
        sec, nanosec = struct.unpack_from("<iI" if data[1] & 1 else ">iI", data, 4)
        stamp = sec * SECOND + nanosec
        self._recent.pop(stamp, None)  # a looping bag repeats stamps
        self._recent[stamp] = data
        if len(self._recent) > _DEPTH:
            del self._recent[next(iter(self._recent))]


def common_stamp(stamps: Sequence[int], taps: Sequence[Tap]) -> int:
    """The first of some stamps, newest first, that every live tap has; or else the newest."""
    live = [tap for tap in taps if tap.keeps_pace(stamps[0])]
    return next((stamp for stamp in stamps if all(stamp in tap for tap in live)), stamps[0])


def read_statuses(message: DiagnosticArray, namespace: str) -> Iterator[tuple[str, Status]]:
    """The name and status of each node of this namespace that reports in the message."""
    for entry in message.status:
        folder, _, name = entry.name.rpartition("/")
        if folder == namespace.strip("/"):
            yield name, Status(entry.level, entry.message, {v.key: v.value for v in entry.values})
