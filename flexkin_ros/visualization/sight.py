"""What RViz's camera sees from a Framing's own viewpoint: what is in the way, and where text fits.

RViz hides markers, text included, behind whatever is nearer. It has no overlay to draw them on.
"""

from __future__ import annotations

import math

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.visualization.body import Placement
from flexkin_ros.visualization.framing import Framing

FIELD_OF_VIEW = math.pi / 4  # rad, vertically; RViz has no setting for it
ASPECT = 1.15  # the narrowest picture to allow for: a window with its Displays panel open
_STEEP = 1.5  # rad of pitch
_TINY = 1e-12  # keeps a division finite
_NEAREST = 0.3  # of the camera's distance: text comes no closer


class Sight:
    """Screen places are (right, up) from the middle, in m at the distance of the view's centre.

    `axes` holds those two directions as rows, and `corner` is the place of the top right corner.
    """

    def __init__(self, view: Framing) -> None:
        self.to_camera = view.to_camera
        if not view.up[2]:  # RViz cannot roll, so it looks down z, leaning away from `up`
            self.to_camera = math.sin(_STEEP) * np.eye(3)[2] - math.cos(_STEEP) * view.up
        self.distance = view.distance(FIELD_OF_VIEW)
        self.eye = view.center + self.distance * self.to_camera
        right = np.cross([0, 0, 1], self.to_camera)
        right /= np.linalg.norm(right)
        self.axes = np.array([right, np.cross(self.to_camera, right)])
        self.corner = self.distance * math.tan(FIELD_OF_VIEW / 2) * np.array([ASPECT, 1.0])
        self._view = view

    def scale_at(self, points: Array) -> Array:
        """Each point's distance along the line of sight, as a share of that of the centre."""
        return np.maximum((self.eye - points) @ self.to_camera / self.distance, _NEAREST)

    def on_screen(self, point: Array) -> Array:
        return self.axes @ (point - self.eye) / self.scale_at(point)

    def in_space(self, places: Array, scale: float) -> Array:
        """The points seen at these screen places, at `scale` times the centre's distance."""
        return self.eye + scale * (self._view.center + places @ self.axes - self.eye)

    def blocked_by(self, boxes: Placement, points: Array, margin: float) -> Array:
        """Which boxes, grown by `margin`, lie between each point and the camera.

        This is the slab test on the ray start + t ray, 0 <= t <= 1, in each box's frame. The
        result's last index is the box.
        """
        start = np.einsum("...ni,nij->...nj", points[..., None, :] - boxes.centers, boxes.axes)
        ray = np.einsum("...i,nij->...nj", self.eye - points, boxes.axes)
        ray = np.where(np.abs(ray) < _TINY, _TINY, ray)
        half = np.abs(boxes.sizes) / 2 + margin
        crossings = np.array([(-half - start) / ray, (half - start) / ray])
        enters = crossings.min(axis=0).max(axis=-1)
        leaves = crossings.max(axis=0).min(axis=-1)
        return np.maximum(enters, 0) <= np.minimum(leaves, 1)
