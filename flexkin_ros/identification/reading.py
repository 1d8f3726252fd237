"""Tells from a table's columns what was measured, and reads it."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from flexkin_ros.arrays import Array, finite_vector, non_negative
from flexkin_ros.description.data import AXES, Description
from flexkin_ros.errors import InputError
from flexkin_ros.identification import measurements as kinds
from flexkin_ros.identification.measurements import Measurements
from flexkin_ros.identification.rests import average_rests, is_log
from flexkin_ros.mechanics.model import LOAD_WRENCH, PAYLOAD_CENTER, PAYLOAD_MASS, WRENCH
from flexkin_ros.poses import pose_from_quaternion, pose_from_rpy
from flexkin_ros.tables import (
    Column,
    Table,
    joint_columns,
    joint_positions,
    read_table,
    sensor_columns,
)

_PREFIXES = ("", "tcp_", "measured_", "measurement_")
_POSITIONS = [tuple(prefix + axis for axis in AXES) for prefix in _PREFIXES]
_ORIENTATIONS = [
    tuple(prefix + name for name in names)
    for names in (("qx", "qy", "qz", "qw"), ("roll", "pitch", "yaw"))
    for prefix in _PREFIXES
]
_KNOWN, _MOVE, _AXIS = (tuple(stem + axis for axis in AXES) for stem in ("known_", "d", "axis_"))
_PAYLOAD_NAMES = ("payload_mass", "weight", "mass", "load")
_LOADED = "_loaded"
_LARGEST_DEFLECTION = 0.1  # of the robot's size
_HEAVIEST = 2500.0  # kg: more than any arm lifts


def read_measurements(
    description: Description,
    path: str | os.PathLike[str],
    *,
    position_columns: Sequence[str] | None = None,
    orientation_columns: Sequence[str] | None = None,
    length_unit: str | None = None,
    payload: float | None = None,
    axis: Sequence[float] | None = None,
    in_base_frame: bool = False,
) -> Measurements:
    """Read any of the tables of docs/identification.md. Raises InputError.

    `length_unit` is that of measured positions and deflections. `payload` (kg) and a dial's
    `axis` (base frame) stand in for columns that would be the same in every row.
    """
    taken = {name.casefold() for name in (*description.joints, *description.sensors)}
    places = _choices("position", position_columns, (3,), _POSITIONS, taken)
    turns = _choices("orientation", orientation_columns, (3, 4), _ORIENTATIONS, taken)
    columns = _robot_columns(description)
    for groups, named in ((places, position_columns), (turns, orientation_columns)):
        for names in groups:
            kind = "length" if groups is places else "angle" if len(names) == 3 else "number"
            unit, largest = (length_unit, np.inf) if kind == "length" else (None, 2 * np.pi)
            columns += [Column(n, kind, not named, True, (), unit, largest) for n in names]
    if not position_columns:
        columns += _other_columns(description, length_unit)
    try:
        table = read_table(path, [*columns, Column("time", "time", optional=True, gaps=True)])
    except InputError:  # a list of poses may be dated in any style; other faults are raised again
        table = read_table(path, columns)
    table, notes = _at_rest(description, table)
    load = _loads(description, table, payload)
    readings = table.stack(description.sensors)
    found = Measurements(
        kind=kinds.READINGS,
        rows=table.rows,
        q=joint_positions(description, table),
        load=load,
        position=np.full((len(table), 3), np.nan),
        readings=readings,
        in_base_frame=in_base_frame,
        source=str(table.path),
        notes=(*notes, *_remarks(table, load)),
    )
    kind, names = _recognise(description, table, places)
    if axis is not None and "deflection" not in names:
        raise InputError(f"{table.path}: an axis is for a table with a `deflection` column")
    if kind == kinds.DEFLECTIONS:
        found = _deflections(found, table, axis)
    elif kind == kinds.TOUCH_POINTS:
        found = _touch_points(description, found, table, by_label=names == ("point",))
    elif kind != kinds.READINGS:
        found = _positions(replace(found, kind=kind), table, names, turns)
    return _without_empty_rows(found)


def _choices(
    what: str,
    named: Sequence[str] | None,
    counts: tuple[int, ...],
    usual: list[tuple[str, ...]],
    taken: set[str],
) -> list[tuple[str, ...]]:
    """The sets of columns to look for. A gantry's joints may be called x, y and z."""
    if not named:
        return [names for names in usual if taken.isdisjoint(names)]
    distinct = {name.casefold() for name in named} - {""} - taken
    if len(named) not in counts or len(distinct) < len(named):
        raise InputError(
            f"the {what} needs {' or '.join(map(str, counts))} different columns that are not "
            f"joints or sensors, got {', '.join(named)}"
        )
    return [tuple(named)]


