"""Which columns a table of measurements may have, and what kind of measurement they show."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexkin_ros.description.data import AXES, Description
from flexkin_ros.errors import InputError
from flexkin_ros.identification import measurements as kinds
from flexkin_ros.identification import naming
from flexkin_ros.mechanics.model import WRENCH
from flexkin_ros.tables import Column, Table, joint_columns, read_table, sensor_columns

LOADED = "_loaded"
APPROACH = "approach"
KNOWN = tuple(f"known_{axis}" for axis in AXES)
MOVE = tuple(f"d{axis}" for axis in AXES)
AXIS = tuple(f"axis_{axis}" for axis in AXES)

_PREFIXES = ("", "tcp_", "measured_", "measurement_")
_POSITIONS = [tuple(prefix + axis for axis in AXES) for prefix in _PREFIXES]
_ORIENTATIONS = [
    tuple(prefix + name for name in names)
    for names in (("qx", "qy", "qz", "qw"), ("roll", "pitch", "yaw"))
    for prefix in _PREFIXES
]
_PAYLOAD_NAMES = ("payload_mass", "weight", "mass", "load")
_LABELS = ("station", "plane", "anchor", "marker")
_MOST_NAMES = 30  # in a message
_LARGEST_DEFLECTION = 0.1  # of the robot's size
_HEAVIEST = 2500.0  # kg: more than any arm lifts


class NoMeasurementError(InputError):
    """A table shows neither the tool nor a sensor of position."""


@dataclass(frozen=True)
class Layout:
    """What the user says of a table's columns. Each field is a flag of `flexkin identify`."""

    columns: Sequence[str] | None = None
    joint_columns: Sequence[str] | None = None
    position_columns: Sequence[str] | None = None
    orientation_columns: Sequence[str] | None = None
    length_unit: str | None = None
    angle_unit: str | None = None
    plane: bool = False


@dataclass(frozen=True, eq=False)
class Survey:
    """A table with its joints under their own names, and the `kind` of its `measured` columns.

    `orientations` lists the sets of columns that may hold the tool's orientation.
    """

    table: Table
    kind: str
    measured: tuple[str, ...]
    orientations: list[tuple[str, ...]]
    notes: tuple[str, ...]


def read_survey(description: Description, path: str | os.PathLike[str], layout: Layout) -> Survey:
    """Read every column that may matter, and recognise the measurement. Raises InputError."""
    taken = {name.casefold() for name in (*description.joints, *description.sensors)}
    positions = _choices("position", layout.position_columns, _POSITIONS, taken)
    orientations = _choices("orientation", layout.orientation_columns, _ORIENTATIONS, taken)
    columns = _load_columns() + sensor_columns(description)
    columns += _pose_columns(positions, orientations, layout)
    named = [Column(name, "angle", optional=True) for name in layout.joint_columns or ()]
    headers = layout.columns or naming.file_headers(description, path, columns + named)
    names = naming.joint_names(description, headers, layout.joint_columns, str(path))
    markers: tuple[str, ...] = ()
    if not layout.position_columns:
        markers = tuple(n for n in naming.numbered_markers(headers) if n not in taken)
        columns += _pose_columns([markers], [], layout)
        columns += [c for c in _other_columns(description, layout) if c.name not in taken]
    labels = [name for name in (*_LABELS, APPROACH) if name not in taken]
    columns += [Column(name, "text", optional=True) for name in labels]
    joints = _joint_columns(description, names, layout)
    table = _read(path, [*joints.values(), *columns], layout, names)
    own_names = {column.name: name for name, column in joints.items()}
    table = replace(table, columns={own_names.get(n, n): v for n, v in table.columns.items()})
    mapping = ", ".join(f"{column} is {joint}" for joint, column in names.items())
    kind, measured = _recognise(description, table, positions, markers, layout.plane)
    notes = [f"Joints: {mapping}."] if names else []
    if layout.plane:
        notes += _plane_notes(description, table, measured)
    return Survey(table, kind, measured, orientations, tuple(notes))


def _plane_heights(table: Table, positions: list[tuple[str, ...]]) -> tuple[str, ...]:
    """The column of heights above the plane, if there is one: `height`, or else `z` alone."""
    if "height" in table:
        return ("height",)
    for names in positions:
        if [name for name in names if name in table] == [names[2]]:
            return (names[2],)
    return ()


def _plane_notes(description: Description, table: Table, measured: tuple[str, ...]) -> list[str]:
    """Say which column --plane takes as the height, and which measurements it sets aside."""
    approaches = (f"{joint}_{APPROACH}" for joint in description.actuated)
    used = {*description.joints, *description.sensors, *measured, *approaches}
    used |= {APPROACH, "time", "station", "plane", *(column.name for column in _load_columns())}
    notes = [f"`{name}` is read as the tool's height above the plane." for name in measured]
    if unused := [name for name in table.columns if name not in used]:
        notes.append(f"Not used, since --plane fits heights alone: {', '.join(unused)}.")
    return notes


def _read(
    path: str | os.PathLike[str], columns: list[Column], layout: Layout, names: dict[str, str]
) -> Table:
    clock = Column("time", "time", optional=True, gaps=True)
    try:
        return read_table(path, [*columns, clock], layout.columns)
    except InputError:  # a list of poses may be dated in any style; other faults are raised again
        pass
    try:
        return read_table(path, columns, layout.columns)
    except InputError as error:
        if not names and any(f"no column for {c.name}" in str(error) for c in columns[:1]):
            error.args = (f"{error}. --joint-columns gives the joints' columns other names",)
        raise


