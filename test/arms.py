"""The serial arms that several test files use, each built once."""

import functools
import warnings

import numpy as np
from support import ROOT, shared

from flexkin_ros import FlexkinWarning, Robot
from flexkin_ros.description.loading import load_description, revise

REFERENCE = ROOT / "test/data/arms"
# Each public URDF's tool link, and the give that the tests add to its revolute joints.
PUBLIC = {
    "ur5": ("tool0", {"stiffness": 8e3, "springs": {"rx": 5e4, "rz": 5e4}}),
    "panda": ("panda_hand_tcp", {"stiffness": 1e4}),
    "so101": ("gripper_frame_link", {"stiffness": 80.0}),
    "fanuc_m10ia": ("tool0", {"stiffness": 3e4}),
}
PAYLOADS = {
    "planar_2r": 2.0,
    "ur_like_6r": 3.0,
    "cobra": 13.6,
    "ur5": 5.0,
    "panda": 3.0,
    "so101": 0.2,
    "fanuc_m10ia": 10.0,
    "soft_so101": 0.2,
}


def public_description(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FlexkinWarning)
        return load_description(shared(f"public/urdf/{name}.urdf"), PUBLIC[name][0])


@functools.cache
def description(name):
    if name == "cobra":
        return load_description(name)
    if (REFERENCE / name).is_dir():
        return load_description(REFERENCE / name / "arm.yaml")
    bare = public_description(name.removeprefix("soft_"))
    give = PUBLIC[name][1] if name in PUBLIC else {"servo_stiffness": 2.5}
    turning = [joint for joint in bare.actuated if bare.joints[joint].kind == "revolute"]
    return revise(bare, {"joints": dict.fromkeys(turning, give)})


@functools.cache
def arm(name):
    return Robot(description(name))


def random_joints(robot, count, seed=0):
    lower, upper = np.clip(robot.limits, -np.pi, np.pi)
    return np.random.default_rng(seed).uniform(lower, upper, (count, len(lower)))
