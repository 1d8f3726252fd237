import json

import numpy as np
import pytest
from planning_support import THIRTY_POUNDS, off_line, planner_and_robot
from support import columns, read_csv

JOINTS, TCP = ["j1", "j2", "j3", "j4"], ["tcp_x", "tcp_y", "tcp_z"]


def test_goals_become_a_table_a_plot_and_equivalent_rigid_goals(flexkin, tmp_path):
    out, plot, (_, robot) = tmp_path / "out.csv", tmp_path / "out.png", planner_and_robot("cobra")
    goals = ["--goal", "1.7,-0.1,1", "--via", 1.7, 0, 1.1, "--goal", 1.6, 0.1, 1.1]
    options = ["--payload", THIRTY_POUNDS, "-o", out, "--plot", plot, "--json"]
    status, text, _ = flexkin("plan", "cobra", *goals, *options)
    table, result = read_csv(out), json.loads(text)
    assert status == 0 and plot.stat().st_size and (np.diff(table["time"]) > 0).all()
    reached = robot.forward(columns(table, JOINTS), THIRTY_POUNDS).tcp[:, :3, 3]
    np.testing.assert_allclose(reached, columns(table, TCP), atol=1e-8)
    np.testing.assert_allclose(reached[-1], [1.6, 0.1, 1.1], atol=1e-8)
    assert len(result["moves"]) == 2 and result["points"] == len(table)
    for move in result["moves"]:
        rigid = robot.forward(move["q"], rigid=True).tcp[:3, 3]
        np.testing.assert_allclose(move["rigid_goal"]["xyz"], rigid, atol=1e-9)


def test_angles_may_be_typed_in_degrees(flexkin):
    start = [10, 75, -60, -10]
    pose = json.loads(flexkin("fk", "cobra", *start, "--degrees", "--json")[1])["tcp"]
    goal = ["--goal", *pose["xyz"], *np.degrees(pose["rpy"])]
    status, text, _ = flexkin("plan", "cobra", "--start", *start, *goal, "--degrees")
    printed = text.split("joints (deg, m)")[1].split()[:4]
    assert status == 0 and list(map(float, printed)) == pytest.approx(start, abs=1e-3)


def test_a_path_is_read_as_a_spreadsheet_saves_it(flexkin, tmp_path):
    path, out = tmp_path / "path.csv", tmp_path / "out.csv"
    path.write_text("Z [mm];X [mm];Y [mm]\n1000;1700,5;0\n1000;1700,5;200\n", encoding="utf-16")
    status, text, _ = flexkin("plan", "cobra", "--path", path, "-o", out)
    assert status == 0 and "rigid goal" in text
    assert off_line(columns(read_csv(out), TCP)[-40:], [1.7005, 0, 1], [1.7005, 0.2, 1]) < 1e-7


def test_a_rigid_plan_is_compensated_row_for_row(flexkin, tmp_path):
    rigid, out, (_, robot) = (
        tmp_path / "rigid.csv",
        tmp_path / "out.csv",
        planner_and_robot("cobra"),
    )
    flexkin("plan", "cobra", "--goal", 1.7, 0.2, 1, "--compensation", "off", "-o", rigid)
    assert flexkin("plan", "cobra", "--trajectory", rigid, "--payload", 10, "-o", out)[0] == 0
    reached = robot.forward(columns(read_csv(out), JOINTS), 10).tcp[:, :3, 3]
    np.testing.assert_allclose(reached, columns(read_csv(rigid), TCP), atol=1e-6)
    assert "j4_acceleration" in read_csv(out).dtype.names


@pytest.mark.parametrize(
    ("arguments", "table", "complaint"),
    [
        ("--goal 1 2", "", "got 2 values"),
        ("--goal 1 nan 1", "", "not a finite number"),
        ("--via 1.7 0 1", "", "--via needs a --goal"),
        ("--goal 5 0 1", "", "move 1: goal 1: the target is unreachable"),
        ("--start 0 1", "", "needs 4 values"),
        ("--start 0 75 -60 -10", "", "'j2' ranges from"),
        ("--goal 1.7 0 1 180 0 -90", "", "unless you give --degrees"),
        ("--goal 5 0 1 -o move.xlsx", "", "name it .csv"),
        ("--goal 5 0 1 -o move.png --plot move.png", "", "both name"),
        ("--speed 0", "", "speed must be"),
        ("--payload -1", "", "payload"),
        ("--path TABLE -o TABLE", "x,y,z\n1.7,0,1\n", "it is an input"),
        ("--path TABLE --goal 1 1 1", "x,y,z\n1.7,0,1\n", "--goal does not go with --path"),
        ("--path TABLE", "x,y,z,yaw\n1.7,0,1,0\n", "roll, pitch and yaw"),
        ("--path TABLE", "x,y,z,qx,qy,qz,qw\n1.7,0,1,0,0,0,0\n", "row 2: the quaternion"),
        ("--trajectory TABLE --speed 1", "", "--speed does not go with"),
        ("--trajectory TABLE", "time,j1,j2,j3,j4\n0,0,1,-1,0\n0,0,1,-1,0\n", "row 3: time"),
        ("--trajectory TABLE", "time,j1,j2,j3,j4,j1_velocity\n0,0,1,-1,0,0\n", "lacks j2_velocity"),
    ],
)
def test_bad_input_gets_one_line(flexkin, tmp_path, arguments, table, complaint):
    (path := tmp_path / "table.csv").write_text(table)
    words = [path if word == "TABLE" else word for word in arguments.split()]
    status, _, error = flexkin("plan", "cobra", *words)
    assert status == 2 and complaint in error and error.count("\n") == 1
