"""New rates for a trajectory's points, where the curve between them overshoots a limit.

A time-optimal planner switches its acceleration between points. The quintic through two such
points overshoots by up to a third, although the motion that was sampled keeps to the limits.
"""

from __future__ import annotations

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.planning.limits import JointLimits
from flexkin_ros.planning.trajectory import Trajectory

_CHECKPOINTS = np.linspace(0, 1, 13)  # shares of each interval, at which the limits are imposed
_TOLERATED_RATIO = 1.02  # limit ratio up to which an interval is left alone
_MOST_RATIO = 1.5  # limit ratio beyond which the motion itself is too fast
_NEIGHBOURS = 2  # points on either side of an overshoot whose rates may change
_MAX_POINTS = 300  # of one joint
_CHANGE_COST = 1e-3  # keeps the rates that need not change


def refitted(trajectory: Trajectory, limits: JointLimits) -> Trajectory:
    """The same times and positions, with rates that overshoot less. The ends keep their speed."""
    if trajectory.given < 3 or len(trajectory.times) < 3:
        return trajectory
    steps = np.diff(trajectory.times)
    times = trajectory.times[:-1, None] + steps[:, None] * _CHECKPOINTS
    times = np.minimum(times, trajectory.duration)
    _, rate, acceleration = (
        rows.reshape(*times.shape, -1) for rows in trajectory.sample(times.ravel())
    )
    rate /= limits.velocity
    acceleration /= limits.acceleration
    ratios = np.maximum(np.abs(rate), np.sqrt(np.abs(acceleration))).max(axis=1)
    velocities = trajectory.velocities.copy()
    accelerations = trajectory.accelerations.copy()
    worst = ratios.max(axis=0)
    for k in np.flatnonzero((worst > _TOLERATED_RATIO) & (worst < _MOST_RATIO)):
        nearby = np.convolve(ratios[:, k] > _TOLERATED_RATIO, np.ones(2 * _NEIGHBOURS))
        free = np.flatnonzero(nearby[_NEIGHBOURS - 1 : _NEIGHBOURS + len(steps)])
        if len(free) > _MAX_POINTS:
            continue
        run_up = limits.velocity[k] / limits.acceleration[k]
        changes = _least_overshoot(steps, free, rate[..., k], acceleration[..., k], run_up)
        velocities[free, k] += changes[0] * limits.velocity[k]
        accelerations[free, k] += changes[1] * limits.acceleration[k]
    return Trajectory(trajectory.times, trajectory.positions, velocities, accelerations)


def _least_overshoot(
    steps: Array, free: Array, rate: Array, acceleration: Array, run_up: float
) -> Array:
    """Changes to the velocity and acceleration of the `free` points, as shares of their limits.

    A linear programme: minimise r, where |v| <= 1 + r and |a| <= 1 + 2 r along the curve.
    `rate` and `acceleration` hold those shares now, and `run_up` is the limits' quotient in s.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    pieces = np.intersect1d(np.append(free - 1, free), np.arange(len(steps)))
    # By what responds (v or a), the piece, the checkpoint, what changes (v or a) and the point.
    response = np.zeros((2, len(pieces), len(_CHECKPOINTS), 2, len(free)))
    for column, point in enumerate(free):
        for end, piece in enumerate((point, point - 1)):
            if 0 <= piece < len(steps):
                unit = np.zeros((3, 2, 2))  # a change of velocity, and one of acceleration
                unit[1, end, 0] = run_up
                unit[2, end, 1] = 1
                curve = Trajectory([0, steps[piece]], *unit)
                _, unit_rate, unit_acceleration = curve.sample(_CHECKPOINTS * steps[piece])
                row = np.searchsorted(pieces, piece)
                response[0, row, :, :, column] = unit_rate / run_up
                response[1, row, :, :, column] = unit_acceleration
    matrix = sparse.csr_array(response.reshape(-1, 2 * len(free)))
    present = np.concatenate([rate[pieces].ravel(), acceleration[pieces].ravel()])
    # The column of r. The limit ratio is √|a|, so 1 + r on it is about 1 + 2 r on |a|.
    slack = -np.repeat([1.0, 2.0], len(present) // 2)[:, None]
    # Each change is a rise less a fall, so that its size can be given a cost.
    keeps_speed = np.append(np.isin(free, (0, len(steps))), np.zeros(len(free), dtype=bool))
    bounds = [(0, 0 if fixed else None) for fixed in keeps_speed] * 2 + [(0, None)]
    sizes = np.repeat([run_up / np.median(steps), 1], len(free))
    result = linprog(
        np.append(_CHANGE_COST / len(free) * np.tile(sizes, 2), 1),
        sparse.bmat([[matrix, -matrix, slack], [-matrix, matrix, slack]]),
        np.concatenate([1 - present, 1 + present]),
        bounds=bounds,
    )
    if not result.success:
        return np.zeros((2, len(free)))
    rise, fall = result.x[:-1].reshape(2, 2, -1)
    return rise - fall
