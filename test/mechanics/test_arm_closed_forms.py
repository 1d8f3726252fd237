"""Each kind of give and of load on a one-joint arm, against textbook formulae."""

import numpy as np
import pytest
from support import write_description

from flexkin_ros import BucklingError, UnreachableError, load
from flexkin_ros.poses import pose_error, pose_from_rpy

G, LENGTH, EI = 9.81, 0.8, 5e4
BEAM = {"to": [LENGTH, 0, 0], "EI": EI, "mass_per_length": 0}
URDF = """<robot name="stick">
  <link name="base"/> <link name="tip"/>
  <link name="arm"><inertial><origin xyz="0.3 0 0"/><mass value="{mass}"/></inertial></link>
  <joint name="j" type="{kind}"><parent link="base"/><child link="arm"/><axis xyz="{axis}"/>
    <limit lower="-3" upper="3" effort="1" velocity="1"/></joint>
  <joint name="end" type="fixed"><parent link="arm"/><child link="tip"/>
    <origin xyz="0.8 0 0"/></joint>
</robot>"""


@pytest.fixture
def stick(tmp_path):
    """An arm along x. By default it is weightless and turns about y, so that positive is down."""

    def build(kind="revolute", axis="0 1 0", mass=0, **document):
        urdf = URDF.format(kind=kind, axis=axis, mass=mass)
        return load(write_description(tmp_path, document, urdf))

    return build


def deflection(robot, q=0.0, **loads):
    return pose_error(robot.forward([q], **loads).tcp, robot.forward([q], rigid=True).tcp)


def near(value):
    """Linear theory holds to the square of the slopes, which stay under 1e-3 here."""
    return pytest.approx(value, rel=1e-4)


def test_springs_about_and_along_three_axes_give_the_lever_compliance(stick):
    springs = {"x": 1e6, "y": 2e6, "z": 3e6, "rx": 1e4, "ry": 2e4, "rz": 3e4}
    robot = stick(joints={"j": {"springs": springs}})
    lever = np.eye(6)
    lever[1, 5], lever[2, 4] = LENGTH, -LENGTH
    expected = lever @ np.diag(1 / np.array(list(springs.values()))) @ lever.T
    np.testing.assert_allclose(robot.compliance([0]), expected, atol=1e-14)
    wrench = 0.01 * np.array([3, -2, 4, 1, -2, 3])
    np.testing.assert_allclose(deflection(robot, wrench=wrench), expected @ wrench, rtol=1e-3)


def test_a_cantilever_has_the_textbook_compliance_matrix(stick):
    axial, torsion, about_y, about_z = 1e7, 3e4, 5e4, 8e4
    beam = {"to": [LENGTH, 0, 0], "EA": axial, "GJ": torsion, "EIy": about_y, "EIz": about_z}
    expected = np.diag(LENGTH / np.array([axial, about_z, about_y, torsion, about_y, about_z]))
    expected[[1, 2], [1, 2]] *= LENGTH**2 / 3
    expected[1, 5] = expected[5, 1] = LENGTH**2 / (2 * about_z)
    expected[2, 4] = expected[4, 2] = -(LENGTH**2) / (2 * about_y)
    np.testing.assert_allclose(stick(beams={"arm": beam}).compliance([0]), expected, atol=1e-14)


def test_beams_in_series_bend_as_a_stepped_cantilever(stick):
    outer = 0.5
    root = {**BEAM, "to": [LENGTH - outer, 0, 0]}
    robot = stick(beams={"arm": [root, {**BEAM, "from": root["to"], "EI": EI / 4}]})
    expected = 2 * G * ((LENGTH**3 - outer**3) / (3 * EI) + 4 * outer**3 / (3 * EI))
    assert deflection(robot, payload=2)[2] == near(-expected)


def test_distributed_weight_bends_a_cantilever_and_loads_its_motor(stick):
    robot, weight = stick(mass=50, beams={"arm": {**BEAM, "mass_per_length": 3}}), 3 * G
    assert deflection(robot)[2] == near(-weight * LENGTH**4 / (8 * EI))
    assert deflection(robot)[4] == near(weight * LENGTH**3 / (6 * EI))
    assert robot.forward([0]).efforts[0] == near(-weight * LENGTH**2 / 2)


def test_a_lumped_mass_bends_the_beam_as_far_as_it_sits(stick):
    masses = {"motor": {"link": "arm", "mass": 4, "xyz": [0.2, 0, 0]}}
    robot = stick(beams={"arm": {**BEAM, "carries": {"motor": 0.25}}}, masses=masses)
    assert deflection(robot)[2] == near(-4 * G * 0.2**2 * (3 * LENGTH - 0.2) / (6 * EI))


def test_the_urdf_mass_loads_a_beam_that_names_none(stick):
    robot = stick(mass=4, beams={"arm": {"to": [LENGTH, 0, 0], "EI": EI, "elements": 8}})
    assert deflection(robot)[2] == near(-4 * G * 0.3**2 * (3 * LENGTH - 0.3) / (6 * EI))


def test_an_offset_payload_twists_and_bends(stick):
    beams, center, weight = {"arm": {**BEAM, "GJ": 2e4}}, [0.1, 0.2, 0], 0.1 * G
    moved = deflection(stick(beams=beams), payload=0.1, payload_center=center)
    assert moved[3] == near(-weight * 0.2 * LENGTH / 2e4)
    assert moved[2] == near(-weight * (LENGTH**3 / 3 + 0.1 * LENGTH**2 / 2) / EI)
    described = stick(beams=beams, tcp={"payload_center": center})
    np.testing.assert_allclose(deflection(described, payload=0.1), moved, atol=1e-15)


