import math
from dataclasses import replace

import numpy as np
import pytest
from support import columns, read_csv, shared, write_description
from surveys import (
    ARM,
    BARE,
    JOINTS,
    STIFFNESS,
    TRACKER,
    poses_of,
    random_poses,
    report,
    soft_arm,
    write_survey,
)

from flexkin_ros import load
from flexkin_ros.description.loading import load_description, revise, save_description
from flexkin_ros.description.parameters import parameters, with_parameters
from flexkin_ros.identification import findings, unknowns
from flexkin_ros.identification.fitting import Fitter
from flexkin_ros.identification.identify import identify
from flexkin_ros.identification.prediction import Predictor
from flexkin_ros.identification.reading import read_measurements
from flexkin_ros.identification.suggestion import suggest
from flexkin_ros.identification.synthetic import touch_point_experiment, touch_points
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.poses import pose_error, pose_from_rpy, quaternion_of

WEIGHTS = [9.07, 13.61, 18.14]  # the thesis's 20, 30 and 40 lb


def tracker_table(folder, truth, count, noise=2e-5):
    q, payload, random = random_poses(count)
    points = (TRACKER @ poses_of(truth, q, payload))[:, :3, 3] + random.normal(0, noise, (count, 3))
    return write_survey(folder / "data.csv", (JOINTS, q), (["payload"], payload), ("xyz", points))


def largest_miss(fitted, truth):
    q, payload, _ = random_poses(30, seed=9)
    return np.abs(poses_of(fitted, q, payload) - poses_of(truth, q, payload))[:, :3, 3].max()


@pytest.fixture(scope="module")
def cobra():
    """The true Cobra's statics, and a predictor that has forgotten its stiffnesses."""
    truth = load_description("cobra")
    statics = Statics(Model(truth))
    data = touch_points(statics, 3, WEIGHTS, 0)
    names = [unknown.name for unknown in unknowns.choose(truth, data, ["stiffness"])]
    rigid = with_parameters(truth, dict.fromkeys(names, math.inf))
    return statics, Predictor(rigid, unknowns.choose(rigid, data, names))


def fit_touches(predictor, data):
    fitter = Fitter(predictor, data)
    return fitter, fitter.full(fitter.nominal())


def test_tracker_positions_give_stiffness_tool_and_base(flexkin, tmp_path, monkeypatch):
    truth = soft_arm(tcp__offset_x=0.05, tcp__offset_z=0.2)
    (tmp_path / "out").mkdir()
    found = report(flexkin, BARE, tracker_table(tmp_path, truth, 40), "-o", tmp_path / "out/f.yaml")
    for name, stiffness in STIFFNESS.items():
        assert found["parameters"][name]["value"] == pytest.approx(stiffness, rel=0.02)
    assert found["parameters"]["j1.stiffness"]["status"] == "kept"  # gravity never loads it
    assert found["base_in_instrument"]["xyz"] == pytest.approx(TRACKER[:3, 3], abs=5e-5)
    assert found["better_than_nominal"] and found["suspect_rows"] == []
    assert found["errors"]["position"]["after"]["rms"] == pytest.approx(2e-5 * 3**0.5, rel=0.3)
    monkeypatch.chdir("/")
    assert largest_miss(load_description(tmp_path / "out/f.yaml"), truth) < 6e-5
    assert "base in the instrument's frame" in (tmp_path / "out/f.yaml").read_text()


def test_a_last_joint_that_only_the_fitted_tool_loads_is_found(flexkin, tmp_path):
    truth = soft_arm(tcp__offset_x=0.1, j6__stiffness=500)
    found = report(flexkin, BARE, tracker_table(tmp_path, truth, 20))
    assert found["parameters"]["j6.stiffness"]["value"] == pytest.approx(500, rel=0.1)


