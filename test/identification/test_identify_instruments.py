"""Planes, anchors, stations and markers; and tables as other people name their columns."""

import json

import hand_arm
import numpy as np
import pytest
from hand_arm import NOISE, ROBOT, STIFFNESS
from support import write_description
from surveys import TRACKER, report

from flexkin_ros.description.loading import load_description
from flexkin_ros.errors import InputError
from flexkin_ros.identification import identify
from flexkin_ros.identification.reading import read_measurements

Q, PAYLOAD, _ = hand_arm.poses(40)
ANGLES = hand_arm.link_angles(Q, PAYLOAD)
POINTS = hand_arm.points(ANGLES)
NORMAL = np.array([0.06, 0.0, 1.0]) / np.hypot(0.06, 1)


def noisy(values):
    return np.random.default_rng(1).normal(values, NOISE)


def table(folder, q=Q, payload=PAYLOAD, **measured):
    return hand_arm.write(folder / "m.csv", j1__j2__j3=q, payload=payload, **measured)


def assert_stiffness(found):
    for name, stiffness in STIFFNESS.items():
        assert found["parameters"][name]["value"] == pytest.approx(stiffness, rel=0.05)


@pytest.mark.parametrize("column", ["height", "z"])
def test_heights_alone(flexkin, tmp_path, column):
    found = report(flexkin, ROBOT, table(tmp_path, **{column: noisy(POINTS @ NORMAL + 0.3)}))
    assert_stiffness(found)
    assert found["stations"][0]["normal"] == pytest.approx(NORMAL, abs=1e-4)
    assert found["stations"][0]["base_height"] == pytest.approx(0.3, abs=1e-4)


@pytest.mark.parametrize("planes", [1, 2])
def test_touches_of_a_plane(flexkin, tmp_path, planes):
    level = 0.1 * (np.arange(40) % planes)
    q = np.column_stack([Q[:, 0], np.zeros(40), 0.6 + Q[:, 2]])
    for _ in range(40):  # lower the shoulder until the tool touches
        q[:, 1] += hand_arm.points(hand_arm.link_angles(q, PAYLOAD)) @ NORMAL - level
    if planes == 1:
        found = report(flexkin, ROBOT, table(tmp_path, q), "--plane")
    else:
        found = report(flexkin, ROBOT, table(tmp_path, q, plane=level))
    assert_stiffness(found)
    heights = [station["base_height"] for station in found["stations"]]
    assert heights == pytest.approx([0, -0.1][:planes], abs=1e-4)


def test_with_the_plane_flag_z_alone_is_the_height_and_positions_are_said_to_be_unused(tmp_path):
    description = load_description(ROBOT)
    data = read_measurements(description, table(tmp_path, z=POINTS[:, 2]), plane=True)
    assert data.position[:, 0] == pytest.approx(POINTS[:, 2])
    assert "`z` is read as the tool's height above the plane." in data.notes
    data = read_measurements(description, table(tmp_path, x__y__z=POINTS), plane=True)
    assert not data.position[:, 0].any()
    assert "Not used, since --plane fits heights alone: x, y, z." in data.notes


@pytest.mark.parametrize("zero", [0, -0.4])
def test_a_draw_wire(flexkin, tmp_path, zero):
    anchor = [0.8, -0.3, -0.2]
    lengths = noisy(np.linalg.norm(POINTS - anchor, axis=1) + zero)
    found = report(flexkin, ROBOT, table(tmp_path, distance=1e3 * lengths), "--length-unit", "mm")
    assert_stiffness(found)
    assert found["stations"][0]["anchor"] == pytest.approx(anchor, abs=3e-4)
    assert found["parameters"]["anchor.zero"]["value"] == pytest.approx(zero, abs=3e-4)


def test_markers_on_tool_and_arm_seen_from_two_stations(flexkin, tmp_path):
    places = {"a": [0.02, 0.05, 0], "b": [0, -0.04, 0.03], "l2": [0.3, 0.02, 0.05]}
    points = [hand_arm.points(ANGLES, places[name]) for name in "ab"]
    points = np.hstack([*points, hand_arm.points(ANGLES, on_upper_arm=places["l2"])]).reshape(-1, 3)
    moved = np.arange(120) >= 60
    points[moved] = points[moved] @ TRACKER[:3, :3].T + TRACKER[:3, 3]
    labels = {"marker": [*places] * 40, "station": np.where(moved, "door", "wall")}
    labels["station"][-1] = "Door"
    data = table(tmp_path, Q.repeat(3, 0), PAYLOAD.repeat(3), x__y__z=noisy(points), **labels)
    found = report(flexkin, ROBOT, data, "--fit-rows", 30)
    assert_stiffness(found)
    assert found["fitted_rows"] == 90 and found["errors"]["position"]["after"]["rms"] < 3 * NOISE
    for name, place in places.items():
        fitted = [found["parameters"][f"marker[{name}].{axis}"]["value"] for axis in "xyz"]
        assert fitted == pytest.approx(place, abs=1e-4)
    assert [station["station"] for station in found["stations"]] == ["wall", "door"]
    assert found["stations"][1]["xyz"] == pytest.approx(TRACKER[:3, 3], abs=1e-4)
    status, _, err = flexkin("identify", ROBOT, data, "--fit-rows", "1-10")
    assert status == 2 and "no fitted row is of station 'door'" in err


