import functools
import json

import numpy as np
import pytest
from planning_support import THIRTY_POUNDS, off_line, planner_and_robot, short_five_bar
from support import columns, read_csv

from flexkin_ros.description.loading import revise
from flexkin_ros.estimation.log import stack
from flexkin_ros.planning.demo import demo_of
from flexkin_ros.planning.planner import Plan
from flexkin_ros.planning.trajectory import Trajectory
from flexkin_ros.simulation.loop import TRUE, ClosedLoop

FIRST, LAST = np.array([[1.75, -0.3, 1.0], [1.6, 0.3, 1.0]])


@functools.cache
def loop_of(name, payload):
    planner, _ = planner_and_robot(name, payload=payload)
    return ClosedLoop(
        planner, controller="joint", actual=revise(planner.description, {"plant": {"payload": 0}})
    )


def carry(name, payload, compensation, start, goals, duration, dwell):
    loop = loop_of(name, payload)
    planner, robot = planner_and_robot(name, payload=payload, compensation=compensation)
    loop.reset(q := robot.inverse(start, payload=payload, rigid=compensation == "off"))
    plan = planner.plan(goals, q, duration=duration)
    return plan, loop.execute(plan, dwell)


def cobra(compensation, duration, dwell):
    return carry("cobra", THIRTY_POUNDS, compensation, FIRST, [LAST], duration, dwell)


def test_dynamic_compensation_quiets_the_deltas_stroke():
    approach, stroke = demo_of(planner_and_robot("delta")[0].description).moves
    rigid, dynamic = (
        carry("delta", 0.5, compensation, approach[-1], stroke, 0.5, 0.3)[1].summary()
        for compensation in ("off", "dynamic")
    )
    assert rigid["path_error"] > 5 * dynamic["path_error"]
    assert rigid["residual_vibration"] > 10 * dynamic["residual_vibration"]
    assert dynamic["rigid_error"] > 20 * dynamic["estimate_error"]


def test_the_uncompensated_cobra_misses_by_the_predicted_sag():
    plan, run = cobra("off", 3, 1.5)
    sag = planner_and_robot("cobra")[1].forward(plan.trajectory.positions[-1], THIRTY_POUNDS).tcp
    assert np.linalg.norm(sag[:3, 3] - LAST) > 0.03
    assert np.linalg.norm(stack(run.columns, TRUE)[-1] - sag[:3, 3]) < 1e-4


@pytest.mark.parametrize(("compensation", "least", "most"), [("goal", 5e-4, 1), ("path", 0, 1e-4)])
def test_the_cobra_arrives_and_via_points_keep_a_slow_line_straight(compensation, least, most):
    path = stack(cobra(compensation, 10, 0.5)[1].columns, TRUE)
    assert np.linalg.norm(path[-1] - LAST) < 1e-4
    assert least < off_line(path, FIRST, LAST) < most


def test_a_run_into_a_singularity_stops_and_keeps_its_rows(tmp_path):
    planner, robot = planner_and_robot(short_five_bar(tmp_path))
    reckless = Trajectory([0, 1], [robot.home, [0.3, np.pi - 0.3]], np.zeros((2, 2)))
    run = ClosedLoop(planner).execute(Plan(reckless, np.array([np.eye(4)] * 2), np.eye(4)), 1)
    assert "singularity" in run.stopped and 0.5 < run.columns["time"][-1] < 0.7
    assert np.isfinite(stack(run.columns, TRUE)).all()


def test_a_run_repeats_exactly_and_estimate_reads_it_back(flexkin, tmp_path):
    first, second, again = (tmp_path / name for name in ("1.csv", "2.csv", "again.csv"))
    command = ["simulate", "cobra", "--goal", 1.75, 0.05, 1, "--payload", 5, "--dwell", 0.2]
    status, text, _ = flexkin(*command, "-o", first, "--plot", tmp_path / "run.png")
    result = json.loads(flexkin(*command, "-o", second, "--json")[1])
    assert status == 0 and "path error [mm]" in text and first.read_bytes() == second.read_bytes()
    assert result["stopped"] is None and result["rows"] == len(read_csv(first))
    assert flexkin("estimate", "cobra", first, "-o", again)[0] == 0
    tcp = [columns(read_csv(path), ["tcp_x", "tcp_y", "tcp_z"]) for path in (first, again)]
    np.testing.assert_allclose(*tcp, atol=1e-8)


def test_a_force_driven_run_that_stops_still_writes_its_table(flexkin, tmp_path):
    efforts, out, plot = tmp_path / "efforts.csv", tmp_path / "out.csv", tmp_path / "out.png"
    efforts.write_text("time,motor_right,motor_left\n0,-1,1\n2,-1,1\n")
    options = ["--efforts", efforts, "--hold", "-o", out, "--plot", plot]
    status, _, error = flexkin("simulate", short_five_bar(tmp_path), *options)
    assert status == 1 and "singularity" in error and plot.exists()
    assert read_csv(out)["motor_right"][-1] == pytest.approx(np.arccos(0.85), abs=0.02)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("--hold", "--hold needs --efforts"),
        ("--efforts e.csv --rate 100", "--rate does not go with --efforts"),
        ("--goal 1.7 0 1 --rate 0", "rate must be"),
        ("--dwell -1", "--dwell must be"),
    ],
)
def test_bad_options_get_one_line(flexkin, arguments, complaint):
    status, _, error = flexkin("simulate", "cobra", *arguments.split())
    assert status == 2 and complaint in error
