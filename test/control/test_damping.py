"""Active damping, on a mass on a spring that is integrated here in closed form."""

import cmath
import math
from collections import deque

import numpy as np
import pytest
from cell import arm

from flexkin_ros import InputError
from flexkin_ros.control.damping import Damper
from flexkin_ros.control.loop_delay import LoopDelay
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
):
    """The spring's base reaches each command delay + 1 periods late, at a steady rate in each.

    Its encoder also shows the share give of the deflection, as a soft servo's would.
    Returns the damper, and the mass's position and the command at each sample.
    """
    unlimited = np.full(3, math.inf)
    limits = JointLimits(
        ("x", "y", "z"), -unlimited, unlimited, unlimited, np.full(3, acceleration)
    )
    damper = Damper(np.ones(3), 0.5, limits)
    random = np.random.default_rng(0)
    pole = actual * complex(-RATIO, math.sqrt(1 - RATIO**2))
    commands = deque([np.zeros(3)] * delay)
    base, base_rate = np.zeros((2, 3))
    mode = np.zeros(3, dtype=complex)  # the deflection is its imaginary part
    rows = []
    for k in range(round(duration / PERIOD)):
        if damper.needs_tuning:
            damper.tune(PERIOD, np.eye(3) / FREQUENCY**2, np.eye(3))
        damper.observe(PERIOD, sign * mode.imag + noise * random.normal(size=3), False)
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


def test_the_yielding_is_bounded():
    assert np.abs(ring(push=0.05, bound=0.001)[2]).max() <= 0.001 + 1e-12


def test_damping_without_a_sensor_is_refused():
    with pytest.raises(InputError, match="damping needs a sensor"):
        Follower(arm(), damping=True)
