"""Reads the columns that were asked for from CSV, TSV or xlsx, whole or a chunk at a time.

Text may be separated by commas, semicolons, tabs, `|`, colons or spaces, in UTF-8, -16, -32 or a
legacy code page. The content decides, not the suffix. The header is the row that names the most
wanted columns, and may start with `#`. In a workbook, one sheet must fit best.

Empty rows, comments (`#`, `%`, `//`), rules and repeated headers are skipped. An ambiguous `1,234`,
two headers for one column, text in a number's cell, and a row with too many or too few cells are
errors. In a log, a short row is only marked.
"""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import InputError
from flexkin_ros.tables.cells import CellError, NumberParser, is_number
from flexkin_ros.tables.columns import Column, Table, UnitCheck
from flexkin_ros.tables.header import Field, Header, find_header, header_rows, supplied_header
from flexkin_ros.tables.sources import MAX_COLUMNS, Row, open_sources
from flexkin_ros.tables.units import UNITS

CHUNK_ROWS = 2048
MAX_ROWS = 1_000_000
MAX_WHOLE_BYTES = 64 * 2**20

_CHUNK_CELLS = 64 * MAX_COLUMNS  # wide tables get shorter chunks
_SAMPLE_ROWS = 200  # that show which trailing cells a row may leave out
_LARGEST = 1e100  # a larger number counts as infinite
_LIKELY_UNITS = {"angle": "deg", "length": "mm", "mass": "g", "time": "ns"}


def read_headers(path: str | os.PathLike[str], columns: Sequence[Column]) -> list[str]:
    """The headers, as written, of the row that names the most `columns`. Raises InputError."""
    with open_sources(Path(path)) as sources:
        _, rows = header_rows(Path(path), sources, columns)
    return rows[0][1]


def read_table(
    path: str | os.PathLike[str], columns: Sequence[Column], headers: Sequence[str] | None = None
) -> Table:
    """The whole table. Raises InputError, naming the row and the column.

    `headers` names every column of a file that has no header, or replaces the one it has.
    """
    check_fits_in_memory(path)
    return join_chunks(read_chunks(path, columns, headers))


def check_fits_in_memory(path: str | os.PathLike[str]) -> None:
    """Raise InputError if a table's file is too large to be read whole."""
    if Path(path).is_file() and Path(path).stat().st_size > MAX_WHOLE_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_WHOLE_BYTES >> 20} MiB")


def join_chunks(chunks: Iterable[Table], noun: str = "rows") -> Table:
    """One table from one or more pieces. The error past MAX_ROWS calls the rows by `noun`."""
    pieces = []
    for chunk in chunks:
        pieces.append(chunk)
        if sum(map(len, pieces)) > MAX_ROWS:
            raise InputError(f"{chunk.path}: more than the limit of {MAX_ROWS} {noun}")
    last = pieces[-1]
    columns = {name: np.concatenate([piece[name] for piece in pieces]) for name in last.columns}
    return replace(last, columns=columns, rows=np.concatenate([piece.rows for piece in pieces]))


