"""Find a Delta's tool from one sample of its encoders, while it holds a weight nobody declared."""

import numpy as np

from flexkin_ros import VirtualSensor, load

# From a simulation with Exudyn, at rest with 0.5 kg. Angles are in radians.
READINGS = {
    "motor": (0.987388, 0.477159, 0.154740),
    "elbow": (1.386918, 1.557473, 1.651100),
    "swing": (-0.130577, 0.383925, -0.246865),
    "wrist": (2.375825, 2.037878, 1.809481),
}
TRUE_TCP = (-0.1429482, -0.0520829, -0.4003206)

robot = load("delta")
named = {f"{kind}_{k + 1}": row[k] for kind, row in READINGS.items() for k in range(3)}
estimate = VirtualSensor(robot).update(named)
rigid = robot.forward(READINGS["motor"], rigid=True)

for name, pose in (("Rigid kinematics", rigid.tcp), ("The estimate", estimate.tcp)):
    print(f"{name} is {1e3 * np.linalg.norm(pose[:3, 3] - TRUE_TCP):.3f} mm off")
print(f"The unknown load weighs {-estimate.force[2] / 9.81:.2f} kg")
