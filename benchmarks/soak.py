"""Runs a robot's demo graph for a long time; reports lost estimates, pace, CPU and memory.

    python benchmarks/soak.py [--robot delta] [--minutes 10]

Exits with 1 if an estimate is lost, a node restarts or reports a fault, or memory grows.
"""

import argparse
import os
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test"))

from ros_support import Ros, children_of, stamp_of

# isort: split
from geometry_msgs.msg import PoseStamped
from sensor_msgs.msg import JointState

from flexkin_ros.cli.common import format_table

MAX_GROWTH = 5.0  # MB over the run


def usage(pid):
    """Resident memory in MB, and CPU time in s."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    ticks, pages = int(fields[11]) + int(fields[12]), int(fields[21])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6, ticks / os.sysconf("SC_CLK_TCK")


def stamps_of(ros, kind, topic):
    stamps = []
    ros.node.create_subscription(kind, topic, lambda m: stamps.append(stamp_of(m)), 1000)
    return stamps


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--robot", default="delta")
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--warm-up", type=float, default=60, help="s for the kernels to compile")
    options = parser.parse_args()
    with Ros() as ros:
        graph = ros.up(options.robot)
        samples = stamps_of(ros, JointState, "joint_states")
        estimates = stamps_of(ros, PoseStamped, "tcp/estimated")
        ros.wait(lambda: int(ros.status("planner").get("accepted", 0)), "the demo to start")
        ros.spin(options.warm_up)
        nodes, moves = children_of(graph), int(ros.status("planner")["accepted"])
        before = {name: usage(pid) for name, pid in nodes.items()}
        first, began = len(samples), time.monotonic()
        ros.spin(60 * options.minutes)
        counted, elapsed = samples[first:], time.monotonic() - began
        if children_of(graph) != nodes:
            sys.exit(f"a node died:\n{ros.output(graph)[-2000:]}")
        after = {name: usage(pid) for name, pid in nodes.items()}
        ros.wait(lambda: estimates[-1] >= counted[-1], "the last estimate")
        statuses = {name: ros.status(name) for name in nodes}

    lost = len(set(counted) - set(estimates))
    growth = {name: after[name][0] - before[name][0] for name in nodes}
    rows = [
        (
            name,
            f"{after[name][0]:.0f}",
            f"{growth[name]:+.1f}",
            f"{100 * (after[name][1] - before[name][1]) / elapsed:.0f}",
            statuses[name]["faults"],
            statuses[name].get("compiled", ""),
        )
        for name in nodes
    ]
    print(format_table(("node", "MB", "growth, MB", "% of a core", "faults", "compiled"), rows))
    planner, pace = statuses["planner"], (counted[-1] - counted[0]) / 1e9 / elapsed
    print(f"{len(counted)} samples in {elapsed:.0f} s, {pace:.3f} of real time; {lost} lost")
    print(f"{int(planner['accepted']) - moves} moves, {planner['refused']} goals refused")
    faults = any(status["faults"] != "0" for status in statuses.values())
    return int(lost > 0 or faults or max(growth.values()) > MAX_GROWTH)


if __name__ == "__main__":
    sys.exit(main())
