"""The estimator node on a simulated Delta at 1 kHz, against a node that only relays the message."""

import os
import sys
import time
from pathlib import Path

import harness
import numpy as np
from harness import duration, peak_megabytes, require

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test"))
from geometry_msgs.msg import PoseStamped
from ros_support import Ros, position_of, stamp_of
from sensor_msgs.msg import JointState

from flexkin_ros import Planner, load, simulate
from flexkin_ros.description.loading import load_description

RATE = 1000  # Hz
WARM_UP = 2000
MESSAGES = 12000
STROKE = (0.1, 0.0, 0.02)  # m
LARGEST_ERROR = 1e-4  # m


def _log(names):
    """Readings and the true TCP for a stroke and its return, which can be replayed in a loop."""
    robot = load("delta")
    planner = Planner(robot)
    home = robot.forward(robot.home).tcp[:3, 3]
    out = planner.plan(home + STROKE)
    back = planner.plan(home, out.positions[-1])
    columns = simulate(robot, out, back, dwell=0.5, rate=RATE).columns
    readings = np.column_stack([columns[name] for name in names])
    return readings.tolist(), np.column_stack([columns[f"true_{axis}"] for axis in "xyz"])


def _cpu_seconds(pid: int) -> float:
    tasks = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(task.read_text().split()[0]) for task in tasks) / 1e9


def _drive(start, kind, topic, names, rows):
    """CPU per message, p50 and p99 latency, lost messages and peak MB; and the answers by row."""
    sent = {}
    answers = {}
    with Ros() as ros:
        process = start(ros)

        def note(message):
            answers[stamp_of(message)] = time.time_ns(), message

        ros.node.create_subscription(kind, topic, note, 1000)
        publisher = ros.publisher(JointState, "joint_states")
        ros.wait(lambda: ros.node.count_publishers(topic), topic)
        ros.spin(1)
        message = JointState(name=names)
        begin = time.monotonic()
        first_stamp = time.time_ns()
        for k in range(WARM_UP + MESSAGES):
            if k == WARM_UP:
                sent.clear()
                cpu = _cpu_seconds(process.pid)
            # The sender spins between messages, so that it stamps each answer as it comes.
            while (rest := begin + k / RATE - time.monotonic()) > 0:
                ros.spin(rest)
            message.position = rows[k % len(rows)]
            stamp = first_stamp + k * 10**9 // RATE
            message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp, 10**9)
            sent[stamp] = k % len(rows), time.time_ns()
            publisher.publish(message)
        cpu = (_cpu_seconds(process.pid) - cpu) / MESSAGES
        ros.spin(1)
        megabytes = peak_megabytes(process.pid)
    delays = [(answers[s][0] - at) / 1e9 for s, (_, at) in sent.items() if s in answers]
    by_row = {row: answers[s][1] for s, (row, _) in sent.items() if s in answers}
    return (cpu, *np.percentile(delays, [50, 99]), MESSAGES - len(delays), megabytes), by_row


def run() -> None:
    delta = load_description("delta")
    names = [*delta.actuated, *delta.sensors]
    rows, truth = _log(names)
    os.environ["FLEXKIN_KERNELS"] = "compiled"  # the node's steady state, not its first seconds
    relay = [sys.executable, Path(__file__).with_name("relay.py")]
    theirs, _ = _drive(lambda ros: ros.spawn(relay), JointState, "relayed", names, rows)
    mine, poses = _drive(
        lambda ros: ros.start("estimator", "delta"), PoseStamped, "tcp/estimated", names, rows
    )
    error = max(np.linalg.norm(position_of(pose) - truth[row]) for row, pose in poses.items())
    require(error < LARGEST_ERROR, f"the estimate is {error * 1e3:.3f} mm off")
    harness.print_table(
        ("Node at 1 kHz", "CPU a message", "Latency p50", "p99", "Lost", "Peak MB"),
        [
            (name, *map(duration, row[:3]), f"{row[3]} of {MESSAGES:,}", f"{row[4]:.0f}")
            for name, row in (("Estimator", mine), ("Relay", theirs))
        ],
    )
    print(f"CPU ratio {mine[0] / theirs[0]:.2f}. Largest error {error * 1e3:.3f} mm.\n")
