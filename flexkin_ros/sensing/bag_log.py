"""A ROS 2 bag as the records that a node would have received, or as a table of its samples."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from flexkin_ros.description.data import Description
from flexkin_ros.errors import FlexkinWarning, InputError
from flexkin_ros.sensing.intake import Intake
from flexkin_ros.sensing.kinds import kinds_of, signals_of
from flexkin_ros.sensing.names import NO_PREFIX
from flexkin_ros.sensing.recordings import EPOCH, Record, Replay, Row, log_columns, without_delays
from flexkin_ros.sensing.sample import SECOND
from flexkin_ros.tables import Table, bags
from flexkin_ros.tables.columns import UnitCheck
from flexkin_ros.tables.reader import CHUNK_ROWS, join_chunks

# A driver counts as leaving its stamps zero if more than this share of them are, and some come
# late. Simulated time has a zero stamp too, but only at its start.
_UNSTAMPED_SHARE = 0.05
# An error message lists at most this many names.
_MOST_NAMES = 40


class BagLog:
    """A bag, which can be read once. Raises InputError, also while it is read.

    `prefix` is what the driver puts before each name, `unused` the names that are not read, and
    `progress` the share that has been read. `first_times` holds the times of the first rows, in s.
    """

    def __init__(self, path: Path, description: Description, topic: str | None = None) -> None:
        self.path = path
        self.progress = 0.0
        self._description = description
        self._kinds = {kind.topic: kind for kind in kinds_of(description) if kind.message}
        types = {name: kind.message for name, kind in self._kinds.items()}
        self._messages = bags.read_messages(path, topic, types)
        self._head = list(itertools.islice(self._messages, CHUNK_ROWS))
        states = [message.content for message in self._head if not message.sensor]
        zero = np.array([not _stamp_of(state) for state in states])
        second_half = zero[len(zero) // 2 :]
        self._unstamped = zero.sum() > _UNSTAMPED_SHARE * len(zero) and second_half.any()
        seen = list(dict.fromkeys(name for state in states for name in state.name))
        prefix = self._find_prefix(seen)
        self.prefix = prefix or NO_PREFIX
        columns = log_columns(description)
        self._unit_checks = {prefix + column.name: UnitCheck(column) for column in columns}
        self.unused = tuple(name for name in seen if name not in self._unit_checks)
        self._check_units(self._head)
        first_motor = prefix + description.needed[0]
        rows = [m for m in self._head if not m.sensor and first_motor in m.content.name]
        self.first_times = np.array([self._time_of(message) / SECOND for message in rows])

    def chunks(self) -> Iterator[list[Record]]:
        """The records in their order of arrival."""
        records = self._records()
        while chunk := list(itertools.islice(records, CHUNK_ROWS)):
            yield chunk

    def tables(self) -> Iterator[Table]:
        """Pieces of a table of `log_columns`, with a row for each sample.

        As in a log that was saved as a table, the sensors' delays are still in the readings.
        """
        replay = Replay(without_delays(self._description), self.prefix)
        for chunk in self.chunks():
            yield from self._table_of(replay.feed(chunk))
        yield from self._table_of(replay.finish())

    def whole(self) -> Table:
        """The pieces of `tables` as one."""
        tables = self.tables()
        first = next(tables, None)
        if first is None:
            raise InputError(f"{self.path}: no message has the position of every motor")
        return join_chunks(itertools.chain([first], tables), noun="messages")

    def _table_of(self, rows: Iterator[Row]) -> Iterator[Table]:
        """A table of those rows that have a sample, if there are any."""
        description = self._description
        signals = [signal.name for signal in signals_of(description)]
        names = ["time", *description.actuated, *description.held, *signals]
        sampled = [(row.record, row.sample) for row in rows if row.sample is not None]
        if sampled:
            values = np.array([[record.time, *s.q, *s.held, *s.readings] for record, s in sampled])
            numbers = np.array([record.number for record, _ in sampled])
            columns = dict(zip(names, values.T, strict=True))
            yield Table(self.path, columns, numbers, self.unused, self.progress)

    def _checked_messages(self) -> Iterator[bags.Message]:
        yield from self._head
        while messages := list(itertools.islice(self._messages, CHUNK_ROWS)):
            self._check_units(messages)
            yield from messages

    def _check_units(self, messages: Sequence[bags.Message]) -> None:
        """Refuse positions that are too large for rad or m, unless they are a few glitches."""
        readings: dict[str, list[tuple[int, float]]] = {name: [] for name in self._unit_checks}
        for message in messages:
            state = message.content
            if message.sensor or len(state.name) != len(state.position):
                continue
            for name, position in zip(state.name, state.position.tolist(), strict=True):
                if name in readings:
                    readings[name].append((message.number, position))
        for name, numbered in readings.items():
            positions = np.array([position for _, position in numbered])
            if (index := self._unit_checks[name].first_too_large(positions)) is not None:
                number, position = numbered[index]
                raise InputError(
                    f"{self.path}, message {number}: {name} is {position:g}, "
                    "too large for the rad or m that a JointState must hold"
                )

    def _time_of(self, message: bags.Message) -> int:
        """A message's stamp in ns, or its arrival if the driver leaves the stamps zero."""
        return message.received if self._unstamped else _stamp_of(message.content)

    def _records(self) -> Iterator[Record]:
        malformed = 0
        for message in self._checked_messages():
            content = message.content
            self.progress = message.progress
            if message.sensor:
                names, values = self._kinds[message.sensor].named(content)
                efforts = []
            else:
                names = content.name
                values = content.position.tolist()
                efforts = content.effort.tolist()
                if values and len(values) != len(names):
                    malformed += 1
                    continue
            given = _stamp_of(content)
            time = self._time_of(message)
            zero_is_a_time = not (self._unstamped or message.sensor)
            stamp = EPOCH + time if given or zero_is_a_time else 0
            arrival = EPOCH + message.received
            yield Record(
                names, values, stamp, arrival, time / SECOND, message.number, efforts=efforts
            )
        if malformed:
            problem = f"left out {malformed} messages whose names and positions differ in number"
            warnings.warn(f"{self.path}: {problem}", FlexkinWarning, stacklevel=2)

    def _find_prefix(self, seen: list[str]) -> str:
        names = Intake(self._description).names
        names.layout(seen, arrival=1)
        if names.ambiguous_prefixes:
            ambiguous = ", ".join(names.ambiguous_prefixes)
            raise InputError(f"{self.path}: several robots fit, with the prefixes {ambiguous}")
        needed = self._description.needed
        if absent := [name for name in needed if names.prefix + name not in seen]:
            present = ", ".join(seen[:_MOST_NAMES]) or "none"
            raise InputError(f"{self.path}: no positions of {', '.join(absent)}; it has: {present}")
        return names.prefix


def _stamp_of(message: Any) -> int:
    return int(message.header.stamp.sec * SECOND + message.header.stamp.nanosec)
