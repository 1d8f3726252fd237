"""Coming to rest from any state of the joints. It needs no model, so it cannot be refused."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from flexkin_ros.arrays import Array, Numbers, finite_vector
from flexkin_ros.planning.limits import JointLimits
from flexkin_ros.planning.trajectory import Trajectory

_RAMPS = (0.05, 0.02, 0.005)  # s in which the braking builds up and dies down, gentlest first
_TICK = 1e-3  # s: every phase lasts a whole number of these
_EMERGENCY = (1, 2, 4, 16, 256)  # factors on the acceleration limits
_SHORTEST_SLOWING = 0.15  # s
_SLOWING_STEP = 0.01  # s between points
_SLOWING_POINTS = (16, 200)  # the fewest and the most
_SLOWING_STRETCHES = (1.1, 1.5, 2, 3, 5)  # on the least time, until the limits are kept
_PEAK_SLOWING = 1.5  # of 1 - 3 s² + 2 s³
_AT_THE_LIMIT = 1.02  # the path itself may be, and the braking adds a little


def stop_along(
    limits: JointLimits,
    ahead: Callable[[Array], tuple[Array, Array, Array]],
    least_time: float = 0.0,
) -> Trajectory:
    """A stop that stays on a path, by slowing its clock at the pace p = 1 - 3 s² + 2 s³, s = t / T.

    `ahead` gives rows of position, rate and acceleration for times from now. Columns beyond those
    of `limits` are carried along. If no such stop keeps to the limits, the joints brake straight.
    """
    count = len(limits.names)
    now = [rows[0] for rows in ahead(np.zeros(1))]
    least = _PEAK_SLOWING * float(np.max(np.abs(now[1][:count]) / limits.acceleration))
    for stretch in _SLOWING_STRETCHES:
        duration = stretch * max(least, max(least_time, _SHORTEST_SLOWING) / _SLOWING_STRETCHES[0])
        points = int(np.clip(duration / _SLOWING_STEP, *_SLOWING_POINTS))
        share = np.linspace(0, 1, points)
        q, rate, acceleration = ahead(duration * (share - share**3 + share**4 / 2))
        pace = (1 - 3 * share**2 + 2 * share**3)[:, None]
        slowing = (6 * share * (1 - share) / duration)[:, None]
        braking = Trajectory(
            duration * share, q, pace * rate, pace**2 * acceleration - slowing * rate
        )
        used = np.abs(braking.accelerations[:, :count]) / limits.acceleration
        if used.max() <= _AT_THE_LIMIT * max(1, used[0].max()):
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
    q, rate = finite_vector("q", q, limits.names), finite_vector("rate", rate, limits.names)
    start = (
        0 * q if acceleration is None else finite_vector("acceleration", acceleration, limits.names)
    )
    for ramp in _RAMPS:
        needed = np.abs(rate + start * ramp / 2) / limits.acceleration
        times = np.full(len(q), needed.max(initial=least_time))
        trajectory = _brake(q, rate, start, ramp, times)
        fastest = np.abs(trajectory.sample(trajectory.fine_times(8))[1]).max(axis=0)
        if (fastest <= limits.velocity).all() and not limits.overshoot(trajectory).any():
            return trajectory
    for factor in _EMERGENCY:
        trajectory = _brake(q, rate, start, ramp, needed / factor)
        if not limits.overshoot(trajectory).any():
            break
    return trajectory


def back_in_range(limits: JointLimits, braking: Trajectory) -> Trajectory:
    """The stop, followed by a return of any joint that it leaves beyond a position limit."""
    end = braking.positions[-1]
    inside = np.clip(end, limits.lower, limits.upper)
    return braking if np.array_equal(inside, end) else return_to(limits, braking, inside)


def return_to(limits: JointLimits, braking: Trajectory, goal: Array) -> Trajectory:
    """The stop, followed by a straight move of the joints to rest at `goal`."""
    distance = np.abs(goal - braking.positions[-1])
    # A quintic from rest to rest peaks at 1.88 d / T and 5.77 d / T².
    time = np.maximum(2 * distance / limits.velocity, np.sqrt(6 * distance / limits.acceleration))
    return Trajectory(
        np.append(braking.times, braking.duration + time.max(initial=_RAMPS[0])),
        np.vstack([braking.positions, goal]),
        *(np.vstack([rows, 0 * goal]) for rows in (braking.velocities, braking.accelerations)),
    )


def _brake(q: Array, rate: Array, start: Array, ramp: float, times: Array) -> Trajectory:
    """Each joint's acceleration ramps from `start` to a level, holds until its time, and fades."""
    rise = round(ramp / _TICK)
    release = np.maximum(np.ceil(times / _TICK), rise)
    knots = np.unique([0, rise, *release, *(release + rise)])[:, None]
    level = -(rate + start * ramp / 2) / (release * _TICK)
    fade = np.clip((release + rise - knots) / rise, 0, 1)
    a = np.where(knots == 0, start, level * fade)
    step, none = np.diff(knots, axis=0) * _TICK, np.zeros((1, len(q)))
    v = rate + np.vstack([none, np.cumsum(step * (a[:-1] + a[1:]) / 2, axis=0)])
    v[-1] = 0
    travel = step * v[:-1] + step**2 * (2 * a[:-1] + a[1:]) / 6
    return Trajectory(knots[:, 0] * _TICK, q + np.vstack([none, np.cumsum(travel, axis=0)]), v, a)
