"""What each sensor buys on a fast Delta, on a log from an independent solver.

The log is one pick with 0.5 kg, simulated by Exudyn. Its efforts and its accelerometer have
the gain errors, bias and noise of ordinary hardware. The `true_` columns only judge the result.
"""

from pathlib import Path

import numpy as np

from flexkin_ros import VirtualSensor, load

FOLDER = Path(__file__).parent / "sensors"
PAYLOAD = 0.5  # kg

log = np.genfromtxt(FOLDER / "delta_pick.csv", delimiter=",", names=True)
truth = np.column_stack([log[f"true_{axis}"] for axis in "xyz"])
robot = load(FOLDER / "delta.yaml")
motors = list(robot.actuated_joints)


def report(case, positions):
    errors = 1e3 * np.linalg.norm(positions - truth, axis=1)
    print(f"{case}: {errors.max():.2f} mm at worst, {np.sqrt(np.mean(errors**2)):.2f} mm RMS")


q = np.column_stack([log[motor] for motor in motors])
report("rigid kinematics", robot.forward(q, rigid=True).tcp[:, :3, 3])
cases = {
    "motors alone, payload known": ([], PAYLOAD),
    "efforts, payload unknown": ([f"{motor}_effort" for motor in motors], 0.0),
    "accelerometer, payload known": (["imu_ax", "imu_ay", "imu_az"], PAYLOAD),
}
for case, (sensors, known) in cases.items():
    sensor = VirtualSensor(robot, payload=known)
    estimates = [
        sensor.update({name: row[name] for name in motors + sensors}, time=row["time"])
        for row in log
    ]
    report(case, [found.tcp[:3, 3] for found in estimates])
