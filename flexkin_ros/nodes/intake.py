"""Turns whatever drivers publish on `joint_states` into whole, ordered samples."""

from __future__ import annotations

import math
from collections import Counter, deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.nodes.channels import Channel, JointNames, channels_of

_PATIENCE = 100_000_000  # ns that a sample waits for readings that come in other messages
_CONFIRMATIONS = 5  # messages in a row that turn an impossible jump, or an old stamp, into a fact
_MAX_WAITING = 500
_SAME_INSTANT = 50_000  # ns
_UNSTAMPED_INSTANT = 1_500_000  # ns between the arrivals of messages that belong together
_MAX_POSITION = 1e6


class Sample(NamedTuple):
    """One whole reading of the robot.

    `stamp` is in ns and never zero. `step` is the time since the last sample in s: zero for a
    repeated stamp, and for the `first` sample, which starts a stream or follows a jump of the clock
    or the robot. `q` holds the motors, and `readings` the sensors, NaN where one is silent.
    """

    stamp: int
    step: float
    first: bool
    q: Array
    readings: Array


class _Message(NamedTuple):
    layout: tuple[tuple[int, Channel], ...]
    positions: Sequence[float]
    stamp: int
    tolerance: int


class Intake:
    """Gives a sample for each message that holds the first motor, at that message's stamp.

    Joints that come in other messages are interpolated to that stamp. `count` counts samples, and
    `dropped` what was left out, by reason. `prefix` is what the driver puts before each name.
    """

    def __init__(self, description: Description, prefix: str = "auto") -> None:
        self._channels = channels_of(description)
        self._motors = len(description.actuated)
        self.names = JointNames(self._channels, self._motors, prefix)
        self.dropped: Counter[str] = Counter()
        self.latest: Sample | None = None
        self.count = 0
        self._waiting: deque[tuple[int, int, float]] = deque(maxlen=_MAX_WAITING)
        self._doubted: list[tuple[str, _Message]] = []
        self._clock_offset, self._first = 0, True
        # While whole messages follow each other closely, the last one stands in for the channels.
        self._steady: tuple[list[float], int] | None = None
        self._slack = min((channel.slack for channel in self._channels), default=0.0)

    @property
    def missing(self) -> list[str]:
        """The joints and sensors that the driver does not report."""
        return [channel.name for channel in self._channels if channel.silent or not channel.track]

    def take(
        self, names: Sequence[str], positions: Sequence[float], stamp: int, arrival: int
    ) -> list[Sample]:
        """The samples that a message completes. `arrival`, in ns, stands in for a zero stamp."""
        if len(names) != len(positions):
            if len(positions):  # a message of velocities or efforts alone is no fault
                self.dropped["unequal_arrays"] += 1
            return []
        layout = self.names.layout(names)
        if not layout:
            return []
        if layout[0][1] is self._channels[0]:
            self._clock_offset = stamp - arrival if stamp > 0 else 0
        if self._steady and len(layout) == len(self._channels) and self._channels[0].track:
            (last, when), values = self._steady, [positions[column] for column, _ in layout]
            if 0 < stamp - when <= _PATIENCE and math.dist(values, last) <= self._slack:
                self._steady = values, stamp
                return [self._sample(stamp, values)]
        if stamp > 0:
            return self._admit(_Message(layout, positions, stamp, _SAME_INSTANT))
        stamp = arrival + self._clock_offset
        return self._admit(_Message(layout, positions, stamp, _UNSTAMPED_INSTANT))

    def _end_steady(self) -> None:
        if self._steady:
            (values, stamp), self._steady = self._steady, None
            for channel, value in zip(self._channels, values, strict=True):
                if channel.track:  # unless a new prefix has made it forget
                    channel.record(stamp, value, apart=False)

    def _admit(self, message: _Message) -> list[Sample]:
        self._end_steady()
        layout, positions, stamp, tolerance = message
        leads = layout[0][1] is self._channels[0]
        accepted, faults = [], []
        for column, channel in layout:
            value = positions[column]
            if not abs(value) < _MAX_POSITION:
                fault = "not_finite"
            elif stamp < channel.stamp:
                fault = "out_of_order"
            elif (followed := channel.follow(value, stamp)) is not None:
                accepted.append((channel, followed))
                continue
            else:
                fault = "jump"
            if channel.is_motor:
                self.dropped[fault] += 1
                return [] if fault == "not_finite" else self._doubt(fault, message)
            faults.append((channel, fault))
        if self._doubted and self._doubted[0][1].layout[0][1] is layout[0][1]:
            self._doubted.clear()
        for channel, fault in faults:  # a bad sensor costs its own reading, not the message
            self.dropped[fault] += 1
            channel.strikes += fault != "not_finite"
            channel.apart = not leads
            if channel.strikes >= _CONFIRMATIONS:
                channel.forget()
        for channel, value in accepted:
            channel.record(stamp, value, apart=not leads)
        if leads:
            if len(accepted) == len(self._channels) and not self._waiting:
                values = [value for _, value in accepted]
                self._steady = values, stamp
                return [self._sample(stamp, values)]
            self._waiting.append((stamp, tolerance, accepted[0][1]))
        return self._release()

    def _doubt(self, fault: str, message: _Message) -> list[Sample]:
        """Hold a message back; if enough like it follow, start afresh from them."""
        motor = message.layout[0][1]
        if fault == "out_of_order" and 0 <= motor.stamp - message.stamp <= _PATIENCE:
            return []  # merely late
        self._doubted.append((fault, message))
        if sum(held.layout[0][1] is motor for _, held in self._doubted) < _CONFIRMATIONS:
            return []
        doubted, self._doubted, self._first = self._doubted, [], True
        self._waiting.clear()
        for channel in self._channels:
            channel.forget()
        self.dropped.subtract(reason for reason, _ in doubted)
        return [sample for _, held in doubted for sample in self._admit(held)]

    def _release(self) -> list[Sample]:
        samples = []
        while self._waiting:
            stamp, tolerance, lead = self._waiting[0]
            others = self._channels[1:]
            late = [c for c in others if c.apart and not c.silent and c.stamp < stamp - tolerance]
            if late and self._waiting[-1][0] - stamp <= _PATIENCE:
                break
            self._waiting.popleft()
            values = [lead, *(channel.at(stamp, tolerance, _PATIENCE) for channel in others)]
            for channel, value in zip(self._channels, values, strict=True):
                channel.silent = math.isnan(value)
            if math.isnan(sum(values[: self._motors])):
                self.dropped["incomplete"] += 1
            else:
                samples.append(self._sample(stamp, values))
        return samples

    def _sample(self, stamp: int, values: list[float]) -> Sample:
        first, self._first = self._first, False
        step = 0.0 if self.latest is None else (stamp - self.latest.stamp) * 1e-9
        first |= step < 0
        self.count += 1
        row, motors = np.array(values), self._motors
        self.latest = Sample(stamp, 0.0 if first else step, first, row[:motors], row[motors:])
        return self.latest
