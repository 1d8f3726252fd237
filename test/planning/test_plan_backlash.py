"""Plans for robots with play: where they end, how they cross, and what the plant then does."""

import numpy as np
import pytest
from geared import LENGTH, PLAY, STIFFNESS, lever
from planning_support import assert_within_joint_limits
from support import shared

from flexkin_ros import InputError, Robot, UnreachableError
from flexkin_ros.description.loading import load_description
from flexkin_ros.description.parameters import with_parameters
from flexkin_ros.mechanics.dynamics import prescribed_motion
from flexkin_ros.mechanics.model import Model
from flexkin_ros.planning.planner import Planner
from flexkin_ros.planning.trajectory import Trajectory
from flexkin_ros.simulation.motion import Motion

HALF = PLAY / 2
JOINT_MOVES = {"planner": {"motion": "joint"}}


@pytest.fixture
def turntable(tmp_path):
    return lever(tmp_path, "0 0 1", sections=JOINT_MOVES, stiffness=STIFFNESS)


def at(angle):
    return [LENGTH * np.array([np.cos(angle), np.sin(angle), 0])]


def final_angle(description, trajectory):
    """Where the link comes to rest when its motor follows the trajectory exactly."""
    motion = Motion(Model(description), prescribed_motion)
    motion.rest_at(trajectory.positions[0])
    q = trajectory.sample(np.arange(0, trajectory.duration + 0.5, 1e-3))[0]
    return motion.run({"q": q}, 1e-3)["x"][-1].sum()


def test_a_plan_remembers_the_side_and_starts_with_no_jump(turntable):
    planner = Planner(turntable)
    q = np.zeros(1)
    for angle, direction in ((0.2, 1), (0.3, 1), (0.1, -1), (0.1 + HALF / 5, 1)):
        planner.plan(at(-1.0), q)  # one that is not carried out
        plan = planner.plan(at(angle), q)
        trajectory = plan.trajectory
        assert trajectory.positions[0] == q
        assert trajectory.velocities[[0, -1]] == pytest.approx(0, abs=1e-12)
        assert trajectory.accelerations[[0, -1]] == pytest.approx(0, abs=1e-9)
        q = trajectory.positions[-1]
        assert q == pytest.approx(angle + direction * HALF, abs=1e-7)
    assert np.ptp(planner.plan(at(angle), q).trajectory.positions) < 1e-7
    assert planner.plan(at(0.5), [0.4], approach=1).path[0, :3, 3] == pytest.approx(*at(0.4 - HALF))


@pytest.mark.parametrize("compensation", ["path", "dynamic"])
def test_a_link_that_braking_throws_forward_still_ends_on_its_goal(turntable, compensation):
    planner = Planner(turntable)
    planner.configure(compensation=compensation)
    trajectory = planner.plan(at(0.3), [0.0]).trajectory
    assert final_angle(turntable, trajectory) == pytest.approx(0.3, abs=HALF / 3)


@pytest.mark.parametrize("duration", [0.3, 1.5])
def test_a_given_duration_includes_the_take_up(turntable, duration):
    trajectory = Planner(turntable).plan(at(0.1), [0.0], duration=duration).trajectory
    assert trajectory.duration == pytest.approx(duration)
    assert trajectory.positions[-1] == pytest.approx(0.1 + HALF)


@pytest.mark.parametrize("play", [2e-4, 0.03])
def test_crossing_the_play_keeps_to_the_limits(tmp_path, play):
    planner = Planner(lever(tmp_path, sections=JOINT_MOVES, backlash=play))
    planner.configure(speed=10.0, acceleration=100.0)
    random = np.random.default_rng(0)
    for start, rate, *angles in random.uniform(-1.9, 1.9, (6, 4)):
        goals = [LENGTH * np.array([np.cos(a), 0, -np.sin(a)]) for a in angles]
        for speed in (0.0, rate / 2):
            trajectory = planner.plan(goals, [start], [speed]).trajectory
            assert planner.limits.limit_ratio(trajectory)[0] <= 1 + 1e-6
            assert (trajectory.positions[0], trajectory.velocities[0]) == pytest.approx(
                (start, speed)
            )


