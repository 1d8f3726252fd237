"""The Delta's whole graph: time to its first estimate, its pace, and each node's memory."""

import os
import sys
import tempfile
import time
from pathlib import Path

import harness
import numpy as np
from harness import peak_megabytes

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test"))
from geometry_msgs.msg import PoseStamped
from ros_support import Ros

RATE = 250  # Hz
FULL_RATE = 0.97  # of it
WINDOW = 3  # s over which the rate is counted
BARE_NODE = """
import time, casadi, numpy, rclpy
from geometry_msgs.msg import PoseStamped
rclpy.init()
publisher = rclpy.create_node("bare").create_publisher(PoseStamped, "tcp/estimated", 10)
while True:
    publisher.publish(PoseStamped())
    time.sleep(0.004)
"""


def _nodes(parent: int) -> dict[str, int]:
    children = Path(f"/proc/{parent}/task/{parent}/children").read_text().split()
    commands = {pid: Path(f"/proc/{pid}/cmdline").read_text().split("\0") for pid in children}
    return {
        word.rpartition(".")[2]: int(pid)
        for pid, words in commands.items()
        for word in words
        if word.startswith("flexkin_ros.nodes.")
    }


def _wait_for_builds(ros: Ros, cache: Path) -> None:
    """Each build leaves a lock file when it starts, and a library when it ends."""
    idle = 0
    while idle < 5:
        ros.spin(1)
        done = len(list(cache.glob("*.so"))) == len(list(cache.glob("*.lock")))
        idle = idle + 1 if done else 0


def _listen(ros: Ros) -> list[float]:
    """A list that grows by the time of each estimate's arrival."""
    arrivals: list[float] = []
    ros.node.create_subscription(
        PoseStamped, "tcp/estimated", lambda _: arrivals.append(time.monotonic()), 1000
    )
    return arrivals


def first_message(cache: Path | None) -> float:
    """Seconds to the graph's first estimate or, with no cache, to a bare node's first message."""
    with Ros(FLEXKIN_CACHE=str(cache)) as ros:
        arrivals = _listen(ros)
        started = time.monotonic()
        if cache is None:
            ros.spawn([sys.executable, "-c", BARE_NODE])
        else:
            ros.up("delta", "rviz:=false", "viewer:=false")
        return ros.wait(lambda: arrivals, "a message")[0] - started


def cold_start(cache: Path):
    """Seconds to the first estimate, the full rate and the last build; and each node's peak MB."""
    with Ros(FLEXKIN_CACHE=str(cache)) as ros:
        arrivals = _listen(ros)
        started = time.monotonic()
        up = ros.up("delta", "rviz:=false", "viewer:=false")
        ros.wait(lambda: arrivals, "an estimate")
        ros.spin(5)
        _wait_for_builds(ros, cache)
        sizes = {name: peak_megabytes(pid) for name, pid in _nodes(up.pid).items()}
        compiling = sum(map(_children_cpu, _nodes(up.pid).values()))
        built = max(path.stat().st_mtime for path in cache.glob("*.so")) - time.time()
        compiled = time.monotonic() + built - started
    times = np.array(arrivals) - started
    starts = times[times < times[-1] - WINDOW]
    counts = np.searchsorted(times, starts + WINDOW) - np.arange(len(starts))
    at_full_rate = max(starts[counts < FULL_RATE * RATE * WINDOW], default=times[0])
    return (times[0], at_full_rate, compiled, compiling), sizes


def _children_cpu(pid: int) -> float:
    """CPU seconds of a node's ended children, which are its compilers."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        cold, sizes = cold_start(Path(folder))
        bare, warm = np.min(
            [(first_message(None), first_message(Path(folder))) for _ in range(3)], axis=0
        )
    header = ("Cold: first estimate", "Full rate", "Last kernel compiled", "Compilers' CPU")
    harness.print_table(header, [[f"{seconds:.1f} s" for seconds in cold]])
    harness.print_table(
        ("Warm: first estimate", "Bare node", "Ratio"),
        [(f"{warm:.2f} s", f"{bare:.2f} s", f"{warm / bare:.1f}")],
    )
    harness.print_table(("Node", *sizes), [("Peak MB", *(f"{mb:.0f}" for mb in sizes.values()))])
