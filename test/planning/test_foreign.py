"""Other planners' trajectories: their start, their rates and their limits."""

import numpy as np
import pytest
from planning_support import THIRTY_POUNDS, as_moveit_makes_it, planner_and_robot
from support import ROOT, write_description

from flexkin_ros import Robot
from flexkin_ros.description.loading import load_description
from flexkin_ros.errors import InputError, UnreachableError
from flexkin_ros.planning.planner import Planner
from flexkin_ros.planning.trajectory import Trajectory

SIX = ROOT / "test/data/arms/ur_like_6r/arm.yaml"
WRAPPING = ROOT / "test/data/plans/continuous-wrap/arm.yaml"
START = np.array([0.2, -1.0, 1.3, -0.5, 1.0, 0.3])
END = np.array([1.8, -1.3, 1.1, -0.2, 1.4, -0.4])
MOVES = {
    SIX: (3.0, START, END, 10.0),
    "cobra": (THIRTY_POUNDS, np.array([0, 1.3, -1.1, -0.2]), np.array([0.9, 1, -0.7, 0.3]), 1.0),
}


def peaks(trajectory):
    _, *rates = trajectory.sample(np.linspace(0, trajectory.duration, 5000))
    return np.abs(rates).max(axis=1)


@pytest.mark.parametrize("source", MOVES)
@pytest.mark.parametrize("already_corrected", [False, True])
def test_a_time_optimal_trajectory_passes_with_little_stretching(source, already_corrected):
    payload, first, last, acceleration = MOVES[source]
    planner, robot = planner_and_robot(source, payload=payload)
    stated = [planner.description.limit(kind) for kind in ("velocity", "acceleration")]
    rigid = as_moveit_makes_it(first, last, stated[0], acceleration)
    start = planner.compensate(rigid).trajectory.positions[0] if already_corrected else first
    plan = planner.compensate(rigid, start)
    result = plan.trajectory
    np.testing.assert_allclose(result.at(0)[:2], [start, 0 * start], atol=1e-12)
    assert result.duration < 1.1 * rigid.duration
    assert bool(plan.notes) == (result.duration > rigid.duration)
    assert (peaks(result) <= 1.001 * np.array(stated)).all()
    reached = robot.forward(result.positions[-1], payload).tcp
    assert np.linalg.norm((reached - robot.forward(last, rigid=True).tcp)[:3, 3]) < 1e-7


@pytest.mark.parametrize("times", [[0], [0.001], [2], [0.001, 1], [3, 4]])
def test_the_start_is_checked_and_faded_whatever_the_first_time(times):
    planner, robot = planner_and_robot(SIX, payload=3.0)
    rigid = Trajectory(times, [START] * len(times))
    with pytest.raises(InputError, match="does not start where the robot is: 'j1'"):
        planner.compensate(rigid, END)
    plan = planner.compensate(rigid, START)
    result = plan.trajectory
    assert result.times[0] == 0 and result.duration == max(times[-1], 0.5)
    assert len(plan.path) == len(result.times) and peaks(result)[0].max() < 0.05
    np.testing.assert_allclose(result.positions[0], START, atol=1e-12)
    reached = robot.forward(result.positions[-1], 3.0).tcp
    np.testing.assert_allclose(reached, robot.forward(START, rigid=True).tcp, atol=1e-8)


def test_a_robot_with_no_stated_limits_is_not_sent_off_at_any_speed(tmp_path):
    urdf = WRAPPING.with_suffix(".urdf").read_text().replace('velocity="2"', 'velocity="0"')
    planner = Planner(
        load_description(write_description(tmp_path, {"tcp": {"link": "tool0"}}, urdf))
    )
    plan = planner.compensate(Trajectory([0, 0.01], [[0, 0, 1], [1.88, 0, 1]]), [0, 0, 1])
    assert peaks(plan.trajectory)[0].max() == pytest.approx(2 * np.pi)
    assert "'j1', which states no limit" in plan.notes[0]


def test_the_corners_of_bare_positions_keep_to_the_acceleration_limit():
    planner, robot = planner_and_robot("cobra", compensation="off")
    zigzag = robot.home + np.outer([0, 0.04, 0, 0.04], [1, 0, 0, 0])
    result = planner.compensate(Trajectory([0, 0.1, 0.2, 0.3], zigzag)).trajectory
    assert 0.08 / result.times[1] ** 2 == pytest.approx(1)


@pytest.mark.parametrize(
    ("angles", "meant"),
    [([3, -3], [3, 2 * np.pi - 3]), ([6.2, 0.1], [6.2, 2 * np.pi + 0.1]), ([0, 4], [0, 4])],
)
def test_only_a_wrap_is_undone(angles, meant):
    planner, _ = planner_and_robot(WRAPPING)
    rigid = Trajectory([0, 5], [[angle, -0.5, 1] for angle in angles])
    assert planner.compensate(rigid).trajectory.positions[:, 0] == pytest.approx(meant)


@pytest.mark.parametrize(
    ("factors", "kind"),
    [((57.3, 1), "velocity"), ((-1, 1), "velocity"), ((0, 0), "velocity"), ((1, 57.3), "accel")],
)
def test_rates_that_contradict_the_positions_are_refused(factors, kind):
    good = as_moveit_makes_it(START, END, 1, 2)
    rates = factors[0] * good.velocities, factors[1] * good.accelerations
    with pytest.raises(InputError, match=f"the {kind}.*check the units"):
        planner_and_robot(SIX)[0].compensate(Trajectory(good.times, good.positions, *rates))


def test_waypoints_to_stop_at_are_no_contradiction():
    q = np.linspace(START, END, 8)
    plan = planner_and_robot(SIX)[0].compensate(Trajectory(np.arange(8), q, 0 * q, 0 * q))
    assert plan.trajectory.duration == 7 and not plan.notes


def test_a_trajectory_may_end_on_a_limit_but_not_beyond():
    planner, _ = planner_and_robot(WRAPPING, compensation="off")
    result = planner.compensate(as_moveit_makes_it([0, 1, 1], [0, 1.50001, 1], 1.7, 30)).trajectory
    assert result.sample(result.fine_times(50))[0][:, 1].max() <= 1.5 + 1e-9
    with pytest.raises(UnreachableError, match=r"point 2: 'j2' is at 1\.6"):
        planner.compensate(Trajectory([0, 1], [[0, 1, 1], [0, 1.6, 1]]))


def test_held_joints_stand_where_they_are_said_to(tmp_path):
    document = {"tcp": {"link": "tool0"}, "joints": {"j2": {"stiffness": 2000}}}
    urdf = WRAPPING.with_suffix(".urdf").read_text()
    whole = Robot(load_description(write_description(tmp_path, document, urdf)))
    grouped = write_description(tmp_path, {**document, "group": ["j2", "j3"]}, urdf)
    planner = Planner(load_description(grouped))
    planner.hold({"j1": 0.7})
    planner.configure(payload=1, compensation="dynamic")
    goal = whole.forward([0.7, -0.3, 1.2], 1).tcp[:3, 3]
    end = planner.plan([goal], [-0.5, 1]).trajectory.positions[-1]
    assert end == pytest.approx([-0.3, 1.2])
    end = planner.compensate(Trajectory([0, 1], [[-0.5, 1], end])).trajectory.positions[-1]
    wanted = whole.forward([0.7, -0.3, 1.2], rigid=True).tcp[:3, 3]
    assert whole.forward([0.7, *end], 1).tcp[:3, 3] == pytest.approx(wanted)
    with pytest.raises(InputError, match="unknown held joint 'j2'"):
        planner.hold({"j2": 0})
