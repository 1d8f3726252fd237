"""Play in the gears, against closed forms and a MuJoCo arm."""

import json
import re

import casadi as ca
import numpy as np
import pytest
from exported import BAD_INPUT, Exported
from geared import GRAVITY, LENGTH, MASS, PLAY, STIFFNESS, lever
from mobile_robot import GROUP, describe
from support import ROOT, columns, read_csv, shared

from flexkin_ros import InputError, Robot
from flexkin_ros.cli.main import main
from flexkin_ros.description.loading import load_description, revise
from flexkin_ros.description.parameters import with_parameters
from flexkin_ros.mechanics.continuation import load_gradually
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics

HALF = PLAY / 2
GEARS = [{}, {"stiffness": STIFFNESS}, {"stiffness": STIFFNESS, "reverse_stiffness": 2000.0}]


def evaluate(model, expression, rest):
    function = ca.Function("f", [model.x, model.load], [expression])
    return function(rest.state[: model.count], rest.load).full()


@pytest.mark.parametrize("gear", GEARS)
@pytest.mark.parametrize("q", [0.3, 2.5])
def test_a_firm_load_takes_the_play_up_whatever_the_approach(tmp_path, gear, q):
    statics = Statics(Model(lever(tmp_path, **gear)))
    for approach in (-1, 0, 1):
        rest = statics.solve([q], statics.model.pack_load(approach=approach))
        give = rest.state[1]
        torque = MASS * GRAVITY * LENGTH * np.cos(q + give)
        stiffness = gear.get("stiffness", np.inf)
        if torque < 0:
            stiffness = gear.get("reverse_stiffness", stiffness)
        assert give == pytest.approx(np.sign(torque) * HALF + torque / stiffness, abs=2e-8)
        assert rest.efforts[0] == pytest.approx(-torque)
        assert evaluate(statics.model, statics.model.free_play, rest) == 0


@pytest.mark.parametrize("gear", GEARS)
@pytest.mark.parametrize(("kind", "axis"), [("revolute", "0 0 1"), ("prismatic", "0 1 0")])
def test_an_unloaded_link_trails_its_motor(tmp_path, gear, kind, axis):
    model = Model(lever(tmp_path, axis, kind, **gear))
    statics = Statics(model)
    for approach in (-1, 0, 1):
        rest = statics.solve([0.0], model.pack_load(approach=approach))
        assert rest.state[1] == pytest.approx(-approach * HALF, abs=1e-11)
        assert evaluate(model, model.free_play, rest) == pytest.approx(HALF)
    sideways = evaluate(model, model.play_jacobian, rest)[1, 0]
    assert sideways == pytest.approx(LENGTH if kind == "revolute" else 1, rel=1e-5)


@pytest.mark.parametrize("play", [PLAY, 0.02])
@pytest.mark.parametrize("vertical", [-np.pi / 2, np.pi / 2])
def test_the_link_crosses_the_play_without_a_jump(tmp_path, play, vertical):
    statics = Statics(Model(lever(tmp_path, backlash=play, stiffness=STIFFNESS)))
    q = vertical + np.linspace(-0.1, 0.1, 801)
    for approach in (0, 1):
        give = statics.solve_many(q[:, None], statics.model.pack_load(approach=approach)).state[
            :, 1
        ]
        assert np.ptp(give) > play
        assert np.abs(np.diff(give)).max() < play / 20


@pytest.mark.parametrize("gear", GEARS)
def test_stiffness_and_energy_agree_with_the_force(tmp_path, gear):
    model = Model(lever(tmp_path, "0 0 1", **gear))
    force = model.spring_forces[1]
    parts = [force, ca.gradient(model.energy(ca.SX(2, 1)), model.x)[1]]
    parts += [model.stiffness[1], ca.jacobian(force, model.x[1])]
    function = ca.Function("law", [model.x, model.load], [ca.vertcat(*parts)])
    for give in np.linspace(-1.5, 1.5, 14) * HALF:
        found = function([0, give], model.pack_load(approach=0.4)).full().ravel()
        assert found[::2] == pytest.approx(found[1::2], rel=1e-6)


@pytest.mark.parametrize("gear", GEARS)
def test_newtons_method_finds_the_same_rest_as_the_sweeps(tmp_path, gear):
    statics = Statics(Model(lever(tmp_path, **gear)))
    load = statics.model.pack_load(approach=1)
    for q in (0.0, np.pi / 2 - 0.01, 2.5):
        found = load_gradually(statics.tangent, np.array([q, 0]), load, np.zeros(2))
        assert found == pytest.approx(statics.solve([q], load).state, abs=1e-10)


def test_play_in_a_loop_moves_the_tool_as_its_motors_would():
    plain = load_description(ROOT / "examples/five_bar/five_bar.yaml")
    model = Model(with_parameters(plain, {f"{n}.backlash": PLAY for n in plain.actuated}))
    q = model.home[model.actuated]
    wrench = [20, 5, 0, 0, 0, 0]
    rest = Statics(model).solve(q, model.pack_load(wrench=wrench))
    expected = Robot(plain).forward(q - HALF * np.sign(rest.efforts), wrench=wrench)
    assert rest.tcp == pytest.approx(expected.tcp, abs=1e-7)
    jacobian = evaluate(model, model.play_jacobian, rest)
    assert jacobian[:3] == pytest.approx(Robot(plain).jacobian(q)[:3], abs=5e-3)


