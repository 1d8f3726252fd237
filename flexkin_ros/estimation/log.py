"""Estimates every row of a log, a chunk at a time, so that its length does not matter."""

from __future__ import annotations

import enum
import math
from collections import Counter
from collections.abc import Iterable

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import AXES, Description
from flexkin_ros.description.settings import EstimatorSettings
from flexkin_ros.errors import ConvergenceError, InputError
from flexkin_ros.estimation.tracker import Tracker
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.poses import quaternion_of
from flexkin_ros.sensing.names import NO_PREFIX
from flexkin_ros.sensing.recordings import Record, Replay, Row, table_records
from flexkin_ros.sensing.sample import Sample
from flexkin_ros.tables import Table

Block = dict[str, Array]

POSITION = [f"tcp_{axis}" for axis in AXES]
QUATERNION = [f"tcp_q{axis}" for axis in (*AXES, "w")]
RIGID = [f"rigid_{axis}" for axis in AXES]
DEVIATION = [f"tcp_std_{axis}" for axis in AXES]
FORCE = [f"force_{axis}" for axis in AXES]
MOMENT = [f"moment_{axis}" for axis in AXES]

# A joint is reported once it is outside its limits by this share of its range.
_LIMIT_MARGIN = 0.05
_SAME_PAYLOAD = 1e-9  # kg


class Status(enum.IntEnum):
    """The `status` column. A suspect row keeps its estimate; the later kinds have none."""

    GOOD = 0
    SUSPECT = 1
    NO_FIT = 2
    INCOMPLETE = 3


def stack(block: Block, names: Iterable[str]) -> Array:
    """The named columns of a block, side by side."""
    return np.column_stack([block[name] for name in names])