def _choices(
    what: str, named: Sequence[str] | None, usual: list[tuple[str, ...]], taken: set[str]
) -> list[tuple[str, ...]]:
    """The sets of columns to look for. A gantry's joints may be called x, y and z."""
    if not named:
        return [names for names in usual if taken.isdisjoint(names)]
    distinct = {name.casefold() for name in named} - {""} - taken
    fitting = len(named) % 3 == 0 if what == "position" else len(named) in (3, 4)
    if not fitting or len(distinct) < len(named):
        raise InputError(
            f"the {what} needs {'3' if what == 'position' else '3 or 4'} different columns that "
            f"are not joints or sensors, got {', '.join(named)}"
        )
    return [tuple(named)]


def _joint_columns(
    description: Description, names: dict[str, str], layout: Layout
) -> dict[str, Column]:
    """The columns that belong to joints, by the names that they have with the joints' own."""
    columns = {}
    everything = replace(description, actuated=(*description.actuated, *description.held))
    for column in joint_columns(everything):
        joint = column.name
        name = names.get(joint, joint)
        if name in names.values() and joint not in names:
            continue
        unit = layout.angle_unit if column.kind == "angle" else None
        optional = column.optional or joint in description.held
        column = replace(column, name=name, unit=unit, optional=optional)
        columns[joint] = replace(column, aliases=(f"{name}_unloaded",))
        if joint in description.actuated:
            columns[f"{joint}_{APPROACH}"] = Column(f"{name}_{APPROACH}", "text", optional=True)
            if not layout.position_columns:
                columns[joint + LOADED] = replace(column, name=name + LOADED, optional=True)
    return columns


def _load_columns() -> list[Column]:
    return [
        Column("payload", "mass", optional=True, aliases=_PAYLOAD_NAMES, largest=_HEAVIEST),
        *(Column(name, "force", optional=True) for name in WRENCH[:3]),
        *(Column(name, "moment", optional=True) for name in WRENCH[3:]),
    ]


def _pose_columns(
    positions: list[tuple[str, ...]], orientations: list[tuple[str, ...]], layout: Layout
) -> list[Column]:
    place = Column("", "length", not layout.position_columns, gaps=True, unit=layout.length_unit)
    part = Column("", "number", not layout.orientation_columns, gaps=True, largest=2 * np.pi)
    angle = replace(part, kind="angle", unit=layout.angle_unit)
    columns = [replace(place, name=name) for names in positions for name in names]
    for names in orientations:
        columns += [replace(angle if len(names) == 3 else part, name=name) for name in names]
    return columns


def _other_columns(description: Description, layout: Layout) -> list[Column]:
    length = Column("", "length", optional=True, gaps=True, unit=layout.length_unit)
    move = replace(length, name="deflection", largest=_LARGEST_DEFLECTION * description.size)
    return [
        *(replace(length, name=name, gaps=False) for name in KNOWN),
        move,
        *(replace(move, name=name, aliases=(f"deflection_{name[1]}",)) for name in MOVE),
        *(Column(name, optional=True) for name in AXIS),
        Column("point", "text", optional=True),
        replace(length, name="height"),
        replace(length, name="distance", aliases=("wire_length", "cable_length")),
    ]


def _recognise(
    description: Description,
    table: Table,
    positions: list[tuple[str, ...]],
    markers: tuple[str, ...],
    plane: bool,
) -> tuple[str, tuple[str, ...]]:
    """The kind of measurement, and the columns that show it."""
    if plane:
        return kinds.HEIGHTS, _plane_heights(table, positions)
    candidates = [
        *((kinds.POSITIONS, names) for names in positions),
        (kinds.KNOWN_POINTS, KNOWN),
        (kinds.DEFLECTIONS, MOVE),
        (kinds.DEFLECTIONS, ("deflection",)),
        (kinds.TOUCH_POINTS, tuple(name + LOADED for name in description.actuated)),
    ]
    present = [(kind, names) for kind, names in candidates if any(name in table for name in names)]
    if len(present) > 1:
        listed = " and ".join(f"{kind} ({', '.join(names)})" for kind, names in present)
        raise InputError(
            f"{table.path}: it has columns for {listed}; keep one kind, or choose the measured "
            "position with --position-columns"
        )
    # A tracker also writes its range, and a probe where it went, so whole positions go first.
    if present and (present[0][0] != kinds.POSITIONS or all(n in table for n in present[0][1])):
        return present[0]
    robot = {*description.joints, *description.sensors}
    measured = table.columns.keys() - robot
    if markers:
        return kinds.POSITIONS, markers
    if {"height", "distance"} <= measured:
        raise InputError(f"{table.path}: it has both a height and a distance; keep one kind")
    for kind, name in (kinds.HEIGHTS, "height"), (kinds.DISTANCES, "distance"):
        if name in measured:
            return kind, (name,)
    if present:
        found = tuple(name for name in present[0][1] if name in table)
        return (kinds.HEIGHTS, found) if found == present[0][1][2:] else present[0]
    if "plane" in measured:
        return kinds.HEIGHTS, ()
    if "point" in measured:
        return kinds.TOUCH_POINTS, ("point",)
    if any(name in table for name in description.sensors):
        return kinds.READINGS, ()
    raise NoMeasurementError(
        f"{table.path}: no measurement beside the joints. Expected x, y, z (or name them with "
        f"--position-columns); dx, dy, dz or deflection; {description.actuated[0]}{LOADED} and so "
        "on; known_x, known_y, known_z; height or distance; or --plane if every row touches one. "
        f"Other columns: {', '.join(table.unused[:_MOST_NAMES]) or 'none'}"
    )
