"""Distances and differences for many poses at once."""

from __future__ import annotations

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.poses import pose_from_quaternion, quaternion_of

TURNING_RADIUS = 0.2  # of the robot's size: the lever at which a turn of the tool counts as travel


def distance_to_lines(points: Array, lines: Array) -> Array:
    """The distance of each point from its own broken line, whose corners are a row of `lines`."""
    steps = np.diff(lines, axis=1)
    offsets = points[:, None] - lines[:, :-1]
    # The foot of the perpendicular on each segment, as a share of it.
    along = (offsets * steps).sum(axis=2) / np.maximum((steps**2).sum(axis=2), 1e-300)
    return np.linalg.norm(offsets - np.clip(along, 0, 1)[..., None] * steps, axis=2).min(axis=1)


def distance_to_path(points: Array, path: Array) -> Array:
    """The distance of each point from the broken line through the closely spaced rows of `path`."""
    from scipy.spatial import KDTree

    nearest = KDTree(path).query(points)[1]
    around = np.clip(np.add.outer(nearest, [-1, 0, 1]), 0, len(path) - 1)
    return distance_to_lines(points, path[around])


def pose_errors(poses: Array, targets: Array) -> Array:
    """Rows of translation (m) and small rotation (rad) from each target to its pose."""
    turns = poses[:, :3, :3] @ targets[:, :3, :3].swapaxes(1, 2)
    # For a turn by θ about n, the skew-symmetric part (R - Rᵀ) / 2 holds n sin θ.
    rotations = (turns - turns.swapaxes(1, 2))[:, [2, 0, 1], [1, 2, 0]] / 2
    return np.hstack([(poses - targets)[:, :3, 3], rotations])


def pose_rows(poses: Array) -> Array:
    """Rows of position and quaternion, signed so that neighbours can be averaged."""
    turns = np.array([quaternion_of(pose) for pose in poses])
    flips = np.where((turns[1:] * turns[:-1]).sum(axis=1) < 0, -1, 1)
    turns[1:] *= np.cumprod(flips)[:, None]
    return np.hstack([poses[:, :3, 3], turns])


def poses_of(rows: Array) -> Array:
    """The inverse of `pose_rows`."""
    return np.array([pose_from_quaternion(row[:3], row[3:]) for row in rows])
