"""A stamped log of motors and sensors, taken in as the estimator takes it."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from flexkin_ros.arrays import Array, non_negative
from flexkin_ros.description.data import Description
from flexkin_ros.errors import InputError, listed
from flexkin_ros.identification.measurements import READINGS, Measurements
from flexkin_ros.identification.reading import MOST_UNUSED
from flexkin_ros.mechanics.loads import LoadLayout
from flexkin_ros.mechanics.model import LOAD_WRENCH, PAYLOAD_MASS
from flexkin_ros.sensing.logs import open_log
from flexkin_ros.sensing.names import NO_PREFIX
from flexkin_ros.sensing.recordings import Replay, Row, table_records, without_delays
from flexkin_ros.tables import Table

LONGEST = 300.0  # s of a log that are used
_EMPTY = "no row has a time and the position of every motor"
_PAUSE = 1.0  # s: what a longer silence, or a jump of the clock, counts as


@dataclass(frozen=True, eq=False)
class SensorLog:
    """`data.readings` has a column for each of `signals_of`, with no delay taken out.

    `time` rises from zero, in s. Unless it `knows_payload`, the loads hold none.
    """

    data: Measurements
    time: Array
    knows_payload: bool


def read_sensor_log(
    description: Description,
    path: str | os.PathLike[str],
    *,
    payload: float | None = None,
    topic: str | None = None,
) -> SensorLog:
    """Read a table or a bag as `flexkin estimate` does. Raises InputError."""
    path = Path(path)
    chunks = open_log(path, description, topic).tables()
    first = next(chunks, None)
    if first is None:
        raise InputError(f"{path}: {_EMPTY}")
    if payload is not None and "payload" in first:
        raise InputError(f"{path}: it has a payload column, so do not give --payload too")
    given = non_negative("payload", payload or 0.0)
    lines: list[tuple[float, int, float, Array, Array, Array]] = []
    clock = 0.0
    for record, sample, refused in _rows(description, itertools.chain([first], chunks)):
        mass = given if record.payload is None else record.payload
        if mass < 0:
            raise InputError(f"{path}, row {record.number}: the payload is negative")
        if sample is None or not sample.stamp:
            continue
        if lines:
            clock += _PAUSE if sample.first else min(sample.step, _PAUSE)
        if clock > LONGEST:
            break
        if not (refused or sample.is_repeat or math.isnan(mass)):
            lines.append((clock, record.number, mass, sample.q, sample.held, sample.readings))
    if not lines:
        raise InputError(f"{path}: {_EMPTY}")
    time, rows, masses, q, held, readings = map(np.array, zip(*lines, strict=True))
    load = np.tile(LoadLayout(description, ()).pack(), (len(time), 1))
    load[:, PAYLOAD_MASS] = masses
    load[:, LOAD_WRENCH.stop :] = held
    notes = []
    if clock > LONGEST:
        notes.append(f"Only the first {LONGEST:g} s are used.")
    if first.unused:
        notes.append(f"Not used: {listed(first.unused, MOST_UNUSED)}")
    nowhere = np.full((len(time), 3), np.nan)
    data = Measurements(READINGS, rows, q, load, nowhere, readings, source=str(path))
    knows_payload = payload is not None or "payload" in first
    return SensorLog(replace(data, notes=tuple(notes)), time, knows_payload)


def _rows(description: Description, chunks: Iterable[Table]) -> Iterator[Row]:
    undelayed = without_delays(description)
    replay = Replay(undelayed, NO_PREFIX)
    for chunk in chunks:
        yield from replay.feed(table_records(undelayed, chunk))
    yield from replay.finish()
