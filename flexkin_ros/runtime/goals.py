"""A goal, from its arrival to its outcome."""

from __future__ import annotations

import enum
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field

from flexkin_ros.planning.planner import Plan
from flexkin_ros.runtime.requests import Request


class Outcome(str, enum.Enum):
    """How a goal ended."""

    SUCCEEDED = "succeeded"  # the encoders arrived
    PREPARED = "prepared"  # it was only to be planned, and it is
    REFUSED = "refused"  # it never began
    CANCELED = "canceled"  # a stop ended it, and the robot is at rest
    PREEMPTED = "preempted"  # another goal took over
    OFF_PATH = "off_path"  # the robot left the path
    NOT_ARRIVED = "not_arrived"  # the robot came to rest elsewhere
    ABORTED = "aborted"  # the controller or the feedback failed


FAILURES = frozenset({Outcome.REFUSED, Outcome.OFF_PATH, Outcome.NOT_ARRIVED, Outcome.ABORTED})
# These are the result codes of control_msgs/FollowJointTrajectory. Outcomes without one get -1.
ERROR_CODES = dict.fromkeys(Outcome, -1) | {
    Outcome.SUCCEEDED: 0,  # SUCCESSFUL
    Outcome.OFF_PATH: -4,  # PATH_TOLERANCE_VIOLATED
    Outcome.NOT_ARRIVED: -5,  # GOAL_TOLERANCE_VIOLATED
}


@dataclass(eq=False)
class Goal:
    """A request, and what has become of it.

    `plan` is set once it is planned, `started` once it is sent, and `outcome` once it is over. Each
    of the `listeners` is called whenever one of those three changes. `tolerances` replace the
    `goal_tolerance` of the joints that they name, in rad or m.
    """

    request: Request
    execute: bool = True
    tolerances: Mapping[str, float] = field(default_factory=dict)
    listeners: list[Callable[[Goal], object]] = field(default_factory=list)
    plan: Plan | None = None
    started: bool = False
    outcome: Outcome | None = None
    reason: str = ""

    def start(self) -> None:
        """Mark it as sent to the controller."""
        self.started = True
        self._notify_listeners()

    def end(self, outcome: Outcome, reason: str = "") -> None:
        """Give it its outcome, unless it already has one."""
        if self.outcome is None:
            self.outcome = outcome
            self.reason = reason
            self._notify_listeners()

    def _notify_listeners(self) -> None:
        for listener in list(self.listeners):
            listener(self)


def ending(goal: Goal) -> Future[Outcome]:
    """The goal's outcome, once it has one."""
    future: Future[Outcome] = Future()

    def note(_: Goal) -> None:
        if goal.outcome is not None and not future.done():
            future.set_result(goal.outcome)

    goal.listeners.append(note)
    note(goal)
    return future
