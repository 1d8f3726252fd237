"""What a goal can ask for, and how each is planned from the state that the robot will be in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import InputError, UnreachableError
from flexkin_ros.mechanics.frames import moved_target
from flexkin_ros.planning.planner import Plan, Planner
from flexkin_ros.planning.trajectory import Trajectory
from flexkin_ros.runtime.motion import Motion, in_joint_order, with_columns
from flexkin_ros.runtime.placement import Placement
from flexkin_ros.runtime.progress import Progress

# A new trajectory's start is sought on the running one at these times from the handover, in s.
_SEARCH_TIMES = np.linspace(-1.0, 1.0, 201)
# An extra joint counts as moving above this travel, in rad or m, or this speed per second.
_MOTION_THRESHOLD = 1e-4


class Start(NamedTuple):
    """The command from which a move begins, and the actuated `joints` that can be commanded.

    `held` has the positions of the driven joints outside the group. All are in SI units. In motion,
    the command is the state of `running` at its `time`. At rest those two are None.
    `own_controller` says that this package's controller will carry the move out.
    """

    q: Array
    rate: Array
    acceleration: Array
    joints: tuple[str, ...]
    held: Array
    running: Motion | None = None
    time: float | None = None
    own_controller: bool = False

    def ahead(self, times: Array) -> tuple[Array, Array, Array]:
        """The actuated joints along the running motion, at these times from the start."""
        assert self.running is not None and self.time is not None
        q, rate, acceleration = self.running.trajectory.sample(self.time + times)
        count = len(self.q)
        return q[:, :count], rate[:, :count], acceleration[:, :count]


class Request(Protocol):
    """What a goal asks for."""

    def plan(self, planner: Planner, start: Start) -> tuple[Plan, Motion]:
        """The plan, and the motion that carries it out from `start`. Raises FlexkinError."""


@dataclass(frozen=True, eq=False)
class Poses:
    """Move through points or 4x4 poses, to rest at the last.

    Each is in the base frame, or in that of its entry in `links`, as `placement` has that link at
    the start. An orientation that is `optional` is left free if the robot cannot take it.
    """

    goals: Sequence[Array]
    optional: Sequence[bool] = ()
    links: Sequence[str] = ()
    placement: Placement | None = None

    def plan(self, planner: Planner, start: Start) -> tuple[Plan, Motion]:
        """Plan with every orientation, and if that is out of reach, without the optional ones."""
        _check_extra_joints_at_rest(start)
        state = start.q, start.rate, start.acceleration
        ahead = None if start.running is None else start.ahead
        goals = self._in_base_frame(planner, start)
        try:
            plan = planner.plan(goals, *state, ahead=ahead)
        except UnreachableError:
            if not any(self.optional):
                raise
            pairs = zip(goals, self.optional, strict=True)
            freed = [goal[:3, 3] if free else goal for goal, free in pairs]
            plan = planner.plan(freed, *state, ahead=ahead)
        return plan, Motion(plan.trajectory, planner.description.actuated, start.joints)

    def _in_base_frame(self, planner: Planner, start: Start) -> Sequence[Array]:
        others = set(self.links) - {planner.description.base}
        if self.placement is None or not others:
            return self.goals
        poses = {n: self.placement.pose(n, start.q, start.held, planner.settings) for n in others}
        pairs = zip(self.links, self.goals, strict=True)
        return [moved_target(poses[link], goal) if link in others else goal for link, goal in pairs]


@dataclass(frozen=True, eq=False)
class Ready:
    """Carry out a plan that was made beforehand, from rest."""

    prepared: Plan

    def plan(self, planner: Planner, start: Start) -> tuple[Plan, Motion]:
        """The prepared plan and its motion. Nothing is planned again."""
        return self.prepared, Motion(
            self.prepared.trajectory, planner.description.actuated, start.joints
        )


@dataclass(frozen=True, eq=False)
class RigidTrajectory:
    """Compensate another planner's trajectory, whose columns `joints` names.

    It keeps those joints: none is added, and the extra joints outside `q` keep their paths.
    """

    trajectory: Trajectory
    joints: tuple[str, ...]

    def moving_extra_joints(self, actuated: Sequence[str]) -> list[str]:
        """The names of the joints that it moves and that are not `actuated`."""
        travel = np.ptp(self.trajectory.positions, axis=0)
        moving = (
            name
            for name, distance in zip(self.joints, travel, strict=True)
            if distance > _MOTION_THRESHOLD
        )
        return [name for name in moving if name not in actuated]

    def plan(self, planner: Planner, start: Start) -> tuple[Plan, Motion]:
        """Compensate the trajectory. A robot in motion first brakes and returns to its start."""
        actuated = planner.description.actuated
        rigid = in_joint_order(self.trajectory, self.joints, actuated, start.q)
        if start.running is None or start.time is None:
            plan = planner.compensate(rigid, start.q, own_controller=start.own_controller)
            return plan, self._motion(plan.trajectory, actuated)
        # It begins at rest, where its planner last saw the robot: brake, and go back there.
        _check_extra_joints_at_rest(start)
        passed = start.ahead(_SEARCH_TIMES)[0]
        nearest = passed[np.abs(passed - rigid.positions[0]).max(axis=1).argmin()]
        plan = planner.compensate(rigid, nearest, own_controller=start.own_controller)
        lead_in = planner.lead_in(start.q)
        way_back = lead_in.return_to(lead_in.stop_along(start.ahead), nearest)
        plan = replace(plan, notes=(*plan.notes, *lead_in.notes(way_back)), forecast=None)
        motion = Motion(way_back, actuated, actuated)
        return plan, motion.then(0.0, way_back.duration, self._motion(plan.trajectory, actuated))

    def tracking(
        self, plan: Plan, progress: Progress, encoders: Array, error: Array
    ) -> tuple[float, Array, Array]:
        """Express the progress of a plan in terms of this trajectory, for an action's feedback.

        Returns the share of it that is done, as a time in s, and where its `joints` should be and
        are. An actuated joint is at its `encoders`, and should be `error` further on.
        """
        left = progress.motion.trajectory.duration - progress.time
        share = 1 - left / plan.trajectory.duration if plan.trajectory.duration else 1.0
        time = max(share, 0.0) * self.trajectory.duration
        desired = self.trajectory.at(time)[0]
        actual = desired.copy()
        for name, position, miss in zip(progress.motion.joints, encoders, error, strict=False):
            if name in self.joints:
                desired[self.joints.index(name)] = position + miss
                actual[self.joints.index(name)] = position
        return time, desired, actual

    def _motion(self, compensated: Trajectory, actuated: tuple[str, ...]) -> Motion:
        """Add the extra joints' columns, scaled in time to the compensated duration."""
        extra_joints = tuple(name for name in self.joints if name not in actuated)
        columns = [self.joints.index(name) for name in extra_joints]
        given = self.trajectory
        pace = given.duration / compensated.duration if compensated.duration else 1.0
        rows = given.sample(np.minimum(compensated.times * pace, given.duration))
        extra = [part[:, columns] * pace**order for order, part in enumerate(rows)]
        for rates in extra[1:]:
            rates[-1] = 0
        joints = actuated + extra_joints
        sent = tuple(name for name in joints if name in self.joints)
        return Motion(with_columns(compensated, extra), joints, sent)


def _check_extra_joints_at_rest(start: Start) -> None:
    if start.running is None or start.time is None:
        return
    rates = start.running.trajectory.at(start.time)[1]
    for name, rate in list(zip(start.running.joints, rates, strict=True))[len(start.q) :]:
        if abs(rate) > _MOTION_THRESHOLD:
            raise InputError(f"the running trajectory moves '{name}' too; stop it first")
