"""A closed loop that no preset has, from its description alone, against closed forms."""

import numpy as np
import pytest
from bench import Bench
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT

from flexkin_ros import Robot, UnreachableError
from flexkin_ros.description.loading import load_description

ARM, ROD, MOTORS = 0.2, 0.4, np.array([0.08, -0.08])  # points are x - iz, so angles turn about +y


@pytest.fixture(scope="module")
def description():
    return load_description(ROOT / "examples/five_bar/five_bar.yaml")


@pytest.fixture(scope="module")
def robot(description):
    return Robot(description)


def angles_for(x, z):
    reach = x - 1j * z - MOTORS
    opening = np.arccos((ARM**2 + abs(reach) ** 2 - ROD**2) / (2 * ARM * abs(reach)))
    return np.angle(reach) + opening * [-1, 1]


@given(st.floats(-0.15, 0.15), st.floats(-0.5, -0.33))
def test_rigid_kinematics_match_the_law_of_cosines(robot, x, z):
    q = angles_for(x, z)
    assert robot.inverse([x, 0, z], rigid=True) == pytest.approx(q, abs=1e-9)
    assert robot.forward(q, rigid=True).tcp[:3, 3] == pytest.approx([x, 0, z], abs=1e-10)


def test_compliance_matches_two_cantilevers_and_two_struts(robot):
    q = angles_for(0.1, -0.42)
    arms = np.exp(1j * q)
    rods = (0.1 + 0.42j - MOTORS - ARM * arms) / ROD
    along, across = (rods / arms).real, (rods / arms).imag
    give = across**2 * ARM**3 / (3 * 0.025 * 0.006**3 / 12) + along**2 * ARM / (0.025 * 0.006)
    give += ROD / (np.pi * (0.006**2 - 0.005**2))
    directions = np.array([rods.real, -rods.imag])
    expected = np.linalg.inv(directions * (7e10 / give) @ directions.T)
    assert robot.compliance(q)[0:3:2, 0:3:2] == pytest.approx(expected, rel=0.01)


def test_a_goal_out_of_reach_is_refused(robot):
    with pytest.raises(UnreachableError):
        robot.inverse([0, 0, -0.7])


def test_the_elbow_encoders_take_out_the_unknown_payload(description, robot):
    goal = [0.12, 0, -0.43]
    bench, q = Bench(description), robot.inverse(goal)
    assert np.linalg.norm(bench.robot.at(q).tcp[:3, 3] - goal) > 0.15e-3
    bench.go(q, duration=0.3, rest=0.5)
    assert np.linalg.norm(bench.now.tcp[:3, 3] - goal) < 0.02e-3
