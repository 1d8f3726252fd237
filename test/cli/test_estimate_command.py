"""`flexkin estimate` as a user runs it, on a small arm whose sag has a closed form."""

import json
import tracemalloc

import numpy as np
import pytest
from support import read_csv, write_description

from flexkin_ros.estimation import log_plot
from flexkin_ros.tables import reader

pytestmark = pytest.mark.filterwarnings("ignore", "always::flexkin_ros.FlexkinWarning")

LENGTH, RIGIDITY, FORCE = 0.5, 400.0, 10.0
URDF = f"""<robot name="arm"><link name="base"/><link name="beam"/><link name="tip"/>
  <joint name="j1" type="revolute"><parent link="base"/><child link="beam"/><axis xyz="0 0 1"/>
    <limit lower="-3" upper="3" effort="1" velocity="1"/></joint>
  <joint name="end" type="fixed"><parent link="beam"/><child link="tip"/>
    <origin xyz="{LENGTH} 0 0"/></joint></robot>"""
SAG, SLOPE = FORCE * LENGTH**3 / (3 * RIGIDITY), FORCE * LENGTH**2 / (2 * RIGIDITY)


@pytest.fixture
def arm(tmp_path):
    tilt = {"type": "angle", "axis": [0, 1, 0], "links": ["beam", "tip"], "uncertainty": 1e-5}
    document = {
        "gravity": [0, 0, -10],
        "beams": {"beam": {"to": [LENGTH, 0, 0], "EIy": RIGIDITY, "mass_per_length": 0}},
        "sensors": {"tilt": tilt},
    }
    return write_description(tmp_path, document, URDF)


@pytest.fixture
def estimate(flexkin, arm, tmp_path):
    def run(log, *flags, robot=arm):
        if isinstance(log, str):
            (tmp_path / "log.csv").write_text(log)
            log = tmp_path / "log.csv"
        status, out, err = flexkin("estimate", robot, log, "-o", tmp_path / "out.csv", *flags)
        return (read_csv(tmp_path / "out.csv") if status == 0 else None), out, err

    return run


def swing(rows):
    lines = (f"{k / 1000},{np.sin(k / 1000)},{SLOPE}\n" for k in range(rows))
    return "time,j1,tilt\n" + "".join(lines)


def test_an_unknown_weight_is_found_from_the_tips_slope(estimate, tmp_path):
    found, out, err = estimate(swing(300), "--json", "--plot", tmp_path / "a.png")
    time = np.arange(300) / 1000
    assert found.dtype.names[:4] == ("time", "tcp_x", "tcp_y", "tcp_z")
    assert found["time"].tolist() == time.tolist()
    for name, expected in {"tcp_z": -SAG, "beam_deflection": -SAG, "force_z": -FORCE}.items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-3)
    np.testing.assert_allclose(found["rigid_y"], LENGTH * np.sin(np.sin(time)), atol=1e-11)
    np.testing.assert_allclose(found["tcp_qz"], np.sin(np.sin(time) / 2), atol=1e-5)
    np.testing.assert_allclose(found["tcp_wz"], np.cos(time), atol=1e-4)
    summary = json.loads(out)
    assert (summary["rows"], summary["good"], summary["sensors_used"]) == (300, 300, ["tilt"])
    assert summary["largest_offset_from_rigid"] == pytest.approx(SAG, rel=1e-3)
    assert not err and (tmp_path / "a.png").stat().st_size > 10_000


def test_without_sensors_it_is_the_static_model_under_the_known_payload(estimate):
    found, _, err = estimate("time,j1,Tlit\n0,0,1\n0.1,0,1\n", "--payload", 1)
    np.testing.assert_allclose(found["tcp_z"], -SAG, rtol=1e-3)
    assert "no readings of tilt" in err and "Tlit" in err
    found, _, _ = estimate("time,j1,payload [g]\n0,0,0\n0.1,0,1000\n0.2,0,2000\n")
    np.testing.assert_allclose(found["tcp_z"], [0, -SAG, -2 * SAG], atol=1e-6)


def test_bad_rows_keep_their_place_and_are_marked_and_counted(estimate):
    lines = swing(100).splitlines()
    lines[11], lines[21] = "0.01,,0", "0.02,0.02,2.5"
    lines[31], lines[41] = "0.03,0.03,0.1", f"0.04,{np.sin(0.04)},"
    found, out, err = estimate("\n".join(lines), "--json")
    assert {k: found["status"][k] for k in np.flatnonzero(found["status"])} == {10: 3, 30: 1}
    assert np.flatnonzero(np.isnan(found["tcp_x"])).tolist() == [10]
    assert np.flatnonzero(np.isnan(found["tcp_vx"])).tolist() == [10, 30]
    assert np.flatnonzero(found["sensors"] == 0).tolist() == [10, 20, 30, 40]
    assert (found["tcp_std_z"][[20, 30, 40]] > 100 * found["tcp_std_z"][39]).all()
    assert [json.loads(out)[key] for key in ("good", "suspect", "no_fit")] == [98, 1, 0]
    assert all(part in err for part in ("row 12", "row 32", "tilt fits worst"))


