"""The planner's side of the runtime: takes goals, has them planned, and says how they ended."""

from __future__ import annotations

import enum
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import asdict, dataclass

from flexkin_ros.description.settings import PlannerSettings
from flexkin_ros.errors import FlexkinError, InputError
from flexkin_ros.planning.planner import Plan, Planner
from flexkin_ros.runtime.dispatch import Dispatch, Route
from flexkin_ros.runtime.execution import DELIVERY, Execution
from flexkin_ros.runtime.goals import Goal, Outcome
from flexkin_ros.runtime.judgement import SETTLED, Judge, Verdict
from flexkin_ros.runtime.motion import Motion
from flexkin_ros.runtime.requests import Ready, RigidTrajectory, Start
from flexkin_ros.runtime.settings import ExecutionSettings
from flexkin_ros.runtime.states import LATCHED, TAKING_GOALS, Report, State, refusal_in
from flexkin_ros.sensing.sample import Sample

# A goal waits this long for the graph to start, or for the robot to rest, in s.
_START_TIMEOUT = 10.0
# The time allowed for planning a takeover in motion, in s, until planning takes longer.
_FIRST_LEAD = 0.1
# A plan that came too late is made again, with this many times its planning time added.
_LEAD_MARGIN = 1.5
# A stop has failed if the robot still moves this long after the braking, in s.
_STOP_TIMEOUT = 2.0

Worker = Callable[[Callable[[], tuple[Plan, Motion]]], "Future[tuple[Plan, Motion]]"]


class Phase(str, enum.Enum):
    """What the robot is doing. A further goal may be in planning meanwhile."""

    IDLE = "idle"
    MOVING = "moving"
    STOPPING = "stopping"


@dataclass(eq=False)
class _PendingGoal:
    """The goal that is to run next. It is in planning once it has a `job`."""

    goal: Goal
    waited: float = 0.0  # s
    lead: float = _FIRST_LEAD
    start: Start | None = None
    job: Future[tuple[Plan, Motion]] | None = None


def at_once(work: Callable[[], tuple[Plan, Motion]]) -> Future[tuple[Plan, Motion]]:
    """A worker that does the work at once, on the caller's thread."""
    future: Future[tuple[Plan, Motion]] = Future()
    try:
        future.set_result(work())
    except Exception as error:
        future.set_exception(error)
    return future


