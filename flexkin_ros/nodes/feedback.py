"""A node's subscription to `joint_states`: its samples, its silence, and who else publishes it."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from sensor_msgs.msg import JointState

from flexkin_ros.nodes.base import RobotNode
from flexkin_ros.nodes.messages import message_type, nanoseconds
from flexkin_ros.nodes.qos import STREAM
from flexkin_ros.nodes.settings import IntakeSettings
from flexkin_ros.runtime.interlock import PLANT_MARK, Interlock
from flexkin_ros.sensing.intake import Intake
from flexkin_ros.sensing.kinds import Kind, kinds_of
from flexkin_ros.sensing.sample import SECOND, Sample

_CHECK_PERIOD = 0.1  # s
# This is the name of a publisher's node until discovery has caught up.
_UNNAMED = "_NODE_NAME_UNKNOWN_"
# `Feedback.messages` keeps at most this many kinds of message.
_MOST_SENDERS = 32


class Feedback:
    """Calls back with each whole sample. What is missing or dropped goes into `diagnostics`.

    `messages` holds the latest of each kind, by its first name. In a simulation, a message that is
    not the plant's gives no sample, and `on_foreign_message` is called. Samples hold the
    `instruments`' readings only on request, since they may have to wait for them.
    """

    def __init__(
        self,
        node: RobotNode,
        callback: Callable[[Sample], object],
        commands: bool = False,
        instruments: bool = False,
    ) -> None:
        self._node = node
        self._callback = callback
        prefix = node.parameters.bind(IntakeSettings()).value.joint_prefix
        description = node.description if instruments else replace(node.description, instruments={})
        self.intake = node.health.intake = Intake(description, prefix, commands=commands)
        self.messages: dict[str, JointState] = {}
        self.on_foreign_message: Callable[[], object] = lambda: None
        self._arrival = node.now if node.simulated_time else time.time_ns
        node.subscribe(JointState, "joint_states", self._receive, STREAM)
        for kind in kinds_of(description):
            if kind.message:
                receive = functools.partial(self._receive_own, kind)
                node.subscribe(message_type(kind.message), kind.topic, receive, STREAM)

    def driver_name(self, joint: str) -> str:
        """What the driver calls an actuated joint. Other names are its own already."""
        is_ours = joint in self._node.description.actuated
        return self.intake.names.prefix + joint if is_ours else joint

    def _receive(self, message: JointState) -> None:
        if self._node.simulated and message.header.frame_id != PLANT_MARK:
            self.on_foreign_message()
            return
        names = message.name
        valid_lengths = 0, len(names)
        if len(message.velocity) not in valid_lengths or len(message.effort) not in valid_lengths:
            self.intake.dropped["unequal_arrays"] += 1
            return
        if names and (len(self.messages) < _MOST_SENDERS or names[0] in self.messages):
            self.messages[names[0]] = message
        self._take(names, message.position, message.header, message.effort)

    def _receive_own(self, kind: Kind, message: Any) -> None:
        self._take(*kind.named(message), message.header)

    def _take(
        self,
        names: Sequence[str],
        values: Sequence[float],
        header: Any,
        efforts: Sequence[float] = (),
    ) -> None:
        stamp = nanoseconds(header.stamp)
        for sample in self.intake.take(names, values, stamp, self._arrival(), efforts):
            self._node.guarded("joint_states", self._callback, sample)


class Stopwatch:
    """Time between calls: on the node's simulated clock if it has one, or else on the wall's."""

    def __init__(self, node: RobotNode) -> None:
        self._clock = node.now if node.simulated_time else time.monotonic_ns
        self._last = self._clock()

    def lap(self) -> float:
        """The time since the last call, in s."""
        last = self._last
        self._last = self._clock()
        return max(self._last - last, 0) / SECOND


def watch_for_drivers(
    node: RobotNode,
    commands: Iterable[str],
    block: Callable[[str], object],
    feedback: Feedback | None = None,
) -> None:
    """In a simulation, keep telling `block` why the `commands` topics must stay silent.

    A driver shows by its `joint_states`: on this graph's topic, or above a renamed command topic.
    """
    if not node.simulated:
        return
    interlock = Interlock()
    topics = {node.resolve_topic_name("joint_states")}
    for topic in commands:
        resolved = node.resolve_topic_name(topic)
        if resolved != node.resolve_topic_name(topic, only_expand=True):
            parts = resolved.split("/")
            topics.update("/".join([*parts[:k], "joint_states"]) for k in range(1, len(parts)))

    def check_publishers() -> None:
        found = {topic: node.get_publishers_info_by_topic(topic) for topic in topics}
        names = {t: {p.node_name for p in found[t]} - {_UNNAMED} for t in topics}
        interlock.check_publishers(names, _CHECK_PERIOD)
        block(interlock.reason)

    def on_driver_message() -> None:
        if not interlock.reason:
            interlock.trip("a driver publishes joint_states")
            block(interlock.reason)
        interlock.renew()

    check_publishers()  # building the model has given discovery its time
    node.every(_CHECK_PERIOD, check_publishers)
    if feedback is not None:
        feedback.on_foreign_message = on_driver_message
