"""Turns whatever drivers and logs report into whole, ordered samples."""

from __future__ import annotations

import math
from collections import Counter, deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.sensing.channels import LARGEST, Channel, Role, channels_of
from flexkin_ros.sensing.delays import DelayLine
from flexkin_ros.sensing.kinds import signals_of
from flexkin_ros.sensing.kinds.base import EFFORT
from flexkin_ros.sensing.names import AUTOMATIC, JointNames, Layout
from flexkin_ros.sensing.sample import SECOND, Sample

# A sample waits this long, in ns, for readings that come in other messages.
_MERGE_TIMEOUT = SECOND // 10
# An impossible jump, or an old stamp, is accepted after this many such messages in a row.
_CONFIRMATIONS = 5
# An instrument that samples do not wait for has its last reading held for this long, in ns.
_HOLD_TIME = 8_000_000
# At most this many messages wait for other readings.
_MAX_WAITING = 500
# Stamps this close, in ns, belong to one instant.
_SAME_INSTANT = 50_000
# Messages with no stamp belong to one instant if they arrive this close together, in ns.
_UNSTAMPED_INSTANT = 1_500_000


class _Message(NamedTuple):
    layout: Layout
    values: list[float]  # in the layout's order
    stamp: int
    tolerance: int  # ns within which other stamps count as the same
    tag: int


