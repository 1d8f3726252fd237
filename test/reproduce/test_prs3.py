"""The compliant 3PRS against the reference results in data/parallel."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import ROOT, columns, read_csv

from flexkin_ros import load
from flexkin_ros.analysis.joint_loads import joint_loads
from flexkin_ros.analysis.servo import analyze_servo
from flexkin_ros.description.loading import load_description, revise
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.reproduce import prs3

DATA = ROOT / "test/data/parallel"
STATICS, CASCADE = (read_csv(DATA / f"3prs_{name}.csv") for name in ("statics", "cascade"))
SLIDERS = columns(STATICS, ["s1_m", "s2_m", "s3_m"])
# The drives measure speed by differences when they sample it.
STABILITY = [
    row
    for row in read_csv(DATA / "3prs_stability.csv")
    if row["speed_signal"] == "difference" or not row["velocity_period_s"]
]


@pytest.fixture(scope="module")
def description():
    return load_description("prs3")


@pytest.fixture(scope="module")
def robot():
    return load("prs3")


@pytest.fixture(scope="module")
def reproduction(tmp_path_factory):
    """The folder and the rows of `reproduce`, and the runs behind them."""
    folder, track, runs = tmp_path_factory.mktemp("prs3"), prs3.track, {}

    def recorded(description, test, compensate):
        return runs.setdefault((test, compensate), track(description, test, compensate))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(prs3, "track", recorded)
        return folder, prs3.run(folder), runs


@pytest.fixture(scope="module")
def plain(reproduction):
    return {test: reproduction[2][test, False] for test in prs3.PHASES}


def with_drives(description, row):
    drive = {"motor_inertia": row["J1_kgm2"], "velocity_period": row["velocity_period_s"]}
    entry = {"drive": {key: float(value) for key, value in drive.items()}}
    return revise(description, {"joints": dict.fromkeys(description.actuated, entry)})


def reference_poses():
    poses = np.tile(np.eye(4), (len(STATICS), 1, 1))
    angles = columns(STATICS, ["theta_rad", "psi_rad", "phi_rad"])
    poses[:, :3, :3] = Rotation.from_euler("YXZ", angles).as_matrix()
    poses[:, :3, 3] = columns(STATICS, ["px_m", "py_m", "pz_m"])
    return poses


def settled_peaks(run):
    stretch = run.motors - run.sliders
    signals = run.torques, run.wanted_sliders - run.motors, run.wanted_sliders - run.sliders
    names = "peak_torque_Nm", "motor_error_m", "slider_error_m", "belt_stretch_m"
    peaks = [np.abs(signal[prs3.SETTLED]).max() for signal in (*signals, stretch)]
    return dict(
        zip([*names, "z_error_m", "tilt_error_rad"], [*peaks, *run.peak_errors], strict=True)
    )


def assert_matches(run, row):
    peaks = settled_peaks(run)
    # Without tilt, the reference's tilt error is the residual of its polynomial fit.
    assert peaks.pop("tilt_error_rad") == pytest.approx(row["tilt_error_rad"], rel=0.005, abs=5e-8)
    assert peaks == pytest.approx({name: row[name] for name in peaks}, rel=0.005)


def test_poses_parasitic_motions_and_forces_match(robot):
    state = robot.forward(SLIDERS, rigid=True)
    np.testing.assert_allclose(state.tcp, reference_poses(), rtol=0, atol=1e-10)
    forces = columns(STATICS, ["F1_N", "F2_N", "F3_N"])
    np.testing.assert_allclose(state.efforts, forces, rtol=0, atol=1e-6)


def test_inverse_kinematics_gives_the_sliders(robot):
    found = [robot.inverse(pose, rigid=True) for pose in reference_poses()]
    np.testing.assert_allclose(found, SLIDERS, rtol=0, atol=1e-10)


def test_hinge_angles_and_moments_hold_the_reference_energy(description):
    statics = Statics(Model(description, rigid=True))
    for row, sliders in zip(STATICS[-2:], SLIDERS[-2:], strict=True):
        state = statics.solve(sliders, statics.model.pack_load()).state
        hinges = {joint.name: joint for joint in joint_loads(statics.model, state)}
        for leg in (1, 2, 3):
            assert hinges[f"hinge_{leg}"].position == pytest.approx(row[f"alpha{leg}_rad"])
        energy = sum(joint.load * joint.deflection / 2 for joint in hinges.values())
        assert energy == pytest.approx(row["hinge_energy_J"])


def test_belts_carry_the_motors_forces(description):
    statics = Statics(Model(description))
    rest = statics.solve(SLIDERS[-1], statics.model.pack_load())
    belts = joint_loads(statics.model, rest.state)[-3:]
    assert [(belt.name, belt.angular) for belt in belts] == [
        (f"slider_{leg}.stiffness", False) for leg in (1, 2, 3)
    ]
    np.testing.assert_allclose([belt.load for belt in belts], -rest.efforts)


@pytest.mark.parametrize("test", prs3.PHASES)
def test_the_papers_tests_match(plain, test):
    assert_matches(plain[test], CASCADE[CASCADE["test"] == test][0])


def test_a_sampled_velocity_loop_matches(description):
    row = CASCADE[-1]
    changed = revise(with_drives(description, row), {"plant": {"step": 1e-3}})
    assert_matches(prs3.track(changed, row["test"]), row)


def test_the_torque_spike_at_the_start_matches_with_fine_steps(description):
    run = prs3.track(revise(description, {"plant": {"step": 2e-5}}), "z", duration=0.02)
    assert np.abs(run.torques).max() == pytest.approx(
        CASCADE[0]["peak_torque_with_start_Nm"], 0.005
    )


def test_the_z_test_matches_sample_by_sample(plain):
    series, run = read_csv(DATA / "3prs_test_z.csv"), plain["z"]
    rows = np.round(series["t_s"] / prs3.PERIOD).astype(int)
    ours = {
        "motor1_rad": run.motors[rows, 0] * 2 * np.pi * 14 / 0.07,
        "s1_m": run.sliders[rows, 0],
        "dz_m": run.poses[rows, 0],
        "torque1_Nm": run.torques[rows, :, 0].mean(axis=1),
    }
    for name, values in ours.items():
        share = 0.01 if name == "torque1_Nm" else 0.001
        assert np.abs(values - series[name]).max() < share * np.abs(series[name]).max(), name


@pytest.mark.parametrize("row", STABILITY, ids=lambda row: "-".join(map(str, row.tolist()[:4])))
def test_stability_and_bandwidth_match(description, row):
    delay = row["delay_samples"] * row["velocity_period_s"]
    report = analyze_servo(with_drives(description, row), np.zeros(3), delay=delay)
    assert report.stable == bool(row["stable"]) == ("UNSTABLE" not in report.verdict)
    assert np.exp(report.growth * 0.005) == pytest.approx(row["spectral_radius_per_5ms"], 1e-5)
    if report.stable:
        lift = next(channel for channel in report.channels if channel.name == "tcp z")
        assert lift.bandwidth_hz == pytest.approx(row["bandwidth_Hz"], 1e-3)


@pytest.mark.parametrize("test", prs3.PHASES)
def test_compensation_cuts_the_error_far_more_than_five_times(reproduction, test):
    before, after = (reproduction[2][test, on].peak_errors for on in (False, True))
    kind = list(prs3.PHASES).index(test)
    assert after[kind] < before[kind] / 50


def test_the_reproduction_agrees_with_the_papers_parasitic_motions(reproduction):
    folder, rows, _ = reproduction
    assert rows[0].paper.startswith(rows[0].ours)
    assert {path.name for path in folder.iterdir()} == {"prs3_tracking.png", "prs3_bode.png"}
