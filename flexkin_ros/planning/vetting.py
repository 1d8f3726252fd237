"""Checks on another planner's trajectory, before anything is computed from it."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.errors import InputError, UnreachableError
from flexkin_ros.planning.ranges import ROUNDING
from flexkin_ros.planning.trajectory import Trajectory

_TURN = 2 * np.pi
DENSE = 0.25  # s: points closer than this sample a motion, and are no waypoints to stop at

# A velocity may lie outside the nearby slopes of the positions by the sum of three margins.
_SPREAD_MARGIN = 3  # times the spread of those slopes
_PEAK_MARGIN = 0.25  # of the joint's top speed
_SPEED_NOISE = 0.02  # rad/s, or that many robot sizes per second

# An acceleration is an outlier beyond a multiple of the steepest change of velocity, plus noise.
_ACCELERATION_RATIO = 5
_ACCELERATION_NOISE = 0.2  # rad/s², or that many robot sizes per s²
# A brief push can fall between points, so the larger of these amounts of outliers is allowed.
_OUTLIER_SHARE = 0.2
_OUTLIER_COUNT = 2
_FEWEST_INTERVALS = 4  # from which accelerations can be judged


def vetted(
    rigid: Trajectory, start: Array | None, description: Description, scale: Array
) -> tuple[Trajectory, list[str]]:
    """The trajectory with whole turns and rounding past limits undone, and notes for the user.

    `scale` is each joint's unit: 1 rad, or the robot's size. Raises InputError if rates contradict
    positions, and UnreachableError if a point is beyond a position limit.
    """
    if start is not None and rigid.times[0] < 0:
        raise InputError(f"the trajectory begins in the past, at {rigid.times[0]:g} s")
    q = rigid.positions.copy()
    notes = []
    for k, name in enumerate(description.actuated):
        joint = description.joints[name]
        if joint.kind != "revolute" or np.isfinite([joint.limits.lower, joint.limits.upper]).any():
            continue
        turns = _wraps(rigid, k)
        if turns.any():
            notes.append(f"The angles of '{name}' wrap around, so it turns the short way.")
        if start is not None:
            turns += np.round((q[0, k] - start[k]) / _TURN)
        q[:, k] -= _TURN * turns
    rates = (rigid.velocities, rigid.accelerations)[: rigid.given - 1]
    result = Trajectory(rigid.times, _clipped(q, start, description), *rates)
    if result.given > 1 and len(q) > 1:
        _check_velocities(result, description.actuated, scale)
    if result.given > 2:
        _check_accelerations(result, description.actuated, scale)
    return result, notes


def _wraps(rigid: Trajectory, joint: int) -> Array:
    """How many whole turns each point of a continuous joint is off the course of those before."""
    angles = rigid.positions[:, joint]
    steps = np.diff(angles)
    turns = np.round(steps / _TURN)
    # An angle beyond half a turn shows that turns are counted, so a long step there is meant.
    counts_turns = np.maximum(np.abs(angles[:-1]), np.abs(angles[1:])) > np.pi + ROUNDING
    is_intended = counts_turns & (np.abs(steps - _TURN * turns) > _TURN / 4)
    if rigid.given > 1:
        rates = rigid.velocities[:, joint]
        travel = np.diff(rigid.times) * (rates[:-1] + rates[1:]) / 2
        is_intended |= np.abs(steps - travel) < _TURN / 4
    return np.cumsum(np.insert(turns * ~is_intended, 0, 0))


def _clipped(q: Array, start: Array | None, description: Description) -> Array:
    """Points may be past a limit by rounding, or by as much as the robot is at the start."""
    lower = description.limit("lower")
    upper = description.limit("upper")
    needed = np.isin(description.actuated, description.needed)
    inside = np.where(needed, np.clip(q, lower, upper), q)
    allowed = ROUNDING + (0 if start is None else np.abs(start - np.clip(start, lower, upper)))
    for point, k in np.argwhere(np.abs(q - inside) > allowed):
        name = description.actuated[k]
        raise UnreachableError(
            f"point {point + 1}: '{name}' is at {q[point, k]:.6g}, beyond its position limits of "
            f"{lower[k]:g} to {upper[k]:g}",
            joint=name,
        )
    return inside


def _check_velocities(rigid: Trajectory, names: tuple[str, ...], scale: Array) -> None:
    """Each velocity must be near the slopes of the two intervals on either side of its point."""
    steps = np.diff(rigid.times)
    slopes = np.diff(rigid.positions, axis=0) / steps[:, None]
    nearby = sliding_window_view(np.pad(slopes, ((2, 2), (0, 0))), 4, axis=0)
    least = nearby.min(axis=2)
    most = nearby.max(axis=2)
    margin = _SPREAD_MARGIN * (most - least) + _PEAK_MARGIN * np.abs(slopes).max(axis=0)
    margin += _SPEED_NOISE * scale
    velocities = rigid.velocities
    is_waypoint = np.maximum(np.append(steps, 0), np.insert(steps, 0, 0)) >= DENSE
    stops = is_waypoint[:, None] & (velocities == 0)
    wrong = ((velocities < least - margin) | (velocities > most + margin)) & ~stops
    for point, k in np.argwhere(wrong):
        raise InputError(
            f"point {point + 1}: the velocity of '{names[k]}' is {velocities[point, k]:.4g}, but "
            f"its positions change by about {nearby[point, k, 1:3].mean():.4g} per s there; "
            "check the units, or leave the rates out"
        )


def _check_accelerations(rigid: Trajectory, names: tuple[str, ...], scale: Array) -> None:
    """Closely spaced accelerations must mostly agree with the changes of velocity."""
    steps = np.diff(rigid.times)
    if len(steps) < _FEWEST_INTERVALS or np.median(steps) >= DENSE:
        return
    steepest = np.abs(np.diff(rigid.velocities, axis=0) / steps[:, None]).max(axis=0)
    inner = np.abs(rigid.accelerations[1:-1])
    outliers = (inner > _ACCELERATION_RATIO * steepest + _ACCELERATION_NOISE * scale).sum(axis=0)
    for k in np.flatnonzero(outliers > max(_OUTLIER_COUNT, _OUTLIER_SHARE * len(inner))):
        raise InputError(
            f"the acceleration of '{names[k]}' reaches {inner[:, k].max():.4g}, but its velocities "
            f"change by at most {steepest[k]:.4g} per s; check the units, or leave the rates out"
        )
