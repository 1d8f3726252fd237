"""Predict how far the Cobra sags under a load, then aim so that its tool lands on the goal."""

import numpy as np

from flexkin_ros import load

robot = load("cobra")
goal = np.array([1.6, 0.2, 1.1])  # m
payload = 13.6  # kg

for label, rigid in (("rigid IK", True), ("compensated IK", False)):
    q = robot.inverse(goal, seed=robot.home, payload=payload, rigid=rigid)
    reached = robot.forward(q, payload).tcp[:3, 3]
    print(f"{label:15} q = {q.round(4)}, misses by {1e3 * np.linalg.norm(reached - goal):.3f} mm")

# A controller that knows only rigid kinematics arrives at the same q if it is sent here.
print("rigid goal     ", robot.forward(q, rigid=True).tcp[:3, 3].round(4), "m")

push = np.array([0, 0, -50, 0, 0, 0])  # N and N m, in base axes
deflection = robot.compliance(q, payload) @ push
print(f"50 N more, downwards, moves the tool by {(1e3 * deflection[:3]).round(2)} mm")
