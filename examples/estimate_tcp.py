"""Find the simulated Delta's tool from its encoders, while it swings a weight nobody declared."""

import numpy as np

from flexkin_ros import Robot
from flexkin_ros.description.loading import load_description
from flexkin_ros.estimation.estimator import Estimator
from flexkin_ros.simulation.plant import Plant

PERIOD = 0.004  # s

description = load_description("delta")
robot, plant, estimator = Robot(description), Plant(description), Estimator(description)

misses = []
for time in np.arange(0, 0.4, PERIOD):
    sample = plant.sample()
    q, readings = np.split(sample.positions, [len(robot.home)])
    estimate = estimator.update(q, readings)
    if time == 0:
        print(f"At rest, the unknown load weighs {-estimate.wrench[2] / 9.81:.2f} kg")
    poses = robot.forward(q, rigid=True).tcp, estimate.tcp
    misses.append([np.linalg.norm(pose[:3, 3] - sample.tcp[:3, 3]) for pose in poses])
    plant.command(robot.home + np.array([0.2, -0.1, -0.1]) * (1 - np.cos(16 * time)))
    plant.advance(PERIOD)

rigid, estimated = 1e3 * np.max(misses, axis=0)
print(f"Largest error: rigid kinematics {rigid:.3f} mm, estimate {estimated:.3f} mm")
