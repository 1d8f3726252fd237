"""A fit must not claim more than its data show."""

import re

import hand_arm
import numpy as np
import pytest
from support import ROOT, columns, read_csv, shared, write_description
from surveys import TRACKER, report

from flexkin_ros import load
from flexkin_ros.description.loading import load_description
from flexkin_ros.identification import unknowns
from flexkin_ros.identification.reading import read_measurements
from flexkin_ros.poses import pose_from_rpy

COLUMN = ROOT / "test/data/identification/lift-column"


def survey(folder, q, payload, points, **more):
    seen = points @ TRACKER[:3, :3].T + TRACKER[:3, 3]
    return hand_arm.write(folder / "m.csv", j1__j2__j3=q, payload=payload, x__y__z=seen, **more)


def test_a_constant_sag_is_not_traded_against_the_instrument(flexkin, tmp_path):
    fit = "stiffness,lift_top.spring_rx,lift_top.spring_ry,geometry"
    output = tmp_path / "f.yaml"
    found = report(flexkin, COLUMN / "arm.urdf", COLUMN / "m.csv", "--fit", fit, "-o", output)
    lift = found["parameters"]["lift.stiffness"]
    assert (lift["value"], lift["status"], lift["determined"]) == (None, "kept", False)
    fitted, true = (
        load(path).forward([0, 0, 0, 0]).tcp for path in (output, COLUMN / "truth.yaml")
    )
    assert fitted[:3, 3] == pytest.approx(true[:3, 3], abs=2e-3)

    # The file and the frame in its comment give the error that the comment states.
    comment = output.read_text()
    xyz, rpy = (re.search(rf"#   {key} (\S+) (\S+) (\S+)", comment) for key in ("xyz", "rpy"))
    base = pose_from_rpy(np.array(xyz.groups(), float), np.array(rpy.groups(), float))
    table = read_csv(COLUMN / "m.csv")
    seen = base @ load(output).forward(columns(table, ["lift", "j1", "j2", "j3"])).tcp
    rms = np.sqrt(np.sum((seen[:, :3, 3] - columns(table, "xyz")) ** 2, axis=1).mean())
    assert rms == pytest.approx(found["errors_on_all_rows"]["position"]["after"]["rms"], rel=1e-4)
    assert f"by {1e3 * rms:.3g} mm RMS" in comment


def test_a_second_payload_shows_a_columns_own_stiffness(flexkin, tmp_path):
    document = {"urdf": str(COLUMN / "arm.urdf"), "tcp": {"link": "tool0"}}
    soft = write_description(tmp_path, {**document, "joints": {"lift": {"stiffness": 2e5}}})
    q, payload, _ = hand_arm.poses(20)
    q = np.column_stack([np.linspace(0, 0.8, 20), q])
    points = [load(soft).forward(*row).tcp[:3, 3] for row in zip(q, payload / 2, strict=True)]
    data = hand_arm.write(
        tmp_path / "m.csv", lift__j1__j2__j3=q, payload=payload / 2, x__y__z=points
    )
    found = report(flexkin, COLUMN / "arm.urdf", data, "--fit", "lift.stiffness")
    assert found["parameters"]["lift.stiffness"]["value"] == pytest.approx(2e5, rel=0.01)


def test_tilt_takes_in_the_stages_that_copy_a_motor():
    description = load_description(COLUMN / "arm.urdf")
    data = read_measurements(description, COLUMN / "m.csv")
    names = {unknown.name for unknown in unknowns.choose(description, data, ["tilt"])}
    assert {"lift.spring_rx", "lift_top.spring_rx", "lift_top.spring_ry"} <= names


