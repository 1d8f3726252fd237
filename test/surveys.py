"""Simulated measurement campaigns, written as the tables that `flexkin identify` reads."""

import json

import numpy as np
from support import ROOT

from flexkin_ros.description.loading import load_description
from flexkin_ros.description.parameters import with_parameters
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.poses import pose_from_rpy

ARM = ROOT / "test/data/arms/ur_like_6r"
BARE = ROOT / "test/data/rigid_arm.yaml"
JOINTS = [f"j{k}" for k in range(1, 7)]
STIFFNESS = {"j2.stiffness": 12000.0, "j3.stiffness": 9000.0, "j4.stiffness": 3000.0}
TRACKER = pose_from_rpy((2.0, -1.5, 0.4), (0.3, -0.2, 2.5))


def soft_arm(**more):
    """The bare six-joint URDF with three soft joints, and more parameters as `tcp__offset_x=`."""
    values = {name.replace("__", "."): value for name, value in more.items()}
    return with_parameters(load_description(BARE), {**STIFFNESS, **values})


def poses_of(description, q, payloads):
    statics = Statics(Model(description))
    masses = np.broadcast_to(payloads, len(q))
    return statics.solve_many(q, np.array([statics.model.pack_load(m) for m in masses])).tcp


def random_poses(count, seed=0):
    """Joint positions, payloads, and the generator for further draws."""
    random = np.random.default_rng(seed)
    return random.uniform(-2, 2, (count, 6)), random.choice([0.0, 3.0], count), random


def write_survey(path, *parts):
    """`parts` are pairs of names and values, a row each."""
    names = [name for names, _ in parts for name in names]
    values = np.column_stack([values for _, values in parts])
    np.savetxt(path, values, fmt="%.10g", delimiter=",", header=",".join(names), comments="")
    return path


def report(flexkin, *arguments):
    """The command's JSON, with its parameters by name."""
    status, out, err = flexkin("identify", *arguments, "--json", "--suggest", 0)
    assert (status, err) == (0, "")
    result = json.loads(out)
    return {**result, "parameters": {entry["name"]: entry for entry in result["parameters"]}}
