"""What all nodes share: the robot, diagnostics, guarded callbacks, and a clean start and end."""

from __future__ import annotations

import gc
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from typing import Any

import rclpy
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.signals import SignalHandlerOptions
from rclpy.task import Future
from sensor_msgs.msg import JointState
from std_srvs.srv import Trigger

from flexkin_ros.description.loading import load_description
from flexkin_ros.errors import FlexkinError, InputError
from flexkin_ros.nodes.health import ERROR, OK, SHOWN, WARN, Health, Status
from flexkin_ros.nodes.intake import Intake, Sample
from flexkin_ros.nodes.messages import nanoseconds
from flexkin_ros.nodes.parameters import Parameters

try:
    from rclpy.experimental import EventsExecutor as Executor
except ImportError:  # Humble
    from rclpy.executors import SingleThreadedExecutor as Executor  # type: ignore[assignment]

__all__ = ["ERROR", "LATCHED", "OK", "STREAM", "WARN", "RobotNode", "Status", "run"]

# A best-effort reader matches every publisher. Its queue rides out half a second at 1 kHz.
STREAM = QoSProfile(depth=500, reliability=ReliabilityPolicy.BEST_EFFORT)
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)

_POLL_PERIOD = 0.1  # s
_PILED_UP = 0.05  # of a timer's period
_EXIT_DEADLINE = 5  # s


class RobotNode(Node):
    """A node of one robot, named by the parameter `robot`. Subclasses override `status`."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        warnings.showwarning = self._log_warning
        self.parameters = Parameters(self)
        robot = self.parameters.declare("robot", "", "A preset, or a YAML, URDF or xacro file.")
        tcp = self.parameters.declare("tcp", "", "The tool link, instead of the description's.")
        if not robot:
            raise InputError("name the robot: --ros-args -p robot:=PRESET_OR_FILE")
        self.description = load_description(robot, tcp or None)
        self.simulated_time = bool(self.get_parameter("use_sim_time").value)
        self._steady_clock = Clock(clock_type=ClockType.STEADY_TIME)
        self._health = Health(self, self.status)
        self.every(_POLL_PERIOD, self._health.report)

    def status(self) -> Status:
        return Status(OK, "running", {})

    def finish(self) -> None:
        """Called once when the node is asked to end, while it can still publish."""

    def now(self) -> int:
        """ROS time in ns, or the system's until a simulated clock starts, so never zero."""
        return self.get_clock().now().nanoseconds or time.time_ns()

    def every(self, period: float, callback: Callable[[], object]) -> Any:
        """A guarded timer on the wall clock, which runs whatever simulated time does."""
        last = 0.0

        def tick() -> None:
            nonlocal last
            # Ticks pile up behind a slow callback, and answering each would starve the topics.
            if time.monotonic() - last > _PILED_UP * period:
                self._guarded("timer", callback)
            last = time.monotonic()

        return self.create_timer(period, tick, clock=self._steady_clock)

    def subscribe(self, kind: type, topic: str, callback: Callable, qos: Any = 10) -> Any:
        """A subscription whose callback may raise: the fault is reported and the node lives on."""
        return self.create_subscription(
            kind, topic, lambda message: self._guarded(topic, callback, message), qos
        )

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
        intake = self._health.intake = Intake(self.description, prefix)
        clock = self.now if self.simulated_time else time.time_ns

        def receive(message: JointState) -> None:
            stamp, names = nanoseconds(message.header.stamp), message.name
            fitting = 0, len(names)
            if len(message.velocity) not in fitting or len(message.effort) not in fitting:
                intake.dropped["unequal_arrays"] += 1
                return
            for sample in intake.take(names, message.position, stamp, clock()):
                self._guarded("joint_states", callback, sample)

        self.subscribe(JointState, "joint_states", receive, STREAM)
        return intake

    def _log_warning(self, message: object, *_: object, **__: object) -> None:
        self.get_logger().warning(str(message))

    def _guarded(self, source: str, callback: Callable, *arguments: Any) -> None:
        try:
            callback(*arguments)
        except Exception as error:
            self.fault(source, error)

    def fault(self, source: str, error: Exception) -> str:
        """Count an error and show it in `diagnostics` for a while. Returns its text."""
        text = self.explain(error)
        self._health.note_fault(f"{source}: {text}")
        return text

    def explain(self, error: Exception) -> str:
        """An error's text. One that flexkin did not raise on purpose also logs its traceback."""
        if isinstance(error, FlexkinError):
            return str(error)
        trace = "".join(traceback.format_exception(error))
        self.get_logger().error(trace, throttle_duration_sec=SHOWN)
        return f"{type(error).__name__}: {error}"

    def report(self) -> None:
        """Publish `diagnostics` now."""
        self._health.report(force=True)


def run(create: Callable[[], RobotNode]) -> int:
    """Spin a node until SIGINT or SIGTERM. The exit status is 2 if it was configured wrongly."""
    node: RobotNode | None = None
    done: Future = Future()

    def end(*_: object) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):  # launch sends its own after the terminal's
            signal.signal(number, signal.SIG_IGN)
        signal.alarm(_EXIT_DEADLINE)
        done.set_result(None)
        if node is None:  # do not finish building the model first
            sys.exit(0)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, end)
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    try:
        executor = Executor()
        node = create()
        executor.add_node(node)
        gc.freeze()  # a full collection of the model's objects would stall the stream
        while not done.done():  # with no timeout, the wheels' EventsExecutor hangs in a busy wait
            executor.spin_until_future_complete(done, timeout_sec=60.0)
        node.finish()
        executor.shutdown()
        node.destroy_node()
    except (FlexkinError, OSError) as error:
        print(f"flexkin: error: {error}", file=sys.stderr)
        return 2
    except Exception:
        if not done.done():  # CasADi may turn the request to end into an error of its own
            raise
    finally:
        rclpy.try_shutdown()
    return 0
