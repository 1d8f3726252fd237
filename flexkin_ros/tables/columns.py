"""What a caller asks of a table, and what it gets back."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description

_GLITCHES = 0.05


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

    def first_too_large(self, values: Array) -> int | None:
        """Where values that claim to be SI show that they are not. Logs may have glitches."""
        wild = np.abs(values) > self.largest
        allowed = _GLITCHES * np.isfinite(values).sum() if self.gaps else 0
        return int(wild.argmax()) if wild.sum() > allowed else None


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


def bearing_joints(description: Description) -> set[str]:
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
    columns, bearing = [], bearing_joints(description)
    for name in description.actuated:
        joint = description.joints[name]
        reach = max(abs(joint.limits.lower), abs(joint.limits.upper))
        if joint.kind == "revolute":  # a turn more, since drivers wrap angles as they like
            kind, largest = "angle", 2 * math.pi + min(reach, 4 * math.pi)
        else:
            kind, largest = "length", description.size + (reach if reach < math.inf else 10)
        spare = optional or name not in bearing
        columns.append(Column(name + suffix, kind, spare, gaps, largest=largest))
    return sorted(columns, key=lambda column: column.optional)


def joint_positions(description: Description, table: Table, suffix: str = "") -> Array:
    """Rows of `q` from `joint_columns`. Where the tool does not need a value, home stands in."""
    names, bearing = description.actuated, bearing_joints(description)
    q = table.stack(name + suffix for name in names)
    fill = [math.nan if name in bearing else description.home[name] for name in names]
    return np.where(np.isnan(q), fill, q)


def sensor_columns(description: Description, *, gaps: bool = True) -> list[Column]:
    """An optional column for each of the description's sensors."""
    columns = []
    for name, sensor in description.sensors.items():
        kind, span = ("angle", 4 * math.pi) if sensor.angular else ("length", _reach(description))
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
    travel = sum(min(max(abs(limits.lower), abs(limits.upper)), 3.0) for limits in slides)
    return 3 * description.size + travel
