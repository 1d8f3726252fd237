"""What the planner node tells of its goals: counts, paths, notes and outcomes."""

from __future__ import annotations

import functools

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path

from flexkin_ros.nodes import messages
from flexkin_ros.nodes.base import ERROR, OK, RobotNode
from flexkin_ros.nodes.qos import LATCHED
from flexkin_ros.planning.planner import Plan
from flexkin_ros.runtime.goals import FAILURES, Goal, Outcome
from flexkin_ros.runtime.requests import Poses

# `planned_path` holds at most this many poses.
_PATH_POSES = 200


class GoalBook:
    """`latest` is the last goal that came, and `trouble` why the last one failed, if it did."""

    def __init__(self, node: RobotNode, frame: str) -> None:
        self._node = node
        self._frame = frame
        self.latest: Goal | None = None
        self.trouble = ""
        self.stops = 0
        self._counts = dict.fromkeys(("received", "accepted", "refused"), 0)
        self._stamp = 0
        self._refusal = ""
        self._outcome = ""
        self._paths = node.create_publisher(Path, "planned_path", LATCHED)
        self._rigid_goals = node.create_publisher(PoseStamped, "rigid_goal", LATCHED)
        self._outcomes = node.create_publisher(DiagnosticArray, "planner/outcome", 10)

    def values(self) -> dict[str, object]:
        """The counts and the last outcome, for the planner's entry in `diagnostics`."""
        return {
            "refusal": self._refusal,
            **self._counts,
            "stops": self.stops,
            "goal_stamp": self._stamp,
            "outcome": self._outcome,
        }

    def enter(self, goal: Goal, stamp: int) -> Goal:
        """Count a goal that came with a stamp, in ns, and follow it."""
        self._counts["received"] += 1
        self._stamp = stamp
        return self.follow(goal)

    def follow(self, goal: Goal) -> Goal:
        """Report a goal's progress from now on, without counting it as received."""
        self.latest = goal
        goal.listeners.append(functools.partial(self._note, self._stamp))
        return goal

    def refuse(self, stamp: int, reason: str) -> Goal:
        """Count a goal that could not even be read."""
        goal = self.enter(Goal(Poses([])), stamp)
        goal.end(Outcome.REFUSED, reason)
        return goal

    def show(self, plan: Plan) -> Path:
        """Publish a plan's path and rigid goal, log its notes, and return the path."""
        header = messages.header(self._node.now(), self._frame)
        rows = np.linspace(0, len(plan.path) - 1, min(len(plan.path), _PATH_POSES))
        path = messages.path_message(plan.path[rows.round().astype(int)], header)
        self._paths.publish(path)
        self._rigid_goals.publish(messages.pose_message(plan.rigid_goal, header))
        for note in plan.notes:
            self._node.get_logger().info(note)
        return path

    def _note(self, stamp: int, goal: Goal) -> None:
        if goal.outcome in (None, Outcome.PREPARED):
            self._refusal = ""
            self.trouble = ""
        if goal.outcome is None and goal.plan is not None:
            self._counts["accepted"] += 1
            self._outcome = ""
            self.show(goal.plan)
        elif goal.outcome is not None:
            self._note_outcome(stamp, goal.outcome, goal.reason)
        self._node.report()

    def _note_outcome(self, stamp: int, outcome: Outcome, reason: str) -> None:
        self._outcome = outcome.value
        if outcome is Outcome.REFUSED:
            self._counts["refused"] += 1
            self._refusal = reason
            self.trouble = f"goal refused: {reason}"
        elif outcome in FAILURES:
            self.trouble = f"the move failed: {reason}"
        level = ERROR if outcome in FAILURES else OK
        entry = DiagnosticStatus(level=level, name=outcome.value, message=reason)
        self._outcomes.publish(DiagnosticArray(header=messages.header(stamp, ""), status=[entry]))