class LogEstimator:
    """Turns a log's records into blocks of output columns, row for row, as the node would.

    `place` begins a message about a row, as in "log.csv, row". `counts` holds the rows so far of
    each Status, and `first` where the first of each was. For each sensor, `readings` counts the
    rows that had it, `left_out` those in which it was screened out, and `misfits` the suspect ones
    in which it fitted worst. `beyond_limits` names the joints that were seen well outside theirs.
    """

    def __init__(
        self,
        description: Description,
        *,
        place: str = "row",
        prefix: str = NO_PREFIX,
        **settings: object,
    ) -> None:
        self.description = description
        self.tracker = Tracker(description, EstimatorSettings.of(description).changed(settings))
        self.estimator = self.tracker.estimator
        self.replay = Replay(description, prefix)
        self.counts = dict.fromkeys(Status, 0)
        self.first: dict[Status, str] = {}
        self.readings = np.zeros(len(self.estimator.signals), dtype=int)
        self.left_out: Counter[str] = Counter()
        self.misfits: Counter[str] = Counter()
        self.disagreeing = 0  # rows in a lasting disagreement of the sensors with the model
        self.beyond_limits: set[str] = set()
        self._place = place
        self._rigid = Statics(Model(description, rigid=True))

    def estimate(self, log: Table) -> Block:
        """Every row of a table that is whole."""
        rows = [*self.replay.feed(table_records(self.description, log)), *self.replay.finish()]
        return self._block(rows)

    def feed(self, records: Iterable[Record]) -> Block:
        """The rows that some records of a longer log complete."""
        return self._block(list(self.replay.feed(records)))

    def finish(self) -> Block:
        """The rows that are left at the end of the log."""
        return self._block(list(self.replay.finish()))

    def _block(self, rows: list[Row]) -> Block:
        names = self._names()
        values = np.full((len(rows), len(names)), np.nan)
        status = np.zeros(len(rows), dtype=int)
        sensors = np.zeros(len(rows), dtype=int)
        for index, row in enumerate(rows):
            kind = self._estimate_row(row)
            status[index] = kind
            self.counts[kind] += 1
            if kind not in self.first:
                self.first[kind] = f"{self._place} {row.record.number}"
            if kind <= Status.SUSPECT:
                values[index] = self._values()
                sensors[index] = np.count_nonzero(~np.isnan(self.tracker.readings))
        block = dict(zip(names, values.T, strict=True))
        samples = [row.sample for row in rows if row.sample is not None]
        if samples:
            self._count_readings_and_limits(samples)
        pairs = zip(rows, status, strict=True)
        estimated = [row.sample for row, kind in pairs if kind <= Status.SUSPECT]
        rigid = self._rigid_positions([sample for sample in estimated if sample is not None])
        for name, column in zip(RIGID, rigid.T, strict=True):
            block[name][status <= Status.SUSPECT] = column
        time = np.array([row.record.time for row in rows], dtype=float)
        return {"time": time, **block, "sensors": sensors, "status": status}

    def _estimate_row(self, row: Row) -> Status:
        """Estimate a row, and say how far to trust it."""
        tracker = self.tracker
        payload = self._payload_of(row.record)
        if row.sample is None or math.isnan(payload):
            return Status.INCOMPLETE
        tracker.set_payload(payload)
        try:
            tracker.update(row.sample)
        except ConvergenceError:
            return Status.NO_FIT
        if tracker.agreement.is_poor:
            self.disagreeing += 1
        if tracker.screen.left_out:
            self.left_out.update(tracker.left_out)
        elif tracker.suspect:
            self.misfits[tracker.worst_sensor] += 1
        return Status.SUSPECT if tracker.suspect or row.refused else Status.GOOD

    def _payload_of(self, record: Record) -> float:
        given = self.tracker.settings.payload
        if record.payload is None:
            return given
        where = f"{self._place} {record.number}"
        if given and abs(record.payload - given) > _SAME_PAYLOAD:
            raise InputError(
                f"{where}: it has a payload column that differs from the payload given"
            )
        if record.payload < 0:
            raise InputError(f"{where}: negative payload")
        return record.payload

    def _names(self) -> list[str]:
        parts = ("deflection", "deflection_y", "slope")
        beams = [f"{beam}_{part}" for beam in self.description.beams for part in parts]
        deviation = DEVIATION if self.estimator.method == "loads" else []
        wrench = (FORCE + MOMENT)[: self._wrench_count]
        payload = ["estimated_payload"] if wrench else []
        return [*POSITION, *QUATERNION, *RIGID, *deviation, *wrench, *beams, *payload]

    @property
    def _wrench_count(self) -> int:
        if self.estimator.method != "loads" or not self.estimator.signals:
            return 0
        return 6 if self.tracker.settings.moment else 3

    def _values(self) -> list[float]:
        """The latest estimate in the order of `_names`, with a gap for the rigid position."""
        found = self.estimator.current
        variances = found.covariance.diagonal().tolist() if self.estimator.method == "loads" else []
        return [
            *found.tcp[:3, 3].tolist(),
            *quaternion_of(found.tcp),
            *[math.nan] * len(RIGID),
            *(math.sqrt(max(variance, 0)) for variance in variances),
            *self.estimator.wrench[: self._wrench_count].tolist(),
            *found.deflections.ravel().tolist(),
            *([self.tracker.total_payload] if self._wrench_count else []),
        ]

    def _count_readings_and_limits(self, samples: list[Sample]) -> None:
        description = self.description
        self.readings += np.isfinite([sample.readings for sample in samples]).sum(axis=0)
        q = np.array([sample.q for sample in samples])
        lower = description.limit("lower")
        upper = description.limit("upper")
        beyond = np.maximum(lower - q, q - upper).max(axis=0) > _LIMIT_MARGIN * (upper - lower)
        self.beyond_limits.update(np.array(description.actuated)[beyond].tolist())

    def _rigid_positions(self, samples: list[Sample]) -> Array:
        """The rigid robot's TCP for each sample, in m. It is NaN where its loops cannot close."""
        if not samples:
            return np.zeros((0, 3))
        model = self._rigid.model
        load = model.pack_load()
        load[model.held] = samples[0].held
        if not (self.description.held and np.ptp([s.held for s in samples], axis=0).any()):
            try:
                q = np.array([self.tracker.near_turn(sample.q, model.home) for sample in samples])
                return self._rigid.solve_many(q, load).tcp[:, :3, 3]
            except ConvergenceError:
                if len(samples) == 1:
                    return np.full((1, 3), np.nan)
        return np.vstack([self._rigid_positions([sample]) for sample in samples])
