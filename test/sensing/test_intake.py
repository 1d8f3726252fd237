"""Whatever way a driver publishes a motion, the nodes see the same samples."""

import math

import numpy as np
import pytest
from cell import arm
from hypothesis import given
from hypothesis import strategies as st

from flexkin_ros.description.loading import load_description
from flexkin_ros.sensing.intake import Intake

DELTA = load_description("delta")
NAMES = [*DELTA.actuated, *DELTA.sensors]
PERIOD, COUNT = 4_000_000, 80
STAMPS = [10**18 + k * PERIOD for k in range(COUNT)]


def readings_at(stamp):
    return 0.4 + 0.3 * np.sin(9e-9 * (stamp - STAMPS[0]) + np.arange(len(NAMES)))


CLEAN = np.array([readings_at(stamp) for stamp in STAMPS])


def message(k, columns=range(12), prefix=""):
    return [prefix + NAMES[c] for c in columns], [CLEAN[k, c] for c in columns], STAMPS[k]


def feed(messages, intake=None):
    intake = intake or Intake(DELTA)
    return [s for names, values, stamp in messages for s in intake.take(names, values, stamp, 1)]


def rows_of(samples):
    return np.array([[*sample.q, *sample.readings] for sample in samples])


def shuffled(k):
    return [message(k, np.random.default_rng(k).permutation(12))]


def with_extra_joints(k):
    names, values, stamp = message(k)
    return [(["finger", *names], [math.nan, *values], stamp), (["tool_motor_1"], [3.0], stamp)]


def in_three_parts(k):
    parts = np.random.default_rng(k).permutation([[0, 4, 5, 6], [1, 2, 3, 7], [8, 9, 10, 11]])
    return [message(k, part) for part in parts]


def sensors_two_samples_late(k):
    late = range(k - 2, COUNT if k == COUNT - 1 else k - 1) if k >= 2 else []
    return [message(k, range(3)), *(message(j, range(3, 12)) for j in late)]


def wrapped(k):
    names, values, stamp = message(k)
    return [(names, [(v - 0.4) % math.tau + 0.4 for v in values], stamp)]


STYLES = {
    "shuffled": shuffled,
    "extra joints": with_extra_joints,
    "split": in_three_parts,
    "one joint a message": lambda k: [message(k, [c], "arm/") for c in range(12)],
    "late sensors": sensors_two_samples_late,
    "prefixed": lambda k: [message(k, prefix="left_")],
    "out of order": lambda k: [message(k), *([message(k - 3)] if k >= 3 else [])],
    "wrapped": wrapped,
}


@pytest.mark.parametrize("style", STYLES)
def test_messy_input_gives_the_clean_samples(style):
    samples = feed(m for k in range(COUNT) for m in STYLES[style](k))
    assert [sample.stamp for sample in samples] == STAMPS
    error = rows_of(samples) - CLEAN
    error[:, 3:] = (error[:, 3:] + math.pi) % math.tau - math.pi  # the estimator wraps sensors
    assert np.abs(error).max() < 1e-12
    assert [sample.first for sample in samples] == [True] + [False] * (COUNT - 1)


def test_slower_sensors_on_their_own_stamps_are_interpolated():
    stream = [message(k, range(3)) for k in range(COUNT)]
    for stamp in range(STAMPS[0] - 1_300_000, STAMPS[-1] + 10**7, 10**7):
        stream.append((NAMES[3:], readings_at(stamp)[3:].tolist(), stamp))
    samples = feed(sorted(stream, key=lambda m: m[2]))
    assert np.abs(rows_of(samples) - CLEAN).max() < 0.3 * 9**2 * 0.01**2 / 8


def test_zero_stamps_take_the_time_of_arrival():
    intake, samples = Intake(DELTA), []
    for k in range(COUNT):
        for delay, columns in ((0, range(3)), (300_000, range(3, 12))):
            samples += intake.take(*message(k, columns)[:2], 0, STAMPS[k] + delay)
    assert [sample.stamp for sample in samples] == STAMPS
    assert np.array_equal(rows_of(samples), CLEAN)


def test_a_repeated_stamp_is_answered_but_takes_no_time():
    samples = feed([message(0), message(1), message(1), message(2)])
    assert [sample.step for sample in samples] == pytest.approx([0, 0.004, 0, 0.004])


def test_a_looping_bag_loses_nothing():
    intake = Intake(DELTA)
    samples = feed([message(k) for k in range(COUNT)] * 2, intake)
    assert np.array_equal(rows_of(samples), np.vstack([CLEAN, CLEAN]))
    assert [k for k, sample in enumerate(samples) if sample.first] == [0, COUNT]
    assert not sum(intake.dropped.values())


