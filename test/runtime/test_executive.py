"""Goals, stops and outcomes, on every route to a controller."""

import math

import numpy as np
import pytest
from bench import move
from cell import HOME, Cell, Swing, arm

from flexkin_ros import InputError, Robot
from flexkin_ros.description.loading import revise
from flexkin_ros.planning.trajectory import Trajectory
from flexkin_ros.runtime.executive import Phase
from flexkin_ros.runtime.goals import ERROR_CODES, Outcome
from flexkin_ros.runtime.requests import Poses, RigidTrajectory
from flexkin_ros.runtime.states import State

ROUTES = ["own", "topic", "action"]
JOINTS = ("j1", "j2")
ROBOT = Robot(arm())


def underway(route, scaling=1.0, **options):
    """In the middle of a move, at 1.9 rad/s times the scaling."""
    cell = Cell(route, **options)
    if route != "own":
        cell.route.scaling = scaling
    goal = cell.submit(Swing([1.0, 0.5]))
    cell.run(5.0, until=lambda: cell.driver.q[0] > HOME[0] + 0.4)
    return cell, goal


@pytest.mark.parametrize("route", ROUTES)
def test_a_rigid_trajectory_ends_with_the_loaded_tool_on_the_rigid_goal(route):
    cell, end = Cell(route), HOME + np.array([-0.4, 0.3])
    times = np.linspace(0, 1, 11)
    rigid = Trajectory(times, *move(HOME[::-1], end[::-1], 1.0).sample(times))
    assert cell.finish(cell.submit(RigidTrajectory(rigid, JOINTS[::-1]))) is Outcome.SUCCEEDED
    assert cell.executive.execution.dispatch.joints == JOINTS
    sag = ROBOT.forward(end).tcp - ROBOT.forward(end, rigid=True).tcp
    miss = ROBOT.forward(cell.driver.q).tcp - ROBOT.forward(end, rigid=True).tcp
    assert np.linalg.norm(miss[:3, 3]) < 1e-5 < 5e-4 < np.linalg.norm(sag[:3, 3])


def test_an_actions_feedback_gives_the_encoders_as_the_actual_positions():
    cell = Cell("action")
    times = np.linspace(0, 1, 11)
    rigid = Trajectory(times, *move(HOME[::-1], HOME[::-1] + 0.3, 1.0).sample(times))
    goal = cell.submit(RigidTrajectory(rigid, JOINTS[::-1]))
    cell.run(0.5)
    execution = cell.executive.execution
    state = execution.progress, execution.sample.q, execution.error
    time, desired, actual = goal.request.tracking(goal.plan, *state)
    assert actual[::-1] == pytest.approx(cell.driver.q)
    assert desired == pytest.approx(actual, abs=1e-3) and time == pytest.approx(0.46, abs=0.03)


@pytest.mark.parametrize("route", ROUTES[1:])
@pytest.mark.parametrize("scaling", [0.25, 0.5, 0.75, 1.0])
def test_a_scaled_move_is_over_only_when_the_robot_is_there(route, scaling):
    cell, goal = underway(route, scaling)
    assert cell.finish(goal) is Outcome.SUCCEEDED
    assert cell.time - 0.4 == pytest.approx(1 / scaling, abs=0.35)
    assert cell.driver.q == pytest.approx(HOME + np.array([1.0, 0.5]), abs=1e-4)


@pytest.mark.parametrize(
    ("route", "scaling"), [("own", 1), *((r, s) for r in ROUTES[1:] for s in (0.25, 0.5, 0.75, 1))]
)
@pytest.mark.parametrize("how", ["stop", "goal"])
def test_a_stop_or_a_new_goal_makes_no_step(route, scaling, how):
    cell, goal = underway(route, scaling)
    if how == "stop":
        assert cell.executive.stop()
        assert cell.finish(goal) is Outcome.CANCELED
        rested = cell.driver.q.copy()
        cell.run(1.0)
        assert cell.driver.q == pytest.approx(rested, abs=1e-4)
        assert cell.driver.q[0] < HOME[0] + 0.8
        assert (cell.driver.q - HOME)[1] == pytest.approx((cell.driver.q - HOME)[0] / 2, abs=1e-6)
    else:
        assert cell.finish(cell.submit(Swing([-0.2, -0.2]))) is Outcome.SUCCEEDED
        assert goal.outcome is Outcome.PREEMPTED
    assert cell.largest_step() < 0.002


