"""The figure of an identification: the error before and after, and the stiffnesses found."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

import numpy as np

from flexkin_ros.identification.findings import CONFIDENCE, Errors, Estimate
from flexkin_ros.identification.identify import Identification
from flexkin_ros.plotting import COLORS, figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARGIN = 3  # times the largest stiffness, and under the smallest
_SERIES = (("before", "nominal", COLORS["rigid"]), ("after", "fitted", COLORS["estimated"]))


def plot_identification(found: Identification, path: str | os.PathLike[str]) -> None:
    """Write the figure, as PNG, SVG or PDF by the path's suffix."""
    springs = [e for e in found.estimates if e.unit.startswith("N") and e.status != "kept"]
    heights = [3.0] * len(found.errors)  # inches
    if springs:
        heights.append(1 + 0.25 * len(springs))
    with figure(path, (11, sum(heights) + 0.4)) as drawing:
        grid = drawing.add_gridspec(len(heights), 2, height_ratios=heights, width_ratios=(2, 1))
        drawing.suptitle(f"{found.description.name}: {found.data.kind}, {found.validation}")
        for k, errors in enumerate(found.errors):
            _errors(drawing.add_subplot(grid[k, 0]), drawing.add_subplot(grid[k, 1]), errors)
        if springs:
            _stiffnesses(drawing.add_subplot(grid[-1, :]), springs)


def _errors(by_row: Axes, by_size: Axes, errors: Errors) -> None:
    label = f"{errors.channel.name} error (m{errors.channel.unit})"
    for which, name, color in _SERIES:
        misses = np.maximum(1e3 * getattr(errors, which), 1e-6)
        by_row.semilogy(errors.rows, misses, ".", color=color, markersize=4, label=name)
        shares = np.linspace(0, 100, len(misses) + 1)[1:]
        by_size.semilogx(np.sort(misses), shares, ".-", color=color, markersize=2)
    if errors.suspect.any():
        points = errors.rows[errors.suspect], 1e3 * errors.after[errors.suspect]
        by_row.plot(*points, "o", color=COLORS["goal"], fillstyle="none", label="suspect")
    by_row.set(xlabel="row", ylabel=label)
    by_row.legend()
    by_size.set(xlabel=label, ylabel="rows within it (%)")


def _stiffnesses(axes: Axes, springs: list[Estimate]) -> None:
    from matplotlib.ticker import LogLocator

    numbers = np.array([[e.nominal, e.value, e.lower, e.upper] for e in springs])
    shown = numbers[np.isfinite(numbers) & (numbers > 0)]
    start = shown.min() / _MARGIN if shown.size else 1.0
    edge = _MARGIN * shown.max(initial=1.0)
    nominal, value, lower, upper = numbers.T
    places = np.arange(len(springs))
    color = COLORS["estimated"]
    label = f"fitted, {CONFIDENCE:.0%} interval"
    axes.hlines(places, np.maximum(lower, start), np.minimum(upper, edge), color=color)
    axes.plot(value, places, "o", color=color, label=label)
    if np.isfinite(nominal).any():
        axes.plot(nominal, places, "x", color=COLORS["rigid"], label="nominal")
    axes.set_yticks(places, [f"{e.name} ({e.unit})" for e in springs])
    axes.set(xscale="log", xlabel="stiffness; a line to the edge is not bounded there")
    axes.set(xlim=(start, edge), ylim=(len(springs) - 0.5, -0.5))
    if edge < 1000 * start:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.legend()
