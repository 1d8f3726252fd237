"""Finds a robot's readings among the names in a driver's messages."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from flexkin_ros.sensing.channels import Channel, Role
from flexkin_ros.sensing.kinds.base import EFFORT, OWN_TOPIC
from flexkin_ros.sensing.sample import SECOND

AUTOMATIC = "auto"
NO_PREFIX = "none"  # a launch argument cannot be empty
_MAX_REMEMBERED = 64  # lists of names, or prefixes
_SETTLING_MESSAGES = 10
_SETTLING_TIME = SECOND // 5
_SILENCE = SECOND // 2  # after which a prefix is no longer a candidate


class Layout(NamedTuple):
    """Where the channels are in one kind of message, in the channels' order.

    `places` are their indices among all channels. `leads` says that the first motor is among them.
    The first `positions` of them are positions, whose change is bounded.
    """

    columns: list[int]
    channels: list[Channel]
    places: list[int]
    leads: bool
    positions: int


class JointNames:
    """Maps names to channels. `prefix` is what the driver puts before each name.

    With "auto", it is the one under which the whole robot is being reported. If several are,
    `rivals` lists them and no name matches. Once one has been alone for a while it is `settled`,
    and never changes again: a command must not pass from one robot to another.
    """

    def __init__(self, channels: Sequence[Channel], prefix: str) -> None:
        self._channels = channels
        self._motors = [channel.name for channel in channels if channel.role is Role.MOTOR]
        self.settled = prefix != AUTOMATIC or not self._motors
        self.prefix = "" if prefix in (AUTOMATIC, NO_PREFIX) else prefix
        self.rivals: list[str] = []
        self._layouts: dict[tuple[object, ...], Layout] = {}
        self._motors_seen: dict[str, set[str]] = {}
        self._heard_at: dict[str, int] = {}
        self._alone_since = 0
        self._alone_for = 0  # messages

    def layout(self, names: Sequence[str], arrival: int, efforts: bool = False) -> Layout:
        """The layout of a message that arrived at a time in ns.

        With `efforts`, its values are a position for each name and then an effort for each.
        """
        key = efforts, *names
        if not self.settled:
            self._learn(names, arrival)
        layout = self._layouts.get(key)
        if layout is None:
            if len(self._layouts) >= _MAX_REMEMBERED:
                self._layouts.clear()
            layout = self._layouts[key] = self._find(names, efforts)
        return layout

    def _find(self, names: Sequence[str], efforts: bool) -> Layout:
        index = {} if self.rivals else {name: k for k, name in enumerate(names)}
        columns = {}
        for place, channel in enumerate(self._channels):
            # A table, and a sensor's own topic, give every reading under the channel's name.
            prefix = "" if channel.field == OWN_TOPIC else self.prefix
            in_efforts = efforts and channel.field == EFFORT
            sources = channel.sources if in_efforts else (channel.name,)
            for name in sources:
                if prefix + name in index:
                    columns[place] = index[prefix + name] + in_efforts * len(names)
                    break
        channels = [self._channels[place] for place in columns]
        leads = any(channel.name in self._motors[:1] for channel in channels)
        bounded = sum(
            channel.role is not Role.SENSOR or bool(channel.speed) for channel in channels
        )
        return Layout(list(columns.values()), channels, list(columns), leads, bounded)

    def _learn(self, names: Sequence[str], arrival: int) -> None:
        if len(self._motors_seen) > _MAX_REMEMBERED:
            self._motors_seen = {self.prefix: self._motors_seen.get(self.prefix, set())}
            self._heard_at.clear()
        heard: dict[str, set[str]] = {}
        for motor in self._motors:
            for name in names:
                if name.endswith(motor):
                    heard.setdefault(name.removesuffix(motor), set()).add(motor)
        if len(heard.get("", ())) == len(self._motors):
            heard = {"": heard[""]}  # one driver that reports both means the exact names
        for prefix, motors in heard.items():
            self._motors_seen.setdefault(prefix, set()).update(motors)
            self._heard_at[prefix] = arrival
        if heard:
            self._choose(arrival)

    def _choose(self, arrival: int) -> None:
        seen = {
            prefix: len(motors)
            for prefix, motors in self._motors_seen.items()
            if abs(arrival - self._heard_at.get(prefix, -math.inf)) < _SILENCE
        }
        whole = sorted(prefix for prefix, count in seen.items() if count == len(self._motors))
        best = max(seen, key=lambda prefix: (seen[prefix], not prefix))
        rivals = whole if len(whole) > 1 else []
        changed = (best, rivals) != (self.prefix, self.rivals)
        if changed:
            self.prefix = best
            self.rivals = rivals
            self._layouts.clear()
            for channel in self._channels:
                channel.forget()
        rewound = arrival < self._alone_since  # as when a simulated clock starts
        if changed or rewound or len(whole) != 1 or not self._alone_for:
            self._alone_since = arrival
            self._alone_for = 0
        self._alone_for += len(whole) == 1
        long_enough = arrival - self._alone_since >= _SETTLING_TIME
        self.settled = long_enough and self._alone_for >= _SETTLING_MESSAGES
