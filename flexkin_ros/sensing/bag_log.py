"""A ROS 2 bag as the records that a node would have received, or as a table of its samples."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flexkin_ros.description.data import Description
from flexkin_ros.errors import FlexkinWarning, InputError
from flexkin_ros.sensing.intake import Intake
from flexkin_ros.sensing.kinds import kinds_of, signals_of
from flexkin_ros.sensing.names import NO_PREFIX
from flexkin_ros.sensing.recordings import EPOCH, Record, Replay, Row, log_columns
from flexkin_ros.sensing.sample import SECOND
from flexkin_ros.tables import Table, bags
from flexkin_ros.tables.reader import CHUNK_ROWS

_UNSTAMPED_SHARE = 0.05  # simulated time has a zero stamp too, but only at its start
_MOST_NAMES = 40  # in a message to the user


class BagLog:
    """`prefix` is what the driver puts before each name, `unused` the names that are not read, and
    `progress` the share that has been read. Raises InputError."""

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
        self._unstamped = zero.sum() > _UNSTAMPED_SHARE * len(zero) and zero[len(zero) // 2 :].any()
        seen = list(dict.fromkeys(name for state in states for name in state.name))
        prefix = self._find_prefix(seen)
        self.prefix = prefix or NO_PREFIX
        columns = {prefix + column.name: column for column in log_columns(description)}
        self.unused = tuple(name for name in seen if name not in columns)
        rows = [dict(zip(state.name, state.position, strict=False)) for state in states]
        for name in columns.keys() & seen:
            values = np.array([row.get(name, math.nan) for row in rows])
            if (wild := columns[name].first_too_large(values)) is not None:
                raise InputError(
                    f"{path}, message {wild + 1}: {name} is {values[wild]:g}, "
                    "too large for the rad or m that a JointState must hold"
                )

    def chunks(self) -> Iterator[list[Record]]:
        """The records in their order of arrival."""
        records = self._records()
        while chunk := list(itertools.islice(records, CHUNK_ROWS)):
            yield chunk

    def _records(self) -> Iterator[Record]:
        malformed = 0
        for message in itertools.chain(self._head, self._messages):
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
            time = message.received if self._unstamped else given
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
        if names.rivals:
            rivals = ", ".join(names.rivals)
            raise InputError(f"{self.path}: several robots fit, with the prefixes {rivals}")
        needed = self._description.needed
        if absent := [name for name in needed if names.prefix + name not in seen]:
            present = ", ".join(seen[:_MOST_NAMES]) or "none"
            raise InputError(f"{self.path}: no positions of {', '.join(absent)}; it has: {present}")
        return names.prefix


def read_bag(path: Path, description: Description, topic: str | None = None) -> Iterator[Table]:
    """Chunks of `log_columns`, with a row for each sample. As in a log that was saved as a table,
    the sensors' delays are still in them. Raises InputError."""
    log = BagLog(path, description, topic)
    sensors = {name: replace(s, delay=0.0) for name, s in description.sensors.items()}
    instruments = {name: replace(s, delay=0.0) for name, s in description.instruments.items()}
    replay = Replay(replace(description, sensors=sensors, instruments=instruments), log.prefix)
    signals = [signal.name for signal in signals_of(description)]
    names = ["time", *description.actuated, *description.held, *signals]

    def table_of(rows: Iterator[Row]) -> Iterator[Table]:
        whole = [(row.record, row.sample) for row in rows if row.sample is not None]
        if whole:
            values = np.array([[record.time, *s.q, *s.held, *s.readings] for record, s in whole])
            numbers = np.array([record.number for record, _ in whole])
            yield Table(
                path, dict(zip(names, values.T, strict=True)), numbers, log.unused, log.progress
            )

    for chunk in log.chunks():
        yield from table_of(replay.feed(chunk))
    yield from table_of(replay.finish())


def _stamp_of(message: Any) -> int:
    return int(message.header.stamp.sec * SECOND + message.header.stamp.nanosec)
