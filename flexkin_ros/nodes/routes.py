"""The planner's ways to a controller: a topic, or a FollowJointTrajectory action."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable
from typing import Any

from rclpy.task import Future
from trajectory_msgs.msg import JointTrajectory

from flexkin_ros.errors import InputError
from flexkin_ros.nodes.base import RobotNode
from flexkin_ros.nodes.later import Later, attempt
from flexkin_ros.nodes.messages import dispatch_message
from flexkin_ros.runtime.dispatch import Dispatch

# This is STATUS_SUCCEEDED of action_msgs/GoalStatus.
_SUCCEEDED = 4
# A controller must accept or reject a goal within this time, in s.
_RESPONSE_TIME = 2.0


class TopicRoute:
    """The topic `joint_trajectory`. Nothing comes back, so only the encoders say what happened."""

    answers = False

    def __init__(self, node: RobotNode, driver_name: Callable[[str], str]) -> None:
        self._driver_name = driver_name
        self._publisher = node.create_publisher(JointTrajectory, "joint_trajectory", 10)
        self.name = self._publisher.topic_name
        self.taken = attempt(lambda: True)

    def send(self, dispatch: Dispatch) -> bool:
        """Publish a dispatch. Returns False if the topic has no subscriber."""
        self._publisher.publish(dispatch_message(dispatch, self._driver_name))
        return self._publisher.get_subscription_count() > 0

    def cancel(self) -> bool:
        """Always False: a topic has no goal to cancel."""
        return False


class ActionRoute:
    """A controller's own FollowJointTrajectory action.

    `on_answer` is called when each dispatch ends, with an error or an empty string. `fill` may add
    tolerances to a goal that is about to be sent.
    """

    answers = True

    def __init__(self, node: RobotNode, name: str, driver_name: Callable[[str], str]) -> None:
        try:
            from control_msgs.action import FollowJointTrajectory
        except ImportError:
            raise InputError("trajectory_action needs the package control_msgs") from None
        from rclpy.action import ActionClient

        self.name = name
        self.on_answer: Callable[[Dispatch, str], object] = lambda *_: None
        self.fill: Callable[[Any], object] = lambda _: None
        self._node = node
        self._driver_name = driver_name
        self._goal_type = FollowJointTrajectory.Goal
        self._client: Any = ActionClient(
            node, FollowJointTrajectory, name, callback_group=node.reentrant_group
        )
        self._running: Any = None  # the handle of the goal that the controller last accepted
        self.taken = attempt(lambda: True)  # whether the controller has accepted the last dispatch
        self._to_cancel: Later[bool] | None = None
        self._sent: Dispatch | None = None
        self._deadline = 0.0

    def send(self, dispatch: Dispatch) -> bool:
        """Send a dispatch as a goal. False if it has no trajectory or there is no server."""
        if dispatch.trajectory is None or not self._client.server_is_ready():
            return False
        goal = self._goal_type(trajectory=dispatch_message(dispatch, self._driver_name))
        if not dispatch.is_stop:
            self.fill(goal)
        self.taken = Later()
        self._sent = dispatch
        self._deadline = time.monotonic() + _RESPONSE_TIME
        respond = functools.partial(self._on_response, dispatch, self.taken)
        self._client.send_goal_async(goal).add_done_callback(self._guard(respond))
        return True

    def cancel(self) -> bool:
        """Cancel the running goal, and any that awaits acceptance. False if there is neither."""
        if not self.taken.done():
            self._to_cancel = self.taken
        if self._running is not None:
            self._running.cancel_goal_async()
        return self._running is not None or not self.taken.done()

    def expire(self) -> None:
        """Stop waiting for a controller that does not respond."""
        if self._sent is not None and not self.taken.done() and time.monotonic() > self._deadline:
            self.taken.set_result(False)
            self.on_answer(self._sent, f"{self.name} does not respond")

    def _guard(self, callback: Callable[[Any], None]) -> Callable[[Future], None]:
        return lambda future: self._node.guarded(self.name, lambda: callback(future.result()))

    def _on_response(self, dispatch: Dispatch, taken: Later[bool], handle: Any) -> None:
        late = taken.done()
        if not late:  # a rejected stop is still a stop if the running goal can be canceled
            taken.set_result(handle.accepted or (dispatch.is_stop and self._running is not None))
        if not handle.accepted:
            self.on_answer(dispatch, f"{self.name} rejected it; is that controller active?")
            return
        self._running = handle
        if (late or taken is self._to_cancel) and not dispatch.is_stop:
            handle.cancel_goal_async()
        finish = functools.partial(self._on_result, dispatch, handle)
        handle.get_result_async().add_done_callback(self._guard(finish))

    def _on_result(self, dispatch: Dispatch, handle: Any, answer: Any) -> None:
        if handle is self._running:
            self._running = None
        error = ""
        if answer.status != _SUCCEEDED or answer.result.error_code:
            why = answer.result.error_string or f"error code {answer.result.error_code}"
            error = f"{self.name} did not finish it: {why}"
        self.on_answer(dispatch, error)
