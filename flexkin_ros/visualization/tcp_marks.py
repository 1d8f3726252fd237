"""What is drawn at the TCP: its three positions, their trails, the uncertainty and the goal.

`tcps` always has the rigid, the estimated and the true position as rows, in m. An unknown true one
is NaN. `factor` is the exaggeration.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.poses import quaternion_of
from flexkin_ros.visualization.framing import Framing
from flexkin_ros.visualization.shapes import TCP_COLORS, TEXT, Shape
from flexkin_ros.visualization.sight import Sight

# In hundredths of the robot's radius.
_BALL = 8.0
_CUBE = 4.5  # small enough for the ball to hide its corners
_RING = 13.0
_ARROW_SHAFT = 1.1
_ARROW_HEAD_WIDTH = 3.0
_ARROW_HEAD_LENGTH = 5.0
_TRAIL_WIDTH = 0.6
_THINNEST_ELLIPSOID = 0.1
_CROSSHAIR_WIDTH = 0.7
_CROSSHAIR_ENDS = np.array(
    [sign * reach * axis for axis in np.eye(3) for sign in (-1, 1) for reach in (8.0, 14.0)]
)

_RING_ANGLES = np.linspace(0, 2 * np.pi, 21)
_TRAIL_POINTS = 40
_SIGMAS = 2.8  # an ellipsoid of this many standard deviations holds 95 %
_ELLIPSOID_COLOR = (*TCP_COLORS["estimated"][:3], 0.13)
_GOAL_SLIDE = 0.3  # of the remaining way, in each frame
_RIGID, _ESTIMATED, _TRUE = range(3)


def magnified(tcps: Array, factor: float) -> Array:
    """Each position p as it is drawn: rigid + factor (p - rigid)."""
    rigid = tcps[..., [_RIGID], :]
    return rigid + factor * (tcps - rigid)


class TcpMarks:
    """Call `trails` and `goal` once a frame, as they remember the earlier ones."""

    def __init__(self, view: Framing, sight: Sight) -> None:
        self._unit = 0.01 * view.radius
        self.ball_size = _BALL * self._unit
        circle = np.column_stack([np.cos(_RING_ANGLES), np.sin(_RING_ANGLES)]) @ sight.axes
        self._ring = (circle * _RING * self._unit / 2).tolist()
        self._trail: deque[Array] = deque(maxlen=_TRAIL_POINTS)
        self._goal_shift = np.zeros(3)
        self._last_rigid = np.zeros(3)

    def tcps(self, tcps: Array, factor: float, covariance: Array | None) -> Iterator[Shape]:
        """A cube, a ball and a ring, the arrow of the deflection, and the estimate's ellipsoid."""
        unit = self._unit
        rigid, estimated, true = magnified(tcps, factor).tolist()
        yield Shape("tcp_rigid", 0, "box", [_CUBE * unit] * 3, TCP_COLORS["rigid"], rigid)
        ball = [self.ball_size] * 3
        yield Shape("tcp_estimated", 0, "sphere", ball, TCP_COLORS["estimated"], estimated)
        if math.isfinite(true[0]):  # a ring, since green seen over pink would be grey
            width = (unit, 0.0, 0.0)
            yield Shape("tcp_true", 0, "strip", width, TCP_COLORS["true"], true, points=self._ring)
        if (length := math.dist(rigid, estimated)) > unit:
            head_length = min(_ARROW_HEAD_LENGTH * unit, length / 2)
            size = (_ARROW_SHAFT * unit, _ARROW_HEAD_WIDTH * unit, head_length)
            yield Shape("deflection", 0, "arrow", size, TEXT, points=(rigid, estimated))
        if covariance is not None and np.isfinite(covariance).all() and covariance.any():
            variances, axes = np.linalg.eigh(covariance)
            diameters = 2 * _SIGMAS * factor * np.sqrt(np.abs(variances))
            size = np.maximum(diameters, _THINNEST_ELLIPSOID * unit).tolist()
            quaternion = quaternion_of(axes * np.linalg.det(axes))  # made right-handed
            yield Shape("uncertainty", 0, "sphere", size, _ELLIPSOID_COLOR, estimated, quaternion)

    def trails(self, tcps: Array, factor: float) -> Iterator[Shape]:
        """Thin lines on top of each other blend to grey, so the rigid and the true trail are drawn
        only where they part from the estimated one."""
        drawn = magnified(tcps, factor)
        moved = np.abs(drawn - magnified(self._trail[-1], factor)) if self._trail else np.inf
        if np.nanmax(moved) > self._unit:
            self._trail.append(tcps)
        history = magnified(np.array([*self._trail, tcps]), factor)
        width = _TRAIL_WIDTH * self._unit
        size = (width, 0.0, 0.0)
        points = history[:, _ESTIMATED].tolist()
        yield Shape("trails", _ESTIMATED, "strip", size, TCP_COLORS["estimated"], points=points)
        for row, name in ((_RIGID, "rigid"), (_TRUE, "true")):
            gaps = np.linalg.norm(history[:, row] - history[:, _ESTIMATED], axis=1)
            starts = np.flatnonzero(np.minimum(gaps[:-1], gaps[1:]) > 2 * width)
            if len(starts) and np.isfinite(gaps[-1]):
                points = history[np.column_stack([starts, starts + 1]).ravel(), row].tolist()
                yield Shape("trails", row, "lines", size, TCP_COLORS[name], points=points)

    def goal(
        self, goal: Array | None, rigid: Array, factor: float, full_scale: float
    ) -> Iterator[Shape]:
        """Crosshairs. Once the robot rests near them, they slide to where the magnified TCPs would
        meet them, so that a hit looks like one and a miss is magnified too."""
        is_resting = factor * np.linalg.norm(rigid - self._last_rigid) < self._unit
        self._last_rigid = rigid
        if goal is None:
            return
        has_arrived = is_resting and np.linalg.norm(goal - rigid) < 2 * full_scale
        desired_shift = (factor - 1) * (goal - rigid) if has_arrived else 0.0
        self._goal_shift += _GOAL_SLIDE * (desired_shift - self._goal_shift)
        points = (goal + self._goal_shift + self._unit * _CROSSHAIR_ENDS).tolist()
        size = (_CROSSHAIR_WIDTH * self._unit, 0.0, 0.0)
        yield Shape("goal", 0, "lines", size, TCP_COLORS["goal"], points=points)
