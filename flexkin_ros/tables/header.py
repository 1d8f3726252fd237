"""Finds the header row, and in it the columns that were asked for and their units."""

from __future__ import annotations

import contextlib
import difflib
import itertools
import re
import statistics
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from flexkin_ros.errors import FlexkinWarning, InputError, listed, unknown
from flexkin_ros.tables.cells import is_number
from flexkin_ros.tables.columns import Column
from flexkin_ros.tables.sources import HEADER_ROWS, MAX_COLUMNS, Row, Source
from flexkin_ros.tables.units import UNITS, factor

_BRACKETS = re.compile(r"(.*)[\[({<]([^\[({<]*)[\])}>]")
_JOINERS = re.compile(r"[\s_]+|(?<=\w)-")
_COMMENT = re.compile(r"%|//|#(?![A-Z]+[/!?])")  # but not a spreadsheet's error, as #REF!
_MAX_HEADER = 200  # characters
_MOST_NAMES = 30  # in a message
_LONGEST_NAME = 60  # characters of each


class NoHeaderError(InputError):
    """The table has rows of numbers, but nothing above them names a wanted column."""


@dataclass(frozen=True)
class Field:
    """Where a column is. `scale` takes it to SI, and is None if nobody named a unit."""

    column: Column
    index: int
    header: str
    scale: float | None


@dataclass(frozen=True)
class Header:
    """`row` is the last row above the data; `cells` are the headers as written."""

    source: Source
    row: int
    cells: list[str]
    fields: list[Field]

    @property
    def unused(self) -> tuple[str, ...]:
        """The headers that no column was read from."""
        used = {field.index for field in self.fields}
        return tuple(cell for k, cell in enumerate(self.cells) if cell and k not in used)


def find_header(path: Path, sources: Sequence[Source], columns: Sequence[Column]) -> Header:
    """Of all the ways to read the file, take the row that names the most `columns`."""
    return _header(path, *header_rows(path, sources, columns), columns)


def supplied_header(
    path: Path, sources: Sequence[Source], columns: Sequence[Column], cells: Sequence[str]
) -> Header:
    """`cells` as the header of the first rows of numbers, in place of any that the file has."""
    candidates = []
    for source in sources:
        numeric = []
        with contextlib.suppress(InputError):  # it is raised again if this source is the best
            for row in itertools.islice(source.rows(), HEADER_ROWS + 1):
                if _is_numeric(row[1]):
                    numeric.append(row)
        if numeric:
            width = statistics.mode(_width(row) for _, row in numeric)
            first = next(number for number, row in numeric if len(row) >= width)
            # Decimal commas split into numbers too, so another separator goes first.
            score = width == len(cells), len(numeric), source.separator != ","
            candidates.append((score, source, first, width))
    if not candidates:
        raise InputError(f"{path}: none of its first {HEADER_ROWS} rows holds numbers")
    _, source, first, width = max(candidates, key=lambda candidate: candidate[0])
    if width != len(cells):
        raise InputError(
            f"{path}, row {first}: {width} cells, but {len(cells)} column names were given"
        )
    sheets = [other.sheet for rank, other, *_ in candidates if other.sheet and rank[0]]
    if len(sheets) > 1:
        raise InputError(f"{path}: the sheets {_listed(sheets)} all have {width} columns; keep one")
    header = _header(path, source, [(first, list(cells))], columns)
    return replace(header, row=first - 1)


def _is_numeric(cells: list[str]) -> bool:
    """Whether most of a row's cells are numbers."""
    filled = [cell for cell in cells if cell.strip()]
    if len(filled) < 2 or _COMMENT.match(filled[0]):
        return False
    return 2 * sum(map(is_number, filled)) > len(filled)


def _width(cells: list[str]) -> int:
    return max(k for k, cell in enumerate(cells, 1) if cell.strip())


