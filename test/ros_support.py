"""Starts real node processes on a DDS domain of their own, and talks to them from the test."""

import contextlib
import fcntl
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest

from flexkin_ros.nodes import supervisor
from flexkin_ros.nodes.graph import Process

rclpy = pytest.importorskip("rclpy", reason="needs ROS 2, or the [ros] extra")

from diagnostic_msgs.msg import DiagnosticArray  # noqa: E402
from geometry_msgs.msg import PoseStamped  # noqa: E402
from rcl_interfaces.srv import SetParameters  # noqa: E402
from rclpy.parameter import Parameter  # noqa: E402
from rclpy.signals import SignalHandlerOptions  # noqa: E402
from rclpy.task import Future  # noqa: E402
from sensor_msgs.msg import JointState  # noqa: E402
from trajectory_msgs.msg import JointTrajectory  # noqa: E402

from flexkin_ros.nodes.base import Executor  # noqa: E402
from flexkin_ros.nodes.messages import goal_message, header, nanoseconds, read_point  # noqa: E402

PATIENCE = float(
    os.environ.get("FLEXKIN_TEST_PATIENCE", 300)
)  # s; only a failing test waits this long
# The plant waits for the controller, and the controller for the plant, however busy the machine.
UNHURRIED = (
    "plant.controller_wait:=20",
    "planner.feedback_timeout:=60",
    "controller.feedback_timeout:=60",
)


def stamp_of(message):
    return nanoseconds(message.header.stamp)


def position_of(message):
    return read_point(message.pose.position)


def goal_at(target, frame=""):
    """A PoseStamped of a point or a 4x4 pose."""
    return goal_message(np.asarray(target, dtype=float), header(0, frame))


def rates_of(commands):
    """Speeds and accelerations between successive set-points, as a drive sees them."""
    times = np.array([stamp_of(command) - stamp_of(commands[0]) for command in commands]) * 1e-9
    speeds = np.diff([command.position for command in commands], axis=0) / np.diff(times)[:, None]
    return speeds, np.diff(speeds, axis=0) / (times[2:] - times[:-2])[:, None] * 2


def assert_acceptable_to_ros2_control(trajectory, joints):
    """The rules of joint_trajectory_controller's validate_trajectory_msg, but for the stamp."""
    assert sorted(trajectory.joint_names) == sorted(joints)
    times = [nanoseconds(point.time_from_start) for point in trajectory.points]
    assert times and times[0] >= 0 and (np.diff(times) > 0).all()
    for point in trajectory.points:
        assert len(point.positions) == len(point.velocities) == len(joints)
        assert len(point.accelerations) in (0, len(joints)) and not len(point.effort)
    assert np.abs(trajectory.points[-1].velocities).max() <= np.finfo(np.float32).eps


def children_of(process):
    """Each child's id, by the name of its node."""
    ids = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    words = {}
    for pid in ids:
        with contextlib.suppress(OSError):  # it has just ended
            words[int(pid)] = Path(f"/proc/{pid}/cmdline").read_text().split("\0")
    return {w[2].rpartition(".")[2]: pid for pid, w in words.items() if w[1:2] == ["-m"]}


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


class Simulation:
    """Watches a graph with a plant, and measures time by its stamps."""

    def __init__(self, ros, namespace=""):
        self.ros, self.prefix = ros, f"{namespace}/" if namespace else ""
        self.truth = ros.record(PoseStamped, f"{self.prefix}tcp/true")
        self.commands = ros.record(JointState, f"{self.prefix}joint_commands")
        self.trajectories = ros.record(JointTrajectory, f"{self.prefix}joint_trajectory")

    def wait_until_ready(self):
        ros, prefix = self.ros, self.prefix
        ros.wait_for_status(f"{prefix}plant", state="commanded")
        ros.wait(lambda: int(ros.status(f"{prefix}planner").get("samples", 0)), "the planner")
        ros.wait(lambda: self.truth and self.commands, "the first messages")
        ros.wait(lambda: ros.node.count_publishers(f"{prefix}joint_trajectory"), "discovery")

    @property
    def tcp(self):
        return position_of(self.truth[-1])

    def run_for(self, seconds):
        """Let simulated time pass, counted from a sample that is newer than this call."""
        self.ros.spin(0.02)
        end = stamp_of(self.truth[-1]) + seconds * 1e9
        self.ros.wait(lambda: stamp_of(self.truth[-1]) >= end, "simulated time to pass")

    def catch_up(self, messages):
        """Wait for a topic that may trail the plant on a busy machine."""
        now = stamp_of(self.truth[-1])
        self.ros.wait(lambda: stamp_of(messages[-1]) >= now, "a topic to catch up")

    def send(self, target):
        """Send a goal, and return its trajectory."""
        count = len(self.trajectories)
        self.ros.publish(f"{self.prefix}goal_pose", goal_at(target))
        self.ros.wait(lambda: len(self.trajectories) > count, "a trajectory")
        return self.trajectories[-1]

    def finish(self, settle):
        """Wait out the last trajectory, and then `settle` s."""
        end = self.trajectories[-1].points[-1]
        self.run_for(nanoseconds(end.time_from_start) / 1e9)

        def arrived():  # a controller that was starved of CPU runs its trajectory late
            command = self.commands[-1]
            near = np.abs(np.subtract(command.position, end.positions)).max() < 0.01
            return near and np.abs(command.velocity).max() < 0.05

        self.ros.wait(arrived, "the command to arrive")
        self.catch_up(self.commands)
        self.run_for(settle)

    def move(self, target, settle):
        self.send(target)
        self.finish(settle)

    def wait_until_moved(self, distance):
        start = self.tcp
        self.ros.wait(lambda: np.linalg.norm(self.tcp - start) > distance, "the robot to move")


