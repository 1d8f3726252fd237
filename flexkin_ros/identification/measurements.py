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
from flexkin_ros.mechanics.model import LOAD_WRENCH, Model

POSITIONS = "positions"
KNOWN_POINTS = "known points"
HEIGHTS = "heights"
DISTANCES = "distances"
DEFLECTIONS = "deflections"
TOUCH_POINTS = "touch points"
READINGS = "sensor readings"
_SAME_POSE_DECIMALS = 3  # of a rad or m


@dataclass(frozen=True, eq=False)
class Measurements:
    """A row for each measurement, in SI units. NaN marks what was not measured.

    The robot stood at `q` under `load` (as `Model.pack_load`), its tool at `position` and
    `rotation` in the instrument's frame, its sensors at `readings`. Where there is an
    `unloaded_q`, `position` is instead the tool's move from there, along the rows of `axes`.
    A height above a plane, or a distance from an anchor, is the first column of `position`.
    `station` labels the instrument's set-up and `marker` the measured point, if there are several.
    `approach` is the sign of each joint's last motion, and zero where that is not known.
    Without it, `order_approach` is what it was if the robot went straight from row to row.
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
    station: Array | None = None
    marker: Array | None = None
    approach: Array | None = None
    unloaded_approach: Array | None = None
    order_approach: Array | None = None
    time: Array | None = None

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def absolute(self) -> bool:
        """Whether the rows say where the tool is, rather than how far it moved."""
        return self.kind in (POSITIONS, KNOWN_POINTS, HEIGHTS, DISTANCES)

    @property
    def stations(self) -> list[str]:
        """The stations' labels in the order of the file; the only one has an empty label."""
        return [""] if self.station is None else list(dict.fromkeys(self.station))

    @property
    def markers(self) -> list[str]:
        """The markers' labels in the order of the file; none if the TCP itself is measured."""
        return [] if self.marker is None else list(dict.fromkeys(self.marker))

    def at_station(self, label: str) -> Array:
        """Which rows were measured from that station."""
        return np.full(len(self), True) if self.station is None else self.station == label

    @property
    def stops(self) -> Array:
        """Numbers the robot's stops. Markers that were seen together share one."""
        if self.marker is None:
            return np.arange(len(self))
        moved = np.diff(np.hstack([self.q, self.load]), axis=0).any(axis=1)
        return np.concatenate([[0], np.cumsum(moved)])

    @property
    def poses(self) -> Array:
        """Numbers the distinct poses, so that repeats of one share a number."""
        q = self.q if self.unloaded_q is None else self.unloaded_q
        q = np.hstack([q, self.load[:, LOAD_WRENCH.stop :]])  # with the held joints
        return np.unique(q.round(_SAME_POSE_DECIMALS) + 0.0, axis=0, return_inverse=True)[1].ravel()

    @property
    def pose_count(self) -> int:
        """The number of distinct poses."""
        return int(self.poses.max()) + 1

    def loads_for(self, model: Model) -> Array:
        """The loads as that model takes them: with the approach, if it has play of its own."""
        shared = LOAD_WRENCH.stop + len(model.description.held)
        loads = np.tile(model.pack_load(), (len(self), 1))
        if loads.shape[1] > shared and self.approach is not None:
            loads[:] = [model.pack_load(approach=signs) for signs in self.approach]
        loads[:, :shared] = self.load[:, :shared]
        return loads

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
