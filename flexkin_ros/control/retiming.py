"""Slows a trajectory where it is too fast for the joints, so that it keeps to its path."""

from __future__ import annotations

import math

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.planning.limits import JointLimits
from flexkin_ros.planning.trajectory import Trajectory

_STEP = 0.01  # s between the points at which it is judged
_FINER = 4.0  # times as many where it runs at the speed limit, so that corners stay sharp
_MOST_POINTS = 20_000
_LEAST_POINTS = 20
_TOLERATED = 1.05  # of a limit; the limiter takes up that much
_SHARE = 0.45  # of the acceleration limit, for the path's bends and again for changes of pace


def within_limits(trajectory: Trajectory, limits: JointLimits, start_rate: Array) -> Trajectory:
    """The trajectory itself if it keeps to the limits, or else its path at a pace p(t) ≤ 1.

    A joint then has the speed p v and the acceleration p² a + v d(p²)/dt / 2, where v and a are
    those at the given timing. `start_rate` is what the joints bring along, in rad/s or m/s.
    """
    begin = float(trajectory.times[0])
    span = trajectory.duration - begin
    if span <= 0:
        return trajectory
    needed = np.abs(np.diff(trajectory.positions, axis=0)) / limits.velocity
    too_fast = float((needed.max(axis=1) / np.diff(trajectory.times)).max())
    count = min(
        max(math.ceil(span / _STEP * max(1, _FINER * too_fast)), _LEAST_POINTS), _MOST_POINTS
    )
    step = span / count
    q = trajectory.sample(np.linspace(begin, trajectory.duration, count + 1))[0]
    # Differences also see the jumps of speed at a corner, at the start and at the end.
    slopes = np.diff(q, axis=0) / step
    entry = trajectory.velocities[0] if start_rate.any() else start_rate
    padded = np.vstack([entry, slopes, 0 * entry])
    fastest = np.maximum(np.abs(padded[:-1]), np.abs(padded[1:]))
    speed_ratio = (fastest / limits.velocity).max(axis=1)
    bend_ratio = (np.abs(np.diff(padded, axis=0)) / step / limits.acceleration).max(axis=1)
    if max(speed_ratio.max(), bend_ratio.max()) <= _TOLERATED:
        return trajectory

    highest = 1 / np.maximum(1, np.maximum(speed_ratio**2, bend_ratio / _SHARE))  # of p²
    braking_time = np.maximum((np.abs(slopes) / limits.acceleration).max(axis=1), step * _SHARE)
    gain = np.concatenate([[0], np.cumsum(2 * _SHARE * step / braking_time)])
    forward = gain + np.minimum.accumulate(highest - gain)
    backward = np.minimum.accumulate((highest + gain)[::-1])[::-1] - gain
    pace = np.sqrt(np.maximum(np.minimum(forward, backward), highest.min()))
    times = begin + np.concatenate([[0], np.cumsum(2 * step / (pace[:-1] + pace[1:]))])
    rates = pace[:, None] * (padded[:-1] + padded[1:]) / 2
    rates[0] = pace[0] * entry
    rates[-1] = 0
    return Trajectory(times, q, rates)