def _robot_columns(description: Description) -> list[Column]:
    return [
        *(replace(c, aliases=(f"{c.name}_unloaded",)) for c in joint_columns(description)),
        *sensor_columns(description),
        Column("payload", "mass", True, aliases=_PAYLOAD_NAMES, largest=_HEAVIEST),
        *(Column(name, "force", optional=True) for name in WRENCH[:3]),
        *(Column(name, "moment", optional=True) for name in WRENCH[3:]),
    ]


def _other_columns(description: Description, unit: str | None) -> list[Column]:
    move = Column(
        "deflection", "length", True, True, (), unit, _LARGEST_DEFLECTION * description.size
    )
    return [
        *joint_columns(description, _LOADED, optional=True),
        *(Column(name, "length", True, unit=unit) for name in _KNOWN),
        move,
        *(replace(move, name=name, aliases=(f"deflection_{name[1]}",)) for name in _MOVE),
        *(Column(name, optional=True) for name in _AXIS),
        Column("point", "text", optional=True),
    ]


def _recognise(
    description: Description, table: Table, places: list[tuple[str, ...]]
) -> tuple[str, tuple[str, ...]]:
    """The kind of measurement, and the columns that show it."""
    signs = [
        *((kinds.POSITIONS, names) for names in places),
        (kinds.KNOWN_POINTS, _KNOWN),
        (kinds.DEFLECTIONS, _MOVE),
        (kinds.DEFLECTIONS, ("deflection",)),
        (kinds.TOUCH_POINTS, tuple(name + _LOADED for name in description.actuated)),
    ]
    present = [(kind, names) for kind, names in signs if any(name in table for name in names)]
    if len(present) > 1:
        listed = " and ".join(f"{kind} ({', '.join(names)})" for kind, names in present)
        raise InputError(
            f"{table.path}: it has columns for {listed}; keep one kind, or choose the measured "
            "position with --position-columns"
        )
    if present:
        return present[0]
    if "point" in table:
        return kinds.TOUCH_POINTS, ("point",)
    if any(name in table for name in description.sensors):
        return kinds.READINGS, ()
    raise InputError(
        f"{table.path}: no measurement beside the joints. Expected x, y, z (or name them with "
        f"--position-columns); dx, dy, dz or deflection; {description.actuated[0]}{_LOADED} and so "
        f"on; or known_x, known_y, known_z. Other columns: {', '.join(table.unused[:30]) or 'none'}"
    )


def _require(table: Table, names: Sequence[str]) -> None:
    if missing := [name for name in names if name not in table]:
        raise InputError(f"{table.path}: no column for {', '.join(missing)}")


def _at_rest(description: Description, table: Table) -> tuple[Table, tuple[str, ...]]:
    linear = [description.joints[name].kind == "prismatic" for name in description.actuated]
    joints = joint_positions(description, table) / np.where(linear, description.size, 1)
    if "time" not in table or not is_log(table["time"], joints):
        return table, ()
    rests = average_rests(table, table["time"], np.hstack([joints, table.stack(["payload"], 0)]))
    return rests, (f"The file is a log of {len(table)} rows; each rest in it counts as one.",)


def _loads(description: Description, table: Table, payload: float | None) -> Array:
    if payload is not None and "payload" in table:
        raise InputError(f"{table.path}: it has a payload column, so do not give --payload too")
    load = np.zeros((len(table), 10))
    load[:, PAYLOAD_MASS] = table.stack(["payload"], non_negative("payload", payload or 0))[:, 0]
    load[:, PAYLOAD_CENTER] = description.tcp.payload_center
    load[:, LOAD_WRENCH] = table.stack(WRENCH, 0)
    if (load[:, PAYLOAD_MASS] < 0).any():
        raise InputError(f"{table.where(int(load[:, 0].argmin()))}: the payload is negative")
    return load


def _remarks(table: Table, load: Array) -> Iterator[str]:
    """What a reader needs in order to notice a column that was taken for something else."""
    lightest, heaviest = (f"{pick(load[:, PAYLOAD_MASS]):.4g}" for pick in (np.min, np.max))
    masses = heaviest if lightest == heaviest else f"{lightest} to {heaviest}"
    yield f"Payload: {masses} kg{', and a force or moment' if load[:, LOAD_WRENCH].any() else ''}."
    if table.unused:
        yield f"Not used: {', '.join(table.unused[:8])}{', ...' * (len(table.unused) > 8)}"