@pytest.mark.parametrize("route", ROUTES)
def test_a_rigid_trajectory_takes_over_from_where_its_planner_saw_the_robot(route):
    cell, first = underway(route)
    seen = cell.driver.q.copy()
    cell.run(0.1)
    second = cell.submit(RigidTrajectory(move(seen, HOME, 1.5), JOINTS))
    assert (cell.finish(second), first.outcome) == (Outcome.SUCCEEDED, Outcome.PREEMPTED)
    assert cell.largest_step() < 0.002


@pytest.mark.parametrize("route", ROUTES)
def test_a_refused_goal_leaves_the_running_one_alone(route):
    cell, first = underway(route)
    elsewhere = cell.submit(RigidTrajectory(move(HOME - 0.5, HOME, 1.5), JOINTS))
    assert cell.finish(first) is Outcome.SUCCEEDED
    assert elsewhere.outcome is Outcome.REFUSED and "does not start where" in elsewhere.reason


@pytest.mark.parametrize(
    ("route", "outcome"),
    [("own", Outcome.OFF_PATH), ("topic", Outcome.NOT_ARRIVED), ("action", Outcome.ABORTED)],
)
def test_an_inactive_controller_is_no_success(route, outcome):
    cell = Cell(route)
    cell.driver.active = False
    assert cell.finish(cell.submit(Swing([0.5, 0.0]))) is outcome
    assert ERROR_CODES[outcome] < 0 and cell.executive.phase is Phase.IDLE


@pytest.mark.parametrize("route", ROUTES[:2])
def test_a_small_move_that_never_began_is_no_success(route):
    cell = Cell(route)
    cell.driver.active = False
    assert cell.finish(cell.submit(Swing([0.004, 0.0]))) is Outcome.NOT_ARRIVED


def test_a_controller_that_answers_may_pause():
    cell, goal = underway("action")
    cell.route.scaling = 0.0
    cell.run(3.0)
    assert goal.outcome is None
    cell.route.scaling = 1.0
    assert cell.finish(goal) is Outcome.SUCCEEDED


@pytest.mark.parametrize("route", ROUTES)
def test_a_stop_brakes_while_the_feedback_is_stale(route):
    cell = Cell(route)
    goal = cell.submit(Swing([2.0, 0.0], duration=4.0))
    cell.run(1.0)
    cell.driver.silent = True
    cell.run(0.2)
    assert cell.executive.stop()
    cell.run(3.0)
    assert goal.outcome is Outcome.ABORTED and cell.driver.q[0] < HOME[0] + 0.6
    assert cell.largest_step() < 0.002


@pytest.mark.parametrize("route", ROUTES)
def test_stale_feedback_ends_a_move(route):
    cell = Cell(route)
    goal = cell.submit(Swing([2.0, 0.0], duration=4.0))
    cell.run(1.0)
    cell.driver.silent = True
    cell.run(4.0)
    assert goal.outcome is Outcome.ABORTED and cell.driver.q[0] < HOME[0] + 0.9


def test_a_stop_that_cannot_be_made_is_a_failure():
    cell = Cell("topic")
    cell.driver.silent = True
    cell.run(1.0)
    assert not cell.executive.stop()


@pytest.mark.parametrize("route", ROUTES)
def test_a_joint_that_is_left_behind_latches_a_fault(route):
    cell, goal = underway(route)
    for _ in range(200):
        cell.driver.slip[1] = HOME[1] + 0.2 - cell.driver.q[1]
        cell.step()
    assert goal.outcome is Outcome.OFF_PATH and "j2" in goal.reason
    cell.driver.slip[1] = 0
    cell.run(0.3)
    assert "controller/enable" in cell.submit(Swing([-0.2, 0])).reason
    (cell.follower or cell.executive).enable(True)
    cell.run(0.1)
    assert cell.finish(cell.submit(Swing([-0.2, 0]))) is Outcome.SUCCEEDED


