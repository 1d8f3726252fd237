"""The careful path of compensated IK: Levenberg-Marquardt on exact Jacobians, within limits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import ConvergenceError
from flexkin_ros.mechanics.statics import Equilibrium, Statics
from flexkin_ros.mechanics.task import Task, tcp_motors
from flexkin_ros.poses import pose_error

_MAX_STEP = 0.3  # rad


@dataclass(frozen=True, eq=False)
class Problem:
    """A target pose, and the load and extra generalised force under which to meet it."""

    pose: Array
    task: Task
    load: Array
    force: Array | None
    orientation_tolerance: float | None


@dataclass(frozen=True, eq=False)
class Solution:
    """Motor positions, their equilibrium state, and what remains to the target (m, rad)."""

    q: Array
    state: Array
    miss: Array


def descend(
    statics: Statics, problem: Problem, q: Array, weights: Array, bold: bool = False
) -> Solution:
    """The nearest local minimum of the weighted miss from `q`.

    `bold` accepts steps that do not descend at once, which ranked weights need to follow their
    narrow valley.
    """
    description = statics.model.description
    lower, upper = description.limit("lower"), description.limit("upper")
    scale = statics.model.scale[statics.model.actuated]
    moves_tcp = np.isin(description.actuated, tcp_motors(description))

    def evaluate(q: Array, near: Array | None) -> tuple[Equilibrium, Array]:
        found = statics.solve(q, problem.load, near, problem.force)
        return found, pose_error(problem.pose, found.tcp)

    (rest, miss), damping, jacobian = evaluate(q, None), 1e-13 if bold else 1e-2, None
    for _ in range(25 if bold else 150):
        cost = np.linalg.norm(weights * miss)
        if cost < 1e-13 or damping > 1e4:
            break
        if jacobian is None:
            response = statics.sensitivity(rest.state, problem.load).motors.tcp
            jacobian = weights[:, None] * response * scale * moves_tcp
        step = _bounded_step(jacobian, weights * miss, damping, q <= lower, q >= upper)
        if np.abs(step).max(initial=0) < 1e-13:
            break
        moved = np.clip(q + step * scale, lower, upper)
        try:
            trial = evaluate(moved, rest.state)
        except ConvergenceError:
            damping = max(10 * damping, 1e-4)
            continue
        gain = cost - np.linalg.norm(weights * trial[1])
        if gain <= 0 and not bold:
            damping = 10 * damping
            continue
        q, (rest, miss) = moved, trial
        stalled = gain < 1e-5 * cost and (damping < 1e-9 or cost > 1e-2)
        damping, jacobian = max(damping / 5, 1e-15), None
        if stalled and not bold:
            break
    return Solution(q, rest.state, miss)


def _bounded_step(
    jacobian: Array, miss: Array, damping: float, at_lower: Array, at_upper: Array
) -> Array:
    """A damped step that leaves out the joints it would push past their limits."""
    free, step = np.ones(len(at_lower), dtype=bool), np.zeros(len(at_lower))
    for _ in free:
        left, values, right = np.linalg.svd(jacobian * free, full_matrices=False)
        step = free * (right.T @ (values / (values**2 + damping) * (left.T @ miss)))
        blocked = (at_lower & (step < 0)) | (at_upper & (step > 0))
        if not blocked.any():
            break
        free &= ~blocked
    return step / max(1, np.abs(step).max(initial=0) / _MAX_STEP)
