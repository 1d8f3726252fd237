"""What all nodes share: the robot, diagnostics, guarded callbacks, and a clean start and end."""

from __future__ import annotations

import signal
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.signals import SignalHandlerOptions
from rclpy.task import Future
from sensor_msgs.msg import JointState
from std_srvs.srv import Trigger

from flexkin_ros.description.loading import load_description
from flexkin_ros.errors import FlexkinError, InputError
from flexkin_ros.nodes.intake import Intake, Sample
from flexkin_ros.nodes.messages import header, nanoseconds
from flexkin_ros.nodes.parameters import Parameters

try:
    from rclpy.experimental import EventsExecutor as Executor
except ImportError:  # Humble
    from rclpy.executors import SingleThreadedExecutor as Executor  # type: ignore[assignment]

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR
# A best-effort reader matches every publisher. Its queue rides out half a second at 1 kHz.
STREAM = QoSProfile(depth=500, reliability=ReliabilityPolicy.BEST_EFFORT)

_REPORT_PERIOD, _POLL_PERIOD = 1.0, 0.1  # s
_SILENCE, _FAULT_SHOWN = 1.0, 3.0  # s
_EXIT_DEADLINE = 5  # s


class Status(NamedTuple):
    """A node's line in `diagnostics`."""

    level: bytes
    message: str
    values: dict[str, object]


