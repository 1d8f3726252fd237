"""Sag over the workspace and the ranking of parts, against closed forms and finite differences."""

import json

import numpy as np
import pytest
from arms import REFERENCE, description
from support import write_description

from flexkin_ros.analysis.workspace import survey_workspace
from flexkin_ros.description.loading import load_description
from flexkin_ros.description.parameters import parameters, with_parameters
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics


def survey(robot, payload):
    statics = Statics(Model(robot))
    return survey_workspace(statics, statics.model.pack_load(payload), 20)


def pendulum(folder, joint, gravity=(0, -9.81, 0)):
    rows = [{"joint": "j", "a": 0.5, "mass": 2, "center": [0.5, 0, 0]}]
    dh = {"convention": "standard", "rows": rows}
    return write_description(folder, {"dh": dh, "gravity": list(gravity), "joints": {"j": joint}})


@pytest.mark.parametrize(
    ("name", "spring"), [("cobra", "mezz_roll.spring_rx"), ("delta", "arm_2.EIy")]
)
def test_a_share_is_the_fall_in_rms_sag_when_that_spring_stiffens(name, spring):
    robot, step = load_description(name) if name == "delta" else description(name), 1e-5
    stiffer = with_parameters(robot, {spring: parameters(robot)[spring] * (1 + step)})
    before, after = survey(robot, 1), survey(stiffer, 1)
    fall = 1 - np.linalg.norm(after.sags) / np.linalg.norm(before.sags)
    assert before.sag_shares[spring] == pytest.approx(fall / step, rel=1e-3)
    assert sum(before.sag_shares.values()) == pytest.approx(1, abs=0.05)


def test_a_pendulum_has_its_closed_forms(flexkin, tmp_path):
    robot = pendulum(tmp_path, {"stiffness": 3e4, "springs": {"rz": 6e4}})
    found, series = json.loads(flexkin("analyze", robot, "--json")[1]), 2e4
    workspace = found["workspace"]
    assert workspace["sag"]["max"] == pytest.approx(2 * 9.81 * 0.5**2 / series, rel=1e-3)
    assert workspace["compliance"]["median"] == pytest.approx(0.5**2 / series, rel=1e-3)
    assert workspace["peak_efforts"]["j"] == pytest.approx(2 * 9.81 * 0.5, rel=1e-3)
    assert found["frequencies"] == pytest.approx([np.sqrt(series / 0.5) / (2 * np.pi)], rel=1e-3)
    assert found["stiffen"][0]["mostly"] == "j.stiffness"


def test_where_nothing_sags_the_first_mode_decides(flexkin, tmp_path):
    robot = pendulum(tmp_path, {"stiffness": 3e4, "springs": {"rz": 1e4}}, gravity=(0, 0, -9.81))
    (part,) = json.loads(flexkin("analyze", robot, "--json", "--samples", 5)[1])["stiffen"]
    assert (part["sag_share"], part["mostly"]) == (0, "j.spring_rz")


def test_poses_that_buckle_are_reported(flexkin, tmp_path):
    robot = pendulum(tmp_path, {"stiffness": 5.0})
    status, out, _ = flexkin("analyze", robot, "--samples", 30, "--at", -1.5)
    assert status == 0 and "BUCKLES" in out


def test_all_sections_are_printed_and_drawn(flexkin, tmp_path):
    robot, plot = REFERENCE / "planar_2r/arm.yaml", tmp_path / "report.png"
    status, out, _ = flexkin("analyze", robot, "--samples", 10, "--delay", 0, "--plot", plot)
    assert status == 0 and plot.stat().st_size > 10_000
    for title in ("sag [mm]", "stiffen first", "Natural freq", "outer_diameter", "Servo loops"):
        assert title in out


def test_a_rigid_robot_is_said_to_be_rigid(flexkin, tmp_path):
    robot, plot = REFERENCE / "planar_2r/arm.urdf", tmp_path / "report.svg"
    status, out, _ = flexkin("analyze", robot, "--tcp", "tool0", "--samples", 5, "--plot", plot)
    assert status == 0 and "Nothing bends" in out and plot.exists()
