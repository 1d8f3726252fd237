"""Closed loops against the Delta's closed forms, finite differences and the reference solver."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import columns, read_csv, shared

import flexkin_ros
from flexkin_ros.description.loading import load_description, revise
from flexkin_ros.description.parameters import parameters, with_parameters
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.poses import pose_error

points = st.tuples(st.floats(-0.13, 0.13), st.floats(-0.13, 0.13), st.floats(-0.44, -0.33))


@pytest.fixture(scope="module")
def delta():
    return flexkin_ros.load("delta")


def closed_form_inverse(point):
    azimuths = np.radians([0, 120, 240])
    x = point[0] * np.cos(azimuths) + point[1] * np.sin(azimuths) - 0.06
    y, z = point[1] * np.cos(azimuths) - point[0] * np.sin(azimuths), point[2]
    reach = (x**2 + y**2 + z**2 + 0.15**2 - 0.4**2) / 0.3
    return np.arctan2(-z, x) - np.arccos(reach / np.hypot(x, z))


@given(points)
def test_rigid_kinematics_match_the_closed_form(delta, point):
    q = closed_form_inverse(point)
    assert delta.forward(q, rigid=True).tcp[:3, 3] == pytest.approx(point, abs=1e-10)
    assert delta.inverse(point, rigid=True) == pytest.approx(q, abs=1e-9)


@given(points, st.floats(0, 2))
def test_compensated_ik_puts_the_loaded_tool_on_the_target(delta, point, payload):
    q = delta.inverse(point, payload=payload)
    assert delta.forward(q, payload).tcp[:3, 3] == pytest.approx(point, abs=1e-9)


def test_a_whole_turn_of_a_motor_changes_nothing(delta):
    turned = delta.forward(delta.home + np.array([2 * np.pi, 0, -4 * np.pi])).tcp
    assert turned == pytest.approx(delta.forward(delta.home).tcp, abs=1e-9)


def test_rows_of_poses_give_what_single_calls_do(delta):
    rows = np.random.default_rng(0).uniform(0, 1, (5, 3))
    many = delta.forward(rows, 0.5)
    assert many.tcp == pytest.approx(np.array([delta.forward(q, 0.5).tcp for q in rows]))
    assert many.efforts == pytest.approx(np.array([delta.forward(q, 0.5).efforts for q in rows]))


def test_efforts_do_the_work_of_a_wrench(delta):
    q, wrench = [0.2, 0.5, 0.7], np.array([3.0, -2, 5, 0, 0, 0])
    extra = delta.forward(q, wrench=wrench, rigid=True).efforts - delta.forward(q, rigid=True)[1]
    assert extra == pytest.approx(-delta.jacobian(q, rigid=True).T @ wrench)


def test_sag_and_frequencies_match_the_reference_solver(delta):
    first = read_csv(shared("reference/delta/b_pick.csv"))[:1]
    tcp = delta.forward(columns(first, delta.actuated_joints)[0], 0.5).tcp
    assert tcp[:3, 3] == pytest.approx(columns(first, ["tcp_x", "tcp_y", "tcp_z"])[0], abs=1e-6)
    assert delta.natural_frequencies(delta.home, 1, payload=0.5) == pytest.approx([16], abs=0.5)


def test_an_unreachable_target_gives_the_residual_and_the_joint(delta):
    with pytest.raises(flexkin_ros.UnreachableError, match="motor_") as caught:
        delta.inverse([0, 0, -0.2])
    assert caught.value.residual == pytest.approx(0.063, abs=0.002)


def test_derivatives_match_finite_differences():
    description = load_description("delta")
    names = ["arm_1.EIy", "forearm_end_2.x", "mount_3.yaw", "motor_1.zero", "wrist_1.offset"]
    statics = Statics(Model(description, variables=names))
    model, q = statics.model, np.array([0.2, 0.5, 0.7])
    load, reader = model.pack_load(0.5), model.kernel({"readings": model.readings})
    exact = statics.sensitivity(statics.solve(q, load).state, load)

    def observe():
        rest = statics.solve(q, load)
        reader["x"][:], reader["variable"][:] = rest.state[: model.count], statics.values
        reader.step()
        return rest.tcp, reader["readings"].copy(), rest.efforts

    for inputs, response in (
        (q, exact.motors),
        (load, exact.load),
        (statics.values, exact.variables),
    ):
        for k, middle in enumerate(inputs.copy()):
            inputs[k] = middle + 1e-4
            high = observe()
            inputs[k] = middle - 1e-4
            low = observe()
            inputs[k] = middle
            assert response.tcp[:, k] == pytest.approx(pose_error(high[0], low[0]) / 2e-4, abs=1e-7)
            assert response.readings[:, k] == pytest.approx((high[1] - low[1]) / 2e-4, abs=1e-6)
            assert response.efforts[:, k] == pytest.approx((high[2] - low[2]) / 2e-4, abs=1e-5)


def test_setting_a_parameter_leaves_its_aliased_twins_alone():
    changed = parameters(with_parameters(load_description("delta"), {"arm_2.EIy": 30.0}))
    assert [changed[f"arm_{k}.EIy"] for k in (1, 2, 3)] == [25.56, 30.0, 25.56]


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"joints": {"forearm_end_1": {"offset": {"xyz": [2, 0, 0]}}}}, "mm open"),
        ({"joints": {"swing_1": {"passive": False}}, "sensors": None}, "tie driven joints"),
        (
            {"joints": {"motor_1": {"passive": True, "encoder": None, "drive": None}}},
            "nothing holds",
        ),
        ({"loops": {"wrist_1": None}}, "needs a loop"),
    ],
)
def test_a_loop_that_cannot_work_is_explained(changes, complaint):
    with pytest.raises(flexkin_ros.DescriptionError, match=complaint):
        flexkin_ros.Robot(revise(load_description("delta"), changes))