def test_a_duration_too_short_to_cross_the_play_is_refused(tmp_path):
    play = 0.035
    planner = Planner(lever(tmp_path, "0 0 1", sections=JOINT_MOVES, backlash=play))
    goal = at(-play / 2 - 1e-3)
    with pytest.raises(InputError, match="crossing the backlash needs about"):
        planner.plan(goal, [0.0], duration=0.05, approach=1)
    trajectory = planner.plan(goal, [0.0], duration=0.11, approach=1).trajectory
    assert planner.limits.limit_ratio(trajectory)[0] <= 1


@pytest.mark.parametrize("compensation", ["path", "dynamic"])
def test_a_short_move_with_no_duration_takes_the_time_to_cross_the_play(tmp_path, compensation):
    play = 0.1
    planner = Planner(lever(tmp_path, sections=JOINT_MOVES, backlash=play))
    planner.configure(compensation=compensation, speed=10.0, acceleration=100.0)
    angle = -1.93  # just past upright, so that gravity takes the link to its other flank
    goal = LENGTH * np.array([np.cos(angle), 0, -np.sin(angle)])
    trajectory = planner.plan([goal], [-1.46], approach=1).trajectory
    assert_within_joint_limits(planner, trajectory)


def test_a_goal_whose_play_lies_past_a_limit_is_refused(turntable):
    with pytest.raises(UnreachableError, match="past its position limit"):
        Planner(turntable).plan(at(3 - HALF / 2), [2.9])


@pytest.mark.parametrize("given", [1, 2, 3])
@pytest.mark.parametrize("start", [None, [0.0]])
def test_another_planners_trajectory_is_led_by_half_the_play(turntable, given, start):
    times = np.linspace(0, 40, 201)
    phase = np.pi * times / 20
    rows = 0.1 * np.array([1 - np.cos(phase), np.sin(phase), np.cos(phase)])[:, :, None]
    rows *= (np.pi / 20) ** np.arange(3)[:, None, None]
    rows[1:, [0, -1]] = 0
    result = Planner(turntable).compensate(Trajectory(times, *rows[:given]), start).trajectory
    lead = (result.positions - rows[0]).ravel() / HALF
    assert result.times == pytest.approx(times)
    assert lead[0] == pytest.approx(1 if start is None else 0, abs=1e-3)
    assert lead[3:98] == pytest.approx(1, abs=0.01)
    assert lead[103:] == pytest.approx(-1, abs=0.01)


def test_a_crossing_beside_a_long_gap_does_not_swing_the_curve(turntable):
    q = np.array([[0.0], [0.1], [0.1 - HALF / 10], [0.05]])
    rigid = Trajectory([0, 5, 5.1, 10], q, 0 * q, 0 * q)
    result = Planner(turntable).compensate(rigid).trajectory
    times = np.linspace(0, 5, 200)
    assert np.abs(result.sample(times)[0] - rigid.sample(times)[0]).max() < 1.1 * HALF


def test_an_arm_arrives_where_its_model_says():
    plain = load_description(shared("reference/imperfect/arm.yaml"))
    description = with_parameters(plain, {f"{n}.backlash": PLAY for n in plain.actuated})
    planner = Planner(description)
    planner.configure(payload=5.0)
    robot = Robot(description)
    goal = [0.6, -0.2, 0.4]
    trajectory = planner.plan([goal], robot.home).trajectory
    approach = np.sign(trajectory.positions[-1] - robot.home)
    reached = robot.forward(trajectory.positions[-1], 5.0, approach=approach).tcp[:3, 3]
    assert reached == pytest.approx(goal, abs=1e-6)


def test_small_steps_back_add_up_to_a_reversal(turntable):
    planner = Planner(turntable)
    q = planner.plan(at(0.2), np.zeros(1)).trajectory.positions[-1]
    for angle in 0.2 - HALF / 50 * np.arange(1, 7):
        q = planner.plan(at(angle), q).trajectory.positions[-1]
    assert q == pytest.approx(angle - HALF, abs=1e-7)