def test_a_gantry_keeps_the_tool_point_that_its_data_cannot_show(flexkin, tmp_path):
    slide = {"type": "prismatic", "mass": 5, "d": 0.5, "alpha": math.pi / 2, "theta": math.pi / 2}
    document = {"dh": {"convention": "modified", "rows": [slide] * 3}}
    gantry = write_description(tmp_path, {**document, "joints": {"j1": {"springs": {"rz": 1e5}}}})
    q, payload, random = random_poses(30)
    q = q[:, :3] / 4
    points = (TRACKER @ poses_of(load_description(gantry), q, payload))[:, :3, 3]
    noisy = "xyz", random.normal(points, 2e-5)
    data = write_survey(tmp_path / "data.csv", (JOINTS[:3], q), (["payload"], payload), noisy)
    found = report(flexkin, gantry, data)
    assert found["base_in_instrument"]["xyz"] == pytest.approx(TRACKER[:3, 3], abs=1e-4)
    assert [found["parameters"][f"tcp.offset_{axis}"]["value"] for axis in "xyz"] == [0, 0, 0]


def test_beams_are_found_from_an_independent_solvers_poses(flexkin, tmp_path):
    truth = load_description(ARM / "arm.yaml")
    true = parameters(truth)
    names = ["j2.stiffness", "j3.stiffness", "upper_arm.EIy", "upper_arm.EIz", "forearm.GJ"]
    save_description(with_parameters(truth, {n: 4 * true[n] for n in names}), tmp_path / "a.yaml")
    found = report(flexkin, tmp_path / "a.yaml", ARM / "cases.csv", "--fit", ",".join(names))
    assert set(found["errors"]) == {"position", "orientation"}
    for name in names:
        assert found["parameters"][name]["value"] == pytest.approx(true[name], rel=0.01)


def test_poses_give_the_orientation_of_a_target_mounted_askew(flexkin, tmp_path):
    truth = soft_arm(tcp__offset_y=0.1, tcp__offset_roll=2.0, tcp__offset_pitch=math.pi / 2)
    q, payload, _ = random_poses(15)
    seen = TRACKER @ poses_of(truth, q, payload)
    parts = ("xyz", seen[:, :3, 3]), (["qx", "qy", "qz", "qw"], [quaternion_of(p) for p in seen])
    data = write_survey(tmp_path / "data.csv", (JOINTS, q), (["payload"], payload), *parts)
    report(flexkin, BARE, data, "-o", tmp_path / "f.yaml")
    fitted = load(tmp_path / "f.yaml").forward(q[0], payload[0]).tcp
    assert np.abs(pose_error(TRACKER @ fitted, seen[0])).max() < 1e-5


def test_geometry_and_a_gear_error_are_found_where_there_is_one(flexkin, tmp_path):
    truth = soft_arm(j3__x=2e-3, j4__roll=3e-3, j3__zero=4e-3)
    waves = [[0.0, 0.0]] * 7 + [[4e-4, -2e-4]]
    truth = revise(truth, {"joints": {"j2": {"transmission_error": waves}}})
    data = tracker_table(tmp_path, truth, 100)
    found = report(flexkin, BARE, data, "--geometry", "-o", tmp_path / "f.yaml")
    assert found["transmission_error_rms"] == {"j2": pytest.approx(3.2e-4, rel=0.15)}
    assert found["parameters"]["j3.x"]["value"] == pytest.approx(2e-3, abs=5e-5)
    assert any({"j2.z", "j3.z"} <= set(names) for names in found["inseparable"])
    assert largest_miss(load_description(tmp_path / "f.yaml"), truth) < 3e-4
    again = report(flexkin, tmp_path / "f.yaml", data)
    assert not again["better_than_nominal"]
    assert again["errors"]["position"]["before"]["rms"] < 4e-5


def test_an_unknown_tool_mass_is_weighed(flexkin, tmp_path):
    mass = {"link": "tool0", "mass": 1.5, "xyz": [0.02, 0.0, 0.06]}
    data = tracker_table(tmp_path, revise(soft_arm(), {"masses": {"gripper": mass}}), 40, 5e-6)
    found = report(flexkin, BARE, data, "--fit", "stiffness,payload")["parameters"]
    assert found["payload.mass"]["value"] == pytest.approx(1.5, abs=0.03)
    assert found["payload.center_z"]["value"] == pytest.approx(0.06, abs=0.01)


