"""What an instrument reads of a point, and which of its own placements that depends on.

Every station has a frame, and `base` is the robot's base in it. A plane is its frame's z = 0, and
an anchor is its frame's origin.
"""

from __future__ import annotations

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import AXES, PLACEMENT
from flexkin_ros.identification.measurements import DISTANCES, HEIGHTS
from flexkin_ros.poses import pose_from_rpy, rotation_from_vector


def frame_axes(kind: str) -> tuple[str, ...]:
    """The degrees of freedom of a station's frame that this kind of measurement shows."""
    return {HEIGHTS: ("z", "roll", "pitch"), DISTANCES: AXES}.get(kind, PLACEMENT)


def frame_twists(axes: tuple[str, ...], base: Array) -> Array:
    """A column for each of those `axes`: its translation and rotation, in base axes."""
    twists: Array = np.eye(6)
    if axes == frame_axes(HEIGHTS):  # these are the plane's own axes
        twists = np.kron(np.eye(2), base[:3, :3].T)
    return twists[:, [PLACEMENT.index(axis) for axis in axes]]


def twisted(base: Array, twist: Array) -> Array:
    """The base's pose after a small translation and rotation in its own axes."""
    shift = pose_from_rpy(twist[:3])
    shift[:3, :3] = rotation_from_vector(twist[3:])
    return base @ shift


def compare(kind: str, bases: Array, points: Array, measured: Array) -> tuple[Array, Array | None]:
    """Measured minus predicted, for a row each of `bases` and of `points` in the base frame.

    Positions are compared in base axes. For a height or a distance, the second result holds its
    gradient with respect to the point, as the first row of a 3 x 3 matrix.
    """
    rotations = bases[:, :3, :3]
    origins = bases[:, :3, 3]
    if kind not in (HEIGHTS, DISTANCES):
        # A deflection has no frame, and may lack a component.
        offsets = np.einsum("rji,rj->ri", rotations, np.nan_to_num(measured) - origins)
        return np.where(np.isnan(measured), np.nan, offsets - points), None
    in_station = np.einsum("rij,rj->ri", rotations, points) + origins
    if kind == HEIGHTS:
        directions = np.broadcast_to([0.0, 0.0, 1.0], in_station.shape)
    else:
        directions = in_station / np.maximum(
            np.linalg.norm(in_station, axis=1, keepdims=True), 1e-12
        )
    gradients = np.zeros((len(points), 3, 3))
    gradients[:, 0] = np.einsum("rji,rj->ri", rotations, directions)
    return measured - np.sum(directions * in_station, axis=1, keepdims=True), gradients
