import numpy as np
import pytest
from scipy.interpolate import BPoly

from flexkin_ros.errors import InputError
from flexkin_ros.planning.limits import JointLimits
from flexkin_ros.planning.stopping import stop
from flexkin_ros.planning.timing import Bound, Pace, Schedule
from flexkin_ros.planning.trajectory import Trajectory

LIMITS = JointLimits(("a", "b"), -np.ones(2), np.ones(2), np.array([1.0, 2]), np.array([4.0, 30]))


@pytest.mark.parametrize("given", [1, 2, 3])
def test_interpolation_is_linear_cubic_or_quintic_hermite(given):
    random = np.random.default_rng(given)
    times, rows = np.cumsum(random.uniform(0.1, 1, 5)), random.normal(size=(given, 5, 2))
    trajectory, oracle = (
        Trajectory(times, *rows),
        BPoly.from_derivatives(times, rows.swapaxes(0, 1)),
    )
    inside = random.uniform(times[0], times[-1], 20)
    expected = np.array([oracle(inside, order) for order in range(3)])
    np.testing.assert_allclose(trajectory.sample(inside), expected, atol=1e-9)
    np.testing.assert_allclose(np.stack([*map(trajectory.at, inside)], 1), expected, atol=1e-9)


def test_it_rests_at_the_nearer_end_outside_its_times():
    trajectory = Trajectory([1, 2], [[3.0], [5.0]])
    assert np.ravel(trajectory.at(0)).tolist() == [3, 0, 0]
    assert np.ravel(trajectory.at(9)).tolist() == [5, 0, 0]
    assert np.ravel(Trajectory([0.5], [[7.0]]).at(0.5)).tolist() == [7, 0, 0]


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (([], []), "one or more times"),
        (([0, 1, 1], [[0], [1], [2]]), "point 3"),
        (([0, 1], [[0], [np.nan]]), "finite"),
        (([0, 1], [[0]]), "a row for each"),
        (([0, 1], [[0], [1]], [[0, 0], [0, 0]]), "shape of positions"),
        (([0, 1e-200], [[0], [1]], [[0], [0]]), "too close"),
    ],
)
def test_a_malformed_trajectory_is_refused(arguments, complaint):
    with pytest.raises(InputError, match=complaint):
        Trajectory(*arguments)


def test_a_stop_begins_at_the_state_and_ends_at_rest_within_the_limits():
    random = np.random.default_rng(0)
    for _ in range(30):
        state = random.uniform(-0.9, 0.9, (3, 2)) * [
            [0.5, 0.5],
            LIMITS.velocity,
            LIMITS.acceleration,
        ]
        braking = stop(LIMITS, *state)
        np.testing.assert_allclose(braking.at(0), state, atol=1e-12)
        times = np.arange(0, braking.duration + 0.01, 1e-4)
        rate = np.diff(braking.sample(times)[0], axis=0) / 1e-4
        assert (np.abs(rate) <= LIMITS.velocity).all()
        assert (np.abs(np.diff(rate, axis=0)) / 1e-4 <= LIMITS.acceleration * 1.0001).all()


@pytest.mark.parametrize(("start", "hardest"), [(0.9, 30), (0.99, 500)])
def test_a_joint_near_its_limit_brakes_in_time(start, hardest):
    braking = stop(LIMITS, [0, start], [1, 2])
    q, _, acceleration = braking.sample(braking.fine_times(20))
    assert q.max() <= 1 + 1e-6 and np.abs(acceleration).max() <= hardest


@pytest.mark.parametrize(("length", "time"), [(2.0, 2 / 0.5 + 0.5 / 2), (0.08, 0.4)])
def test_the_pace_on_a_line_is_the_time_optimal_trapezoid(length, time):
    assert Pace([Bound(np.full((7, 1), length / 7), 0.5, 2)], 0.1).duration == pytest.approx(time)


def test_an_average_leaves_no_vibration_at_its_own_frequency():
    pace = Pace([Bound(np.full((4, 1), 0.05), 1, 9)], 0.2)
    schedule = Schedule(pace, 1, [0.11, 0.05, 0.04])
    push = np.diff(schedule.follow(np.linspace([0], [0.2], 5))[:, 0], 2, prepend=0, append=0.2)
    left = [abs(push @ np.exp(2j * np.pi * f * schedule.times)) for f in (1 / 0.11, 1 / 0.14)]
    assert left[0] < 1e-3 * left[1]
