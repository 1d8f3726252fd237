"""`flexkin simulate --replay`, against an arm that is integrated from its textbook equations."""

import json

import numpy as np
import pytest
import ringing_arm as arm
from geared import lever
from support import read_csv

from flexkin_ros.simulation.replay_log import read_log

LOG = "log.csv"


@pytest.fixture
def replay(flexkin, tmp_path):
    def run(log, *more, **described):
        path = arm.save(tmp_path / LOG, log) if isinstance(log, dict) else log
        robot = arm.describe(tmp_path, **described)
        status, out, err = flexkin("simulate", robot, "--replay", path, "--json", *more)
        return err if status else json.loads(out)

    return run


def first_move():
    return {name: values[:450] for name, values in arm.exact_log().items()}


def test_the_right_model_matches_every_signal_and_a_wrong_one_does_not(replay, tmp_path):
    log = first_move()
    right = replay(log, "--plot", tmp_path / "replay.png", plant={"payload": 3})
    wrong = replay(log, stiffness=1.2 * arm.STIFFNESS)
    assert right["tcp_rms"] < 2e-5 < 1e-3 < wrong["tcp_rms"]
    for name in ("j1_effort", "j2_effort", "imu_ax", "imu_az"):
        assert right["differences"][name]["rms"] < 0.01 * log[name].std()
        assert wrong["differences"][name]["rms"] > 0.1 * log[name].std()
    assert (tmp_path / "replay.png").stat().st_size > 10_000


def test_a_described_delay_is_modelled_and_an_offset_shows_as_the_mean(replay):
    log = first_move()
    log["imu_az"] = np.pad(log["imu_az"], (2, 0), "edge")[:-2] + 0.5
    sensors = {"imu": {"type": "imu", "link": "tool", "delay": 0.004}}
    found = replay(log, sensors=sensors)["differences"]["imu_az"]
    assert found["mean"] == pytest.approx(0.5, abs=0.01)
    assert found["spread"] < 0.01 * log["imu_az"].std()


def test_a_bag_is_replayed_as_its_table_is(replay, tmp_path):
    pytest.importorskip("rosbags")
    table = replay(first_move())["differences"]
    bag = replay(arm.record(tmp_path / "bag", first_move()), "--payload", 1)["differences"]
    for name in ("j1_effort", "imu_az"):
        assert bag[name]["rms"] == pytest.approx(table[name]["rms"], rel=0.05)


@pytest.mark.parametrize("drives", [(), ("--servo",)])
def test_a_plan_ends_on_its_goal(replay, flexkin, tmp_path, drives):
    plan, run = tmp_path / "plan.csv", tmp_path / "run.csv"
    move = "--start", 0.3, 0.9, "--goal", 0.55, 0, 0.55, "--compensation", "dynamic"
    assert flexkin("plan", arm.describe(tmp_path), *move, "--payload", 1, "-o", plan)[0] == 0
    result = replay(plan, "--payload", 1, "--dwell", 0.2, "-o", run, *drives)
    assert result["tcp_rms"] < 1e-4
    assert ("j1" in result["differences"]) == bool(drives)
    end = read_csv(run)[-1]
    assert end["time"] == pytest.approx(read_csv(plan)["time"][-1] + 0.2, abs=0.02)
    assert [end["true_x"], end["true_z"]] == pytest.approx([0.55, 0.55], abs=1e-4)


def test_bad_requests_are_refused(replay, flexkin, tmp_path):
    log = first_move()
    assert "--goal does not go with --replay" in replay(log, "--goal", 0.5, 0, 0.5)
    assert "several times" in replay({name: values[:1] for name, values in log.items()})
    assert "past the limit" in replay(log | {"time": 1e4 * log["time"]})
    assert "is for ROS 2 bags" in replay(log, "--topic", "joint_states")
    assert LOG in replay(log, "-o", tmp_path / LOG)
    assert "--servo needs --replay" in flexkin("simulate", "delta", "--servo")[2]


def test_waypoints_over_half_a_turn_apart_are_not_taken_for_a_wrap(tmp_path):
    description = lever(tmp_path)
    path = tmp_path / LOG
    path.write_text("time,j\n0,-2\n4,2\n")
    assert read_log(path, description).q.ravel() == pytest.approx([-2, 2])
    path.write_text("time,j\n0,0.1\n1,6.2\n")
    assert read_log(path, description).q.ravel() == pytest.approx([0.1, 6.2 - 2 * np.pi])
