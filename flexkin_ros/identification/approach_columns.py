"""Reads the columns that say in which direction each joint last moved."""

from __future__ import annotations

import math

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.errors import InputError
from flexkin_ros.identification.layout import APPROACH
from flexkin_ros.tables import Table

_SYMBOLS = {"": 0.0, "nan": 0.0, "+": 1.0, "-": -1.0}
# Words such as `cw` or `left` are not here, since their sign depends on where the reader stands.
_WORDS = {
    **dict.fromkeys(("up", "positive", "pos", "plus", "forward", "increasing"), 1.0),
    **dict.fromkeys(("down", "negative", "neg", "minus", "backward", "decreasing"), -1.0),
    "reverse": -1.0,
}
_LONGEST_QUOTE = 40  # characters of a cell in a message


def read_approach(description: Description, table: Table) -> tuple[Array | None, list[str]]:
    """The sign of each joint's last motion in each row, and notes on how the columns were read.

    A joint takes its own column, or else the common one. The signs are None if no column has any.
    Raises InputError for a stray cell among numeric signs.
    """
    own_names = [f"{joint}_{APPROACH}" for joint in description.actuated]
    signs = {}
    notes = []
    for name in (APPROACH, *own_names):
        cells = table.columns.get(name, ())
        numeric = np.array([_numeric_sign(cell) for cell in cells])
        worded = np.array([_WORDS.get(cell.casefold(), math.nan) for cell in cells])
        column = np.where(np.isnan(worded), numeric, worded)
        if np.isnan(column).any():
            row = int(np.isnan(column).argmax())
            stray = table[name][row][:_LONGEST_QUOTE]
            if np.nan_to_num(numeric).any():
                raise InputError(
                    f"{table.where(row)}: {name} is '{stray}'; it must be +1, -1, "
                    "or empty if it is not known"
                )
            notes.append(
                f"Not used: {name}, since '{stray}' in row {table.rows[row]} is no direction of a "
                "joint. Write +1 where it last moved in its positive direction, or else -1."
            )
        elif column.any():
            signs[name] = column
            if np.isfinite(worded).any():
                notes.append(_note_on_words(name, table[name]))
    if not signs:
        return None, notes
    common = signs.get(APPROACH, np.zeros(len(table)))
    return np.transpose([signs.get(name, common) for name in own_names]), notes


def _numeric_sign(cell: str) -> float:
    """+1, -1, or 0 for an empty cell. Anything else is NaN."""
    text = cell.lower().replace(",", ".").replace("\N{MINUS SIGN}", "-")
    if text in _SYMBOLS:
        return _SYMBOLS[text]
    try:
        value = float(text)
    except ValueError:
        return math.nan
    return value if value in (-1, 0, 1) else math.nan


def _note_on_words(name: str, cells: Array) -> str:
    spellings = {cell.casefold(): cell for cell in cells if cell.casefold() in _WORDS}
    meanings = ", ".join(f"'{cell}' as {_WORDS[word]:+.0f}" for word, cell in spellings.items())
    return f"The column {name} is read with {meanings}; +1 means that a joint's position grew."
