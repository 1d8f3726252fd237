"""From a table to the measurements that it holds."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from flexkin_ros.arrays import Array, finite_vector, non_negative
from flexkin_ros.description.data import AXES, Description
from flexkin_ros.errors import InputError, listed
from flexkin_ros.identification import measurements as kinds
from flexkin_ros.identification.approach_columns import read_approach
from flexkin_ros.identification.backlash import approach_in_order
from flexkin_ros.identification.layout import AXIS, LOADED, MOVE, Layout, read_survey
from flexkin_ros.identification.measurements import Measurements
from flexkin_ros.identification.naming import marker_label
from flexkin_ros.identification.rests import average_rests, find_rests, is_log, last_motions
from flexkin_ros.mechanics.model import LOAD_WRENCH, PAYLOAD_CENTER, PAYLOAD_MASS, WRENCH
from flexkin_ros.poses import pose_from_quaternion, pose_from_rpy
from flexkin_ros.tables import Table, joint_columns, joint_positions

MAX_LABELS = 50  # stations, and markers
MOST_UNUSED = 8  # headers that a note lists
_UNIT_TOLERANCE = 0.02  # of a quaternion's length


def read_measurements(
    description: Description,
    path: str | os.PathLike[str],
    *,
    payload: float | None = None,
    axis: Sequence[float] | None = None,
    in_base_frame: bool = False,
    **layout: Any,
) -> Measurements:
    """Read any of the tables of docs/identification.md. Raises InputError.

    `payload` (kg) and a dial's `axis` (base frame) stand in for columns that would be the same in
    every row. `layout` takes the fields of `Layout`.
    """
    survey = read_survey(description, path, Layout(**layout))
    table, logged_approach = _at_rest(description, survey.table)
    notes = list(survey.notes)
    if logged_approach is not None:
        count = len(survey.table)
        notes.append(f"The file is a log of {count} rows; each rest in it counts as one.")
    load = _loads(description, table, payload)
    approach, approach_notes = read_approach(description, table)
    notes += approach_notes
    found = Measurements(
        kind=survey.kind,
        rows=table.rows,
        q=joint_positions(description, table),
        load=load,
        position=np.full((len(table), 3), np.nan),
        readings=table.stack(description.sensors),
        in_base_frame=in_base_frame,
        source=str(table.path),
        notes=(*notes, *_remarks(description, table, load)),
        approach=logged_approach if approach is None else approach,
        time=table.columns.get("time"),
    )
    if axis is not None and "deflection" not in survey.measured:
        raise InputError(f"{table.path}: an axis is for a table with a `deflection` column")
    if found.kind == kinds.DEFLECTIONS:
        found = _deflections(found, table, axis)
    elif found.kind == kinds.TOUCH_POINTS:
        found = _touch_points(description, found, table, by_label=survey.measured == ("point",))
    elif found.approach is None:
        found = replace(found, order_approach=approach_in_order(found.q))
    if found.absolute:
        found = _with_stations(found, table)
    if found.kind in (kinds.HEIGHTS, kinds.DISTANCES):
        found.position[:, 0] = table[survey.measured[0]] if survey.measured else 0
    elif found.absolute:
        found = _positions(description, found, table, survey.measured, survey.orientations)
    return _without_empty_rows(found)


def _require(table: Table, names: Sequence[str]) -> None:
    if missing := [name for name in names if name not in table]:
        raise InputError(f"{table.path}: no column for {', '.join(missing)}")


def _at_rest(description: Description, table: Table) -> tuple[Table, Array | None]:
    """A list of poses as it is; or a log's rests, and the sign of the motion before each."""
    moving = [*description.actuated, *description.held]
    linear = [description.joints[name].kind == "prismatic" for name in moving]
    joints = np.hstack([joint_positions(description, table), table.stack(description.held, 0)])
    joints /= np.where(linear, description.size, 1)
    if "time" not in table or not is_log(table["time"], joints):
        return table, None
    rests = find_rests(table, table["time"], np.hstack([joints, table.stack(["payload"], 0)]))
    approach = last_motions(joints[:, : len(description.actuated)], rests)
    return average_rests(table, rests), approach


