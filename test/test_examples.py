"""Each example prints the right result. The C example, the five-bar and the arm have own tests."""

import ast
import re
import runpy

import pytest
import yaml
from support import ROOT

from flexkin_ros.nodes.graph import describe_graph

EXAMPLES = ROOT / "examples"


def figures(pattern, text):
    return [float(number) for number in re.findall(pattern.replace("#", r"(-?[\d.]+)"), text)]


def compensate_arm(printed):
    rigid, compensated = figures("misses by # mm", printed)
    assert rigid == pytest.approx(43.1, abs=0.5)
    assert compensated < 0.001


def estimate_tcp(printed):
    rigid, estimated = figures("is # mm off", printed)
    assert rigid == pytest.approx(0.484, abs=0.005)
    assert estimated < 0.01
    assert figures("# kg", printed) == pytest.approx([0.5], abs=0.02)


def fast_move(printed):
    stray_off, stray_dynamic = figures("strays +# mm", printed)
    swing_off, swing_dynamic = figures("swings by # mm", printed)
    assert stray_off == pytest.approx(57, abs=1)
    assert stray_dynamic < 0.5
    assert swing_dynamic < swing_off / 50


def compare_sensors(printed):
    assert figures("rigid kinematics: # mm", printed) == pytest.approx([3.99], abs=0.01)
    printed = printed.partition("\n")[2]
    assert figures("# mm at worst", printed) == pytest.approx([0.12, 0.21, 0.17], abs=0.04)
    assert figures("# mm RMS", printed) == pytest.approx([0.05, 0.10, 0.08], abs=0.02)


CHECKS = {
    check.__name__: check for check in (compare_sensors, compensate_arm, estimate_tcp, fast_move)
}


@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.py")))
def test_an_example_prints_the_right_result(name, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=":")
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    CHECKS[name](capsys.readouterr().out)


def test_the_moveit_example_executes_through_the_drivers_action():
    """The launch package may be absent, so the include's arguments are read from the source."""
    source = ast.parse((EXAMPLES / "moveit/flexkin.launch.py").read_text("utf-8"))
    (passed,) = (node for node in ast.walk(source) if isinstance(node, ast.Dict))
    substituted = {"robot": "cobra", "payload": "4", "trajectory_action": "/arm/follow"}
    arguments = {
        key.value: value.value if isinstance(value, ast.Constant) else substituted[key.value]
        for key, value in zip(passed.keys, passed.values, strict=True)
    }
    robot = arguments.pop("robot")
    nodes = {node.name: node.parameters for node in describe_graph(robot, arguments).processes}
    assert nodes.keys() == {"estimator", "planner", "visualizer"}
    assert nodes["planner"]["trajectory_action"] == "/arm/follow"
    assert nodes["planner"]["payload"] == 4


def test_the_moveit_example_names_the_planners_action():
    settings = yaml.safe_load((EXAMPLES / "moveit/moveit_controllers.yaml").read_text("utf-8"))
    manager = settings["moveit_simple_controller_manager"]
    (name,) = manager["controller_names"]
    server = (ROOT / "flexkin_ros/nodes/action_server.py").read_text("utf-8")
    assert f'"{name}/{manager[name]["action_ns"]}"' in server
