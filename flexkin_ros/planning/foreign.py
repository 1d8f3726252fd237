"""Compensation of a joint trajectory that another planner made for the rigid robot."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.settings import PlannerSettings
from flexkin_ros.errors import InputError, SingularityError
from flexkin_ros.mechanics.inverse import NEAR_SEED
from flexkin_ros.planning.inertia import Inertia
from flexkin_ros.planning.limits import JointLimits, joint_limits
from flexkin_ros.planning.route import blaming
from flexkin_ros.planning.tracer import Tracer
from flexkin_ros.planning.trajectory import Trajectory

_FADE = 0.5  # s over which the correction sets in
_START_SLACK = 0.05  # rad, beyond the correction itself, by which the first point may be elsewhere


def compensated(
    rigid: Trajectory,
    path: Array,
    start: Array | None,
    tracer: Tracer,
    settings: PlannerSettings,
    inertia: Inertia | None,
) -> Trajectory:
    """The trajectory along which the tracer's model follows `path`, the poses of `rigid`."""
    times, q = rigid.times, rigid.positions
    correction = _correction(rigid, path, tracer, settings, inertia)
    if start is not None and times[0] <= 0:
        offset = start - q[0] - correction[0]
        allowed = np.abs(correction[0]) + _START_SLACK * tracer.inverse.scale
        if len(times) == 1 or (np.abs(offset) > allowed).any():
            joint = tracer.model.description.actuated[(np.abs(offset) / allowed).argmax()]
            raise InputError(f"the trajectory does not start where the robot is: see '{joint}'")
        fade = _ease((times - times[0]) / min(_FADE, times[-1] - times[0]))
        correction += np.outer(1 - fade, offset)
    extra = _derivatives(times, correction)
    given = [q + correction, rigid.velocities + extra[0], rigid.accelerations + extra[1]]
    given = given[: rigid.given]
    if start is not None and times[0] > 0:
        times, rest = np.insert(times, 0, 0), [start, 0 * start, 0 * start]
        given = [np.vstack(pair) for pair in zip(rest, given, strict=False)]
    stretch = max(1, _stated_limits(tracer).haste(Trajectory(times, *given))[0])
    return Trajectory(times * stretch, *(rows / stretch**k for k, rows in enumerate(given)))


def _correction(
    rigid: Trajectory,
    path: Array,
    tracer: Tracer,
    settings: PlannerSettings,
    inertia: Inertia | None,
) -> Array:
    times, q = rigid.times, rigid.positions
    if settings.compensation == "off":
        return np.zeros(q.shape)
    load, is_point = tracer.model.pack_load(settings.payload), settings.position_only
    first = len(q) - 1 if settings.compensation == "goal" else 0
    states = tracer.statics.solve_many(q[first:], load).state
    for k, sagging in enumerate(states.copy()):
        with blaming(f"point {first + k + 1}"):
            states[k] = tracer.reach(path[first + k], is_point, sagging, load)
            bend = np.abs(sagging / np.resize(tracer.model.scale, len(sagging)))[
                tracer.model.elastic
            ]
            change = np.abs(tracer.motors(states[k] - sagging) / tracer.inverse.scale)
            if change.max() > NEAR_SEED + 3 * bend.max(initial=0):
                raise SingularityError("it is too near a singularity to be compensated")
    if inertia is not None:
        states = inertia.compensate(states, is_point, load, functools.partial(_derivatives, times))
    correction = tracer.motors(states) - q[first:]
    if first:
        return correction * _ease((times - times[0]) / (times[-1] - times[0]))[:, None]
    return correction


def _stated_limits(tracer: Tracer) -> JointLimits:
    """Without this planner's defaults, which the other planner had no reason to respect."""
    description = tracer.model.description
    stated = {kind: description.limit(kind) for kind in ("velocity", "acceleration")}
    velocity, acceleration = (np.where(limit > 0, limit, np.inf) for limit in stated.values())
    return replace(joint_limits(description), velocity=velocity, acceleration=acceleration)


def _ease(share: Array) -> Array:
    """From 0 to 1 with no speed or acceleration at either end."""
    s = np.clip(share, 0, 1)
    return s**3 * (10 - 15 * s + 6 * s**2)


def _derivatives(times: Array, rows: Array) -> tuple[Array, Array]:
    """Rate and acceleration of unevenly spaced rows, taken as zero at both ends."""
    rate, acceleration = np.zeros((2, *rows.shape))
    steps = np.diff(times)[:, None]
    slopes, before, after = np.diff(rows, axis=0) / steps, steps[:-1], steps[1:]
    rate[1:-1] = (slopes[:-1] * after + slopes[1:] * before) / (before + after)
    acceleration[1:-1] = 2 * np.diff(slopes, axis=0) / (before + after)
    return rate, acceleration
