"""The controller's promises to hardware, on a two-joint arm."""

import numpy as np
import pytest
from bench import EPOCH, PERIOD, Bench, Feed, move
from support import write_description

from flexkin_ros import InputError, Robot
from flexkin_ros.description.loading import load_description, revise
from flexkin_ros.planning.trajectory import Trajectory
from flexkin_ros.runtime.follower import Follower

HOME, GOAL = np.array([0.3, -0.8]), np.array([0.7, -0.3])
SPEED, ACCELERATION = 3.0, 40.0


@pytest.fixture(scope="module")
def arm(tmp_path_factory):
    """Its gears twist under a payload that it is not told of."""
    limits = {"lower": -1.5, "upper": 1.5, "velocity": SPEED, "acceleration": ACCELERATION}
    rows = [{"a": 0.4, "mass": 0.2}, {"a": 0.3, "mass": 0.1}]
    document = {
        "dh": {"convention": "standard", "rows": rows},
        "tcp": {"task": ["x", "y"]},
        "gravity": [0, -9.81, 0],
        "home": {"j1": 0.3, "j2": -0.8},
        "joints": {name: {"stiffness": 3000, "limits": limits} for name in ("j1", "j2")},
        "plant": {"payload": 2.0},
    }
    return load_description(write_description(tmp_path_factory.mktemp("arm"), document))


@pytest.fixture(scope="module")
def sensed(arm):
    outputs = {f"out_{name}": {"joint": name, "uncertainty": 1e-5} for name in arm.actuated}
    return revise(arm, {"sensors": outputs})


def miss(bench, q, payload=0.0):
    intended = Robot(bench.description).forward(q, payload).tcp
    return np.linalg.norm((bench.now.tcp - intended)[:3, 3])


def mid_move(description):
    bench = Bench(description)
    bench.follower.follow(move(HOME, GOAL, 1.0))
    bench.run(0.4)
    return bench


def assert_stopped_short(bench, reason):
    assert np.abs(bench.q - GOAL).min() > 0.05
    assert bench.peak(2) < ACCELERATION / 3
    assert (bench.follower.state, bench.follower.reason) == ("holding", reason)
    assert np.ptp(bench.run(1.0), axis=0).max() < 1e-6


def test_without_sensors_the_command_is_the_trajectory(arm):
    feed, trajectory = Feed(Follower(arm)), move(HOME, GOAL, 0.5)
    q = feed.rest_at(10.0, HOME).position
    feed.follower.follow(trajectory, start=EPOCH + round(10.101e9))
    for time in 10 + PERIOD * np.arange(1, 200):
        _, q, rate = feed(time, q)
        assert np.array([q, rate]) == pytest.approx(np.array(trajectory.at(time - 10.101)[:2]))


def test_nothing_is_commanded_before_a_plausible_state_at_rest(arm):
    feed = Feed(Follower(arm))
    assert feed.rest_at(0.0, [17.0, -46.0]) is None
    assert feed.follower.state == "waiting" and "outside its limits" in feed.follower.reason
    assert not any(feed(k * PERIOD, HOME + k * 1e-3) for k in range(1, 100))
    with pytest.raises(InputError, match="no fresh joint state"):
        feed.follower.follow(move(HOME, GOAL, 1))
    assert feed.rest_at(1.0, HOME).position.tolist() == HOME.tolist()
    assert feed(1.0, HOME) is None


@pytest.mark.parametrize("seed", range(20))
def test_no_sequence_of_trajectories_breaks_a_limit(arm, seed):
    random, feed = np.random.default_rng(seed), Feed(Follower(arm))
    times = np.cumsum(random.integers(3000, 5000, 300)) / 1e6
    commands = [feed.rest_at(0.0, HOME).position]
    for time in times:
        if random.random() < 0.02:
            knots = np.cumsum(random.uniform(0.01, 0.3, 3))
            feed.follower.follow(Trajectory(knots, random.uniform(-4, 4, (3, 2))))
        if random.random() < 0.005:
            feed.follower.stop()
        _, position, velocity = feed(time, commands[-1])
        assert np.abs(velocity).max() <= SPEED
        commands.append(position)
    steps = np.diff(times, prepend=0)[:, None]
    rates = np.diff(commands, axis=0) / steps
    assert np.abs(commands).max() <= 1.5
    assert np.abs(rates).max() <= SPEED + 1e-9
    assert (
        np.abs(np.diff(rates, axis=0) / (steps[1:] + steps[:-1]) * 2).max() <= ACCELERATION + 1e-6
    )


@pytest.mark.parametrize("lateness", [0.0, 0.2, 1.1])
@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("leg", [0.5, 0.05])
def test_no_waypoint_is_skipped_however_late_or_fast(arm, lateness, first, leg):
    bench = Bench(arm)
    bench.run(2.0)
    lift, across = np.array([0, 0.3]), np.array([0.5, 0])
    points = HOME + np.array([0 * lift, lift, lift + across, across])
    trajectory = Trajectory(leg * np.arange(4)[first:], points[first:])
    bench.follower.follow(trajectory, bench.stamp - round(lateness * 1e9))
    commands = bench.run(3.0)
    assert max(np.abs(commands - point).max(axis=1).min() for point in points) < 2e-3
    travelled = (commands[:, 0] - HOME[0]) / 0.5
    assert np.abs(commands[np.abs(travelled - 0.5) < 0.49, 1] - HOME[1] - 0.3).max() < 2e-3