def header_rows(
    path: Path, sources: Sequence[Source], columns: Sequence[Column]
) -> tuple[Source, list[Row]]:
    """The best way to read the file, and in it the header's row and the next."""
    names = {_key(name) for column in columns for name in (column.name, *column.aliases)}
    starts = tuple(names)
    candidates = []
    failures = []
    for source in sources:
        rows = []
        try:
            for number, cells in itertools.islice(source.rows(), HEADER_ROWS + 1):
                rows.append((number, _headers(cells, source.separator)))
        except InputError as error:
            failures.append(error)
        rows = [row for row in rows if any(row[1])]
        for k, (_, cells) in enumerate(rows):
            likely = [cell for cell in cells if _key(cell).startswith(starts)]
            found = [_matches(column, likely) for column in columns] if likely else []
            known = sum(any(_fits(columns[i], unit) for _, unit in m) for i, m in enumerate(found))
            # Rows rank by the columns named, then by those in a fitting unit. Spaces lose a tie.
            score = sum(map(bool, found)), known, source.separator != " "
            candidates.append((score, source, rows[k : k + 2]))
    if failures and not any(score[0] for score, *_ in candidates):
        raise failures[0]
    if not candidates:
        raise InputError(f"{path}: it is empty")
    score, source, rows = max(candidates, key=lambda candidate: candidate[0])
    if not score[0]:
        wanted = [c.name for c in columns if not c.optional] or [c.name for c in columns]
        numeric = any(_is_numeric(found[0][1]) for *_, found in candidates)
        raise (NoHeaderError if numeric else InputError)(
            f"{path}: no header in the first {HEADER_ROWS} rows names a column that is needed "
            f"({_listed(wanted)}); it starts with: {_listed(rows[0][1])}"
        )
    sheets = list(dict.fromkeys(s.sheet for other, s, _ in candidates if other == score))
    if len(sheets) > 1:
        raise InputError(f"{path}: the sheets {_listed(sheets)} all have the columns; keep one")
    return source, rows


def _header(path: Path, source: Source, rows: list[Row], columns: Sequence[Column]) -> Header:
    """Place the columns in `rows`: the header's row, and the next, which may hold units."""
    number, cells = rows[0]
    next_number, below = rows[-1]
    where = f"{path}, row {number}"
    if len(cells) > MAX_COLUMNS:
        raise InputError(f"{where}: more than the limit of {MAX_COLUMNS} columns")
    named = {column.name: column for column in columns}
    owners = [_owner(cell, named) for cell in cells]
    places = {}
    for column in columns:
        free = [
            c if owner in ("", column.name) else "" for c, owner in zip(cells, owners, strict=True)
        ]
        if place := _choose(where, column, free):
            places[column] = place
    taken = {index for index, _ in places.values()}
    others = [cell for k, cell in enumerate(cells) if cell and k not in taken]
    _check_absent(where, [column for column in columns if column not in places], others)
    units = {c: "".join(below[k : k + 1]).strip("[]() -") for c, (k, _) in places.items()}
    if len(rows) > 1 and _names_units(units):
        number = next_number
    else:
        units = {}
    fields = [
        Field(c, k, cells[k], _scale(where, c, cells[k], [unit, units.get(c), c.unit]))
        for c, (k, unit) in places.items()
    ]
    return Header(source, number, cells, fields)


def _names_units(below: dict[Column, str]) -> bool:
    """Whether the row below the header holds units and no data."""
    cells = [(c, cell) for c, cell in below.items() if cell and c.kind not in ("text", "number")]
    has_data = any(re.match(r"[-+.,]?\d", cell) for _, cell in cells)
    return not has_data and any(_fits(column, cell) for column, cell in cells)


def bare_name(header: str, kind: str) -> str:
    """A header without the unit of that `kind` that it may end in."""
    splits = list(_name_unit_splits(header))[1:]
    stems = (stem for stem, unit, _ in splits if unit and factor(kind, unit) is not None)
    return next(stems, header)


