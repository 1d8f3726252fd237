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
from flexkin_ros.visualization.shapes import (
    GHOST,
    RAMP,
    TCP_COLORS,
    TEXT,
    Shape,
    length_text,
    ramp_colors,
    round_figures,
)

CAPTION = "deflection drawn x"
_SCALE_MEMORY = 30  # s for which the largest deflection sets the scale
_DRAWN_SHARE = 0.35  # of the robot's radius: the most that a full-scale deflection is drawn as
_ROUNDING = 1e-9  # m: a robot that bends less is rigid, and is not magnified
_TRAIL_POINTS = 40
_SIGMAS = 2.8  # an ellipsoid of this many standard deviations holds 95 %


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
        self.body, self.exaggeration = body, exaggeration
        self.framing = frame(body)
        self._unit = 0.01 * self.framing.radius
        self._peaks: deque[list[float]] = deque(maxlen=_SCALE_MEMORY)
        self._trail: deque[Array] = deque(maxlen=_TRAIL_POINTS)
        self._goal_shift, self._last_rigid = np.zeros(3), np.zeros(3)
        self._moving = _moving_links(body)
        parts = body.sliced.parts
        self._paint = np.array([part.visual.color for part in parts]).reshape(-1, 4)
        self._tinted = np.array([part.link in self._moving for part in parts], dtype=bool)
        self._paint[_around_tcp(body), 3] = 0.65
        # Dark parts stay darker, so that joints still stand out from links.
        self._shade = np.clip(self._paint[:, :3].max(axis=1, keepdims=True) / 0.6, 0.5, 1)

    def draw(self, moment: Moment) -> list[Shape]:
        """Every shape of this frame. Trails and the colour scale remember earlier ones."""
        posture = moment.posture
        true = np.full(3, np.nan) if moment.true_tcp is None else moment.true_tcp
        tcps = np.array([posture.rigid[-1, :3, 3], posture.bent[-1, :3, 3], true])
        shifts = np.vstack([(posture.bent - posture.rigid)[:, :3, 3], true - tcps[0]])
        scale = self._full_scale(moment.time, float(np.nanmax(np.linalg.norm(shifts, axis=1))))
        factor = self.exaggeration or max(
            1, round_figures(_DRAWN_SHARE * self.framing.radius / scale)[0]
        )
        return [
            *self._robot(posture, factor, scale),
            *self._tcps(tcps, factor, moment.covariance),
            *self._trails(tcps, factor),
            *self._goal(moment.goal, tcps[0], factor, scale),
            *self._legend(factor, scale, moment),
        ]

    def _full_scale(self, time: float, deflection: float) -> float:
        if not self._peaks or self._peaks[-1][0] != math.floor(time):
            self._peaks.append([math.floor(time), 0.0])
        self._peaks[-1][1] = max(self._peaks[-1][1], deflection)
        peak, drawn = max(peak for _, peak in self._peaks), _DRAWN_SHARE * self.framing.radius
        return round_figures(max(peak, drawn / MAX_EXAGGERATION) if peak > _ROUNDING else drawn)[1]

    def _robot(self, posture: Posture, factor: float, scale: float) -> Iterator[Shape]:
        whole, sliced = self.body.whole, self.body.sliced
        bent = sliced.place(posture, factor)
        colors = self._paint.copy()
        colors[self._tinted, :3] = (ramp_colors(bent.deflections / scale) * self._shade)[
            self._tinted
        ]
        yield from _solids("bent", sliced.parts, bent, colors.tolist())
        ghost = whole.place(posture, 0.0)
        # A little thinner, or the two flicker wherever they coincide.
        ghost.sizes[[not part.visual.mesh for part in whole.parts]] *= 0.97
        for shape in _solids("rigid", whole.parts, ghost, [GHOST] * len(whole.parts)):
            if whole.parts[shape.number].link in self._moving:
                yield shape

    def _tcps(self, tcps: Array, factor: float, covariance: Array | None) -> Iterator[Shape]:
        unit, (rigid, estimated, true) = self._unit, _magnified(tcps, factor).tolist()
        yield Shape("tcp_rigid", 0, "box", [3.6 * unit] * 3, TCP_COLORS["rigid"], rigid)
        yield Shape(
            "tcp_estimated", 0, "sphere", [5 * unit] * 3, TCP_COLORS["estimated"], estimated
        )
        if math.isfinite(true[0]):  # a shell, which a good estimate sits inside
            yield Shape(
                "tcp_true", 0, "sphere", [8 * unit] * 3, (*TCP_COLORS["true"][:3], 0.4), true
            )
        deflection = float(np.linalg.norm(tcps[1] - tcps[0]))
        if (length := factor * deflection) > unit:
            size = (1.1 * unit, 3 * unit, min(5 * unit, length / 2))
            yield Shape("deflection", 0, "arrow", size, TEXT, points=(rigid, estimated))
        beside = estimated + unit * (26 * self.framing.right - 7 * self.framing.up)
        yield self._text("deflection", 1, length_text(deflection), beside)
        if covariance is not None and np.isfinite(covariance).all() and covariance.any():
            variances, axes = np.linalg.eigh(covariance)
            size = np.maximum(
                2 * _SIGMAS * factor * np.sqrt(np.abs(variances)), 0.1 * unit
            ).tolist()
            color, turn = (*TCP_COLORS["estimated"][:3], 0.13), axes * np.linalg.det(axes)
            yield Shape("uncertainty", 0, "sphere", size, color, estimated, quaternion_of(turn))

    def _trails(self, tcps: Array, factor: float) -> Iterator[Shape]:
        drawn = _magnified(tcps, factor)
        moved = np.abs(drawn - _magnified(self._trail[-1], factor)) if self._trail else np.inf
        if np.nanmax(moved) > self._unit:
            self._trail.append(tcps)
        history = _magnified(np.array([*self._trail, tcps]), factor)
        for column, (name, width) in enumerate((("rigid", 0.4), ("estimated", 0.6), ("true", 0.3))):
            points = history[np.isfinite(history[:, column, 0]), column]
            if len(points) > 1 and np.isfinite(tcps[column, 0]):
                size, color = (width * self._unit, 0.0, 0.0), TCP_COLORS[name]
                yield Shape("trails", column, "strip", size, color, points=points.tolist())

    def _goal(
        self, goal: Array | None, rigid: Array, factor: float, scale: float
    ) -> Iterator[Shape]:
        """Crosshairs. Once the robot rests near them, they slide to where the magnified TCPs would
        meet them, so that a hit looks like one and a miss is magnified too."""
        resting = factor * np.linalg.norm(rigid - self._last_rigid) < self._unit
        self._last_rigid = rigid
        if goal is None:
            return
        arrived = resting and np.linalg.norm(goal - rigid) < 2 * scale
        self._goal_shift += 0.3 * (arrived * (factor - 1) * (goal - rigid) - self._goal_shift)
        arms = np.array(
            [[sign * axis * r for r in (5, 11)] for axis in np.eye(3) for sign in (-1, 1)]
        )
        points = goal + self._goal_shift + self._unit * arms.reshape(-1, 3)
        color = TCP_COLORS["goal"]
        yield Shape("goal", 0, "lines", (0.7 * self._unit, 0.0, 0.0), color, points=points.tolist())

    def _legend(self, factor: float, scale: float, moment: Moment) -> Iterator[Shape]:
        view, unit = self.framing, self._unit
        top = view.center + unit * (75 * view.up - 118 * view.right)

        def row(number: float) -> Array:
            return top - 10 * unit * number * view.up

        yield self._text("legend", 0, f"{CAPTION}{factor:.7g}", row(0))
        yield self._text("legend", 1, f"0 to {length_text(scale)}", row(2))
        bar = row(1) + np.outer(np.linspace(-22, 22, len(RAMP)) * unit, view.right)
        points, colors = bar.tolist(), [(*color, 1.0) for color in RAMP.tolist()]
        yield Shape("legend", 2, "strip", (3 * unit, 0.0, 0.0), TEXT, points=points, colors=colors)
        absent = {"true": moment.true_tcp is None, "goal": moment.goal is None}
        for number, (name, color) in enumerate(TCP_COLORS.items(), start=3):
            if not absent.get(name):
                yield self._text("legend", number, name, row(number + 0.3))._replace(color=color)

    def _text(self, layer: str, number: int, text: str, position: Array) -> Shape:
        # RViz 2 takes the width of a space from x; left to itself, it makes that about a metre.
        size = (2.5 * self._unit, 0.0, 7 * self._unit)
        return Shape(layer, number, "text", size, TEXT, position.tolist(), text=text)


