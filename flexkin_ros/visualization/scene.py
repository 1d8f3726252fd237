"""One frame of the picture: the bent robot over its rigid self, the TCPs, and a legend."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.poses import quaternion_of
from flexkin_ros.visualization import MAX_EXAGGERATION
from flexkin_ros.visualization.body import Body, Part, Placement, Posture
from flexkin_ros.visualization.framing import frame
from flexkin_ros.visualization.labels import Labels
from flexkin_ros.visualization.shapes import (
    GHOST,
    TCP_COLORS,
    Shape,
    length_text,
    ramp_colors,
    round_figures,
)
from flexkin_ros.visualization.sight import Sight
from flexkin_ros.visualization.tcp_marks import TcpMarks, magnified

_SCALE_MEMORY = 30  # s for which the largest deflection sets the scale
_DRAWN_SHARE = 0.35  # of the robot's radius: the most that a full-scale deflection is drawn as
_ROUNDING = 1e-9  # m: a robot that bends less is rigid, and is not magnified
_VEIL = 0.4  # the opacity that the parts in front of the TCP have together
_GHOST_VEIL = 0.08  # the same for the rigid robot, whose pale colour would turn the TCP grey
_GHOST_THICKNESS = 0.97  # of the bent robot's, or the two flicker wherever they coincide
_FULL_BRIGHTNESS = 0.6  # a part painted darker stays darker, so that joints stand out from links
_DARKEST_SHADE = 0.5


@dataclass(frozen=True, eq=False)
class Moment:
    """What is known at one `time`, in s. Points are in the base frame, in m.

    `covariance` is that of the estimated TCP.
    """

    time: float
    posture: Posture
    covariance: Array | None = None
    true_tcp: Array | None = None
    goal: Array | None = None


class Scene:
    """Turns moments into shapes. An `exaggeration` of zero follows the recent deflections."""

    def __init__(self, body: Body, exaggeration: float = 0.0) -> None:
        self.body = body
        self.exaggeration = exaggeration
        self.framing = frame(body)
        self._sight = Sight(self.framing)
        self._labels = Labels(self.framing, self._sight)
        self._marks = TcpMarks(self.framing, self._sight)
        self._peaks: deque[float] = deque(maxlen=_SCALE_MEMORY)  # of each second, in m
        self._second: int | None = None
        self._moving = _moving_links(body)
        parts = body.sliced.parts
        self._paint = np.array([part.visual.color for part in parts]).reshape(-1, 4)
        self._is_tinted = np.array([part.link in self._moving for part in parts], dtype=bool)
        brightness = self._paint[:, :3].max(axis=1, keepdims=True)
        self._shade = np.clip(brightness / _FULL_BRIGHTNESS, _DARKEST_SHADE, 1)

    def draw(self, moment: Moment) -> list[Shape]:
        """Every shape of this frame. Trails and the colour scale remember earlier ones."""
        posture = moment.posture
        rigid = posture.rigid[-1, :3, 3]
        estimated = posture.bent[-1, :3, 3]
        true = np.full(3, np.nan) if moment.true_tcp is None else moment.true_tcp
        shifts = np.vstack([(posture.bent - posture.rigid)[:, :3, 3], true - rigid])
        scale = self._full_scale(moment.time, float(np.nanmax(np.linalg.norm(shifts, axis=1))))
        fitting_factor, _ = round_figures(_DRAWN_SHARE * self.framing.radius / scale)
        factor = self.exaggeration or max(1, fitting_factor)

        tcps = np.array([rigid, estimated, true])
        _, drawn_tcp, _ = magnified(tcps, factor)
        bent = self.body.sliced.place(posture, factor)
        boxes = self.body.sliced.boxes(bent)
        deflection = length_text(math.dist(rigid, estimated))
        label_scale = self._in_front_of(boxes, drawn_tcp)
        absent = {"true": moment.true_tcp is None, "goal": moment.goal is None}
        return [
            *self._bent_robot(bent, scale, self._hiding(boxes, drawn_tcp)),
            *self._rigid_robot(posture, drawn_tcp),
            *self._marks.tcps(tcps, factor, moment.covariance),
            *self._labels.callout(deflection, drawn_tcp, label_scale, boxes),
            *self._marks.trails(tcps, factor),
            *self._marks.goal(moment.goal, rigid, factor, scale),
            *self._labels.legend(factor, scale, [n for n in TCP_COLORS if not absent.get(n)]),
        ]

    def _full_scale(self, time: float, deflection: float) -> float:
        """The round deflection, in m, that the end of the colour ramp stands for."""
        if self._second != math.floor(time):
            self._second = math.floor(time)
            self._peaks.append(0.0)
        self._peaks[-1] = max(self._peaks[-1], deflection)
        peak = max(self._peaks)
        drawn = _DRAWN_SHARE * self.framing.radius
        _, rounded_up = round_figures(
            max(peak, drawn / MAX_EXAGGERATION) if peak > _ROUNDING else drawn
        )
        return rounded_up

    def _hiding(self, boxes: Placement, tcp: Array) -> Array:
        """Which boxes cover the middle half of the TCP's ball."""
        return self._sight.blocked_by(boxes, tcp, self._marks.ball_size / 4)

    def _in_front_of(self, boxes: Placement, tcp: Array) -> float:
        """The `Sight.scale_at` of a plane between the camera and the whole robot."""
        to_camera = self._sight.to_camera
        depths = (np.abs(to_camera @ boxes.axes) * boxes.sizes).sum(axis=1)
        fronts = np.vstack([boxes.centers + np.outer(depths / 2, to_camera), tcp])
        return float(self._sight.scale_at(fronts + self._marks.ball_size * to_camera).min())

    def _bent_robot(self, bent: Placement, scale: float, hiding: Array) -> Iterator[Shape]:
        colors = _veiled(self._paint, hiding, _VEIL)
        tints = ramp_colors(bent.deflections / scale) * self._shade
        colors[self._is_tinted, :3] = tints[self._is_tinted]
        return _solids("bent", self.body.sliced.parts, bent, colors.tolist())

    def _rigid_robot(self, posture: Posture, tcp: Array) -> Iterator[Shape]:
        whole = self.body.whole
        ghost = whole.place(posture, 0.0)
        ghost.sizes[~whole.is_mesh] *= _GHOST_THICKNESS
        hiding = self._hiding(whole.boxes(ghost), tcp)
        colors = _veiled(np.tile(GHOST, (len(whole.parts), 1)), hiding, _GHOST_VEIL)
        for shape in _solids("rigid", whole.parts, ghost, colors.tolist()):
            if whole.parts[shape.number].link in self._moving:
                yield shape


def _veiled(colors: Array, hiding: Array, opacity: float) -> Array:
    """The colours, with the n `hiding` ones at an alpha for which 1 - (1 - alpha)^n = opacity."""
    alpha = 1 - (1 - opacity) ** (1 / max(1, hiding.sum()))
    colors = colors.copy()
    colors[hiding, 3] = np.minimum(colors[hiding, 3], alpha)
    return colors


def _moving_links(body: Body) -> set[str]:
    """The links that the motors or any give can move."""
    description = body.model.description
    structure = body.model.structure
    return {beam.link for beam in description.beams.values()} | {
        name for name, link in structure.links.items() if link.segment.parent is not None
    }


def _solids(layer: str, parts: list[Part], placed: Placement, colors: list) -> Iterator[Shape]:
    rows = zip(
        parts, placed.sizes.tolist(), colors, placed.centers.tolist(), placed.axes, strict=True
    )
    for number, (part, size, color, center, axes) in enumerate(rows):
        visual = part.visual
        quaternion = quaternion_of(axes)
        yield Shape(layer, number, visual.kind, size, color, center, quaternion, text=visual.mesh)
