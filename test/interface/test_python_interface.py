"""Planning, simulation and identification as a Python program uses them."""

import json

import hand_arm
import numpy as np
import pytest
from support import write_description
from surveys import BARE, JOINTS, STIFFNESS, TRACKER, poses_of, random_poses, soft_arm, write_survey

import flexkin_ros
from flexkin_ros import FlexkinWarning, InputError, Planner, identify, load, simulate

PAYLOAD = 13.6
GOAL = [1.5, 0.1, 1.1]
LIFT = """<robot name="lift"><link name="base"/><link name="tip"/>
  <link name="carriage"><inertial><mass value="1"/></inertial></link>
  <link name="arm"><inertial><origin xyz="0.5 0 0"/><mass value="1"/></inertial></link>
  <joint name="lift" type="prismatic"><parent link="base"/><child link="carriage"/>
    <axis xyz="0 0 1"/><limit lower="0" upper="1" effort="500" velocity="1"/></joint>
  <joint name="turn" type="revolute"><parent link="carriage"/><child link="arm"/>
    <axis xyz="0 0 1"/><limit lower="-2" upper="2" effort="500" velocity="1"/></joint>
  <joint name="end" type="fixed"><parent link="arm"/><child link="tip"/>
    <origin xyz="1 0 0"/></joint>
</robot>"""


@pytest.fixture(scope="module")
def cobra():
    return load("cobra")


@pytest.fixture(scope="module")
def planner(cobra):
    return Planner(cobra, PAYLOAD)


@pytest.fixture(scope="module")
def nudge(cobra, planner):
    return planner.plan(cobra.forward(cobra.home, PAYLOAD).tcp[:3, 3] + 0.02, duration=0.8)


def test_every_public_name_can_be_imported():
    for name in flexkin_ros.__all__:
        assert getattr(flexkin_ros, name).__name__ == name


def test_a_plan_puts_the_loaded_tool_on_its_path_and_its_goal(cobra, planner):
    via = [1.6, 0.3, 1.0]
    plan = planner.plan(GOAL, via=[via])
    reached = cobra.forward(plan.positions, PAYLOAD).tcp[:, :3, 3]
    np.testing.assert_allclose(plan.positions[0], cobra.home)
    np.testing.assert_allclose(reached, plan.tcp[:, :3, 3], atol=1e-5)
    np.testing.assert_allclose(reached[-1], GOAL, atol=1e-6)
    assert np.linalg.norm(reached - via, axis=1).min() < 0.02
    assert plan.duration == plan.times[-1]
    with pytest.raises(ValueError, match="read-only"):
        plan.positions[0] = 0


def test_a_rigid_trajectory_is_corrected_by_the_sag(cobra, planner):
    rigid = cobra.home + np.outer(np.linspace(0, 0.1, 11), np.ones(4))
    plan = planner.compensate(np.linspace(0, 4, 11), rigid)
    meant = cobra.forward(rigid[-1], rigid=True).tcp[:3, 3]
    np.testing.assert_allclose(cobra.forward(plan.positions[-1], PAYLOAD).tcp[:3, 3], meant, 1e-5)


def test_bad_requests_name_their_cause(cobra, planner):
    with pytest.raises(InputError, match="dynamic"):
        Planner(cobra, compensation="dinamic")
    with pytest.raises(InputError, match="held joint"):
        planner.plan(GOAL, held={"torso": 0.1})
    with pytest.raises(flexkin_ros.UnreachableError):
        planner.plan([9, 0, 0])


def test_held_joints_are_where_each_call_says(tmp_path):
    robot = load(write_description(tmp_path, {"group": ["turn"], "home": {"lift": 0.0}}, LIFT))
    planner = Planner(robot, motion="joint")
    raised = planner.plan([np.cos(0.1), np.sin(0.1), 0.4], held={"lift": 0.4})
    lowered = planner.plan([np.cos(0.1), np.sin(0.1), 0.0])
    assert [raised.positions[-1, 0], lowered.positions[-1, 0]] == pytest.approx([0.1, 0.1])
    with pytest.raises(InputError, match="keeps 'lift' at home"):
        simulate(robot, raised)