class Intake:
    """Gives a sample for each message that holds the first motor, at that message's stamp.

    Readings that come in other messages are interpolated to that stamp. `count` counts samples,
    and `dropped` what was left out, by reason. `prefix` is what the driver puts before each name.
    A caller that `commands` the robot gets no sample until the prefix is settled.
    """

    def __init__(
        self, description: Description, prefix: str = AUTOMATIC, *, commands: bool = False
    ) -> None:
        self._commands = commands
        self._channels = channels_of(description)
        self._motors = [channel for channel in self._channels if channel.role is Role.MOTOR]
        self._actuated = len(description.actuated)
        self._driven = self._actuated + len(description.held)
        self._relevant_joints = description.relevant_joints
        self.names = JointNames(self._channels, prefix)
        signals = signals_of(description)
        self._reads_efforts = any(signal.field == EFFORT for signal in signals)
        self._efforts = [k for k, channel in enumerate(self._channels) if channel.field == EFFORT]
        # Commands that waited for a slow instrument would stall, and then leave in a burst.
        instruments = self._channels[self._driven + len(description.sensors) :]
        self._not_awaited = set(instruments if commands else ())
        self._delays = DelayLine([signal.delay for signal in signals], extrapolate=commands)
        self.dropped: Counter[str] = Counter()
        self.latest: Sample | None = None
        self.count = 0
        self.had_first_motor = False  # whether the last message held it
        self._waiting: deque[tuple[_Message, dict[Channel, float]]] = deque(maxlen=_MAX_WAITING)
        self._quarantined: list[tuple[str, _Message]] = []
        self._clock_offset = 0
        self._first = True
        # This is the fast path. While messages of one layout follow each other closely, only the
        # last one is kept, and the channels' histories are not updated.
        self._steady: _Message | None = None
        self._row = np.zeros(len(self._channels))
        self._slack = min((channel.slack for channel in self._channels), default=0.0)

    @property
    def missing(self) -> list[str]:
        """The joints and sensors that matter, and that the driver does not report."""
        return [
            channel.name
            for channel in self._channels
            if (channel.silent or channel.is_placeholder or not channel.history)
            and not channel.optional
            and (channel.role is not Role.SPARE or channel.name in self._relevant_joints)
        ]

    @property
    def reported(self) -> list[bool]:
        """For each actuated joint, whether there is a reading of it. Only those are commanded."""
        return [c.role is Role.MOTOR or bool(c.history) for c in self._channels[: self._actuated]]

    @property
    def counted_turns(self) -> list[bool]:
        """For each actuated joint, whether the driver wraps it and its turns are counted here."""
        return [channel.wraps for channel in self._channels[: self._actuated]]

    def resume_turns(self, q: Array, counted: Sequence[bool]) -> None:
        """Carry on the count of an earlier intake, given its last `q` and `counted_turns`."""
        for channel, value, wraps in zip(self._channels, q.tolist(), counted, strict=False):
            if wraps:
                channel.value = value
                channel.wraps = True

    def take(
        self,
        names: Sequence[str],
        positions: Sequence[float],
        stamp: int,
        arrival: int,
        efforts: Sequence[float] = (),
        tag: int = 0,
    ) -> list[Sample]:
        """The samples that a message completes. `arrival`, in ns, stands in for a zero stamp."""
        self.had_first_motor = False
        has_efforts = self._reads_efforts and len(efforts) == len(names)
        if has_efforts:
            positions = [*(positions if len(positions) else [math.nan] * len(names)), *efforts]
        values_per_name = 2 if has_efforts else 1
        if len(names) * values_per_name != len(positions):
            if len(positions):  # a message of velocities alone is no fault
                self.dropped["unequal_arrays"] += 1
            return []
        layout = self.names.layout(names, arrival, has_efforts)
        if not layout.channels:
            return []
        self.had_first_motor = layout.has_first_motor
        if layout.has_first_motor:
            self._clock_offset = stamp - arrival if stamp > 0 else 0
        values = [positions[column] for column in layout.columns]
        if stamp > 0:
            message = _Message(layout, values, stamp, _SAME_INSTANT, tag)
        else:
            message = _Message(
                layout, values, arrival + self._clock_offset, _UNSTAMPED_INSTANT, tag
            )
        if self._is_steady(message):
            self._steady = message
            self._row[layout.places] = values
            samples = [self._sample(message)]
        else:
            self._end_steady()
            samples = self._admit(message)
        if self._commands and not self.names.settled:
            self._first = True
            self.count = 0
            return []
        return self._delays.take(samples)

    def without_history(self, names: Sequence[str], positions: Sequence[float]) -> Sample | None:
        """Readings as a sample with no stamp and no past; None if they lack a motor.

        The stream is not disturbed. Joints that are not needed are where they were last seen.
        """
        given = dict(zip(names, positions, strict=True))
        row = np.array(
            [c.without_history(given.get(self.names.prefix + c.name)) for c in self._channels]
        )
        if np.isnan(row[: self._driven]).any():
            return None
        q, held, readings = np.split(
            self._without_placeholders(row), [self._actuated, self._driven]
        )
        return Sample(stamp=0, step=0.0, first=True, q=q, readings=readings, held=held)

    def flush(self) -> list[Sample]:
        """The samples that are still held back when a log ends."""
        self._end_steady()
        samples = self._accept_quarantined() + self._release(wait=False)
        return self._delays.take(samples) + self._delays.flush()

    def _without_placeholders(self, row: Array) -> Array:
        """Turn efforts of exactly zero into NaN: drivers that measure none send zeros."""
        for place in self._efforts:
            self._channels[place].is_placeholder = row[place] == 0
            row[place] = row[place] or math.nan
        return row

    def _is_steady(self, message: _Message) -> bool:
        """Whether a message can take the fast path, which skips the checks of each channel."""
        last = self._steady
        count = message.layout.positions
        return (
            last is not None
            and last.layout is message.layout
            and 0 < message.stamp - last.stamp <= _MERGE_TIMEOUT
            and math.dist(message.values[:count], last.values[:count]) <= self._slack
            and math.hypot(*message.values[count:]) < LARGEST
        )

    def _end_steady(self) -> None:
        """Leave the fast path, and put its last message into the channels' histories."""
        last = self._steady
        self._steady = None
        if last is not None:
            for channel, value in zip(last.layout.channels, last.values, strict=True):
                if channel.history:  # unless a new prefix has made it forget
                    channel.record(last.stamp, value, separate=False)

    def _admit(self, message: _Message, confirmed: bool = False) -> list[Sample]:
        """Check and record a message. One that is `confirmed` may jump."""
        layout = message.layout
        accepted: list[tuple[Channel, float]] = []
        faults: list[tuple[Channel, str]] = []
        for channel, reading in zip(layout.channels, message.values, strict=True):
            if not abs(reading) < LARGEST:
                fault = "not_finite"
            elif message.stamp < channel.stamp:
                fault = "out_of_order"
            elif (value := channel.unwrap(reading, message.stamp)) is None:
                fault = "jump"
            else:
                accepted.append((channel, value))
                continue
            if channel.role is not Role.MOTOR:
                faults.append((channel, fault))
            elif fault == "not_finite":
                self.dropped[fault] += 1
                return []
            elif confirmed:
                self._start_afresh()
                return self._admit(message)
            else:
                return self._quarantine(fault, channel, message)
        if self._quarantined and self._quarantined[0][1].layout.channels[0] is layout.channels[0]:
            self._quarantined.clear()
        for channel, fault in faults:  # a bad sensor costs its own reading, not the message
            self._reject(channel, fault, separate=not layout.has_first_motor)
        for channel, value in accepted:
            channel.record(message.stamp, value, separate=not layout.has_first_motor)
        if not layout.has_first_motor:
            return self._release()
        self._waiting.append((message, dict(accepted)))
        samples = self._release()
        if samples and not (faults or self._waiting) and self._is_whole(layout):
            self._steady = message._replace(values=[value for _, value in accepted])
        return samples

    def _is_whole(self, layout: Layout) -> bool:
        """Whether samples need nothing but messages of this layout."""
        others = (c for c in self._channels if c.role is not Role.SPARE)
        return all(channel.silent or channel in layout.channels for channel in others)

    def _reject(self, channel: Channel, fault: str, separate: bool) -> None:
        """Count a bad reading of a channel that is no motor. Enough in a row reset its history."""
        if channel.role is Role.SENSOR:
            self.dropped[fault] += 1
        channel.separate = separate
        if fault != "not_finite":
            channel.rejections += 1
        if channel.rejections >= _CONFIRMATIONS:
            channel.forget()

    def _quarantine(self, fault: str, motor: Channel, message: _Message) -> list[Sample]:
        """Hold a message back; if enough like it follow, start afresh from them."""
        self.dropped[fault] += 1
        if fault == "out_of_order" and motor.stamp - message.stamp <= _MERGE_TIMEOUT:
            return []  # merely late
        self._quarantined.append((fault, message))
        first = message.layout.channels[0]
        if sum(held.layout.channels[0] is first for _, held in self._quarantined) < _CONFIRMATIONS:
            return []
        return self._accept_quarantined()

    def _accept_quarantined(self) -> list[Sample]:
        quarantined = self._quarantined
        self._quarantined = []
        if quarantined:
            self._start_afresh()
        self.dropped.subtract(fault for fault, _ in quarantined)
        samples = []
        for _, message in quarantined:
            self._end_steady()
            samples += self._admit(message, confirmed=True)
        return samples

    def _start_afresh(self) -> None:
        self._first = True
        self._waiting.clear()
        for channel in self._channels:
            if channel.role is Role.SPARE:
                channel.stamp = 0
            else:
                channel.forget()

    def _release(self, wait: bool = True) -> list[Sample]:
        """The samples of the waiting messages that are complete or have waited long enough."""
        samples = []
        while self._waiting:
            message, own = self._waiting[0]
            may_wait = wait and self._waiting[-1][0].stamp - message.stamp <= _MERGE_TIMEOUT
            if may_wait and self._awaits_reading(message):
                break
            self._waiting.popleft()
            self._fill_row(message, own)
            if any(channel.silent for channel in self._motors):
                self.dropped["incomplete"] += 1
            else:
                samples.append(self._sample(message))
        return samples

    def _awaits_reading(self, message: _Message) -> bool:
        due = message.stamp - message.tolerance
        awaited = (c for c in self._channels if c.role is not Role.SPARE and c.separate)
        awaited = (c for c in awaited if c not in self._not_awaited)
        return any(not channel.silent and channel.stamp < due for channel in awaited)

    def _fill_row(self, message: _Message, own: dict[Channel, float]) -> None:
        for place, channel in enumerate(self._channels):
            if channel in own:
                value = own[channel]
            elif channel.role is Role.SPARE:
                value = channel.value
            else:
                value = channel.at(message.stamp, message.tolerance, _MERGE_TIMEOUT)
                if channel in self._not_awaited and math.isnan(value):
                    value = channel.at(message.stamp, _HOLD_TIME, _MERGE_TIMEOUT)
            channel.silent = math.isnan(value)
            self._row[place] = value

    def _sample(self, message: _Message) -> Sample:
        step = 0.0 if self.latest is None else (message.stamp - self.latest.stamp) / SECOND
        first = self._first or step < 0
        self._first = False
        self.count += 1
        row = self._without_placeholders(self._row.copy())
        self.latest = Sample(
            stamp=message.stamp,
            step=0.0 if first else step,
            first=first,
            q=row[: self._actuated],
            readings=row[self._driven :],
            held=row[self._actuated : self._driven],
            tag=message.tag,
        )
        return self.latest
