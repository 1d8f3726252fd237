"""Replays a table or a bag through the intake, as a node would have received it."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from flexkin_ros.description.data import Description
from flexkin_ros.sensing.intake import Intake
from flexkin_ros.sensing.kinds import signals_of
from flexkin_ros.sensing.sample import SECOND, Sample
from flexkin_ros.tables import Column, Table, joint_columns, sensor_columns

# This is added to a table's times, in ns, so that no stamp is zero or less.
EPOCH = 10**18
# At most this many rows wait for their samples. The intake never keeps so many.
_MOST_HELD_BACK = 1000
# A time in s is no larger than this, even as a Unix date.
_LARGEST_TIME = 1e10


class Record(NamedTuple):
    """One row of a table, or one message of a bag.

    `time` is what the output shows, in s. `stamp` and `arrival` are in ns; a row with no time has
    neither. `number` counts rows or messages as an editor or a bag tool does.
    """

    names: Sequence[str]
    positions: Sequence[float]
    stamp: int
    arrival: int
    time: float
    number: int
    payload: float | None = None  # None where the log has no such column
    efforts: Sequence[float] = ()


class Row(NamedTuple):
    """A record that holds the first motor, and its sample if it has one.

    A `refused` record is one that a node would have dropped; its sample then stands alone.
    """

    record: Record
    sample: Sample | None
    refused: bool = False


def log_columns(description: Description) -> list[Column]:
    """What a log may hold: time, the motors, any of the sensors, and a known payload."""
    held = [
        Column(name, _kind_of(description, name), optional=True, gaps=True)
        for name in description.held
    ]
    instruments = signals_of(description)[len(description.sensors) :]
    columns = [
        Column(
            "time", "time", gaps=True, aliases=("t", "timestamp", "stamp"), largest=_LARGEST_TIME
        ),
        *joint_columns(description, gaps=True),
        *held,
        *sensor_columns(description),
        *(Column(s.name, s.quantity, optional=True, gaps=True) for s in instruments),
        Column("payload", "mass", optional=True, gaps=True),
    ]
    return list({column.name: column for column in columns}.values())


def table_records(description: Description, table: Table) -> Iterator[Record]:
    """The rows of a table of `log_columns`."""
    known = (*description.actuated, *description.held, *(s.name for s in signals_of(description)))
    names = tuple(name for name in known if name in table)
    parts = table.stack(names), table["time"], table.rows, table.stack(["payload"])[:, 0]
    for positions, time, number, payload in zip(*(part.tolist() for part in parts), strict=True):
        stamp = EPOCH + round(time * SECOND) if math.isfinite(time) else 0
        known_payload = payload if "payload" in table else None
        yield Record(names, positions, stamp, stamp, time, number, known_payload)


def without_delays(description: Description) -> Description:
    """The description for a Replay that leaves each sensor's delay in its readings."""
    sensors = {name: replace(s, delay=0.0) for name, s in description.sensors.items()}
    instruments = {name: replace(s, delay=0.0) for name, s in description.instruments.items()}
    return replace(description, sensors=sensors, instruments=instruments)


class Replay:
    """Gives a Row for each record that holds the first motor, in their order."""

    def __init__(self, description: Description, prefix: str) -> None:
        self.intake = Intake(description, prefix)
        self._unanswered: deque[tuple[int, Record]] = deque()
        self._count = 0

    def feed(self, records: Iterable[Record]) -> Iterator[Row]:
        """The rows that these records complete. Others may wait for later records."""
        intake = self.intake
        for record in records:
            self._count += 1
            samples = []
            if record.arrival:
                samples = intake.take(
                    record.names,
                    record.positions,
                    record.stamp,
                    record.arrival,
                    record.efforts,
                    tag=self._count,
                )
            if not record.arrival or intake.had_first_motor:
                self._unanswered.append((self._count, record))
            yield from self._answer(samples)
            if len(self._unanswered) > _MOST_HELD_BACK:
                yield self._row_without_history(self._unanswered.popleft()[1])

    def finish(self) -> Iterator[Row]:
        """The rows that are still waiting."""
        yield from self._answer(self.intake.flush())
        while self._unanswered:
            yield self._row_without_history(self._unanswered.popleft()[1])

    def _answer(self, samples: list[Sample]) -> Iterator[Row]:
        for sample in samples:
            while self._unanswered and self._unanswered[0][0] <= sample.tag:
                tag, record = self._unanswered.popleft()
                yield (
                    Row(record, sample) if tag == sample.tag else self._row_without_history(record)
                )

    def _row_without_history(self, record: Record) -> Row:
        sample = self.intake.without_history(record.names, record.positions)
        return Row(record, sample, refused=bool(record.arrival))


def _kind_of(description: Description, joint: str) -> str:
    return "angle" if description.joints[joint].kind == "revolute" else "length"
