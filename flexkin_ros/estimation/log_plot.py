"""The figure of an estimated log, drawn from a bounded number of its rows."""

from __future__ import annotations

import os

import numpy as np

from flexkin_ros import plotting
from flexkin_ros.arrays import Array
from flexkin_ros.description.data import AXES, Description
from flexkin_ros.estimation.log import FORCE, POSITION, RIGID, Block, Status, stack

_MAX_POINTS = 6000


class LogPlot:
    """Thins a long log as it goes. Of each run of rows it keeps a bad one, or the most bent."""

    def __init__(self, description: Description) -> None:
        self._description = description
        self.rows: Block = {}
        self._seen, self._stride = 0, 1

    def add(self, block: Block) -> None:
        block = {**block, "row": self._seen + np.arange(len(block["time"]))}
        self._seen += len(block["time"])
        while self._seen > self._stride * _MAX_POINTS:
            self._stride *= 2
        rows = {name: np.append(self.rows.get(name, []), part) for name, part in block.items()}
        offset = np.abs(stack(rows, POSITION) - stack(rows, RIGID)).sum(axis=1)
        run = rows["row"] // self._stride
        order = np.lexsort((-offset, -rows["status"], run))
        keep = order[np.unique(run[order], return_index=True)[1]]
        self.rows = {name: part[keep] for name, part in rows.items()}

    def save(self, path: str | os.PathLike[str]) -> None:
        rows, beams = self.rows, self._description.beams
        position, good = stack(rows, POSITION), rows["status"] == Status.GOOD
        panels: list[tuple[str, tuple[str, ...], Array]] = [
            ("TCP position (mm)", AXES, 1e3 * position),
            ("TCP less rigid TCP (mm)", AXES, 1e3 * (position - stack(rows, RIGID))),
        ]
        if beams:
            bends = stack(rows, [f"{beam}_deflection" for beam in beams])
            panels.append(("Tip deflection (mm)", tuple(beams), 1e3 * bends))
        if FORCE[0] in rows:
            panels.append(("Unknown TCP force (N)", AXES, stack(rows, FORCE)))
        start = next(iter(rows["time"][np.isfinite(rows["time"])]), 0.0)
        origin = start if abs(start) > 1e4 else 0.0  # a date, in all likelihood
        time = rows["time"] - origin
        with plotting.figure(path, (10, 2.3 * len(panels))) as drawing:
            column = drawing.subplots(len(panels), sharex=True)
            for axes, (label, names, values) in zip(column, panels, strict=True):
                lines = axes.plot(time, np.where(good[:, None], values, np.nan), linewidth=1)
                axes.legend(lines, names, loc="upper left", bbox_to_anchor=(1, 1))
                axes.set_ylabel(label)
                if not good.all():
                    foot = axes.get_xaxis_transform()
                    axes.vlines(time[~good], 0, 0.08, color="red", transform=foot)
            note = "" if good.all() else " (red: rows that are not good)"
            column[0].set_title(f"{self._description.name}: estimate{note}")
            column[-1].set_xlabel(f"Time since {origin:.3f} (s)" if origin else "Time (s)")