def test_after_a_jog_the_next_goal_starts_from_where_the_robot_is():
    cell = Cell()
    cell.driver.active = False
    cell.driver.q = HOME + np.array([0.09, 0])
    cell.run(0.1)
    cell.driver.active = True
    assert not len(cell.run(1.0)) and cell.follower.state is State.RELEASED
    assert cell.executive.stop() and not len(cell.run(0.5))
    cell.submit(Swing([0.1, 0]))
    commands = cell.run(1.5)
    assert commands[[0, -1], 0] == pytest.approx(HOME[0] + np.array([0.09, 0.19]))


@pytest.mark.parametrize("restart", ["start_planner", "start_controller"])
def test_a_wrapped_joint_keeps_its_turn_when_a_node_restarts(tmp_path, restart):
    cell = Cell(folder=tmp_path)
    cell.driver.wraps = True
    assert cell.finish(cell.submit(Swing([1.0, 0]))) is Outcome.SUCCEEDED
    getattr(cell, restart)()
    cell.run(0.5)
    assert cell.executive.stop()
    assert np.abs(cell.run(1.0)[:, 0] - HOME[0] - 1.0).max() < 1e-9 and HOME[0] + 1 > math.pi
    assert cell.finish(cell.submit(Swing([0.2, 0]))) is Outcome.SUCCEEDED
    assert cell.driver.q[0] == pytest.approx(HOME[0] + 1.2, abs=1e-6)


@pytest.mark.parametrize("route", ROUTES)
def test_a_stop_needs_neither_the_statics_nor_the_planner(route):
    soft = revise(arm(), {"joints": {"j2": {"servo_stiffness": 1e5}}})
    cell, goal = underway(route, description=soft)
    cell.executive.configure(cell.executive.planner_settings.changed({"payload": 13600}))
    cell.planning_hangs = True
    waiting = cell.submit(Swing([0.1, 0.1]))
    cell.run(0.03)
    assert cell.executive.stop()
    assert (cell.finish(goal), waiting.outcome) == (Outcome.CANCELED, Outcome.CANCELED)
    assert cell.driver.q[0] < HOME[0] + 0.9 and cell.executive.stop()


def test_one_slow_plan_does_not_put_off_the_next_goal():
    cell = Cell()
    slow = cell.submit(Swing([1.5, 0], duration=4.0))
    cell.planning_hangs = True
    cell.run(2.0)
    job = cell.executive._next.job
    job.set_result(slow.request.plan(cell.executive._planner, cell.executive._next.start))
    cell.planning_hangs = False
    cell.run(1.0)
    began = cell.time
    assert cell.finish(cell.submit(Swing([-0.1, 0]))) is Outcome.SUCCEEDED
    assert cell.time - began < 1.3


def test_a_plan_waits_to_be_executed_and_only_from_where_it_was_made():
    cell = Cell()
    target = ROBOT.forward(HOME + 0.2).tcp[:3, 3]
    assert cell.finish(cell.submit(Poses([target]), execute=False)) is Outcome.PREPARED
    assert np.ptp(cell.run(0.3), axis=0).max() == 0
    goal = cell.executive.take_prepared()
    cell.executive.begin_now(goal)
    assert cell.finish(goal) is Outcome.SUCCEEDED
    assert ROBOT.forward(cell.driver.q).tcp[:3, 3] == pytest.approx(target, abs=1e-6)
    cell.finish(cell.submit(Poses([target + np.array([0.01, 0, 0])]), execute=False))
    cell.driver.slip[0] = 0.05
    cell.run(0.7)
    with pytest.raises(InputError, match="has moved"):
        cell.executive.take_prepared()


