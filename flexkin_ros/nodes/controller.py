"""Follows `joint_trajectory`, and streams set-points that redundant sensors have corrected."""

from __future__ import annotations

import itertools
import sys
from dataclasses import replace

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray
from std_srvs.srv import SetBool
from trajectory_msgs.msg import JointTrajectory

from flexkin_ros.description.settings import ControllerSettings
from flexkin_ros.errors import InputError
from flexkin_ros.nodes import messages
from flexkin_ros.nodes.base import ERROR, OK, WARN, RobotNode, Status, run
from flexkin_ros.nodes.feedback import Feedback, Stopwatch, watch_for_drivers
from flexkin_ros.nodes.memory import Memory
from flexkin_ros.nodes.payload import SharedPayload
from flexkin_ros.nodes.qos import PERISHABLE
from flexkin_ros.nodes.settings import StreamSettings
from flexkin_ros.runtime.follower import Follower, SetPoint
from flexkin_ros.runtime.routes import deliver
from flexkin_ros.runtime.states import State, refusal_in
from flexkin_ros.sensing.sample import SECOND, Sample

# The time between set-points while feedback is missing, in s.
_TICK = 0.004
# The time between checks of the feedback's age where no gap is bridged, in s.
_IDLE_TICK = 0.05
# A tick that comes this late, in s, means that this process did not run.
_HELD_UP = 0.05
_REPORT_PERIOD = 0.05  # s
# The default `timeout` in a simulation, in s.
_SIMULATED_TIMEOUT = 0.5
# At most this many ticks of the time between two callbacks count as the driver's silence.
_MAX_COUNTED_TICKS = 3


