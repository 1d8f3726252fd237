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
# At most this many layouts, or prefixes, are cached.
_MAX_REMEMBERED = 64
# A prefix is settled once it has been the only one for this many messages and this long, in ns.
_SETTLING_MESSAGES = 10
_SETTLING_TIME = SECOND // 5
# A prefix that has not been seen for this long, in ns, is no longer a candidate.
_PREFIX_TIMEOUT = SECOND // 2


class Layout(NamedTuple):
    """Where the channels are in one kind of message, in the channels' order.

    `columns` are their indices in the message's values, and `places` those among all channels. The
    first `positions` of them are positions, whose change is bounded.
    """

    columns: list[int]
    channels: list[Channel]
    places: list[int]
    has_first_motor: bool
    positions: int


class JointNames:
    """Maps names to channels. `prefix` is what the driver puts before each name.

    With "auto", it is the one under which the whole robot is being reported. If several are,
    `ambiguous_prefixes` lists them and no name matches. Once one has been the only one for a while
    it is `settled`, and never changes again: a command must not pass from one robot to another.
    """

    def __init__(self, channels: Sequence[Channel], prefix: str) -> None:
        self._channels = channels
        self._motors = [channel.name for channel in channels if channel.role is Role.MOTOR]
        self.settled = prefix != AUTOMATIC or not self._motors
        self.prefix = "" if prefix in (AUTOMATIC, NO_PREFIX) else prefix
        self.ambiguous_prefixes: list[str] = []
        self._layouts: dict[tuple[object, ...], Layout] = {}
        self._motors_seen: dict[str, set[str]] = {}
        self._seen_at: dict[str, int] = {}
        self._unique_since = 0
        self._unique_count = 0  # the messages since then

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
        index = {} if self.ambiguous_prefixes else {name: k for k, name in enumerate(names)}
        columns = {}
        for place, channel in enumerate(self._channels):
            # A table, and a sensor's own topic, give every reading under the channel's name.
            prefix = "" if channel.field == OWN_TOPIC else self.prefix
            in_efforts = efforts and channel.field == EFFORT
            sources = channel.sources if in_efforts else (channel.name,)
            first_column = len(names) if in_efforts else 0
            for name in sources:
                if prefix + name in index:
                    columns[place] = index[prefix + name] + first_column
                    break
        channels = [self._channels[place] for place in columns]
        has_first_motor = any(channel.name in self._motors[:1] for channel in channels)
        bounded = sum(
            channel.role is not Role.SENSOR or bool(channel.speed) for channel in channels
        )
        return Layout(list(columns.values()), channels, list(columns), has_first_motor, bounded)

    def _learn(self, names: Sequence[str], arrival: int) -> None:
        """Note under which prefixes a message names the motors."""
        if len(self._motors_seen) > _MAX_REMEMBERED:
            self._motors_seen = {self.prefix: self._motors_seen.get(self.prefix, set())}
            self._seen_at.clear()
        motors_by_prefix: dict[str, set[str]] = {}
        for motor in self._motors:
            for name in names:
                if name.endswith(motor):
                    motors_by_prefix.setdefault(name.removesuffix(motor), set()).add(motor)
        if len(motors_by_prefix.get("", ())) == len(self._motors):
            motors_by_prefix = {
                "": motors_by_prefix[""]
            }  # one driver that reports both means the exact names
        for prefix, motors in motors_by_prefix.items():
            self._motors_seen.setdefault(prefix, set()).update(motors)
            self._seen_at[prefix] = arrival
        if motors_by_prefix:
            self._choose(arrival)

    def _choose(self, arrival: int) -> None:
        """Take the prefix with the most motors. A tie goes to the empty one."""
        seen = {
            prefix: len(motors)
            for prefix, motors in self._motors_seen.items()
            if abs(arrival - self._seen_at.get(prefix, -math.inf)) < _PREFIX_TIMEOUT
        }
        whole = sorted(prefix for prefix, count in seen.items() if count == len(self._motors))
        best = max(seen, key=lambda prefix: (seen[prefix], not prefix))
        ambiguous_prefixes = whole if len(whole) > 1 else []
        changed = (best, ambiguous_prefixes) != (self.prefix, self.ambiguous_prefixes)
        if changed:
            self.prefix = best
            self.ambiguous_prefixes = ambiguous_prefixes
            self._layouts.clear()
            for channel in self._channels:
                channel.forget()
        rewound = arrival < self._unique_since  # as when a simulated clock starts
        if changed or rewound or len(whole) != 1 or not self._unique_count:
            self._unique_since = arrival
            self._unique_count = 0
        if len(whole) == 1:
            self._unique_count += 1
        long_enough = arrival - self._unique_since >= _SETTLING_TIME
        self.settled = long_enough and self._unique_count >= _SETTLING_MESSAGES