def _claim_domain(stack):
    """A domain that no other test run on this machine holds."""
    for domain in range(30, 100):
        path = Path(tempfile.gettempdir(), f"flexkin-domain-{os.getuid()}-{domain}.lock")
        with contextlib.suppress(BlockingIOError):
            fcntl.flock(stack.enter_context(path.open("w")), fcntl.LOCK_EX | fcntl.LOCK_NB)
            return domain
    raise RuntimeError("no free ROS domain")


class Ros(contextlib.ExitStack):
    """A context manager. Messages arrive only inside `wait` and the methods that call it."""

    def __init__(self, *, localhost=True, **environment):
        super().__init__()
        patch = self.enter_context(pytest.MonkeyPatch.context())
        network = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST" if localhost else "SUBNET"}
        if os.environ.get("ROS_DISTRO") == "humble":
            network["ROS_LOCALHOST_ONLY"] = str(int(localhost))
        for name, value in network.items():
            patch.setenv(name, value)
        domain = _claim_domain(self)
        self.environment = {"ROS_DOMAIN_ID": str(domain), **network, **environment}
        self._folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self._logs, self._publishers, self._clients, self._statuses = {}, {}, {}, {}
        context = rclpy.Context()
        rclpy.init(
            args=[],
            context=context,
            domain_id=domain,
            signal_handler_options=SignalHandlerOptions.NO,
        )
        self.callback(context.try_shutdown)
        self.node = rclpy.create_node("test", context=context)
        self.callback(self.node.destroy_node)
        self._executor = Executor(context=context)
        self._executor.add_node(self.node)
        self.callback(self._executor.shutdown)
        self.callback(lambda: supervisor.end(list(self._logs)))
        self._watched = set()

    def spawn(self, command, **environment):
        """Any command, on this domain. It is ended with the context."""
        log = self._folder / f"{len(self._logs)}.log"
        with log.open("w") as stream:
            options = {"stdout": stream, "stderr": subprocess.STDOUT}
            process = supervisor.start(command, {**self.environment, **environment}, **options)
        self._logs[process] = log
        return process

    def start(self, node, robot, namespace="", **parameters):
        """One node's process."""
        process = Process(node, {"robot": str(robot), **parameters})
        return self.spawn(supervisor.command_line(process, namespace))

    def up(self, robot, *arguments):
        """`flexkin up`."""
        return self.spawn([sys.executable, "-m", "flexkin_ros", "up", str(robot), *arguments])

    def kill(self, process):
        process.send_signal(signal.SIGKILL)
        process.wait()

    def output(self, process):
        """What a process has printed so far."""
        return self._logs[process].read_text(errors="replace")

    def wait(self, condition, what="a condition"):
        """Spin until `condition()` is true, and return it."""
        deadline = time.monotonic() + PATIENCE
        while not (result := condition()):
            if time.monotonic() > deadline:
                logs = "\n".join(self.output(process)[-2000:] for process in self._logs)
                pytest.fail(f"gave up waiting for {what}\n{self._statuses}\n{logs}")
            self.spin(0.01)
        return result

    def spin(self, seconds):
        self._executor.spin_until_future_complete(Future(), timeout_sec=float(seconds))

    def record(self, kind, topic, qos=1000):
        """A list that grows with the topic's messages."""
        messages = []
        self.node.create_subscription(kind, topic, lambda message: messages.append(message), qos)
        return messages

    def publisher(self, kind, topic, readers=1, qos=1000):
        """A publisher, once it has that many subscribers."""
        if topic not in self._publishers:
            self._publishers[topic] = self.node.create_publisher(kind, topic, qos)
        publisher = self._publishers[topic]
        self.wait(lambda: publisher.get_subscription_count() >= readers, f"readers of {topic}")
        return publisher

    def publish(self, topic, message, readers=1):
        self.publisher(type(message), topic, readers).publish(message)

    def call(self, kind, name, **fields):
        """A service's response."""
        if name not in self._clients:
            self._clients[name] = self.node.create_client(kind, name)
        client = self._clients[name]
        self.wait(client.service_is_ready, f"the service {name}")
        future = client.call_async(kind.Request(**fields))
        self.wait(future.done, f"an answer from {name}")
        return future.result()

    def set_parameter(self, node, name, value):
        """The SetParametersResult."""
        change = Parameter(name, value=value).to_parameter_msg()
        return self.call(SetParameters, f"{node}/set_parameters", parameters=[change]).results[0]

    def status(self, node):
        """The latest diagnostics of "NODE" or "NAMESPACE/NODE": its values, `level` and `message`.

        Empty until the first arrives.
        """
        topic = "/".join([*node.split("/")[:-1], "diagnostics"])
        if topic not in self._watched:
            self._watched.add(topic)
            self.node.create_subscription(DiagnosticArray, topic, self._note, 100)
        return self._statuses.get(node, {})

    def forget(self, node):
        """Make `status` empty until the node reports again."""
        self._statuses.pop(node, None)

    def wait_for_status(self, node, **values):
        def matches():
            status = self.status(node)
            return values.items() <= status.items() and status

        return self.wait(matches, f"{node} to report {values}")

    def _note(self, message):
        for status in message.status:
            values = {pair.key: pair.value for pair in status.values}
            level = ord(status.level)
            self._statuses[status.name] = {**values, "level": level, "message": status.message}
