"""Two more closed loops, by description alone, against closed forms."""

import numpy as np
import pytest
from bench import Bench
from support import write_description

from flexkin_ros import Robot
from flexkin_ros.description.loading import load_description, revise
from flexkin_ros.poses import pose_error, pose_from_rpy
from flexkin_ros.simulation.plant import Plant

pytestmark = pytest.mark.filterwarnings("ignore:.*count as weightless")

X, Y, Z = np.eye(3)
LEGS = range(6)
STRUT = 2e6  # N/m


def joint(name, kind, parent, xyz=(0, 0, 0), axis=Y, rpy=(0, 0, 0)):
    """A joint and the link of the same name that it carries."""
    xyz, axis, rpy = (" ".join(str(float(value)) for value in row) for row in (xyz, axis, rpy))
    return (
        f'<link name="{name}"/><joint name="{name}" type="{kind}"><parent link="{parent}"/>'
        f'<child link="{name}"/><origin xyz="{xyz}" rpy="{rpy}"/><axis xyz="{axis}"/>'
        '<limit lower="-3" upper="3" effort="5000" velocity="3"/></joint>'
    )


def described(folder, joints, document):
    urdf = f'<robot name="loops"><link name="base"/>{"".join(joints)}</robot>'
    return load_description(write_description(folder, document, urdf))


def ring(radius, degrees):
    angles = np.radians(degrees)
    return radius * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])


FEET, HIPS = ring(0.3, [-15, 15, 105, 135, 225, 255]), ring(0.2, [-45, 45, 75, 165, 195, 285])


@pytest.fixture(scope="module")
def stewart(tmp_path_factory):
    """The platform rides on the first leg, through three revolute joints; five loops close."""
    joints = []
    for k in LEGS:
        joints += [
            joint(f"roll{k}", "revolute", "base", FEET[k], X),
            joint(f"pitch{k}", "revolute", f"roll{k}"),
            joint(f"leg{k}", "prismatic", f"pitch{k}", axis=Z),
        ]
    joints += [
        joint("ball_y", "revolute", "leg0"),
        joint("ball_x", "revolute", "ball_y", axis=X),
        joint("ball_z", "revolute", "ball_x", axis=Z),
        joint("platform", "fixed", "ball_z", -HIPS[0]),
        *(joint(f"hip{k}", "fixed", "platform", HIPS[k]) for k in LEGS[1:]),
    ]
    passive = [f"{name}{k}" for name in ("roll", "pitch") for k in LEGS]
    document = {
        "tcp": {"link": "platform"},
        "home": {f"leg{k}": 0.45 for k in LEGS},
        "joints": {
            **{name: {"passive": True} for name in (*passive, "ball_x", "ball_y", "ball_z")},
            **{f"leg{k}": {"stiffness": STRUT, "drive": {"motor_inertia": 2}} for k in LEGS},
        },
        "masses": {f"m{k}": {"link": "platform", "mass": 1, "xyz": HIPS[k].tolist()} for k in LEGS},
        "loops": {f"hip{k}": {"links": [f"leg{k}", f"hip{k}"]} for k in LEGS[1:]},
    }
    return described(tmp_path_factory.mktemp("stewart"), joints, document)


def test_a_stewart_platform_has_its_leg_lengths_and_stiffness(stewart):
    robot, pose = Robot(stewart), pose_from_rpy((0.04, -0.03, 0.42), (0.15, -0.1, 0.25))
    arms = HIPS @ pose[:3, :3].T
    legs = pose[:3, 3] + arms - FEET
    lengths = np.linalg.norm(legs, axis=1)
    assert robot.inverse(pose, rigid=True) == pytest.approx(lengths, abs=1e-9)
    assert robot.forward(lengths, rigid=True).tcp == pytest.approx(pose, abs=1e-9)
    lines = np.hstack([legs, np.cross(arms, legs)]) / lengths[:, None]
    expected = np.linalg.inv(STRUT * lines.T @ lines)
    assert robot.compliance(lengths) == pytest.approx(expected, abs=1e-3 * expected.max())


