import numpy as np
import pytest
from surveys import ARM, BARE, JOINTS, TRACKER, poses_of, random_poses, soft_arm, write_survey

from flexkin_ros.description.loading import load_description
from flexkin_ros.identification.reading import read_measurements

Q = random_poses(12)[0]
ONES = np.ones(12)


@pytest.fixture(scope="module")
def points():
    return (TRACKER @ poses_of(soft_arm(), Q, 0))[:, :3, 3]


def refusal(flexkin, *arguments):
    status, out, err = flexkin("identify", BARE, *arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    return err


@pytest.mark.parametrize(
    ("parts", "flags", "cause"),
    [
        ([(["a", "b"], Q[:, :2])], [], "no measurement beside the joints"),
        ([("xy", Q[:, :2])], [], "no column for z"),
        ([("xyz", Q[:, :3]), (["dz"], 1e-3 * ONES)], [], "keep one kind"),
        ([(["dz"], 1e-3 * ONES)], [], "nothing says what the load was"),
        ([(["dz"], ONES)], ["--payload", 1], "Is it in mm?"),
        ([(["dz"], 1e-3 * ONES), (["payload"], -ONES)], [], "row 2: the payload is negative"),
        ([(["dz"], 1e-3 * ONES), (["payload"], ONES)], ["--payload", 1], "do not give --payload"),
        ([(["deflection"], 1e-3 * ONES)], ["--payload", 1], "the dial's direction"),
        ([(["deflection"], 1e-3 * ONES)], ["--payload", 1, "--axis", "0,0,0"], "axis is zero"),
        ([(["j1_loaded"], ONES)], ["--payload", 1], "no column for j2_loaded"),
        ([(["point"], np.arange(12))], [], "no `point` is touched twice"),
        ([("xyz", Q[:, :3]), (["qx", "qy", "qz", "qw"], Q[:, :4])], [], "quaternion's length"),
        ([("xyz", Q[:, :3])], ["--position-columns", "x,y"], "needs 3 different columns"),
        ([("xyz", Q[:, :3])], ["--fit", "j2.stifness"], "did you mean 'j2.stiffness'"),
        ([("xyz", Q[:, :3])], ["--fit-rows", "5-40"], "within 1-12"),
        ([("xyz", Q[:, :3])], ["-o", "fitted.urdf"], "ends in .yaml"),
    ],
)
def test_a_table_that_cannot_be_used_names_the_cause(flexkin, tmp_path, parts, flags, cause):
    data = write_survey(tmp_path / "data.csv", (JOINTS, Q), *parts)
    assert cause in refusal(flexkin, data, *flags)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda p: 1000 * p, "--length-unit"),
        (lambda p: p / 1000, "--length-unit"),
        (lambda p: p[:, [1, 0, 2]], "mirror image"),
        (lambda p: np.outer(p[:, 0], [1, 1, 0]), "not in a line"),
    ],
)
def test_positions_that_no_such_robot_gives_are_refused(flexkin, tmp_path, points, spoil, cause):
    data = write_survey(tmp_path / "data.csv", (JOINTS, Q), ("xyz", spoil(points)))
    assert cause in refusal(flexkin, data, "-o", tmp_path / "fitted.yaml")
    assert not (tmp_path / "fitted.yaml").exists()


def test_joints_in_the_wrong_order_do_not_pass_silently(flexkin, tmp_path, points):
    data = write_survey(tmp_path / "data.csv", (JOINTS, Q[:, ::-1]), ("xyz", points))
    assert "Check the" in flexkin("identify", BARE, data)[2]


def test_a_load_that_the_robot_cannot_carry_is_named_by_its_row(flexkin, tmp_path, points):
    payload = np.where(np.arange(12) == 5, 2000, 0)
    data = write_survey(tmp_path / "d.csv", (JOINTS, Q), ("xyz", points), (["payload"], payload))
    status, _, err = flexkin("identify", ARM / "arm.yaml", data, "--fit-rows", "3-12")
    assert status == 2 and "d.csv, row 7: the load is past buckling" in err


def test_an_input_is_never_overwritten(flexkin, tmp_path, points):
    data = write_survey(tmp_path / "data.yaml", (JOINTS, Q), ("xyz", points))
    assert "it is an input" in refusal(flexkin, data, "-o", data)


def test_rows_where_the_tracker_lost_its_target_are_left_out(tmp_path, points):
    lost = np.where((np.arange(12) == 4)[:, None], [1, np.nan, 1], 1) * points
    path = write_survey(tmp_path / "data.csv", (JOINTS, Q), ("xyz", lost))
    data = read_measurements(load_description(BARE), path)
    assert len(data) == 11 and 6 not in data.rows and "row 6" in data.notes[-1]


def test_dates_in_a_local_style_do_not_stop_a_list_of_poses(tmp_path, points):
    path = write_survey(tmp_path / "data.csv", (JOINTS, Q), ("xyz", points))
    header, *rows = path.read_text().splitlines()
    path.write_text("\n".join([f"Time,{header}", *(f"20/12/2026 10:00,{row}" for row in rows)]))
    assert read_measurements(load_description(BARE), path).position == pytest.approx(points)


def test_a_log_is_reduced_to_its_rests_with_the_ringing_averaged_out(flexkin, tmp_path):
    time = np.arange(0, 3, 0.005)
    q = np.outer(np.clip(time - 1, 0, 1), np.ones(6))
    x = q[:, :3] + 1e-3 * np.sin(50 * time)[:, None]
    path = write_survey(tmp_path / "log.csv", (["time"], time), (JOINTS, q), ("xyz", x))
    data = read_measurements(load_description(BARE), path)
    assert data.position == pytest.approx(np.array([[0] * 3, [1] * 3]), abs=2e-6)
    parts = (["time"], time[:150]), (JOINTS, q[220:370]), ("xyz", x[:150])
    assert "never rests" in refusal(flexkin, write_survey(tmp_path / "log.csv", *parts))
