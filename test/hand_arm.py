"""A three-joint arm with soft, loose gears, worked out by hand as an oracle for identification.

It is the robot of data/identification/backlash: a turret, and two links that pitch.
"""

import numpy as np
from scipy.spatial.transform import Rotation
from support import ROOT

FOLDER = ROOT / "test/data/identification/backlash"
ROBOT = FOLDER / "arm.urdf"
JOINTS = ["j1", "j2", "j3"]
STIFFNESS = {"j2.stiffness": 2000.0, "j3.stiffness": 1000.0}
NOISE = 2e-5


def poses(count, seed=0):
    """Joint positions, payloads, and the generator for further draws."""
    random = np.random.default_rng(seed)
    q = random.uniform([-2, -1.2, -0.2], [2, 0.2, 1.2], (count, 3))
    return q, random.choice([0.0, 2.0], count), random


def link_angles(q, payload, play=0.0, pan_side=0.0):
    """Gravity always pitches both links forwards here, so only the turret's side is open."""
    angles = q
    for _ in range(8):
        upper = np.cos(angles[:, 1])
        fore = np.cos(angles[:, 1] + angles[:, 2])
        elbow = 9.81 * (0.15 + 0.3 * payload) * fore
        shoulder = elbow + 9.81 * (2 * 0.2 + 0.4 * (1 + payload)) * upper
        sides = [np.broadcast_to(pan_side, len(q)), np.sign(shoulder), np.sign(elbow)]
        sag = [0 * elbow, shoulder / STIFFNESS["j2.stiffness"], elbow / STIFFNESS["j3.stiffness"]]
        angles = q + np.transpose(sag) + play / 2 * np.transpose(sides)
    return angles


def points(angles, on_tool=(0, 0, 0), on_upper_arm=None):
    """A point of the tool, or of the upper arm, in the base frame."""
    upper = Rotation.from_euler("ZY", angles[:, :2])
    if on_upper_arm is not None:
        return np.array([0, 0, 0.2]) + upper.apply(on_upper_arm)
    fore = upper * Rotation.from_euler("Y", angles[:, 2:])
    return (
        np.array([0, 0, 0.2]) + upper.apply([0.4, 0, 0]) + fore.apply(np.add(on_tool, [0.3, 0, 0]))
    )


def write(path, **columns):
    """Keys are comma-free headers, or several joined by `__` for the columns of one array."""
    names = [name for key in columns for name in key.split("__")]
    rows = np.column_stack([np.asarray(values, dtype=object) for values in columns.values()])
    path.write_text("\n".join(",".join(map(str, row)) for row in [names, *rows]) + "\n")
    return path
