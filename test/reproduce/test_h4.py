"""The H4 against an independent solver, and its redundant-sensor control."""

import numpy as np
import pytest
from bench import PERIOD, Bench
from support import ROOT, columns, read_csv

from flexkin_ros import Robot
from flexkin_ros.control.methods import PseudoInverse, Weighted
from flexkin_ros.control.redundancy import RedundantModel
from flexkin_ros.description.loading import load_description, revise
from flexkin_ros.poses import pose_error, pose_from_rpy
from flexkin_ros.reproduce.h4 import Scan, move
from flexkin_ros.sensing.sample import Sample

DATA = ROOT / "test/data/h4"
LEGS = (1, 2, 3, 4)
SWINGS, ELBOWS = ([f"{joint}_{leg}" for leg in LEGS] for joint in ("swing", "elbow"))
Q = np.array([0.134461206424, 0.825950178129, 0.109560777725, 0.175141094618])
POSE = pose_from_rpy((0.1, -0.1, -0.4), (0, 0, 0.2))


@pytest.fixture(scope="module")
def h4():
    return load_description("h4")


@pytest.fixture(scope="module")
def scan(h4):
    return Scan(h4)


@pytest.fixture(scope="module")
def ranged(h4):
    """With a telemeter from the base to the plate as well."""
    telemeter = {"type": "distance", "links": ["base_link", "plate"], "uncertainty": 1e-5}
    return revise(h4, {"sensors": {"range": telemeter}})


@pytest.fixture(scope="module")
def weighted_bench(h4):
    return Bench(h4, q=Q)


def test_kinematics_match_the_reference(h4):
    robot, table = Robot(h4), read_csv(DATA / "h4_ik.csv")
    for row, q in zip(table, columns(table, [f"q{leg}_rad" for leg in LEGS]), strict=True):
        pose = pose_from_rpy((row["x_m"], row["y_m"], row["z_m"]), (0, 0, row["theta_rad"]))
        assert robot.inverse(pose) == pytest.approx(q, abs=1e-8)
        assert robot.forward(q).tcp == pytest.approx(pose, abs=1e-8)


def test_the_plant_is_built_with_the_reference_errors(h4):
    errors = h4.settings("plant")["errors"]
    for row, side in zip(read_csv(DATA / "h4_error_set.csv"), (1, 1, -1, -1), strict=True):
        names = ("rod_end_{}.x", "elbow_{}.x", "motor_{}.x", "socket_mount_{}.y")
        expected = [row["rod_m"], row["arm_m"], row["radius_m"], side * row["d_m"]]
        assert [errors[name.format(row["leg"])] for name in names] == pytest.approx(expected)


def test_the_redundant_model_has_the_right_readings_and_jacobians(ranged):
    model = RedundantModel(ranged)
    here = model.at(Q)
    assert here.readings[-2:] == pytest.approx([4 * 0.2, np.linalg.norm(POSE[:3, 3])])
    for motor, step in enumerate(1e-6 * np.eye(4)):
        ahead, behind = model.at(Q + step), model.at(Q - step)
        turned, read = pose_error(ahead.tcp, behind.tcp), ahead.readings - behind.readings
        assert here.tcp_jacobian[:, motor] == pytest.approx(turned / 2e-6, abs=1e-6)
        assert here.sensor_jacobian[:, motor] == pytest.approx(read / 2e-6, abs=1e-6)


def test_the_pseudo_inverse_is_the_papers_formula(h4, scan):
    desired, lag = scan.nominal.at(Q), np.array([0.01, -0.02, 0.005, 0.0])
    readings = np.append(np.full(8, np.nan), 4 * 0.23)
    correction = PseudoInverse(h4).correction(
        desired, Sample(0, 0.0, True, Q - lag, readings, []), np.inf
    )
    extended = np.vstack([np.eye(4), desired.tcp_jacobian[5]])
    assert lag + correction == pytest.approx(np.linalg.pinv(extended) @ [*lag, 0.2 - 0.23])


@pytest.mark.parametrize(
    ("control", "sensors"),
    [
        ("joint", []),
        ("pinv_theta", ["gripper"]),
        ("pinv_theta_swing_elbow", ["gripper", *SWINGS, *ELBOWS]),
    ],
)
def test_the_scan_matches_the_reference(h4, scan, control, sensors):
    errors = scan.errors(PseudoInverse(h4) if sensors else None, sensors)
    squares = errors**2
    ours = squares[:, 3].sum(), squares[:, :3].sum(), errors[:, 3].mean()
    table = read_csv(DATA / "h4_errors_fixed.csv")
    _, *expected = table[table["control"] == control][0]
    assert [*ours, *np.sqrt(squares[:, :3].mean(axis=0))] == pytest.approx(expected, rel=1e-3)


def test_weighted_control_removes_the_position_error(h4, scan):
    errors = scan.errors(Weighted(h4, scan.nominal.load), h4.sensors)
    assert np.sqrt(np.sum(errors[:, :3] ** 2) / 625) < 0.2e-3


def test_a_telemeter_removes_the_error_along_its_beam(ranged):
    description = revise(ranged, {"sensors": dict.fromkeys([*SWINGS, *ELBOWS])})
    bench = Bench(description, q=Q)
    assert abs(bench.now.readings[-1] - np.linalg.norm(POSE[:3, 3])) > 3e-3
    bench.go(Q, duration=0.1)
    assert bench.now.readings == pytest.approx([0.8, np.linalg.norm(POSE[:3, 3])], abs=1e-5)


@pytest.mark.parametrize(
    ("sensor", "error", "fault"),
    [("elbow_2", np.nan, "silent"), ("gripper", 1.5, "disagrees"), ("swing_3", 0.01, "disagrees")],
)
def test_a_bad_sensor_is_dropped_without_a_jump_and_taken_back(
    weighted_bench, sensor, error, fault
):
    bench = weighted_bench
    settled = bench.go(Q, duration=0.1, rest=0.4)[-1]
    offsets = np.where([name == sensor for name in bench.description.sensors], error, 0)
    bench.spoil = lambda readings: np.add(readings, offsets, out=readings)
    commands = bench.run(0.4)
    assert bench.faults == {sensor: fault}
    assert np.abs(commands[0] - settled).max() < 1e-6
    assert np.abs(np.diff(commands, 2, axis=0)).max() / PERIOD**2 < 1
    assert np.linalg.norm(pose_error(POSE, bench.now.tcp)[:3]) < 1e-3  # 10 mm uncorrected
    bench.spoil = lambda readings: None
    bench.run(0.7)
    assert not bench.faults


def test_on_the_plant_the_gripper_sensor_corrects_theta_and_leaves_xyz(h4):
    papers = revise(h4, {"sensors": dict.fromkeys([*SWINGS, *ELBOWS]), "tolerances": None})
    bench = Bench(papers, q=Q, method="pseudo_inverse")
    before = -pose_error(POSE, bench.now.tcp)[[0, 1, 2, 5]]
    bench.go(Q, duration=0.1)
    settled = move(papers, "pseudo_inverse")[1][-1]
    assert settled == pytest.approx(-pose_error(POSE, bench.now.tcp)[[0, 1, 2, 5]], abs=1e-4)
    assert np.linalg.norm(settled[:3]) == pytest.approx(np.linalg.norm(before[:3]), rel=0.05)
    assert abs(settled[3]) < abs(before[3]) / 10
