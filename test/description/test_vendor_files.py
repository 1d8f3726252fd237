"""Robots' files as vendors and CAD exporters write them."""

import json
import math
import re
import shutil
import warnings

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation
from support import ROOT, write_description

from flexkin_ros import DescriptionError, FlexkinWarning, load
from flexkin_ros.description.loading import load_description
from flexkin_ros.description.packages import find_package
from flexkin_ros.description.urdf import parse_urdf
from flexkin_ros.poses import pose_from_rpy
from flexkin_ros.visualization.tcp_frame import robot_description

CASES = ROOT / "test/data/robots"
QUATERNION = (CASES / "quaternion-origin/arm.urdf").read_text()


def edited(folder, case, old, new):
    """A copy of a case's folder, with `old` replaced in each file."""
    for path in (CASES / case).iterdir():
        (folder / path.name).write_text(path.read_text().replace(old, new))
    return folder


def package(folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "package.xml").write_text(f"<package><!-- <name>x</name> --><name>{name}</name>")
    return folder


def test_xacro_arguments_are_taken_anywhere_and_recorded(flexkin, tmp_path):
    pytest.importorskip("xacro")
    xacro = CASES / "xacro-args/arm.xacro"
    path = tmp_path / "arm.yaml"
    assert "give prefix:=VALUE" in flexkin("check", xacro)[2]
    assert flexkin("check", "prefix:=a_", "--init", xacro, "reach:=0.50", "-o", path)[0] == 0
    document = yaml.safe_load(path.read_text())
    assert document["xacro_args"] == {"prefix": "a_", "reach": "0.50"}
    assert document["group"] == ["a_j1", "a_j2", "a_j3"]
    out = flexkin("fk", path, 0, 0, "reach:=1", 0, "--json")[1]
    assert json.loads(out)["tcp"]["xyz"] == pytest.approx([1.4, 0, 0.2])
    with pytest.warns(FlexkinWarning, match="'rech' .did you mean 'reach'"):
        assert load(xacro, xacro_args={"prefix": "", "rech": 1}).actuated_joints[0] == "j1"
    assert "not a xacro" in flexkin("check", "cobra", "a:=b")[2]


def test_a_xacro_finds_its_package_with_nothing_sourced(tmp_path):
    pytest.importorskip("xacro")
    folder = shutil.copytree(CASES / "xacro-find", tmp_path / "clone")
    with pytest.raises(DescriptionError, match="xacro: package 'my_arm' was not found; source"):
        load(folder / "arm.xacro")
    package(folder, "my_arm")
    assert load(folder / "arm.xacro").actuated_joints == ["j1", "j2", "j3"]


def test_packages_are_found_in_the_workspace_and_installed_ones_come_first(tmp_path, monkeypatch):
    file = package(tmp_path / "src/cell/bringup", "bringup") / "arm.yaml"
    gripper = package(tmp_path / "src/vendor/hand-main", "hand")
    assert find_package("hand", file) == gripper
    twin = package(tmp_path / "src/old", "hand")
    with pytest.raises(DescriptionError, match="is both in"):
        find_package("hand", file)
    (twin / "COLCON_IGNORE").touch()
    assert find_package("hand", file) == gripper
    (tmp_path / "install/share/hand").mkdir(parents=True)
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path / "install"))
    assert find_package("hand", file) == tmp_path / "install/share/hand"


def test_an_origin_may_be_a_quaternion():
    tcp = load(CASES / "quaternion-origin/arm.urdf").forward([0]).tcp
    assert np.allclose(tcp[:3, 3], [0, 1, 0])
    for pitch in (0.4, np.pi / 2, -np.pi / 2, np.pi / 2 - 1e-15):
        turn = Rotation.from_euler("xyz", [0.3, pitch, -1.1])
        text = QUATERNION.replace("0 0 0.7071068 0.7071068", " ".join(map(str, turn.as_quat())))
        rpy = parse_urdf(text).joints["j"].rpy
        assert np.allclose(pose_from_rpy(rpy=rpy)[:3, :3], turn.as_matrix(), atol=1e-12)
    with pytest.raises(DescriptionError, match="both rpy and quat_xyzw"):
        parse_urdf(QUATERNION.replace("quat_xyzw", 'rpy="0 0 0" quat_xyzw'))


def test_limits_of_urdf_1_2_and_unset_ones():
    given = 'velocity="-1" acceleration="5" deceleration="3" jerk="90"'
    limits = parse_urdf(QUATERNION.replace('velocity="1"', given)).joints["j"].limits
    assert (limits.velocity, limits.acceleration) == (math.inf, 3)
    assert np.isinf(load_description(CASES / "effort-minus-one/arm.yaml").limit("effort")).all()


@pytest.mark.parametrize("name", ["arm", "planar"])
def test_a_floating_base_is_held(name):
    with pytest.warns(FlexkinWarning, match="joint 'root' is held fixed"):
        description = load_description(CASES / f"floating-joint/{name}.urdf")
    assert description.actuated == ("j1", "j2", "j3")
    assert not parse_urdf(robot_description(description)).joints["root"].frozen


def test_masses_in_millimetres_are_doubted(tmp_path):
    with pytest.warns(FlexkinWarning, match="link 'l3' is 150 m"):
        load(CASES / "misplaced-mass/arm.urdf", "tool0")
    with pytest.warns(FlexkinWarning, match="inertia of l1, l2, l3"):
        load(edited(tmp_path, "controller-base", '"0.002"', '"2000"') / "arm.yaml")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        load(CASES / "controller-base/arm.yaml")


@pytest.mark.parametrize("kind", ["hinge", "ball"])
def test_the_cure_for_a_sideways_gap_closes_the_loop(tmp_path, kind):
    path = edited(tmp_path, "loop-side-offset", "hinge", kind) / "arm.yaml"
    with pytest.raises(DescriptionError, match=r"4 mm open.*along the hinge's axis") as caught:
        load(path)
    cure = re.search("write `(.*)`", str(caught.value))[1]
    path.write_text(path.read_text().replace("joints:\n", f"joints:\n  {cure}\n"))
    assert load(path).actuated_joints == ["rm", "lm"]


@pytest.mark.parametrize("angle", ["3.14", "3.141", "3.142", "-3.14"])
def test_a_rounded_angle_is_named(tmp_path, angle):
    with pytest.raises(DescriptionError, match=rf"3.14159265359 for {angle} in .* joint 'lm'"):
        load(edited(tmp_path, "loop-rounded-pi", "3.14", angle) / "2dp.yaml")


def test_a_wrong_length_is_not_blamed_on_a_rounded_angle(tmp_path):
    with pytest.raises(DescriptionError, match="check the lengths"):
        load(edited(tmp_path, "loop-rounded-pi", '"-0.05 0 0"', '"-5 0 0"') / "2dp.yaml")


def test_other_formats_are_named(flexkin, tmp_path):
    sdf = CASES / "sdf/model.sdf"
    (tmp_path / "scene.xml").write_text("<mujoco/>")
    assert "SDF is not read" in flexkin("check", sdf)[2]
    assert "SDF is not read" in flexkin("check", write_description(tmp_path, {"urdf": str(sdf)}))[2]
    assert "MJCF is not read" in flexkin("check", "--init", tmp_path / "scene.xml")[2]
