"""Slows a trajectory where it is too fast for the joints, so that it keeps to its path."""

from __future__ import annotations

import math

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.planning.limits import JointLimits
from flexkin_ros.planning.trajectory import Trajectory

# The limits are checked on a grid of this spacing, in s.
_STEP = 0.01
# The grid is this many times finer for a trajectory at the speed limit, so corners stay sharp.
_REFINEMENT = 4.0
_MOST_POINTS = 20_000
_LEAST_POINTS = 20
# A trajectory within this multiple of the limits is left alone, since the limiter absorbs that.
_TOLERATED_RATIO = 1.05
# The path's curvature may use this share of the acceleration limit, and so may changes of pace.
_ACCELERATION_SHARE = 0.45


def within_limits(trajectory: Trajectory, limits: JointLimits, start_rate: Array) -> Trajectory:
    """The trajectory itself if it keeps to the limits, or else its path at a pace p(t) ≤ 1.

    A joint then has the speed p v and the acceleration p² a + v d(p²)/dt / 2, where v and a are
    those at the given timing. `start_rate` is the joints' present velocity, in rad/s or m/s.
    """
    begin = float(trajectory.times[0])
    span = trajectory.duration - begin
    if span <= 0:
        return trajectory
    least_durations = np.abs(np.diff(trajectory.positions, axis=0)) / limits.velocity
    peak_speed_ratio = float((least_durations.max(axis=1) / np.diff(trajectory.times)).max())
    count = math.ceil(span / _STEP * max(1, _REFINEMENT * peak_speed_ratio))
    count = min(max(count, _LEAST_POINTS), _MOST_POINTS)
    step = span / count
    q = trajectory.sample(np.linspace(begin, trajectory.duration, count + 1))[0]
    # Differences also see the jumps of speed at a corner, at the start and at the end.
    slopes = np.diff(q, axis=0) / step
    entry = trajectory.velocities[0] if start_rate.any() else start_rate
    padded = np.vstack([entry, slopes, 0 * entry])
    fastest = np.maximum(np.abs(padded[:-1]), np.abs(padded[1:]))
    speed_ratio = (fastest / limits.velocity).max(axis=1)
    acceleration_ratio = (np.abs(np.diff(padded, axis=0)) / step / limits.acceleration).max(axis=1)
    if max(speed_ratio.max(), acceleration_ratio.max()) <= _TOLERATED_RATIO:
        return trajectory

    max_pace_squared = 1 / np.maximum(
        1, np.maximum(speed_ratio**2, acceleration_ratio / _ACCELERATION_SHARE)
    )
    # A forward and a backward pass bound how fast p² may rise and fall along the path.
    braking_time = np.maximum(
        (np.abs(slopes) / limits.acceleration).max(axis=1), step * _ACCELERATION_SHARE
    )
    allowed_change = np.concatenate([[0], np.cumsum(2 * _ACCELERATION_SHARE * step / braking_time)])
    forward = allowed_change + np.minimum.accumulate(max_pace_squared - allowed_change)
    backward = (
        np.minimum.accumulate((max_pace_squared + allowed_change)[::-1])[::-1] - allowed_change
    )
    pace = np.sqrt(np.maximum(np.minimum(forward, backward), max_pace_squared.min()))
    times = begin + np.concatenate([[0], np.cumsum(2 * step / (pace[:-1] + pace[1:]))])
    rates = pace[:, None] * (padded[:-1] + padded[1:]) / 2
    rates[0] = pace[0] * entry
    rates[-1] = 0
    return Trajectory(times, q, rates)
