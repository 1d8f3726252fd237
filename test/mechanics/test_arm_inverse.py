"""Compensated IK on serial arms: round trips, branches, limits and refusals."""

import numpy as np
import pytest
from arms import PAYLOADS, arm, random_joints

from flexkin_ros import UnreachableError
from flexkin_ros.poses import pose_error

ELBOW_UP = np.array([0.3, -1.0, 1.2, -0.8, 1.0, 0.4])


def assert_arrives(robot, q, target, payload):
    lower, upper = robot.limits
    assert (lower <= q).all() and (q <= upper).all()
    reached = robot.forward(q, payload).tcp
    if np.shape(target) == (3,):
        assert np.linalg.norm(reached[:3, 3] - target) < 1e-6
    else:
        assert np.linalg.norm(pose_error(target, reached).reshape(2, 3), axis=1).max() < 1e-6


@pytest.mark.parametrize("name", PAYLOADS)
def test_a_thousand_poses_come_back_within_a_micrometre_and_microradian(name):
    robot, payload = arm(name), PAYLOADS[name]
    joints = random_joints(robot, 1000)
    spread = np.minimum(1, robot.limits[1] - robot.limits[0])
    seeds = joints + spread * np.random.default_rng(1).uniform(-0.1, 0.1, joints.shape)
    targets = robot.forward(joints, payload).tcp
    for q, seed, target in zip(joints, seeds, targets, strict=True):
        answer = robot.inverse(target, seed, payload)
        assert_arrives(robot, answer, target, payload)
        assert np.abs(answer - q).max() < 0.7  # near a singularity the joints are not unique
    for seed, point in zip(seeds[:100], targets[:100, :3, 3], strict=True):
        assert_arrives(robot, robot.inverse(point, seed, payload), point, payload)


def test_the_soft_servos_do_miss_by_tens_of_degrees():
    robot = arm("soft_so101")
    bent, unbent = (robot.forward(robot.home, 0.2, rigid=rigid).tcp for rigid in (False, True))
    assert np.linalg.norm(pose_error(bent, unbent)[3:]) > np.radians(30)


@pytest.mark.parametrize("name", ["ur_like_6r", "panda", "cobra"])
def test_poses_are_found_without_a_seed(name):
    robot, payload = arm(name), PAYLOADS[name]
    for target in robot.forward(random_joints(robot, 5, seed=2), payload).tcp:
        reached = robot.forward(robot.inverse(target, payload=payload), payload).tcp
        np.testing.assert_allclose(reached[:3, 3], target[:3, 3], atol=1e-6)


@pytest.mark.parametrize("joint", [2, 4], ids=["elbow", "wrist"])
@pytest.mark.parametrize("angle", [1e-2, 1e-4, 0.0])
def test_near_singular_poses_are_met(joint, angle):
    robot, q = arm("ur_like_6r"), ELBOW_UP.copy()
    q[joint] = angle
    target = robot.forward(q, 3).tcp
    assert_arrives(robot, robot.inverse(target, q + 0.05, 3), target, 3)


@pytest.mark.parametrize("side", [1, -1])
def test_the_elbow_stays_on_the_seeds_side(side):
    robot = arm("planar_2r")
    for point in ([0.8, 0, 0.2], [0.4, 0, -0.5], [1.05, 0, 0]):
        q = robot.inverse(point, [0, 0.4 * side], 2)
        assert np.sign(q[1]) == side
        assert_arrives(robot, q, np.array(point), 2)


def test_a_redundant_arm_works_around_a_limit_and_leaves_its_gripper():
    robot = arm("panda")
    q = np.array([robot.limits[1][0], 0.6, 0.3, -1.8, 0.2, 1.9, 0.5, 0.02])
    target = robot.forward(q + 0.1 * np.eye(8)[0], 3).tcp
    answer = robot.inverse(target, q, 3)
    assert_arrives(robot, answer, target, 3)
    assert answer[-1] == 0.02


def test_a_wrench_and_an_offset_payload_are_compensated():
    robot = arm("ur_like_6r")
    loads = {"payload": 2, "wrench": [30, -20, 10, 1, 2, -3], "payload_center": [0.05, 0, 0.1]}
    target = robot.forward(ELBOW_UP, rigid=True).tcp
    q = robot.inverse(target, ELBOW_UP, **loads)
    assert np.abs(q - ELBOW_UP).max() > 1e-3
    np.testing.assert_allclose(robot.forward(q, **loads).tcp, target, atol=1e-9)


def test_a_target_out_of_reach_gives_the_residual_and_the_elbow():
    robot = arm("planar_2r")
    stretched = robot.forward([0, 0], rigid=True).tcp[:3, 3]
    with pytest.raises(UnreachableError, match=r"misses by .* mm.*'j2'") as caught:
        robot.inverse(stretched + np.array([0.3, 0, 0]), [0, 0.5], rigid=True)
    assert caught.value.residual == pytest.approx(0.3, abs=1e-4)
    assert caught.value.joint == "j2"


def test_a_target_behind_a_limit_names_that_joint():
    robot = arm("cobra")
    q = np.array([0.2, 2.9, -2.0, 0.5])
    with pytest.raises(UnreachableError, match="'j2' is at its upper limit") as caught:
        robot.inverse(robot.forward(q).tcp, q - [0, 0.2, 0, 0])
    assert caught.value.joint == "j2"
    assert caught.value.residual > 0 or caught.value.angle_residual > 0
