"""The exported C, compiled with warnings as errors, against Python."""

import ctypes
import json
import shutil
import subprocess

import arms
import numpy as np
import pytest
from exported import (
    BAD_INPUT,
    NOT_CONVERGED,
    OK,
    SINGULAR,
    UNREACHABLE,
    UNTOUCHED,
    Exported,
    compile_c,
)
from support import ROOT, write_description

from flexkin_ros import Robot, load
from flexkin_ros.description.loading import load_description

WRENCH, CENTER = [4.0, -3.0, 2.0, 0.1, -0.2, 0.3], [0.02, -0.01, 0.03]
LOAD = [0.5, *CENTER, *WRENCH]
POSES = {
    "ur_like_6r": ([0.3, -1.0, 1.2, -0.8, 1.0, 0.4], 0.5),
    "cobra": ([0.0, 1.3, -1.1, -0.2], 0.5),
    "delta": ([0.4, 0.4, 0.4], 0.5),
}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    done = {}

    def build(name):
        if name not in done:
            robot = load_description(name) if name == "delta" else arms.description(name)
            done[name] = Robot(robot), Exported(robot, tmp_path_factory.mktemp(name))
        return done[name]

    return build


def pendulum(folder, stiffness, **row):
    """2 kg on 0.3 m, level at zero; positive is up."""
    rows = [{"joint": "j", "a": 0.3, "mass": 2, "center": [0.3, 0, 0], **row}]
    document = {
        "dh": {"convention": "standard", "rows": rows},
        "gravity": [0, -9.81, 0],
        "joints": {rows[0]["joint"]: {"servo_stiffness": stiffness}},
    }
    return load_description(write_description(folder, document))


def assert_fails(result, status):
    assert result[0] == status
    assert all((output == UNTOUCHED).all() for output in result[1:])


@pytest.mark.parametrize("name", POSES)
def test_c_matches_python(built, name):
    (robot, c), (middle, spread) = built(name), POSES[name]
    random, close = np.random.default_rng(0), {"rtol": 0, "atol": 1e-9}
    for q in middle + random.uniform(-spread, spread, (25, len(middle))):
        for rigid in (True, False):
            status, tcp, efforts = c.forward(q, LOAD, rigid)
            expected = robot.forward(q, 0.5, WRENCH, rigid, payload_center=CENTER)
            assert status == OK
            np.testing.assert_allclose(tcp, expected.tcp, **close)
            np.testing.assert_allclose(efforts, expected.efforts, **close)
        seed, unbent = q + random.uniform(-0.05, 0.05, len(q)), robot.forward(q, rigid=True).tcp
        for target in (tcp, tcp[:3, 3], unbent):
            status, found = c.inverse(target, seed, LOAD)
            expected = robot.inverse(target, seed, 0.5, wrench=WRENCH, payload_center=CENTER)
            assert status == OK
            np.testing.assert_allclose(found, expected, **close)
    np.testing.assert_allclose(c.forward(middle)[1], robot.forward(middle).tcp, **close)


def test_bad_input_leaves_the_outputs_untouched(built):
    robot, c = built("cobra")
    q, pose = robot.home, robot.forward(robot.home).tcp
    for bad_q in (None, q * np.nan, q + np.inf):
        assert_fails(c.forward(bad_q), BAD_INPUT)
        assert_fails(c.inverse(pose, bad_q), BAD_INPUT)
    for bad_load in ([-1, *LOAD[1:]], [*LOAD[:9], np.nan]):
        assert_fails(c.forward(q, bad_load), BAD_INPUT)
        assert_fails(c.inverse(pose, q, bad_load), BAD_INPUT)
    mirrored, stretched = np.diag([-1, 1, 1, 1]) @ pose, np.diag([1.1, 1, 1, 1]) @ pose
    for bad_target in ([1, np.nan, 1], pose.T, mirrored, stretched):
        assert_fails(c.inverse(bad_target, q), BAD_INPUT)
    assert c.call("forward", q, None, None, None) == BAD_INPUT
    assert c.call("inverse", pose, q, None, None) == BAD_INPUT


def test_each_failure_has_its_status(built):
    (cobra, serial), (delta, parallel) = built("cobra"), built("delta")
    for heavy in ([1e5, *[0] * 9], [1e300, *[0] * 9]):
        assert_fails(serial.forward(cobra.home, heavy), NOT_CONVERGED)
        assert_fails(serial.inverse([1.6, 0, 1], cobra.home, heavy), NOT_CONVERGED)
    assert_fails(parallel.forward(delta.home, [1e4, *[0] * 9]), NOT_CONVERGED)
    for far in (5, 1e300):
        assert_fails(serial.inverse([far, 0, 0], cobra.home), UNREACHABLE)
        assert_fails(parallel.inverse([0, 0, -far], delta.home), UNREACHABLE)
    past_limit = cobra.forward([0.2, 2.9, -2.0, 0.5]).tcp
    assert_fails(serial.inverse(past_limit, [0.2, 2.7, -2.0, 0.5]), UNREACHABLE)


