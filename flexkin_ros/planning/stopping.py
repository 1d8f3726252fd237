"""Coming to rest from any state of the joints. It needs no model, so it cannot be refused."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from flexkin_ros.arrays import Array, Numbers, finite_vector
from flexkin_ros.planning.limits import JointLimits
from flexkin_ros.planning.trajectory import Trajectory

# Rows of position, rate and acceleration along the running path, for times from now.
Ahead = Callable[[Array], tuple[Array, Array, Array]]

# A straight stop of the joints.
_JERK_TIMES = (0.05, 0.02, 0.005)  # s in which the braking builds up and dies down, gentlest first
_TICK = 1e-3  # s: every phase lasts a whole number of these
_EMERGENCY_FACTORS = (1, 2, 4, 16, 256)  # on the acceleration limits, to keep a position limit
_SPEED_CHECKS = 8  # in each phase

# A stop along the path.
_SHORTEST_SLOWING = 0.15  # s
_SLOWING_STEP = 0.01  # s between points
_SLOWING_POINTS = (16, 200)  # the fewest and the most
_SLOWING_STRETCHES = (1.1, 1.5, 2, 3, 5)  # factors on the least time, until the limits are kept
_PEAK_SLOWING = 1.5  # the steepest slope of 1 - 3 s² + 2 s³
_ACCELERATION_SLACK = 1.02  # the path may be at the limit already, and braking adds a little

# The peaks of a quintic from rest to rest, 1.88 d / T and 5.77 d / T², rounded up.
_RETURN_SPEED = 2
_RETURN_ACCELERATION = 6


def stop_along(
    limits: JointLimits,
    ahead: Ahead,
    least_time: float = 0.0,
) -> Trajectory:
    """A stop that stays on a path, by slowing its clock at the pace p = 1 - 3 s² + 2 s³, s = t / T.

    The path's own time is then τ = T (s - s³ + s⁴ / 2). A joint at q(τ) has the rate p q' and the
    acceleration p² q'' + q' dp/dt.

    Columns of `ahead` beyond those of `limits` are carried along. If no such stop keeps to the
    limits, the joints brake straight.
    """
    count = len(limits.names)
    now = [rows[0] for rows in ahead(np.zeros(1))]
    least = _PEAK_SLOWING * float(np.max(np.abs(now[1][:count]) / limits.acceleration))
    least = max(least, max(least_time, _SHORTEST_SLOWING) / _SLOWING_STRETCHES[0])
    for stretch in _SLOWING_STRETCHES:
        duration = stretch * least
        points = int(np.clip(duration / _SLOWING_STEP, *_SLOWING_POINTS))
        share = np.linspace(0, 1, points)
        q, rate, acceleration = ahead(duration * (share - share**3 + share**4 / 2))
        pace = (1 - 3 * share**2 + 2 * share**3)[:, None]
        slowing = (6 * share * (1 - share) / duration)[:, None]
        braking = Trajectory(
            duration * share, q, pace * rate, pace**2 * acceleration - slowing * rate
        )
        used = np.abs(braking.accelerations[:, :count]) / limits.acceleration
        if used.max() <= _ACCELERATION_SLACK * max(1, used[0].max()):
            return braking
    if len(now[0]) > count:
        return braking  # the further columns have no limits to brake by
    return stop(limits, *now)


def stop(
    limits: JointLimits,
    q: Numbers,
    rate: Numbers,
    acceleration: Numbers | None = None,
    *,
    least_time: float = 0.0,
) -> Trajectory:
    """A stop with continuous acceleration, within the limits, that brakes for `least_time` s.

    The joints brake together, so the tool keeps its heading. Near a position limit they brake
    sooner and each for itself; only if that is not enough, harder than their acceleration limit.
    """
    q = finite_vector("q", q, limits.names)
    rate = finite_vector("rate", rate, limits.names)
    initial = np.zeros(len(q))
    if acceleration is not None:
        initial = finite_vector("acceleration", acceleration, limits.names)
    for ramp in _JERK_TIMES:
        braking_times = np.abs(rate + initial * ramp / 2) / limits.acceleration
        times = np.full(len(q), braking_times.max(initial=least_time))
        trajectory = _brake(q, rate, initial, ramp, times)
        fastest = np.abs(trajectory.sample(trajectory.fine_times(_SPEED_CHECKS))[1]).max(axis=0)
        if (fastest <= limits.velocity).all() and not limits.overshoot(trajectory).any():
            return trajectory
    for factor in _EMERGENCY_FACTORS:
        trajectory = _brake(q, rate, initial, ramp, braking_times / factor)
        if not limits.overshoot(trajectory).any():
            break
    return trajectory


def return_to(
    limits: JointLimits, braking: Trajectory, goal: Array, least_time: float = 0.0
) -> Trajectory:
    """The stop, then a straight move of the joints to rest at `goal`, of `least_time` s or more."""
    distance = np.abs(goal - braking.positions[-1])
    for_speed = _RETURN_SPEED * distance / limits.velocity
    for_acceleration = np.sqrt(_RETURN_ACCELERATION * distance / limits.acceleration)
    time = np.maximum(for_speed, for_acceleration)
    least_time = max(least_time, _JERK_TIMES[0])
    return Trajectory(
        np.append(braking.times, braking.duration + time.max(initial=least_time)),
        np.vstack([braking.positions, goal]),
        *(np.vstack([rows, 0 * goal]) for rows in (braking.velocities, braking.accelerations)),
    )


def _brake(q: Array, rate: Array, initial: Array, ramp: float, times: Array) -> Trajectory:
    """Each joint's acceleration ramps from `initial` to a level, holds until its time, and fades.

    The area under this trapezoid cancels the rate v, so the level is
    -(v + initial * ramp / 2) / time.
    """
    ramp_ticks = round(ramp / _TICK)
    hold_ticks = np.maximum(np.ceil(times / _TICK), ramp_ticks)
    knots = np.unique([0, ramp_ticks, *hold_ticks, *(hold_ticks + ramp_ticks)])[:, None]
    level = -(rate + initial * ramp / 2) / (hold_ticks * _TICK)
    fade = np.clip((hold_ticks + ramp_ticks - knots) / ramp_ticks, 0, 1)
    accelerations = np.where(knots == 0, initial, level * fade)
    # The acceleration is linear between knots, so these integrals are exact.
    step = np.diff(knots, axis=0) * _TICK
    before = accelerations[:-1]
    after = accelerations[1:]
    rates = rate + _running_sum(step * (before + after) / 2)
    rates[-1] = 0
    positions = q + _running_sum(step * rates[:-1] + step**2 * (2 * before + after) / 6)
    return Trajectory(knots[:, 0] * _TICK, positions, rates, accelerations)


def _running_sum(changes: Array) -> Array:
    """A row of zeros, and then the sum of the rows so far."""
    return np.vstack([np.zeros(changes.shape[1]), np.cumsum(changes, axis=0)])
