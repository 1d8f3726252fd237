"""Trajectories and goals as users really give them."""

import json

import numpy as np
import pytest
import yaml
from support import ROOT, columns, read_csv, write_description

from flexkin_ros import Robot, UnreachableError
from flexkin_ros.description.loading import load_description

CASES = ROOT / "test/data/plans"
WITH_GRIPPER = CASES / "start-outside/arm.yaml"


@pytest.fixture
def plan(flexkin, tmp_path):
    """Runs `flexkin plan`, which must succeed; returns its table and its stderr."""

    def run(*arguments):
        status, _, error = flexkin("plan", *arguments, "-o", tmp_path / "out.csv")
        assert status == 0, error
        return read_csv(tmp_path / "out.csv"), error

    return run


def test_a_late_first_point_keeps_its_times(plan):
    start = [0, 1.3, -1.1, -0.2]
    rigid = CASES / "late-first-point/t.csv"
    table, error = plan("cobra", "--trajectory", rigid, "--start", *start, "--payload", 13.6)
    assert table["time"][[0, -1]] == pytest.approx([0, 4.01]) and not error
    assert np.abs(columns(table, ["j1", "j2", "j3", "j4"])[:2] - start).max() < 1e-5


def test_a_wrapped_joint_turns_the_short_way(plan):
    folder = CASES / "continuous-wrap"
    table, error = plan(folder / "arm.yaml", "--trajectory", folder / "t.csv")
    np.testing.assert_allclose(table["j1"], 3 + 0.3 * table["time"], atol=1e-5)
    assert table["time"][-1] == 1 and "'j1' wrap" in error
    table, _ = plan(
        folder / "arm.yaml", "--trajectory", folder / "t.csv", "--start", -9.566, -0.5, 1
    )
    assert table["j1"][[0, -1]] == pytest.approx([-9.566, 3.3 - 4 * np.pi], abs=1e-5)


def test_rates_in_unnamed_degrees_are_refused(flexkin):
    status, _, error = flexkin("plan", "cobra", "--trajectory", CASES / "velocity-units/t.csv")
    assert status == 2 and "velocity of 'j1'" in error and "check the units" in error


@pytest.mark.parametrize("unit", [" [deg/s]", " (°/s)"])
def test_the_units_of_rates_are_read(plan, tmp_path, unit):
    text = (CASES / "velocity-units/t.csv").read_text()
    (tmp_path / "t.csv").write_text(text.replace("_velocity", "_velocity" + unit))
    table, _ = plan("cobra", "--trajectory", tmp_path / "t.csv")
    assert table["time"][-1] == 4
    assert table["j1_velocity"].max() == pytest.approx(np.radians(7.5), rel=0.02)


def test_a_start_just_outside_the_limits_is_planned_and_the_gripper_left_there(plan):
    table, _ = plan(WITH_GRIPPER, "--start", 3.00002, -0.5, 1, -0.00001, "--goal", -0.55, 0.2, 0.25)
    assert table["j1"][0] == table["j1"].max() == 3.00002 and (table["grip"] == -1e-5).all()
    table, _ = plan(WITH_GRIPPER, "--trajectory", WITH_GRIPPER.with_name("t.csv"))
    assert table["j1"] == pytest.approx([3, 2.9, 2.8])


def test_a_slide_may_run_into_its_limit_while_others_go_on(plan):
    start = [0.8, 0.12, 0.01, -0.86, 0.52]
    arm = CASES / "plan-micron-past-limit/arm.yaml"
    table, _ = plan(arm, "--start", *start, "--goal", 0.36, 0.09, 0.89)
    assert columns(table, ["tcp_x", "tcp_y", "tcp_z"])[-1] == pytest.approx([0.36, 0.09, 0.89])
    assert table["e1"].min() >= 0 and table["e1"].max() <= 0.13


def test_a_joint_move_goes_the_long_way_round_a_limit(plan, flexkin):
    arguments = [CASES / "unreachable-but-reachable/arm.yaml", "--goal", -0.55, -0.2, 0.25]
    table, error = plan(*arguments, "--motion", "joint")
    assert table["j1"][-1] == pytest.approx(np.arctan2(-0.2, -0.55)) and table["j3"].min() > 0
    assert "'j1' turns by 5.59 rad" in error
    assert "a joint move may get there" in flexkin("plan", *arguments)[2]


