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
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions
from rclpy.task import Future
from std_msgs.msg import String
from std_srvs.srv import Trigger

from flexkin_ros.description.data import Description
from flexkin_ros.errors import FlexkinError, InputError
from flexkin_ros.nodes.health import ERROR, OK, SHOWN, WARN, Health, Status
from flexkin_ros.nodes.later import Later, attempt, then
from flexkin_ros.nodes.parameters import Parameters
from flexkin_ros.nodes.qos import LATCHED
from flexkin_ros.nodes.restarts import MISCONFIGURED
from flexkin_ros.nodes.robot_source import RobotSource
from flexkin_ros.nodes.settings import RobotSettings

try:
    from rclpy.experimental import EventsExecutor as Executor
except ImportError:  # Humble
    Executor = SingleThreadedExecutor  # type: ignore[misc, assignment]

__all__ = ["ERROR", "OK", "WARN", "RobotNode", "Status", "run"]

_POLL_PERIOD = 0.1  # s
# A timer's tick is skipped if it comes within this share of a period after the last one ended.
_MIN_TICK_SPACING = 0.05
# A node may go on spinning for this long after it was asked to end, in s.
_SHUTDOWN_TIMEOUT = 4.0
# An alarm ends the process this long after that request, in s.
_EXIT_DEADLINE = 5
# The time between log messages while the URDF is awaited, in s.
_REMINDER_PERIOD = 5.0
# The executor spins for this long at a time, in s: while running, and while shutting down.
_SPIN_TIME = 60.0
_SHUTDOWN_SPIN_TIME = 0.02


class RobotNode(Node):
    """A node of one robot, named by the parameter `robot`. Subclasses override `status`."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        warnings.showwarning = self._log_warning
        self.parameters = Parameters(self, name)
        settings = self.parameters.bind(RobotSettings()).value
        if not settings.robot:
            raise InputError("name the robot: --ros-args -p robot:=PRESET_OR_FILE")
        self.description = self._load_robot(RobotSource.of(settings))
        self.simulated = settings.simulated
        self.simulated_time = bool(self.get_parameter("use_sim_time").value)
        self.reentrant_group = ReentrantCallbackGroup()  # for actions, which take their time
        self._steady_clock = Clock(clock_type=ClockType.STEADY_TIME)
        self.health = Health(self, self.status)
        self.every(_POLL_PERIOD, self.health.report)

    def status(self) -> Status:
        """The node's own part of its entry in `diagnostics`."""
        return Status(OK, "running", {})

    def finish(self) -> None:
        """Called once when the node is asked to end, while it can still publish."""

    def lingers(self) -> bool:
        """Whether it needs to spin for a moment more after `finish`."""
        return False

    def now(self) -> int:
        """ROS time in ns, or the system's until a simulated clock starts, so never zero."""
        return self.get_clock().now().nanoseconds or time.time_ns()

    def every(self, period: float, callback: Callable[[], object]) -> Any:
        """A guarded timer on the wall clock, which runs whatever simulated time does."""
        last = 0.0

        def tick() -> None:
            nonlocal last
            # Ticks pile up behind a slow callback, and answering each would starve the topics.
            if time.monotonic() - last > _MIN_TICK_SPACING * period:
                self.guarded("timer", callback)
            last = time.monotonic()

        return self.create_timer(period, tick, clock=self._steady_clock)

    def subscribe(self, kind: type, topic: str, callback: Callable, qos: Any = 10) -> Any:
        """A subscription whose callback may raise: the fault is reported and the node lives on."""
        return self.create_subscription(
            kind, topic, lambda message: self.guarded(topic, callback, message), qos
        )

    def serve(self, kind: Any, name: str, action: Callable[..., str | Later[str]]) -> Any:
        """Offer a Trigger, or a SetBool whose flag `action` takes.

        It gives the reply's message, now or later, or refuses with a FlexkinError.
        """

        def answer(request: Any) -> Later[Any]:
            outcome = attempt(action) if kind is Trigger else attempt(action, request.data)
            return then(outcome, respond)

        def respond(outcome: Later[str]) -> Any:
            try:
                return kind.Response(success=True, message=outcome.result())
            except Exception as error:
                return kind.Response(success=False, message=self.fault(name, error))

        return self.serve_later(kind, name, answer)

    def serve_later(self, kind: Any, name: str, answer: Callable[[Any], Later[Any]]) -> Any:
        """Offer a service that responds when it is ready, while the node goes on working.

        A coroutine would do, but Jazzy's EventsExecutor does not run one for a service.
        """
        service: Any = self.create_service(kind, name, lambda request, _: attempt(answer, request))
        send = service.send_response

        def send_when_ready(response: Later[Any], header: Any) -> None:
            response.add_done_callback(
                lambda done: self.guarded(name, lambda: send(done.result(), header))
            )

        service.send_response = send_when_ready
        return service

    def guarded(self, source: str, callback: Callable, *arguments: Any) -> None:
        """Call a callback, and report any error that it raises as a fault of `source`."""
        try:
            callback(*arguments)
        except Exception as error:
            self.fault(source, error)

    def fault(self, source: str, error: Exception) -> str:
        """Count an error and show it in `diagnostics` for a while. Returns its text."""
        text = str(error)
        if not isinstance(error, FlexkinError):  # flexkin did not raise it on purpose
            trace = "".join(traceback.format_exception(error))
            self.get_logger().error(trace, throttle_duration_sec=SHOWN)
            text = f"{type(error).__name__}: {error}"
        self.health.note_fault(f"{source}: {text}")
        return text

    def report(self) -> None:
        """Publish `diagnostics` now."""
        self.health.report(force=True)

    def _log_warning(self, message: object, *_: object, **__: object) -> None:
        self.get_logger().warning(str(message))

    def _load_robot(self, source: RobotSource) -> Description:
        if not source.from_topic:
            return source.load()
        text: Future = Future()
        reader = self.create_subscription(
            String, "robot_description", lambda message: text.set_result(message.data), LATCHED
        )
        executor = SingleThreadedExecutor()
        executor.add_node(self)
        while True:
            executor.spin_until_future_complete(text, timeout_sec=_REMINDER_PERIOD)
            if text.done():
                break
            self.get_logger().warning(f"waiting for the URDF on {reader.topic_name}")
        executor.remove_node(self)
        self.destroy_subscription(reader)
        return source.load(text.result())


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
            executor.spin_until_future_complete(done, timeout_sec=_SPIN_TIME)
        node.finish()
        deadline = time.monotonic() + _SHUTDOWN_TIMEOUT
        while node.lingers() and time.monotonic() < deadline:
            executor.spin_until_future_complete(Future(), timeout_sec=_SHUTDOWN_SPIN_TIME)
        executor.shutdown()
        node.destroy_node()
    except (FlexkinError, OSError) as error:
        print(f"flexkin: error: {error}", file=sys.stderr)
        return MISCONFIGURED
    except Exception:
        if not done.done():  # CasADi may turn the request to end into an error of its own
            raise
    finally:
        rclpy.try_shutdown()
    return 0
