"""The scene's text, placed in front of the robot, clear of it, and inside the window."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.visualization.body import Placement
from flexkin_ros.visualization.framing import Framing
from flexkin_ros.visualization.shapes import RAMP, TCP_COLORS, TEXT, Shape, length_text
from flexkin_ros.visualization.sight import Sight

CAPTION = "deflection drawn x"
# In hundredths of the robot's radius, as they appear at the distance of its centre.
_HEIGHT = 6.0
_LETTER = 0.5 * _HEIGHT  # a generous mean width
_LINE = 7.0
_MARGIN = 4.0
_LEGEND_WIDTH = 76.0
_BAR_LENGTH = 50.0
_BAR_WIDTH = 3.0
_LEADER_WIDTH = 0.25
_LEADER_LENGTHS = (18.0, 30.0, 45.0)
# Where the TCP's label may stand, best first: a leader's far end, counted from the TCP.
_LEADER_ANGLES = np.radians([-30, 30, -150, 150, -70, 70, -110, 110])
_LEADER_DIRECTIONS = np.column_stack([np.cos(_LEADER_ANGLES), np.sin(_LEADER_ANGLES)])
_LEADERS = np.vstack([length * _LEADER_DIRECTIONS for length in _LEADER_LENGTHS])
_PROBES = np.outer(np.linspace(-1, 1, 5), [1, 0])  # along a label, in half widths
_BEHIND = 2.0  # a `Sight.scale_at` that is beyond the whole robot


class Labels:
    """Text that is nearer to the camera is made smaller, so that all of it looks one size."""

    def __init__(self, view: Framing, sight: Sight) -> None:
        self._sight = sight
        self._unit = 0.01 * view.radius
        self._limit = sight.corner - _MARGIN * self._unit
        self._legend_scale = float(sight.scale_at(view.center + view.radius * sight.to_camera))
        self._leader = 0  # the row of _LEADERS in use

    def callout(self, text: str, tcp: Array, scale: float, obstacles: Placement) -> Iterator[Shape]:
        """A line from the TCP to its label, which stands at `scale`, as in `Sight.scale_at`.

        The label keeps its side of the TCP until it would overlap one of the `obstacles`.
        """
        unit = self._unit
        half_size = np.array([self._width(text), _HEIGHT * unit]) / 2
        to_middle = np.sign(_LEADERS) * [half_size[0] + unit, 0]
        places = self._sight.on_screen(tcp) + unit * _LEADERS + to_middle
        if self._overlap(places[self._leader], half_size, obstacles):
            overlaps = self._overlap(places, half_size, obstacles)
            if overlaps.min() < overlaps[self._leader]:
                self._leader = int(overlaps.argmin())
        place = np.clip(places[self._leader], half_size - self._limit, self._limit - half_size)
        end = self._sight.in_space(place - to_middle[self._leader], scale)
        points = [tcp.tolist(), end.tolist()]
        yield Shape("deflection", 2, "lines", (_LEADER_WIDTH * unit, 0.0, 0.0), TEXT, points=points)
        yield self._text("deflection", 1, text, place, scale)

    def legend(self, factor: float, full_scale: float, names: Sequence[str]) -> Iterator[Shape]:
        """In the top left corner: the exaggeration, the colour scale, and these TCPs' colours.

        Each row is centred, as RViz centres text and does not tell its width.
        """
        unit = self._unit
        scale = self._legend_scale
        top_middle = self._limit * [-1, 1] + [_LEGEND_WIDTH * unit / 2, 0]
        rows = top_middle - np.outer(np.arange(4) + 0.5, [0, _LINE * unit])
        caption_row, range_row, bar_row, names_row = rows
        yield self._text("legend", 0, f"{CAPTION}{factor:.7g}", caption_row, scale)
        yield self._text("legend", 1, f"0 to {length_text(full_scale)}", range_row, scale)
        bar = bar_row + np.outer(np.linspace(-0.5, 0.5, len(RAMP)), [_BAR_LENGTH * unit, 0])
        points = self._sight.in_space(bar, scale).tolist()
        colors = [(*color, 1.0) for color in RAMP.tolist()]
        size = (_BAR_WIDTH * unit * scale, 0.0, 0.0)
        yield Shape("legend", 2, "strip", size, TEXT, points=points, colors=colors)
        widths = np.array([self._width(f"{name} ") for name in names])
        middles = widths.cumsum() - widths / 2 - widths.sum() / 2
        for name, middle in zip(names, middles, strict=True):
            number = 3 + list(TCP_COLORS).index(name)
            text = self._text("legend", number, name, names_row + np.array([middle, 0]), scale)
            yield text._replace(color=TCP_COLORS[name])

    def _overlap(self, places: Array, half_size: Array, obstacles: Placement) -> Array:
        """For a label at each place, how many of its probes meet an obstacle or the edge."""
        probes = places[..., None, :] + _PROBES * half_size
        behind = self._sight.in_space(probes, _BEHIND)
        is_over_robot = self._sight.blocked_by(obstacles, behind, half_size[1]).any(axis=-1)
        is_outside = (np.abs(probes) > self._limit - [0, half_size[1]]).any(axis=-1)
        return (is_over_robot | is_outside).sum(axis=-1)

    def _width(self, text: str) -> float:
        return len(text) * _LETTER * self._unit

    def _text(self, layer: str, number: int, text: str, place: Array, scale: float) -> Shape:
        height = _HEIGHT * self._unit * scale
        # RViz 2 takes the width of a space from x; left to itself, it makes that about a metre.
        size = (0.6 * height, 0.0, height)
        position = self._sight.in_space(place, scale).tolist()
        return Shape(layer, number, "text", size, TEXT, position, text=text)
