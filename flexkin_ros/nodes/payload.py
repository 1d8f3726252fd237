"""One known payload for the whole graph: set on any node, it is set on all."""

from __future__ import annotations

import math
import time
from typing import Any

from geometry_msgs.msg import InertiaStamped

from flexkin_ros.arrays import non_negative
from flexkin_ros.nodes.messages import header, nanoseconds
from flexkin_ros.nodes.qos import LATCHED, STREAM

# This frame_id marks a payload that came from the estimator.
_ESTIMATED = "estimated"
# An estimate that is older than this, in s, is not used.
_ESTIMATE_TIMEOUT = 1.0
# An estimate is adopted if it differs from the known payload by this share and this mass, in kg.
_MIN_RELATIVE_CHANGE = 0.02
_MIN_CHANGE = 0.01


class SharedPayload:
    """The newest stamp on `payload/known` wins.

    Every node repeats it, so that one that restarts finds it for as long as any other runs.
    A simulated robot takes no estimate: that would change the very mass that was estimated.
    """

    def __init__(self, node: Any, takes_estimates: bool = True) -> None:
        self._node = node
        self._takes_estimates = takes_estimates
        self._stamp = 0
        self._publisher = node.create_publisher(InertiaStamped, "payload/known", LATCHED)
        node.subscribe(InertiaStamped, "payload/known", self._adopt, LATCHED)
        node.parameters.on_payload = self._announce

    def learn(self, payload: float) -> None:
        """Make an estimate, in kg, the known payload."""
        self._node.parameters.impose("payload", payload)
        self._announce(payload, _ESTIMATED)

    def _announce(self, payload: float, source: str = "") -> None:
        self._stamp = max(self._stamp + 1, time.time_ns())
        message = InertiaStamped(header=header(self._stamp, source))
        message.inertia.m = payload
        self._publisher.publish(message)

    def _adopt(self, message: InertiaStamped) -> None:
        stamp = nanoseconds(message.header.stamp)
        is_wanted = self._takes_estimates or message.header.frame_id != _ESTIMATED
        if stamp > self._stamp and is_wanted:
            payload = non_negative("payload", message.inertia.m)
            self._stamp = stamp
            self._node.parameters.impose("payload", payload)
            self._publisher.publish(message)


class EstimatedPayload:
    """Listens to the estimator, for a planner that is to use the payload that it finds."""

    def __init__(self, node: Any, shared: SharedPayload) -> None:
        self._shared = shared
        self._mass = math.nan
        self._received_at = -math.inf
        node.subscribe(InertiaStamped, "payload/estimated", self._on_estimate, STREAM)

    def adopt(self, known: float) -> None:
        """Replace the `known` payload, if there is a fresh estimate that differs from it."""
        is_fresh = time.monotonic() - self._received_at < _ESTIMATE_TIMEOUT
        threshold = max(_MIN_RELATIVE_CHANGE * known, _MIN_CHANGE)
        if is_fresh and 0 <= self._mass < math.inf and abs(self._mass - known) > threshold:
            self._shared.learn(self._mass)

    def _on_estimate(self, message: InertiaStamped) -> None:
        self._mass = message.inertia.m
        self._received_at = time.monotonic()
