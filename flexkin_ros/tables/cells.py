"""Numbers as people and spreadsheets write them. What could mean two things is refused."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import datetime, timezone

import numpy as np

from flexkin_ros.arrays import Array

_EMPTY = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "\u2013", "\u2014"}
_PLAIN = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?")
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: just over one, or over a thousand
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' \u2019])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?")
_CLOCK = re.compile(
    r"(?:(\d{4})-(\d\d)-(\d\d)[t ])?(\d+):(\d\d):(\d\d(?:[.,]\d+)?) ?(z|[-+]\d\d:?\d\d)?"
)


class CellError(ValueError):
    """Why the cell at `index` is not a number."""

    def __init__(self, message: str, index: int) -> None:
        super().__init__(message)
        self.index = index


def is_number(cell: str) -> bool:
    """Whether a cell holds a plain number, with a decimal point or a decimal comma."""
    return _PLAIN.fullmatch(_tidy(cell)) is not None


class NumberParser:
    """Reads the numbers of one file, and learns its decimal marks from the clear ones."""

    def __init__(self, separator: str) -> None:
        self._separator = separator
        self._marks = ""

    def learn(self, cells: Iterable[str]) -> None:
        """Note which decimal marks these cells use where there can be no doubt."""
        joined = "\0".join(cells)
        for mark in ".,":
            if mark in joined and mark not in self._marks:
                texts = (_tidy(cell) for cell in joined.split("\0") if mark in cell)
                if any(_decimal_mark(text) == mark for text in texts):
                    self._marks += mark

    @property
    def _comma_is_decimal(self) -> bool:
        """Whether 1,234 is just over one. Spreadsheets use semicolons where commas are decimal."""
        return self._marks == "," or (self._separator == ";" and not self._marks)

    @property
    def _point_is_decimal(self) -> bool:
        return "," not in self._marks

    def parse(self, cells: Sequence[str], clock: bool = False) -> Array:
        """Floats, with NaN for the empty cells. `clock` also takes dates and times of day, as s."""
        joined = "\0".join(cells)
        try:  # numpy converts a whole column at once, if every cell is plain
            if self._point_is_decimal and "," not in joined and "_" not in joined:
                return np.array(cells, dtype=float)
            if self._comma_is_decimal and "." not in joined and "_" not in joined:
                return np.array([cell.replace(",", ".") for cell in cells], dtype=float)
        except ValueError:
            pass
        values = np.empty(len(cells))
        for index, cell in enumerate(cells):
            try:
                values[index] = self._number(_tidy(cell), clock)
            except ValueError as error:
                raise CellError(f"'{cell.strip()[:40]}' {error}", index) from None
        return values

    def _number(self, text: str, clock: bool) -> float:
        if text in _EMPTY:
            return math.nan
        if _AMBIGUOUS.fullmatch(text):
            if not (self._comma_is_decimal if "," in text else self._point_is_decimal):
                raise ValueError(
                    f"may mean {text.replace(',', '.')} or {re.sub('[.,]', '', text)}; save the "
                    "table with one decimal mark, and no thousands separators"
                )
        elif grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped[1], "")
        if _PLAIN.fullmatch(text) or text.lstrip("+-") in ("inf", "infinity"):
            return float(text.replace(",", "."))
        if clock and (timestamp := _CLOCK.fullmatch(text)):
            return _seconds(timestamp)
        if re.fullmatch(r"[-+]?[\d.,]+ ?[a-z°\u03bc\"]+", text):
            raise ValueError("is not a number; a unit belongs in the header, as in `x [mm]`")
        if clock:
            raise ValueError("is not a number of seconds, nor an ISO 8601 time")
        raise ValueError("is not a number")


def _decimal_mark(text: str) -> str:
    """The mark that a number clearly has, if any."""
    if grouped := _GROUPED.fullmatch(text):
        return (grouped[3] or "")[:1]
    return re.sub("[^.,]", "", text) if _PLAIN.fullmatch(text) else ""


def _tidy(cell: str) -> str:
    """A cell in plain lower-case characters, without the quotes that spreadsheets add."""
    if not cell.isascii():
        # Normalising would turn these into ordinary digits, and 10² into 102.
        cell = unicodedata.normalize("NFKC", re.sub("[²³¹½¼¾]", "?", cell))
        cell = re.sub("[\u2212\u2013](?=[\\d.,])", "-", re.sub("[\u200b\u200e\ufeff]", "", cell))
    return cell.strip().lstrip("'=").strip("\"'").lower()


def _seconds(timestamp: re.Match[str]) -> float:
    year, month, day, hours, minutes, seconds, zone = timestamp.groups()
    total = 3600 * int(hours) + 60 * int(minutes) + float(seconds.replace(",", "."))
    if zone and zone != "z":
        total -= 3600 * int(zone[:3]) + 60 * int(zone[0] + zone[-2:])
    if year:
        total += datetime(int(year), int(month), int(day), tzinfo=timezone.utc).timestamp()
    return total
