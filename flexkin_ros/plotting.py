"""Figures that go straight to a file, with no display and no global state."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from flexkin_ros.errors import InputError, unknown
from flexkin_ros.files import atomic_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLORS = {"rigid": "#8a8f98", "estimated": "#1f77d0", "true": "#1f9d55", "goal": "#e8590c"}
_FORMATS = (".png", ".svg", ".pdf")
_STYLE = {
    "axes.grid": True,
    "grid.alpha": 0.3,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.fontsize": "small",
    "text.parse_math": False,  # a joint may have a dollar sign in its name
}


def check_plot_path(path: str | os.PathLike[str]) -> None:
    """Raise InputError now, before a long job, if its plot could not be written."""
    target = Path(path)
    if target.suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: {unknown('plot format', target.suffix, _FORMATS)}")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {target.parent}")


@contextmanager
def figure(path: str | os.PathLike[str], size: tuple[float, float] = (10, 6)) -> Iterator[Figure]:
    """Yield an empty figure, `size` in inches, and save it atomically when the block succeeds."""
    import matplotlib
    from matplotlib.figure import Figure

    check_plot_path(path)
    style = {key: value for key, value in _STYLE.items() if key in matplotlib.rcParams}
    with matplotlib.rc_context(style):  # type: ignore[arg-type]
        drawing = Figure(figsize=size, constrained_layout=True)
        yield drawing
        for axes in drawing.axes:
            for axis in (axes.xaxis, axes.yaxis):
                if axis.get_scale() == "log":  # its default labels are mathtext, which is off
                    axis.set_major_formatter("{x:g}")
                    axis.set_minor_formatter("")
        with atomic_path(path) as scratch:
            drawing.savefig(scratch, dpi=120)
