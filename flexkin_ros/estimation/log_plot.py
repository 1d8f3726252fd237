"""The figure of an estimated log, drawn from a bounded number of its rows."""

from __future__ import annotations

import os

import numpy as np

from flexkin_ros import plotting
from flexkin_ros.arrays import Array
from flexkin_ros.description.data import AXES, Description
from flexkin_ros.estimation.log import FORCE, POSITION, RIGID, Block, Status, stack

_MAX_POINTS = 6000
_MM_PER_M = 1e3
# A log that starts later than this, in s, is taken to carry dates, and is drawn from its start.
_LATEST_START = 1e4
_WIDTH = 10  # inches
_PANEL_HEIGHT = 2.3  # inches
# The red marks of rows that are not good are this share of a panel high.
_MARK_HEIGHT = 0.08


class LogPlot:
    """Thins a long log as it goes. Of each run of rows it keeps a bad one, or the most bent."""

    def __init__(self, description: Description) -> None:
        self._description = description
        self.rows: Block = {}
        self._row_count = 0
        self._stride = 1

    def add(self, block: Block) -> None:
        """Take the next block, and thin the rows that are kept so that they stay bounded."""
        block = {**block, "row": self._row_count + np.arange(len(block["time"]))}
        self._row_count += len(block["time"])
        while self._row_count > self._stride * _MAX_POINTS:
            self._stride *= 2
        rows = {name: np.append(self.rows.get(name, []), part) for name, part in block.items()}
        offset = np.abs(stack(rows, POSITION) - stack(rows, RIGID)).sum(axis=1)
        run = rows["row"] // self._stride
        order = np.lexsort((-offset, -rows["status"], run))
        keep = order[np.unique(run[order], return_index=True)[1]]
        self.rows = {name: part[keep] for name, part in rows.items()}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Draw the TCP's position, the deflections and the force over time into a file."""
        rows = self.rows
        beams = self._description.beams
        position = stack(rows, POSITION)
        good = rows["status"] == Status.GOOD
        panels: list[tuple[str, tuple[str, ...], Array]] = [
            ("TCP position (mm)", AXES, _MM_PER_M * position),
            ("TCP less rigid TCP (mm)", AXES, _MM_PER_M * (position - stack(rows, RIGID))),
        ]
        if beams:
            deflections = stack(rows, [f"{beam}_deflection" for beam in beams])
            panels.append(("Tip deflection (mm)", tuple(beams), _MM_PER_M * deflections))
        if FORCE[0] in rows:
            panels.append(("Unknown TCP force (N)", AXES, stack(rows, FORCE)))
        start = next(iter(rows["time"][np.isfinite(rows["time"])]), 0.0)
        origin = start if abs(start) > _LATEST_START else 0.0
        time = rows["time"] - origin
        with plotting.figure(path, (_WIDTH, _PANEL_HEIGHT * len(panels))) as drawing:
            column = drawing.subplots(len(panels), sharex=True)
            for axes, (label, names, values) in zip(column, panels, strict=True):
                lines = axes.plot(time, np.where(good[:, None], values, np.nan), linewidth=1)
                axes.legend(lines, names, loc="upper left", bbox_to_anchor=(1, 1))
                axes.set_ylabel(label)
                if not good.all():
                    foot = axes.get_xaxis_transform()
                    axes.vlines(time[~good], 0, _MARK_HEIGHT, color="red", transform=foot)
            note = "" if good.all() else " (red: rows that are not good)"
            column[0].set_title(f"{self._description.name}: estimate{note}")
            column[-1].set_xlabel(f"Time since {origin:.3f} (s)" if origin else "Time (s)")
