"""Writes CSV files a block of rows at a time. A file is either complete or untouched."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from flexkin_ros.errors import InputError
from flexkin_ros.files import atomic_path

_BLOCK_ROWS = 512


def check_output(
    path: str | os.PathLike[str], inputs: Iterable[str | os.PathLike[str] | None]
) -> None:
    """Raise InputError now, before a long job, if `path` is an input or cannot be written."""
    target = Path(path)
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {target.parent}")
    for source in filter(None, inputs):
        if target.exists() and Path(source).exists() and target.samefile(source):
            raise InputError(f"cannot write {path}: it is an input")
    if target.is_dir():
        raise InputError(f"cannot write {path}: it is a directory")
    if target.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError(f"cannot write {path}: tables are written as CSV, so name it .csv or .tsv")


@contextmanager
def csv_writer(path: str | os.PathLike[str]) -> Iterator[Callable[[Mapping[str, Any]], None]]:
    """Yield a function that appends equally long columns, by name; the first call sets the header.

    Numbers get 12 digits, `time` all that it has, and NaN an empty cell. A `.tsv` gets tabs.
    """
    separator = "\t" if Path(path).suffix.lower() == ".tsv" else ","
    names: list[str] = []

    def write(columns: Mapping[str, Any]) -> None:
        if not names:
            names.extend(columns)
            file.write(separator.join(map(_quoted, names)) + "\n")
        parts = [np.asarray(columns[name]) for name in names]
        for start in range(0, max(map(len, parts)), _BLOCK_ROWS):
            block = [part[start : start + _BLOCK_ROWS] for part in parts]
            formats, cells = zip(*map(_prepared, names, block), strict=True)
            line = separator.join(formats) + "\n"
            file.writelines(line % row for row in zip(*cells, strict=True))

    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        yield write


def write_table(path: str | os.PathLike[str], columns: Mapping[str, Any]) -> None:
    """Write whole columns at once."""
    with csv_writer(path) as write:
        write(columns)


def _prepared(name: str, values: Any) -> tuple[str, list[Any]]:
    """A format and the values for it, so that one operation formats a whole row."""
    if values.dtype.kind in "biu":
        return "%d", values.tolist()
    if values.dtype.kind != "f":
        return "%s", [_quoted(str(value)) for value in values]
    form = "%r" if name == "time" else "%.12g"
    numbers = (values + 0.0).tolist()  # adding zero turns -0 into 0
    if np.isnan(values).any():
        return "%s", ["" if math.isnan(number) else form % number for number in numbers]
    return form, numbers


def _quoted(text: str) -> str:
    """Text that a spreadsheet shows as it is, and never runs as a formula."""
    if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', text) else text
