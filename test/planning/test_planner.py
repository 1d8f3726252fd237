import arms
import numpy as np
import pytest
from planning_support import (
    THIRTY_POUNDS,
    assert_within_joint_limits,
    off_line,
    planner_and_robot,
    short_five_bar,
)
from support import ROOT

from flexkin_ros.description.presets import presets
from flexkin_ros.description.settings.planner import COMPENSATIONS
from flexkin_ros.errors import InputError, SingularityError, UnreachableError
from flexkin_ros.planning.demo import demo_of
from flexkin_ros.planning.planner import Planner
from flexkin_ros.planning.trajectory import Trajectory
from flexkin_ros.poses import pose_error, pose_from_rpy

SIX = ROOT / "test/data/arms/ur_like_6r/arm.yaml"
START, END = np.array([[0.2, -1.0, 1.3, -0.5, 1.0, 0.3], [0.8, -1.3, 1.1, -0.2, 1.4, -0.4]])
PAYLOAD = 3.0


def six(**settings):
    return planner_and_robot(SIX, **{"payload": PAYLOAD, **settings})


def tool_path(robot, trajectory, payload=PAYLOAD, step=0.01):
    q = trajectory.sample(np.arange(0, trajectory.duration + step, step))[0]
    return robot.forward(q, payload).tcp[:, :3, 3]


@pytest.mark.parametrize("motion", ["line", "joint"])
@pytest.mark.parametrize("compensation", COMPENSATIONS)
def test_a_move_ends_on_the_goal_within_the_limits(motion, compensation):
    planner, robot = six(motion=motion, compensation=compensation, speed=2, acceleration=20)
    goal = robot.forward(END, PAYLOAD).tcp
    plan = planner.plan([goal], START)
    end = plan.trajectory.positions[-1]
    assert_within_joint_limits(planner, plan.trajectory)
    np.testing.assert_allclose(plan.trajectory.positions[0], START, atol=1e-12)
    reached = robot.forward(end, PAYLOAD, rigid=compensation == "off").tcp
    np.testing.assert_allclose([reached, plan.path[-1]], [goal, goal], atol=1e-8)
    np.testing.assert_allclose(robot.inverse(plan.rigid_goal, END, rigid=True), end, atol=1e-7)


def test_a_line_is_straight_and_takes_little_more_than_the_least_time():
    planner, robot = six(speed=0.3, acceleration=0.8)
    first, last = robot.forward([START, END], PAYLOAD).tcp[:, :3, 3]
    trajectory = planner.plan([last], START).trajectory
    path = tool_path(robot, trajectory)
    assert off_line(path, first, last) < 1e-7
    assert np.linalg.norm(np.diff(path, axis=0), axis=1).max() / 0.01 <= 0.3
    assert np.linalg.norm(np.diff(path, 2, axis=0), axis=1).max() / 0.01**2 <= 0.8
    assert trajectory.duration < 1.03 * (np.linalg.norm(last - first) / 0.3 + 0.3 / 0.8) + 0.1


def test_goal_point_compensation_sends_the_rigid_robot_straight_to_the_equivalent_goal():
    planner, robot = planner_and_robot("cobra", payload=THIRTY_POUNDS, compensation="goal")
    first, last = [1.75, -0.45, 1.0], [1.45, 0.45, 1.0]
    plan = planner.plan([last], robot.inverse(first, payload=THIRTY_POUNDS))
    rigid = robot.forward(plan.trajectory.positions, rigid=True).tcp[:, :3, 3]
    assert off_line(rigid, rigid[0], plan.rigid_goal[:3, 3]) < 1e-6
    assert off_line(tool_path(robot, plan.trajectory, THIRTY_POUNDS), first, last) > 1e-3