def test_a_trajectory_that_is_too_fast_still_arrives(arm):
    bench = Bench(arm)
    shares = (bench.go(GOAL, duration=0.05, rest=1.0) - HOME) / (GOAL - HOME)
    assert shares[:, 0] == pytest.approx(shares[:, 1], abs=0.005)
    assert bench.q == pytest.approx(GOAL) and bench.peak(2) <= 1.001 * ACCELERATION


@pytest.mark.parametrize("start", [HOME, GOAL, np.array([-0.4, 0.2])])
def test_a_trajectory_from_elsewhere_takes_over_smoothly(arm, start):
    bench = mid_move(arm)
    bench.follower.follow(move(start, -GOAL, 1.5), bench.stamp - 50_000_000)
    assert bench.run(4.0)[-1] == pytest.approx(-GOAL)
    assert bench.peak(2) < 0.7 * ACCELERATION


def test_a_stop_brakes_along_the_path(arm):
    bench = mid_move(arm)
    bench.follower.stop()
    assert bench.follower.state == "stopping"
    shares = (bench.run(0.3) - HOME) / (GOAL - HOME)
    assert shares[:, 0] == pytest.approx(shares[:, 1])
    assert np.diff(shares[:, 0]).min() >= 0
    assert_stopped_short(bench, "stopped")


def test_disabling_brakes_and_then_ends_the_commands(sensed):
    bench = mid_move(sensed)
    bench.follower.enable(False)
    assert 30 < len(bench.run(1.0)) < 200
    with pytest.raises(InputError, match="disabled"):
        bench.follower.follow(move(HOME, GOAL, 1))
    bench.follower.enable()
    bench.run(0.6)
    assert_stopped_short(bench, "disabled")


def test_enabling_leaves_a_robot_alone_that_was_moved_meanwhile(sensed):
    bench = mid_move(sensed)
    bench.follower.enable(False)
    bench.run(1.0)
    bench.q = -GOAL
    bench.follower.enable()
    assert not len(bench.run(0.5)) and bench.follower.state == "released"


def test_stale_feedback_brakes_and_the_move_does_not_resume(arm):
    bench, trajectory = Bench(arm, timeout=0.1), move(HOME, GOAL, 1.0)
    bench.follower.follow(trajectory)
    bench.run(0.3)
    assert len(bench.run(1.0, feedback=False)) < 100
    assert bench.follower.state == "stale"
    bench.run(0.1)
    with pytest.raises(InputError, match="began before"):
        bench.follower.follow(trajectory, start=EPOCH)
    assert_stopped_short(bench, "stale feedback")


def test_a_clock_that_jumps_back_brakes(arm):
    bench = mid_move(arm)
    bench.time -= 100
    bench.run(0.3)
    assert_stopped_short(bench, "joint_states jumped")
    assert bench.go(GOAL)[-1] == pytest.approx(GOAL)


@pytest.mark.parametrize(("gap", "arrives"), [(0.2, True), (1.0, False)])
def test_lost_samples_cause_no_leap(arm, gap, arrives):
    bench = mid_move(arm)
    bench.time += gap
    assert np.allclose(bench.run(1.0)[-1], GOAL) == arrives
    assert bench.peak(1) * PERIOD < 0.02


def test_one_stray_encoder_sample_is_ignored(sensed):
    bench = mid_move(sensed)
    bench.q = -GOAL
    bench.run(PERIOD)
    bench.run(1.2)
    assert miss(bench, GOAL) < 1e-5
    assert bench.peak(2) < 5


def test_a_frozen_encoder_brakes_the_command_and_latches_a_fault(arm):
    feed = Feed(Follower(arm))
    feed.rest_at(0.0, HOME)
    feed.follower.follow(move(HOME, GOAL, 1.0))
    answers = [feed(k * PERIOD, HOME) for k in range(1, 300)]
    commands = np.array([answer.position for answer in answers if answer])
    assert np.diff(commands, axis=0).min() >= 0 and answers[-1] is None
    assert np.abs(np.diff(commands, 2, axis=0)).max() / PERIOD**2 < ACCELERATION
    assert feed.follower.state == "fault" and "did not follow" in feed.follower.reason
    with pytest.raises(InputError, match="controller/enable"):
        feed.follower.follow(move(HOME, GOAL, 1.0))
    feed.follower.enable()
    assert feed.rest_at(2.0, HOME) is None and feed.follower.state == "released"


def test_an_encoder_that_slips_at_rest_moves_nothing(sensed):
    bench = Bench(sensed)
    held = bench.go(GOAL, rest=1.0)[-1]
    answers = [
        bench.feed(bench.time + k * PERIOD, held + 0.3, bench.now.readings) for k in range(1, 200)
    ]
    assert [answer is not None for answer in answers].count(True) <= 5
    assert max(np.abs(answer.position - held).max() for answer in answers if answer) < 1e-7
    assert bench.follower.state == "released"


