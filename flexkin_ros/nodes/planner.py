"""Goals in, compensated joint trajectories out, and how each goal ended."""

from __future__ import annotations

import functools
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from nav_msgs.srv import GetPlan
from rclpy.parameter import Parameter
from sensor_msgs.msg import JointState
from std_srvs.srv import SetBool, Trigger
from trajectory_msgs.msg import JointTrajectory

from flexkin_ros.description.settings import PlannerSettings
from flexkin_ros.errors import InputError
from flexkin_ros.nodes import messages
from flexkin_ros.nodes.base import ERROR, OK, WARN, RobotNode, Status, run
from flexkin_ros.nodes.feedback import Feedback, Stopwatch, watch_for_drivers
from flexkin_ros.nodes.frames import FrameNames, FrameNotYetKnown
from flexkin_ros.nodes.goal_book import GoalBook
from flexkin_ros.nodes.goal_reading import GoalReader, is_floor_goal
from flexkin_ros.nodes.later import Later, attempt, then
from flexkin_ros.nodes.payload import EstimatedPayload, SharedPayload
from flexkin_ros.nodes.qos import STREAM
from flexkin_ros.nodes.routes import ActionRoute, TopicRoute
from flexkin_ros.nodes.settings import FrameSettings, RouteSettings
from flexkin_ros.planning.planner import Planner
from flexkin_ros.runtime.executive import Executive, Phase
from flexkin_ros.runtime.goals import Goal, Outcome, ending
from flexkin_ros.runtime.interlock import NO_ACTION_IN_SIMULATION
from flexkin_ros.runtime.requests import Request, RigidTrajectory
from flexkin_ros.runtime.settings import ExecutionSettings
from flexkin_ros.sensing.sample import SECOND, Sample

_TICK = 0.05  # s
# The default `feedback_timeout` in a simulation, in s.
_SIMULATED_TIMEOUT = 2.0
# A controller node that is running has been discovered within this time, in s.
_DISCOVERY_TIME = 2.0
# At shutdown, the last message is given this long to leave, in s.
_FLUSH_TIME = 0.3
# A TCP whose home is this near to z = 0, in m, may well have goals there.
_FLOOR_TOLERANCE = 1e-3
# At most this many ticks of the time between two callbacks count as the driver's silence.
_MAX_COUNTED_TICKS = 2


