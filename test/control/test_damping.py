"""Active damping, on a mass on a spring that is integrated here in closed form."""

import cmath
import math
from collections import deque

import numpy as np
import pytest
from cell import PERIOD as CELL_PERIOD
from cell import Cell, arm

from flexkin_ros import InputError
from flexkin_ros.control.damping import Damper
from flexkin_ros.control.loop_delay import LoopDelay
from flexkin_ros.description.loading import load_description
from flexkin_ros.planning.limits import JointLimits
from flexkin_ros.runtime.follower import Follower

PERIOD, FREQUENCY, RATIO = 0.004, 100.0, 0.02
PUSH = 1e-3  # m
PUSHED_AT = 125  # samples


def ring(
    delay=2,
    actual=FREQUENCY,
    sign=1.0,
    noise=0.0,
    push=PUSH,
    bound=0.02,
    duration=2.0,
    give=0.0,
    acceleration=math.inf,
    again=(),
    modelled=FREQUENCY,
    seen_too=lambda time: 0.0,
    by_acceleration=False,
):
    """The spring's base reaches each command delay + 1 periods late, at a steady rate in each.

    Its encoder also shows the share give of the deflection, as a soft servo's would.
    The sensor shows seen_too(time) besides the deflection.
    Returns the damper, and the mass's position and the command at each sample.
    """
    unlimited = np.full(3, math.inf)
    limits = JointLimits(
        ("x", "y", "z"), -unlimited, unlimited, unlimited, np.full(3, acceleration)
    )
    damper = Damper(np.ones(3), 0.5, limits, by_acceleration)
    random = np.random.default_rng(0)
    pole = actual * complex(-RATIO, math.sqrt(1 - RATIO**2))
    commands = deque([np.zeros(3)] * delay)
    base, base_rate = np.zeros((2, 3))
    mode = np.zeros(3, dtype=complex)  # the deflection is its imaginary part
    rows = []
    for k in range(round(duration / PERIOD)):
        if damper.needs_tuning:
            damper.tune(PERIOD, np.eye(3) / modelled**2, np.eye(3))
        seen = sign * mode.imag + seen_too(k * PERIOD) + noise * random.normal(size=3)
        damper.observe(PERIOD, seen, False)
        damper.advance(PERIOD, np.full(3, bound))
        damper.compare(PERIOD, damper.position, base + give * mode.imag, False)
        commands.append(damper.position)
        rate = (commands.popleft() - base) / PERIOD
        mode += (push * (k in (PUSHED_AT, *again)) - (rate - base_rate) / pole.imag) * np.array(
            [1, 0, 0]
        )
        mode *= cmath.exp(pole * PERIOD)
        base, base_rate = base + rate * PERIOD, rate
        rows.append([base[0] + mode.imag[0], damper.position[0]])
    return damper, *np.array(rows).T


def settling(position):
    return (np.flatnonzero(np.abs(position) > PUSH / 20)[-1] - PUSHED_AT) * PERIOD


FREE = math.log(20) / (RATIO * FREQUENCY)


@pytest.mark.parametrize("delay", [0, 1, 2, 3])
def test_it_settles_far_sooner_and_measures_the_delay(delay):
    damper, position, command = ring(delay)
    assert settling(position) < FREE / 5
    assert damper.loop.delay == pytest.approx((delay + 1) * PERIOD, abs=0.002)
    assert abs(command[-1]) < 1e-5


@pytest.mark.parametrize("delay", [0, 3])
@pytest.mark.parametrize("stiffness", [0.8, 1.2])
def test_it_still_helps_with_a_wrong_stiffness(delay, stiffness):
    assert settling(ring(delay, FREQUENCY * math.sqrt(stiffness))[1]) < FREE / 2


@pytest.mark.parametrize("give", [0.1, 0.3])
def test_a_soft_servos_give_does_not_pass_for_the_echo(give):
    assert ring(3, give=give)[0].loop.delay == pytest.approx(4 * PERIOD, abs=0.002)


@pytest.mark.parametrize("delay", [0.0, 0.011, 0.03, 0.055])
def test_a_move_shows_the_delay(delay):
    def position(time):
        return np.array([0.5 - 0.5 * math.cos(math.pi * min(max(time / 0.6, 0), 1))])

    loop = LoopDelay(1)
    for time in np.arange(0, 0.6, PERIOD):
        encoder = np.round(position(time - delay), 5)
        loop.observe(PERIOD, position(time), encoder, np.zeros(3), tolerance=0.004)
    assert loop.is_known
    assert loop.delay == pytest.approx(delay, abs=5e-4)


