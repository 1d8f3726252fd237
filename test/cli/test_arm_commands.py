"""`flexkin check`, `fk` and `ik`, as a user runs them."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest
from arms import PUBLIC, REFERENCE, arm
from support import ROOT, shared

from flexkin_ros import load
from flexkin_ros.description.loading import load_description

PLANAR = REFERENCE / "planar_2r/arm.yaml"


@pytest.fixture
def result(flexkin):
    def run(*arguments):
        status, out, error = flexkin(*arguments, "--json")
        assert status == 0, error
        return json.loads(out)

    return run


def test_check_lists_every_kind_of_sensor(result):
    sensors = result("check", ROOT / "examples/sensors/delta.yaml")["sensors"]
    assert len(sensors) == 4 and "imu" in sensors


def test_check_summarises_a_robot(flexkin, result):
    summary = result("check", "cobra")
    assert [joint["name"] for joint in summary["actuated_joints"]] == ["j1", "j2", "j3", "j4"]
    lumped = 0.910226 + 12.110916 + 9.071847 + 1.108761 + 4.717361 + 9.858847
    assert summary["mass"] == pytest.approx(lumped + 7.196761 * 0.6707124)
    assert summary["springs"]["mezz_roll"] == {"rx": 42356.46}
    status, out, error = flexkin("check", "prs3")
    assert (status, error) == (0, "")
    assert "closed loops" in out and "Natural frequencies" in out


@pytest.mark.filterwarnings("ignore::flexkin_ros.FlexkinWarning")
@pytest.mark.parametrize("name", PUBLIC)
def test_a_starter_loads_as_it_is_and_with_its_examples_switched_on(result, tmp_path, name):
    path = tmp_path / "arm.yaml"
    assert (
        result("check", "--init", shared(f"public/urdf/{name}.urdf"), "-o", path)["tcp"]
        == (PUBLIC[name][0])
    )
    assert path.read_text().startswith("# yaml-language-server: $schema=file://")
    assert not load_description(path).beams
    path.write_text(re.sub("(?m)^  # ", "  ", path.read_text()))
    robot = load(path)
    assert load_description(path).beams
    assert np.abs(robot.compliance(robot.home)).max() > 0


def test_a_starter_from_a_xacro_keeps_odd_names(flexkin, tmp_path, monkeypatch):
    pytest.importorskip("xacro")
    monkeypatch.chdir(tmp_path)
    urdf = (PLANAR.parent / "arm.urdf").read_text()
    urdf = urdf.replace("<robot ", '<robot xmlns:xacro="http://www.ros.org/wiki/xacro" ')
    urdf = urdf.replace('"j1"', '"${1 + 1}e3"').replace('"j2"', '"on"')
    (tmp_path / "my arm.urdf.xacro").write_text(urdf.replace('"tool0"', '"a: {b} #é"'), "utf-8")
    assert flexkin("check", "my arm.urdf.xacro", "--init")[0] == 0
    path = tmp_path / "my arm.yaml"
    path.write_text(re.sub("(?m)^  # ", "  ", path.read_text()))
    description = load_description(path)
    assert description.tcp.link == "a: {b} #é"
    assert [description.joints[name].stiffness for name in ("2e3", "on")] == [1e4, 1e4]


def test_a_starter_replaces_a_file_only_when_asked(flexkin, tmp_path):
    path = tmp_path / "arm.yaml"
    path.write_text("mine")
    command = ("check", "--init", PLANAR.parent / "arm.urdf", "-o", path)
    status, _, error = flexkin(*command)
    assert (status, path.read_text()) == (2, "mine") and "--force" in error
    assert flexkin(*command, "--force")[0] == 0
    assert "Nothing bends" in flexkin("check", path)[1]


def test_fk_agrees_with_the_library(result):
    q, wrench, center = np.radians([20, -35]), [1, 2, -3e1, 0, 0.5, 0], [0.1, 0, 0]
    loads = ("--payload", 2, "--wrench", *wrench, "--payload-center", "0.1,0,0")
    found = result("fk", PLANAR, 20, -35, "--degrees", "--compliance", *loads)
    robot = arm("planar_2r")
    expected = robot.forward(q, 2, wrench, payload_center=center)
    np.testing.assert_allclose(found["tcp"]["xyz"], expected.tcp[:3, 3], atol=1e-12)
    np.testing.assert_allclose(found["efforts"], expected.efforts)
    compliance = robot.compliance(q, 2, wrench, payload_center=center)
    np.testing.assert_allclose(found["compliance"], compliance, atol=1e-15)
    assert result("fk", PLANAR, *q, "--rigid")["tcp"] == found["rigid_tcp"]


def test_fk_warns_of_degrees_taken_for_radians_and_of_overload(flexkin):
    status, out, error = flexkin("fk", "cobra", 0, 44, 0, 0, "--payload", 100, "--compliance")
    assert status == 0 and "deflects by" in out and "Compliance" in out
    assert "limits of j2" in error and "--degrees" in error and "effort limit" in error


@pytest.mark.parametrize("form", ["point", "rpy", "quaternion"])
def test_the_rigid_goal_leads_a_rigid_controller_to_the_target(result, form):
    robot, q = REFERENCE / "ur_like_6r/arm.yaml", [0.3, -1.0, 1.2, -0.8, 1.0, 0.4]
    goal = result("fk", robot, *q, "--rigid")["tcp"]
    found = result("ik", robot, *goal["xyz"], *goal.get(form, []), "--seed", *q, "--payload", 3)
    assert np.abs(found["miss"]).max() < 1e-9 < 1e-3 < np.abs(found["compensation"]).max()
    aim = found["rigid_goal"]
    command = result("ik", robot, *aim["xyz"], *aim["rpy"], "--seed", *q, "--rigid")["q"]
    reached = arm("ur_like_6r").forward(command, 3).tcp[:3, 3]
    np.testing.assert_allclose(reached, goal["xyz"], atol=1e-9)


def test_degrees_leave_sliders_in_metres(flexkin, result):
    found = result("ik", "prr3", 0, 0.38, 0, 0, 0, 10, "--degrees")
    assert found["tcp"]["rpy"][2] == pytest.approx(np.radians(10))
    assert result("fk", "prr3", *found["q"], "--degrees")["q"] == found["q"]
    assert "rigid goal" in flexkin("ik", PLANAR, 0.8, 0, 0.2, "--degrees")[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fk", "cobra", 0, 1], "needs 4 values"),
        (["fk", "cobra", 0, 1, "nan", 0], "not a finite number"),
        (["fk", "cobra", "--payload", -1], "payload must be"),
        (["fk", "cobra", "--payload", 1e5], "past buckling"),
        (["fk", "cobra", "--wrench", 1, 2], "wrench needs 6"),
        (["ik", "cobra", 1, 2], "got 2 values"),
        (["ik", "cobra", 1, 0, 1, 0, 0, 0, 0], "quaternion has length 0"),
        (["ik", "cobra", 1, 0, 1, "--seed", 0], "needs 4 values"),
        (["ik", "cobra", 5, 0, 1, "--seed", 0, 1, -1, 0], "unreachable"),
        (["check", "kobra"], "did you mean 'cobra'"),
        (["check", "cobra", "--init"], "URDF or xacro"),
        (["check", "cobra", "--force"], "go with --init"),
        (["check", "missing.urdf", "--init"], "missing.urdf"),
        (["analyze", "cobra", "--samples", 0], "--samples must be"),
        (["analyze", PLANAR, "--payload", 1e6, "--samples", 2], "past buckling"),
    ],
)
def test_bad_input_is_one_line_and_status_2(flexkin, arguments, message):
    status, out, error = flexkin(*arguments)
    assert (status, out, error.count("\n")) == (2, "", 1)
    assert message in error


def test_the_example_compensates_the_cobra():
    script = ROOT / "examples/compensate_arm.py"
    out = subprocess.check_output([sys.executable, script], text=True)
    assert re.search("compensated IK .* misses by 0.000 mm", out)