def _moving_links(body: Body) -> set[str]:
    """The links that the motors or any give can move."""
    description, structure = body.model.description, body.model.structure
    return {beam.link for beam in description.beams.values()} | {
        name for name, link in structure.links.items() if link.segment.parent is not None
    }


def _around_tcp(body: Body) -> Array:
    """Which sliced parts would hide the TCP's markers if they were opaque."""
    posture = body.posture(body.model.home)
    placed = body.sliced.place(posture, 0.0)
    local = np.einsum("ni,nij->nj", posture.rigid[-1, :3, 3] - placed.centers, placed.axes)
    solid = np.array([not part.visual.mesh for part in body.sliced.parts], dtype=bool)
    return solid & (np.abs(local) <= 0.55 * placed.sizes).all(axis=1)


def _magnified(tcps: Array, factor: float) -> Array:
    """Rows of TCP positions, moved `factor` times as far from the first, the rigid one."""
    rigid = tcps[..., :1, :]
    return rigid + factor * (tcps - rigid)


def _solids(layer: str, parts: list[Part], placed: Placement, colors: list) -> Iterator[Shape]:
    rows = zip(
        parts, placed.sizes.tolist(), colors, placed.centers.tolist(), placed.axes, strict=True
    )
    for number, (part, size, color, center, axes) in enumerate(rows):
        kind, mesh = part.visual.kind, part.visual.mesh
        yield Shape(layer, number, kind, size, color, center, quaternion_of(axes), text=mesh)
