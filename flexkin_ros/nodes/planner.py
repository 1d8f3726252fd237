"""Goals in, compensated joint trajectories out."""

from __future__ import annotations

import functools
import math
import sys
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from geometry_msgs.msg import PoseStamped, Quaternion
from nav_msgs.msg import Path
from nav_msgs.srv import GetPlan
from rclpy.parameter import Parameter
from sensor_msgs.msg import JointState
from std_srvs.srv import SetBool, Trigger
from trajectory_msgs.msg import JointTrajectory

from flexkin_ros.arrays import Array
from flexkin_ros.description.settings.planner import COMPENSATIONS, MOTIONS
from flexkin_ros.errors import InputError, UnreachableError
from flexkin_ros.mechanics.task import task_for
from flexkin_ros.nodes import messages
from flexkin_ros.nodes.base import LATCHED, OK, STREAM, WARN, RobotNode, Status, run
from flexkin_ros.nodes.frames import Frames
from flexkin_ros.nodes.intake import Sample
from flexkin_ros.nodes.progress import Handover, Progress
from flexkin_ros.planning.planner import MAX_GOALS, Plan, Planner
from flexkin_ros.planning.stopping import stop
from flexkin_ros.planning.trajectory import Trajectory

_SETTINGS = {
    "compensation": "Which deflection is compensated.",
    "motion": "The shape of a move.",
    "speed": "The TCP's limit, m/s.",
    "acceleration": "The TCP's limit, m/s².",
    "blend": "How far the TCP may pass from a via point, m.",
    "position_only": "Ignore the orientation of goals.",
    "payload": "Known mass at the TCP, kg.",
}
_CHOICES = {"compensation": COMPENSATIONS, "motion": MOTIONS}
_DELIVERY = 0.03  # s that a trajectory is given to reach its controller
_BRAKING = 0.1  # s, at least
_START_UP = 10.0  # s for which a goal waits for the first joint state and the first set-point
_PATH_POSES = 200

_Request = Callable[[Handover], Plan]


class _Job(NamedTuple):
    request: _Request
    handover: Handover
    began: float
    result: Future[Plan]