class PlannerNode(RobotNode):
    """The ROS interface of an Executive. Plans are made on a thread, so that a stop never waits."""

    def __init__(self) -> None:
        super().__init__("planner")
        self._feedback = Feedback(self, self._on_sample, commands=True)
        self._route_settings = self.parameters.bind(RouteSettings())
        action = self._route_settings.value.trajectory_action
        if action and self.simulated:
            raise InputError(NO_ACTION_IN_SIMULATION)
        rename = self._feedback.driver_name
        self._route = ActionRoute(self, action, rename) if action else TopicRoute(self, rename)
        self._worker = ThreadPoolExecutor(1)
        self._executive = Executive(Planner(self.description), self._route, self._worker.submit)
        self._compensation = "path"  # the mode that planner/set_compensation switches on
        self._bind_settings()
        frame_settings = self.parameters.bind(FrameSettings()).value
        frames = FrameNames(self, frame_settings, self._feedback.intake.names)
        self._reader = GoalReader(self.description, frames)
        self._book = GoalBook(self, frames.base)
        self._stopwatch = Stopwatch(self)
        self._awaiting_tf: Callable[[], None] | None = None  # a goal that waits for TF
        self._started_at = time.monotonic()
        self._exit_at = 0.0
        self._enable_service: Any = None
        self._command_subscription: Any = None
        self._server: Any = None
        self._offer_interface()
        shared = SharedPayload(self)
        uses_estimate = self._route_settings.value.use_estimated_payload
        self._estimated_payload = EstimatedPayload(self, shared) if uses_estimate else None
        watch_for_drivers(self, ["joint_trajectory"], self._block, self._feedback)
        self.every(_TICK, self._on_tick)

    def status(self) -> Status:
        """What the planner is doing, with an error if it refuses all goals."""
        executive = self._executive
        state = "planning" if executive.planning or self._awaiting_tf else executive.phase.value
        values = {
            "state": state,
            **self._book.values(),
            "compensation": executive.planner_settings.compensation,
            "payload": executive.planner_settings.payload,
        }
        if trouble := executive.blocked or executive.latch:
            return Status(ERROR, trouble, values)
        return Status(WARN if self._book.trouble else OK, self._book.trouble or state, values)

    def finish(self) -> None:
        """A controller would carry on with the move, so brake it."""
        self._exit_at = time.monotonic()
        if self._executive.phase is Phase.MOVING:
            self._catch_up()
            self._executive.stop(Outcome.ABORTED, "the planner was shut down")
            self._exit_at += _FLUSH_TIME
        self._executive.block("the planner was shut down")
        self._worker.shutdown(wait=False, cancel_futures=True)

    def lingers(self) -> bool:
        """Whether the last stop, or an action's result, still has to leave."""
        return time.monotonic() < self._exit_at or (self._server is not None and self._server.busy)

    def _bind_settings(self) -> None:
        executive = self._executive
        planning = self.parameters.bind(executive.planner_settings)
        planning.apply = self._configure
        self._configure(planning.value)
        timeout = {"feedback_timeout": _SIMULATED_TIMEOUT} if self.simulated else {}
        execution = self.parameters.bind(ExecutionSettings().changed(timeout))
        execution.apply = functools.partial(setattr, executive, "settings")
        executive.settings = execution.value

    def _offer_interface(self) -> None:
        self._subscribe_goals(PoseStamped, "goal_pose", self._read_pose)
        self._subscribe_goals(
            Path, "goal_path", lambda p: self._reader.poses(p.poses, p.header.frame_id)
        )
        self._subscribe_goals(JointTrajectory, "rigid_trajectory", self._read_trajectory)
        self.subscribe(DiagnosticStatus, "controller/state", self._on_report)
        if self._executive.settings.await_controller:
            self._command_subscription = self.subscribe(
                JointState, "joint_commands", self._on_command, STREAM
            )
        self.serve_later(GetPlan, "planner/plan", self._prepare)
        self.serve(Trigger, "planner/execute", self._execute)
        self.serve(Trigger, "planner/wait", self._wait)
        self.serve(Trigger, "planner/stop", self._stop)
        self.serve(SetBool, "planner/set_compensation", self._set_compensation)
        if find_spec("control_msgs") is None:
            self.get_logger().info("planner/follow_joint_trajectory needs the package control_msgs")
        else:
            from flexkin_ros.nodes.action_server import TrajectoryServer

            self._server = TrajectoryServer(self, self._executive, self._feedback, self._submit)
        if isinstance(self._route, ActionRoute):
            self._route.on_answer = self._executive.answered
            self._route.fill = self._server.pass_on_tolerances

    def _block(self, reason: str) -> None:
        if not self._exit_at:
            self._executive.block(reason)

    def _configure(self, settings: PlannerSettings) -> None:
        self._executive.configure(settings)
        if settings.compensation != "off":
            self._compensation = settings.compensation

    def _set_compensation(self, on: bool) -> str:
        mode = self._compensation if on else "off"
        self.set_parameters([Parameter("compensation", value=mode)])
        self.report()
        return f"compensation is {mode} from the next goal on"

    def _subscribe_goals(self, kind: type, topic: str, read: Callable[[Any], Request]) -> None:
        def receive(message: Any) -> None:
            stamp = messages.nanoseconds(message.header.stamp)
            try:
                self._submit(Goal(read(message)), stamp)
            except FrameNotYetKnown:
                self._awaiting_tf = functools.partial(receive, message)
            except InputError as error:
                self._book.refuse(stamp, str(error))

        self.subscribe(kind, topic, receive)

    def _submit(self, goal: Goal, stamp: int) -> None:
        self._awaiting_tf = None
        if self._estimated_payload is not None and self._executive.phase is Phase.IDLE:
            self._estimated_payload.adopt(self._executive.planner_settings.payload)
        self._executive.submit(self._book.enter(goal, stamp))
        self.report()

    def _read_pose(self, goal: PoseStamped) -> Request:
        trusted = self.simulated or self._route_settings.value.allow_floor_goals
        request = self._reader.poses([goal])
        if is_floor_goal(goal) and not (trusted or self._is_meant_for_the_robot(goal)):
            raise InputError(
                "it is level and at z = 0, like the goals of RViz's 2D tool and Nav2; if it is "
                "meant for this robot, set allow_floor_goals or send it on goal_path"
            )
        return request

    def _is_meant_for_the_robot(self, goal: PoseStamped) -> bool:
        """Whether the sender and the frame show that a goal on the floor is not a mobile base's."""
        senders = self.get_publishers_info_by_topic(self.resolve_topic_name("goal_pose"))
        if any("rviz" in sender.node_name for sender in senders):
            return False
        if self._reader.moves_with_robot(goal.header.frame_id):  # a step sideways from the tool
            return True
        height = self._reader.home_height(goal.header.frame_id)
        return height is not None and abs(height) < _FLOOR_TOLERANCE

    def _read_trajectory(self, message: JointTrajectory) -> Request:
        names = self._feedback.intake.names
        return RigidTrajectory(*messages.read_trajectory(message, self.description, names))

    def _on_sample(self, sample: Sample) -> None:
        intake = self._feedback.intake
        if sample.is_repeat:
            return
        self._stopwatch.lap()
        age = self.now() - sample.stamp  # a stamp means nothing on another clock
        shared = abs(age) < messages.SAME_CLOCK
        self._executive.observe(sample, max(age, 0) / SECOND if shared else None, intake.reported)

    def _on_report(self, message: DiagnosticStatus) -> None:
        self._executive.take_report(messages.read_report(message, self.description.actuated))

    def _on_command(self, _: JointState) -> None:
        self._executive.has_controller = True

    def _catch_up(self) -> None:
        """Tell the executive of the time passed. It is capped: a stall here is not the driver's."""
        self._executive.wait(min(self._stopwatch.lap(), _MAX_COUNTED_TICKS * _TICK))

    def _on_tick(self) -> None:
        executive = self._executive
        self._catch_up()
        if self._awaiting_tf is not None:
            retry = self._awaiting_tf
            self._awaiting_tf = None
            retry()
        if isinstance(self._route, ActionRoute):
            self._route.expire()
        if self._command_subscription is not None and executive.has_controller:
            self.destroy_subscription(self._command_subscription)
            self._command_subscription = None
        # Where no controller node serves controller/enable, this one does.
        alone = not (executive.settings.await_controller or executive.has_controller)
        if (
            alone
            and self._enable_service is None
            and time.monotonic() > self._started_at + _DISCOVERY_TIME
        ):
            self._enable_service = self.serve(SetBool, "controller/enable", self._enable)
        elif not alone and self._enable_service is not None:
            self.destroy_service(self._enable_service)
            self._enable_service = None
            executive.enable(True)

    def _enable(self, enabled: bool) -> str:
        self._catch_up()
        self._executive.enable(enabled)
        self.report()
        return "ready for a goal" if enabled else "braking, then taking no goals"

    def _stop(self) -> Later[str]:
        self._awaiting_tf = None
        self._book.stops += 1
        self._catch_up()
        sent = self._executive.stop()
        self.report()
        if self._executive.blocked:
            raise InputError(self._executive.blocked)
        if not (sent or self._executive.fresh):
            raise InputError("no stop was sent: joint_states is stale, so its start is not known")
        if sent and self._executive.execution.sent_nothing:
            return attempt(lambda: "the robot is at rest")

        def reply(taken: Later[bool]) -> str:
            if not (sent and taken.result()):
                raise InputError(f"no controller took the stop on {self._route.name}")
            return "stopping"

        return then(self._route.taken, reply)

    def _prepare(self, request: GetPlan.Request) -> Later[GetPlan.Response]:
        stamp = messages.nanoseconds(request.goal.header.stamp)
        try:
            goal = Goal(self._reader.poses([request.goal]), execute=False)
            self._submit(goal, stamp)
        except InputError as error:
            self._executive.discard_prepared()
            goal = self._book.refuse(stamp, str(error))

        def reply(_: object) -> GetPlan.Response:
            if goal.outcome is not Outcome.PREPARED or goal.plan is None:
                return GetPlan.Response()
            return GetPlan.Response(plan=self._book.show(goal.plan))

        return then(ending(goal), reply)

    def _execute(self) -> str:
        goal = self._book.follow(self._executive.take_prepared())
        self._executive.begin_now(goal)
        if goal.outcome is not None or goal.plan is None:
            raise InputError(goal.reason)
        return f"moving for {goal.plan.trajectory.duration:.3f} s"

    def _wait(self) -> Later[str]:
        goal = self._book.latest
        if goal is None:
            raise InputError("there has been no goal")

        def reply(ended: Later[Outcome]) -> str:
            outcome = ended.result().value
            if outcome != Outcome.SUCCEEDED:
                raise InputError(f"{outcome}: {goal.reason}" if goal.reason else outcome)
            return outcome

        return then(ending(goal), reply)


def main() -> int:
    """Run the planner node, and return its exit status."""
    return run(PlannerNode)


if __name__ == "__main__":
    sys.exit(main())