def _headers(cells: list[str], separator: str) -> list[str]:
    """Tidy headers, less the mark with which numpy and others make them a comment."""
    cells = [" ".join(cell[:_MAX_HEADER].split()).strip("'") for cell in cells[: MAX_COLUMNS + 1]]
    cells = [re.sub("[\u200b\ufeff]", "", cell) for cell in cells]
    if cells and (separator == " " or len(cells[0]) > 1):
        cells[0] = cells[0].lstrip("#% ")
    if separator != " ":
        return cells
    joined: list[str] = []
    for cell in filter(None, cells):
        if joined and cell[0] in "[(":
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def _key(text: str) -> str:
    """A name without its case, spaces and underscores, by which headers are compared."""
    return _JOINERS.sub("", unicodedata.normalize("NFKC", text).casefold())


def _name_unit_splits(header: str) -> Iterator[tuple[str, str, bool]]:
    """Each way to split a header into a name and a unit, and whether that is surely a unit."""
    yield header, "", True
    if bracketed := _BRACKETS.fullmatch(header):
        yield bracketed[1].strip(), bracketed[2].strip().removeprefix("in "), True
    for gap in re.finditer(r"[ _]in[ _]|\s*[/,]\s*|[ _.\-]|(?=°)", header):
        yield header[: gap.start()], header[gap.end() :], False


def _owner(header: str, named: dict[str, Column]) -> str:
    """The name that a header spells exactly, which keeps `a`, `A` and `a_in` apart."""
    stems = (
        stem
        for stem, unit, sure in _name_unit_splits(header)
        if stem in named and (sure or _fits(named[stem], unit))
    )
    return max(stems, key=len, default="")


def _fits(column: Column, unit: str) -> bool:
    return not unit or factor(column.kind, unit) is not None


def _matches(column: Column, cells: Sequence[str]) -> list[tuple[int, str]]:
    """The index and the unit of each header that bears the column's best name."""
    for name in map(_key, (column.name, *column.aliases)):
        found = {
            index: unit
            for index, cell in enumerate(cells)
            if _key(cell).startswith(name)
            for stem, unit, sure in reversed(list(_name_unit_splits(cell)))
            if _key(stem) == name and (sure or (column.kind != "number" and _fits(column, unit)))
        }
        if found:
            return list(found.items())
    return []


def _choose(where: str, column: Column, cells: list[str]) -> tuple[int, str] | None:
    found = _matches(column, cells)
    found = [match for match in found if _fits(column, match[1])] or found
    if len(found) > 1:
        rivals = " and ".join(f"'{cells[k]}' (column {k + 1})" for k, _ in found[:4])
        raise InputError(f"{where}: {rivals} could each be {column.name}; keep one")
    return found[0] if found else None


def _check_absent(where: str, absent: Sequence[Column], others: Sequence[str]) -> None:
    if needed := [column.name for column in absent if not column.optional]:
        close = difflib.get_close_matches(needed[0], others, n=1)
        hint = f" (is it '{close[0]}'?)" if close else ""
        raise InputError(
            f"{where}: no column for {_listed(needed)}{hint}; other columns: {_listed(others)}"
        )
    for column in absent:
        like = re.compile(rf"{re.escape(column.name)}[ _/][a-z]+", re.IGNORECASE)
        for header in filter(like.fullmatch, others if len(column.name) > 2 else ()):
            warnings.warn(
                f"{where}: '{header}' is not read as {column.name}, since it does not end in a "
                f"unit of {column.kind} ({_listed(list(UNITS[column.kind]))})",
                FlexkinWarning,
                stacklevel=2,
            )


def _scale(where: str, column: Column, header: str, units: list[str | None]) -> float | None:
    """The factor to SI that the named `units` agree on; None if there are none."""
    if column.kind == "text":
        return None
    scales = {unit: factor(column.kind, unit) for unit in units if unit}
    for unit, scale in scales.items():
        if scale is None:
            kind = f"unit of {column.kind}"
            raise InputError(f"{where}, '{header}': {unknown(kind, unit, UNITS[column.kind])}")
    if len(set(scales.values())) > 1:
        raise InputError(f"{where}: '{header}' is said to be in both {' and '.join(scales)}")
    return next(iter(scales.values()), None)


def _listed(names: Sequence[str]) -> str:
    return listed([name[:_LONGEST_NAME] for name in names], _MOST_NAMES) or "none"