def test_a_variable_play_gives_the_folded_one(tmp_path):
    folded = Statics(Model(lever(tmp_path, stiffness=STIFFNESS)))
    plain = lever(tmp_path, stiffness=STIFFNESS, backlash=0)
    variable = Statics(Model(plain, variables=["j.backlash"]))
    load = variable.model.pack_load()
    assert variable.solve([0.3], load).tcp == pytest.approx(Robot(plain).forward([0.3]).tcp)
    variable.values[:] = PLAY
    rest = variable.solve([0.3], load)
    assert rest.tcp == pytest.approx(folded.solve([0.3], load).tcp)
    slope = variable.sensitivity(rest.state, load).variables.coordinates[1, 0]
    assert slope == pytest.approx(0.5, rel=1e-2)


def test_small_motions_see_the_gear_and_not_the_play(tmp_path):
    robot = Robot(lever(tmp_path, "0 0 1", stiffness=STIFFNESS))
    assert robot.compliance([0.0])[1, 1] == pytest.approx(LENGTH**2 / STIFFNESS)
    frequency = np.sqrt(STIFFNESS / (MASS * LENGTH**2)) / (2 * np.pi)
    assert robot.natural_frequencies([0.0]) == pytest.approx([frequency])
    assert not Robot(lever(tmp_path, "0 0 1")).natural_frequencies([0.0]).size


def test_sliding_derivatives_match_differences_within_the_play(tmp_path):
    statics = Statics(Model(lever(tmp_path, stiffness=STIFFNESS)))
    load = statics.model.pack_load(1.0, approach=0.2)
    q = np.pi / 2 - 0.005
    before, rest, after = (statics.solve([q + step], load).state for step in (-1e-5, 0, 1e-5))
    found = statics.sensitivity(rest, load, sliding=True).motors.coordinates[:, 0]
    assert found[1] < -0.05
    assert found == pytest.approx((after - before) / 2e-5, rel=1e-3)


def test_inverse_kinematics_leads_an_unloaded_link_by_half_the_play(tmp_path):
    robot = Robot(lever(tmp_path, "0 0 1"))
    target = LENGTH * np.array([np.cos(0.4), np.sin(0.4), 0])
    for approach in (-1, 0, 1):
        q = robot.inverse(target, [0.3], approach=approach)
        assert q == pytest.approx([0.4 + approach * HALF], abs=1e-9)
        assert robot.forward(q, approach=[approach]).tcp[:3, 3] == pytest.approx(target)


def test_the_exported_c_takes_the_approach(tmp_path):
    description = revise(describe(tmp_path, GROUP), {"gravity": [0, 0, 0]})
    description = with_parameters(description, {"j1.backlash": PLAY, "j3.backlash": PLAY})
    robot = Robot(description)
    exported = Exported(description, tmp_path)
    q = [0.9, 0.3, -0.6]
    assert exported.forward(q)[1] == pytest.approx(robot.forward(q).tcp, abs=1e-9)
    model = Model(description)
    for approach in ([1, -1, 0], [-1, 1, 1]):
        load = np.append(model.pack_load()[: model.held.stop], approach)
        expected = robot.forward(q, approach=approach).tcp
        assert np.abs(expected - robot.forward(q).tcp).max() > HALF / 2
        assert exported.forward(q, load)[1] == pytest.approx(expected, abs=1e-9)
        assert exported.inverse(expected[:3, 3], np.add(q, 0.1), load)[1] == pytest.approx(q)
    load[-2] = 2
    assert exported.forward(q, load)[0] == BAD_INPUT


def test_the_commands_take_the_approach_and_say_what_is_undecided(tmp_path, capsys):
    path = str(lever(tmp_path, "0 0 1").path)
    main(["fk", path, "0"])
    assert "play of j, so the TCP may be up to 0.5 mm" in capsys.readouterr().out
    main(["ik", path, str(LENGTH), "0", "0", "--approach", "-1", "--json"])
    found = json.loads(capsys.readouterr().out)
    assert found["q"] == pytest.approx([-HALF])
    assert found["free_play"]["tcp"] == 0
    main(["check", path])
    assert re.search(r"backlash .*\nj +0.002", capsys.readouterr().out)


@pytest.mark.parametrize("approach", [2, [1, 1], np.nan])
def test_a_bad_approach_is_refused(tmp_path, approach):
    with pytest.raises(InputError, match="approach"):
        Model(lever(tmp_path)).pack_load(approach=approach)


def test_the_rests_of_a_mujoco_arm():
    plain = load_description(shared("reference/imperfect/arm.yaml"))
    rests = read_csv(shared("reference/imperfect/arm_rests.csv"))
    play = np.radians(2 / 60)
    model = Model(with_parameters(plain, {f"{n}.backlash": play for n in plain.actuated}))
    loads = np.array([model.pack_load(row["payload"], approach=row["approach"]) for row in rests])
    found = Statics(model).solve_many(columns(rests, plain.actuated), loads).state
    true = columns(rests, [f"{name}_true" for name in plain.actuated])
    misses = np.abs(found[:, :6] + found[:, 6:] - true)
    # The arm's friction also winds each gear up, which the model leaves out.
    stiffness = [plain.joints[name].stiffness for name in plain.actuated]
    wound = np.array([1, 1, 1, 0.2, 0.2, 0.2]) / stiffness
    assert (np.median(misses, axis=0) < 1.1 * wound).all()
    # Braking throws the unloaded first joint's link forward in some rows, but no loaded one.
    assert misses[:, 1].max() < 1.1 * wound[1]
