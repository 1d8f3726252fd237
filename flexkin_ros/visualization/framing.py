"""Where a robot is best seen from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.planning.demo import demo_of
from flexkin_ros.visualization.body import Body
from flexkin_ros.visualization.shapes import round_figures

_TURN, _ELEVATION = 0.25, 0.3  # rad, away from the squarest view


@dataclass(frozen=True, eq=False)
class Framing:
    """A ball around the robot and its demo, and unit vectors for a camera that looks at it.

    `floor` is the point under `center` on which the robot could stand.
    """

    center: Array
    radius: float
    floor: Array
    up: Array
    right: Array
    to_camera: Array

    @property
    def grid_step(self) -> float:
        """A round spacing for lines on the floor, in m."""
        return round_figures(self.radius / 4)[0]

    def distance(self, field_of_view: float) -> float:
        """How far a camera with this vertical angle, in rad, should stand from `center`."""
        return 1.08 * self.radius / np.tan(field_of_view / 2)


def frame(body: Body) -> Framing:
    """Look at the robot's broad side, from a little above, with gravity pointing down."""
    description = body.model.description
    posture = body.posture(body.model.home)
    placed = body.whole.place(posture, 0.0)
    solid = np.array([not part.visual.mesh for part in body.whole.parts], dtype=float)
    reach = placed.axes * (placed.sizes * solid[:, None])[:, None, :] / 2
    rims = placed.centers[:, None] + np.concatenate([reach, -reach], axis=2).swapaxes(1, 2)
    moves = demo_of(description).moves if description.settings("demo") else []
    goals = [goal[:3, 3] if goal.ndim == 2 else goal for move in moves for goal in move]
    stroke = np.vstack([posture.rigid[-1, :3, 3], *goals])
    points = np.vstack([rims.reshape(-1, 3), posture.rigid[:, :3, 3], stroke])
    center = (points.min(axis=0) + points.max(axis=0)) / 2
    radius = max(float(np.linalg.norm(points - center, axis=1).max()), 0.25 * description.size)

    vertical = int(np.abs(description.gravity).argmax()) if any(description.gravity) else 2
    up = np.eye(3)[vertical] * (-1 if description.gravity[vertical] > 0 else 1)
    level = [axis for axis in range(3) if axis != vertical]
    breadth = np.round((np.ptp(points, axis=0) + 0.5 * np.ptp(stroke, axis=0)) / radius, 1)
    right = np.eye(3)[max(level, key=lambda axis: breadth[axis])]
    front = np.cross(right, up)
    turned = front * np.cos(_TURN) + right * np.sin(_TURN)
    depth = ((points - center) @ up).min()
    hanging = ((stroke - center) @ up).min() < depth + 0.1 * radius
    return Framing(
        center=center,
        radius=radius,
        floor=center + up * (depth - (0.25 if hanging else 0.002) * radius),
        up=up,
        right=np.cross(up, turned),
        to_camera=turned * np.cos(_ELEVATION) + up * np.sin(_ELEVATION),
    )
