"""Which tool and which joints `check --init` takes."""

import json

import pytest
from support import ROOT

from flexkin_ros.description.arms import Arm, ArmFinder
from flexkin_ros.description.loading import load_description
from flexkin_ros.description.urdf import parse_urdf

CASES = ROOT / "test/data/robots"


def chain(parent, names, length=0.3, kind="revolute"):
    """Links in a row, each on a joint of the same name."""
    text = ""
    for name in names.split():
        text += f'<link name="{name}"/><joint name="{name}" type="{kind}"><child link="{name}"/>'
        text += f'<parent link="{parent}"/><origin xyz="{length} 0 0"/></joint>'
        parent = name
    return text


def frame(parent, name, length=0.05):
    return chain(parent, name, length, "fixed")


def robot(*parts):
    return f'<robot name="r"><link name="base"/>{"".join(parts)}</robot>'


ARM = chain("base", "a1 a2 a3 a4")
HAND = chain("palm", "x1 x2 x3 x4 x5 x6", 0.01) + chain("palm", "y1 y2", 0.01)


@pytest.mark.parametrize(
    ("parts", "tool"),
    [
        ([frame("a4", "ee_link"), frame("a4", "tool_camera_optical_frame", 0.2)], "ee_link"),
        ([frame("a4", "flange tool0"), chain("tool0", "x1", 0.1), frame("x1", "x2")], "tool0"),
        ([frame("a4", "palm"), HAND], "palm"),
        ([frame("a4", "mount"), chain("mount", "LeftFinger"), frame("mount", "cam", 1)], "mount"),
        ([frame("a4", "end"), chain("base", "head_1 head_2"), chain("base", "wheel")], "end"),
    ],
)
def test_the_tool_is_no_camera_and_no_fingertip(parts, tool):
    assert ArmFinder(parse_urdf(robot(ARM, *parts))).arms() == [Arm(tool, ("a1", "a2", "a3", "a4"))]


def test_a_prefix_does_not_make_an_arm_a_gripper():
    names = [f"gripper_arm_{k}" for k in range(6)]
    (arm,) = ArmFinder(parse_urdf(robot(chain("base", " ".join(names))))).arms()
    assert arm.group == tuple(names)


@pytest.mark.filterwarnings("ignore:.*no <inertial>")
def test_two_arms_are_named_and_their_torso_is_held(flexkin, tmp_path):
    arms = [chain("column", f"{s}1 {s}2 {s}3") + frame(f"{s}3", f"{s}_tool0") for s in "lr"]
    (tmp_path / "two.urdf").write_text(robot(chain("base", "column"), *arms))
    command = ("check", "--init", tmp_path / "two.urdf", "-o", tmp_path / "two.yaml", "--force")
    error = flexkin(*command)[2]
    assert "'l_tool0' was taken" in error and "--tcp r_tool0" in error
    assert "was taken" not in flexkin(*command, "--tcp", "r_tool0")[2]
    description = load_description(tmp_path / "two.yaml")
    assert description.actuated == ("r1", "r2", "r3")
    assert description.held == ("column", "l1", "l2", "l3")


def test_a_starter_leaves_the_gripper_out_and_points_to_a_telescope(flexkin, tmp_path):
    path = tmp_path / "arm.yaml"
    out = flexkin("check", "--init", CASES / "init-picks-finger/arm.urdf", "-o", path, "--json")[1]
    assert json.loads(out)["tcp"] == "tool0"
    assert "held joints: grip" in flexkin("check", path)[1]
    flexkin("check", "--init", CASES / "telescope/arm.urdf", "-o", path, "--force")
    assert "`: e1, e2, e3\n" in path.read_text()