def _loads(description: Description, table: Table, payload: float | None) -> Array:
    if payload is not None and "payload" in table:
        raise InputError(f"{table.path}: it has a payload column, so do not give --payload too")
    held = [table.stack([name], description.home[name]) for name in description.held]
    load = np.hstack([np.zeros((len(table), LOAD_WRENCH.stop)), *held])
    load[:, PAYLOAD_MASS] = table.stack(["payload"], non_negative("payload", payload or 0))[:, 0]
    load[:, PAYLOAD_CENTER] = description.tcp.payload_center
    load[:, LOAD_WRENCH] = table.stack(WRENCH, 0)
    if (load[:, PAYLOAD_MASS] < 0).any():
        raise InputError(f"{table.where(int(load[:, 0].argmin()))}: the payload is negative")
    return load


def _remarks(description: Description, table: Table, load: Array) -> Iterator[str]:
    """What a reader needs in order to notice a column that was taken for something else."""
    lightest, heaviest = (f"{pick(load[:, PAYLOAD_MASS]):.4g}" for pick in (np.min, np.max))
    masses = heaviest if lightest == heaviest else f"{lightest} to {heaviest}"
    yield f"Payload: {masses} kg{', and a force or moment' if load[:, LOAD_WRENCH].any() else ''}."
    if absent := [
        n for n in description.held if n in description.relevant_joints and n not in table
    ]:
        yield f"Taken to be at home, since they have no column: {', '.join(absent)}."
    if table.unused:
        yield f"Not used: {listed(table.unused, MOST_UNUSED)}"


def _unloaded(found: Measurements) -> Array:
    """The rows' loads without payload and wrench. Raises InputError if they have neither."""
    load = found.load.copy()
    load[:, PAYLOAD_MASS] = 0
    load[:, LOAD_WRENCH] = 0
    if np.array_equal(load, found.load):
        raise InputError(
            f"{found.source}: nothing says what the load was; add a payload column or --payload"
        )
    return load


def _deflections(found: Measurements, table: Table, axis: Sequence[float] | None) -> Measurements:
    moves = table.stack(MOVE)
    axes = None
    if "deflection" in table:
        if any(name in table for name in AXIS) == (axis is not None):
            raise InputError(
                f"{table.path}: give the dial's direction once, in columns {', '.join(AXIS)} or "
                "with --axis (0,0,-1 if a drop reads positive)"
            )
        moves[:, 0] = table["deflection"]
        axes = np.zeros((len(table), 3, 3))
        axes[:, 0] = table.stack(AXIS, 0) if axis is None else finite_vector("axis", axis, AXES)
        length = np.linalg.norm(axes[:, 0], axis=1)
        if not length.all():
            raise InputError(f"{table.where(int(length.argmin()))}: the dial's axis is zero")
        axes /= length[:, None, None]
    found = replace(found, position=moves, axes=axes, unloaded_approach=found.approach)
    return replace(found, unloaded_q=found.q, unloaded_load=_unloaded(found))


def _touch_points(
    description: Description, found: Measurements, table: Table, by_label: bool
) -> Measurements:
    """Pair each loaded touch with its first one: in the same row, or by its `point` label."""
    found = replace(found, position=np.zeros((len(table), 3)))
    if not by_label:
        _require(table, [c.name for c in joint_columns(description, LOADED) if not c.optional])
        loaded = joint_positions(description, table, LOADED)
        unread = np.full_like(found.readings, np.nan)  # they could be of either touch
        found = replace(found, q=loaded, unloaded_q=found.q, readings=unread)
        return replace(found, unloaded_load=_unloaded(found), unloaded_approach=found.approach)
    if not all(table["point"]):
        raise InputError(f"{table.where(list(table['point']).index(''))}: the point has no name")
    _, firsts, spots = np.unique(table["point"], return_index=True, return_inverse=True)
    first = firsts[spots]
    later = np.flatnonzero(first != np.arange(len(table)))
    if not later.size:
        raise InputError(f"{table.path}: no `point` is touched twice, and nothing else is measured")
    start = found.take(first)
    return replace(
        found, unloaded_q=start.q, unloaded_load=start.load, unloaded_approach=start.approach
    ).take(later)


