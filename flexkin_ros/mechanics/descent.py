"""The fallback of compensated IK: Levenberg-Marquardt on exact Jacobians, within joint limits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import ConvergenceError
from flexkin_ros.mechanics.statics import Equilibrium, Statics
from flexkin_ros.mechanics.task import Task, tcp_motors
from flexkin_ros.poses import pose_error

_MAX_STEP = 0.3  # rad
_ITERATIONS = 150
_NONMONOTONE_ITERATIONS = 25
_FIRST_DAMPING = 1e-2
_NONMONOTONE_DAMPING = 1e-13
_LEAST_DAMPING = 1e-15
_MOST_DAMPING = 1e4
_RETREAT_DAMPING = 1e-4  # at least, after a step to a pose with no equilibrium
_DAMPING_RISE = 10
_DAMPING_FALL = 5
_NEGLIGIBLE = 1e-13  # weighted miss, or step
_STALLED = 1e-5  # share of the miss that a step must gain, once it is far off or undamped
_UNDAMPED = 1e-9
_FAR_OFF = 1e-2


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
    statics: Statics, problem: Problem, q: Array, weights: Array, nonmonotone: bool = False
) -> Solution:
    """The nearest local minimum of the weighted miss from `q`.

    `nonmonotone` accepts steps that raise the cost, which ranked weights need in order to follow
    their narrow valley.
    """
    description = statics.model.description
    lower = description.limit("lower")
    upper = description.limit("upper")
    scale = statics.model.scale[statics.model.actuated]
    moves_tcp = np.isin(description.actuated, tcp_motors(description))

    def evaluate(q: Array, near: Array | None) -> tuple[Equilibrium, Array]:
        found = statics.solve(q, problem.load, near, problem.force)
        return found, pose_error(problem.pose, found.tcp)

    equilibrium, miss = evaluate(q, None)
    damping = _NONMONOTONE_DAMPING if nonmonotone else _FIRST_DAMPING
    jacobian = None
    for _ in range(_NONMONOTONE_ITERATIONS if nonmonotone else _ITERATIONS):
        cost = np.linalg.norm(weights * miss)
        if cost < _NEGLIGIBLE or damping > _MOST_DAMPING:
            break
        if jacobian is None:
            response = statics.sensitivity(equilibrium.state, problem.load, sliding=True).motors.tcp
            jacobian = weights[:, None] * response * scale * moves_tcp
        step = _bounded_step(jacobian, weights * miss, damping, q <= lower, q >= upper)
        if np.abs(step).max(initial=0) < _NEGLIGIBLE:
            break
        moved = np.clip(q + step * scale, lower, upper)
        try:
            trial = evaluate(moved, equilibrium.state)
        except ConvergenceError:
            damping = max(_DAMPING_RISE * damping, _RETREAT_DAMPING)
            continue
        gain = cost - np.linalg.norm(weights * trial[1])
        if gain <= 0 and not nonmonotone:
            damping *= _DAMPING_RISE
            continue
        q = moved
        equilibrium, miss = trial
        stalled = gain < _STALLED * cost and (damping < _UNDAMPED or cost > _FAR_OFF)
        damping = max(damping / _DAMPING_FALL, _LEAST_DAMPING)
        jacobian = None
        if stalled and not nonmonotone:
            break
    return Solution(q, equilibrium.state, miss)


def _bounded_step(
    jacobian: Array, miss: Array, damping: float, at_lower: Array, at_upper: Array
) -> Array:
    """The step (JᵀJ + λ I)⁻¹ Jᵀ miss, without the joints that it would push past their limits."""
    free = np.ones(len(at_lower), dtype=bool)
    step = np.zeros(len(at_lower))
    for _ in free:
        left, values, right = np.linalg.svd(jacobian * free, full_matrices=False)
        step = free * (right.T @ (values / (values**2 + damping) * (left.T @ miss)))
        blocked = (at_lower & (step < 0)) | (at_upper & (step > 0))
        if not blocked.any():
            break
        free &= ~blocked
    return step / max(1, np.abs(step).max(initial=0) / _MAX_STEP)
