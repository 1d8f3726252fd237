"""The part of the browser's panel that only shows: legend, errors, their plot, and messages."""

from __future__ import annotations

import html
import math
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import viser

from flexkin_ros.arrays import Array
from flexkin_ros.visualization.shapes import SMALLEST_IN_MM, TCP_COLORS, Shape, length_text

_WINDOW = 6.0  # s that the plot spans
_REWIND = 1.0  # s; a longer step back is a bag that began again, and a shorter one a late topic
_MOST_SAMPLES = 2000
_AXIS = {
    "stroke": "#9aa3b5",
    "grid": {"stroke": "#ffffff14"},
    "labelSize": 18,
    "labelFont": "12px sans-serif",
}
_PROBLEM = "border-left:3px solid #ff6b5e;background:#ff6b5e22;padding:.4em .6em;margin:.3em 0"


class Readout:
    """Call `record` with every frame, and `refresh` a few times a second."""

    def __init__(self, gui: viser.GuiApi) -> None:
        self._history: deque[tuple[float, float, float]] = deque(maxlen=_MOST_SAMPLES)
        self._unit = "mm"
        self._problems = gui.add_html("")
        self._legend = gui.add_html("")
        self._errors = gui.add_html("")
        options: dict[str, Any] = {
            "series": (
                {},
                *(
                    {"label": n, "stroke": _css(TCP_COLORS[n]), "width": 1.5}
                    for n in ("rigid", "estimated")
                ),
            ),
            "scales": {"x": {"time": False, "range": (-_WINDOW, 0)}, "y": {"range": (0, None)}},
            "axes": _axes("mm"),
            "legend": {"show": False},
            "padding": (10, 10, 0, 0),
        }
        self._plot = gui.add_uplot(tuple(np.zeros((3, 1))), height=180, **options)

    def record(self, time: float, rigid: Array, estimated: Array, true: Array | None) -> None:
        """Note the TCPs, in m, at a time in s. With no true one, the estimate stands in for it."""
        history = self._history
        if history and time < history[-1][0] - _REWIND:
            history.clear()
        if not history or time > history[-1][0]:
            rigid_error = math.dist(rigid, estimated if true is None else true)
            estimated_error = math.nan if true is None else math.dist(estimated, true)
            history.append((time, rigid_error, estimated_error))
        while history[0][0] < time - _WINDOW:
            history.popleft()

    def refresh(self, legend: Iterable[Shape], problems: Iterable[str]) -> None:
        """Show the scene's legend, and each problem as plain text."""
        self._problems.content = _block(
            f'<div role="alert" style="{_PROBLEM}">{html.escape(text)}</div>' for text in problems
        )
        self._legend.content = _block(map(_legend_entry, legend))
        if not self._history:
            return
        times, rigid, estimated = np.array(self._history).T
        unit = "mm" if rigid.max() > SMALLEST_IN_MM else "µm"
        per_metre = {"mm": 1e3, "µm": 1e6}[unit]
        if unit != self._unit:
            self._unit = unit
            self._plot.axes = _axes(unit)
        self._plot.data = (times - times[-1], *(np.nan_to_num([rigid, estimated]) * per_metre))
        figures = {"rigid": rigid[-1]}
        if np.isnan(estimated[-1]):
            title = "Distance from the estimated TCP"
        else:
            title = "Distance from the true TCP"
            figures["estimated"] = estimated[-1]
        cells = "".join(_figure(name, value) for name, value in figures.items())
        self._errors.content = _block([f'<b>{title}</b><div style="display:flex">{cells}</div>'])


def _axes(unit: str) -> Any:
    return {"label": "time, s", "size": 28, **_AXIS}, {"label": unit, "size": 48, **_AXIS}


def _figure(name: str, length: float) -> str:
    number = f'<div style="font-size:1.6em;font-weight:600">{_escape(length_text(length))}</div>'
    return f'<div style="flex:1;color:{_css(TCP_COLORS[name])}">{name}{number}</div>'


def _legend_entry(shape: Shape) -> str:
    if shape.kind == "strip":
        ramp = f"linear-gradient(90deg,{','.join(map(_css, shape.colors))})"
        return f'<div style="height:8px;border-radius:4px;margin:3px 0;background:{ramp}"></div>'
    if shape.text in TCP_COLORS:
        style = f"color:{_css(shape.color)};margin-right:.9em"
        return f'<span style="{style}">&#9679;&nbsp;{shape.text}</span> '
    return f"<div>{_escape(shape.text)}</div>"


def _escape(text: str) -> str:
    return html.escape(text).replace(" um", " µm")


def _block(parts: Iterable[str]) -> str:
    inner = "".join(parts)
    style = "padding:.2em .8em .6em;font-size:.85em;overflow-wrap:anywhere"
    return f'<div style="{style}">{inner}</div>' if inner else ""


def _css(color: Sequence[float]) -> str:
    return "rgb({:.0f},{:.0f},{:.0f})".format(*(255 * channel for channel in color[:3]))
