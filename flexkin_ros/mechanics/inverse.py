"""Compensated inverse kinematics: the motor positions whose equilibrium meets a target.

It solves pose_error(target, tcp(q, load)) = 0 on the task's axes, where tcp is the loaded pose.
The kernel of inverse_kernel.py is tried first, then Levenberg-Marquardt (descent.py), and then
that again from random starts. A branch is a region of q that no singularity divides.

The kernel moves the motors within each sweep, and a forward solve confirms its answer.
Levenberg-Marquardt starts from the rigid solution.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from flexkin_ros.arrays import Array, Numbers, finite_vector, is_row
from flexkin_ros.errors import ConvergenceError, UnreachableError
from flexkin_ros.mechanics.descent import Problem, Solution, descend
from flexkin_ros.mechanics.followers import Followers
from flexkin_ros.mechanics.inverse_kernel import inverse_kernel
from flexkin_ros.mechanics.model import PAYLOAD_MASS
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.mechanics.task import Task, checked_target, task_for, tcp_motors
from flexkin_ros.poses import pose_error

ARRIVED = 1e-9  # weighted miss: rad, or that share of the robot's size
NEAR_SEED = 0.35  # rad: an answer this close to the seed needs no check of its branch
SWEEPS = 50
ACCEPTED = 2e-7  # weighted miss that still passes, as for a rounded target at the workspace's edge
UNCONTROLLED_SHARE = 0.02  # of the robot's size: the most that axes outside `tcp.task` may miss
_EXACT_ANGLE = 3e-7  # rad
_NEAR_SINGULAR = 0.1  # least singular value of the weighted Jacobian
_SINGULAR = 0.02  # likewise
_NO_MOTION = 1e-5  # singular value of a direction in which the robot never moves
_PROBES = (0.05, -0.05, 0.15, -0.15, 0.45, -0.45)  # rad along the motion that a singularity frees
_RESTARTS = 30
_LOOP_RESTARTS = 2
_SPREAD = 0.03  # rad, of the first restart about a seed
_WIDE_SPREAD = 0.6  # rad, with no seed
_SPREAD_GROWTH = 1.12  # from one restart to the next
_BRANCH_STEP = 0.1  # rad between the poses at which a branch is followed
_LONGEST_BRANCH = 20  # rad, beyond which those poses spread out
_NEAR_MISS = 0.05  # a search that ends further off than this is not repeated around the seed
_CLOSER = 0.99  # a later miss replaces the closest one only if it is under this share of it
_FROM_RIGID_SOLUTION = -2  # the attempts before the restarts, which count from 0
_RANK_DROP = 0.1  # a seed is singular if a singular value is under this share of the answer's
_DEFLECTION_MARGIN = 2  # a preferred orientation may miss by this many times the TCP's deflection
_SHOWN_ANGLE = 1e-9  # rad: a smaller miss is left out of a message


class InverseKinematics:
    """Solves targets for one model. `rigid` is the same robot, unbent. Not thread-safe."""

    def __init__(self, statics: Statics, rigid: Statics) -> None:
        self.statics = statics
        self._rigid = rigid
        self.model = statics.model
        description = self.model.description
        self.kernel = inverse_kernel(self.model)
        self.followers = Followers(self.model)
        self.tasks = {point: task_for(description, point) for point in (False, True)}
        self.lower = description.limit("lower")
        self.upper = description.limit("upper")
        self.scale = self.model.scale[self.model.actuated]
        self._moves_tcp = np.isin(description.actuated, tcp_motors(description))
        self._weights = {point: task.even_weights for point, task in self.tasks.items()}
        self.kernel["target"][:] = np.eye(4)
        self._head = self.kernel.buffer[: self.kernel.slices["load"].stop]
        self._initial_head = self._head.copy()

    def try_quickly(self, target: Any, seed: Any, payload: Any) -> Array | None:
        """The answer for an open chain with a seed near it, with as little Python as possible.

        None leaves the question, and the diagnosis of bad input, to `solve`.
        """
        kernel = self.kernel
        q = kernel.state[self.model.actuated]
        self._head[:] = self._initial_head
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
            q[:] = seed
            kernel["load"][PAYLOAD_MASS] = payload
        except (TypeError, ValueError):
            return None
        kernel["weights"][:] = self._weights[is_point]
        origin = q.tolist()
        if not (kernel.solve(SWEEPS) and kernel["distance"][0] <= ARRIVED):
            return None
        if self.model.description.tcp.task and not self._meets_uncontrolled(kernel["miss"]):
            return None
        if self.followers.violation(kernel.state, kernel["load"]):
            return None
        moves = zip(q.tolist(), origin, self.scale.tolist(), strict=True)
        if any(abs(a - b) > NEAR_SEED * unit for a, b, unit in moves):
            return None
        # With the tool pinned to its target, the sweep would also find an unstable balance.
        if self.statics.try_quickly(q, payload) is None:
            return None
        return q.copy() if self.statics.agree(self.statics.kernel.state, kernel.state) else None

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

        With no seed, an open chain starts from home and takes any branch. `start` is the state at
        the seed, if known; `force` is an extra generalised force. An orientation that is only
        preferred may miss by `orientation_tolerance` (rad), by default twice the TCP's deflection.
        Raises UnreachableError, or BucklingError if no pose tried carries the load.
        """
        pose, is_point = checked_target(target)
        problem = Problem(pose, self.tasks[is_point], load, force, orientation_tolerance)
        origin = self.model.home[self.model.actuated]
        if seed is not None:
            origin = finite_vector("seed", seed, self.model.description.actuated)
        origin = np.clip(origin, self.lower, self.upper)
        closest = None
        least = np.inf
        other_branch = None
        failure = None
        blocked = None
        any_branch = seed is None and not self.model.passive_rank
        for found in self._candidates(problem, origin, start, anywhere=seed is None):
            if isinstance(found, ConvergenceError):
                failure = failure or found
            elif not self._meets(problem, found):
                if (cost := self._cost(problem, found)) < _CLOSER * least:
                    closest = found
                    least = cost
            elif violation := self.followers.violation(found.state, load):
                blocked = blocked or violation
            elif any_branch or self._same_branch(problem, origin, found.q):
                return self._improve(problem, origin, found, seeded=seed is not None)
            else:
                other_branch = other_branch or found
        if blocked is not None:
            raise UnreachableError(f"the target is unreachable: {blocked}", joint=blocked.joint)
        if other_branch is not None:
            joint = self.model.description.actuated[int(np.abs(other_branch.q - origin).argmax())]
            raise UnreachableError(
                "the target was reached only on another branch than the seed's, at q = "
                f"{np.round(other_branch.q, 4).tolist()}; '{joint}' moves most",
                joint=joint,
            )
        if closest is None:
            raise failure or ConvergenceError("inverse kinematics did not converge")
        raise self._unreachable(problem, closest)

    def jacobians(self, path: Array, task: Task, load: Array) -> Array:
        """The rigid robot's weighted task Jacobian at each row of motor positions."""
        states = self._rigid.solve_many(path, load).state
        plain = np.array([self._rigid.sensitivity(state, load).motors.tcp for state in states])
        return task.even_weights[:, None] * plain * self.scale

    def singular_crossings(self, path: Array, task: Task, load: Array) -> Array:
        """Indices k at which the task Jacobian passes through a singularity from row k to k + 1.

        With J = U Σ Vᵀ, that is where det(Uₖᵀ Uₖ₊₁) det(Vₖᵀ Vₖ₊₁) < 0. For a square J this is a
        change in the sign of its determinant.
        """
        left, values, right = np.linalg.svd(self.jacobians(path, task, load), full_matrices=False)
        rank = int((values.max(axis=0) > _NO_MOTION).sum())
        left = left[:, :, :rank]
        right = right[:, :rank]
        left_sign = np.linalg.det(left[:-1].swapaxes(1, 2) @ left[1:])
        right_sign = np.linalg.det(right[:-1] @ right[1:].swapaxes(1, 2))
        return np.flatnonzero(left_sign * right_sign < 0)

    def _improve(self, problem: Problem, origin: Array, found: Solution, seeded: bool) -> Solution:
        """Near a singularity, a better answer can lie just across it: a nearer, or an exact one."""

        def shortfall(solution: Solution) -> tuple[bool, float]:
            angle = np.linalg.norm(problem.task.preferred * solution.miss)
            inexact = problem.orientation_tolerance is None and angle > _EXACT_ANGLE
            return bool(inexact), self._travel(origin, solution.q)

        inexact, travel = shortfall(found)
        is_far = seeded and travel > NEAR_SEED
        if not (inexact or is_far):
            return found
        centre = origin if is_far else found.q
        weights = problem.task.even_weights
        others = []
        with contextlib.suppress(ConvergenceError):
            state = self.statics.solve(centre, problem.load, None, problem.force).state
            jacobian = self.statics.sensitivity(state, problem.load).motors.tcp
            _, values, motions = np.linalg.svd(weights[:, None] * jacobian * self.scale)
            last = min(self._moves_tcp.sum(), np.count_nonzero(weights)) - 1
            if values[last] < _NEAR_SINGULAR:
                others.append(descend(self.statics, problem, origin, weights))
                for distance in _PROBES:
                    probe = centre + distance * self.scale * motions[last]
                    probe = np.clip(probe, self.lower, self.upper)
                    swept = self._sweep(problem, probe, None)
                    others.append(swept or descend(self.statics, problem, probe, weights))
        better = [s for s in others if shortfall(s) < shortfall(found)]
        for other in sorted(better, key=shortfall):
            if self.followers.violation(other.state, problem.load):
                continue
            if self._meets(problem, other) and self._same_branch(problem, origin, other.q):
                return other
        return found

    def _travel(self, origin: Array, q: Array) -> float:
        """The largest move of any motor, in rad or as a share of the robot's size."""
        return float(np.abs((q - origin) / self.scale).max(initial=0))

    def _candidates(
        self, problem: Problem, origin: Array, start: Array | None, anywhere: bool
    ) -> Iterator[Solution | ConvergenceError]:
        """Attempts, from the quickest to the most thorough."""
        if (found := self._sweep(problem, origin, start)) is not None:
            yield found
        random = np.random.default_rng(0)
        rigid = Problem(problem.pose, problem.task, problem.load, None, None)
        is_looped = bool(self.model.passive_rank)
        least = np.inf
        for attempt in range(_FROM_RIGID_SOLUTION, _LOOP_RESTARTS if is_looped else _RESTARTS):
            # The first two attempts start at the seed, with and without the rigid solution.
            is_restart = attempt >= 0
            if is_restart and least > _NEAR_MISS and (is_looped or not anywhere):
                return
            # Near a singularity the nearest descent can end on the wrong side of it.
            spread = 0.0
            if is_restart:
                spread = (_WIDE_SPREAD if anywhere else _SPREAD) * _SPREAD_GROWTH**attempt
            guess = origin + spread * self.scale * self._moves_tcp * random.normal(size=len(origin))
            guess = np.clip(guess, self.lower, self.upper)
            try:
                if attempt == _FROM_RIGID_SOLUTION or (anywhere and is_restart):
                    guess = descend(self._rigid, rigid, guess, problem.task.even_weights).q
                found = self._descend(problem, guess)
                least = min(least, self._cost(problem, found))
                yield found
            except ConvergenceError as error:
                yield error

    def _descend(self, problem: Problem, guess: Array) -> Solution:
        """The best fit from a guess, with position before orientation where both cannot be met."""
        task = problem.task
        found = descend(self.statics, problem, guess, task.even_weights)
        if not (task.preferred.any() and self._cost(problem, found) > ARRIVED):
            return found
        ranked = descend(self.statics, problem, found.q, task.ranked_weights, nonmonotone=True)
        return ranked if self._meets(problem, ranked, position_only=True) else found

    def _sweep(self, problem: Problem, origin: Array, start: Array | None) -> Solution | None:
        """The kernel's answer from `origin`; None unless it converges to a stable equilibrium."""
        kernel = self.kernel
        task = problem.task
        motors = self.model.actuated
        if start is None and self.model.passive_rank:
            try:
                start = self.statics.solve(origin, problem.load).state
            except ConvergenceError:
                return None
        kernel.state[:] = self.statics.start if start is None else start
        kernel.state[motors] = origin
        kernel["variable"][:] = self.statics.values
        kernel["target"][:] = problem.pose
        kernel["load"][:] = problem.load
        kernel["force"][:] = 0 if problem.force is None else problem.force
        kernel["weights"][:] = task.even_weights
        converged = kernel.solve(SWEEPS)
        if converged and task.preferred.any() and kernel["distance"][0] > ARRIVED:
            kernel["weights"][:] = task.ranked_weights
            converged = kernel.solve(SWEEPS)
        kernel["force"][:] = 0
        if not (converged and self.statics.closure.holds(kernel["loops"])):
            return None
        if not self.statics.confirms(kernel.state, problem.load, problem.force):
            return None
        return Solution(kernel.state[motors].copy(), kernel.state.copy(), kernel["miss"].copy())

    def _cost(self, problem: Problem, found: Solution) -> float:
        return float(np.linalg.norm(problem.task.even_weights * found.miss))

    def _meets(self, problem: Problem, found: Solution, position_only: bool = False) -> bool:
        """Whether a solution is close enough to the target to be returned."""
        task = problem.task
        if np.linalg.norm(task.required * task.units * found.miss) > ACCEPTED:
            return False
        if not self._meets_uncontrolled(found.miss):
            return False
        angle = np.linalg.norm(task.preferred * found.miss)
        if position_only or angle <= _EXACT_ANGLE:
            return True
        if problem.orientation_tolerance is not None:
            return bool(angle <= problem.orientation_tolerance)
        loaded = self.statics.solve(found.q, problem.load, found.state, problem.force).tcp
        unbent = self._rigid.solve(found.q, problem.load).tcp
        return bool(angle <= _DEFLECTION_MARGIN * np.linalg.norm(pose_error(loaded, unbent)[3:]))

    def _meets_uncontrolled(self, miss: Array) -> bool:
        return bool(np.linalg.norm(miss[:3]) <= UNCONTROLLED_SHARE * self.model.size)

    def _same_branch(self, problem: Problem, origin: Array, q: Array) -> bool:
        """Whether the straight way between two poses crosses an even number of singularities."""
        travel = self._travel(origin, q)
        if travel <= NEAR_SEED:
            return True
        try:
            ends = self.jacobians(np.array([origin, q]), problem.task, problem.load)
            values = np.linalg.svd(ends, compute_uv=False)
            if ((values[0] < _SINGULAR) & (values[0] < _RANK_DROP * values[1])).any():
                return True  # a seed at a singularity is on both sides of it
            path = np.linspace(origin, q, 2 + int(min(travel, _LONGEST_BRANCH) / _BRANCH_STEP))
            return len(self.singular_crossings(path, problem.task, problem.load)) % 2 == 0
        except ConvergenceError:
            return False

    def _unreachable(self, problem: Problem, closest: Solution) -> UnreachableError:
        """The error that says how far the closest pose misses, and which joint is in the way."""
        task = problem.task
        names = self.model.description.actuated
        distance = float(np.linalg.norm(closest.miss[:3]))
        angle = float(np.linalg.norm((closest.miss * (task.required + task.preferred))[3:]))
        message = f"the target is unreachable: the closest pose misses by {distance * 1e3:.4g} mm"
        message += f" and {np.degrees(angle):.3g} deg" if angle > _SHOWN_ANGLE else ""
        if not self._moves_tcp.any():
            return UnreachableError(f"{message}; no motor moves the TCP", distance, angle)
        response = self.statics.sensitivity(closest.state, problem.load).motors.tcp
        jacobian = (task.even_weights[:, None] * response * self.scale)[:, self._moves_tcp]
        gradient = np.zeros(len(names))
        gradient[self._moves_tcp] = jacobian.T @ (task.even_weights * closest.miss)
        at_upper = closest.q >= self.upper
        stopped = self._moves_tcp & (at_upper | (closest.q <= self.lower))
        _, values, motions = np.linalg.svd(jacobian, full_matrices=False)
        if stopped.any():
            index = int(
                np.where(stopped, np.where(at_upper, gradient, -gradient), -np.inf).argmax()
            )
            side = "upper" if at_upper[index] else "lower"
            reason = f"'{names[index]}' is at its {side} limit, {closest.q[index]:.4g}"
        else:
            index = int(np.flatnonzero(self._moves_tcp)[np.abs(motions[-1]).argmax()])
            reason = f"'{names[index]}' is at the end of its reach"
            self.statics.solve(closest.q, problem.load, closest.state, problem.force)
            if self.statics.closure.margin(self.statics.kernel["loops"][None])[0] < _NEAR_SINGULAR:
                reason = f"a singularity of the loops is in the way of '{names[index]}'"
            elif values[-1] > _SINGULAR and len(values) < (task.required + task.preferred).sum():
                reason = (
                    f"{len(values)} motors cannot steer that way, '{names[index]}' least of all; "
                    "give a position only, or list the axes to meet under `tcp.task`"
                )
        return UnreachableError(f"{message}; {reason}", distance, angle, names[index])