@pytest.mark.parametrize("layout", ["vector", "dz", "axis flag", "axis columns"])
def test_deflections_give_the_stiffness(flexkin, tmp_path, layout):
    q, _, random = random_poses(15)
    moves = (poses_of(soft_arm(), q, 3.0) - poses_of(soft_arm(), q, 0.0))[:, :3, 3]
    axes = random.normal(size=(15, 3))
    along = np.sum(moves * axes, axis=1) / np.linalg.norm(axes, axis=1)
    parts, flags = {
        "vector": ([(["dx", "dy", "dz"], moves)], []),
        "dz": ([(["dz"], 1e3 * moves[:, 2])], ["--length-unit", "mm"]),
        "axis flag": ([(["deflection"], -moves[:, 2])], ["--axis", "0,0,-2"]),
        "axis columns": ([(["deflection"], along), (["axis_x", "axis_y", "axis_z"], axes)], []),
    }[layout]
    data = write_survey(tmp_path / "data.csv", (JOINTS, q), *parts)
    found = report(flexkin, BARE, data, "--payload", 3, *flags)
    for name, stiffness in STIFFNESS.items():
        assert found["parameters"][name]["value"] == pytest.approx(stiffness, rel=0.01)


def test_a_sideways_pull_shows_the_first_joint(flexkin, tmp_path):
    q, _, _ = random_poses(10)
    save_description(soft_arm(j1__stiffness=2e4), tmp_path / "true.yaml")
    robot = load(tmp_path / "true.yaml")
    moves = robot.forward(q, wrench=[30, 0, 0, 0, 0, 0]).tcp - robot.forward(q).tcp
    parts = (["fx"], np.full(10, 30)), (["dx", "dy", "dz"], moves[:, :3, 3])
    found = report(flexkin, BARE, write_survey(tmp_path / "data.csv", (JOINTS, q), *parts))
    assert found["parameters"]["j1.stiffness"]["value"] == pytest.approx(2e4, rel=0.01)


@pytest.mark.parametrize("layout", ["a row for each pair", "a row for each touch"])
def test_touch_points_lead_to_a_compensated_arm(flexkin, tmp_path, layout):
    truth = soft_arm()
    touches = touch_points(Statics(Model(truth)), 20, [3.0], 2e-5)
    if layout == "a row for each pair":
        loaded = [f"{name}_loaded" for name in JOINTS]
        parts = (JOINTS, touches.unloaded_q), (loaded, touches.q), (["payload"], touches.load[:, 0])
    else:
        q, labels = np.vstack([touches.unloaded_q, touches.q]), np.tile(np.arange(20), 2)
        parts = (JOINTS, q), (["point"], labels), (["payload"], np.repeat([0, 3], 20))
    report(flexkin, BARE, write_survey(tmp_path / "t.csv", *parts), "-o", tmp_path / "f.yaml")
    target = poses_of(truth, touches.q[:1], 0.0)[0]
    command = load(tmp_path / "f.yaml").inverse(target, seed=touches.q[0], payload=3.0)
    assert np.abs(pose_error(target, poses_of(truth, command[None], 3.0)[0])[:3]).max() < 1e-4


def test_touches_of_one_spot_from_many_directions_find_the_tip(flexkin, tmp_path):
    save_description(soft_arm(tcp__offset_x=0.02, tcp__offset_z=0.15), tmp_path / "true.yaml")
    robot, seed = load(tmp_path / "true.yaml"), [0.2, -1.0, 1.4, -1.5, -1.2, 0.3]
    spot, turns = robot.forward(seed).tcp, np.random.default_rng(0).uniform(-0.5, 0.5, (12, 3))
    payload = np.tile([0, 3], 6)
    targets = [spot @ pose_from_rpy(rpy=turn) for turn in turns]
    q = [robot.inverse(t, seed, mass) for t, mass in zip(targets, payload, strict=True)]
    parts = (JOINTS, q), (["point"], np.ones(12)), (["payload"], payload)
    data = write_survey(tmp_path / "data.csv", *parts)
    found = report(flexkin, BARE, data, "--fit", "stiffness,tool")["parameters"]
    tip = [found[f"tcp.offset_{axis}"]["value"] for axis in "xyz"]
    assert tip == pytest.approx([0.02, 0, 0.15], abs=2e-5)