def _labels(table: Table, name: str) -> Array | None:
    """A column that sorts the rows into groups. One that only numbers them is left alone."""
    labels = table.columns.get(name)
    if labels is None or labels.dtype != object or not any(labels):
        return None
    spellings: dict[str, str] = {}  # the first of each label stands for the others
    plain = ("".join(filter(str.isprintable, unicodedata.normalize("NFKC", n))) for n in labels)
    labels = np.array([spellings.setdefault(n.casefold(), n) for n in plain], dtype=object)
    count = len(spellings)
    if count == len(table):
        return None
    if not all(labels):
        raise InputError(f"{table.where(list(labels).index(''))}: the {name} has no name")
    if count > MAX_LABELS:
        raise InputError(f"{table.path}: {count} {name}s are more than the limit of {MAX_LABELS}")
    return labels


def _with_stations(found: Measurements, table: Table) -> Measurements:
    own = {kinds.HEIGHTS: "plane", kinds.DISTANCES: "anchor"}.get(found.kind, "station")
    labels = _labels(table, own if own in table else "station")
    if found.in_base_frame and found.kind == kinds.DISTANCES:
        raise InputError(f"{table.path}: the anchor is always fitted, so leave out --base-frame")
    if labels is None or len(set(labels)) == 1:
        return found
    if found.in_base_frame and found.kind == kinds.HEIGHTS:
        raise InputError(f"{table.path}: with --base-frame there is one plane, the base's z = 0")
    return found if found.in_base_frame else replace(found, station=labels)


def _positions(
    description: Description,
    found: Measurements,
    table: Table,
    names: Sequence[str],
    orientations: list[tuple[str, ...]],
) -> Measurements:
    _require(table, names)
    triples = [names[k : k + 3] for k in range(0, len(names), 3)]
    position = table.stack(names).reshape(-1, 3)
    position[np.isnan(position).any(axis=1)] = np.nan
    if len(triples) > MAX_LABELS:
        raise InputError(f"{table.path}: more than the limit of {MAX_LABELS} markers")
    if len(triples) > 1:
        labels = [marker_label(triple) for triple in triples]
        if len(set(labels)) < len(labels):
            labels = [triple[0] for triple in triples]
        found = found.take(np.repeat(np.arange(len(table)), len(triples)))
        found.readings[np.arange(len(found)) % len(triples) > 0] = np.nan  # they were read once
        marker = np.tile(np.array(labels, dtype=object), len(table))
        return replace(found, position=position, marker=marker)
    found = replace(found, position=position)
    named = _labels(table, "marker")
    if named is not None and (len(set(named)) > 1 or named[0] in description.links):
        return replace(found, marker=named)
    return _with_orientation(found, table, names, orientations)


def _with_orientation(
    found: Measurements, table: Table, names: Sequence[str], orientations: list[tuple[str, ...]]
) -> Measurements:
    complete = [
        orientation for orientation in orientations if all(name in table for name in orientation)
    ]
    # Roll, pitch and yaw beside measured_x may be the goal's, so a set must share its prefix.
    prefix = names[0].removesuffix("x")
    if len(orientations) > 1:
        complete = [
            orientation
            for orientation in complete
            if orientation[0] in (f"{prefix}qx", f"{prefix}roll")
        ]
    if not complete:
        return found
    values = table.stack(complete[0])
    rotation = np.full((len(table), 3, 3), np.nan)
    for k in np.flatnonzero(np.isfinite(values).all(axis=1)):
        if len(values[k]) == 3:
            rotation[k] = pose_from_rpy(rpy=values[k])[:3, :3]
        elif abs(np.linalg.norm(values[k]) - 1) < _UNIT_TOLERANCE:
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
