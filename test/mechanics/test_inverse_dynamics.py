"""Inverse dynamics against Newton's law, and against the forward dynamics."""

import numpy as np
import pytest
from support import ROOT

from flexkin_ros import load
from flexkin_ros.description.loading import load_description
from flexkin_ros.errors import InputError
from flexkin_ros.robot import Robot
from flexkin_ros.simulation.forced import ForcedMotion


def test_the_3prs_lifts_by_lagranges_equation():
    bar, ratio, alpha, rate, acceleration = 0.109215, 2 * np.pi * 14 / 0.07, 0.81, 0.3, 20.0
    sine, cosine = np.sin(alpha), np.cos(alpha)
    # One leg and a third of the platform, with the bar's elevation as the coordinate.
    along = (0.204 + 0.028 / 4 + (1.423e-4 + 4.817e-8) * ratio**2) * bar**2
    up = (0.028 / 4 + 0.153 / 3) * bar**2
    moment = (along * sine**2 + up * cosine**2 + 2.36e-5) * acceleration
    moment += (along - up) * sine * cosine * rate**2
    moment += (98.37 + 32.665) * (alpha - np.pi / 4) + (0.028 / 2 + 0.153 / 3) * 9.81 * bar * cosine
    speed = bar * sine * rate
    motion = (
        0.125137 - 0.04791 - bar * cosine,
        speed,
        bar * (sine * acceleration + cosine * rate**2),
    )
    efforts = load("prs3").inverse_dynamics(*np.outer(motion, np.ones(3)), rigid=True)
    np.testing.assert_allclose(efforts, moment / (bar * sine) + 0.003 * ratio**2 * speed, rtol=1e-6)


@pytest.mark.parametrize(
    ("source", "rigid", "travel"),
    [
        ("prr3", False, [0.05, -0.04, 0.03]),
        (ROOT / "test/data/arms/planar_2r/arm.yaml", True, [1, -2]),
    ],
)
def test_its_efforts_drive_the_robot_along_the_motion(source, rigid, travel):
    description = load_description(source)
    robot, times = Robot(description), np.linspace(0, 0.25, 251)
    turn = 8 * np.pi * times[:, None]
    q = robot.home + travel * (turn - np.sin(turn)) / (2 * np.pi)
    motion = q, travel * (1 - np.cos(turn)) * 4, travel * np.sin(turn) * 32 * np.pi
    efforts = robot.inverse_dynamics(*motion, payload=1.0, rigid=rigid)
    run = ForcedMotion(description, rigid=rigid).run(times, efforts, payload=1.0)
    np.testing.assert_allclose(run.q, q, atol=1e-3 * max(np.abs(travel)))


def test_at_rest_it_is_statics_and_shapes_must_agree():
    robot, still = load("prr3"), np.zeros(3)
    efforts = robot.inverse_dynamics(robot.home, still, still, rigid=True)
    np.testing.assert_allclose(efforts, [105.429435, -92.297998, -13.131437], rtol=1e-7)
    with pytest.raises(InputError, match="same shape"):
        robot.inverse_dynamics(robot.home, [still], still, rigid=True)
