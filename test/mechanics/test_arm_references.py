"""Serial arms against independent solvers, and the mistakes that their users make."""

import numpy as np
import pytest
from arms import PUBLIC, REFERENCE, arm, public_description, random_joints
from support import columns, read_csv, shared, write_description

from flexkin_ros import DescriptionError, FlexkinWarning, InputError, Robot, load
from flexkin_ros.poses import pose_error, pose_from_quaternion


@pytest.mark.parametrize("name", ["planar_2r", "ur_like_6r"])
def test_the_deflected_pose_matches_corotational_beams(name):
    robot, cases = arm(name), read_csv(REFERENCE / name / "cases.csv")
    poses = columns(cases, ["x", "y", "z", "qx", "qy", "qz", "qw"])
    unbent = columns(cases, ["rigid_x", "rigid_y", "rigid_z"])
    for k, q in enumerate(columns(cases, robot.actuated_joints)):
        expected = pose_from_quaternion(poses[k, :3], poses[k, 3:])
        rigid = robot.forward(q, rigid=True).tcp
        np.testing.assert_allclose(rigid[:3, 3], unbent[k], atol=1e-9)
        sag = pose_error(expected, rigid)
        miss = pose_error(expected, robot.forward(q, cases["payload"][k]).tcp)
        for part in (slice(0, 3), slice(3, 6)):
            assert np.linalg.norm(miss[part]) <= max(1e-3 * np.linalg.norm(sag[part]), 1e-6)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_urdf_has_pinocchios_pose_and_gravity_torques(name):
    pinocchio = pytest.importorskip("pinocchio")
    description = public_description(name)
    robot, model = Robot(description), pinocchio.buildModelFromUrdf(str(description.urdf_path))
    data, frame = model.createData(), model.getFrameId(description.tcp.link)
    # Pinocchio gives a mimic joint a coordinate of its own; here they all copy one to one.
    joints = [description.joints[joint] for joint in model.names[1:]]
    drivers = [joint.mimic.joint if joint.mimic else joint.name for joint in joints]
    spread = np.equal.outer(drivers, robot.actuated_joints).astype(float)
    for q in random_joints(robot, 20):
        pinocchio.framesForwardKinematics(model, data, spread @ q)
        state = robot.forward(q)
        np.testing.assert_allclose(state.tcp, data.oMf[frame].homogeneous, atol=1e-10)
        torques = pinocchio.computeGeneralizedGravity(model, data, spread @ q)
        np.testing.assert_allclose(state.efforts, torques @ spread, atol=1e-9)


def test_missing_inertials_get_a_warning_that_says_what_it_costs():
    with pytest.warns(FlexkinWarning, match="link_1.*missing from the sag"):
        load(shared("public/urdf/fanuc_m10ia.urdf"), tcp="tool0")


def test_the_compliance_under_load_matches_finite_differences():
    robot, wrench = arm("ur_like_6r"), np.array([20.0, -10, 30, 2, -1, 3])
    q = random_joints(robot, 1)[0]
    moves = [
        pose_error(robot.forward(q, 3, wrench + step).tcp, robot.forward(q, 3, wrench - step).tcp)
        for step in 0.1 * np.eye(6)
    ]
    np.testing.assert_allclose(robot.compliance(q, 3, wrench), np.array(moves).T / 0.2, atol=1e-9)


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"joints": {"j1": {"stiffness": -5}}}, r"joints\.j1\.stiffness: must be positive"),
        ({"joints": {"j1": {"stiffness": float("nan")}}}, r"line \d+: .nan is not a finite"),
        ({"joints": {"j1": {"stifness": 5}}}, "'stifness'.*did you mean 'stiffness'"),
        ({"beams": {"fore_arm": {"to": [1, 0, 0]}}}, "link 'fore_arm'.*did you mean 'forearm'"),
    ],
)
def test_a_bad_description_is_refused_with_its_cause(tmp_path, document, message):
    urdf = (REFERENCE / "planar_2r/arm.urdf").read_text()
    with pytest.raises(DescriptionError, match=message):
        load(write_description(tmp_path, document, urdf))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda robot: robot.forward([0, 0, 0]), r"needs 2 values \(j1, j2\), got 3"),
        (lambda robot: robot.forward([0, np.nan]), "q must be finite"),
        (lambda robot: robot.forward([0, 0], payload=-1), "payload must be"),
        (lambda robot: robot.forward([0, 0], payload=np.nan), "payload must be finite"),
        (lambda robot: robot.forward([0, 0], wrench=[1, 2, 3]), "wrench needs 6 values"),
        (lambda robot: robot.inverse([0.5, np.nan, 0], [0, 1]), "target must be finite"),
        (lambda robot: robot.inverse([0.5, 0, 0], [0]), "seed needs 2 values"),
        (lambda robot: robot.inverse(2 * np.eye(4), [0, 1]), "not a pose"),
    ],
)
def test_bad_arguments_are_refused_with_their_cause(call, message):
    with pytest.raises(InputError, match=message):
        call(arm("planar_2r"))