class Executive:
    """Runs one goal at a time over a route to a controller. Not thread-safe.

    Only the `worker` uses the planner, so a stop waits behind nothing. `latch` is why goals are
    refused until `enable`, where no controller of this package is there to keep that. `blocked` is
    why nothing at all may be sent.
    """

    def __init__(
        self, planner: Planner, route: Route, worker: Worker = at_once, delivery: float = DELIVERY
    ) -> None:
        self.execution = Execution(planner.description, route, delivery)
        self.settings = ExecutionSettings()
        self.phase = Phase.IDLE
        self.active: Goal | None = None
        self.latch = ""
        self.blocked = ""
        self.has_controller = False
        self._planner = planner
        self._worker = worker
        self._next: _PendingGoal | None = None
        self._prepared: tuple[Plan, Start] | None = None
        self._outcome_after_stop = Outcome.CANCELED, ""
        self._judge = Judge(planner.description, self.execution, {})
        self._stopping_left = 0.0  # s
        self.configure(planner.settings)

    @property
    def planning(self) -> bool:
        """Whether a goal is being planned, or is waiting for that."""
        return self._next is not None

    @property
    def fresh(self) -> bool:
        """Whether a sample has come within `feedback_timeout`."""
        execution = self.execution
        return execution.sample is not None and execution.silence < self.settings.feedback_timeout

    def configure(self, settings: PlannerSettings) -> None:
        """Plan with these from the next goal on."""
        self.planner_settings = settings
        self._prepared = None
        if self.execution.servo.model is not None:
            self.execution.servo.model.set_payload(settings.payload)

    def submit(self, goal: Goal) -> None:
        """Take a goal. It replaces any that has not begun; a refused one changes nothing."""
        if not goal.execute:
            self.discard_prepared()
        reason = self._reason_to_refuse() if self.execution.sample is not None else self.blocked
        if not goal.execute and (self.planning or self.phase is not Phase.IDLE):
            reason = reason or "planner/plan needs the robot at rest"
        if reason:
            goal.end(Outcome.REFUSED, reason)
            return
        self._drop_next(Outcome.PREEMPTED, "another goal came")
        self._next = _PendingGoal(goal)

    def discard_prepared(self) -> None:
        """Forget the plan that `take_prepared` would give."""
        self._prepared = None

    def take_prepared(self) -> Goal:
        """The last goal that was only planned, as one for `begin_now`. Raises InputError."""
        if self._prepared is None:
            raise InputError("there is no plan; call planner/plan first")
        if reason := self._reason_to_refuse() or self._reason_to_wait():
            raise InputError(reason)
        plan, start = self._prepared
        if self.planning or not self.execution.can_begin(start):
            raise InputError("the robot has moved since the plan was made")
        return Goal(Ready(plan))

    def begin_now(self, goal: Goal) -> None:
        """Begin a goal that is `Ready`, and that starts where the robot's command rests."""
        start = self.execution.start_at_rest()
        self._begin(goal, start, *goal.request.plan(self._planner, start))

    def stop(self, outcome: Outcome = Outcome.CANCELED, reason: str = "stopped") -> bool:
        """Brake, and drop any goal that has not begun. False if the stop could not be sent."""
        self._drop_next(outcome, reason)
        self._prepared = None
        return self._brake(outcome, reason)

    def cancel(self, goal: Goal) -> None:
        """End one goal, and no other."""
        if self._next is not None and goal is self._next.goal:
            self._drop_next(Outcome.CANCELED, "canceled")
        elif goal is self.active and self.phase is Phase.MOVING:
            self._brake(Outcome.CANCELED, "canceled")

    def enable(self, enabled: bool) -> None:
        """As the controller's own `enable`, for routes that have none of this package."""
        if not enabled and self.phase is Phase.MOVING:
            self.stop(reason="disabled")
        self.latch = "" if enabled else refusal_in(State.DISABLED, "")

    def block(self, reason: str) -> None:
        """Send nothing more, not even a stop. An empty reason lifts the block."""
        self.blocked = reason
        if reason:
            self._drop_next(Outcome.REFUSED, reason)
            self._finish(Outcome.ABORTED, reason)

    def take_report(self, report: Report) -> None:
        """Take a report from this package's controller."""
        self.execution.take_report(report)
        self.has_controller = self.has_controller or report.state is not State.WAITING
        self.latch = ""
        if self.phase is Phase.MOVING and report.state not in TAKING_GOALS:
            outcome = Outcome.OFF_PATH if report.state is State.FAULT else Outcome.ABORTED
            self._finish(outcome, refusal_in(report.state, report.reason))

    def answered(self, dispatch: Dispatch, error: str) -> None:
        """A controller that answers has finished a dispatch, or failed with an error."""
        if dispatch is not self.execution.dispatch:
            return
        self._judge.answered = True
        if error:  # an earlier dispatch may still be running
            self.execution.route.cancel()
        if error and not dispatch.is_stop:
            self._finish(Outcome.ABORTED, error + self._group_hint())

    def observe(
        self, sample: Sample, age: float | None = 0.0, reported: Sequence[bool] | None = None
    ) -> None:
        """Take a sample that is `age` s old, or None if the controller's clock is another.

        `reported` marks the actuated joints that the driver has; by default, all.
        """
        if sample.is_repeat:
            return
        interrupted = self.execution.sample is not None and (
            sample.first or sample.step > self.settings.feedback_timeout
        )
        if self.phase is Phase.IDLE:
            self.execution.forget()
        self.execution.observe(sample, age, reported)
        if interrupted:
            self._interrupt()
        if self.phase is Phase.MOVING and self.execution.progress is not None:
            if verdict := self._judge.verdict(self.execution.progress, self.settings):
                self._conclude_move(verdict)
        elif self.phase is Phase.STOPPING:
            self._judge_stop(sample.step)
        if self._next is not None:
            self._advance_next(self._next, sample.step)

    def wait(self, elapsed: float) -> None:
        """Let `elapsed` s pass, whether samples come or not."""
        self.execution.silence += elapsed
        if self.fresh:
            return
        reason = "there is no full, fresh state on joint_states"
        if self.phase is Phase.MOVING:
            self._brake(Outcome.ABORTED, reason)
        self._finish(Outcome.ABORTED, reason, forget=False)
        if self._next is not None:
            self._next.waited += elapsed
            timeout = max(_START_TIMEOUT, self.settings.feedback_timeout)
            if self.execution.sample is not None or self._next.waited > timeout:
                self._drop_next(Outcome.REFUSED, reason)

    def _reason_to_refuse(self) -> str:
        """Why a goal is refused now, or nothing."""
        report = self.execution.report
        if report is not None and report.state in LATCHED | {State.BLOCKED}:
            return refusal_in(report.state, report.reason)
        stale = "" if self.fresh else "there is no full, fresh state on joint_states"
        return self.blocked or self.latch or stale

    def _reason_to_wait(self) -> str:
        """Why a goal has to wait, or nothing."""
        report = self.execution.report
        if report is not None and report.state not in TAKING_GOALS:
            return refusal_in(report.state, report.reason)
        if self.settings.await_controller and not self.has_controller:
            return "the controller has sent no set-point yet"
        return ""

    def _drop_next(self, outcome: Outcome, reason: str) -> None:
        dropped = self._next
        self._next = None
        if dropped is not None:
            if dropped.job is not None:
                dropped.job.cancel()
            dropped.goal.end(outcome, reason)

    def _advance_next(self, upcoming: _PendingGoal, step: float) -> None:
        upcoming.waited += step
        if reason := self._reason_to_refuse():
            self._drop_next(Outcome.REFUSED, reason)
            return
        if upcoming.job is None:
            reason = self._reason_to_wait() or self._plan(upcoming)
            if reason and upcoming.waited > max(_START_TIMEOUT, self.settings.feedback_timeout):
                self._drop_next(Outcome.REFUSED, reason)
        if upcoming is self._next and upcoming.job is not None and upcoming.job.done():
            self._conclude_planning(upcoming, upcoming.job)

    def _plan(self, upcoming: _PendingGoal) -> str:
        """Hand a goal to the worker, or say why it has to wait."""
        execution = self.execution
        progress = execution.progress
        if self.phase is Phase.MOVING and progress is not None and not execution.halted:
            start = execution.start_in_motion(upcoming.lead)
            if not start.rate.any() and (start.time or 0) >= progress.motion.trajectory.duration:
                return "the last move has not ended"
        elif (
            self.phase is not Phase.STOPPING and execution.halted and not execution.controller_moves
        ):
            start = execution.start_at_rest()
        else:
            if self.phase is Phase.IDLE and upcoming.goal.execute and execution.moved_by_another:
                # Another sender is moving the robot along an unknown path, so stop it first.
                self._brake(Outcome.PREEMPTED, "")
            return "the robot does not come to rest"
        settings = asdict(self.planner_settings)

        def work() -> tuple[Plan, Motion]:
            self._planner.configure(**settings)
            self._planner.hold(start.held)
            return upcoming.goal.request.plan(self._planner, start)

        upcoming.start = start
        upcoming.waited = 0.0
        upcoming.job = self._worker(work)
        return ""

    def _conclude_planning(self, upcoming: _PendingGoal, job: Future[tuple[Plan, Motion]]) -> None:
        """Begin or store a finished plan, refuse its goal, or have it planned again."""
        goal = upcoming.goal
        start = upcoming.start
        assert start is not None
        try:
            plan, motion = job.result()
            self._check_extra_joints(goal)
        except Exception as error:
            kind = "" if isinstance(error, FlexkinError) else f"{type(error).__name__}: "
            self._drop_next(Outcome.REFUSED, f"{kind}{error}")
            return
        if not self.execution.can_begin(start):  # plan again, and allow for the time that it takes
            upcoming.lead += _LEAD_MARGIN * upcoming.waited
            upcoming.job = None
            return
        self._next = None
        if goal.execute:
            self._begin(goal, start, plan, motion)
        else:
            self._prepared = plan, start
            goal.plan = plan
            goal.end(Outcome.PREPARED)

    def _check_extra_joints(self, goal: Goal) -> None:
        if self.execution.report is not None and isinstance(goal.request, RigidTrajectory):
            for name in goal.request.moving_extra_joints(self._planner.description.actuated):
                raise InputError(f"the trajectory moves '{name}', which the controller node cannot")

    def _begin(self, goal: Goal, start: Start, plan: Plan, motion: Motion) -> None:
        replaced = self.active
        self.active = goal
        if replaced is not None:
            replaced.end(Outcome.PREEMPTED, "another goal took over")
        self.phase = Phase.MOVING
        self._prepared = None
        self._judge = Judge(self._planner.description, self.execution, goal.tolerances)
        delivered = self.execution.begin(start, motion)
        goal.plan = plan
        goal.start()
        if not delivered:
            self._finish(Outcome.ABORTED, "no controller is there to take the trajectory")

    def _brake(self, outcome: Outcome, reason: str) -> bool:
        if self.blocked:
            return False
        delivered = self.execution.brake(self.fresh)
        if not delivered:
            self._finish(Outcome.ABORTED, f"{reason}, but the stop reached no controller")
            return False
        if self.phase is not Phase.STOPPING:
            self._outcome_after_stop = outcome, reason
        self.phase = Phase.STOPPING
        self._stopping_left = _STOP_TIMEOUT
        return True

    def _finish(self, outcome: Outcome, reason: str, forget: bool = True) -> None:
        ended = self.active
        self.active = None
        self.phase = Phase.IDLE
        if forget:
            self.execution.forget()
        if ended is not None:
            ended.end(outcome, reason)

    def _interrupt(self) -> None:
        """The clock or the encoders have jumped, so nothing that was planned holds."""
        self._drop_next(Outcome.REFUSED, "joint_states was interrupted while planning")
        progress = self.execution.progress
        if self.phase is not Phase.MOVING or progress is None:
            self.execution.forget()
            return
        progress.distrust_clock()
        if verdict := self._judge.off_path(progress, self.settings):
            self._conclude_move(verdict)
        else:
            self._brake(Outcome.ABORTED, "joint_states jumped")

    def _conclude_move(self, verdict: Verdict) -> None:
        """This package's controller lets go of a robot by itself. Any other has to be halted."""
        execution = self.execution
        reason = verdict.reason
        if verdict.outcome is not Outcome.SUCCEEDED:
            reason += self._group_hint()
            if execution.report is None:
                execution.abandon()
                if verdict.is_fault and not self.has_controller:
                    self.latch = refusal_in(State.FAULT, reason)
        self._finish(verdict.outcome, reason)

    def _group_hint(self) -> str:
        """Advice for an error message, if joints that the TCP does not need were commanded."""
        description = self._planner.description
        dispatch = self.execution.dispatch
        sent = dispatch.joints if dispatch and self.execution.report is None else ()
        unneeded = [n for n in sent if n in description.actuated and n not in description.needed]
        if not unneeded:
            return ""
        return f" If it does not drive '{unneeded[0]}', give the description a `group`."

    def _judge_stop(self, step: float) -> None:
        execution = self.execution
        progress = execution.progress
        braking = progress is not None and not progress.finished and progress.stalled_for < SETTLED
        if braking or execution.controller_moves:
            return
        self._stopping_left -= step
        if execution.at_rest:
            self._finish(*self._outcome_after_stop)
        elif self._stopping_left < 0:
            self._finish(Outcome.ABORTED, "the robot did not stop")