@pytest.mark.parametrize(("blend", "compensation"), [(1e-5, "path"), (3e-3, "dynamic")])
@pytest.mark.parametrize("duration", [None, 4])
def test_corners_are_cut_by_no_more_than_the_blend(blend, compensation, duration):
    planner, robot = six(speed=1, acceleration=8, blend=blend, compensation=compensation)
    offsets = np.array([[0, 0, 0.1], [0.1, 0, 0.1], [0.1, 0.1, 0.1], [0.1, 0, 0.1], [0, 0, 0]])
    goals = robot.forward(START, PAYLOAD).tcp[:3, 3] + offsets
    plan = planner.plan(goals, START, duration=duration)
    assert_within_joint_limits(planner, plan.trajectory)
    path = plan.positions_at(np.arange(0, plan.trajectory.duration, 2e-4))
    assert np.linalg.norm(path[:, None] - goals, axis=2).min(axis=0).max() <= 1.1 * blend


def test_a_dense_circle_is_driven_without_stopping():
    planner, robot = six(speed=0.2, acceleration=1)
    angles = np.linspace(0, 2 * np.pi, 120)
    center = robot.forward(START, PAYLOAD).tcp[:3, 3] - [0, 0.08, 0]
    goals = center + 0.08 * np.column_stack([0 * angles, np.cos(angles), np.sin(angles)])
    trajectory = planner.plan(goals, START).trajectory
    radius = np.linalg.norm(tool_path(robot, trajectory) - center, axis=1)
    assert np.abs(radius - 0.08).max() < 2e-4
    assert trajectory.duration < 1.2 * 2 * np.pi * 0.08 / 0.2


@pytest.mark.parametrize(
    ("compensation", "share"), [("path", 0.05), ("path", 0.5), ("path", 0.9), ("dynamic", 0.5)]
)
def test_a_new_goal_takes_over_without_a_jump(compensation, share):
    planner, robot = six(speed=0.6, acceleration=3, compensation=compensation)
    first = planner.plan([robot.forward(END, PAYLOAD).tcp], START).trajectory
    state = first.at(share * first.duration)
    for end in (START, 2 * END - START):
        goal = robot.forward(end, PAYLOAD).tcp
        plan = planner.plan([goal], *state)
        np.testing.assert_allclose(plan.trajectory.at(0), state, atol=1e-9)
        assert_within_joint_limits(planner, plan.trajectory)
        resting = robot.forward(plan.trajectory.positions, PAYLOAD).tcp
        np.testing.assert_allclose(resting[-1], goal, atol=1e-8)
        assert np.abs(resting - plan.path).max() < (1e-6 if compensation == "path" else 0.02)


def test_a_goal_further_on_is_taken_without_coming_to_rest():
    planner, robot = six()
    here = robot.forward(START, PAYLOAD).tcp[:3, 3]
    first = planner.plan([here + np.array([0, 0.2, 0])], START).trajectory
    plan = planner.plan([here + np.array([0, 0.3, 0])], *first.at(first.duration / 2))
    speed = np.linalg.norm(np.diff(tool_path(robot, plan.trajectory), axis=0), axis=1) / 0.01
    assert speed[:50].min() > 0.15 and speed.max() <= 0.25 * 1.02


def test_a_stop_respects_the_tool_acceleration():
    planner, robot = six()
    first = planner.plan([robot.forward(END, PAYLOAD).tcp], START).trajectory
    braking = planner.stop(*first.at(first.duration / 2)).trajectory
    assert_within_joint_limits(planner, braking)
    assert np.linalg.norm(np.diff(tool_path(robot, braking), 2, axis=0), axis=1).max() <= 1e-4


def test_a_duration_is_kept_exactly_or_refused():
    planner, robot = six()
    goal = robot.forward(END, PAYLOAD).tcp
    for duration in (0.7, 3, 20):
        trajectory = planner.plan([goal], START, duration=duration).trajectory
        assert trajectory.duration == pytest.approx(duration) and len(trajectory.times) < 1000
        assert_within_joint_limits(planner, trajectory)
    with pytest.raises(InputError, match=r"cannot be made in 0\.2 s"):
        planner.plan([goal], START, duration=0.2)


def test_a_joint_that_starts_just_beyond_its_limit_is_brought_back_smoothly():
    planner, robot = six()
    start, end = np.append(START[:5], 3.01), np.append(END[:5], 2.8)
    trajectory = planner.plan([robot.forward(end, PAYLOAD).tcp], start).trajectory
    np.testing.assert_allclose(trajectory.positions[[0, -1]], [start, end], atol=1e-7)
    assert planner.limits.limit_ratio(trajectory)[0] <= 1 and trajectory.duration < 5
    with pytest.raises(InputError, match="'j6' starts at 4"):
        planner.plan([robot.forward(end, PAYLOAD).tcp], np.append(START[:5], 4))


