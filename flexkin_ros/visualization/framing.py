"""Where a robot is best seen from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.planning.demo import demo_of
from flexkin_ros.visualization.body import Body, Placement
from flexkin_ros.visualization.shapes import round_figures

_TURN = 0.25  # rad to the side of the squarest view
_ELEVATION = 0.3  # rad above it
_LEAST_RADIUS = 0.25  # of the robot's size
# In radii.
_HALF_HEIGHT = 1.08  # of the picture
_NEAR = 0.1  # a smaller distance counts as none
_HANGING_CLEARANCE = 0.25  # above the floor, of a robot whose TCP is its lowest part
_STANDING_CLEARANCE = 0.002


@dataclass(frozen=True, eq=False)
class Framing:
    """A ball around the robot and its motion, and unit vectors for a camera that looks at it.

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
        return _HALF_HEIGHT * self.radius / np.tan(field_of_view / 2)


def frame(body: Body) -> Framing:
    """Look at the robot's broad side, from a little above, with gravity pointing down."""
    description = body.model.description
    vertical = int(np.abs(description.gravity).argmax()) if any(description.gravity) else 2
    up = np.eye(3)[vertical] * (-1 if description.gravity[vertical] > 0 else 1)
    posture = body.posture(body.model.home)
    moves = demo_of(description).moves if description.settings("demo") else []
    goals = [goal[:3, 3] if goal.ndim == 2 else goal for move in moves for goal in move]
    stroke = np.vstack([posture.rigid[-1, :3, 3], *goals])
    faces = _face_centers(body.whole.boxes(body.whole.place(posture, 0.0)))
    points = np.vstack([faces, posture.rigid[:, :3, 3], stroke])
    if not moves and not description.loops:  # an arm that may be found in any pose
        points = np.vstack([points, _highest_reach(body, up)])
    center = (points.min(axis=0) + points.max(axis=0)) / 2
    reach = float(np.linalg.norm(points - center, axis=1).max())
    radius = max(reach, _LEAST_RADIUS * description.size)

    level_axes = [axis for axis in range(3) if axis != vertical]
    # Rounded, so that a robot that is about as broad either way is seen with x across.
    breadth = np.round((np.ptp(points, axis=0) + 0.5 * np.ptp(stroke, axis=0)) / radius, 1)
    right = np.eye(3)[max(level_axes, key=lambda axis: breadth[axis])]
    if ((stroke - center) @ np.cross(right, up)).max() < -_NEAR * radius:
        right = -right  # or the TCP would be behind the robot
    turned = np.cross(right, up) * np.cos(_TURN) + right * np.sin(_TURN)

    lowest = ((points - center) @ up).min()
    is_hanging = ((stroke - center) @ up).min() < lowest + _NEAR * radius
    clearance = _HANGING_CLEARANCE if is_hanging else _STANDING_CLEARANCE
    return Framing(
        center=center,
        radius=radius,
        floor=center + up * (lowest - clearance * radius),
        up=up,
        right=np.cross(up, turned),
        to_camera=turned * np.cos(_ELEVATION) + up * np.sin(_ELEVATION),
    )


def _highest_reach(body: Body, up: Array) -> Array:
    """The highest point of an open chain when any one motor makes a quarter turn from home."""
    model = body.model
    description = model.description
    points = list(body.posture(model.home).rigid[:, :3, 3])
    for index, name in enumerate(description.actuated):
        limits = description.joints[name].limits
        for swing in (-np.pi / 2, np.pi / 2):
            coordinates = model.home.copy()
            position = coordinates[index] + swing * model.scale[index]
            coordinates[index] = np.clip(position, limits.lower, limits.upper)
            points += list(body.posture(coordinates).rigid[:, :3, 3])
    return max(points, key=lambda point: point @ up)


def _face_centers(boxes: Placement) -> Array:
    """Six points for each box."""
    half_edges = (boxes.axes * boxes.sizes[:, None, :] / 2).swapaxes(1, 2)
    offsets = np.concatenate([half_edges, -half_edges], axis=1)
    return (boxes.centers[:, None] + offsets).reshape(-1, 3)