@pytest.mark.parametrize("route", ROUTES[:2])
def test_a_trajectory_keeps_the_joints_that_it_came_with(route):
    cell = Cell(route)
    rigid = move([*HOME, 0.0], [*(HOME + 0.2), 0.04], 1.0)
    goal = cell.submit(RigidTrajectory(rigid, (*JOINTS, "grip")))
    cell.finish(goal)
    if route == "own":
        assert goal.outcome is Outcome.REFUSED and "'grip'" in goal.reason
    else:
        sent = cell.executive.execution.dispatch
        assert sent.joints == (*JOINTS, "grip") and goal.outcome is Outcome.SUCCEEDED
        assert sent.trajectory.positions[[0, -1], 2] == pytest.approx([0, 0.04])


@pytest.mark.parametrize("route", ROUTES[1:])
@pytest.mark.parametrize("fault", ["freeze", "slip"])
@pytest.mark.parametrize("stop_after", [0.1, 0.6])
def test_no_stop_takes_the_robot_to_a_false_reading(route, fault, stop_after):
    cell = Cell(route)
    goal = cell.submit(Swing([2.0, 0.5], duration=3.0))
    cell.run(1.0)
    if fault == "freeze":
        cell.driver.frozen = cell.driver.q.copy()
    else:
        cell.driver.slip[1] = 0.3
    cell.run(stop_after)
    cell.executive.stop()
    cell.run(1.5)
    cell.executive.stop()
    cell.run(1.0)
    positions = np.array([q for _, q in cell.commands])
    assert np.diff(positions, axis=0).min() > -1e-6 and np.diff(positions, axis=0).max() < 0.013
    assert positions[-1, 0] < HOME[0] + 1.4 and goal.outcome is not Outcome.SUCCEEDED


@pytest.mark.parametrize("route", ROUTES[1:])
def test_an_encoder_that_froze_in_motion_latches_a_fault(route):
    cell, goal = underway(route)
    cell.driver.frozen = cell.driver.q.copy()
    assert cell.finish(goal) is Outcome.NOT_ARRIVED
    assert "controller/enable" in cell.submit(Swing([0.1, 0])).reason


def test_a_move_that_failed_on_the_topic_does_not_run_on_later():
    cell = Cell("topic")
    goal = cell.submit(Swing([2.0, 0.0], duration=6.0))
    cell.run(2.0)
    cell.route.scaling, paused = 0.0, cell.driver.q[0]
    assert cell.finish(goal) is Outcome.NOT_ARRIVED
    cell.route.scaling = 1.0
    cell.run(4.0)
    positions = np.array([q[0] for _, q in cell.commands])
    assert cell.driver.q[0] - paused < 0.4 < HOME[0] + 2.0 - cell.driver.q[0]
    assert np.diff(positions).max() < 0.01


@pytest.mark.parametrize("route", ROUTES[:2])
@pytest.mark.parametrize("active", [True, False])
def test_out_and_back_succeeds_only_if_the_robot_went_out(route, active):
    cell = Cell(route)
    cell.driver.active, cell.driver.lag = active, 0.03
    points = HOME + np.array([[0, 0], [0.03, 0], [0, 0]])
    loop = RigidTrajectory(Trajectory([0, 0.4, 0.8], points, 0 * points), JOINTS)
    assert (cell.finish(cell.submit(loop)) is Outcome.SUCCEEDED) == active


@pytest.mark.parametrize("route", ROUTES)
def test_a_lagging_servo_may_cut_a_reversal_short(route):
    cell = Cell(route)
    cell.driver.lag = 0.04
    points = HOME + np.outer([0, 0.4, -0.2, 0.3], [1, 0])
    zigzag = RigidTrajectory(Trajectory([0, 0.6, 1.3, 2.0], points, 0 * points), JOINTS)
    assert cell.finish(cell.submit(zigzag)) is Outcome.SUCCEEDED


def test_a_controller_that_died_leaves_no_fault_that_nobody_can_clear():
    cell, goal = underway("own")
    cell.follower = None
    cell.run(2.5)
    cell.driver.q = cell.driver.q + 0.1
    cell.run(0.5)
    cell.start_controller()
    cell.run(0.5)
    assert goal.outcome is not Outcome.SUCCEEDED
    assert cell.finish(cell.submit(Swing([0.1, 0]))) is Outcome.SUCCEEDED
