"""Keeping a trajectory within the joints' position limits, between its points too."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.planning.limits import JointLimits
from flexkin_ros.planning.trajectory import Trajectory

ROUNDING = 1e-3  # rad or m past a limit, up to which rounding or interpolation is to blame
_CHECKS_PER_INTERVAL = 8
_PASSES = 4  # gentler rates at one point can make the next piece graze


def needed_range(description: Description, limits: JointLimits) -> JointLimits:
    """The limits, less the range of joints that are not needed: a plan leaves those alone."""
    needed = np.isin(description.actuated, description.needed)
    lower = np.where(needed, limits.lower, -np.inf)
    upper = np.where(needed, limits.upper, np.inf)
    return replace(limits, lower=lower, upper=upper)


def held_in_range(trajectory: Trajectory, limits: JointLimits) -> Trajectory:
    """The same points, with gentler rates where the curve between them grazes a position limit.

    A polynomial piece stays within the range of its Bézier control points, so the rates at its
    ends are scaled until those are in range. A larger overshoot is left for the caller to refuse.
    """
    if trajectory.given == 1:
        return trajectory
    for _ in range(_PASSES):
        grazing = _grazing_points(trajectory, limits)
        if not grazing.any():
            break
        scale = np.where(grazing, _admissible_scale(trajectory, limits), 1)
        rates = (trajectory.velocities, trajectory.accelerations)[: trajectory.given - 1]
        scaled = [scale * rows for rows in rates]
        trajectory = Trajectory(trajectory.times, trajectory.positions, *scaled)
    return trajectory


def _grazing_points(trajectory: Trajectory, limits: JointLimits) -> Array:
    """For each point and joint, whether a piece that ends there is slightly out of range."""
    q = trajectory.sample(trajectory.fine_times(_CHECKS_PER_INTERVAL))[0]
    beyond = np.maximum(limits.lower - q, q - limits.upper)
    worst = beyond[:-1].reshape(-1, _CHECKS_PER_INTERVAL, q.shape[1]).max(axis=1)
    at_points = np.maximum(beyond[::_CHECKS_PER_INTERVAL], 0)
    overshoot = worst - np.maximum(at_points[:-1], at_points[1:])
    pieces = np.pad((overshoot > 1e-9) & (overshoot < ROUNDING), ((1, 1), (0, 0)))
    return pieces[:-1] | pieces[1:]


def _admissible_scale(trajectory: Trajectory, limits: JointLimits) -> Array:
    """The largest factor, up to 1, on each point's rates that keeps its control points in range.

    For a piece of length h they lie at q + v h/3 (cubic), or at q + v h/5 and
    q + 2 v h/5 + a h²/20 (quintic).
    """
    q = trajectory.positions
    steps = np.diff(trajectory.times)
    scale = np.ones(q.shape)
    # The piece after each point, and then the one before it, with time running backwards.
    for step in (np.append(steps, 0)[:, None], -np.insert(steps, 0, 0)[:, None]):
        travel = trajectory.velocities * step
        offsets = [travel / 3]
        if trajectory.given == 3:
            offsets = [travel / 5, 2 * travel / 5 + trajectory.accelerations * step**2 / 20]
        for offset in offsets:
            room = np.maximum(np.where(offset > 0, limits.upper - q, q - limits.lower), 0)
            cramped = np.abs(offset) > room
            scale[cramped] = np.minimum(scale[cramped], room[cramped] / np.abs(offset[cramped]))
    return scale