def read_chunks(
    path: str | os.PathLike[str], columns: Sequence[Column], headers: Sequence[str] | None = None
) -> Iterator[Table]:
    """The table in pieces, at least one, in constant memory. Raises InputError as it goes."""
    path = Path(path)
    with open_sources(path) as sources:
        if headers is None:
            header = find_header(path, sources, columns)
        else:
            header = supplied_header(path, sources, columns, headers)
        rows = _data_rows(header)
        size = min(CHUNK_ROWS, _CHUNK_CELLS // len(header.cells))
        batch = list(itertools.islice(rows, size))
        if not batch:
            raise InputError(f"{path}: no rows below the header in row {header.row}")
        numbers = NumberParser(header.source.separator)
        fewest = _fewest_cells(header, [cells for _, cells in batch[:_SAMPLE_ROWS]])
        numeric = [field.index for field in header.fields if field.column.kind != "text"]
        checks = {field.index: UnitCheck(field.column) for field in header.fields}
        while batch:
            lines = np.array([number for number, _ in batch])
            grid = list(zip(*(_full_row(path, header, row, fewest) for row in batch), strict=True))
            numbers.learn(cell for index in numeric for cell in grid[index])
            found = {
                field.column.name: _values(
                    path, field, grid[field.index], lines, numbers, checks[field.index]
                )
                for field in header.fields
            }
            yield Table(path, found, lines, header.unused, header.source.progress(batch[-1][0]))
            batch = list(itertools.islice(rows, size))


def _data_rows(header: Header) -> Iterator[Row]:
    """Leaves out empty rows, comments, rules, and the header where joined files repeat it."""
    for number, cells in header.source.rows():
        if number <= header.row or not cells:
            continue
        # Most rows start with a plain number, and need no closer look.
        if not cells[0][-1:].isdigit() or cells[0][0] in "#%/`" or cells[0] == header.cells[0]:
            text = "".join(cells).strip()
            comment = cells[0].startswith(("#", "%", "//", "```")) and not _is_data(header, cells)
            if comment or not text.strip("-=:+ ") or list(map(str.strip, cells)) == header.cells:
                continue
        yield number, cells


def _is_data(header: Header, cells: list[str]) -> bool:
    """Whether a row that starts like a comment is data after all: `#3` may label a pose."""
    labelled = all(field.index or field.column.kind == "text" for field in header.fields)
    pattern = r"#[A-Z][A-Z/0]+[!?]?"  # a spreadsheet's error, such as #REF!
    if labelled:
        pattern += r"|#\d+"
    return bool(re.fullmatch(pattern, cells[0].strip())) and any(map(is_number, cells[1:]))


def _fewest_cells(header: Header, sample: list[list[str]]) -> int:
    """A row may leave out the trailing cells that are not numbers in most rows, such as notes."""
    if header.source.sheet:
        return 0
    if header.source.separator == " ":  # nothing would show which cell is the missing one
        return len(header.cells)
    for count in range(len(header.cells), 0, -1):
        if 2 * sum(is_number("".join(row[count - 1 : count])) for row in sample) >= len(sample):
            return count
    return 0


def _full_row(path: Path, header: Header, row: Row, fewest: int) -> list[str]:
    """The row with as many cells as the header. A log's damaged row becomes an empty one."""
    number, cells = row
    width = len(header.cells)
    if len(cells) == width:
        return cells
    extra = not header.source.sheet and "".join(cells[width:]).strip()
    if len(cells) < fewest and all(field.column.gaps for field in header.fields):
        return [""] * width
    if extra or len(cells) < fewest:
        commas = extra and header.source.separator == ","
        hint = "; decimal commas need quotes, or semicolons between cells" if commas else ""
        raise InputError(f"{path}, row {number}: {len(cells)} cells under {width} headers{hint}")
    return (cells + [""] * width)[:width]


def _values(
    path: Path,
    field: Field,
    cells: Sequence[str],
    rows: Array,
    numbers: NumberParser,
    unit_check: UnitCheck,
) -> Array:
    """One column of a chunk, in SI units. `rows` numbers its cells for any error."""
    column = field.column

    def problem(index: int, text: str) -> InputError:
        return InputError(f"{path}, row {rows[index]}, column '{field.header}': {text}")

    if column.kind == "text":
        return np.array([cell.strip() for cell in cells], dtype=object)
    try:
        values = numbers.parse(cells, clock=column.kind == "time" and field.scale in (None, 1))
    except CellError as error:
        raise problem(error.index, str(error)) from None
    absent = ~(np.abs(values) < _LARGEST)
    if absent.any() and not column.gaps:
        cell = cells[int(absent.argmax())].strip()
        text = f"'{cell[:40]}' is not a finite number" if cell else "the cell is empty"
        raise problem(int(absent.argmax()), text)
    values[absent] = np.nan
    if field.scale is not None:
        return values * field.scale
    if (first := unit_check.first_too_large(values)) is not None:
        si = next(iter(UNITS[column.kind]))
        other = _LIKELY_UNITS.get(column.kind, si)
        raise problem(
            first,
            f"{values[first]:g} is too large to be in {si}. Is it in {other}? Put the unit in "
            f"the header: `{field.header} [{other}]`, or `{field.header} [{si}]` if it is right",
        )
    return values
