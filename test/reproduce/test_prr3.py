"""The flexible 3PRR against the reference results in data/parallel."""

import functools

import casadi as ca
import numpy as np
import pytest
from support import ROOT, columns, read_csv

from flexkin_ros import load
from flexkin_ros.analysis.design import DesignSensitivity
from flexkin_ros.description.loading import load_description, revise
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.modes import ModalAnalysis
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.poses import pose_error
from flexkin_ros.reproduce import prr3
from flexkin_ros.reproduce.prr3 import forces, planar
from flexkin_ros.robot import Robot
from flexkin_ros.simulation.forced import ForcedMotion

DATA = ROOT / "test/data/parallel"
STATICS, MODES = (read_csv(DATA / f"3prr_{name}.csv") for name in ("statics", "modes"))
POSE, SLIDERS = ["x_m", "y_m", "theta_rad"], ["x1_m", "x2_m", "x3_m"]
POINTS = {"D": 0.0, "M": 0.5, "E": 1.0}


@pytest.fixture(scope="module")
def description():
    return load_description("prr3")


@pytest.fixture(scope="module")
def robot():
    return load("prr3")


@pytest.fixture(scope="module")
def motion(description):
    return functools.cache(lambda rigid: ForcedMotion(description, rigid=rigid))


@pytest.fixture(scope="module")
def design(description):
    return DesignSensitivity(description)


def platform_displacements(description, elements):
    """Of D, M and E, for each case of STATICS."""
    model = Model(description, elements=elements)
    root, statics = model.structure.beams["platform"][0].pose(), Statics(model)
    points = [(root @ model.beam_station("platform", at)).position[:2] for at in POINTS.values()]
    points = ca.vertcat(*points)
    kernel = model.kernel(
        {"points": points, "jacobian": ca.jacobian(points, model.x), "weight": weight(model)}
    )
    for row, sliders in zip(STATICS, columns(STATICS, SLIDERS), strict=True):
        state = statics.solve(sliders, model.pack_load()).state
        for _ in range(0 if row["load"] == "gravity" else 2):
            kernel["x"][:] = state[: model.count]
            kernel.step()
            point, axis = row["load"].split("_")
            push = kernel["jacobian"][2 * "DME".index(point) + "xy".index(axis)]
            force = push * (1e3 if axis == "x" else -1e3) - kernel["weight"]
            state = statics.solve(sliders, model.pack_load(), force=force).state
        kernel["x"][:] = state[: model.count]
        kernel.step()
        unbent = [[row["x_m"] + 0.315 * at, row["y_m"]] for at in POINTS.values()]
        yield kernel["points"] - np.ravel(unbent)


def weight(model):
    return model.spring_forces - model.forces()


def test_the_tool_matches_the_statics(robot):
    weighed = STATICS[STATICS["load"] == "gravity"]
    sliders, moves = columns(weighed, SLIDERS), ["uDx_m", "uDy_m", "dtheta_rad"]
    rigid, sagged = (planar(robot.forward(sliders, rigid=r).tcp) for r in (True, False))
    np.testing.assert_allclose(rigid, columns(weighed, POSE), rtol=0, atol=1e-10)
    np.testing.assert_allclose(sagged - rigid, columns(weighed, moves), rtol=1e-4)
    pushed = planar(robot.forward(sliders, wrench=(0, -1e3, 0, 0, 0, 0)).tcp) - sagged
    np.testing.assert_allclose(pushed, columns(STATICS[STATICS["load"] == "D_y"], moves), rtol=1e-3)


@pytest.mark.parametrize(("elements", "file"), [(4, "statics"), (1, "statics_one_element")])
def test_every_point_of_the_platform_matches_under_every_load(description, elements, file):
    names = [f"u{point}{axis}_m" for point in POINTS for axis in "xy"]
    expected = columns(read_csv(DATA / f"3prr_{file}.csv"), names)
    ours = np.array(list(platform_displacements(description, elements)))
    assert (np.abs(ours - expected).max(axis=1) < 1e-3 * np.abs(expected).max(axis=1)).all()