def test_it_yields_less_rather_than_meet_the_acceleration_limit():
    _, position, command = ring(acceleration=0.6)
    steady = np.diff(command[PUSHED_AT + 10 :], 2) / PERIOD**2
    assert 0.3 < np.abs(steady).max() < 0.6
    assert settling(position) < FREE / 2


def test_it_hears_a_payload_that_the_model_lacks():
    assert settling(ring(actual=0.6 * FREQUENCY, duration=3.0)[1]) < FREE / 2


@pytest.mark.parametrize("start", range(PUSHED_AT + 40, PUSHED_AT + 56, 3))
def test_a_second_push_is_not_taken_for_instability(start):
    damper, position, _ = ring(again=range(start, start + 8), duration=1.5)
    assert damper.watchdog.authority == 1
    assert np.abs(position[start + 100 :]).max() < PUSH / 20


def test_noise_at_rest_moves_nothing():
    assert not ring(noise=5e-5, push=0.0)[2].any()


def test_it_backs_off_if_the_vibration_grows():
    damper, position, _ = ring(sign=-1.0, duration=5.0)
    assert damper.watchdog.authority == 0
    assert np.abs(position[-50:]).max() < PUSH / 10


def test_it_sustains_no_vibration_just_above_the_noise():
    _, position, _ = ring(sign=-0.5, noise=1e-4, push=2.5e-3, duration=5.0)
    assert np.abs(position[-50:]).max() < PUSH / 20


@pytest.mark.parametrize("noise", [0.0, 1e-5])
@pytest.mark.parametrize("sag", [lambda t: 3e-3 * t, lambda t: 5e-4 * math.sin(10 * t)])
def test_a_slow_force_is_not_blamed_on_the_damper(sag, noise):
    damper, *_ = ring(push=0.0, noise=noise, seen_too=lambda time: sag(max(time - 0.5, 0)))
    assert damper.watchdog.authority == 1 and not damper.is_too_late


def test_a_working_robot_gets_its_gain_back():
    damper, *_ = ring(sign=-1.0, duration=5.0)
    for moving in [True] * 2600 + [False] * 50:
        assert damper.watchdog.authority == 0 or not moving
        damper.observe(PERIOD, np.zeros(3), moving)
        damper.advance(PERIOD, np.ones(3))
    assert damper.watchdog.authority == 1


def test_a_mode_with_too_few_samples_is_left_alone():
    damper, _, command = ring(actual=600.0, modelled=600.0)
    assert damper.is_too_fast and not command.any()


def test_a_slow_mode_is_damped_without_a_jerk():
    _, position, command = ring(actual=20.0, modelled=20.0, duration=4.0)
    assert settling(position) < math.log(20) / (RATIO * 20.0) / 4
    assert np.abs(np.diff(command, 2)).max() / PERIOD**2 < 20.0**2 * PUSH / 2


def test_an_accelerometer_that_higher_modes_drown_moves_nothing():
    def higher(time):
        return 3 * PUSH * math.sin(125 * time) * (time >= PUSHED_AT * PERIOD)

    assert not ring(actual=20.0, modelled=20.0, seen_too=higher, by_acceleration=True)[2].any()


def test_it_backs_off_if_its_yielding_makes_the_readings_implausible():
    damper, *_ = ring(duration=0.6)
    damper.distrust(PERIOD)
    assert damper.watchdog.authority == pytest.approx(1 / 3)


def test_it_is_not_to_blame_for_what_follows_a_pause():
    damper, *_ = ring(duration=0.6)
    damper.pause()
    damper.distrust(PERIOD)
    assert damper.watchdog.authority == 1


def test_what_it_had_yielded_when_it_was_disabled_does_not_stay():
    cell = Cell(description=arm(damped=True))
    cell.run(1.0)
    found_at = cell.driver.q.copy()
    frequency = cell.follower.set_points.correction.frequency
    for k in range(30):
        cell.driver.bend = np.array([3e-3, 0]) * math.sin(frequency * k * CELL_PERIOD)
        cell.step()
    cell.follower.enable(False)
    cell.driver.bend = np.zeros(2)
    cell.run(0.5)
    assert np.abs(cell.driver.q - found_at).max() > 1e-5
    cell.follower.enable()
    cell.run(3.0)
    assert cell.driver.q == pytest.approx(found_at, abs=1e-7)


def test_a_robot_without_modes_is_told_so():
    correction = Follower(load_description("h4"), damping=True).set_points.correction
    assert "no mode of vibration" in correction.damping_trouble


def test_the_yielding_is_bounded():
    assert np.abs(ring(push=0.05, bound=0.001)[2]).max() <= 0.001 + 1e-12


def test_damping_without_a_sensor_is_refused():
    with pytest.raises(InputError, match="damping needs a sensor"):
        Follower(arm(), damping=True)
