"""Path error and residual vibration of equally long moves, with and without dynamic compensation.

Usage: python benchmarks/fast_moves.py [delta] [cobra]. Each runs the second move of its demo.
"""

import math
import sys

from flexkin_ros import Robot
from flexkin_ros.description.loading import load_description, revise
from flexkin_ros.description.parameters import parameters, with_parameters
from flexkin_ros.mechanics.model import PAYLOAD_MASS
from flexkin_ros.planning.demo import demo_of
from flexkin_ros.planning.planner import Planner
from flexkin_ros.simulation.loop import ClosedLoop

CASES = {"delta": (0.5, 0.5), "cobra": (13.607771, 4.5)}  # payload in kg, duration in s
ERRORS = (0.0, 0.1, -0.1)  # as modelled, softer with more load, and stiffer with less
SPRINGS = (".E", ".GJ", "stiffness", "spring")


def compare(name: str, payload: float, duration: float) -> None:
    description = revise(load_description(name), {"plant": {"payload": 0}})
    approach, stroke, *_ = demo_of(description).moves
    robot, planner, plans = Robot(description), Planner(description), {}
    for compensation in ("off", "path", "dynamic"):
        planner.configure(compensation=compensation, payload=payload)
        start = robot.inverse(approach[-1], payload=payload, rigid=compensation == "off")
        plans[compensation] = planner.plan(stroke, start, duration=duration)
    springs = {
        key: value
        for key, value in parameters(description).items()
        if math.isfinite(value) and any(word in key for word in SPRINGS)
    }
    for error in ERRORS:
        actual = with_parameters(description, {key: k * (1 - error) for key, k in springs.items()})
        loop = ClosedLoop(planner, actual=actual, controller="joint")
        loop.plant.load[PAYLOAD_MASS] = payload * (1 + error)
        for compensation, plan in plans.items():
            loop.reset(plan.trajectory.positions[0])
            found = loop.execute(plan, dwell=duration).summary()
            print(
                f"{name}  {1 - error:9.0%}  {1 + error:7.0%}  {compensation:12}  "
                f"{1e3 * found['path_error']:15.3f}  {1e3 * found['residual_vibration']:23.4f}"
            )


if __name__ == "__main__":
    print("robot  stiffness  payload  compensation  path error [mm]  residual vibration [mm]")
    for name in sys.argv[1:] or CASES:
        compare(name, *CASES[name])
