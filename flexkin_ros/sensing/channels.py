"""The readings that a driver is expected to report, and each one's recent past."""

from __future__ import annotations

import dataclasses
import enum
import math
from collections import deque
from dataclasses import dataclass

from flexkin_ros.description.data import Description, Limits
from flexkin_ros.sensing.kinds import signals_of
from flexkin_ros.sensing.kinds.base import POSITION
from flexkin_ros.sensing.sample import SECOND

# A position may change by the slack plus its top speed times the time passed. Both are in rad, or
# in robot sizes. They are generous: URDF limits are often guesses, and stamps jitter.
_SLACK = 0.15
_TOP_SPEED = 60.0
# A motor's top speed is at most this many times its speed limit.
_SPEED_MARGIN = 3.0
# In a silence longer than this, in s, a joint may have made whole turns unseen.
_LONG_SILENCE = 0.25
# A reading of this size or more is treated like one that is not finite.
LARGEST = 1e6
# The number of readings that a channel keeps.
_HISTORY_LENGTH = 256


class Role(enum.Enum):
    """What a channel is to a sample, which decides what happens while it is silent."""

    MOTOR = "a motor that the TCP depends on: no sample lacks it"
    SPARE = "any other driven joint: it is where it was last seen, or at home"
    SENSOR = "any further reading: NaN while it is silent"


@dataclass(eq=False, slots=True)
class Channel:
    """One scalar reading, with the `history` of its stamps in ns and its values in SI units.

    `turn` is the period of an angle, and zero for anything else. `slack` and `speed` bound its
    change, and `rejections` counts the readings in a row that were refused. `separate` says that it
    arrives in other messages than the first motor, so that samples wait for it. `wraps` says that
    its driver wraps it, so that its turns are counted here. It comes in a `field` of a message,
    under its own name or another of its `sources`.
    """

    name: str
    role: Role
    turn: float = 0.0
    slack: float = math.inf
    speed: float = 0.0
    limits: Limits = dataclasses.field(default_factory=Limits)
    value: float = 0.0
    history: deque[tuple[int, float]] = dataclasses.field(
        default_factory=lambda: deque(maxlen=_HISTORY_LENGTH)
    )
    stamp: int = 0
    rejected_at: int = 0
    rejections: int = 0
    separate: bool = True
    silent: bool = False
    wraps: bool = False
    is_placeholder: bool = False  # whether its last reading was an effort of exactly zero
    field: str = POSITION
    sources: tuple[str, ...] = ()
    optional: bool = False

    @property
    def is_continuous(self) -> bool:
        """Whether it is a continuous joint, for which whole turns matter and have no bound."""
        unlimited = math.isinf(self.limits.upper - self.limits.lower)
        return bool(self.turn) and unlimited and self.role is Role.MOTOR

    def forget(self) -> None:
        """Clear the history, so that the next reading is accepted whatever it is."""
        self.history.clear()
        self.stamp = 0
        self.rejected_at = 0
        self.rejections = 0

    def record(self, stamp: int, value: float, separate: bool) -> None:
        """Add an accepted reading at a stamp, in ns."""
        self.history.append((stamp, value))
        self.stamp = stamp
        self.value = value
        self.separate = separate
        self.rejected_at = 0
        self.rejections = 0
        self.silent = False

    def unwrap(self, reading: float, stamp: int) -> float | None:
        """A new reading, unwrapped, or None if the joint cannot have got there in time."""
        # Time spent refusing a jump does not make it possible.
        elapsed = max(0, stamp - max(self.stamp, self.rejected_at)) / SECOND
        reach = self.slack + self.speed * elapsed
        if self.is_continuous:
            value = self._count_turns(reading, elapsed, reach)
        elif self.history and elapsed <= _LONG_SILENCE:
            value = self._nearest_turn(reading)
        else:
            value = reading
        change = value - self.value
        if self.turn and not self.is_continuous:
            change = math.remainder(change, self.turn)
        if self.history and abs(change) > reach:
            self.rejected_at = stamp
            return None
        if self.is_continuous and value != reading:
            self.wraps = True
        return self._within_limits(value)

    def without_history(self, reading: float | None) -> float:
        """A reading that has no past to be checked against, or what stands in for it."""
        if reading is not None and abs(reading) < LARGEST:
            return self._within_limits(reading)
        return self.value if self.role is Role.SPARE else math.nan

    def at(self, stamp: int, tolerance: int, span: int) -> float:
        """The reading at a stamp, interpolated over at most `span` ns; NaN if there is none."""
        later = None  # the stamp and value of the first reading after `stamp`
        for when, value in reversed(self.history):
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

    def _count_turns(self, reading: float, elapsed: float, reach: float) -> float:
        """A driver either wraps a continuous joint, or counts its turns itself.

        One that counts may start again from its first turn. That is a jump and not a wrap: a
        command that kept the old count would spin the joint.
        """
        if self.wraps:
            return self._nearest_turn(reading)
        if not (self.history and self._could_wrap(self.value, reading)):
            return reading
        if elapsed > _LONG_SILENCE and abs(reading - self.value) <= reach:
            return reading
        return self._nearest_turn(reading)

    def _could_wrap(self, before: float, after: float) -> bool:
        """Whether both readings lie in one of the usual ranges, -π to π or 0 to 2π."""
        middles = (0.0, self.turn / 2)
        half = self.turn / 2 + self.slack
        return any(abs(before - m) <= half and abs(after - m) <= half for m in middles)

    def _nearest_turn(self, reading: float) -> float:
        if not self.turn:
            return reading
        return reading - self.turn * round((reading - self.value) / self.turn)

    def _within_limits(self, value: float) -> float:
        """Shift an angle that is outside its limits by whole turns, towards their middle."""
        lower = self.limits.lower
        upper = self.limits.upper
        if not self.turn or lower - self.slack <= value <= upper + self.slack:
            return value
        middle = (lower + upper) / 2
        if not math.isfinite(middle):
            return value
        return middle + math.remainder(value - middle, self.turn)


def channels_of(description: Description) -> list[Channel]:
    """The actuated joints, the held ones, then the sensors."""
    needed = description.needed or description.actuated
    channels = [
        _joint_channel(description, name, Role.MOTOR if name in needed else Role.SPARE)
        for name in (*description.actuated, *description.held)
    ]
    for signal in signals_of(description):
        channel = Channel(signal.name, Role.SENSOR, field=signal.field, sources=signal.sources)
        channel.optional = signal.optional
        if signal.radian:  # a position cannot jump
            channel.turn = math.tau if signal.quantity == "angle" else 0.0
            channel.slack = _SLACK * signal.radian
            channel.speed = _TOP_SPEED * signal.radian
        channels.append(channel)
    return channels


def _joint_channel(description: Description, name: str, role: Role) -> Channel:
    joint = description.joints[name]
    turn = math.tau if joint.kind == "revolute" else 0.0
    home = description.home[name]
    if role is Role.SPARE:  # the change of a wheel or a gripper is not bounded
        return Channel(name, role, turn, limits=joint.limits, value=home)
    unit = 1.0 if turn else description.size
    speed = min(_TOP_SPEED * unit, _SPEED_MARGIN * joint.limits.velocity)
    if math.isfinite(joint.limits.velocity):
        speed = max(speed, joint.limits.velocity)
    return Channel(name, role, turn, _SLACK * unit, speed, joint.limits, value=home)