def test_a_simulation_is_that_of_the_command_line(flexkin, cobra, nudge):
    run = simulate(cobra, nudge, dwell=0.1, unknown_payload=1.0)
    flags = "--payload 13.6 --duration 0.8 --dwell 0.1 --unknown-payload 1 --json --goal"
    _, out, _ = flexkin("simulate", "cobra", *flags.split(), *nudge.tcp[-1, :3, 3])
    expected = json.loads(out)
    assert not run.stopped and len(run.columns["true_z"]) == expected["rows"]
    assert {**run.moves[0], "duration": 0.8} == pytest.approx(expected["moves"][0], rel=1e-3)


def test_a_run_that_stops_warns_and_says_why(cobra, nudge, monkeypatch):
    monkeypatch.setattr("flexkin_ros.simulation.plant.SINGULAR_MARGIN", np.inf)
    with pytest.warns(FlexkinWarning, match="the run stopped"):
        assert simulate(cobra, nudge, dwell=0.0).stopped


def test_plans_that_do_not_fit_the_run_are_refused(cobra, nudge):
    with pytest.raises(InputError, match="plan 2 does not start where plan 1 ends"):
        simulate(cobra, nudge, nudge)
    with pytest.raises(InputError, match="one or more plans"):
        simulate(cobra, [nudge])
    with pytest.raises(InputError, match="are for 'cobra'"):
        simulate(load(BARE), nudge)


def test_a_fit_is_that_of_the_command_line(flexkin):
    table = hand_arm.FOLDER / "m.csv"
    fit = identify(load(hand_arm.ROBOT), table, fit_rows="3-20", base_frame=True)
    flags = "--fit-rows", "3-20", "--base-frame", "--suggest", 0
    out = flexkin("identify", hand_arm.ROBOT, table, *flags)[1]
    assert fit.report["fitted_rows"] == 18
    assert out == f"{fit}\n"


def test_a_fit_finds_the_stiffness_and_is_saved_as_it_is(tmp_path):
    q, payload, _ = random_poses(30)
    points = (TRACKER @ poses_of(soft_arm(), q, payload))[:, :3, 3]
    parts = (JOINTS, q), (["payload"], payload), ("xyz", 1000 * points)
    table = write_survey(tmp_path / "data.csv", *parts)
    fit = identify(load(BARE), table, fit=list(STIFFNESS), fit_rows=20, length_unit="mm")
    assert {name: fit.parameters[name] for name in STIFFNESS} == pytest.approx(STIFFNESS, rel=0.01)
    assert fit.report["fitted_rows"] == 20 and "j2.stiffness" in str(fit)
    fit.save(tmp_path / "arm.yaml")
    saved = load(tmp_path / "arm.yaml").forward(q, 3.0).tcp
    np.testing.assert_allclose(saved, fit.robot.forward(q, 3.0).tcp, atol=1e-12)
    with pytest.raises(InputError, match="name ends in"):
        fit.save(table)
    with pytest.raises(InputError, match="within 1-30"):
        identify(load(BARE), table, fit_rows=31, length_unit="mm")
    both = identify(load(BARE), table, fit="j2.stiffness, j3.stiffness", length_unit="mm")
    assert {"j2.stiffness", "j3.stiffness"} <= set(both.parameters)
    with pytest.raises(InputError, match="only the command"):
        identify(load(BARE), table, fit="vibration")


@pytest.mark.parametrize(
    "use", [Planner, simulate, flexkin_ros.VirtualSensor, lambda name: identify(name, "data.csv")]
)
def test_a_name_in_place_of_a_robot_points_to_load(use):
    with pytest.raises(InputError, match="a Robot from `load`, got str"):
        use("cobra")
