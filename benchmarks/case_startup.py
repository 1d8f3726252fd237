"""The Delta's whole graph: time to its first estimate, its pace, and each node's memory."""

import sys
import tempfile
import time
from pathlib import Path

import harness
from harness import peak_megabytes

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test"))
from geometry_msgs.msg import PoseStamped
from ros_support import Ros

RATE, SECONDS = 250, 20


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


def _start(cache: Path):
    with Ros(FLEXKIN_CACHE=str(cache)) as ros:
        arrivals: list[float] = []
        ros.node.create_subscription(
            PoseStamped, "tcp/estimated", lambda _: arrivals.append(time.monotonic()), 1000
        )
        started, up = time.monotonic(), ros.up("delta", "rviz:=false", "viewer:=false")
        first = ros.wait(lambda: arrivals, "an estimate")[0]
        ros.spin(5)
        counted, since = len(arrivals), time.monotonic()
        ros.spin(SECONDS)
        pace = (len(arrivals) - counted) / (time.monotonic() - since)
        _wait_for_builds(ros, cache)
        sizes = {name: peak_megabytes(pid) for name, pid in _nodes(up.pid).items()}
        built = max(path.stat().st_mtime for path in cache.glob("*.so")) - time.time()
        compiled = max(0, time.monotonic() + built - started)
    return (f"{first - started:.1f} s", f"{pace:.1f} of {RATE}", f"{compiled:.0f} s"), sizes


def run() -> None:
    with tempfile.TemporaryDirectory() as cache:
        (cold, cold_sizes), (warm, sizes) = _start(Path(cache)), _start(Path(cache))
    harness.print_table(
        ("Kernel cache", "First estimate", "Estimates a second", "Last kernel compiled"),
        [("Cold", *cold), ("Warm", *warm[:2], "")],
    )
    peaks = (f"{max(size, cold_sizes[name]):.0f}" for name, size in sizes.items())
    harness.print_table(("Node", *sizes), [("Peak MB", *peaks)])
