"""Compensated inverse kinematics: the motor positions whose equilibrium meets a target."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexkin_ros.arrays import Array, Numbers, finite_vector, is_row
from flexkin_ros.errors import ConvergenceError, UnreachableError
from flexkin_ros.mechanics.inverse_kernel import inverse_kernel
from flexkin_ros.mechanics.model import PAYLOAD_MASS
from flexkin_ros.mechanics.statics import Equilibrium, Statics
from flexkin_ros.mechanics.task import Task, checked_target, task_for, tcp_motors
from flexkin_ros.poses import pose_error

ARRIVED = 1e-9  # weighted miss: rad, or that share of the robot's size
NEAR_SEED = 0.35  # rad: an answer this close to the seed needs no check of its branch
SWEEPS = 50
_ACCEPTED = 2e-7  # from the careful search, for targets that were rounded at the workspace's edge
_UNCONTROLLED_SHARE = 0.02  # of the robot's size: the most that axes outside `tcp.task` may miss
_RESTARTS = 30
_NEAR_MISS = 0.05  # a search that ends further off than this is not repeated around the seed


@dataclass(frozen=True, eq=False)
class Solution:
    """Motor positions, their equilibrium state, and what remains to the target (m, rad)."""

    q: Array
    state: Array
    miss: Array


@dataclass(frozen=True, eq=False)
class _Problem:
    pose: Array
    task: Task
    load: Array
    force: Array | None
    orientation_tolerance: float | None


class InverseKinematics:
    """Solves targets for one model. `rigid` is the same robot without its give. Not thread-safe."""

    def __init__(self, statics: Statics, rigid: Statics) -> None:
        self.statics, self._rigid, self.model = statics, rigid, statics.model
        description = self.model.description
        self.kernel = inverse_kernel(self.model)
        self.tasks = {point: task_for(description, point) for point in (False, True)}
        self.lower, self.upper = description.limit("lower"), description.limit("upper")
        self.scale = self.model.scale[self.model.actuated]
        self._moves_tcp = np.isin(description.actuated, tcp_motors(description))
        self._weights = {point: task.even_weights for point, task in self.tasks.items()}
        self.kernel["target"][:] = np.eye(4)
        self._head = self.kernel.buffer[: self.kernel.slices["load"].stop]
        self._fresh = self._head.copy()

    def try_quickly(self, target: Any, seed: Any, payload: Any) -> Array | None:
        """The answer for an open chain with a seed near it, with as little Python as possible.

        None leaves the question, and the diagnosis of bad input, to `solve`.
        """
        kernel = self.kernel
        q = kernel.state[self.model.actuated]
        self._head[:] = self._fresh
        try:
            if self.model.passive_rank or not (payload >= 0 and is_row(seed, len(q))):
                return None
            is_point = is_row(target, 3)
            if is_point:
                kernel["target"][:3, 3] = target
            elif np.shape(target) == (4, 4):
                kernel["target"][:] = target
            else:
                return None
            q[:], kernel["load"][PAYLOAD_MASS] = seed, payload
        except (TypeError, ValueError):
            return None
        kernel["weights"][:], origin = self._weights[is_point], q.tolist()
        if not (kernel.solve(SWEEPS) and kernel["distance"][0] <= ARRIVED):
            return None
        if self.model.description.tcp.task and not self._meets_uncontrolled(kernel["miss"]):
            return None
        moves = zip(q.tolist(), origin, self.scale.tolist(), strict=True)
        return q.copy() if all(abs(a - b) <= NEAR_SEED * unit for a, b, unit in moves) else None

    def solve(
        self,
        target: Numbers,
        seed: Numbers | None,
        load: Array,
        *,
        start: Array | None = None,
        force: Array | None = None,
        orientation_tolerance: float | None = None,
    ) -> Solution:
        """The solution within the joint limits, on the seed's branch.

        With no seed, it prefers home's branch but takes any. `start` is the state at the seed, if
        known; `force` is an extra generalised force. Where orientation is only a wish, it may miss
        by `orientation_tolerance` (rad), by default twice the angle that the TCP deflects.
        Raises UnreachableError, or BucklingError if no pose tried carries the load.
        """
        pose, is_point = checked_target(target)
        problem = _Problem(pose, self.tasks[is_point], load, force, orientation_tolerance)
        origin = self.model.home[self.model.actuated]
        if seed is not None:
            origin = finite_vector("seed", seed, self.model.description.actuated)
        origin = np.clip(origin, self.lower, self.upper)
        closest, elsewhere, failure = None, None, None
        for found in self._candidates(problem, origin, start, anywhere=seed is None):
            if isinstance(found, ConvergenceError):
                failure = failure or found
            elif not self._meets(problem, found):
                if closest is None or self._cost(problem, found) < 0.99 * self._cost(
                    problem, closest
                ):
                    closest = found
            elif self._same_branch(problem.task, origin, found.q) or (
                seed is None and not self.model.passive_rank
            ):
                return found
            else:
                elsewhere = elsewhere or found
        if elsewhere is not None:
            joint = self.model.description.actuated[int(np.abs(elsewhere.q - origin).argmax())]
            raise UnreachableError(
                "the target was reached only on another branch than the seed's, at q = "
                f"{np.round(elsewhere.q, 4).tolist()}; '{joint}' moves most",
                joint=joint,
            )
        if closest is None:
            raise failure or ConvergenceError("inverse kinematics did not converge")
        raise self._unreachable(problem, closest)

    def jacobians(self, path: Array, task: Task) -> Array:
        """The rigid robot's weighted task Jacobian at each row of motor positions."""
        load = self.model.pack_load()
        states = self._rigid.solve_many(path, load).state
        plain = np.array([self._rigid.sensitivity(state, load).motors.tcp for state in states])
        return task.even_weights[:, None] * plain * self.scale

    def singular_crossings(self, path: Array, task: Task) -> Array:
        """Indices k at which the task Jacobian passes through a singularity from row k to k + 1."""
        left, values, right = np.linalg.svd(self.jacobians(path, task), full_matrices=False)
        rank = int((values.max(axis=0) > 1e-5).sum())
        left, right = left[:, :, :rank], right[:, :rank]
        turn = np.linalg.det(left[:-1].swapaxes(1, 2) @ left[1:])
        return np.flatnonzero(turn * np.linalg.det(right[:-1] @ right[1:].swapaxes(1, 2)) < 0)

    @functools.cached_property
    def _rigid_solver(self) -> InverseKinematics:
        return self if self._rigid is self.statics else InverseKinematics(self._rigid, self._rigid)

    def _candidates(
        self, problem: _Problem, origin: Array, start: Array | None, anywhere: bool
    ) -> Iterator[Solution | ConvergenceError]:
        """Attempts, from the quickest to the most thorough."""
        if (found := self._sweep(problem, origin, start)) is not None:
            yield found
        random = np.random.default_rng(0)
        rigid = _Problem(problem.pose, problem.task, problem.load, None, None)
        least = np.inf
        for attempt in range(-2, 2 if self.model.passive_rank else _RESTARTS):
            if attempt >= 0 and least > _NEAR_MISS and (self.model.passive_rank or not anywhere):
                return
            # Near a singularity the nearest descent can end on the wrong side of it.
            spread = 0.03 * 1.12**attempt * (attempt >= 0) * (20 if anywhere else 1)
            guess = origin + spread * self.scale * self._moves_tcp * random.normal(size=len(origin))
            guess = np.clip(guess, self.lower, self.upper)
            try:
                if attempt == -2 or (anywhere and attempt >= 0):
                    guess = self._rigid_solver._descend(rigid, guess, problem.task.even_weights).q
                found = self._descend(problem, guess, problem.task.even_weights)
                if problem.task.wished.any() and self._cost(problem, found) > ARRIVED:
                    ranked = self._descend(problem, found.q, problem.task.ranked_weights, True)
                    found = ranked if self._meets(problem, ranked, position_only=True) else found
                least = min(least, self._cost(problem, found))
                yield found
            except ConvergenceError as error:
                yield error

    def _sweep(self, problem: _Problem, origin: Array, start: Array | None) -> Solution | None:
        kernel, task, motors = self.kernel, problem.task, self.model.actuated
        if start is None and self.model.passive_rank:
            try:
                start = self.statics.solve(origin, problem.load).state
            except ConvergenceError:
                return None
        kernel.state[:] = self.statics.start if start is None else start
        kernel.state[motors], kernel["variable"][:] = origin, self.statics.values
        kernel["target"][:], kernel["load"][:] = problem.pose, problem.load
        kernel["force"][:] = 0 if problem.force is None else problem.force
        kernel["weights"][:] = task.even_weights
        converged = kernel.solve(SWEEPS)
        if converged and task.wished.any() and kernel["distance"][0] > ARRIVED:
            kernel["weights"][:] = task.ranked_weights
            converged = kernel.solve(SWEEPS)
        kernel["force"][:] = 0
        if not (converged and self.statics.closure.holds(kernel["loops"])):
            return None
        return Solution(kernel.state[motors].copy(), kernel.state.copy(), kernel["miss"].copy())

    def _descend(self, problem: _Problem, q: Array, weights: Array, bold: bool = False) -> Solution:
        """Levenberg-Marquardt with exact Jacobians. `bold` accepts steps that do not descend at
        once, which ranked weights need to follow their narrow valley."""

        def evaluate(q: Array, near: Array | None) -> tuple[Equilibrium, Array]:
            found = self.statics.solve(q, problem.load, near, problem.force)
            return found, pose_error(problem.pose, found.tcp)

        (rest, miss), damping, jacobian = evaluate(q, None), 1e-13 if bold else 1e-3, None
        for _ in range(25 if bold else 150):
            cost = np.linalg.norm(weights * miss)
            if cost < 1e-13 or damping > 1e4:
                break
            if jacobian is None:
                response = self.statics.sensitivity(rest.state, problem.load).motors.tcp
                jacobian = weights[:, None] * response * self.scale * self._moves_tcp
            step = self._bounded_step(q, jacobian, weights * miss, damping)
            if np.abs(step).max(initial=0) < 1e-13:
                break
            try:
                trial = evaluate(np.clip(q + step, self.lower, self.upper), rest.state)
            except ConvergenceError:
                damping = max(10 * damping, 1e-4)
                continue
            gain = cost - np.linalg.norm(weights * trial[1])
            if gain <= 0 and not bold:
                damping = 10 * damping
                continue
            q, (rest, miss) = np.clip(q + step, self.lower, self.upper), trial
            damping, jacobian = max(damping / 5, 1e-15), None
            if not bold and gain < 1e-5 * cost:
                break
        return Solution(q, rest.state, miss)

    def _bounded_step(self, q: Array, jacobian: Array, miss: Array, damping: float) -> Array:
        """A damped step that leaves out the joints it would push past their limits."""
        free, step = np.ones(len(q), dtype=bool), np.zeros(len(q))
        for _ in q:
            left, values, right = np.linalg.svd(jacobian * free, full_matrices=False)
            step = free * (right.T @ (values / (values**2 + damping) * (left.T @ miss)))
            blocked = ((q <= self.lower) & (step < 0)) | ((q >= self.upper) & (step > 0))
            if not blocked.any():
                break
            free &= ~blocked
        return step * self.scale / max(1, np.abs(step).max(initial=0) / 0.3)

    def _cost(self, problem: _Problem, found: Solution) -> float:
        return float(np.linalg.norm(problem.task.even_weights * found.miss))

    def _meets(self, problem: _Problem, found: Solution, position_only: bool = False) -> bool:
        task = problem.task
        if np.linalg.norm(task.required * task.units * found.miss) > _ACCEPTED:
            return False
        if not self._meets_uncontrolled(found.miss):
            return False
        angle = np.linalg.norm(task.wished * found.miss)
        if position_only or angle <= 1e-6:
            return True
        if problem.orientation_tolerance is not None:
            return bool(angle <= problem.orientation_tolerance)
        bent = self.statics.solve(found.q, problem.load, found.state, problem.force).tcp
        unbent = self._rigid.solve(found.q, problem.load).tcp
        return bool(angle <= 2 * np.linalg.norm(pose_error(bent, unbent)[3:]))

    def _meets_uncontrolled(self, miss: Array) -> bool:
        return bool(np.linalg.norm(miss[:3]) <= _UNCONTROLLED_SHARE * self.model.size)

    def _same_branch(self, task: Task, origin: Array, q: Array) -> bool:
        travel = np.abs((q - origin) / self.scale).max(initial=0)
        if travel <= NEAR_SEED:
            return True
        try:
            values = np.linalg.svd(self.jacobians(np.array([origin, q]), task), compute_uv=False)
            if ((values[0] < 0.02) & (values[0] < 0.1 * values[1])).any():
                return True  # a seed at a singularity is on both sides of it
            path = np.linspace(origin, q, 2 + int(min(travel, 20) / 0.1))
            return len(self.singular_crossings(path, task)) % 2 == 0
        except ConvergenceError:
            return False

    def _unreachable(self, problem: _Problem, closest: Solution) -> UnreachableError:
        task, names = problem.task, self.model.description.actuated
        distance = float(np.linalg.norm(closest.miss[:3]))
        angle = float(np.linalg.norm((closest.miss * (task.required + task.wished))[3:]))
        message = f"the target is unreachable: the closest pose misses by {distance * 1e3:.4g} mm"
        message += f" and {np.degrees(angle):.3g} deg" if angle > 1e-9 else ""
        if not self._moves_tcp.any():
            return UnreachableError(f"{message}; no motor moves the TCP", distance, angle)
        response = self.statics.sensitivity(closest.state, problem.load).motors.tcp
        jacobian = (task.even_weights[:, None] * response * self.scale)[:, self._moves_tcp]
        pull = np.zeros(len(names))
        pull[self._moves_tcp] = jacobian.T @ (task.even_weights * closest.miss)
        pull *= ((closest.q <= self.lower) & (pull < 0)) | ((closest.q >= self.upper) & (pull > 0))
        _, values, motions = np.linalg.svd(jacobian, full_matrices=False)
        if pull.any():
            index = int(np.abs(pull).argmax())
            side = "upper" if pull[index] > 0 else "lower"
            reason = f"'{names[index]}' is at its {side} limit, {closest.q[index]:.4g}"
        else:
            index = int(np.flatnonzero(self._moves_tcp)[np.abs(motions[-1]).argmax()])
            reason = f"'{names[index]}' is at the end of its reach"
            if values[-1] > 0.02 and len(values) < (task.required + task.wished).sum():
                reason = (
                    f"{len(values)} motors cannot steer that way, '{names[index]}' least of all; "
                    "give a position only, or list the axes to meet under `tcp.task`"
                )
        return UnreachableError(f"{message}; {reason}", distance, angle, names[index])