@pytest.mark.parametrize(
    ("headers", "layout", "labels"),
    [
        ("m1_x__m1_y__m1_z__m2_x__m2_y__m2_z", {}, ["m1", "m2"]),
        ("X1__Y1__Z1__X2__Y2__Z2", {}, ["1", "2"]),
        (
            "ax__ay__az__bx__by__bz",
            {"position_columns": ["ax", "ay", "az", "bx", "by", "bz"]},
            ["a", "b"],
        ),
    ],
)
def test_markers_side_by_side(tmp_path, headers, layout, labels):
    points = np.hstack([POINTS, POINTS + 0.1])
    points[0, 3] = np.nan
    data = read_measurements(
        load_description(ROBOT), table(tmp_path, **{headers: points}), **layout
    )
    assert data.markers == labels and data.rows[:3].tolist() == [2, 3, 3]
    assert data.position[data.marker == labels[1]] == pytest.approx(POINTS[1:] + 0.1)


@pytest.mark.parametrize("kind", ["height", "distance", "marker"])
def test_derivatives_of_each_instrument_match_finite_differences(tmp_path, kind):
    measured = {kind: np.ones(8), "station": ["a", "b"] * 4, "approach": [1, 1, -1, -1] * 2}
    if kind == "marker":
        measured.update(marker=["tip"] * 4 + ["l2"] * 4, x__y__z=np.zeros((8, 3)))
    description = load_description(hand_arm.FOLDER / "true_stiffness.yaml")
    data = read_measurements(description, table(tmp_path, Q[:8], PAYLOAD[:8], **measured))
    predictor = identify._predictor(description, data, ["stiffness", "backlash", "j2.*l"], False)
    spreads = np.minimum([unknown.prior_std for unknown in predictor.unknowns], 1)
    random = np.random.default_rng(0)
    guess = predictor.moved(predictor.nominal(), 0.1 * spreads * random.random(len(spreads)))
    problem = predictor.linearise(guess, data)
    if kind == "marker":  # positions are compared in base axes, which turn with a frame
        spreads[predictor.roles == "instrument"] = 0
    step = 1e-5 * spreads * random.normal(size=len(spreads))
    ahead, behind = (predictor.linearise(predictor.moved(guess, s), data) for s in (step, -step))
    measured = np.isfinite(problem.residual)
    change = (behind.residual - ahead.residual)[measured] / 2
    assert change == pytest.approx((problem.jacobian @ step)[measured], rel=1e-5, abs=1e-12)


@pytest.mark.parametrize(
    ("header", "layout"),
    [
        ("q1 [deg],q2 [deg],q3 [deg],x,y,z", {}),
        ("q[0],q[1],q[2],x,y,z", {"angle_unit": "deg"}),
        ("J0_deg,J1_deg,J2_deg,x,y,z", {}),
        ("waist_deg,upper_deg,fore_deg,x,y,z", {"joint_columns": ["waist", "upper", "fore"]}),
        ("", {"columns": ["j1", "j2", "j3", "x", "y", "z"], "angle_unit": "deg"}),
        ("a,b,c,d,e,f", {"columns": ["q1 [deg]", "q2 [deg]", "q3 [deg]", "x", "y", "z"]}),
    ],
)
def test_joints_under_other_names_or_none(tmp_path, header, layout):
    rows = np.hstack([np.degrees(Q), POINTS])
    np.savetxt(tmp_path / "m.csv", rows, delimiter=",", header=header, comments="")
    data = read_measurements(load_description(ROBOT), tmp_path / "m.csv", **layout)
    assert np.hstack([data.q, data.position]) == pytest.approx(np.hstack([Q, POINTS]))


@pytest.mark.parametrize(
    ("header", "layout", "cause"),
    [
        ("", {}, "--columns j1,j2,j3,x,y,z"),
        ("", {"columns": ["j1", "j2", "j3", "z"]}, "row 1: 6 cells, but 4 column names"),
        ("q1,q2,q3,a1,a2,a3", {}, "could start at q1 or a1"),
        ("q1,q2,q4,x,y,z", {}, "no column for j1, j2, j3.*--joint-columns"),
        ("a,b,c,x,y,z", {"joint_columns": ["a", "b"]}, "needs 3 different columns"),
        ("j1,j2,j3,height,distance,note", {}, "both a height and a distance"),
        ("j1,j2,j3,distance,b,c", {"in_base_frame": True}, "anchor is always fitted"),
    ],
)
def test_columns_that_cannot_be_told_name_the_cure(tmp_path, header, layout, cause):
    np.savetxt(
        tmp_path / "m.csv", np.hstack([Q, POINTS]), delimiter=",", header=header, comments=""
    )
    with pytest.raises(InputError, match=cause):
        read_measurements(load_description(ROBOT), tmp_path / "m.csv", **layout)


def test_suggestions_leave_out_joints_that_do_not_carry_the_tool(flexkin, tmp_path):
    upper_arm = write_description(
        tmp_path, {"urdf": str(ROBOT), "tcp": {"link": "l2", "xyz": [0.4, 0, 0]}}
    )
    data = table(
        tmp_path, payload=0 * PAYLOAD, x__y__z=hand_arm.points(Q, on_upper_arm=[0.4, 0, 0])
    )
    _, out, _ = flexkin("identify", upper_arm, data, "--suggest", 1)
    assert out.partition("rated load):\n")[2].split()[:3] == ["j1", "j2", "payload"]
    _, out, _ = flexkin("identify", upper_arm, data, "--suggest", 1, "--json")
    assert list(json.loads(out)["suggestions"][0]["joints"]) == ["j1", "j2"]


def test_a_joint_outside_the_group_is_read_from_its_column(flexkin, tmp_path):
    document = {"urdf": str(ROBOT), "tcp": {"link": "tool0"}, "group": ["j2", "j3"]}
    data = table(tmp_path, x__y__z=noisy(POINTS))
    assert_stiffness(report(flexkin, write_description(tmp_path, document), data))
