"""The scene's text, placed in front of the robot and inside the window."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.visualization.framing import Framing
from flexkin_ros.visualization.shapes import RAMP, TCP_COLORS, TEXT, Shape, length_text
from flexkin_ros.visualization.sight import Sight

CAPTION = "deflection drawn x"
# In hundredths of the robot's radius, as they appear at the distance of its centre.
_HEIGHT = 6.0
_LETTER = 0.5 * _HEIGHT  # a generous mean width
_LINE = 8.0
_MARGIN = 4.0
_BAR_LENGTH = 40.0
_CALLOUT = (16.0, -10.0)  # from the TCP to where its label begins


class Labels:
    """Text that is nearer to the camera is made smaller, so that all of it looks one size."""

    def __init__(self, view: Framing, sight: Sight) -> None:
        self._sight = sight
        self._unit = 0.01 * view.radius
        self._limit = sight.corner - _MARGIN * self._unit
        self._legend_scale = float(sight.scale_at(view.center + view.radius * sight.to_camera))

    def callout(self, text: str, tcp: Array, scale: float) -> Iterator[Shape]:
        """A line from the TCP to its label, which stands at `scale`, as in `Sight.scale_at`."""
        unit = self._unit
        half = np.array([self._width(text), _HEIGHT * unit]) / 2
        seen = self._sight.on_screen(tcp)
        side = 1 if seen[0] + _CALLOUT[0] * unit + 2 * half[0] < self._limit[0] else -1
        place = seen + unit * np.array([side * _CALLOUT[0], _CALLOUT[1]]) + [side * half[0], 0]
        place = np.clip(place, half - self._limit, self._limit - half)
        end = self._sight.in_space(place - [side * (half[0] + unit), 0], scale)
        points = [tcp.tolist(), end.tolist()]
        yield Shape("deflection", 2, "lines", (0.25 * unit, 0.0, 0.0), TEXT, points=points)
        yield self._text("deflection", 1, text, place, scale)

    def legend(self, factor: float, full_scale: float, names: Iterable[str]) -> Iterator[Shape]:
        """In the top left corner: the exaggeration, the colour scale, and these TCPs' colours."""
        unit = self._unit
        scale = self._legend_scale

        def start_of(row: int) -> Array:
            return self._limit * [-1, 1] - [0, (row + 0.5) * _LINE * unit]

        def line(number: int, row: int, text: str) -> Shape:
            place = start_of(row) + np.array([self._width(text) / 2, 0])
            return self._text("legend", number, text, place, scale)

        yield line(0, 0, f"{CAPTION}{factor:.7g}")
        yield line(1, 2, f"0 to {length_text(full_scale)}")
        bar = start_of(1) + np.outer(np.linspace(0, _BAR_LENGTH * unit, len(RAMP)), [1, 0])
        points = self._sight.in_space(bar, scale).tolist()
        colors = [(*color, 1.0) for color in RAMP.tolist()]
        size = (3 * unit * scale, 0.0, 0.0)
        yield Shape("legend", 2, "strip", size, TEXT, points=points, colors=colors)
        for row, name in enumerate(names, start=3):
            number = 3 + list(TCP_COLORS).index(name)
            yield line(number, row, name)._replace(color=TCP_COLORS[name])

    def _width(self, text: str) -> float:
        return len(text) * _LETTER * self._unit

    def _text(self, layer: str, number: int, text: str, place: Array, scale: float) -> Shape:
        height = _HEIGHT * self._unit * scale
        # RViz 2 takes the width of a space from x; left to itself, it makes that about a metre.
        size = (0.6 * height, 0.0, height)
        position = self._sight.in_space(place, scale).tolist()
        return Shape(layer, number, "text", size, TEXT, position, text=text)