class ControllerNode(RobotNode):
    """The ROS interface of a Follower, which answers each sample with a set-point of its stamp."""

    def __init__(self) -> None:
        super().__init__("controller")
        description = self.description
        # A simulated robot stands still while it is silent, so there is no gap to bridge.
        stream = self.parameters.bind(StreamSettings(bridge_gaps=not self.simulated)).value
        self._follower = follower = Follower(
            description,
            bridge_gaps=stream.bridge_gaps,
            **{name: self.parameters.given(name) for name in ("method", "damping")},
        )
        defaults = follower.settings
        if self.simulated:
            defaults = replace(defaults, timeout=_SIMULATED_TIMEOUT)
        self._settings = self.parameters.bind(defaults)
        self._settings.check = self._check
        self._settings.apply = follower.set_points.configure
        self._check(self._settings.value)
        follower.set_points.configure(self._settings.value)
        follower.set_points.correction.compile(wait=False)  # doing so later would stall the stream

        self._tick = _TICK if stream.bridge_gaps else _IDLE_TICK
        self._stopwatch = Stopwatch(self)
        self._stamp = 0
        self._reported: tuple[State, str] | None = None
        self._command = JointState(header=messages.header(0, description.base))
        self._commands = self.create_publisher(JointState, "joint_commands", PERISHABLE)
        self._arrays = self.create_publisher(Float64MultiArray, "forward_commands", PERISHABLE)
        self._reports = self.create_publisher(DiagnosticStatus, "controller/state", 10)
        self._feedback = Feedback(
            self,
            self._on_sample,
            commands=True,
            instruments=follower.set_points.correction.estimates,
        )
        self._memory = Memory(stream.memory, len(description.actuated))
        self._memory.restore(follower, self._feedback.intake)
        SharedPayload(self)
        commands = ("joint_commands", "forward_commands")
        watch_for_drivers(self, commands, follower.block, self._feedback)
        self.subscribe(JointTrajectory, "joint_trajectory", self._on_trajectory)
        self.serve(SetBool, "controller/enable", self._enable)
        self.every(self._tick, self._on_tick)
        self.every(_REPORT_PERIOD, self._send_report)

    def status(self) -> Status:
        """The follower's state, with a warning for each thing that limits the correction."""
        follower = self._follower
        correction = follower.set_points.correction
        values = {
            "state": follower.state.value,
            "reason": follower.reason,
            "method": follower.set_points.method,
            "payload": follower.settings.payload,
            "max_correction": follower.settings.max_correction,
            "correction": float(np.abs(correction.position).max()),
        }
        if correction.estimates:
            values["damping"] = follower.settings.damping
        if follower.state in (State.STALE, State.FAULT, State.BLOCKED):
            return Status(ERROR, refusal_in(follower.state, follower.reason), values)
        warnings = []
        if follower.streaming:
            faults = correction.faults(follower.settings.timeout)
            warnings += [f"{sensor} is not used: {why}" for sensor, why in faults.items()]
        if follower.streaming and correction.saturated:
            warnings.append("the correction is at max_correction")
        if follower.settings.damping and follower.streaming and correction.damping_trouble:
            warnings.append(correction.damping_trouble)
        if follower.reason not in ("", "stopped", "disabled"):
            warnings.append(follower.reason)
        return Status(WARN if warnings else OK, "; ".join(warnings) or follower.state.value, values)

    def finish(self) -> None:
        """Brake before leaving, so that the drives are not dropped in mid-move."""
        self._follower.enable(False)

    def lingers(self) -> bool:
        """Whether set-points are still going out to brake."""
        return self._follower.streaming and not self._follower.set_points.at_rest

    def _check(self, settings: ControllerSettings) -> None:
        self._follower.set_points.check_damping(settings)
        if settings.payload != self._follower.settings.payload:
            self._follower.set_points.correction.check_payload(settings.payload)

    def _enable(self, enabled: bool) -> str:
        follower = self._follower
        if follower.state is State.BLOCKED:
            raise InputError(follower.reason)
        follower.enable(enabled)
        self._after_event()
        return "ready for a goal" if enabled else "braking, then sending nothing"

    def _on_trajectory(self, message: JointTrajectory) -> None:
        dispatch = messages.read_dispatch(message, self.description, self._feedback.intake.names)
        offset = self.now() - self._stamp
        in_ros_time = abs(dispatch.stamp - self.now()) < abs(dispatch.stamp - self._stamp)
        if dispatch.stamp and abs(offset) > messages.SAME_CLOCK and in_ros_time:
            # The sender stamped it in ROS time, but the follower runs on the driver's clock.
            dispatch = replace(dispatch, stamp=dispatch.stamp - offset)
        deliver(self._follower, dispatch)
        self._after_event()

    def _on_sample(self, sample: Sample) -> None:
        if sample.is_repeat:
            return
        self._elapsed_time()
        self._stamp = sample.stamp
        self._send(self._follower.observe(sample))

    def _on_tick(self) -> None:
        self._send(self._follower.wait(self._elapsed_time()))

    def _elapsed_time(self) -> float:
        """The time since the last call, in s. It is capped: a stall here is not the driver's."""
        elapsed = self._stopwatch.lap()
        if elapsed > _HELD_UP + self._tick and not self.simulated_time:
            self._follower.held_up(elapsed - self._tick)
        return min(elapsed, _MAX_COUNTED_TICKS * self._tick)

    def _send(self, set_point: SetPoint | None) -> None:
        if set_point is not None:
            command = self._command
            reported = self._feedback.intake.reported
            command.header.stamp.sec, command.header.stamp.nanosec = divmod(set_point.stamp, SECOND)
            joints = itertools.compress(self._follower.joints, reported)
            command.name = [self._feedback.driver_name(joint) for joint in joints]
            command.position = set_point.position[reported].tolist()
            command.velocity = set_point.velocity[reported].tolist()
            self._memory.note(self._follower, self._feedback.intake)
            self._commands.publish(command)
            if self._arrays.get_subscription_count():
                self._arrays.publish(Float64MultiArray(data=command.position))
        self._after_event()

    def _after_event(self) -> None:
        if (self._follower.state, self._follower.reason) != self._reported:
            self._memory.note(self._follower, self._feedback.intake)
            self._send_report()
            self.report()

    def _send_report(self) -> None:
        self._reported = self._follower.state, self._follower.reason
        self._reports.publish(messages.report_message(self._follower.report))


def main() -> int:
    """Run the controller node, and return its exit status."""
    return run(ControllerNode)


if __name__ == "__main__":
    sys.exit(main())
