"""One frame of the picture: the bent robot over its rigid self, the TCPs, and a legend."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.poses import quaternion_of
from flexkin_ros.visualization import MAX_EXAGGERATION
from flexkin_ros.visualization.body import Body, Part, PartSet, Placement, Posture
from flexkin_ros.visualization.framing import frame
from flexkin_ros.visualization.labels import Labels
from flexkin_ros.visualization.shapes import (
    GHOST,
    TCP_COLORS,
    TEXT,
    Shape,
    length_text,
    ramp_colors,
    round_figures,
)
from flexkin_ros.visualization.sight import Sight

_SCALE_MEMORY = 30  # s for which the largest deflection sets the scale
_DRAWN_SHARE = 0.35  # of the robot's radius: the most that a full-scale deflection is drawn as
_ROUNDING = 1e-9  # m: a robot that bends less is rigid, and is not magnified
_TRAIL_POINTS = 40
_SIGMAS = 2.8  # an ellipsoid of this many standard deviations holds 95 %
_VEIL = 0.3  # the opacity that all parts in front of the TCP have between them
_MESH_REACH = 0.15  # of the robot's size: how far a mesh is taken to extend from its origin
# In hundredths of the robot's radius.
_BALL = 7.0
_CUBE = 4.5
_RING = 12.0
_TRAIL_WIDTH = 0.6
_RING_ANGLES = np.linspace(0, 2 * np.pi, 21)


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
        self._sight = Sight(self.framing)
        self._labels = Labels(self.framing, self._sight)
        circle = np.column_stack([np.cos(_RING_ANGLES), np.sin(_RING_ANGLES)]) @ self._sight.axes
        self._ring = (circle * _RING * self._unit / 2).tolist()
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
        bent = self.body.sliced.place(posture, factor)
        drawn = _magnified(tcps, factor)
        deflection = length_text(float(np.linalg.norm(tcps[1] - tcps[0])))
        absent = {"true": moment.true_tcp is None, "goal": moment.goal is None}
        return [
            *self._robot(posture, bent, scale, drawn[1]),
            *self._tcps(drawn, factor, moment.covariance),
            *self._labels.callout(deflection, drawn[1], self._in_front_of(bent, drawn[1])),
            *self._trails(tcps, factor),
            *self._goal(moment.goal, tcps[0], factor, scale),
            *self._labels.legend(factor, scale, (n for n in TCP_COLORS if not absent.get(n))),
        ]

    def _boxes(self, parts: PartSet, placed: Placement) -> Placement:
        """A box around each part. Meshes are not read here, so theirs is a guess."""
        guess = 2 * _MESH_REACH * self.body.model.size
        return replace(placed, sizes=np.where(parts.is_mesh[:, None], guess, placed.sizes))

    def _veil(
        self, colors: Array, parts: PartSet, placed: Placement, tcp: Array, opacity: float
    ) -> None:
        """Share `opacity` among the parts that would hide the TCP."""
        hiding = self._sight.blocked_by(self._boxes(parts, placed), tcp, _BALL * self._unit / 4)
        colors[hiding, 3] = np.minimum(colors[hiding, 3], opacity / max(1, hiding.sum()))

    def _in_front_of(self, bent: Placement, tcp: Array) -> float:
        """The `Sight.scale_at` of a plane between the camera and the whole robot."""
        toward = self._sight.to_camera
        reach = (np.abs(toward @ bent.axes) * self._boxes(self.body.sliced, bent).sizes).sum(
            axis=1
        ) / 2
        fronts = np.vstack([bent.centers + np.outer(reach, toward), tcp])
        return float(self._sight.scale_at(fronts + _BALL * self._unit * toward).min())

    def _full_scale(self, time: float, deflection: float) -> float:
        if not self._peaks or self._peaks[-1][0] != math.floor(time):
            self._peaks.append([math.floor(time), 0.0])
        self._peaks[-1][1] = max(self._peaks[-1][1], deflection)
        peak, drawn = max(peak for _, peak in self._peaks), _DRAWN_SHARE * self.framing.radius
        return round_figures(max(peak, drawn / MAX_EXAGGERATION) if peak > _ROUNDING else drawn)[1]

    def _robot(
        self, posture: Posture, bent: Placement, scale: float, tcp: Array
    ) -> Iterator[Shape]:
        whole = self.body.whole
        sliced = self.body.sliced
        colors = self._paint.copy()
        self._veil(colors, sliced, bent, tcp, _VEIL)
        colors[self._tinted, :3] = (ramp_colors(bent.deflections / scale) * self._shade)[
            self._tinted
        ]
        yield from _solids("bent", sliced.parts, bent, colors.tolist())
        ghost = whole.place(posture, 0.0)
        # A little thinner, or the two flicker wherever they coincide.
        ghost.sizes[~whole.is_mesh] *= 0.97
        colors = np.tile(GHOST, (len(whole.parts), 1))
        self._veil(colors, whole, ghost, tcp, GHOST[3])
        for shape in _solids("rigid", whole.parts, ghost, colors.tolist()):
            if whole.parts[shape.number].link in self._moving:
                yield shape

    def _tcps(self, drawn: Array, factor: float, covariance: Array | None) -> Iterator[Shape]:
        unit = self._unit
        rigid, estimated, true = drawn.tolist()
        yield Shape("tcp_rigid", 0, "box", [_CUBE * unit] * 3, TCP_COLORS["rigid"], rigid)
        ball = [_BALL * unit] * 3
        yield Shape("tcp_estimated", 0, "sphere", ball, TCP_COLORS["estimated"], estimated)
        if math.isfinite(true[0]):  # a ring, since green seen over pink would be grey
            width = (unit, 0.0, 0.0)
            yield Shape("tcp_true", 0, "strip", width, TCP_COLORS["true"], true, points=self._ring)
        if (length := math.dist(rigid, estimated)) > unit:
            size = (1.1 * unit, 3 * unit, min(5 * unit, length / 2))
            yield Shape("deflection", 0, "arrow", size, TEXT, points=(rigid, estimated))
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
        width = _TRAIL_WIDTH * self._unit
        size = (width, 0.0, 0.0)
        points = history[:, 1].tolist()
        yield Shape("trails", 1, "strip", size, TCP_COLORS["estimated"], points=points)
        # Thin lines on top of each other blend, so the others show only where they part from it.
        for column, name in ((0, "rigid"), (2, "true")):
            gaps = np.linalg.norm(history[:, column] - history[:, 1], axis=1)
            starts = np.flatnonzero(np.minimum(gaps[:-1], gaps[1:]) > 2 * width)
            if len(starts) and np.isfinite(gaps[-1]):
                points = history[np.column_stack([starts, starts + 1]).ravel(), column].tolist()
                yield Shape("trails", column, "lines", size, TCP_COLORS[name], points=points)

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
            [[sign * axis * r for r in (8, 14)] for axis in np.eye(3) for sign in (-1, 1)]
        )
        points = goal + self._goal_shift + self._unit * arms.reshape(-1, 3)
        color = TCP_COLORS["goal"]
        yield Shape("goal", 0, "lines", (0.7 * self._unit, 0.0, 0.0), color, points=points.tolist())


def _moving_links(body: Body) -> set[str]:
    """The links that the motors or any give can move."""
    description, structure = body.model.description, body.model.structure
    return {beam.link for beam in description.beams.values()} | {
        name for name, link in structure.links.items() if link.segment.parent is not None
    }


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