def test_tilting_joints_stand_in_for_links_that_bend():
    touches = touch_points(Statics(Model(load_description(ARM / "arm.yaml"))), 20, [4.0], 2e-5)
    axial, tilting = (
        identify(load_description(BARE), touches, fit=words).errors[0].summary("after")["rms"]
        for words in (["stiffness"], ["stiffness", "tilt"])
    )
    assert tilting < 2e-4 < axial


def test_three_known_points_locate_the_base_and_change_nothing(flexkin, tmp_path):
    truth = load_description(ARM / "arm.yaml")
    q, _, _ = random_poses(3)
    names, points = ["known_x", "known_y", "known_z"], (TRACKER @ poses_of(truth, q, 0))[:, :3, 3]
    data = write_survey(tmp_path / "data.csv", (JOINTS, q), (names, points))
    found = report(flexkin, ARM / "arm.yaml", data, "-o", tmp_path / "f.yaml")
    assert found["base_in_instrument"]["xyz"] == pytest.approx(TRACKER[:3, 3], abs=1e-7)
    assert found["base_in_instrument"]["rpy"] == pytest.approx([0.3, -0.2, 2.5], abs=1e-7)
    assert parameters(load_description(tmp_path / "f.yaml")) == parameters(truth)


def test_a_rigid_robot_is_said_to_be_no_better_than_nominal(flexkin, tmp_path):
    data = tracker_table(tmp_path, load_description(BARE), 30)
    status, out, _ = flexkin("identify", BARE, data, "--plot", tmp_path / "fit.png")
    assert status == 0 and "The fit is no better than nominal." in out and "Measure next" in out
    assert (tmp_path / "fit.png").stat().st_size > 10_000


def test_deflections_of_the_wrong_sign_give_no_negative_stiffness(flexkin, tmp_path):
    q, _, _ = random_poses(12)
    rise = (poses_of(soft_arm(), q, 0.0) - poses_of(soft_arm(), q, 3.0))[:, 2, 3]
    data = write_survey(tmp_path / "data.csv", (JOINTS, q), (["dz"], rise))
    found = report(flexkin, BARE, data, "--payload", 3)
    assert not found["better_than_nominal"]
    assert all(entry["value"] is None for entry in found["parameters"].values())  # rigid


def test_mistyped_positions_are_named_and_ignored(flexkin, tmp_path):
    table = read_csv(tracker_table(tmp_path, soft_arm(tcp__offset_z=0.1), 40))
    table["x"][5] *= 1000
    table["z"][20] += 0.002
    names = table.dtype.names
    data = write_survey(tmp_path / "data.csv", (names, columns(table, names)))
    found = report(flexkin, BARE, data)
    assert found["suspect_rows"] == [7, 22] and found["better_than_nominal"]
    assert found["parameters"]["j2.stiffness"]["value"] == pytest.approx(12000, rel=0.01)


def test_derivatives_match_finite_differences(tmp_path):
    description, (q, payload, random) = soft_arm(), random_poses(3)
    seen = poses_of(description, q, payload)
    parts = ("xyz", seen[:, :3, 3]), (["qx", "qy", "qz", "qw"], [quaternion_of(p) for p in seen])
    path = write_survey(tmp_path / "data.csv", (JOINTS, q), (["payload"], payload), *parts)
    data = read_measurements(description, path)
    sought = [
        *unknowns.choose(description, data, ["stiffness", "tool", "j3.*o*l"]),
        *unknowns.frame_unknowns(description, "instrument"),
        *unknowns.frame_unknowns(description, "target"),
        *unknowns.transmission_unknowns(["j2"]),
    ]
    predictor = Predictor(description, sought)
    problem = predictor.linearise(predictor.nominal(), data)
    for k in [*range(len(sought) - 128), *random.integers(-128, 0, 4)]:
        step = np.eye(len(sought))[k] * 1e-6 * min(1, 100 * sought[k].prior_std)
        ahead, behind = (
            predictor.linearise(predictor.moved(predictor.nominal(), s), data, False).residual
            for s in (step, -step)
        )
        assert (behind - ahead) / 2 == pytest.approx(problem.jacobian @ step, rel=1e-4, abs=1e-11)


def test_31_touch_points_remove_98_percent_of_the_cobras_sag():
    experiment = touch_point_experiment(load_description("cobra"), WEIGHTS, noise=2e-4)
    assert experiment.sag.mean() > 0.02 and experiment.removed > 0.98
    sets = experiment.identification.inseparable
    assert any({"mezz_pitch.spring_rz", "mezzanine.EIz"} <= set(names) for names in sets)