def test_an_answer_on_another_branch_is_refused(built):
    robot, c = built("ur_like_6r")
    random, seed, statuses = np.random.default_rng(0), np.array(POSES["ur_like_6r"][0]), []
    for q in seed + random.uniform(-2, 2, (60, 6)):
        status, found = c.inverse(robot.forward(q).tcp, seed)
        statuses.append(status)
        if status == OK:
            sides = [np.linalg.det(robot.jacobian(at)) for at in (seed, found)]
            assert sides[0] * sides[1] > 0
    assert {OK, SINGULAR} <= set(statuses)


def test_loops_that_cannot_close_are_singular(tmp_path):
    prr3 = load_description("prr3")
    assert_fails(Exported(prr3, tmp_path).forward([-2, 0.3, 2]), SINGULAR)


def test_a_soft_arm_settles_but_is_never_sent_to_an_unstable_balance(tmp_path):
    description = pendulum(tmp_path, 4.0)
    robot, c = Robot(description), Exported(description, tmp_path)
    for q in (-1.5, -0.8, 0.0):  # hanging, where undamped passes would diverge
        status, tcp, _ = c.forward([q])
        assert status == OK
        np.testing.assert_allclose(tcp, robot.forward([q]).tcp, atol=1e-9)
        np.testing.assert_allclose(c.inverse(tcp[:3, 3], [q - 0.2])[1], [q], atol=1e-9)
    upright = [0.3 * np.cos(1.4), 0.3 * np.sin(1.4), 0]
    assert_fails(c.inverse(upright, [1.4]), NOT_CONVERGED)


def test_names_stay_text(tmp_path):
    name = 'a "b" \\ */ ??/ é%s 1'
    c = Exported(pendulum(tmp_path, 100.0, joint=name), tmp_path)
    assert ctypes.c_char_p.in_dll(c.library, "bot_joint_names").value.decode() == name


def test_the_example_builds_and_two_robots_link_together(flexkin, tmp_path):
    status, out, _ = flexkin("export", "cobra", "-o", tmp_path / "new", "--json")
    assert status == 0
    other = pendulum(tmp_path, 100.0).path.rename(tmp_path / "2 *.yaml")
    assert flexkin("export", other, "-o", tmp_path / "new")[0] == 0
    sources = json.loads(out)["source"], tmp_path / "new/robot_2_kinematics.c"
    example, program = ROOT / "examples/exported_cobra.c", tmp_path / "program"
    compile_c("-I", tmp_path / "new", example, *sources, "-o", program)
    *joints, verdict = subprocess.check_output([program], text=True).splitlines()
    assert "misses by 0.000000 mm" in verdict
    q = [float(line.partition(" = ")[2]) for line in joints]
    assert load("cobra").forward(q, 13.6).tcp[:3, 3] == pytest.approx([1.6, 0.39996, 1.1], abs=5e-6)


@pytest.mark.skipif(not shutil.which("nm"), reason="needs nm")
def test_the_object_has_no_mutable_data_and_calls_only_libm(flexkin, tmp_path):
    assert flexkin("export", pendulum(tmp_path, 100.0).path, "-o", tmp_path)[0] == 0
    plain = ["-fno-pie", "-fno-stack-protector", "-c"]
    compile_c(*plain, tmp_path / "robot_kinematics.c", "-o", tmp_path / "robot.o")
    listing = subprocess.check_output(["nm", "-P", tmp_path / "robot.o"], text=True)
    kinds = dict(line.split()[:2] for line in listing.splitlines())
    assert set(kinds.values()) <= set("TtRrU")
    assert all(name.startswith("robot_") for name, kind in kinds.items() if kind in "TR")
    allowed = {"sin", "cos", "atan2", "sqrt", "hypot", "fabs", "fmin", "fmax", "memcpy", "memset"}
    assert {name for name, kind in kinds.items() if kind == "U"} <= allowed


def test_export_refuses_a_bad_name_and_keeps_other_files(flexkin, tmp_path):
    robot = pendulum(tmp_path, 100.0).path
    status, _, error = flexkin("export", robot, "-o", tmp_path, "--name", "../x")
    assert status == 2 and "C identifier" in error
    (tmp_path / "mine_kinematics.c").write_text("int mine;")
    status, _, error = flexkin("export", robot, "-o", tmp_path, "--name", "mine")
    assert status == 2 and "not an export" in error
    assert (tmp_path / "mine_kinematics.c").read_text() == "int mine;"
    assert not (tmp_path / "mine_kinematics.h").exists()
    assert [flexkin("export", robot, "-o", tmp_path)[0] for _ in range(2)] == [0, 0]
