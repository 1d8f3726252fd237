"""Goals in, a smooth and compensated joint trajectory out."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from flexkin_ros.arrays import Array, Numbers, finite_vector, non_negative
from flexkin_ros.description.data import Description
from flexkin_ros.description.settings import PlannerSettings
from flexkin_ros.errors import InputError, unknown
from flexkin_ros.mechanics.loads import checked_approach
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.mechanics.task import checked_target
from flexkin_ros.planning import stopping
from flexkin_ros.planning.lead_in import LeadIn
from flexkin_ros.planning.limits import JointLimits, joint_limits
from flexkin_ros.planning.move import SMOOTHING_WIDTHS, Move
from flexkin_ros.planning.outcome import Forecast, Outcome
from flexkin_ros.planning.play import PlayCompensation, tight
from flexkin_ros.planning.play_timing import PlayTiming
from flexkin_ros.planning.ranges import needed_range
from flexkin_ros.planning.route import Goal, blaming, straighten, trace
from flexkin_ros.planning.takeover import Takeover
from flexkin_ros.planning.tracer import Tracer
from flexkin_ros.planning.trajectory import Trajectory

if TYPE_CHECKING:
    from flexkin_ros.planning.dynamic import Dynamics

MAX_GOALS = 10_000
FAR_OUT = 0.1  # rad beyond a limit, from which a joint is not brought back
_BRAKING_RESERVE = 1.2  # factor on the time to brake, since the TCP's path bends meanwhile
_SHORTEST_DURATION = 1e-3  # s
_LONGEST_DURATION = 1e6  # s
_FARTHEST_GOAL = 1e6  # m


@dataclass(frozen=True, eq=False)
class Plan:
    """`path` holds the 4x4 pose that the TCP is meant to have at each of the trajectory's times.

    `rigid_goal` is where a rigid robot would end. Given that goal, a controller that knows nothing
    of deflection arrives at the true one. `notes` are sentences for the user, about whatever
    differs from what was asked. An optimised `dynamic` move has a `forecast` of its tool's errors.
    """

    trajectory: Trajectory
    path: Array
    rigid_goal: Array
    notes: tuple[str, ...] = ()
    forecast: Forecast | None = None

    def positions_at(self, times: Array) -> Array:
        """Where the TCP is meant to be, a row for each of `times`."""
        from scipy.interpolate import CubicSpline

        known = self.trajectory.times
        positions = self.path[:, :3, 3]
        if len(known) == 1:
            return positions[[0] * len(times)]
        return CubicSpline(known, positions)(np.clip(times, known[0], known[-1]))


class Planner:
    """Plans for one robot. Joint values are commands, not encoder readings. Not thread-safe."""

    def __init__(self, description: Description) -> None:
        if not description.actuated:
            raise InputError(f"'{description.name}' has no actuated joint to plan for")
        self.description = description
        self.settings = PlannerSettings.of(description)
        self.limits = joint_limits(description)
        rigid = Statics(Model(tight(description), rigid=True))
        self._rigid = Tracer(rigid, rigid)
        self._flexible = Tracer(Statics(Model(tight(description))), rigid)
        self._backlash = None
        if any(description.joints[name].backlash for name in description.needed):
            self._backlash = PlayCompensation(description, self._flexible.statics, rigid)
        self._held = np.array([description.home[name] for name in description.held])
        self._needed_limits = needed_range(description, self.limits)
        _ = rigid.tangent  # built now, so that the first plan is as quick as the rest
        self.configure()

    def configure(self, **changes: Any) -> None:
        """Change fields of `settings`, or raise InputError and change none."""
        self.settings = self.settings.changed(changes)
        if self.settings.compensation == "dynamic":
            _ = self._dynamics  # built now, and not during the first plan

    def hold(self, positions: Numbers | Mapping[str, float]) -> None:
        """Say where the driven joints outside the group are, in rad or m, for later plans.

        Give a value for each of `description.held`, or some of them by name. Raises InputError.
        """
        names = self.description.held
        if isinstance(positions, Mapping):
            for name in positions:
                if name not in names:
                    raise InputError(unknown("held joint", name, names))
            positions = [positions.get(name, self._held[k]) for k, name in enumerate(names)]
        self._held = finite_vector("held positions", positions, names)

    def plan(
        self,
        goals: Sequence[Numbers],
        q: Numbers,
        rate: Numbers | None = None,
        acceleration: Numbers | None = None,
        *,
        duration: float | None = None,
        motion: str | None = None,
        approach: Numbers | None = None,
        ahead: stopping.Ahead | None = None,
    ) -> Plan:
        """Move from a state, through each goal (x, y, z or a 4x4 pose), to rest at the last.

        A `duration` in s replaces the TCP's speed and acceleration; braking from a moving start
        may add to it. `approach` says which way each joint came to `q`, for its backlash; by
        default that is known if a recent plan started or ended there. `dynamic` brakes along the
        running path, if that is given as `ahead`.
        Raises InputError, UnreachableError, SingularityError or BucklingError.
        """
        settings = self.settings.changed({"motion": motion})
        names = self.limits.names
        checked = self._checked_goals(goals)
        if duration is not None:
            seconds = non_negative("duration", duration)
            if not _SHORTEST_DURATION <= seconds <= _LONGEST_DURATION:
                raise InputError(f"duration must be from 0.001 to 1e6 s, got {duration}")
        q = finite_vector("q", q, names)
        rate = np.zeros(len(q)) if rate is None else finite_vector("rate", rate, names)
        self._beyond_limits(q)  # raises if a joint is far out
        sides = self._approach(approach, q, rate)
        origin = self._tightened(q, sides)
        tight_move = functools.partial(
            self._from_state, checked, origin, rate, acceleration, ahead, settings
        )
        if self._play is None:
            return self._as_plan(tight_move(duration))
        timing = PlayTiming(self._play, tight_move, q, sides, self._load, self._needed_limits)
        return self._as_plan(timing.timed(duration))

    def stop(self, q: Numbers, rate: Numbers, acceleration: Numbers | None = None) -> Plan:
        """Brake smoothly to rest."""
        trajectory = self._braking(q, rate, acceleration)
        start = trajectory.positions[0]
        sides = self._approach(None, start, trajectory.velocities[0])
        resting = self._resting_poses(
            trajectory.positions + (self._tightened(start, sides) - start)
        )
        return self._as_plan(Outcome(trajectory, resting))

    def compensate(
        self,
        trajectory: Trajectory,
        start: Numbers | None = None,
        *,
        approach: Numbers | None = None,
        own_controller: bool = False,
    ) -> Plan:
        """Correct a trajectory that was planned for the rigid robot, point by point.

        With `start`, the present command, the result begins there at time zero, and the correction
        sets in gradually. The times are kept, unless the joints' limits need them stretched, which
        the plan's `notes` then say. `dynamic` also retimes it along its path, with new points.
        For flexkin's `own_controller` it then keeps to `limits`: slowed later, it would ring.
        `approach` and the errors are those of `plan`.
        """
        from flexkin_ros.planning.foreign import Compensation  # not needed by those who only plan
        from flexkin_ros.planning.vetting import vetted

        names = self.limits.names
        finite_vector("each point", trajectory.positions[0], names)
        if start is not None:
            start = finite_vector("start", start, names)
            self._beyond_limits(start)
        rigid, notes = vetted(trajectory, start, self.description, self._rigid.inverse.scale)
        path = self.rigid_path(rigid.positions)
        is_dynamic = self.settings.compensation == "dynamic"
        compensation = Compensation(
            self._planning_tracer, self.settings, self._load, cautious=own_controller and is_dynamic
        )
        sides = self._approach(approach, start, np.zeros(len(names)))
        origin = None if start is None else self._tightened(start, sides)
        if is_dynamic:
            outcome = self._dynamics.compensate(compensation, rigid, path, origin)
        else:
            outcome = compensation.apply(rigid, path, origin)
        if self._play is not None:
            taken_up = self._play.apply(outcome, start, sides, self._load, compensation.limits)
            if added := taken_up.trajectory.duration - outcome.trajectory.duration:
                note = f"Taking up the backlash at the end adds {added:.3g} s."
                taken_up = replace(taken_up, notes=(*taken_up.notes, note))
            outcome = compensation.within_limits(taken_up)
        self._needed_limits.check_range(outcome.trajectory)
        return self._as_plan(outcome, notes)

    def lead_in(self, q: Array) -> LeadIn:
        """What makes stops and ways back near the joint positions `q`, as now configured."""
        if self.settings.compensation == "dynamic":
            return self._dynamics.lead_in(self.limits, self._load, q)
        return LeadIn(self.limits, self._load)

    def rigid_path(self, q: Array) -> Array:
        """The rigid robot's TCP for each row of joint positions: the equivalent rigid goals."""
        return self._rigid.statics.solve_many(q, self._load).tcp

    @functools.cached_property
    def _dynamics(self) -> Dynamics:
        from flexkin_ros.planning.dynamic import Dynamics  # only those who use it wait for it

        return Dynamics(self._flexible, self._rigid.statics)

    @property
    def _load(self) -> Array:
        """The load of every plan: the payload, and where the held joints are."""
        model = self._flexible.model
        load = model.pack_load(self.settings.payload)
        load[model.held] = self._held
        return load

    @property
    def _planning_tracer(self) -> Tracer:
        """The model that plans are made for: the rigid one if compensation is off."""
        return self._rigid if self.settings.compensation == "off" else self._flexible

    @property
    def _play(self) -> PlayCompensation | None:
        return None if self.settings.compensation == "off" else self._backlash

    def _usable(self, limits: JointLimits) -> JointLimits:
        """What a move may use of the limits, before its play is added."""
        return limits if self._play is None else self._play.reserved(limits)

    def _approach(self, given: Numbers | None, q: Array | None, rate: Array) -> Array:
        """Which way each joint came to `q`: +1, -1, or 0 where that is unknown."""
        if given is not None:
            return checked_approach(given, self.limits.names)
        if self._play is None or q is None:
            return np.zeros(len(rate))
        return self._play.approach_at(q, rate)

    def _tightened(self, q: Array, approach: Array) -> Array:
        """The start for the robot without play, no further out of range than `q` is."""
        if self._play is None:
            return q
        with blaming("the start"):
            found = self._play.tightened(q, approach, self._load)
        return np.clip(
            found,
            np.minimum(self._needed_limits.lower, q),
            np.maximum(self._needed_limits.upper, q),
        )

    def _resting_poses(self, q: Array) -> Array:
        return self._planning_tracer.statics.solve_many(q, self._load).tcp

    def _as_plan(self, outcome: Outcome, notes: Sequence[str] = ()) -> Plan:
        trajectory = outcome.trajectory
        rigid_goal = self.rigid_path(trajectory.positions[-1:])[0]
        all_notes = (*notes, *outcome.notes)
        return Plan(trajectory, outcome.path, rigid_goal, all_notes, outcome.forecast)

    def _beyond_limits(self, start: Array) -> Array:
        """How far each joint starts out of range. Raises InputError if one is far out."""
        beyond = np.abs(
            start - np.clip(start, self._needed_limits.lower, self._needed_limits.upper)
        )
        for k in np.flatnonzero(beyond > FAR_OUT * self._rigid.inverse.scale):
            name = self.limits.names[k]
            raise InputError(f"'{name}' starts at {start[k]:.4g}, far beyond its position limit")
        return beyond

    def _checked_goals(self, goals: Sequence[Numbers]) -> list[Goal]:
        if not 0 < len(goals) <= MAX_GOALS:
            raise InputError(f"a move needs from 1 to {MAX_GOALS} goals, got {len(goals)}")
        checked = []
        for number, goal in enumerate(goals, 1):
            with blaming(f"goal {number}"):
                pose, is_point = checked_target(goal)
                if np.abs(pose).max() > _FARTHEST_GOAL:
                    raise InputError("it is over 1,000 km away")
            checked.append((pose, is_point or self.settings.position_only))
        return checked

    def _from_state(
        self,
        goals: list[Goal],
        q: Array,
        rate: Array,
        acceleration: Numbers | None,
        ahead: stopping.Ahead | None,
        settings: PlannerSettings,
        duration: float | None,
    ) -> Outcome:
        """The move of the robot without play, joined to a stop unless it rests within range."""
        is_moving = rate.any() or (acceleration is not None and np.any(acceleration))
        if not (is_moving or self._beyond_limits(q).any()):
            return self._from_rest(goals, q, settings, duration)
        lead_in = self.lead_in(q)
        if is_moving and ahead is not None and settings.compensation == "dynamic":
            braking = lead_in.stop_along(ahead, self._braking_time(q, rate))
            braking = braking.shifted(q - braking.positions[0])  # by the play
        else:
            braking = self._braking(q, rate, acceleration)
        end = braking.positions[-1]
        inside = np.clip(end, self._needed_limits.lower, self._needed_limits.upper)
        if not np.array_equal(inside, end):
            braking = lead_in.return_to(braking, inside)
        onward = self._from_rest(goals, braking.positions[-1], settings, duration)
        takeover = Takeover(self._planning_tracer, settings, self._usable(self.limits), lead_in)
        return takeover.joined(braking, onward)

    def _from_rest(
        self, goals: list[Goal], q: Array, settings: PlannerSettings, duration: float | None
    ) -> Outcome:
        tracer = self._planning_tracer
        load = self._load
        route = intended = trace(tracer, settings.motion, q, goals, load)
        if len(route.states) == 1:
            still = np.zeros((2, len(q)))
            hold = Trajectory([0, duration or sum(SMOOTHING_WIDTHS)], q + still, still, still)
            return Outcome(hold, route.poses[[0, 0]])
        if settings.compensation == "goal" and settings.motion == "line":
            route = straighten(self._rigid, route, tracer.motors(route.states), load)
            tracer = self._rigid
        move = Move(tracer, route, settings, self._usable(self._needed_limits), load)
        if settings.compensation == "dynamic":
            outcome = self._dynamics.plan(move, duration)
        else:
            trajectory, schedule = move.timed(duration)
            outcome = Outcome(trajectory, replace(move, route=intended).intended(schedule))
        moving = outcome.trajectory
        positions = np.where(tracer.needed, moving.positions, q)
        trajectory = Trajectory(moving.times, positions, moving.velocities, moving.accelerations)
        self._needed_limits.check_range(trajectory)
        notes = self._long_turn_notes(trajectory) if settings.motion == "joint" else []
        return replace(outcome, trajectory=trajectory, notes=(*notes, *outcome.notes))

    def _long_turn_notes(self, trajectory: Trajectory) -> list[str]:
        """A note for each joint that turns by over half a turn, which a goal does not show."""
        travel = np.ptp(trajectory.positions, axis=0)
        return [
            f"'{name}' turns by {angle:.3g} rad, the long way round."
            for name, angle in zip(self.limits.names, travel, strict=True)
            if angle > np.pi and self.description.joints[name].kind == "revolute"
        ]

    def _braking(self, q: Numbers, rate: Numbers, acceleration: Numbers | None) -> Trajectory:
        """A straight stop of the joints."""
        least_time = self._braking_time(q, rate)
        return stopping.stop(self.limits, q, rate, acceleration, least_time=least_time)

    def _braking_time(self, q: Numbers, rate: Numbers) -> float:
        """In s, for a stop that keeps to the TCP's acceleration limit A: over |J q'| / A."""
        statics = self._rigid.statics
        rate = finite_vector("rate", rate, self.limits.names)
        jacobian = statics.sensitivity(statics.solve(q, self._load).state, self._load).motors.tcp
        speed = float(np.linalg.norm(jacobian[:3] @ rate))
        return _BRAKING_RESERVE * speed / self.settings.acceleration