@pytest.mark.parametrize("motion", ["line", "joint"])
def test_a_move_may_end_on_a_joint_limit_and_leave_it_again(motion):
    planner, robot = six(motion=motion, speed=5, acceleration=100)
    start, end = np.append(START[:5], 2.5), np.append(END[:5], 3.0)
    for first, last in ((start, end), (end, start)):
        trajectory = planner.plan([robot.forward(last, PAYLOAD).tcp], first).trajectory
        assert_within_joint_limits(planner, trajectory)


def test_a_dynamic_joint_move_may_pass_a_singularity():
    planner, robot = six(compensation="dynamic", motion="joint")
    start, end = START.copy(), START.copy()
    start[4], end[4] = 0.15, -0.15
    trajectory = planner.plan([robot.forward(end, PAYLOAD).tcp], start).trajectory
    assert trajectory.duration < 1.5 and np.abs(trajectory.positions - start).max() < 0.31


def test_a_goal_where_the_tool_is_holds_still():
    planner, robot = six()
    plan = planner.plan([robot.forward(START, PAYLOAD).tcp] * 2, START)
    assert plan.trajectory.duration > 0 and (plan.trajectory.positions == START).all()


@pytest.mark.parametrize(
    ("goals", "error", "complaint"),
    [
        ([], InputError, "from 1 to"),
        ([[0.3, np.nan, 0.3]], InputError, "goal 1: target must be finite"),
        ([[-0.5, -0.3, 0.4], np.zeros((4, 4))], InputError, "goal 2: the target is not a pose"),
        ([[1e300, 0, 0]], InputError, "km away"),
        ([[-3, 0, 0.4]], UnreachableError, "goal 1: the target is unreachable.*misses by"),
    ],
)
def test_bad_goals_are_refused_with_the_reason(goals, error, complaint):
    with pytest.raises(error, match=complaint):
        six()[0].plan(goals, START)


def test_bad_settings_change_nothing():
    planner, _ = six()
    before = planner.settings
    for change in ({"compensation": "on"}, {"speed": 0}, {"blend": np.nan}, {"sped": 1}):
        with pytest.raises(InputError, match=next(iter(change))):
            planner.configure(payload=1, **change)
    assert planner.settings == before


def test_a_line_through_the_wrist_singularity_is_refused():
    planner, robot = six(compensation="off")
    start, end = START.copy(), START.copy()
    start[4], end[4] = 0.2, -0.2
    with pytest.raises(SingularityError, match="singularity"):
        planner.plan([robot.forward(end, rigid=True).tcp], start)


def test_a_line_out_of_the_workspace_is_refused_where_a_joint_move_gets_round():
    planner, robot = six()
    goal = robot.forward(START + np.array([2.7, 0, 0, 0, 0, 0]), PAYLOAD).tcp
    with pytest.raises((SingularityError, UnreachableError), match="straight line"):
        planner.plan([goal], START)
    end = planner.plan([goal], START, motion="joint").trajectory.positions[-1]
    np.testing.assert_allclose(robot.forward(end, PAYLOAD).tcp, goal, atol=1e-8)


@pytest.mark.parametrize("motion", ["line", "joint"])
def test_a_path_across_a_parallel_singularity_is_refused(tmp_path, motion):
    planner, robot = planner_and_robot(short_five_bar(tmp_path), motion=motion)
    assert planner.plan([[0, 0, -0.15]], robot.home).path[-1, 2, 3] == pytest.approx(-0.15)
    with pytest.raises((SingularityError, UnreachableError), match="singularity"):
        planner.plan([[0, 0, -0.05]], robot.home)


