"""Stiffness and damping from ringing, against physics that shares nothing with the model."""

import json

import numpy as np
import pytest
import ringing_arm as arm
from support import read_csv, shared

from flexkin_ros.description.loading import load_description
from flexkin_ros.identification.vibration_play import stiffness_share

WRONG = arm.STIFFNESS * [3, 1.5]
SIGNALS = ("j1_effort", "j2_effort", "imu_ax", "imu_ay", "imu_az")


@pytest.fixture
def fit(flexkin, tmp_path):
    def run(log, *more, words="vibration", **described):
        robot = arm.describe(tmp_path, WRONG, **{"damping_time": 2e-3, **described})
        path = arm.save(tmp_path / "log.csv", log) if isinstance(log, dict) else log
        output = tmp_path / "fitted.yaml"
        status, out, err = flexkin(
            "identify", robot, path, "--fit", words, "--json", "-o", output, *more
        )
        assert output.exists() == (status == 0)
        return err if status else json.loads(out)

    return run


def estimates(result):
    return {entry["name"]: entry for entry in result["parameters"]}


def assert_true_values(result):
    truth = dict(zip(("j1.stiffness", "j2.stiffness"), arm.STIFFNESS, strict=True))
    for name, value in {**truth, "damping_time": arm.DAMPING_TIME}.items():
        found = estimates(result)[name]
        assert found["value"] == pytest.approx(value, rel=0.02 if name in truth else 0.1)
        assert found["lower"] < value < found["upper"]


@pytest.mark.parametrize("sensor", ["imu", "*_effort"])
def test_either_sensor_gives_a_serial_arms_gears_and_they_are_written(fit, tmp_path, sensor):
    result = fit(arm.noisy_log(), "--use", sensor)
    assert_true_values(result)
    assert result["explained"]["after"] > 0.99 > 0.7 > result["explained"]["before"]
    written = load_description(tmp_path / "fitted.yaml")
    assert written.joints["j1"].stiffness == estimates(result)["j1.stiffness"]["value"]
    assert written.damping_time == estimates(result)["damping_time"]["value"]
    assert not written.instruments


def test_a_bag_gives_the_same_and_is_plotted(fit, tmp_path):
    pytest.importorskip("rosbags")
    bag = arm.record(tmp_path / "bag", arm.noisy_log())
    result = fit(bag, "--payload", arm.PAYLOAD, "--plot", tmp_path / "fit.png")
    assert_true_values(result)
    assert set(result["sensors"]) == {"imu", "j1_effort", "j2_effort"}
    assert (tmp_path / "fit.png").stat().st_size > 10_000


def test_a_spring_that_does_not_ring_stays_as_described(fit, tmp_path):
    joints = {"j1": {"stiffness": 2e4, "springs": {"rx": 5e4}}, "j2": {"stiffness": 2e3}}
    result = fit(arm.noisy_log(), "--use", "imu", joints=joints)
    assert_true_values(result)
    assert result["not_determined"] == ["j1.spring_rx"]
    assert load_description(tmp_path / "fitted.yaml").joints["j1"].springs == {"rx": 5e4}


def test_coarse_encoders_that_flicker_are_not_taken_for_motion(fit):
    log, random = arm.noisy_log(), np.random.default_rng(2)
    step = 2 * np.pi / 2**12
    for name in ("j1", "j2"):
        log[name] = step * np.round(log[name] / step + 0.3 * random.normal(size=len(log[name])))
    assert_true_values(fit(log, "--use", "imu"))


def test_the_stated_effect_of_a_wrong_payload_is_the_real_one(fit):
    log = arm.noisy_log()
    heavier = fit(log | {"payload": log["payload"] + 0.1}, "--use", "imu")
    effect = heavier["payload_effect"]
    assert effect["added"] == 0.1
    error = estimates(heavier)["j2.stiffness"]["value"] / arm.STIFFNESS[1] - 1
    assert error > 0.03
    assert effect["shares"]["j2.stiffness"] == pytest.approx(error, abs=0.01)


@pytest.mark.parametrize(
    ("signal", "complaint"),
    [
        (lambda time: 0 * time, "only noise and drift"),
        (lambda time: 3 * time, "only noise and drift"),
        (lambda time: np.sin(2 * np.pi * 12 * time), "ringing"),
        (lambda time: 5 * np.exp(-((time - 0.35) % arm.PERIOD) / 0.05), "ringing"),
    ],
    ids=["noise", "drift", "hum", "settling"],
)
def test_a_log_with_no_ringing_is_refused(fit, signal, complaint):
    log, random = arm.noisy_log(), np.random.default_rng(1)
    for name in SIGNALS:
        log[name] = signal(log["time"]) + 0.05 * random.normal(size=len(log["time"]))
    assert complaint in fit(log, "--use", "*_effort")


def test_what_cannot_be_fitted_is_named(fit):
    log = arm.noisy_log()
    assert "no efforts and no IMU" in fit({k: v for k, v in log.items() if k not in SIGNALS})
    assert "never rest" in fit(log | {"j1": log["time"] / 4})
    assert "described as rigid" in fit(log, joints={})
    assert "j1_effort" in fit(log, "--use", "gyro")
    assert "--fit tilt does not go" in fit(log, words="vibration,tilt")
    assert "differs from --payload" in fit(log, "--payload", 2)
    assert "time goes back" in fit(log | {"time": log["time"] % 2})
    sideways = {"imu": {"type": "imu", "link": "tool", "rpy": [np.pi / 2, 0, 0]}}
    assert "`rpy`" in fit(log, "--use", "imu", sensors=sideways)


def test_play_softens_a_gear_as_the_describing_function_of_a_dead_zone_says():
    ratio = 0.3
    known = 1 - 2 / np.pi * (np.arcsin(ratio) + ratio * np.sqrt(1 - ratio**2))
    assert stiffness_share(1.0, ratio, 0.0) == pytest.approx(known, abs=2e-3)
    assert known < stiffness_share(1.0, ratio, 0.5) < stiffness_share(1.0, ratio, 1.1) == 1


def test_the_deltas_upper_arms_from_a_few_moves_of_another_solver(flexkin, tmp_path):
    tour = read_csv(shared("reference/imperfect/delta_tour.csv"))[:1550]
    log = arm.save(tmp_path / "tour.csv", {name: tour[name] for name in tour.dtype.names})
    output = tmp_path / "fitted.yaml"
    status, out, _ = flexkin("identify", "delta", log, "--fit", "vibration", "-o", output)
    assert status == 0
    assert "Not determined" in out
    for name in ("arm_1", "arm_2", "arm_3"):
        beam = load_description(output).beams[name]
        assert beam.rigidity["EIy"] == pytest.approx(0.87 * 25.56, rel=0.03)
        assert beam.rigidity["EA"] == 8.52e6
        assert beam.damping_time == pytest.approx(4e-4, rel=0.2)
