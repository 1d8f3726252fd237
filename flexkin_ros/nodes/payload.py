"""One known payload for the whole graph: set on any node, it is set on all."""

from __future__ import annotations

import time
from typing import Any

from geometry_msgs.msg import InertiaStamped

from flexkin_ros.arrays import non_negative
from flexkin_ros.nodes.messages import header, nanoseconds
from flexkin_ros.nodes.qos import LATCHED


class SharedPayload:
    """The newest stamp on `payload/known` wins.

    Every node repeats it, so that one that restarts finds it for as long as any other runs.
    """

    def __init__(self, node: Any) -> None:
        self._node = node
        self._stamp = 0
        self._publisher = node.create_publisher(InertiaStamped, "payload/known", LATCHED)
        node.subscribe(InertiaStamped, "payload/known", self._adopt, LATCHED)
        node.parameters.on_payload = self._announce

    def _announce(self, payload: float) -> None:
        self._stamp = max(self._stamp + 1, time.time_ns())
        message = InertiaStamped(header=header(self._stamp, ""))
        message.inertia.m = payload
        self._publisher.publish(message)

    def _adopt(self, message: InertiaStamped) -> None:
        stamp = nanoseconds(message.header.stamp)
        if stamp > self._stamp:
            payload = non_negative("payload", message.inertia.m)
            self._stamp = stamp
            self._node.parameters.impose("payload", payload)
            self._publisher.publish(message)
