"""What a caller asks of a table, and what it gets back."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description

_GLITCHES = 0.05  # share of a log's values that may be too large without suggesting a wrong unit
_WIDEST_TURN = 4 * math.pi  # rad: what is assumed of an angle with wider limits, or with none
_UNLIMITED_TRAVEL = 10  # m: what is assumed of a sliding joint with no limits
_MOST_REACH_PER_SLIDE = 3.0  # m
_REACH_SIZES = 3  # no point of a robot is further from its base than so many of its sizes


@dataclass(frozen=True)
class Column:
    """A column to read. `kind` is a key of UNITS; `aliases` are other names for it, best first.

    An `optional` column may be absent. With `gaps`, its empty cells become NaN; without, they are
    errors. `unit` is one that the user gave elsewhere; a header that disagrees is an error. Where
    neither names one, values are SI, and those beyond `largest` are refused as a wrong unit.
    """

    name: str
    kind: str = "number"
    optional: bool = False
    gaps: bool = False
    aliases: tuple[str, ...] = ()
    unit: str | None = None
    largest: float = math.inf


class UnitCheck:
    """Tells a wrong unit from a log's glitches, by their share of all the values so far."""

    def __init__(self, column: Column) -> None:
        self._column = column
        self._values = 0
        self._too_large = 0

    def first_too_large(self, values: Array) -> int | None:
        """The index of the first of these further values to suggest a wrong unit, if one does."""
        too_large = np.abs(values) > self._column.largest
        self._values += int(np.isfinite(values).sum())
        self._too_large += int(too_large.sum())
        allowed = _GLITCHES * self._values if self._column.gaps else 0
        return int(too_large.argmax()) if self._too_large > allowed else None


@dataclass(frozen=True, eq=False)
class Table:
    """Rows of the columns that were found, in SI units, under the names that were asked for.

    `rows` numbers them as an editor or a spreadsheet does. `unused` lists the other headers.
    `progress` is the share of the file read so far.
    """

    path: Path
    columns: Mapping[str, Array]
    rows: Array
    unused: tuple[str, ...] = ()
    progress: float = 1.0

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    def stack(self, names: Iterable[str], default: float = math.nan) -> Array:
        """Those columns side by side, with `default` for the absent ones."""
        absent = np.full(len(self), default)
        parts = [self.columns.get(name, absent) for name in names]
        return np.column_stack(parts) if parts else np.zeros((len(self), 0))

    def where(self, index: int) -> str:
        """The start of a message about the row at `index`."""
        return f"{self.path}, row {self.rows[index]}"


def tcp_joints(description: Description) -> set[str]:
    """The joints that the TCP's pose depends on."""
    names = {*description.chain(description.tcp.link), *description.loop_joints}
    mimics = (description.joints[name].mimic for name in names)
    return names | {mimic.joint for mimic in mimics if mimic}


def joint_columns(
    description: Description, suffix: str = "", *, optional: bool = False, gaps: bool = False
) -> list[Column]:
    """A column for each actuated joint, named after it with `suffix`.

    Those of joints that do not carry the tool, such as a gripper's, are optional and come last.
    """
    columns = []
    carrying = tcp_joints(description)
    for name in description.actuated:
        joint = description.joints[name]
        reach = max(abs(joint.limits.lower), abs(joint.limits.upper))
        if joint.kind == "revolute":  # a turn more, since drivers wrap angles as they like
            kind = "angle"
            largest = 2 * math.pi + min(reach, _WIDEST_TURN)
        else:
            kind = "length"
            largest = description.size + (reach if reach < math.inf else _UNLIMITED_TRAVEL)
        is_optional = optional or name not in carrying
        columns.append(Column(name + suffix, kind, is_optional, gaps, largest=largest))
    return sorted(columns, key=lambda column: column.optional)


def joint_positions(description: Description, table: Table, suffix: str = "") -> Array:
    """Rows of `q` from `joint_columns`. Where the tool does not need a value, home stands in."""
    names = description.actuated
    carrying = tcp_joints(description)
    q = table.stack(name + suffix for name in names)
    fill = [math.nan if name in carrying else description.home[name] for name in names]
    return np.where(np.isnan(q), fill, q)


def sensor_columns(description: Description, *, gaps: bool = True) -> list[Column]:
    """An optional column for each of the description's sensors."""
    columns = []
    for name, sensor in description.sensors.items():
        kind = "angle" if sensor.angular else "length"
        span = _WIDEST_TURN if sensor.angular else _reach(description)
        largest = span * max(1, abs(sensor.ratio)) + abs(sensor.offset)
        columns.append(Column(name, kind, optional=True, gaps=gaps, largest=largest))
    return columns


def length_columns(
    description: Description, names: Iterable[str], *, optional: bool = False
) -> list[Column]:
    """Columns of coordinates in the robot's base frame."""
    return [Column(name, "length", optional, largest=_reach(description)) for name in names]


def _reach(description: Description) -> float:
    """Further than any point of the robot can be from its base, in m."""
    slides = [joint.limits for joint in description.joints.values() if joint.kind == "prismatic"]
    strokes = [max(abs(limits.lower), abs(limits.upper)) for limits in slides]
    travel = sum(min(stroke, _MOST_REACH_PER_SLIDE) for stroke in strokes)
    return _REACH_SIZES * description.size + travel
