"""Both differentiators against signals whose derivatives are known."""

import numpy as np
import pytest

from flexkin_ros import InputError
from flexkin_ros.estimation.log import POSITION, QUATERNION, stack
from flexkin_ros.estimation.log_rates import with_rates
from flexkin_ros.estimation.rates import RateFilter
from flexkin_ros.estimation.smoothing import smooth_rates

RANDOM = np.random.default_rng(0)
STEPS = {
    "even": np.full(1500, 1e-3),
    "jittered": RANDOM.uniform(0.2e-3, 1.8e-3, 1500),
    "random": RANDOM.exponential(2e-3, 1500),
    "bursts": np.tile([1e-6, 1e-6, 6e-3], 500),
    "repeats": np.tile([0, 2e-3], 750),
    "slower than the bandwidth": np.full(300, 0.02),
}


def live_rates(time, values, bandwidth):
    return np.stack(list(map(RateFilter(values.shape[1], bandwidth).update, time, values)), axis=1)


both = pytest.mark.parametrize("rates", [smooth_rates, live_rates])


@both
@pytest.mark.parametrize("stamps", STEPS)
def test_a_slow_sine_is_followed_without_lag_at_any_stamps(rates, stamps):
    time = np.cumsum(STEPS[stamps])
    found = rates(time, 5 + np.sin(3 * time)[:, None], 60)[:, 100:-10, 0]
    np.testing.assert_allclose(found[0], 3 * np.cos(3 * time[100:-10]), atol=3e-3)
    np.testing.assert_allclose(found[1], -9 * np.sin(3 * time[100:-10]), atol=0.15)


@both
@pytest.mark.parametrize("jump", [-0.5, 10])
def test_a_pause_or_a_clock_that_jumps_back_starts_afresh(rates, jump):
    time = np.arange(1000) * 1e-3 + jump * (np.arange(1000) >= 500)
    found = rates(time, np.tile(np.arange(500) * 2e-3, 2)[:, None], 60)[:, :, 0]
    np.testing.assert_allclose(np.delete(found[0], [0, 500]), 2, atol=1e-6)
    np.testing.assert_allclose(found[1], 0, atol=1e-4)


@both
def test_noise_is_far_below_that_of_differencing(rates):
    time, noise = np.arange(2000) * 1e-3, np.random.default_rng(1).normal(0, 1e-6, (2000, 1))
    assert rates(time, noise, 60)[1, 100:].std() < np.diff(noise, 2, axis=0).std() * 1e6 / 10


def test_the_smoother_halves_a_sine_at_its_bandwidth():
    time, pulsation = np.arange(2000) * 1e-3, 2 * np.pi * 20
    found = smooth_rates(time, np.sin(pulsation * time)[:, None], 20)[1, 300:-300]
    assert found.max() / pulsation**2 == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("time", [[], [0.0], [0, 1, 2.0], [1.0] * 9])
def test_too_few_stamps_give_no_rates(time):
    assert np.isnan(smooth_rates(np.array(time), np.ones((len(time), 2)), 60)).all()


@pytest.mark.parametrize("bandwidth", [0, -1, np.nan, np.inf])
def test_the_bandwidth_must_be_positive(bandwidth):
    with pytest.raises(InputError, match="bandwidth"):
        RateFilter(1, bandwidth)


@pytest.mark.parametrize("causal", [False, True])
def test_blocks_join_without_a_seam_and_turning_is_in_base_axes(causal):
    from scipy.spatial.transform import Rotation

    time, axis = np.arange(3000) * 1e-3, np.array([0.6, 0, 0.8])
    turn = Rotation.from_rotvec(np.outer(2 * time**2, axis)) * Rotation.from_rotvec([1, 0.5, 0])
    columns = {
        "time": time,
        "status": 2 * (np.arange(3000) == 1700),
        **dict(zip(POSITION, np.outer([1, 2, 3], time**2), strict=True)),
        **dict(zip(QUATERNION, turn.as_quat().T, strict=True)),
    }
    blocks = [
        {k: v[start : start + 700] for k, v in columns.items()} for start in range(0, 3000, 700)
    ]
    names = [f"tcp_{kind}{axis}" for kind in ("w", "dw", "a") for axis in "xyz"]
    found = np.vstack([stack(block, names) for block in with_rates(blocks, [], 60, causal=causal)])
    expected = np.hstack([np.outer(4 * time, axis), np.tile([*4 * axis, 2, 4, 6], (3000, 1))])
    expected[1700] = np.nan
    np.testing.assert_allclose(found[200:], expected[200:], atol=1e-4)
