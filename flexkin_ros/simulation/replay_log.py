"""A whole table or bag in memory, with the sensors that it has, to be compared with a model."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flexkin_ros.arrays import Array, non_negative
from flexkin_ros.description.data import Description
from flexkin_ros.description.loading import revise
from flexkin_ros.description.parameters import with_parameters
from flexkin_ros.errors import FlexkinWarning, InputError
from flexkin_ros.mechanics.model import PAYLOAD_MASS, Model
from flexkin_ros.sensing.kinds import kinds_of
from flexkin_ros.sensing.logs import open_log
from flexkin_ros.tables import Column, Table, joint_positions

ASSUMED_IMU = "imu"
_SAME_PAYLOAD = 1e-9  # kg
_PAST_LIMIT = 0.1  # rad by which a logged joint may overrun its limit
_LOST_SHARE = 0.05  # of the rows, above which their loss is worth a warning
_JITTER_STEPS = 10  # rows by which time may go back


@dataclass(frozen=True, eq=False)
class Log:
    """Rows in increasing `time` (s), each with every motor's position in `q`, unwrapped.

    `description` has those instruments that the log has readings of, and `assumed` names the ones
    among them that the user's description lacks. `payload` is in kg, for each row.
    """

    description: Description
    assumed: tuple[str, ...]
    table: Table
    time: Array
    q: Array
    held: Array
    payload: Array
    payload_is_stated: bool

    @property
    def period(self) -> float:
        """The usual time between rows, in s."""
        return float(np.median(np.diff(self.time)))

    def has(self, name: str) -> bool:
        """Whether the log has any reading in that column."""
        return _has(self.table, name)

    def loads(self, model: Model, rows: Array) -> Array:
        """The model's load for each of some rows."""
        loads = np.tile(model.pack_load(), (len(rows), 1))
        loads[:, PAYLOAD_MASS] = self.payload[rows]
        loads[:, model.held] = self.held[rows]
        return loads


def read_log(
    path: Path,
    description: Description,
    *,
    topic: str | None = None,
    payload: float | None = None,
    further: Sequence[Column] = (),
) -> Log:
    """A table, with any `further` columns, or a bag. Raises InputError.

    Efforts are read whether or not the description lists them. So is an IMU called `imu`, which
    is then taken to sit at the origin of the tool's link, in that link's axes.
    """
    usual = _usual_instruments(description)
    equipped = revise(description, {"sensors": usual})
    table = _usable_rows(open_log(path, equipped, topic, further).whole(), description)
    silent = [
        kind.name
        for kind in kinds_of(equipped)
        if kind.name in equipped.instruments and not any(_has(table, s.name) for s in kind.signals)
    ]
    q = _unwrapped(description, joint_positions(description, table))
    held = [_filled(table, name, description.home[name]) for name in description.held]
    return Log(
        description=revise(equipped, {"sensors": dict.fromkeys(silent)}),
        assumed=tuple(name for name in usual if name not in silent),
        table=table,
        time=table["time"],
        q=q,
        held=np.reshape(held, (-1, len(table))).T,
        payload=_payload(table, payload),
        payload_is_stated=payload is not None or _has(table, "payload"),
    )


def without_servo_compliance(description: Description) -> Description:
    """The description with rigid servos, for motors that move as their encoders read.

    The servos' own deflection is already in those readings.
    """
    joints = (name for name in description.actuated if description.joints[name].servo_stiffness)
    return with_parameters(description, {f"{name}.servo_stiffness": math.inf for name in joints})


def _unwrapped(description: Description, q: Array) -> Array:
    """Angles without their jumps of a turn. Waypoints may be over half a turn apart, so a joint
    is left as it is where only that keeps it within its limits."""
    lower = description.limit("lower") - _PAST_LIMIT
    upper = description.limit("upper") + _PAST_LIMIT
    unwrapped = np.unwrap(q, axis=0)
    was_within, is_within = (((x >= lower) & (x <= upper)).all(axis=0) for x in (q, unwrapped))
    turns = np.array([description.joints[n].kind == "revolute" for n in description.actuated])
    return np.where(turns & (is_within | ~was_within), unwrapped, q)


def _usual_instruments(description: Description) -> dict[str, dict[str, str]]:
    instruments = description.instruments.values()
    sensed = {instrument.joint for instrument in instruments if instrument.kind != "imu"}
    usual = {
        f"{joint}_effort": {"type": "effort", "joint": joint}
        for joint in description.needed
        if joint not in sensed
    }
    if not any(instrument.kind == "imu" for instrument in instruments):
        usual[ASSUMED_IMU] = {"type": "imu", "link": description.tcp.link}
    taken = {*description.sensors, *description.instruments, *description.joints}
    return {name: entry for name, entry in usual.items() if name not in taken}


def _usable_rows(table: Table, description: Description) -> Table:
    """Those with a time and every motor, in order of time, and the first of any that share one."""
    whole = np.isfinite(table["time"]) & np.isfinite(joint_positions(description, table)).all(1)
    rows = np.flatnonzero(whole)
    time = table["time"][rows]
    if len(rows) < 2 or not np.ptp(time):
        raise InputError(f"{table.path}: it needs rows at several times, with every motor in each")
    setback = np.maximum.accumulate(time) - time
    if setback.max() > _JITTER_STEPS * np.ptp(time) / len(time):
        raise InputError(f"{table.where(int(rows[setback.argmax()]))}: time goes back")
    rows = rows[np.unique(time, return_index=True)[1]]
    if (lost := len(table) - len(rows)) > _LOST_SHARE * len(table):
        problem = f"left out {lost} of {len(table)} rows that lack a motor or repeat a time"
        warnings.warn(f"{table.path}: {problem}", FlexkinWarning, stacklevel=2)
    columns = {name: values[rows] for name, values in table.columns.items()}
    return Table(table.path, columns, table.rows[rows], table.unused)


def _payload(table: Table, given: float | None) -> Array:
    payload = _filled(table, "payload", non_negative("--payload", given or 0.0))
    if (payload < 0).any():
        raise InputError(f"{table.where(int(payload.argmin()))}: negative payload")
    if given is not None and np.abs(payload - given).max() > _SAME_PAYLOAD:
        raise InputError(f"{table.path}: it has a payload column that differs from --payload")
    return payload


def _has(table: Table, name: str) -> bool:
    return name in table and bool(np.isfinite(table[name]).any())


def _filled(table: Table, name: str, default: float) -> Array:
    """A column whose empty cells keep the value above."""
    if not _has(table, name):
        return np.full(len(table), default)
    given = np.flatnonzero(np.isfinite(table[name]))
    latest = np.searchsorted(given, np.arange(len(table)), side="right") - 1
    return table[name][given[np.maximum(latest, 0)]]