def test_intervals_cover_the_truth_at_about_their_stated_rate(cobra):
    statics, predictor = cobra
    true, covered = parameters(statics.model.description), []
    exact = touch_points(statics, 31, WEIGHTS, 0)
    for seed in range(30):
        noise = np.random.default_rng(seed).normal(0, 1e-4, (31, 3))
        _, fit = fit_touches(predictor, replace(exact, position=noise))
        found = findings.estimates(predictor, fit, fit, [])
        covered += [e.lower <= true[e.name] <= e.upper for e in found]
    assert 0.9 <= np.mean(covered) < 1


def test_five_percent_of_gross_outliers_hardly_move_the_fit(cobra):
    statics, predictor = cobra
    clean = touch_points(statics, 40, WEIGHTS, 1e-4)
    q = clean.q.copy()
    q[[3, 17], [1, 2]] += 0.2, -0.01
    (_, good), (_, spoilt) = (fit_touches(predictor, data) for data in (clean, replace(clean, q=q)))
    assert np.flatnonzero(spoilt.posterior.hyperparameters.weights < 0.5).tolist() == [3, 17]
    change = np.abs(spoilt.guess.values - good.guess.values)
    assert (change < 0.4 * findings.half_widths(good.posterior)).all()


def test_suggested_poses_teach_more_than_random_ones(cobra):
    statics, predictor = cobra
    data = touch_points(statics, 20, WEIGHTS, 1e-4)
    fitter, fit = fit_touches(predictor, data.take(np.arange(4)))

    def knowledge(q):
        load = np.tile(statics.model.pack_load(max(WEIGHTS)), (4, 1))
        more = replace(data.take(np.arange(4)), q=q, unloaded_q=q, load=load)
        design = np.vstack(predictor.linearise(fit.guess, more).jacobian[:, :3])
        design *= fit.posterior.hyperparameters.prior_std / fit.posterior.hyperparameters.noise
        return np.linalg.slogdet(np.linalg.inv(fit.posterior.covariance) + design.T @ design)[1]

    best = knowledge(np.array([suggestion.q for suggestion in suggest(fitter, fit, 4)]))
    assert all(best > knowledge(q) for q in data.q[4:].reshape(4, 4, -1))


@pytest.mark.parametrize(("rows", "limit"), [("310", 0.14e-3), ("1-310", 0.43e-3)])
def test_a_real_ur10_as_published(flexkin, rows, limit):
    data = shared("public/ur10/measurements_joint_configurations.csv")
    flags = "--geometry", "--length-unit", "mm", "--fit-rows", rows
    names = "--position-columns", "measurement_x,measurement_y,measurement_z"
    found = report(flexkin, data.with_name("ur10.urdf"), data, *flags, *names)
    assert (found["fitted_rows"], found["validation"]) == (310, "held-out rows")
    assert found["errors"]["position"]["before"]["rms"] == pytest.approx(1.09e-3, abs=5e-5)
    assert found["errors"]["position"]["after"]["rms"] < limit


def test_held_out_rows_play_no_part_in_the_fit(tmp_path):
    description = load_description(BARE)
    data = read_measurements(description, tracker_table(tmp_path, soft_arm(), 24))
    spoilt = replace(data, position=data.position + 0.01 * (np.arange(24) >= 12)[:, None])
    clean, other = (identify(description, d, fit_rows=np.arange(12)) for d in (data, spoilt))
    assert clean.estimates == other.estimates
    assert other.errors[0].after == pytest.approx(0.01 * 3**0.5, rel=0.02)


def test_a_fit_to_another_robots_data_writes_nothing(flexkin, tmp_path):
    q, payload, random = random_poses(40)
    points = random.normal(0, 0.3, (40, 3))
    data = write_survey(tmp_path / "data.csv", (JOINTS, q), (["payload"], payload), ("xyz", points))
    status, _, error = flexkin("identify", BARE, data, "-o", tmp_path / "fit.yaml")
    assert status and "by far" in error and not (tmp_path / "fit.yaml").exists()
