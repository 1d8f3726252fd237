"""Swing the simulated Cobra with 30 lb in its hand, without and with compensation."""

from flexkin_ros import Planner, load, simulate

GOAL = (1.5, 0.1, 1.1)  # m
PAYLOAD = 13.6  # kg

robot = load("cobra")
for compensation in ("off", "dynamic"):
    plan = Planner(robot, payload=PAYLOAD, compensation=compensation).plan(GOAL)
    (move,) = simulate(robot, plan).moves
    print(
        f"{compensation:8} strays {1e3 * move['path_error']:6.2f} mm from the plan, "
        f"then swings by {1e3 * move['residual_vibration']:.3f} mm"
    )