def test_a_stewart_platform_is_corrected_from_telemeters_on_its_legs(stewart):
    telemeter = {"type": "distance", "uncertainty": 1e-7}
    sensors = {f"range{k}": {**telemeter, "links": [f"roll{k}", f"leg{k}"]} for k in LEGS}
    changes = {"sensors": sensors, "plant": {"payload": 50}, "estimator": {"force": 500}}
    bench, q = Bench(revise(stewart, changes)), np.array([0.45, 0.46, 0.44, 0.45, 0.47, 0.45])
    goal = Robot(stewart).forward(q).tcp
    assert np.abs(pose_error(goal, bench.robot.at(q).tcp)).max() > 4e-5
    bench.go(q, duration=0.2, rest=0.4)
    assert np.abs(pose_error(goal, bench.now.tcp)).max() < 1e-6


@pytest.fixture(scope="module")
def palletiser(tmp_path_factory):
    """On a turning base, a crank drives the forearm through a parallelogram."""
    joints = [
        joint("turn", "revolute", "base", axis=Z),
        joint("shoulder", "revolute", "turn", 0.2 * Z),
        joint("elbow", "revolute", "shoulder", 0.5 * Z),
        joint("tool", "fixed", "elbow", 0.6 * X),
        joint("heel", "fixed", "elbow", -0.15 * X),
        joint("crank", "revolute", "turn", 0.2 * Z),
        joint("rod", "revolute", "crank", -0.15 * X),
        joint("rod_end", "fixed", "rod", 0.5 * Z),
    ]
    beam = {"to": [0, 0, 0.5], "EI": 2e3, "GJ": 1e3, "EA": 1e7, "mass_per_length": 1}
    document = {
        "tcp": {"link": "tool"},
        "joints": {"elbow": {"passive": True}, "rod": {"passive": True}},
        "beams": {"shoulder": beam, "rod": {**beam, "EI": 200, "GJ": 100}},
        "masses": {"tool": {"link": "tool", "mass": 1}},
        "loops": {"heel": {"type": "hinge", "axis": [0, 1, 0], "links": ["rod_end", "heel"]}},
    }
    return described(tmp_path_factory.mktemp("palletiser"), joints, document)


@pytest.mark.parametrize("q", [(0.0, 0.2, 0.1), (2.5, 0.7, -0.2), (-1.6, -0.3, 0.6)])
def test_a_parallelogram_on_a_turning_base_follows_its_closed_form(palletiser, q):
    robot, (turn, shoulder, crank) = Robot(palletiser), q
    reach = 0.5 * np.sin(shoulder) + 0.6 * np.cos(crank)
    height = 0.2 + 0.5 * np.cos(shoulder) - 0.6 * np.sin(crank)
    point = [reach * np.cos(turn), reach * np.sin(turn), height]
    assert robot.forward(q, rigid=True).tcp[:3, 3] == pytest.approx(point, abs=1e-10)
    assert robot.inverse(point, rigid=True) == pytest.approx(q, abs=1e-8)
    loaded = robot.inverse(point, payload=5)
    assert robot.forward(loaded, payload=5).tcp[:3, 3] == pytest.approx(point, abs=1e-9)


@pytest.mark.parametrize("name", ["stewart", "palletiser"])
def test_the_plant_comes_to_rest_where_statics_says(request, name):
    description = request.getfixturevalue(name)
    plant, robot = Plant(description), Robot(description)
    q = robot.home + 0.002 * np.sin(1 + np.arange(len(robot.home)))
    for share in np.linspace(0, 1, 50):
        plant.command(robot.home + (q - robot.home) * share**2 * (3 - 2 * share))
        plant.advance(0.004)
    plant.advance(0.3)
    assert np.abs(pose_error(robot.forward(q).tcp, plant.sample().tcp)).max() < 2e-5