def test_a_wrench_is_in_base_axes(stick):
    robot = stick(beams={"arm": BEAM})  # at a quarter turn it points down
    moved = deflection(robot, np.pi / 2, wrench=[5, 0, 0, 0, 2, 0])
    assert moved[0] == near(5 * LENGTH**3 / (3 * EI) - 2 * LENGTH**2 / (2 * EI))
    assert robot.forward([np.pi / 2], wrench=[5, 0, 0, 0, 2, 0]).efforts[0] == near(5 * LENGTH - 2)


def test_the_sag_follows_gravity(stick):
    moved = deflection(stick(beams={"arm": BEAM}, gravity=[0, 3, 4]), payload=2)
    assert moved[1:3] == near(2 * np.array([3, 4]) * LENGTH**3 / (3 * EI))


@pytest.mark.parametrize("travel", [-0.3, 0.0, 0.5])
def test_a_slide_offsets_its_beam_or_lengthens_it(stick, travel):
    slide = {"kind": "prismatic", "axis": "1 0 0"}
    offset = stick(**slide, beams={"arm": BEAM}, joints={"j": {"stiffness": 1e5}})
    assert deflection(offset, travel, payload=2)[2] == near(-2 * G * LENGTH**3 / (3 * EI))
    assert deflection(offset, travel, wrench=[7, 0, 0, 0, 0, 0])[0] == near(7 / 1e5)
    boom = stick(**slide, beams={"arm": {**BEAM, "follows_travel": True, "mass_per_length": 3}})
    free = LENGTH + travel
    expected = 2 * G * free**3 / (3 * EI) + 3 * G * free**4 / (8 * EI)
    assert deflection(boom, travel, payload=2)[2] == near(-expected)


@pytest.mark.parametrize("key", ["stiffness", "servo_stiffness"])
@pytest.mark.parametrize("angle", [-0.9, 0.0, 0.7, 1.3])
def test_a_soft_joint_misses_by_tens_of_degrees_and_is_compensated(stick, key, angle):
    robot = stick(mass=2, joints={"j": {key: 8.0}})
    torque = 2 * G * 0.3 * np.cos(angle)
    command = angle - torque / 8.0
    tip = LENGTH * np.array([np.cos(angle), 0, -np.sin(angle)])
    state = robot.forward([command])
    np.testing.assert_allclose([*state.tcp[:3, 3], *state.efforts], [*tip, -torque], atol=1e-9)
    np.testing.assert_allclose(robot.inverse(tip, [angle]), [command], atol=1e-8)


def test_a_balance_that_the_arm_would_fall_from_is_not_commanded(stick):
    robot, angle = stick(mass=2, joints={"j": {"servo_stiffness": 4.0}}), -1.4
    with pytest.raises((BucklingError, UnreachableError)):
        robot.inverse(LENGTH * np.array([np.cos(angle), 0, -np.sin(angle)]), [angle])


def test_an_upright_column_buckles_at_eulers_load(stick):
    robot = stick(beams={"arm": {**BEAM, "EI": 50, "elements": 4}})
    critical = np.pi**2 * 50 / (4 * LENGTH**2) / G
    assert np.abs(deflection(robot, -np.pi / 2, payload=0.97 * critical)).max() < 1e-6
    with pytest.raises(BucklingError, match="'arm'") as caught:
        robot.forward([-np.pi / 2], payload=2 * critical)
    assert caught.value.load_fraction == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("convention", ["modified", "standard"])
def test_a_dh_table_gives_the_product_of_its_rows(tmp_path, convention):
    random = np.random.default_rng(0)
    table, q = random.uniform(-1, 1, (4, 4)), random.uniform(-1, 1, 4)
    rows = [dict(zip(("a", "alpha", "d", "theta"), row, strict=True)) for row in table.tolist()]
    rows = [{**row, "mass": 1.0} for row in rows]
    rows[2]["type"] = "prismatic"
    robot = load(write_description(tmp_path, {"dh": {"convention": convention, "rows": rows}}))
    expected = np.eye(4)
    for k, (a, alpha, d, theta) in enumerate(table):
        along_x = pose_from_rpy([a, 0, 0], [alpha, 0, 0])
        along_z = pose_from_rpy([0, 0, d + q[k] * (k == 2)], [0, 0, theta + q[k] * (k != 2)])
        expected = expected @ (along_x @ along_z if convention == "modified" else along_z @ along_x)
    np.testing.assert_allclose(robot.forward(q).tcp, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("convention", "rows"),
    [
        ("standard", [{"a": LENGTH, "mass": 0}]),
        ("modified", [{"mass": 0}, {"a": LENGTH, "mass": 0}]),
    ],
)
def test_a_dh_link_takes_a_beam(tmp_path, convention, rows):
    dh = {"convention": convention, "rows": rows}
    robot = load(write_description(tmp_path, {"dh": dh, "beams": {"link1": BEAM}}))
    height = robot.forward(np.zeros(len(rows)), payload=2).tcp[2, 3]
    assert height == near(-2 * G * LENGTH**3 / (3 * EI))