class PlannerNode(RobotNode):
    """Plans on a thread, which alone uses the Planner, so that a stop is never kept waiting."""

    def __init__(self) -> None:
        super().__init__("planner")
        self._planner, self._worker = Planner(self.description), ThreadPoolExecutor(1)
        self._progress, self._frames = Progress(self.description), Frames(self.description)
        self._may_tilt = bool(task_for(self.description, position_only=False).wished.any())
        self._settings, self._compensation = self._planner.settings, "path"
        for name, meaning in _SETTINGS.items():
            default, change = getattr(self._settings, name), functools.partial(self._change, name)
            default = float(default) if type(default) is int else default
            choices = _CHOICES.get(name, ())
            change(
                self.parameters.declare(name, default, meaning, choices=choices, on_change=change)
            )
        self._planner.configure(**asdict(self._settings))
        meaning = "Age of joint_states at which goals are refused, s."
        self.parameters.declare("feedback_timeout", 0.5, meaning, on_change=lambda _: None)
        self._waiting: _Request | None = None
        self._job: _Job | None = None
        self._prepared: tuple[Handover, Plan] | None = None
        self._heard, self._asked, self._lead = -math.inf, 0.0, 0.1
        self._counts = dict.fromkeys(("received", "accepted", "refused", "stops"), 0)
        self._refusal, self._goal_stamp = "", 0
        # A trajectory sent before the controller has begun would be lost.
        meaning = "Hold goals back until the first set-point on joint_commands."
        self._followed = not self.parameters.declare("await_controller", False, meaning)
        self._lookout = None
        if not self._followed:
            self._lookout = self.subscribe(JointState, "joint_commands", self._on_command, STREAM)
        self._trajectories = self.create_publisher(JointTrajectory, "joint_trajectory", 10)
        self._paths = self.create_publisher(Path, "planned_path", LATCHED)
        self._rigid_goals = self.create_publisher(PoseStamped, "rigid_goal", LATCHED)
        self._intake = self.follow_joint_states(self._on_sample)
        self._accept(PoseStamped, "goal_pose", lambda goal: self._move_through([goal], ""))
        self._accept(Path, "goal_path", lambda p: self._move_through(p.poses, p.header.frame_id))
        self._accept(JointTrajectory, "rigid_trajectory", self._compensation_of)
        self.create_service(GetPlan, "planner/plan", self._prepare)
        self.serve(Trigger, "planner/execute", self._execute)
        self.serve(Trigger, "planner/stop", self._stop)
        self.serve(SetBool, "planner/set_compensation", self._set_compensation)
        self.every(0.1, self._expire)

    def status(self) -> Status:
        state = "moving" if self._progress.underway else "idle"
        state = "planning" if self._job or self._waiting else state
        values = {
            "state": state,
            "refusal": self._refusal,
            **self._counts,
            "goal_stamp": self._goal_stamp,
            "compensation": self._settings.compensation,
            "payload": self._settings.payload,
        }
        if self._refusal:
            return Status(WARN, f"goal refused: {self._refusal}", values)
        return Status(OK, state, values)

    def finish(self) -> None:
        self._worker.shutdown(wait=False, cancel_futures=True)

    def _change(self, name: str, value: Any) -> None:
        self._settings, self._prepared = self._settings.changed({name: value}), None
        self._progress.set_payload(self._settings.payload)
        if self._settings.compensation != "off":
            self._compensation = self._settings.compensation

    def _set_compensation(self, on: bool) -> str:
        mode = self._compensation if on else "off"
        self.set_parameters([Parameter("compensation", value=mode)])
        self.report()
        return f"compensation is {mode} from the next goal on"

    def _accept(self, kind: type, topic: str, read: Callable[[Any], _Request]) -> None:
        def receive(message: Any) -> None:
            try:
                request = read(message)
                if self._intake.latest is not None:
                    self._require_fresh_state()
                self._waiting, self._asked = request, time.monotonic()
            except InputError as error:
                self._refuse(error)
            finally:
                self._acknowledge(message)

        self.subscribe(kind, topic, receive)

    def _acknowledge(self, goal: Any) -> None:
        self._counts["received"] += 1
        self._goal_stamp = messages.nanoseconds(goal.header.stamp)
        self.report()

    def _on_command(self, _: JointState) -> None:
        self._followed = True

    def _move_through(self, poses: list[PoseStamped], frame: str) -> _Request:
        if len(poses) > MAX_GOALS:
            raise InputError(f"a path may have {MAX_GOALS} poses, got {len(poses)}")
        goals = [self._frames.goal(pose.pose, pose.header.frame_id or frame) for pose in poses]
        # The identity is what a message holds when its sender has set only the position.
        unset = [self._may_tilt and pose.pose.orientation == Quaternion(w=1.0) for pose in poses]

        def plan(start: Handover) -> Plan:
            try:
                return self._planner.plan(goals, *start[1:])
            except UnreachableError:
                if not any(unset):
                    raise
            freed = [goal[:3, 3] if free else goal for goal, free in zip(goals, unset, strict=True)]
            return self._planner.plan(freed, *start[1:])

        return plan

    def _compensation_of(self, message: JointTrajectory) -> _Request:
        rigid = messages.read_trajectory(
            message, self.description.actuated, self._intake.names.prefix
        )

        def compensate(start: Handover) -> Plan:
            if start.rate.any():
                raise InputError("a rigid_trajectory needs the robot at rest")
            return self._planner.compensate(rigid, start.q)

        return compensate

    def _on_sample(self, sample: Sample) -> None:
        if not (sample.first or sample.step):  # a driver that repeats itself is no feedback
            return
        interrupted = self._heard > -math.inf and (sample.first or sample.step > self._timeout)
        self._heard = time.monotonic()
        self._progress.observe(sample)
        try:
            if interrupted and (self._job or self._waiting):
                self._job = self._waiting = None
                raise InputError("joint_states was interrupted while planning")
            if self._job and self._job.result.done():
                job, self._job = self._job, None
                self._conclude(job)
            if self._waiting and self._followed and not self._job:
                request, self._waiting = self._waiting, None
                self._begin(request)
        except Exception as error:
            self._refuse(error)

    def _begin(self, request: _Request) -> None:
        progress = self._progress
        if progress.moving and not progress.on_track():  # where it goes is anyone's guess
            self._brake()
        handover = progress.handover(self._lead)
        self._job = _Job(request, handover, progress.time, self._submit(request, handover))

    def _submit(self, request: _Request, handover: Handover) -> Future[Plan]:
        settings = asdict(self._settings)

        def work() -> Plan:
            self._planner.configure(**settings)
            return request(handover)

        return self._worker.submit(work)

    def _conclude(self, job: _Job) -> None:
        plan = job.result.result()
        self._lead = _DELIVERY + 2 * (self._progress.time - job.began)
        if self._progress.can_join(job.handover):
            self._start(job.handover, plan)
        elif job.handover.rate.any() and not self._progress.on_track():
            raise InputError("the robot left its trajectory while the goal was being planned")
        else:  # it took too long; `_lead` now allows for that
            self._waiting = self._waiting or job.request

    def _start(self, handover: Handover, plan: Plan) -> None:
        self._send(handover, plan.trajectory)
        self._show(plan)
        self._counts["accepted"] += 1
        self._refusal, self._prepared = "", None
        self.report()

    def _send(self, handover: Handover, move: Trajectory) -> None:
        """A stamp lets trajectories join exactly, but means nothing on another clock."""
        progress = self._progress
        stamped = abs(self.now() - progress.stamp(progress.time)) < messages.SAME_CLOCK
        trajectory, start = progress.join(handover, move, _DELIVERY * stamped)
        stamp = progress.stamp(start) * stamped
        self._trajectories.publish(messages.trajectory_message(trajectory, self._joints, stamp))

    @property
    def _joints(self) -> list[str]:
        return [self._intake.names.prefix + joint for joint in self.description.actuated]

    def _show(self, plan: Plan) -> Path:
        header = messages.header(self.now(), self.description.base)
        rows = np.linspace(0, len(plan.path) - 1, min(len(plan.path), _PATH_POSES))
        poses: Array = plan.path[rows.round().astype(int)]
        self._paths.publish(path := messages.path_message(poses, header))
        self._rigid_goals.publish(messages.pose_message(plan.rigid_goal, header))
        return path

    def _brake(self) -> None:
        handover = self._progress.handover(_DELIVERY)
        self._send(handover, stop(self._planner.limits, *handover[1:], least_time=_BRAKING))

    def _stop(self) -> str:
        self._job = self._waiting = self._prepared = None
        self._counts["stops"] += 1
        if self._fresh:
            self._brake()
        else:  # this package's controller brakes for an empty trajectory
            self._trajectories.publish(JointTrajectory(joint_names=self._joints))
        self.report()
        return "stopping"

    def _prepare(self, request: GetPlan.Request, response: GetPlan.Response) -> GetPlan.Response:
        self._prepared = None
        self._acknowledge(request.goal)
        try:
            self._require_fresh_state()
            handover = self._progress.handover(0.0)
            if self._job or self._waiting or handover.rate.any():
                raise InputError("planner/plan needs the robot at rest")
            plan = self._submit(self._move_through([request.goal], ""), handover).result()
            self._heard = time.monotonic()  # the samples of the meantime wait in the queue
            self._prepared, self._refusal, response.plan = (handover, plan), "", self._show(plan)
        except Exception as error:
            self._refuse(error)
        return response

    def _execute(self) -> str:
        if self._prepared is None:
            raise InputError("there is no plan; call planner/plan first")
        self._require_ready()
        handover, plan = self._prepared
        if not self._progress.can_join(handover):
            raise InputError("the robot has moved since the plan was made")
        self._start(handover, plan)
        return f"moving for {plan.trajectory.duration:.3f} s"

    @property
    def _timeout(self) -> float:
        return self.parameters["feedback_timeout"]

    @property
    def _fresh(self) -> bool:
        return time.monotonic() - self._heard <= self._timeout

    def _require_fresh_state(self) -> None:
        if not self._fresh:
            raise InputError("there is no full, fresh state on joint_states")

    def _require_ready(self) -> None:
        self._require_fresh_state()
        if not self._followed:
            raise InputError("the controller has sent no set-point yet")

    def _expire(self) -> None:
        if self._followed and self._lookout:
            self.destroy_subscription(self._lookout)
            self._lookout = None
        starting = self._intake.latest is None or not self._followed
        patient = starting and time.monotonic() - self._asked < max(_START_UP, self._timeout)
        if (self._job or self._waiting) and not patient:
            try:
                self._require_ready()
            except InputError as error:
                self._job = self._waiting = None
                self._refuse(error)

    def _refuse(self, error: Exception) -> None:
        self._refusal = self.explain(error)
        self._counts["refused"] += 1
        self.report()


def main() -> int:
    return run(PlannerNode)


if __name__ == "__main__":
    sys.exit(main())
