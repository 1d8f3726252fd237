"""Swing the simulated Cobra with 30 lb in its hand, under each kind of compensation."""

from flexkin_ros import Robot
from flexkin_ros.description.loading import load_description
from flexkin_ros.planning.planner import Planner
from flexkin_ros.simulation.loop import ClosedLoop

PAYLOAD = 13.6  # kg
START, GOAL = [1.75, -0.3, 1.0], [1.5, 0.1, 1.1]  # m

description = load_description("cobra")
robot, planner = Robot(description), Planner(description)
planner.configure(payload=PAYLOAD)
loop = ClosedLoop(planner)

for compensation in ("off", "goal", "path", "dynamic"):
    q = robot.inverse(START, payload=PAYLOAD, rigid=compensation == "off")
    planner.configure(compensation=compensation)
    plan = planner.plan([GOAL], q, duration=2.5)
    loop.reset(q)
    found = loop.execute(plan, dwell=1.0).summary()
    print(
        f"{compensation:8} strays {1e3 * found['path_error']:6.2f} mm from the plan, "
        f"then swings by {1e3 * found['residual_vibration']:.3f} mm"
    )
