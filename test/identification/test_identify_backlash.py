import hand_arm
import numpy as np
import pytest
from hand_arm import FOLDER, NOISE, STIFFNESS
from support import columns, read_csv, shared
from surveys import report

from flexkin_ros import load
from flexkin_ros.description.loading import load_description
from flexkin_ros.errors import InputError
from flexkin_ros.identification.reading import read_measurements

ARM = FOLDER / "true_stiffness.yaml"
PLAY = 4e-3


def loose_survey(folder, pan_side, **more):
    q, payload, random = hand_arm.poses(50)
    points = hand_arm.points(hand_arm.link_angles(q, payload, PLAY, pan_side))
    noisy = random.normal(points, NOISE)
    return hand_arm.write(folder / "m.csv", j1__j2__j3=q, payload=payload, x__y__z=noisy, **more)


def test_a_residual_that_follows_the_torque_is_named_and_then_fitted(flexkin, tmp_path):
    data = FOLDER / "m.csv", "--base-frame"
    _, out, _ = flexkin("identify", ARM, *data, "--fit", "stiffness,geometry", "--suggest", 0)
    assert "The residual follows the torque's sign in j2, j3" in out
    found = report(flexkin, ARM, *data, "--fit", "backlash", "-o", tmp_path / "f.yaml")
    plays = [joint.backlash for joint in load_description(tmp_path / "f.yaml").joints.values()]
    assert np.degrees(plays[:3]) == pytest.approx([0, 1, 1], abs=0.005)
    errors = found["errors_on_all_rows"]["position"]["after"]
    assert errors["rms"] < 1.2e-4 and errors["median"] < 0.9e-4
    table = read_csv(FOLDER / "m.csv")
    rows = zip(columns(table, hand_arm.JOINTS), table["payload"], strict=True)
    robot = load(tmp_path / "f.yaml")
    misses = [robot.forward(*row).tcp[:3, 3] for row in rows] - columns(table, "xyz")
    assert np.sqrt(np.sum(misses**2, axis=1).mean()) == pytest.approx(errors["rms"], rel=1e-6)
    assert found["not_determined"] == ["j1.backlash"] and not found["patterns"]
    again = report(flexkin, tmp_path / "f.yaml", *data)
    assert again["errors"]["position"]["before"]["rms"] == pytest.approx(errors["rms"], rel=0.1)


@pytest.mark.parametrize("column", ["approach", "j1_approach", None])
def test_an_unloaded_link_trails_its_last_motion(flexkin, tmp_path, column):
    approach = np.sign(np.diff(hand_arm.poses(50)[0][:, 0], prepend=-9))
    data = loose_survey(tmp_path, -approach, **({column: approach} if column else {}))
    found = report(flexkin, hand_arm.ROBOT, data, "--base-frame", "--fit", "stiffness,backlash")
    for name, value in {**STIFFNESS, "j1.backlash": PLAY, "j2.backlash": PLAY}.items():
        assert found["parameters"][name]["value"] == pytest.approx(value, rel=0.03)
    assert found["errors"]["position"]["after"]["median"] < 2 * NOISE


def test_a_residual_that_follows_the_approach_is_named(flexkin, tmp_path):
    approach = np.tile([1, -1], 25)
    found = report(flexkin, ARM, loose_survey(tmp_path, -approach, approach=approach))
    assert (found["patterns"][0]["kind"], found["patterns"][0]["joints"]) == ("approach", ["j1"])


def test_a_link_that_rests_on_either_side_does_not_blur_the_rest(flexkin, tmp_path):
    data = loose_survey(tmp_path, np.random.default_rng(5).choice([-1, 1], 50))
    found = report(flexkin, hand_arm.ROBOT, data, "--base-frame", "--fit", "stiffness,backlash")
    assert found["scatter_rms"] == {"j1": pytest.approx(PLAY / 2, rel=0.1)}
    shoulder = found["parameters"]["j2.stiffness"]
    assert 1900 < shoulder["lower"] < STIFFNESS["j2.stiffness"] < shoulder["upper"] < 2100


def test_a_log_shows_from_which_side_each_rest_was_reached(tmp_path):
    time = np.arange(0, 5, 0.01)
    j1 = np.interp(time, [0, 1, 1.5, 2, 3, 3.5, 5], [0, 0, 0.5, 0.4, 0.4, 0.6, 0.6])
    j2 = np.interp(time, [0, 1, 2, 5], [0, 0, 0.3, 0.3])
    q = np.transpose([j1, j2, 0 * time])
    log = hand_arm.write(tmp_path / "log.csv", time=time, j1__j2__j3=q, x__y__z=hand_arm.points(q))
    approach = read_measurements(load_description(ARM), log).approach
    assert approach.tolist() == [[0, 0, 0], [-1, 1, 0], [1, 1, 0]]


def test_an_approach_that_is_no_sign_is_named_by_its_row(tmp_path):
    data = loose_survey(tmp_path, 0, approach=[1, "-1", "", 2, *[1] * 46])
    with pytest.raises(InputError, match="row 5: approach is '2'"):
        read_measurements(load_description(ARM), data)


@pytest.mark.parametrize("words", [("Up", "down"), ("positive", "NEG"), ("forward", "reverse")])
def test_an_approach_in_words_is_read_and_its_meaning_is_stated(tmp_path, words):
    table = loose_survey(tmp_path, 0, j2_approach=[*words] * 25)
    data = read_measurements(load_description(ARM), table)
    assert data.approach.tolist() == [[0, 1, 0], [0, -1, 0]] * 25
    assert any(f"'{words[0]}' as +1" in note for note in data.notes)


@pytest.mark.parametrize("words", [("cw", "ccw"), ("up", "sideways")])
def test_an_approach_in_words_with_no_sign_is_said_to_be_unused(tmp_path, words):
    table = loose_survey(tmp_path, 0, approach=[*words] * 25)
    data = read_measurements(load_description(ARM), table)
    assert data.approach is None
    assert any(note.startswith("Not used: approach, since") for note in data.notes)


def test_an_independent_simulators_geared_arm(flexkin):
    data = shared("reference/imperfect/arm_rests.csv")
    flags = "--tcp", "tool0", "--fit", "stiffness,backlash", "--fit-rows", "1-56"
    found = report(flexkin, shared("public/urdf/ur5.urdf"), data, *flags)
    assert found["errors"]["position"]["after"]["rms"] <= 0.16e-3
    for joint, stiffness in ("shoulder_lift_joint", 24000), ("elbow_joint", 18000):
        spring = found["parameters"][f"{joint}.stiffness"]
        assert spring["value"] == pytest.approx(stiffness, rel=0.05)
        assert spring["lower"] < stiffness < spring["upper"]
    for joint in ("shoulder_pan_joint", "shoulder_lift_joint", "elbow_joint", "wrist_2_joint"):
        play = found["parameters"][f"{joint}.backlash"]
        assert play["lower"] < np.radians(2 / 60) < play["upper"]