def test_frequencies_match_for_one_element_and_for_four(description, robot):
    ritz = ModalAnalysis(Statics(Model(description)))
    expected = columns(MODES, ["f1_Hz", "f2_Hz", "f3_Hz", "f4_Hz"])
    for model, sliders, wanted in zip(
        MODES["model"], columns(MODES, SLIDERS), expected, strict=True
    ):
        if model == "linear_1":
            found = ritz.modes(sliders, ritz.statics.model.pack_load()).frequencies[:4]
        else:
            found = robot.natural_frequencies(sliders)
        np.testing.assert_allclose(found, wanted, rtol=1e-4 if model[-2:] in ("_1", "_4") else 5e-4)


@pytest.mark.parametrize(("setup", "spring", "damper"), [("hold", 0, 0), ("spring", 2e4, 400)])
def test_force_driven_motion_matches(robot, motion, setup, spring, damper):
    table = read_csv(DATA / f"3prr_motion_sine_{setup}.csv")
    loads, rows = forces("sinusoidal", table["t_s"][-1]), np.round(table["t_s"] * 1e3).astype(int)
    flexible, rigid = (
        motion(r).run(*loads, hold=True, spring=spring, damper=damper) for r in (False, True)
    )
    for run, names in ((flexible, POSE), (rigid, ["x_rigid_m", "y_rigid_m", "theta_rigid_rad"])):
        expected = columns(table, names)
        assert not run.stopped
        assert (np.abs(planar(run.tcp[rows]) - expected) < 1e-3 * np.ptp(expected, axis=0)).all()
    elastic = planar(flexible.tcp[rows]) - planar(robot.forward(flexible.q[rows], rigid=True).tcp)
    expected = columns(table, ["eDx_m", "eDy_m", "etheta_rad"])
    assert (np.abs(elastic - expected) < 1e-3 * np.abs(expected).max(axis=0)).all()


@pytest.mark.parametrize(
    ("shape", "gain", "hold", "reason", "point", "height"),
    [
        ("triangular", 1, True, "singularity ('slider_1' no longer moves the tool)", "E", 0.486),
        ("sinusoidal", -1, True, "the robot reached a singularity at", None, None),
        ("sinusoidal", 1, False, "'foot_2' reached its limit", "D", 0.0),
    ],
    ids=["leg upright", "parallel", "leg flat"],
)
def test_a_run_stops_at_a_singularity_and_keeps_what_came_before(
    motion, shape, gain, hold, reason, point, height
):
    times, efforts = forces(shape)
    run = motion(False).run(times, gain * efforts, hold=hold)
    assert reason in run.stopped
    assert run.stopped.endswith(f"at {run.times[-1] + 1e-3:.4g} s")
    assert 0.3 < run.times[-1] < 1.1
    assert len(run.tcp) == len(run.q) == len(run.times)
    x, y, theta = planar(run.tcp)[-1]
    if point:
        reached = y + 0.315 * POINTS[point] * np.sin(theta)
        assert reached == pytest.approx(height, abs=1e-5 if height else 3e-3)
    else:  # the legs and the platform are all but in one line
        assert max(y, abs(np.arctan2(y, run.q[-1, 1] - x) + theta)) < 0.15


@pytest.mark.parametrize(
    ("group", "key"),
    [
        ("material", "youngs_modulus"),
        ("material", "density"),
        ("section", "width"),
        ("section", "height"),
    ],
)
def test_sensitivities_match_finite_differences(description, design, group, key):
    q, wrench, beams = [0.15, 0.46, 0.7], (400, -1e3, 0, 0, 0, 50), description.document["beams"]

    def pose(factor):
        changes = {name: {group: {key: beams[name][group][key] * factor}} for name in beams}
        return Robot(revise(description, {"beams": changes})).forward(q, wrench=wrench).tcp

    exact = design.at(q, wrench=wrench).per_percent()[key]
    differences = pose_error(pose(1.001), pose(0.999)) * 5
    np.testing.assert_allclose(exact, differences, rtol=1e-4, atol=1e-14)
    assert np.abs(exact[[0, 1, 5]]).min() > 1e-10


def test_the_reproduction_finds_one_element_as_good_as_four_for_both_loads(tmp_path):
    rows = [row.ours for row in prr3.run(tmp_path) if "against four elements" in row.experiment]
    assert [float(text.split()[1]) < 0.03 for text in rows] == [True, True]
    assert len(list(tmp_path.glob("prr3_*.png"))) == 4
