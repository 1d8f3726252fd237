"""The FollowJointTrajectory server, through which MoveIt has its trajectories compensated."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from control_msgs.action import FollowJointTrajectory
from rclpy.action import ActionServer, CancelResponse, GoalResponse
from rclpy.task import Future

from flexkin_ros.errors import InputError
from flexkin_ros.nodes import messages
from flexkin_ros.nodes.base import RobotNode
from flexkin_ros.nodes.feedback import Feedback
from flexkin_ros.runtime.executive import Executive
from flexkin_ros.runtime.goals import ERROR_CODES, Goal, Outcome, ending
from flexkin_ros.runtime.requests import RigidTrajectory
from flexkin_ros.sensing.sample import SECOND

_FEEDBACK_PERIOD = 0.05  # s
# A trajectory's stamp may lie at most this far in the future, in ns.
_FURTHEST_START = SECOND // 5
# This stands for no tolerance at all, in rad or m.
_UNLIMITED = 1e9


class TrajectoryServer:
    """A goal that cannot be read is rejected. Any other ends with its outcome and the reason."""

    def __init__(
        self,
        node: RobotNode,
        executive: Executive,
        feedback: Feedback,
        submit: Callable[[Goal, int], None],
    ) -> None:
        self._node = node
        self._executive = executive
        self._feedback = feedback
        self._submit = submit
        self._handles: dict[Goal, Any] = {}
        self._server = ActionServer(
            node,
            FollowJointTrajectory,
            "planner/follow_joint_trajectory",
            self._execute,
            callback_group=node.reentrant_group,
            goal_callback=self._accept_or_reject,
            cancel_callback=self._cancel,
        )
        node.every(_FEEDBACK_PERIOD, self._send_feedback)

    @property
    def busy(self) -> bool:
        """Whether any goal still awaits its result."""
        return bool(self._handles)

    def pass_on_tolerances(self, outgoing: Any) -> None:
        """Give a controller's goal the tolerances of the goal that it carries out."""
        active = self._executive.active
        if active is not None and active in self._handles:
            for field in ("path_tolerance", "goal_tolerance", "goal_time_tolerance"):
                setattr(outgoing, field, getattr(self._handles[active].request, field))

    def _read(self, request: Any) -> Goal:
        stamp = messages.nanoseconds(request.trajectory.header.stamp)
        if stamp > self._node.now() + _FURTHEST_START:
            raise InputError("a trajectory starts at once, so its stamp must not be in the future")
        names = self._feedback.intake.names
        rigid = messages.read_trajectory(request.trajectory, self._node.description, names)
        tolerances = {
            entry.name.removeprefix(names.prefix): entry.position
            if entry.position > 0
            else _UNLIMITED
            for entry in request.goal_tolerance
            if entry.position  # zero means the default, and -1 no tolerance
        }
        return Goal(RigidTrajectory(*rigid), tolerances=tolerances)

    def _accept_or_reject(self, request: Any) -> GoalResponse:
        try:
            self._read(request)
        except Exception as error:
            self._node.fault("planner/follow_joint_trajectory", error)
            return GoalResponse.REJECT
        return GoalResponse.ACCEPT

    def _cancel(self, handle: Any) -> CancelResponse:
        for goal in [goal for goal, own in self._handles.items() if own is handle]:
            self._node.guarded("cancel", self._executive.cancel, goal)
        return CancelResponse.ACCEPT

    async def _execute(self, handle: Any) -> Any:
        goal = self._read(handle.request)
        self._handles[goal] = handle
        if handle.is_cancel_requested:
            goal.end(Outcome.CANCELED, "canceled")
        else:
            self._submit(goal, messages.nanoseconds(handle.request.trajectory.header.stamp))
        ended: Future = Future()
        ending(goal).add_done_callback(lambda done: ended.set_result(done.result()))
        await ended
        outcome = ending(goal).result()
        del self._handles[goal]
        code = ERROR_CODES[outcome]
        if outcome is Outcome.SUCCEEDED:
            handle.succeed()
        elif outcome is Outcome.CANCELED and handle.is_cancel_requested:
            handle.canceled()
            code = ERROR_CODES[Outcome.SUCCEEDED]
        else:
            handle.abort()
        return FollowJointTrajectory.Result(error_code=code, error_string=goal.reason)

    def _send_feedback(self) -> None:
        goal = self._executive.active
        execution = self._executive.execution
        if goal not in self._handles or goal is None or execution.progress is None:
            return
        assert isinstance(goal.request, RigidTrajectory) and goal.plan is not None
        assert execution.sample is not None
        time, desired, actual = goal.request.tracking(
            goal.plan, execution.progress, execution.sample.q, execution.error
        )
        feedback = FollowJointTrajectory.Feedback(
            header=messages.header(self._node.now(), ""),
            joint_names=self._handles[goal].request.trajectory.joint_names,
        )
        points = feedback.desired, feedback.actual, feedback.error
        for point, positions in zip(points, (desired, actual, desired - actual), strict=True):
            point.positions = positions.tolist()
            point.time_from_start = messages.duration(time)
        self._handles[goal].publish_feedback(feedback)
