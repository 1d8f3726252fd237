"""The readings that a driver is expected to report: their names, and each one's recent past."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from flexkin_ros.description.data import Description, Limits

# A reading may change by the slack plus its top speed times the time passed. Both are in rad, or
# in robot sizes. They are generous: URDF limits are often guesses, and stamps jitter.
_SLACK, _TOP_SPEED, _SPEED_MARGIN = 0.15, 60.0, 3.0
_LOST_COUNT = 0.25  # s of silence after which the turns of an angle are no longer counted
_MAX_LAYOUTS = 64


@dataclass(eq=False, slots=True)
class Channel:
    """One motor encoder or sensor. `turn` is the period of an angle, and zero for a length.

    `apart` says that it arrives in other messages than the first motor, so samples wait for it.
    """

    name: str
    is_motor: bool
    turn: float
    slack: float
    speed: float
    limits: Limits = field(default_factory=Limits)
    track: deque[tuple[int, float]] = field(default_factory=lambda: deque(maxlen=256))
    stamp: int = 0
    value: float = 0.0
    refused: int = 0
    strikes: int = 0
    apart: bool = True
    silent: bool = False

    def forget(self) -> None:
        self.track.clear()
        self.stamp = self.refused = self.strikes = 0

    def record(self, stamp: int, value: float, apart: bool) -> None:
        self.track.append((stamp, value))
        self.stamp, self.value, self.apart = stamp, value, apart
        self.refused, self.strikes, self.silent = 0, 0, False

    def follow(self, value: float, stamp: int) -> float | None:
        """A new reading, unwrapped, or None if the joint cannot have got there in time."""
        # Time spent refusing a jump does not make it possible.
        elapsed, change = max(0, stamp - max(self.stamp, self.refused)) * 1e-9, value - self.value
        turns = round(change / self.turn) if self.turn else 0
        if self.track and abs(change - turns * self.turn) > self.slack + self.speed * elapsed:
            self.refused = stamp
            return None
        if not self.track or elapsed > _LOST_COUNT:
            return self._within_limits(value)
        return self._within_limits(value - turns * self.turn) if turns else value

    def at(self, stamp: int, tolerance: int, span: int) -> float:
        """The reading at a stamp, interpolated over at most `span` ns; NaN if there is none."""
        later = None
        for when, value in reversed(self.track):
            if when > stamp:
                later = when, value
                continue
            if later and later[0] - stamp <= min(tolerance, stamp - when):
                break
            if stamp - when <= tolerance:
                return value
            if later and later[0] - when <= span:
                return value + (later[1] - value) * (stamp - when) / (later[0] - when)
            break
        return later[1] if later and later[0] - stamp <= tolerance else math.nan

    def _within_limits(self, value: float) -> float:
        lower, upper = self.limits.lower, self.limits.upper
        if not self.turn or lower - self.slack <= value <= upper + self.slack:
            return value
        middle = (lower + upper) / 2
        if not math.isfinite(middle):
            return value
        return middle + math.remainder(value - middle, self.turn)


def channels_of(description: Description) -> list[Channel]:
    """The motors, then the sensors."""
    channels = []
    for name in description.actuated:
        joint = description.joints[name]
        unit, turn = (1.0, math.tau) if joint.kind == "revolute" else (description.size, 0.0)
        speed = min(_TOP_SPEED * unit, _SPEED_MARGIN * joint.limits.velocity)
        if math.isfinite(joint.limits.velocity):
            speed = max(speed, joint.limits.velocity)
        channels.append(Channel(name, True, turn, _SLACK * unit, speed, joint.limits))
    for name, sensor in description.sensors.items():
        unit = abs(sensor.ratio) * (1.0 if sensor.angular else description.size)
        turn = math.tau if sensor.angular else 0.0
        channels.append(Channel(name, False, turn, _SLACK * unit, _TOP_SPEED * unit))
    return channels


class JointNames:
    """Finds the channels among a message's names.

    With "auto", `prefix` becomes the one under which most motors have been seen, the empty one
    first. If several fit the whole robot, `rivals` lists them and no name matches.
    """

    def __init__(self, channels: Sequence[Channel], motors: int, prefix: str) -> None:
        self._channels, self._motors = channels, [channel.name for channel in channels[:motors]]
        self._automatic = prefix == "auto"
        self.prefix = "" if self._automatic else prefix
        self.rivals: list[str] = []
        self._seen: dict[str, set[str]] = {}
        self._layouts: dict[tuple[str, ...], tuple[tuple[int, Channel], ...]] = {}

    def layout(self, names: Sequence[str]) -> tuple[tuple[int, Channel], ...]:
        """The column of each channel that the names hold, in the channels' order."""
        key = tuple(names)
        if (layout := self._layouts.get(key)) is None:
            if self._automatic:
                self._learn(key)
            if len(self._layouts) >= _MAX_LAYOUTS:
                self._layouts.clear()
            columns = {} if self.rivals else {name: k for k, name in enumerate(key)}
            found = ((columns.get(self.prefix + c.name), c) for c in self._channels)
            layout = self._layouts[key] = tuple((k, c) for k, c in found if k is not None)
        return layout

    def _learn(self, names: Sequence[str]) -> None:
        if len(self._seen) > _MAX_LAYOUTS:
            self._seen = {p: seen for p, seen in self._seen.items() if p == self.prefix}
        for motor in self._motors:
            for name in names:
                if name.endswith(motor):
                    self._seen.setdefault(name.removesuffix(motor), set()).add(motor)
        whole = sorted(p for p, seen in self._seen.items() if len(seen) == len(self._motors))
        rivals = whole if len(whole) > 1 and "" not in whole else []
        best = max(self._seen, key=lambda p: (len(self._seen[p]), not p), default="")
        if (best, rivals) != (self.prefix, self.rivals):
            self.prefix, self.rivals = best, rivals
            self._layouts.clear()
            for channel in self._channels:
                channel.forget()
