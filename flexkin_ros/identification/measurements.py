"""Measurements of a robot at rest, in the one form that every kind of table is brought to."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import ConvergenceError

POSITIONS, KNOWN_POINTS, DEFLECTIONS = "positions", "known points", "deflections"
TOUCH_POINTS, READINGS = "touch points", "sensor readings"


@dataclass(frozen=True, eq=False)
class Measurements:
    """A row for each measurement, in SI units. NaN marks what was not measured.

    The robot stood at `q` under `load` (as `Model.pack_load`), its tool at `position` and
    `rotation` in the instrument's frame, its sensors at `readings`. Where there is an
    `unloaded_q`, `position` is instead the tool's move from there, along the rows of `axes`.
    `rows` numbers the rows as the file does, and `notes` says how the file was understood.
    """

    kind: str
    rows: Array
    q: Array
    load: Array
    position: Array
    readings: Array
    rotation: Array | None = None
    unloaded_q: Array | None = None
    unloaded_load: Array | None = None
    axes: Array | None = None
    in_base_frame: bool = False
    source: str = "the measurements"
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def absolute(self) -> bool:
        """Whether the rows say where the tool is, rather than how far it moved."""
        return self.kind in (POSITIONS, KNOWN_POINTS)

    @property
    def poses(self) -> Array:
        """Numbers the distinct poses, so that repeats of one share a number."""
        q = self.q if self.unloaded_q is None else self.unloaded_q
        return np.unique(q.round(3) + 0.0, axis=0, return_inverse=True)[1].ravel()

    @property
    def pose_count(self) -> int:
        return int(self.poses.max()) + 1

    def take(self, index: Array) -> Measurements:
        """The rows at `index`."""
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        taken: dict[str, Any] = {k: v[index] for k, v in parts.items() if isinstance(v, np.ndarray)}
        return replace(self, **taken)


@contextmanager
def naming_rows(data: Measurements) -> Iterator[None]:
    """Turn the row that `Statics.solve_many` complains of into the row of the file."""
    try:
        yield
    except ConvergenceError as error:
        if match := re.match(r"row (\d+)(: .*)", str(error)):
            error.args = (f"{data.source}, row {data.rows[int(match[1]) - 1]}{match[2]}",)
        raise
