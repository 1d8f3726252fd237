"""Estimates every row of a log, a chunk at a time, so that its length does not matter."""

from __future__ import annotations

import enum
import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import AXES, Description
from flexkin_ros.errors import ConvergenceError, InputError
from flexkin_ros.estimation.estimator import Estimate, Estimator
from flexkin_ros.mechanics.model import PAYLOAD_MASS, Model
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.poses import quaternion_of
from flexkin_ros.tables import Column, Table, joint_columns, joint_positions, sensor_columns

Block = dict[str, Array]

POSITION = [f"tcp_{axis}" for axis in AXES]
QUATERNION = [f"tcp_q{axis}" for axis in (*AXES, "w")]
RIGID = [f"rigid_{axis}" for axis in AXES]
DEVIATION = [f"tcp_std_{axis}" for axis in AXES]
FORCE = [f"force_{axis}" for axis in AXES]
MOMENT = [f"moment_{axis}" for axis in AXES]

_GROUP_ROWS = 64
_SUSPECT = 6  # standard deviations beyond the usual size of all the readings' misfit


class Status(enum.IntEnum):
    """The `status` column. A suspect row keeps its estimate; the later kinds have none."""

    GOOD = 0
    SUSPECT = 1
    NO_FIT = 2
    INCOMPLETE = 3


def log_columns(description: Description) -> list[Column]:
    """What a log may hold: time, the motors, any of the sensors, and a known payload."""
    motors, sensors = joint_columns(description, gaps=True), sensor_columns(description)
    return [
        Column("time", "time", gaps=True, aliases=("t", "timestamp", "stamp"), largest=1e10),
        *motors,
        *sensors,
        Column("payload", "mass", optional=True, gaps=True),
    ]


def stack(block: Block, names: Iterable[str]) -> Array:
    return np.column_stack([block[name] for name in names])