def test_an_arm_with_four_joints_passes_orientations_that_it_cannot_take():
    planner, robot = planner_and_robot("cobra")
    start, end = robot.home, robot.home + np.array([0.7, -0.2, 0.2, 0.3])
    goal = robot.forward(end).tcp
    plan = planner.plan([goal], start)
    np.testing.assert_allclose(plan.trajectory.positions[-1], end, atol=1e-6)
    assert off_line(tool_path(robot, plan.trajectory, 0), plan.path[0, :3, 3], goal[:3, 3]) < 1e-6
    rolled = goal @ pose_from_rpy(rpy=(0.5, 0, 0))
    with pytest.raises(UnreachableError):
        planner.plan([rolled], start)
    planner.configure(position_only=True)
    np.testing.assert_allclose(
        planner.plan([rolled], start).path[-1, :3, 3], goal[:3, 3], atol=1e-7
    )


@pytest.mark.parametrize("name", ["panda", "soft_so101"])
def test_redundant_and_soft_arms_move_straight_and_leave_the_gripper_alone(name):
    planner, robot = Planner(arms.description(name)), arms.arm(name)
    planner.configure(payload=0.1)
    start = np.mean(robot.limits, axis=0) + 0.1 * np.ptp(robot.limits, axis=0)
    first, last = robot.forward([start, start - 0.25], 0.1).tcp
    trajectory = planner.plan([last], start).trajectory
    assert_within_joint_limits(planner, trajectory)
    assert off_line(tool_path(robot, trajectory, 0.1), first[:3, 3], last[:3, 3]) < 1e-6
    assert np.abs(pose_error(last, robot.forward(trajectory.positions[-1], 0.1).tcp)).max() < 1e-6
    gripper = ["finger" in joint or joint == "gripper" for joint in robot.actuated_joints]
    assert np.ptp(trajectory.positions[:, gripper]) < 1e-12


@pytest.mark.parametrize("source", [*presets(), SIX])
def test_every_demo_can_be_planned_round_and_round(source):
    planner, robot = planner_and_robot(source)
    demo, q = demo_of(planner.description), robot.home
    planner.configure(payload=demo.payload)
    for goals in [*demo.moves, demo.moves[0]]:
        trajectory = planner.plan(goals, q, motion=demo.motion).trajectory
        assert_within_joint_limits(planner, trajectory)
        assert np.ptp(trajectory.positions, axis=0).max() > 1e-4
        q = trajectory.positions[-1]


def rigid_trajectory(duration=2.0):
    still = np.zeros((2, 6))
    whole = Trajectory([0, duration], [START, END], still, still)
    times = duration * np.linspace(0, 1, 41) ** 1.2
    return Trajectory(times, *whole.sample(times))


def test_another_planners_trajectory_is_compensated_point_by_point():
    (planner, robot), rigid = six(), rigid_trajectory()
    trajectory = planner.compensate(rigid).trajectory
    assert (trajectory.times == rigid.times).all()
    between = np.linspace(0, 2, 97)
    wanted = robot.forward(rigid.sample(between)[0], rigid=True).tcp
    assert np.abs(robot.forward(rigid.sample(between)[0], PAYLOAD).tcp - wanted).max() > 1e-3
    assert np.abs(robot.forward(trajectory.sample(between)[0], PAYLOAD).tcp - wanted).max() < 1e-6


@pytest.mark.parametrize("compensation", ["goal", "path", "dynamic"])
def test_a_compensated_trajectory_begins_at_the_present_command(compensation):
    (planner, robot), rigid = six(compensation=compensation), rigid_trajectory()
    trajectory = planner.compensate(rigid, START).trajectory
    np.testing.assert_allclose(trajectory.at(0), [START, 0 * START, 0 * START], atol=1e-12)
    reached = robot.forward(trajectory.positions[-1], PAYLOAD).tcp
    np.testing.assert_allclose(reached, robot.forward(END, rigid=True).tcp, atol=1e-8)
    with pytest.raises(InputError, match="does not start where the robot is"):
        planner.compensate(rigid, END)


def test_a_trajectory_that_is_too_fast_is_slowed_to_the_stated_limits():
    trajectory = six()[0].compensate(rigid_trajectory(0.4)).trajectory
    assert np.abs(trajectory.sample(trajectory.fine_times(16))[1]).max() == pytest.approx(2)
