"""The scene's plain data, which mirrors a ROS marker, and its colours."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.visualization.visuals import Color

BACKGROUND: Color = (0.09, 0.105, 0.14, 1.0)
TEXT: Color = (0.92, 0.93, 0.96, 1.0)
GHOST: Color = (0.85, 0.9, 1.0, 0.2)
TCP_COLORS: dict[str, Color] = {
    "rigid": (0.93, 0.95, 1.0, 1.0),
    "estimated": (1.0, 0.33, 0.72, 1.0),
    "true": (0.3, 0.95, 0.55, 1.0),
    "goal": (0.68, 0.6, 1.0, 1.0),
}
SMALLEST_IN_MM = 1e-5  # m; shorter lengths are written in micrometres
# From no deflection to full scale.
RAMP = np.array(
    [(0.2, 0.42, 0.95), (0.13, 0.76, 0.9), (0.98, 0.87, 0.3), (1.0, 0.55, 0.15), (0.93, 0.2, 0.16)]
)


class Shape(NamedTuple):
    """One thing to draw, in the base frame and in m. `layer` and `number` identify it.

    A box, cylinder or sphere has the extents `size`, and a mesh that scale, with its URI in `text`.
    A strip joins its `points`, which count from `position`, and lines join them in pairs, `size[0]`
    wide. An arrow runs between two points, with shaft width, head width and head length.
    Text is `size[2]` high.
    """

    layer: str
    number: int
    kind: str
    size: Sequence[float]
    color: Sequence[float]
    position: Sequence[float] = (0.0, 0.0, 0.0)
    quaternion: Sequence[float] = (0.0, 0.0, 0.0, 1.0)
    points: Sequence[Sequence[float]] = ()
    colors: Sequence[Sequence[float]] = ()
    text: str = ""


def ramp_colors(shares: Array) -> Array:
    """A row of red, green and blue for each share of the full scale."""
    knots = np.linspace(0, 1, len(RAMP))
    return np.column_stack([np.interp(shares, knots, channel) for channel in RAMP.T])


def length_text(length: float) -> str:
    """A length in m as mm, or under 0.01 mm as um (RViz's font has no µ), to three digits."""
    unit = "um" if 0 < length < SMALLEST_IN_MM else "mm"
    value = length * {"mm": 1e3, "um": 1e6}[unit]
    return f"{np.format_float_positional(round(value, 3), 3, fractional=False, trim='-')} {unit}"


def round_figures(value: float) -> tuple[float, float]:
    """The round figures just below and just above a positive value."""
    power = math.floor(math.log10(value))
    steps = [float(f"{step}e{power}") for step in (0.5, 1, 1.5, 2, 3, 5, 7.5, 10, 15)]
    return max(s for s in steps if s <= value), min(s for s in steps if s >= value)