@pytest.mark.parametrize(
    ("reason", "value"), [("not_finite", math.nan), ("not_finite", 1e300), ("jump", 2.5)]
)
@pytest.mark.parametrize("column", [1, 7])
def test_a_bad_motor_costs_the_message_and_a_bad_sensor_its_reading(reason, value, column):
    stream, intake, expected = [message(k) for k in range(COUNT)], Intake(DELTA), CLEAN.copy()
    stream[20][1][column], expected[20, column] = value, math.nan
    expected = np.delete(expected, 20, axis=0) if column < 3 else expected
    np.testing.assert_array_equal(rows_of(feed(stream, intake)), expected)
    assert intake.dropped == {reason: 1}


def test_arrays_of_unequal_length_are_dropped():
    intake = Intake(DELTA)
    assert not intake.take(NAMES, [0.4] * 11, STAMPS[0], 1)
    assert intake.dropped == {"unequal_arrays": 1}


def test_a_jump_that_lasts_is_believed():
    stream = [(NAMES, (CLEAN[k] + (k >= 20) * 0.9).tolist(), STAMPS[k]) for k in range(COUNT)]
    samples = feed(stream)
    assert np.array_equal(rows_of(samples), [values for _, values, _ in stream])
    assert samples[20].first


@pytest.mark.parametrize("apart", [False, True])
def test_a_silent_sensor_is_named_and_comes_back(apart):
    def stream(steps, count):
        parts = [range(3), range(3, count)] if apart else [range(count)]
        return [message(k, part) for k in steps for part in parts]

    intake = Intake(DELTA)
    samples = feed(stream(range(10), 12) + stream(range(10, 60), 11), intake)
    assert intake.missing == ["wrist_3"]
    samples += feed(stream(range(60, COUNT), 12), intake)
    assert intake.missing == []
    rows = rows_of(samples)
    assert np.array_equal(rows[:, :11], CLEAN[:, :11])
    assert np.isnan(rows[10:60, 11]).all() and np.array_equal(rows[61:], CLEAN[61:])


@pytest.mark.parametrize("prefix", ["", "left_"])
def test_no_sample_lacks_a_motor(prefix):
    intake = Intake(DELTA)
    assert not feed((message(k, [0, *range(2, 12)], prefix) for k in range(COUNT)), intake)
    assert intake.missing == ["motor_2"]


def test_two_robots_on_one_topic_need_a_prefix():
    both = [
        (message(k, prefix="a_")[0] + message(k, prefix="b_")[0], [0.1] * 12 + [*CLEAN[k]], stamp)
        for k, stamp in enumerate(STAMPS)
    ]
    intake = Intake(DELTA)
    assert not feed(both, intake) and intake.names.ambiguous_prefixes == ["a_", "b_"]
    assert np.array_equal(rows_of(feed(both, Intake(DELTA, "b_"))), CLEAN)


@given(
    st.lists(
        st.tuples(
            st.dictionaries(st.sampled_from([*NAMES, "x_motor_1", ""]), st.floats()),
            st.integers(-(2**40), 2**62),
        )
    )
)
def test_it_recovers_from_any_messages(noise):
    intake = Intake(DELTA)
    for sample in feed(((list(d), list(d.values()), stamp) for d, stamp in noise), intake):
        assert np.isfinite(sample.q).all() and sample.stamp > 0 and sample.step >= 0
    error = rows_of(feed((message(k) for k in range(COUNT)), intake))[-1] - CLEAN[-1]
    assert np.abs(error[:3]).max() < 1e-9 and np.abs(np.sin(error / 2)).max() < 1e-9


def names_over_time(streams, commands=True):
    """Feeds each prefix's messages at the steps given, with real arrival times."""
    intake, samples = Intake(DELTA, commands=commands), []
    for k in range(400):
        for prefix, steps in streams.items():
            if k in steps:
                names, values, _ = message(0, prefix=prefix)
                stamp = STAMPS[0] + k * PERIOD
                samples += intake.take(names, values if prefix else [0.0] * 12, stamp, stamp)
    return intake, samples


@pytest.mark.parametrize("bare", [range(1), range(200, 201), range(100, 400)])
def test_bare_names_neither_lock_out_nor_replace_a_prefixed_driver(bare):
    intake, samples = names_over_time({"": bare, "arm_": range(1, 400)})
    assert intake.names.prefix == "arm_" and len(samples) > 200
    assert np.array_equal(rows_of(samples), np.tile(CLEAN[0], (len(samples), 1)))


def test_two_drivers_that_both_fit_from_the_start_get_no_command():
    intake, samples = names_over_time({"": range(0, 400, 25), "arm_": range(400)})
    assert not samples and intake.names.ambiguous_prefixes == ["", "arm_"]


def test_a_driver_that_starts_its_turns_again_has_jumped_and_not_wrapped():
    intake = Intake(arm())
    readings = [7.0] * 10 + [7.0 - math.tau] * 10
    samples = feed([(["j1", "j2"], [q, 0.0], STAMPS[k]) for k, q in enumerate(readings)], intake)
    assert [sample.q[0] for sample in samples] == readings and samples[10].first