def test_the_stages_of_a_telescope_do_not_tilt_against_each_other(flexkin, tmp_path):
    inertia = '<inertia ixx="1" iyy="1" izz="1" ixy="0" ixz="0" iyz="0"/>'
    urdf = '<robot name="boom"><link name="l0"/>'
    axes = {"lift": "0 0 1", "s0": "1 0 0", "s1": "1 0 0", "s2": "1 0 0", "turn": "0 0 1"}
    for k, (name, axis) in enumerate(axes.items()):
        urdf += (
            f'<link name="l{k + 1}"><inertial><mass value="0.5"/>{inertia}</inertial></link>'
            f'<joint name="{name}" type="{"revolute" if name == "turn" else "prismatic"}">'
            f'<parent link="l{k}"/><child link="l{k + 1}"/><origin xyz="0.05 0 0"/>'
            f'<axis xyz="{axis}"/><limit lower="-2" upper="2" effort="9" velocity="1"/>'
            + '<mimic joint="s0"/>' * (name in ("s1", "s2"))
            + "</joint>"
        )
    (tmp_path / "boom.urdf").write_text(urdf + "</robot>")
    (tmp_path / "boom.yaml").write_text("urdf: boom.urdf\ntcp: {link: l5, xyz: [0.1, 0, 0]}\n")
    random = np.random.default_rng(0)
    q = random.uniform([0, 0, -1.5], [0.8, 0.15, 1.5], (60, 3))
    reach = 0.25 + 3 * q[:, 1] + 0.1 * np.cos(q[:, 2])
    points = np.transpose([reach, 0.1 * np.sin(q[:, 2]), q[:, 0] - 0.03 * reach**3])  # it droops
    noisy = random.normal(points, 3e-5)
    data = hand_arm.write(tmp_path / "m.csv", lift__s0__turn=q, x__y__z=noisy)
    found = report(flexkin, tmp_path / "boom.yaml", data, "--fit", "geometry")
    pitches = [found["parameters"][f"s{k}.pitch"]["value"] for k in range(3)]
    assert found["better_than_nominal"] and np.abs(pitches).max() < 0.03


def test_a_tool_that_never_tilts_leaves_its_point_open(flexkin, tmp_path):
    q, payload, random = hand_arm.poses(30)
    q[:, 2] = np.pi / 2 - q[:, 1]
    points = random.normal(hand_arm.points(q, on_tool=(0.09, 0, 0)), hand_arm.NOISE)
    data = survey(tmp_path, q, 0 * payload, points)
    found = report(flexkin, hand_arm.ROBOT, data, "--fit", "tool")
    along = found["parameters"]["tcp.offset_x"]
    assert (along["value"], along["lower"], along["upper"]) == (0, None, None)
    assert found["not_determined"] == ["tcp.offset_x"]
    assert not found["base_in_instrument"]["determined"]
    assert found["validity"]["joints"]["j2"] == pytest.approx([q[:, 1].min(), q[:, 1].max()])
    assert found["errors"]["position"]["after"]["rms"] < 1e-4
    assert 0.05 < found["validity"]["workspace"]["rms"] < 0.3


def test_the_headline_counts_the_worst_held_out_row(flexkin, tmp_path):
    q, payload, random = hand_arm.poses(40)
    points = random.normal(hand_arm.points(hand_arm.link_angles(q, payload)), hand_arm.NOISE)
    points[-1, 0] += 2e-3
    arguments = hand_arm.ROBOT, survey(tmp_path, q, payload, points), "--fit-rows", "1-24"
    _, out, _ = flexkin("identify", *arguments, "-o", tmp_path / "f.yaml", "--suggest", 0)
    for text in (out, (tmp_path / "f.yaml").read_text()):
        after = re.search(r"to (\S+) mm RMS on all 16 held-out rows", text)[1]
        assert float(after) == pytest.approx(2 / 16**0.5, rel=0.05)
    assert "Suspect rows: 41" in out and "The residual follows" not in out


@pytest.mark.parametrize("kind", ["time", "row order"])
def test_a_drift_or_a_bumped_instrument_is_named(flexkin, tmp_path, kind):
    q, payload, random = hand_arm.poses(50)
    points = random.normal(hand_arm.points(hand_arm.link_angles(q, payload)), hand_arm.NOISE)
    time = random.permutation(50) * 60.0
    points[:, 2] += 2e-4 * (time / 3000 if kind == "time" else np.arange(50) > 30)
    data = survey(tmp_path, q, payload, points, **({"time": time} if kind == "time" else {}))
    assert [p["kind"] for p in report(flexkin, hand_arm.ROBOT, data)["patterns"]] == [kind]


def test_the_real_ur10_with_a_tool_that_barely_tilts(flexkin):
    data = shared("public/ur10/measurements_iso_cubes.csv")
    flags = "--length-unit", "mm", "--fit", "stiffness,geometry", "--fit-rows", 100
    found = report(flexkin, data.with_name("ur10.urdf"), data, *flags)
    assert "tcp.offset_z" in found["not_determined"]
    assert found["validity"]["workspace"]["rms"] > 0.017  # its miss on the other series
