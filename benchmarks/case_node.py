"""The estimator node on the Delta's log at 1 kHz, against a node that only relays the message."""

import os
import sys
import time
from pathlib import Path

import harness
import numpy as np
from harness import duration, peak_megabytes, read_columns, require, verdict

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test"))
from geometry_msgs.msg import PoseStamped
from ros_support import Ros, position_of, stamp_of
from sensor_msgs.msg import JointState

from flexkin_ros.description.loading import load_description

LOG, RATE, WARM_UP, MESSAGES = "delta/b_pick.csv", 1000, 2000, 12000


def _cpu_seconds(pid: int) -> float:
    tasks = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(task.read_text().split()[0]) for task in tasks) / 1e9


def _drive(start, kind, topic, names):
    """CPU per message, p50 and p99 latency, lost messages and peak MB; and the answers by row."""
    rows, sent, answers = read_columns(LOG, *names)[:-1].tolist(), {}, {}
    with Ros() as ros:
        process = start(ros)

        def note(message):
            answers[stamp_of(message)] = time.time_ns(), message

        ros.node.create_subscription(kind, topic, note, 1000)
        publisher = ros.publisher(JointState, "joint_states")
        ros.wait(lambda: ros.node.count_publishers(topic), topic)
        ros.spin(1)
        message, begin = JointState(name=names), time.monotonic()
        for k in range(WARM_UP + MESSAGES):
            if k == WARM_UP:
                sent.clear()
                cpu = _cpu_seconds(process.pid)
            # The sender spins between messages, so that it stamps each answer as it comes.
            while (rest := begin + k / RATE - time.monotonic()) > 0:
                ros.spin(rest)
            message.position, now = rows[k % len(rows)], time.time_ns()
            message.header.stamp.sec, message.header.stamp.nanosec = divmod(now, 10**9)
            sent[now] = k % len(rows)
            publisher.publish(message)
        cpu = (_cpu_seconds(process.pid) - cpu) / MESSAGES
        ros.spin(1)
        megabytes = peak_megabytes(process.pid)
    delays = [(answers[stamp][0] - stamp) / 1e9 for stamp in sent if stamp in answers]
    by_row = {row: answers[stamp][1] for stamp, row in sent.items() if stamp in answers}
    return (cpu, *np.percentile(delays, [50, 99]), MESSAGES - len(delays), megabytes), by_row


def run() -> None:
    delta = load_description("delta")
    os.environ["FLEXKIN_KERNELS"] = "compiled"  # the node's steady state, not its first minute
    names, relay = [*delta.actuated, *delta.sensors], Path(__file__).with_name("relay.py")
    theirs, _ = _drive(lambda ros: ros.spawn([sys.executable, relay]), JointState, "relayed", names)
    mine, poses = _drive(
        lambda ros: ros.start("estimator", "delta"), PoseStamped, "tcp/estimated", names
    )
    truth = read_columns(LOG, "tcp_x", "tcp_y", "tcp_z")
    error = max(np.linalg.norm(position_of(pose) - truth[row]) for row, pose in poses.items())
    require(error < 6e-5, f"the estimate is {error * 1e3:.3f} mm off")
    harness.print_table(
        ("Node at 1 kHz", "CPU a message", "Latency p50", "p99", "Lost", "Peak MB"),
        [
            (name, *map(duration, row[:3]), f"{row[3]} of {MESSAGES:,}", f"{row[4]:.0f}")
            for name, row in (("Estimator", mine), ("Relay", theirs))
        ],
    )
    met = verdict("at most 2 x, none lost", mine[0] <= 2 * theirs[0] and not mine[3])
    print(f"CPU ratio {mine[0] / theirs[0]:.2f} ({met}). Largest error {error * 1e3:.3f} mm.\n")
