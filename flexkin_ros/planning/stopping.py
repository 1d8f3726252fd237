"""Coming to rest from any state of the joints. It needs no model, so it cannot be refused."""

from __future__ import annotations

import numpy as np

from flexkin_ros.arrays import Array, Numbers, finite_vector
from flexkin_ros.planning.limits import JointLimits
from flexkin_ros.planning.trajectory import Trajectory

_RAMPS = (0.05, 0.02, 0.005)  # s in which the braking builds up and dies down, gentlest first
_TICK = 1e-3  # s: every phase lasts a whole number of these
_EMERGENCY = (1, 2, 4, 16, 256)  # factors on the acceleration limits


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
    if not (distance := np.abs(inside - end)).any():
        return braking
    # A quintic from rest to rest peaks at 1.88 d / T and 5.77 d / T².
    time = np.maximum(2 * distance / limits.velocity, np.sqrt(6 * distance / limits.acceleration))
    return Trajectory(
        np.append(braking.times, braking.duration + time.max(initial=_RAMPS[0])),
        np.vstack([braking.positions, inside]),
        *(np.vstack([rows, 0 * end]) for rows in (braking.velocities, braking.accelerations)),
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
