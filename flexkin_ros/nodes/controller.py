"""Follows `joint_trajectory`, and streams set-points that redundant sensors have corrected."""

from __future__ import annotations

import functools
import sys
import time

import numpy as np
from rclpy.duration import Duration
from rclpy.qos import QoSProfile
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray
from std_srvs.srv import SetBool
from trajectory_msgs.msg import JointTrajectory

from flexkin_ros.control.controller import METHODS, Controller, SetPoint
from flexkin_ros.nodes.base import ERROR, OK, WARN, RobotNode, Status, run
from flexkin_ros.nodes.intake import Sample
from flexkin_ros.nodes.messages import SAME_CLOCK, SECOND, header, nanoseconds, read_trajectory

# Each parameter's field in the controller's settings, and its meaning.
_SETTINGS = {
    "payload": ("payload", "Known mass at the TCP, kg."),
    "gain": ("gain", "Rate at which the correction closes, 1/s."),
    "derivative_gain": ("derivative_gain", "The correction's lead, s."),
    "max_correction": ("max_correction", "Bound on the correction, rad or m."),
    "feedback_timeout": ("timeout", "Silence of joint_states after which it brakes, s."),
}
_TICK = 0.004  # s between set-points while feedback is missing
_LATE, _LEAST_LATE = 2.5, 0.01  # sample periods, and s, after which feedback counts as missing
_LONGEST_FAREWELL = 3.0  # s
# A reliable reader must not be served old set-points when a broken link comes back.
_PERISHABLE = QoSProfile(depth=10, lifespan=Duration(seconds=0.05))


class ControllerNode(RobotNode):
    """Answers each sample with a set-point of the same stamp."""

    def __init__(self) -> None:
        super().__init__("controller")
        declare, description = self.parameters.declare, self.description
        method = description.settings("controller").get("method", "auto")
        method = declare("method", method, "Use of the sensors.", choices=("auto", *METHODS))
        self._controller = Controller(description, method=None if method == "auto" else method)
        for name, (field, meaning) in _SETTINGS.items():
            default = float(getattr(self._controller.settings, field))
            change = functools.partial(self._change, field)
            change(declare(name, default, meaning, on_change=change))
        self._controller.compile()
        self._bridges = declare(
            "bridge_gaps", True, "Keep streaming while joint_states is late, up to the timeout."
        )
        self._clock_now = self.now if self.simulated_time else time.monotonic_ns
        self._origin = self._stamp = self._ticked = 0
        self._silence = self._period = 0.0
        self._command = JointState(header=header(0, description.base))
        self._commands = self.create_publisher(JointState, "joint_commands", _PERISHABLE)
        self._arrays = self.create_publisher(Float64MultiArray, "forward_commands", _PERISHABLE)
        self._intake = self.follow_joint_states(self._on_sample)
        self.subscribe(JointTrajectory, "joint_trajectory", self._on_trajectory)
        self.serve(SetBool, "controller/enable", self._enable)
        self.every(_TICK if self._bridges else 0.05, self._watch)

    def status(self) -> Status:
        status = self._controller.status
        values = {
            "state": status.state,
            "reason": status.reason,
            "method": self._controller.method,
            "payload": self._controller.settings.payload,
            "max_correction": self._controller.settings.max_correction,
            "correction": float(np.abs(status.correction).max()),
        }
        if status.state == "stale":
            return Status(ERROR, "holding: the feedback is stale", values)
        troubles = [f"{sensor} is not used: {why}" for sensor, why in status.faults.items()]
        if status.saturated:
            troubles.append("the correction is at max_correction")
        if status.reason not in ("", "stopped", "disabled"):
            troubles.append(f"the last move ended early: {status.reason}")
        return Status(WARN if troubles else OK, "; ".join(troubles) or status.state, values)

    def finish(self) -> None:
        """Brake before leaving, so that the drives are not dropped in mid-move."""
        moving = self._controller.status.state in ("following", "stopping")
        self._controller.enable(False)
        self._silence *= self._bridges  # a simulated robot has not moved in the meantime
        while moving and self._silence < _LONGEST_FAREWELL:
            time.sleep(_TICK)
            self._silence += _TICK
            self._go_on_blind()
            moving = any(self._command.velocity)

    def _change(self, field: str, value: float) -> None:
        self._controller.configure(**{field: value})

    def _enable(self, enabled: bool) -> str:
        self._controller.enable(enabled)
        self.report()
        return "holding the robot where it is" if enabled else "braking, then sending nothing"

    def _on_trajectory(self, message: JointTrajectory) -> None:
        if not message.points:
            self._controller.hold()
            return
        trajectory = read_trajectory(message, self._controller.joints, self._intake.names.prefix)
        stamp, now = nanoseconds(message.header.stamp), self.now()
        if abs(now - self._stamp) > SAME_CLOCK and abs(stamp - now) < abs(stamp - self._stamp):
            stamp -= (now - self._stamp) * bool(stamp)  # it is in ROS time, and the driver is not
        start = (stamp - self._origin) / SECOND if stamp else None
        self._controller.follow(trajectory, start)

    def _on_sample(self, sample: Sample) -> None:
        if not (sample.first or sample.step):  # a driver that repeats itself is no feedback
            return
        if sample.first:
            self._controller.hold("joint_states jumped")
        if sample.step < self._controller.settings.timeout:
            self._period += (0.1 if self._period else 1) * (sample.step - self._period)
        self._origin = self._origin or sample.stamp
        self._stamp, self._silence = sample.stamp, 0.0
        now = (sample.stamp - self._origin) / SECOND
        self._send(sample.stamp, self._controller.update(now, sample.q, sample.readings))

    def _watch(self) -> None:
        now, last = self._clock_now(), self._ticked
        self._ticked = now
        if not self._stamp:
            return
        # Time for which this process itself was held up says nothing about the driver.
        self._silence += min(max(now - last, 0) / SECOND, 3 * _TICK if self._bridges else 0.1)
        if self._bridges and self._silence > max(_LATE * self._period, _LEAST_LATE):
            self._go_on_blind()
        elif self._silence > self._controller.settings.timeout:
            self._controller.hold("stale feedback")

    def _go_on_blind(self) -> None:
        stamp = self._stamp + round(self._silence * SECOND)
        self._send(stamp, self._controller.update((stamp - self._origin) / SECOND))

    def _send(self, stamp: int, set_point: SetPoint | None) -> None:
        if set_point is None:
            return
        command, prefix = self._command, self._intake.names.prefix
        command.header.stamp.sec, command.header.stamp.nanosec = divmod(stamp, SECOND)
        command.name = [prefix + joint for joint in self._controller.joints]
        command.position = set_point.position.tolist()
        command.velocity = set_point.velocity.tolist()
        self._commands.publish(command)
        if self._arrays.get_subscription_count():
            self._arrays.publish(Float64MultiArray(data=command.position))


def main() -> int:
    return run(ControllerNode)


if __name__ == "__main__":
    sys.exit(main())
