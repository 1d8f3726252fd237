"""Path error, residual vibration and planning time, with and without dynamic compensation.

Usage: python benchmarks/fast_moves.py [delta] [cobra] [strip]. The first two run the second move of
their demo. The last is a Panda that holds a steel strip, from the data in $FLEXKIN_TEST_DATA.
"""

import math
import os
import sys
import time
from pathlib import Path

import numpy as np

from flexkin_ros import Robot
from flexkin_ros.description.loading import load_description, revise
from flexkin_ros.description.parameters import parameters, with_parameters
from flexkin_ros.mechanics.model import PAYLOAD_MASS
from flexkin_ros.planning.demo import demo_of
from flexkin_ros.planning.planner import Planner
from flexkin_ros.poses import pose_from_quaternion
from flexkin_ros.simulation.loop import ClosedLoop

# Payload in kg, duration in s, and a robustness that covers the errors of stiffness and payload.
CASES = {"delta": (0.5, 0.5, 0.18), "cobra": (13.607771, 4.5, 0.18), "strip": (0.0, 0.44, 0.1)}
ERRORS = (0.0, 0.1, -0.1)  # as modelled, softer with more load, and stiffer with less
SPRINGS = (".E", ".GJ", "stiffness", "spring")
DWELL = 1.0  # s
STRIP = Path(os.environ.get("FLEXKIN_TEST_DATA", "")) / "public/panda_strip/panda_strip.yaml"
STRIP_START = np.array([-1.5708, -0.5236, 0, -2.0944, -1.5708, 1.5708, 0.7854])
STRIP_GOAL = pose_from_quaternion([-0.307003, -0.385446, 0.210413], [-0.7071056, 0, 0.7071079, 0])


def move_of(description, name, payload, rigid):
    """The start and the goals."""
    if name == "strip":
        return STRIP_START, [STRIP_GOAL]
    approach, stroke, *_ = demo_of(description).moves
    return Robot(description).inverse(approach[-1], payload=payload, rigid=rigid), stroke


def loop_with(planner, error):
    """A plant that is softer and more heavily loaded than the model, by this share."""
    softer = {
        key: value * (1 - error)
        for key, value in parameters(planner.description).items()
        if math.isfinite(value) and any(word in key for word in SPRINGS)
    }
    actual = with_parameters(planner.description, softer)
    loop = ClosedLoop(planner, actual=actual, controller="joint")
    loop.plant.load[PAYLOAD_MASS] = planner.settings.payload * (1 + error)
    return loop


def compare(name, payload, given_duration, margin):
    description = load_description(STRIP if name == "strip" else name)
    description = revise(description, {"plant": {"payload": 0}})
    planner = Planner(description)
    planner.configure(payload=payload)
    loops = [loop_with(planner, error) for error in ERRORS]
    moves = {rigid: move_of(description, name, payload, rigid) for rigid in (False, True)}
    methods = (("off", 0), ("path", 0), ("dynamic", 0), ("dynamic", margin))
    for duration in (given_duration, None):
        for compensation, robustness in methods:
            planner.configure(compensation=compensation, robustness=robustness)
            start, goals = moves[compensation == "off"]
            costs = []
            for _ in range(2):
                began = time.process_time()
                plan = planner.plan(goals, start, duration=duration)
                costs.append(time.process_time() - began)
            row = f"{name:6} {compensation:8} {robustness:6.2f} {plan.trajectory.duration:8.3f}"
            row += f" {min(costs):8.3f}"
            for loop in loops:
                loop.reset(start)
                found = loop.execute(plan, dwell=DWELL).summary()
                row += f" {1e3 * found['path_error']:9.3f} {1e3 * found['residual_vibration']:8.4f}"
            print(row, flush=True)


if __name__ == "__main__":
    os.environ.setdefault("FLEXKIN_KERNELS", "compiled")
    print("Path error and vibration in mm: as modelled, softer with more load, stiffer with less.")
    print("robot  method   robust move [s] plan [s]" + "     error    swing" * len(ERRORS))
    for name in sys.argv[1:] or CASES:
        if name == "strip" and not STRIP.exists():
            print(f"strip: skipped, since {STRIP} is absent")
        else:
            compare(name, *CASES[name])
