"""The geometry of a move: closely spaced states from the start through every goal."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import ConvergenceError, FlexkinError, SingularityError, UnreachableError
from flexkin_ros.mechanics.inverse import NEAR_SEED
from flexkin_ros.planning.tracer import Tracer
from flexkin_ros.poses import pose_error, rotation_from_vector

Goal = tuple[Array, bool]  # a pose, and whether only its position counts

_TCP_STEP = 0.015  # share of the robot's size between nodes
_ANGLE_STEP = 0.05  # rad between nodes, of the tool or a joint
_MAX_STEPS = 300  # to one goal
_HALVINGS = 5  # of a step in which a joint moves far; needing more means a singularity
_LEAST_TRAVEL = 1e-8  # rad, or that share of the robot's size: a shorter leg is no move
_ORIENTATION_TOLERANCE = 0.01  # rad; inverse kinematics judges a larger miss of a goal
_LEAST_SINGULAR_VALUE = 0.02  # of the weighted Jacobian, for the TCP to count as steerable
_ZERO_SINGULAR_VALUE = 1e-5  # marks a direction in which the robot never moves
_TRY_JOINT = "a joint move may get there"


@dataclass(frozen=True, eq=False)
class Route:
    """`states` and their TCP `poses`, with the index of each goal among them in `arrivals`.

    On a route with `free_orientation`, the tool turns as it happens to.
    """

    states: Array
    poses: Array
    arrivals: Array
    free_orientation: bool


@contextmanager
def blaming(what: str) -> Iterator[None]:
    """Begin the message of any error with what it is about."""
    try:
        yield
    except FlexkinError as error:
        error.args = (f"{what}: {error}",)
        raise


def trace(tracer: Tracer, motion: str, q: Array, goals: Sequence[Goal], load: Array) -> Route:
    """The route from `q`. Raises UnreachableError, SingularityError or BucklingError."""
    with blaming("the start"):
        states = [tracer.statics.solve(q, load).state]
    arrivals = []
    leg = _line if motion == "line" else _joint_move
    for number, goal in enumerate(goals, 1):
        with blaming(f"goal {number}"):
            onward = leg(tracer, states[-1], goal, load)
            tracer.inverse.followers.check_path(np.array([states[-1], *onward]), load)
        states += onward
        arrivals.append(len(states) - 1)
    rows = np.array(states)
    free = all(is_point for _, is_point in goals)
    route = Route(rows, tracer.poses(rows, load), np.array(arrivals), free)
    if motion == "line" and len(rows) > 1:
        task = tracer.inverse.tasks[free]
        for k in tracer.inverse.singular_crossings(tracer.motors(rows), task, load):
            number = np.searchsorted(arrivals, k + 1) + 1
            where = np.round(route.poses[k, :3, 3], 4).tolist()
            problem = f"the straight line crosses a singularity near {where}"
            raise SingularityError(f"goal {number}: {problem}; {_TRY_JOINT}")
    return route


def is_steerable(tracer: Tracer, route: Route, load: Array) -> bool:
    """Whether small motions of the joints can correct the TCP all along the route."""
    task = tracer.inverse.tasks[route.free_orientation]
    jacobians = tracer.inverse.jacobians(tracer.motors(route.states), task, load)
    singular_values = np.linalg.svd(jacobians)[1]
    is_used = singular_values.max(axis=0) > _ZERO_SINGULAR_VALUE
    return bool(singular_values[:, is_used].min(initial=1) > _LEAST_SINGULAR_VALUE)


def straighten(rigid: Tracer, route: Route, q: Array, load: Array) -> Route:
    """The rigid robot's lines between the ends of each leg of a route whose motors are at `q`.

    Only the ends are corrected for sag. This is the goal-point method of Calkins (1994, chapter 4).
    """
    unbent = rigid.statics.solve_many(q, load)
    poses = unbent.tcp.copy()
    sag = unbent.tcp[:, :3, 3] - route.poses[:, :3, 3]
    for start, end in zip([0, *route.arrivals], route.arrivals, strict=False):
        leg = route.poses[start : end + 1, :3, 3]
        distance = np.linalg.norm(leg - leg[0], axis=1)
        shares = distance / distance[-1] if distance[-1] > 1e-6 else np.linspace(0, 1, len(leg))
        poses[start : end + 1, :3, 3] = leg + sag[start] + np.outer(shares, sag[end] - sag[start])
    states = rigid.reach_all(poses, route.free_orientation, unbent.state, load)
    return Route(states, rigid.poses(states, load), route.arrivals, route.free_orientation)


def _travel(tracer: Tracer, first: Array, second: Array) -> Array:
    """How far each needed joint moves between two states, in rad or robot sizes."""
    return np.abs(tracer.motors(second - first) / tracer.inverse.scale) * tracer.needed


def _joint_move(tracer: Tracer, start: Array, goal: Goal, load: Array) -> list[Array]:
    """The states after `start` as the joints move in proportion."""
    end = _arrive_either_way(tracer, start, goal, load)
    travel = _travel(tracer, start, end).max()
    if travel <= _LEAST_TRAVEL:
        return []
    count = min(math.ceil(travel / _ANGLE_STEP), _MAX_STEPS)
    states = [start]
    for q in np.linspace(tracer.motors(start), tracer.motors(end), count + 1)[1:]:
        states.append(tracer.statics.solve(q, load, states[-1]).state)
    return states[1:]


def _arrive(tracer: Tracer, near: Array, goal: Goal, load: Array) -> Array:
    """The state at a goal, whose orientation has to be one that the robot can take."""
    pose, is_point = goal
    inverse = tracer.inverse
    seed = tracer.motors(near)
    target = pose[:3, 3] if is_point else pose
    try:
        return inverse.solve(
            target, seed, load, start=near, orientation_tolerance=_ORIENTATION_TOLERANCE
        ).state
    except UnreachableError as error:
        is_near = error.residual < _TCP_STEP * tracer.model.size
        if not (is_near and inverse.tasks[is_point].preferred.any()):
            raise
    return inverse.solve(target, seed, load, start=near).state


def _arrive_either_way(tracer: Tracer, start: Array, goal: Goal, load: Array) -> Array:
    """As `_arrive`, but a joint that meets its limit may turn the other way round instead.

    A goal that only another posture reaches is refused, with that posture and a way to it.
    """
    try:
        return _arrive(tracer, start, goal, load)
    except UnreachableError as error:
        if tracer.model.passive_rank:
            raise
        refusal = error
    with suppress(UnreachableError, ConvergenceError):
        seed = _turned_back(tracer, tracer.motors(start), refusal.joint)
        if seed is not None:
            return _arrive(tracer, tracer.statics.solve(seed, load).state, goal, load)
    pose, is_point = goal
    try:
        other = tracer.inverse.solve(pose[:3, 3] if is_point else pose, None, load).q
    except (UnreachableError, ConvergenceError):
        raise refusal from None
    raise UnreachableError(
        f"the goal cannot be reached from this start, but it can in another posture, at q = "
        f"{np.round(other, 4).tolist()}; bring the joints near there first, with a trajectory",
        refusal.residual,
        refusal.angle_residual,
        refusal.joint,
    )


def _turned_back(tracer: Tracer, q: Array, joint: str | None) -> Array | None:
    """`q` with a turning joint at its further limit, if its range is over half a turn."""
    description = tracer.model.description
    if joint not in description.actuated or description.joints[joint].kind != "revolute":
        return None
    k = description.actuated.index(joint)
    lower = tracer.inverse.lower[k]
    upper = tracer.inverse.upper[k]
    if not np.pi < upper - lower < np.inf:
        return None
    seed = q.copy()
    seed[k] = lower if q[k] - lower > upper - q[k] else upper
    return seed


def _line(tracer: Tracer, start: Array, goal: Goal, load: Array) -> list[Array]:
    """The states after `start` as the TCP goes straight and turns about a fixed axis.

    Each is solved for the loaded robot: the via-point method of Calkins (1994, chapter 4).
    """
    pose, is_point = goal
    origin = tracer.poses(start[None], load)[0]
    change = pose_error(pose, origin)
    change[3:] *= not is_point
    length = max(
        math.hypot(*change[:3]) / tracer.model.size / _TCP_STEP,
        math.hypot(*change[3:]) / _ANGLE_STEP,
    )
    count = max(1, math.ceil(min(length, _MAX_STEPS)))
    states = [start]
    done = 0.0
    step = 1 / count
    shortest_step = step / 2**_HALVINGS
    try:
        while done < 1 - 1e-9:
            share = min(done + step, 1)
            target = np.eye(4)
            target[:3, :3] = rotation_from_vector(share * change[3:]) @ origin[:3, :3]
            target[:3, 3] = origin[:3, 3] + share * change[:3]
            state = tracer.reach(target, is_point, states[-1], load)
            travel = _travel(tracer, states[-1], state)
            can_halve = step > shortest_step
            if travel.max() > 2 * _ANGLE_STEP and can_halve:
                step /= 2
                continue
            if travel.max() > NEAR_SEED / 2:
                joint = tracer.model.description.actuated[travel.argmax()]
                raise SingularityError(f"'{joint}' would have to leap, as at a singularity")
            states.append(state)
            done = share
            if travel.max() < _ANGLE_STEP:
                step = min(1 / count, 2 * step)
    except (UnreachableError, ConvergenceError) as error:
        _arrive_either_way(tracer, start, goal, load)  # the fault may be the goal's own
        blocked = f"the straight line is blocked {done:.0%} of the way"
        on_another_branch = isinstance(error, UnreachableError) and not error.residual
        if on_another_branch:
            raise SingularityError(f"{blocked} by a singularity; {_TRY_JOINT}") from error
        error.args = (f"{blocked}: {error}; {_TRY_JOINT}",)
        raise
    states[-1] = _arrive(tracer, states[-1], goal, load)
    if _travel(tracer, start, states[-1]).max() <= _LEAST_TRAVEL:
        return []
    return states[1:]