class RobotNode(Node):
    """A node of one robot, named by the parameter `robot`. Subclasses override `status`."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        warnings.showwarning = lambda text, *_, **__: self._warn(str(text))
        self.parameters = Parameters(self)
        robot = self.parameters.declare("robot", "", "A preset, or a YAML, URDF or xacro file.")
        tcp = self.parameters.declare("tcp", "", "The tool link, instead of the description's.")
        if not robot:
            raise InputError("name the robot: --ros-args -p robot:=PRESET_OR_FILE")
        self.description = load_description(robot, tcp or None)
        self.steady_clock = Clock(clock_type=ClockType.STEADY_TIME)
        self._intake: Intake | None = None
        self._samples, self._heard, self._dropped = 0, (0, 0.0), (0, -_FAULT_SHOWN)
        self._faults, self._fault, self._fault_time = 0, "", -_FAULT_SHOWN
        self._reported: tuple[float, bytes, str] = (0.0, OK, "")
        self._diagnostics = self.create_publisher(DiagnosticArray, "diagnostics", 20)
        self.every(_POLL_PERIOD, self._poll)

    def status(self) -> Status:
        return Status(OK, "running", {})

    def finish(self) -> None:
        """Called once when the node is asked to end, while it can still publish."""

    def now(self) -> int:
        """ROS time in ns, or the system's until a simulated clock starts, so never zero."""
        return self.get_clock().now().nanoseconds or time.time_ns()

    def every(self, period: float, callback: Callable[[], object]) -> Any:
        """A guarded timer on the wall clock, which runs whatever simulated time does."""
        return self.create_timer(period, self.guarded("timer", callback), clock=self.steady_clock)

    def subscribe(self, kind: type, topic: str, callback: Callable, qos: Any = 10) -> Any:
        """A subscription whose callback may raise: the fault is reported and the node lives on."""
        return self.create_subscription(kind, topic, self.guarded(topic, callback), qos)

    def serve(self, kind: Any, name: str, action: Callable[..., str]) -> None:
        """Offer a Trigger, or a SetBool whose flag `action` takes. It returns the reply's message,
        or refuses by raising a FlexkinError."""

        def answer(request: Any, response: Any) -> Any:
            try:
                response.message = action() if kind is Trigger else action(request.data)
                response.success = True
            except Exception as error:
                response.success, response.message = False, self.fault(name, error)
            return response

        self.create_service(kind, name, answer)

    def follow_joint_states(self, callback: Callable[[Sample], object]) -> Intake:
        """Call back with each whole sample. What is missing or dropped goes into `diagnostics`."""
        meaning = "What the driver puts before each joint name; `auto` finds it."
        prefix = self.parameters.declare("joint_prefix", "auto", meaning)
        intake = self._intake = Intake(self.description, prefix)
        handle = self.guarded("joint_states", callback)
        simulated = self.get_parameter("use_sim_time").value
        clock = self.now if simulated else time.time_ns

        def receive(message: JointState) -> None:
            stamp = nanoseconds(message.header.stamp)
            names, positions = message.name, message.position
            if {len(message.velocity), len(message.effort)} - {0, len(names)}:
                intake.dropped["unequal_arrays"] += 1
                return
            for sample in intake.take(names, positions, stamp, clock()):
                self._samples += 1
                handle(sample)

        self.subscribe(JointState, "joint_states", receive, STREAM)
        return intake

    def guarded(self, source: str, callback: Callable) -> Callable:
        def call(*arguments: Any) -> None:
            try:
                callback(*arguments)
            except Exception as error:
                self.fault(source, error)

        # rclpy counts a callback's parameters to decide what to pass it.
        return (lambda: call()) if source == "timer" else (lambda message: call(message))

    def fault(self, source: str, error: Exception) -> str:
        """Count an error and show it in `diagnostics` for a while. Returns its text."""
        expected = isinstance(error, FlexkinError)
        text = str(error) if expected else f"{type(error).__name__}: {error}"
        if not expected and time.monotonic() - self._fault_time > _FAULT_SHOWN:
            self.get_logger().error("".join(traceback.format_exception(error)))
        self._faults += 1
        self._fault, self._fault_time = f"{source}: {text}", time.monotonic()
        return text

    def report(self) -> None:
        """Publish `diagnostics` now. It also goes out each second, and when the status changes."""
        self._publish(self._whole_status())

    def _poll(self) -> None:
        status, (when, level, _) = self._whole_status(), self._reported
        if status.level != level or time.monotonic() - when >= _REPORT_PERIOD:
            self._publish(status)

    def _whole_status(self) -> Status:
        parts = [self.status()]
        if self._intake is not None:
            parts.append(self._intake_status(self._intake))
        recent = time.monotonic() - self._fault_time < _FAULT_SHOWN
        faults = {"faults": self._faults, "last_fault": self._fault}
        parts.append(Status(WARN if recent else OK, self._fault, faults))
        problems = [part.message for part in parts if part.level != OK]
        return Status(
            max(part.level for part in parts),
            "; ".join(problems) or parts[0].message,
            {key: value for part in parts for key, value in part.values.items()},
        )

    def _intake_status(self, intake: Intake) -> Status:
        now, missing, dropped = time.monotonic(), intake.missing, sum(intake.dropped.values())
        if self._samples != self._heard[0]:
            self._heard = self._samples, now
        if dropped > self._dropped[0]:
            self._dropped = dropped, now
        values: dict[str, object] = {
            "samples": self._samples,
            "missing": ", ".join(missing),
            "dropped": dropped,
            **{f"dropped_{reason}": count for reason, count in intake.dropped.items()},
        }
        motors = [name for name in missing if name in self.description.actuated]
        if intake.names.rivals:
            choices = ", ".join(intake.names.rivals)
            return Status(ERROR, f"set joint_prefix to one of {choices}", values)
        if motors:
            level = ERROR if self._samples else WARN
            return Status(level, f"waiting for {', '.join(motors)} on joint_states", values)
        if now - self._heard[1] > _SILENCE:
            return Status(ERROR, "joint_states is stale", values)
        if missing:
            return Status(WARN, f"no reading of {', '.join(missing)}", values)
        if now - self._dropped[1] < _FAULT_SHOWN:
            return Status(WARN, "dropping bad readings from joint_states", values)
        return Status(OK, "", values)

    def _publish(self, status: Status) -> None:
        # The wait for the first sample is part of every start, and needs no line in the log.
        starting = self._intake is not None and not self._samples and status.level == WARN
        logged = self._reported[2] if starting else status.message
        if status.level != OK and logged != self._reported[2]:
            self._warn(logged)
        self._reported = time.monotonic(), status.level, logged
        entry = DiagnosticStatus(
            level=status.level,
            name=f"{self.get_namespace()}/{self.get_name()}".lstrip("/"),
            message=status.message,
            hardware_id=self.description.name,
            values=[KeyValue(key=key, value=_text(value)) for key, value in status.values.items()],
        )
        self._diagnostics.publish(DiagnosticArray(header=header(self.now(), ""), status=[entry]))

    def _warn(self, text: str) -> None:
        self.get_logger().warning(text)


def _text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def run(create: Callable[[], RobotNode]) -> int:
    """Spin a node until SIGINT or SIGTERM. The exit status is 2 if it was configured wrongly."""
    node: RobotNode | None = None
    done = Future()

    def end(*_: object) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):  # launch sends its own after the terminal's
            signal.signal(number, signal.SIG_IGN)
        signal.alarm(_EXIT_DEADLINE)
        if node is None:
            sys.exit(0)
        done.set_result(None)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, end)
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    try:
        executor = Executor()
        node = create()
        executor.add_node(node)
        while not done.done():  # with no timeout, the wheels' EventsExecutor hangs in a busy wait
            executor.spin_until_future_complete(done, timeout_sec=60.0)
        node.finish()
        executor.shutdown()
        node.destroy_node()
    except (FlexkinError, OSError) as error:
        print(f"flexkin: error: {error}", file=sys.stderr)
        return 2
    finally:
        rclpy.try_shutdown()
    return 0
