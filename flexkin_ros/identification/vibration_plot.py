"""The figure of a fit to ringing: the strongest rests, and the frequency at every one."""

from __future__ import annotations

from pathlib import Path

from flexkin_ros.identification.vibration import Vibration
from flexkin_ros.plotting import COLORS, figure

_SHOWN_RESTS = 3


def plot_vibration(found: Vibration, path: Path) -> None:
    """Write the figure, as PNG, SVG or PDF by the path's suffix."""
    shown = found.traces[:_SHOWN_RESTS]
    with figure(path, (10, 2.2 * (len(shown) + 1))) as drawing:
        *panels, overview = drawing.subplots(len(shown) + 1, 1)
        for panel, trace in zip(panels, shown, strict=True):
            panel.plot(trace.time, trace.measured, color=COLORS["true"], label="log, less drift")
            panel.plot(trace.time, trace.fitted, color=COLORS["estimated"], label="fitted")
            panel.set(ylabel=f"{trace.signal} [SI]")
        panels[0].set(title=f"{found.description.name}: ringing after moves")
        panels[0].legend()
        starts = [trace.time[0] for trace in found.traces]
        described = [trace.nominal_frequency for trace in found.traces]
        fitted = [trace.frequency for trace in found.traces]
        overview.plot(starts, described, "o", color=COLORS["rigid"], label="as described")
        overview.plot(starts, fitted, "o", color=COLORS["estimated"], label="fitted")
        overview.set(xlabel="time [s]", ylabel="strongest mode [Hz]")
        overview.legend()
