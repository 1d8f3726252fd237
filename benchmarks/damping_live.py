"""Active damping in the Delta's live graph: the time to settle after `plant/push`."""

import sys
from pathlib import Path

import harness
import numpy as np
from damping import SETTLED

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test"))
from geometry_msgs.msg import PoseStamped
from ros_support import UNHURRIED, Ros, Simulation, position_of, stamp_of
from std_srvs.srv import Trigger

TARGETS = ((0.0, 0.0, -0.406), (0.04, 0.0, -0.4), (-0.08, 0.06, -0.43))  # m
WATCHED = 3.5  # s after each move and push
PUSH_TIME = 1 / 30  # s


def settling(ros, delta):
    """s from the push's end until the TCP stays near where it ends."""
    truths = ros.record(PoseStamped, "tcp/true")
    ros.wait(lambda: truths)
    ros.call(Trigger, "plant/push")
    delta.run_for(WATCHED)
    delta.catch_up(truths)
    path = np.array([position_of(truth) for truth in truths])
    stamps = np.array([stamp_of(truth) for truth in truths])
    unsettled = stamps[np.linalg.norm(path - path[-60:].mean(axis=0), axis=1) > SETTLED]
    return (unsettled[-1] - unsettled[0]) / 1e9 - PUSH_TIME


def main():
    rows = []
    for damping in ("false", "true"):
        with Ros(FLEXKIN_KERNELS="compiled") as ros:
            options = "demo:=false", "visualizer:=false", f"controller.damping:={damping}"
            ros.up("delta", *options, *UNHURRIED)
            delta = Simulation(ros)
            delta.wait_until_ready()
            times = []
            for target in TARGETS:
                delta.move(target, settle=WATCHED)
                times.append(f"{settling(ros, delta):.2f}")
            rows.append((damping, *times))
    harness.print_table(("Damping", *(f"At {target}" for target in TARGETS)), rows)


if __name__ == "__main__":
    main()