class LogEstimator:
    """Turns chunks of `log_columns` into blocks of output columns, row for row.

    `counts` holds the rows so far of each Status, and `first` where the first of each was.
    `readings` counts the rows that each sensor had, and `misfits` the suspect rows in which it
    fitted worst. `beyond_limits` names the joints that were seen well outside theirs.
    """

    def __init__(
        self,
        description: Description,
        *,
        method: str | None = None,
        ends: str | None = None,
        payload: float = 0.0,
    ) -> None:
        self.description = description
        self.estimator = Estimator(description, method=method, ends=ends)
        self._rigid = Statics(Model(description, rigid=True))
        self._payload = self._rigid.model.pack_load(payload)[PAYLOAD_MASS]
        self._lost = False
        self.counts = dict.fromkeys(Status, 0)
        self.first: dict[Status, str] = {}
        self.readings = np.zeros(len(description.sensors), dtype=int)
        self.misfits = np.zeros(len(description.sensors), dtype=int)
        self.beyond_limits: set[str] = set()

    def estimate(self, log: Table) -> Block:
        q = self._within_limits(joint_positions(self.description, log))
        readings, payload = log.stack(self.estimator.sensors), self._payloads(log)
        complete = np.isfinite(q).all(axis=1) & np.isfinite(payload)
        status = np.where(complete, Status.NO_FIT, Status.INCOMPLETE)
        names = self._names()
        values = np.full((len(log), len(names)), np.nan)
        used = np.isfinite(readings)
        for rows in _groups(np.flatnonzero(complete), payload):
            self.estimator.load[PAYLOAD_MASS] = payload[rows[0]]
            # A failure costs hundreds of passes, so a run of them is only probed, at its end.
            if self._lost and not self.estimator.update_many(q[rows[-1:]], readings[rows[-1:]])[1]:
                continue
            found, good = self.estimator.update_many(q[rows], readings[rows])
            self._lost = len(rows) == _GROUP_ROWS and not good.any()
            suspect = good & (found.surprise > (np.sqrt(used[rows].sum(axis=1)) + _SUSPECT) ** 2)
            if suspect.any():
                np.add.at(self.misfits, np.abs(found.misfit[suspect]).argmax(axis=1), 1)
            status[rows[good]] = np.where(suspect[good], Status.SUSPECT, Status.GOOD)
            values[rows[good]] = self._values(found, good, q[rows])
        self.readings += used.sum(axis=0)
        for kind in map(Status, np.unique(status)):
            self.counts[kind] += int((status == kind).sum())
            self.first.setdefault(kind, log.where(int((status == kind).argmax())))
        found_columns = dict(zip(names, values.T, strict=True))
        return {"time": log["time"], **found_columns, "sensors": used.sum(axis=1), "status": status}

    def _names(self) -> list[str]:
        parts = ("deflection", "deflection_y", "slope")
        beams = [f"{beam}_{part}" for beam in self.description.beams for part in parts]
        deviation = DEVIATION if self.estimator.method == "loads" else []
        wrench = (FORCE + MOMENT)[: self._wrench_count]
        return [*POSITION, *QUATERNION, *RIGID, *deviation, *wrench, *beams]

    @property
    def _wrench_count(self) -> int:
        if self.estimator.method != "loads" or not self.estimator.sensors:
            return 0
        return 6 if self.estimator.priors["moment"] else 3

    def _values(self, found: Estimate, good: Array, q: Array) -> Array:
        tcp = found.tcp[good]
        variance = np.diagonal(found.covariance[good], axis1=1, axis2=2)
        return np.hstack(
            [
                tcp[:, :3, 3],
                np.reshape([quaternion_of(pose) for pose in tcp], (-1, 4)),
                self._rigid_positions(q[good]),
                np.sqrt(np.maximum(variance, 0))[:, : 3 * (self.estimator.method == "loads")],
                found.wrench[good, : self._wrench_count],
                found.deflections[good].reshape(len(tcp), 3 * len(self.description.beams)),
            ]
        )

    def _rigid_positions(self, q: Array) -> Array:
        """NaN where only the bent robot can close its loops."""
        try:
            return self._rigid.solve_many(q, self._rigid.model.pack_load()).tcp[:, :3, 3]
        except ConvergenceError:
            if len(q) == 1:
                return np.full((1, 3), np.nan)
            return np.vstack([self._rigid_positions(row[None]) for row in q])

    def _payloads(self, log: Table) -> Array:
        if "payload" not in log:
            return np.full(len(log), self._payload)
        if self._payload and (np.abs(log["payload"] - self._payload) > 1e-9).any():
            raise InputError(f"{log.path} has a payload column that differs from the payload given")
        if (log["payload"] < 0).any():
            raise InputError(f"{log.where(int((log['payload'] < 0).argmax()))}: negative payload")
        return log["payload"]

    def _within_limits(self, q: Array) -> Array:
        """Undo the wrapping of angles: whole turns take each into its limits, or towards home."""
        description, q = self.description, q.copy()
        for name, values in zip(description.actuated, q.T, strict=True):
            joint = description.joints[name]
            lower, upper = joint.limits.lower, joint.limits.upper
            limited = math.isfinite(upper - lower)
            middle = (lower + upper) / 2 if limited else description.home[name]
            if joint.kind == "revolute" and (limited or name in description.loop_joints):
                inside = limited & (lower <= values) & (values <= upper)
                values -= ~inside * 2 * np.pi * np.round((values - middle) / (2 * np.pi))
            if (np.abs(values - middle) > 0.55 * (upper - lower)).any():
                self.beyond_limits.add(name)
        return q


def _groups(rows: Array, payload: Array) -> Iterator[Array]:
    """Short runs of `rows` that share a payload."""
    changes = np.flatnonzero(np.diff(payload[rows])) + 1
    for start, stop in itertools.pairwise([0, *changes, len(rows)]):
        for first in range(start, stop, _GROUP_ROWS):
            yield rows[first : min(first + _GROUP_ROWS, stop)]
