import numpy as np
import pytest
from support import shared
from surveys import TRACKER, poses_of, report, write_survey

from flexkin_ros import load
from flexkin_ros.description.loading import load_description, save_description
from flexkin_ros.description.parameters import with_errors, with_parameters
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.poses import rpy_of

ARMS = [f"arm_{k}.EIy" for k in (1, 2, 3)]
ARM_RIGIDITY = 25.56


@pytest.fixture
def stiff_delta(tmp_path):
    """The Delta as someone might guess it, with arms three times too stiff."""
    guess = with_parameters(load_description("delta"), dict.fromkeys(ARMS, 80.0))
    save_description(guess, tmp_path / "guess.yaml")
    return tmp_path / "guess.yaml"


def around_home(description, count, reach):
    home = [description.home[name] for name in description.actuated]
    return home + np.random.default_rng(0).uniform(-reach, reach, (count, len(home)))


def test_the_deltas_arms_from_the_rests_in_an_independent_log(flexkin, stiff_delta):
    found = report(flexkin, stiff_delta, shared("reference/delta/b_pick.csv"), "--payload", 0.5)
    assert found["rows"] == 7
    for name in ARMS:
        assert found["parameters"][name]["value"] == pytest.approx(ARM_RIGIDITY, rel=0.03)
        assert found["parameters"][name]["determined"]
    assert found["parameters"]["arm_3.EIz"]["status"] == "kept"


def test_passive_encoders_alone_give_the_arms_and_their_own_offsets(flexkin, stiff_delta, tmp_path):
    truth = with_errors(load_description("delta"), {"elbow_2.offset": 0.3, "swing_1.offset": -0.01})
    model, q, payload = Model(truth), around_home(truth, 12, 0.3), np.tile([0.0, 1.0], 6)
    states = Statics(model).solve_many(q, np.array([model.pack_load(m) for m in payload])).state
    readings = model.kernel({"r": model.readings}).run({"x": states[:, : model.count]}, ["r"])["r"]
    parts = (truth.actuated, q), (["payload"], payload), (truth.sensors, readings.round(5))
    data = write_survey(tmp_path / "data.csv", *parts)
    found = report(flexkin, stiff_delta, data, "--fit", "arm_*.EIy,sensors")["parameters"]
    assert [found[name]["value"] for name in ARMS] == pytest.approx([ARM_RIGIDITY] * 3, rel=0.01)
    assert found["elbow_2.offset"]["value"] == pytest.approx(0.3, abs=2e-5)


@pytest.mark.parametrize(
    ("preset", "errors", "reach"),
    [
        ("delta", {"elbow_1.x": 1e-3, "motor_2.zero": 5e-3, "motor_3.y": -5e-4}, 0.4),
        ("prr3", {"slider_1.zero": 1e-3}, 0.02),  # only planar placements keep it assembled
    ],
)
def test_the_geometry_of_a_parallel_robot(flexkin, tmp_path, preset, errors, reach):
    truth = with_errors(load_description(preset), errors)
    q = around_home(truth, 40, reach)
    points = (TRACKER @ poses_of(truth, q, 0))[:, :3, 3]
    data = write_survey(tmp_path / "data.csv", (truth.actuated, q), ("xyz", points))
    flags = "--fit", "geometry", "--fit-rows", "1-30", "-o", tmp_path / "f.yaml"
    found = report(flexkin, preset, data, *flags)
    assert found["better_than_nominal"] and found["errors"]["position"]["after"]["max"] < 5e-6
    robot = load(tmp_path / "f.yaml")
    fitted = robot.forward(q[30:]).tcp[:, :3, 3]
    distances = [np.linalg.norm(np.diff(p, axis=0), axis=1) for p in (fitted, points[30:])]
    assert distances[0] == pytest.approx(distances[1], abs=5e-6)
    assert robot.forward(q[0], rigid=True).tcp[:3, 3] == pytest.approx(
        robot.forward(q[0]).tcp[:3, 3], abs=2e-3
    )


def test_a_platform_that_only_tilts_and_lifts_is_located_by_its_orientation(flexkin, tmp_path):
    truth = load_description("prs3")
    q = around_home(truth, 8, 0.002)
    seen = TRACKER @ poses_of(truth, q, 0)
    parts = ("xyz", seen[:, :3, 3]), (["roll", "pitch", "yaw"], [rpy_of(pose) for pose in seen])
    found = report(flexkin, "prs3", write_survey(tmp_path / "d.csv", (truth.actuated, q), *parts))
    assert found["base_in_instrument"]["xyz"] == pytest.approx(TRACKER[:3, 3], abs=1e-5)