def _unloaded(found: Measurements) -> Array:
    load = found.load.copy()
    load[:, PAYLOAD_MASS] = load[:, LOAD_WRENCH] = 0
    if np.array_equal(load, found.load):
        raise InputError(
            f"{found.source}: nothing says what the load was; add a payload column or --payload"
        )
    return load


def _deflections(found: Measurements, table: Table, axis: Sequence[float] | None) -> Measurements:
    moves, axes = table.stack(_MOVE), None
    if "deflection" in table:
        if any(name in table for name in _AXIS) == (axis is not None):
            raise InputError(
                f"{table.path}: give the dial's direction once, in columns {', '.join(_AXIS)} or "
                "with --axis (0,0,-1 if a drop reads positive)"
            )
        moves[:, 0], axes = table["deflection"], np.zeros((len(table), 3, 3))
        axes[:, 0] = table.stack(_AXIS, 0) if axis is None else finite_vector("axis", axis, AXES)
        length = np.linalg.norm(axes[:, 0], axis=1)
        if not length.all():
            raise InputError(f"{table.where(int(length.argmin()))}: the dial's axis is zero")
        axes /= length[:, None, None]
    found = replace(found, kind=kinds.DEFLECTIONS, position=moves, axes=axes)
    return replace(found, unloaded_q=found.q, unloaded_load=_unloaded(found))


def _touch_points(
    description: Description, found: Measurements, table: Table, by_label: bool
) -> Measurements:
    found = replace(found, kind=kinds.TOUCH_POINTS, position=np.zeros((len(table), 3)))
    if not by_label:
        _require(table, [c.name for c in joint_columns(description, _LOADED) if not c.optional])
        loaded = joint_positions(description, table, _LOADED)
        unread = np.full_like(found.readings, np.nan)  # they could be of either touch
        found = replace(found, q=loaded, unloaded_q=found.q, readings=unread)
        return replace(found, unloaded_load=_unloaded(found))
    if not all(table["point"]):
        raise InputError(f"{table.where(list(table['point']).index(''))}: the point has no name")
    _, firsts, spots = np.unique(table["point"], return_index=True, return_inverse=True)
    first = firsts[spots]
    later = np.flatnonzero(first != np.arange(len(table)))
    if not later.size:
        raise InputError(f"{table.path}: no `point` is touched twice, and nothing else is measured")
    return replace(found, unloaded_q=found.q[first], unloaded_load=found.load[first]).take(later)


def _positions(
    found: Measurements, table: Table, names: Sequence[str], turns: list[tuple[str, ...]]
) -> Measurements:
    _require(table, names)
    position = table.stack(names)
    position[np.isnan(position).any(axis=1)] = np.nan
    found = replace(found, position=position)
    complete = [turn for turn in turns if all(name in table for name in turn)]
    # Roll, pitch and yaw beside measured_x may be the goal's, so a set must share its prefix.
    prefix = names[0].removesuffix("x")
    if len(turns) > 1:
        complete = [turn for turn in complete if turn[0] in (f"{prefix}qx", f"{prefix}roll")]
    if not complete:
        return found
    values = table.stack(complete[0])
    rotation = np.full((len(table), 3, 3), np.nan)
    for k in np.flatnonzero(np.isfinite(values).all(axis=1)):
        if len(values[k]) == 3:
            rotation[k] = pose_from_rpy(rpy=values[k])[:3, :3]
        elif abs(np.linalg.norm(values[k]) - 1) < 0.02:
            rotation[k] = pose_from_quaternion((0, 0, 0), values[k])[:3, :3]
        else:
            raise InputError(f"{table.where(int(k))}: the quaternion's length is not 1")
    return replace(found, rotation=rotation if np.isfinite(rotation).any() else None)


def _without_empty_rows(found: Measurements) -> Measurements:
    filled = np.isfinite(np.hstack([found.position, found.readings])).any(axis=1)
    if not filled.any():
        raise InputError(f"{found.source}: the measured columns are empty")
    if filled.all():
        return found
    note = (
        f"Left out for an empty measurement: {(~filled).sum()}, first row {found.rows[~filled][0]}."
    )
    return replace(found.take(filled), notes=(*found.notes, note))