@pytest.mark.parametrize(("duration", "goes_on"), [(0.15, True), (1.0, False)])
def test_samples_that_piled_up_are_not_answered_in_a_burst(arm, duration, goes_on):
    bench = mid_move(arm)
    bench.follower.held_up(duration)
    before = bench.q
    bench.run(duration)
    assert np.abs(bench.q - before).max() < 0.005
    bench.run(1.0)
    assert np.allclose(bench.q, GOAL) == goes_on


def test_sensors_take_out_an_unknown_payload(sensed):
    blind, seeing = Bench(sensed, method="joint"), Bench(sensed)
    blind.go(GOAL), seeing.go(GOAL)
    assert miss(blind, GOAL) > 2e-3
    assert miss(seeing, GOAL) < 1e-5


def test_a_known_payload_is_left_to_the_planner(sensed):
    bench = Bench(sensed)
    bench.go(GOAL)
    bench.configure(payload=2.0)
    assert bench.run(0.8)[-1] == pytest.approx(GOAL, abs=1e-6)
    assert bench.peak(2) < 20


def test_the_correction_is_bounded_and_does_not_wind_up(sensed):
    bench = Bench(sensed, max_correction=1e-3)
    commands = bench.go(GOAL, rest=3.0)
    assert np.abs(commands[-1] - GOAL).max() == pytest.approx(1e-3)
    assert bench.follower.set_points.correction.saturated
    bench.robot.load[0] = 0
    assert bench.run(0.3)[-1] == pytest.approx(GOAL, abs=1e-5)


def test_the_derivative_gain_closes_sooner_without_overshoot(sensed):
    rises = []
    for lead in (0.0, 0.02):
        bench = Bench(sensed, derivative_gain=lead)
        bench.go(GOAL)
        bench.robot.load[0] = 3.0
        rise = bench.run(0.6)[:, 0]
        assert np.diff(rise).min() > -1e-7
        rises.append(rise[25])
    assert rises[1] > rises[0] + 1e-4


def test_a_restarted_controller_does_not_correct_twice(sensed):
    bench = Bench(sensed)
    corrected = bench.go(GOAL)[-1]
    bench.restart()
    assert np.abs(bench.run(0.5) - corrected).max() < 1e-12
    bench.follower.follow(move(GOAL, GOAL, 0.3))
    assert np.abs(bench.run(0.6) - corrected).max() < 1e-5


def test_a_trajectory_that_starts_as_measured_is_not_corrected_twice(sensed):
    bench = Bench(sensed)
    corrected = bench.go(GOAL)[-1]
    bench.follower.follow(move(corrected, HOME, 1.0))
    commands = bench.run(1.5)
    assert (commands - corrected).max() < 1e-6
    assert miss(bench, HOME) < 1e-5


@pytest.fixture(scope="module")
def soft(sensed):
    return revise(sensed, {"joints": {name: {"servo_stiffness": 600} for name in sensed.actuated}})


def test_a_soft_servo_is_not_lowered_to_its_encoder(soft):
    bench = Bench(revise(soft, {"sensors": None}), payload=2.0)
    assert np.abs(bench.now.encoders - HOME).max() > 0.02
    assert bench.run(0.1)[-1] == pytest.approx(HOME, abs=1e-8)


def test_a_soft_servo_under_an_unknown_load_stays_put_over_a_pause(soft):
    bench = Bench(revise(soft, {"sensors": None}))
    bench.go(GOAL, rest=0.3)
    bench.follower.enable(False)
    bench.run(0.1)
    bench.follower.enable()
    assert bench.run(0.1)[-1] == pytest.approx(GOAL)


def test_a_soft_servo_with_sensors_reaches_its_goal(soft):
    bench = Bench(soft)
    bench.go(GOAL, duration=0.8, rest=1.5)  # so soft an arm is corrected slowly
    assert miss(bench, GOAL) < 1e-5


@pytest.mark.parametrize("reading", [np.nan, np.inf, 2.5])
def test_the_correction_stays_when_every_sensor_fails(sensed, reading):
    bench = Bench(sensed)
    corrected = bench.go(GOAL)[-1]
    bench.spoil = lambda readings: readings.fill(reading)
    assert np.abs(bench.run(0.5) - corrected).max() < 1e-6
    fault = "disagrees" if reading == 2.5 else "silent"
    assert bench.faults == {"out_j1": fault, "out_j2": fault}


def test_wrong_shapes_and_names_are_explained(arm):
    with pytest.raises(InputError, match="did you mean 'weighted'"):
        Follower(arm, method="weigted")
    with pytest.raises(InputError, match="j1, j2"):
        Bench(arm).follower.follow(move([0], [1], 1))


def test_a_block_does_not_clear_a_latch(arm):
    follower = Follower(arm)
    follower.enable(False)
    for reason in ("a driver", "a driver", ""):
        follower.block(reason)
    assert follower.state == "disabled"