def test_a_goal_that_needs_the_other_elbow_is_refused_with_that_posture(flexkin, tmp_path):
    urdf = WITH_GRIPPER.with_suffix(".urdf").read_text().replace('lower="-1.5"', 'lower="-0.1"')
    arm = write_description(tmp_path, {"tcp": {"link": "tool0"}, "home": {"j3": 1.0}}, urdf)
    status, _, error = flexkin("plan", arm, "--goal", 0.6, 0, 0.2, "--motion", "joint")
    assert status == 2 and "from this start" in error and "at q = [" in error


def test_the_limits_of_passive_joints_hold(flexkin):
    arm = CASES / "passive-limits/arm.yaml"
    for arguments in (
        ("plan", arm, "--goal"),
        ("plan", arm, "--motion=joint", "--goal"),
        ("ik", arm),
    ):
        status, _, error = flexkin(*arguments, 0, 0, -0.22)
        assert status == 2 and "passive joint" in error and "1.9" in error
    assert flexkin("plan", arm, "--goal", 0, 0, -0.38)[0] == 0


def test_the_limits_of_mimic_joints_hold(flexkin, tmp_path):
    urdf = WITH_GRIPPER.with_suffix(".urdf").read_text()
    urdf = urdf.replace(
        '<limit lower="-2.5"', '<mimic joint="j2" multiplier="-2"/><limit lower="-1"'
    )
    arm = write_description(tmp_path, {"tcp": {"link": "tool0"}, "home": {"j2": 0.3}}, urdf)
    robot = Robot(load_description(arm))
    allowed, beyond = robot.forward([[0, 0.45, 0], [0, 0.55, 0]]).tcp[:, :3, 3]
    assert robot.inverse(allowed, robot.home)[1] == pytest.approx(0.45)
    with pytest.raises(UnreachableError, match="mimic joint 'j3'"):
        robot.inverse(beyond, robot.home)
    (tmp_path / "t.csv").write_text("time,j1,j2\n0,0,0.3\n1,0,0.55\n")
    assert "mimic joint 'j3'" in flexkin("plan", arm, "--trajectory", tmp_path / "t.csv")[2]


@pytest.mark.parametrize("group", [{}, {"group": ["j1", "j2", "j3"]}])
def test_a_trajectory_keeps_the_joints_that_it_came_with(plan, tmp_path, group):
    document = {**yaml.safe_load(WITH_GRIPPER.read_text()), **group}
    arm = write_description(tmp_path, {**document, "urdf": str(WITH_GRIPPER.with_suffix(".urdf"))})
    rigid = tmp_path / "t.csv"
    rigid.write_text("time,j1,j2,j3\n0,0,-0.5,1\n1,0.1,-0.5,1\n")
    assert "grip" not in plan(arm, "--trajectory", rigid)[0].dtype.names
    rigid.write_text("time,j1,j2,j3,grip [mm]\n0,0,-0.5,1,10\n1,0.1,-0.5,1,30\n")
    assert plan(arm, "--trajectory", rigid)[0]["grip"] == pytest.approx([0.01, 0.03])


def test_stretched_times_are_reported(flexkin, tmp_path):
    (tmp_path / "t.csv").write_text("time,j1,j2,j3\n0,0,-0.5,1\n0.1,0.4,-0.5,1\n")
    _, text, error = flexkin("plan", WITH_GRIPPER, "--trajectory", tmp_path / "t.csv", "--json")
    (note,) = json.loads(text)["moves"][0]["notes"]
    assert "from 0.1 s to 0.2 s" in note and "velocity limit of 'j1'" in note and note in error


@pytest.mark.parametrize("command", ["plan", "simulate"])
def test_goals_may_be_given_in_the_frame_of_a_link(flexkin, tmp_path, command):
    base = '<link name="base"/><joint name="b" type="fixed"><parent link="base_link"/>'
    base += f'<child link="base"/><origin xyz="0 0 0.1" rpy="0 0 {np.pi}"/></joint></robot>'
    urdf = (CASES / "continuous-wrap/arm.urdf").read_text().replace("</robot>", base)
    arm = write_description(tmp_path, {"tcp": {"link": "tool0"}, "home": {"j3": 1.0}}, urdf)
    options = ["--goal", -0.55, -0.05, -0.1, "--frame", "base", "--dwell", 0.1]
    assert flexkin(command, arm, *options, "-o", tmp_path / "out.csv")[0] == 0
    end = read_csv(tmp_path / "out.csv")[-1]
    assert end["j1"] == pytest.approx(np.arctan2(0.05, 0.55), abs=1e-4)
    if command == "plan":
        assert [end["tcp_x"], end["tcp_y"], end["tcp_z"]] == pytest.approx([-0.55, -0.05, -0.1])
