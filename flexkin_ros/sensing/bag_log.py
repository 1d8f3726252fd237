"""A ROS 2 bag as the records that a node would have received, or as a table of its samples."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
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
        for name in columns.keys() & seen:
            numbers, values = _positions_of(name, self._head)
            if (wild := columns[name].first_too_large(np.array(values))) is not None:
                raise InputError(
                    f"{path}, message {numbers[wild]}: {name} is {values[wild]:g}, "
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
            content, efforts = message.content, ()
            self.progress = message.progress
            if message.sensor:
                names, values = self._kinds[message.sensor].named(content)
            else:
                names, values, efforts = (
                    content.name,
                    content.position.tolist(),
                    content.effort.tolist(),
                )
                if values and len(values) != len(names):
                    malformed += 1
                    continue
            time = message.received if self._unstamped else _stamp_of(content)
            stamp = (
                EPOCH + time if _stamp_of(content) or not (self._unstamped or message.sensor) else 0
            )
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
    prompt = {
        section: {name: replace(s, delay=0.0) for name, s in getattr(description, section).items()}
        for section in ("sensors", "instruments")
    }
    replay = Replay(
        replace(description, sensors=prompt["sensors"], instruments=prompt["instruments"]),
        log.prefix,
    )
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


def _positions_of(name: str, messages: Sequence[bags.Message]) -> tuple[list[int], list[float]]:
    """The numbers of the messages, and a joint's position in each: NaN where they have none."""
    states = [message for message in messages if not message.sensor]
    rows = (dict(zip(m.content.name, m.content.position, strict=False)) for m in states)
    return [message.number for message in states], [row.get(name, math.nan) for row in rows]