def test_the_estimate_returns_after_a_long_run_of_nonsense(estimate):
    lines = swing(300).splitlines()
    lines[1:141] = [f"{k / 1000},{np.sin(k / 1000)},2.5" for k in range(140)]
    found = estimate("\n".join(lines))[0]
    assert found["status"][:140].tolist() == [1] * 140 and not found["status"][280:].any()
    np.testing.assert_allclose(found["tcp_z"][280:], -SAG, rtol=1e-3)


def test_a_table_of_unrelated_poses_loses_no_row(estimate):
    angles = [0.0, 2.0, -1.0, 1.0, -2.5, 2.5, 0.3, -1.3, 1.7]
    found, _, _ = estimate("time,j1\n" + "".join(f"{k}e-3,{a}\n" for k, a in enumerate(angles)))
    assert found["tcp_y"] == pytest.approx(LENGTH * np.sin(angles))


def test_wrapped_angles_change_nothing_even_in_closed_loops(estimate):
    rows = [[0, 0.4, 0.5, 0.3], [0.01, 0.4 - 2 * np.pi, 0.5 + 2 * np.pi, 0.3]]
    log = "time,motor_1,motor_2,motor_3\n" + "\n".join(",".join(map(str, row)) for row in rows)
    found, _, _ = estimate(log, robot="delta_paper")
    assert found["status"].tolist() == [0, 0]
    assert found["tcp_x"][0] == pytest.approx(found["tcp_x"][1], abs=1e-7)


def test_the_modal_method_and_the_live_filter_are_chosen_by_flags(estimate):
    found, _, _ = estimate(swing(50), "--method", "modal", "--ends", "clamped-free", "--causal")
    np.testing.assert_allclose(found["beam_deflection"], -0.7265 * LENGTH * SLOPE, rtol=1e-3)
    assert "force_z" not in found.dtype.names
    assert found["tcp_wz"][0] == 0 and found["tcp_wz"][-1] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("log", "flags", "message"),
    [
        ("time,j1\n0,45\n1,46\n", [], "Is it in deg?"),
        ("time,j2\n0,0\n", [], "no column for j1"),
        ("time,j1,payload\n0,0,900\n", [], "no row could be estimated"),
        ("time,j1,payload\n0,0,2\n", ["--payload", 1], "has a payload column"),
        ("time,j1,payload\n0,0,-1\n", [], "row 2: negative payload"),
        (swing(2), ["--ends", "pinned-pinned"], "--method modal"),
        (swing(2), ["--bandwidth", 0], "bandwidth must be"),
        (swing(2), ["--topic", "a"], "is not one"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(estimate, tmp_path, log, flags, message):
    found, _, err = estimate(log, *flags)
    assert found is None and message in err and err.count("\n") == 1
    assert not list(tmp_path.glob("*out*"))


def test_the_log_is_never_overwritten(estimate, tmp_path):
    (tmp_path / "out.csv").write_text(swing(2))
    assert "it is an input" in estimate(tmp_path / "out.csv")[2]
    assert (tmp_path / "out.csv").read_text() == swing(2)


def test_memory_does_not_grow_with_the_log(flexkin, arm, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "CHUNK_ROWS", 200)
    peaks = []
    for rows in (10, 1500, 6000):  # the first run imports
        (tmp_path / "log.csv").write_text(swing(rows))
        tracemalloc.start()
        assert flexkin("estimate", arm, tmp_path / "log.csv", "-o", tmp_path / "out.csv")[0] == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.15 * peaks[1]


def test_a_long_logs_plot_keeps_its_peak_and_its_bad_rows(monkeypatch):
    monkeypatch.setattr(log_plot, "_MAX_POINTS", 50)
    plot = log_plot.LogPlot(None)
    for time in np.arange(5000.0).reshape(10, -1):
        block = dict.fromkeys(log_plot.POSITION + log_plot.RIGID, 0 * time)
        plot.add({**block, "time": time, "tcp_x": 1.0 * (time == 777), "status": time == 4321})
    assert len(plot.rows["time"]) <= 50 and {777, 4321} <= set(plot.rows["time"])


def test_a_log_or_a_trajectory_may_leave_out_a_gripper(flexkin, estimate, tmp_path):
    finger = """<link name="finger"/><joint name="grip" type="continuous">
      <parent link="tip"/><child link="finger"/></joint></robot>"""
    robot = write_description(tmp_path, {"tcp": {"link": "tip"}}, URDF.replace("</robot>", finger))
    table, _, _ = estimate("time,j1,j1_velocity\n0,0,0\n1,0.5,0\n", robot=robot)
    assert table["tcp_y"] == pytest.approx(LENGTH * np.sin([0, 0.5]))
    out = tmp_path / "plan.csv"
    assert flexkin("plan", robot, "--trajectory", tmp_path / "log.csv", "-o", out)[0] == 0
    assert read_csv(out)["j1"].tolist() == [0, 0.5] and "grip" not in out.read_text()
