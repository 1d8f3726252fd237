"""Repeats the demo motion on the simulated plant, and prints how good the estimate is."""

from __future__ import annotations

import functools
import itertools
import math
import sys
import time
from collections import deque

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from std_srvs.srv import SetBool
from trajectory_msgs.msg import JointTrajectory

from flexkin_ros.nodes.base import OK, RobotNode, Status, run
from flexkin_ros.nodes.messages import goal_message, header, nanoseconds
from flexkin_ros.nodes.qos import STREAM
from flexkin_ros.planning.demo import demo_of
from flexkin_ros.sensing.sample import SECOND

_SOURCES = ("true", "rigid", "estimated")
_READY = {
    "plant": ("commanded", "free"),
    "planner": ("idle", "moving"),
    "controller": ("holding", "following", "released"),
}
# At most this many points of each source wait for those of the others with the same stamp.
_MAX_POINTS = 2000
# A goal that led to no trajectory is followed by the next after this long, in s.
_RETRY_TIME = 2.0
_MOVE_CHECK_PERIOD = 0.05  # s
_PRINT_PERIOD = 1.0  # s
_REMEMBERED_GOALS = 32
_MM_PER_M = 1e3
# Errors are printed with two more decimals when the rigid one is no larger than this, in mm.
_SMALL_ERROR = 0.01


class DemoNode(RobotNode):
    """Runs on the stamps of `tcp/true`, which only the plant has.

    It pauses as soon as anyone else sends a goal or stops the planner, and when the controller is
    disabled, has a fault or has met a real driver.
    """

    def __init__(self) -> None:
        super().__init__("demo")
        self._demo = demo_of(self.description)
        self._moves = itertools.cycle(self._demo.moves)
        self._enabled = True
        self._stamp = 0
        self._next_move_stamp = 0
        self._asked_at = -math.inf
        self._states = dict.fromkeys(_READY, "")
        self._stops = 0
        self._received = 0
        self._sent: deque[int] = deque(maxlen=_REMEMBERED_GOALS)  # the stamps of its own goals
        self._points: dict[str, dict[int, tuple]] = {name: {} for name in _SOURCES}
        self._goals = self.create_publisher(Path, "goal_path", 10)
        for name in self._points:
            self.subscribe(PoseStamped, f"tcp/{name}", functools.partial(self._note, name), STREAM)
        self.subscribe(JointTrajectory, "joint_trajectory", self._on_trajectory)
        self.subscribe(DiagnosticArray, "diagnostics", self._on_diagnostics, 50)
        self.serve(SetBool, "demo/enable", self._enable)
        self.every(_MOVE_CHECK_PERIOD, self._move_if_due)
        self.every(_PRINT_PERIOD, self._print_errors)

    def status(self) -> Status:
        """Whether the demo is running or paused."""
        state = "running" if self._enabled else "paused"
        return Status(OK, state, {"state": state})

    def _enable(self, enabled: bool) -> str:
        if self._enabled and not enabled:
            self.get_logger().info("paused; demo/enable resumes the demo")
        self._enabled = enabled
        self.report()
        return self.status().message

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        for status in message.status:
            node = status.name.rpartition("/")[2]
            values = {v.key: v.value for v in status.values}
            if node not in self._states:
                continue
            self._states[node] = values.get("state", "") if values.get("samples") != "0" else ""
            halted = values.get("state") in ("disabled", "fault", "blocked")
            if halted or (node == "planner" and self._is_taken_over(values)):
                self._enable(False)

    def _is_taken_over(self, planner: dict[str, str]) -> bool:
        """Whether the planner has a new stop, or a new goal from someone else.

        Listening to the goal topics instead would tell a sender that waits for a subscriber to
        send before the planner is there.
        """
        stops = int(planner["stops"])
        received = int(planner["received"])
        foreign = received > self._received and int(planner["goal_stamp"]) not in self._sent
        taken = foreign or stops > self._stops
        self._stops = stops
        self._received = received
        return taken

    def _on_trajectory(self, message: JointTrajectory) -> None:
        duration = nanoseconds(message.points[-1].time_from_start) if message.points else 0
        self._next_move_stamp = self._stamp + duration + round(self._demo.dwell * SECOND)
        self._asked_at = -math.inf

    def _move_if_due(self) -> None:
        ready = all(state in _READY[node] for node, state in self._states.items())
        due = (
            self._stamp > self._next_move_stamp and time.monotonic() - self._asked_at > _RETRY_TIME
        )
        if self._enabled and ready and due:
            self._asked_at = time.monotonic()
            self._next_move_stamp = self._stamp
            self._sent.append(self._stamp)
            stamped = header(self._stamp, self.description.base)
            poses = [goal_message(goal, stamped) for goal in next(self._moves)]
            self._goals.publish(Path(header=stamped, poses=poses))

    def _note(self, name: str, message: PoseStamped) -> None:
        stamp = nanoseconds(message.header.stamp)
        points = self._points[name]
        point = message.pose.position
        points[stamp] = point.x, point.y, point.z
        if len(points) > _MAX_POINTS:
            del points[next(iter(points))]
        if name == "true":
            self._stamp = stamp

    def _print_errors(self) -> None:
        true, rigid, estimated = self._points.values()
        if not (stamps := true.keys() & rigid.keys() & estimated.keys()):
            return
        worst = [
            max(math.dist(p[s], true[s]) for s in stamps) * _MM_PER_M for p in (rigid, estimated)
        ]
        places = 4 if worst[0] > _SMALL_ERROR else 6
        print(
            f"TCP error, worst of the last second: rigid {worst[0]:.{places}f} mm, "
            f"estimated {worst[1]:.{places}f} mm",
            flush=True,
        )
        for points in self._points.values():
            points.clear()


def main() -> int:
    """Run the demo node, and return its exit status."""
    return run(DemoNode)


if __name__ == "__main__":
    sys.exit(main())
