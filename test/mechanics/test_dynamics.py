"""Dynamics against energy, an independent solver and closed forms."""

import casadi as ca
import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.special import ellipk
from support import columns, read_csv, shared, write_description

from flexkin_ros.description.loading import load_description, revise
from flexkin_ros.mechanics.dynamics import applied_efforts, prescribed_motion
from flexkin_ros.mechanics.model import Model
from flexkin_ros.simulation.motion import Motion

TUBE = {
    "section": {"shape": "tube", "outer_diameter": 0.02, "wall": 0.002},
    "material": {"youngs_modulus": 7e10, "density": 2700},
}
SPATIAL_ARM = {
    "dh": {
        "convention": "standard",
        "rows": [
            {"a": 0.4, "alpha": 1.1, "d": 0.1, "mass": 1.0, "center": [0.2, 0.02, 0]},
            {"a": 0.1, "alpha": -0.7, "mass": 0.7, "center": [0.1, 0, 0.05]},
            {"type": "prismatic", "a": 0.2, "mass": 0.5, "center": [0.1, 0.1, 0]},
        ],
    },
    "damping_time": 0,
    "joints": {"j2": {"stiffness": 900, "springs": {"rx": 2000}, "drive": {"motor_inertia": 0.01}}},
    "beams": {"link1": {"to": [0.4, 0, 0], **TUBE}},
}


@pytest.fixture(scope="module")
def arm(tmp_path_factory):
    return Model(load_description(write_description(tmp_path_factory.mktemp("arm"), SPATIAL_ARM)))


def energies(model, history, load):
    rate = ca.SX.sym("rate", model.count)
    kernel = model.kernel({"energy": model.energy(rate)}, rate=rate)
    kernel["load"][:] = load
    return kernel.run({"x": history["x"], "rate": history["rate"]}, ["energy"])["energy"][:, 0]


def test_newton_euler_forces_are_lagranges(arm):
    rate, acceleration = ca.SX.sym("v", arm.count), ca.SX.sym("a", arm.count)
    potential = arm.energy(ca.SX.zeros(arm.count))
    lagrangian = arm.energy(rate) - 2 * potential
    momentum = ca.gradient(lagrangian, rate)
    expected = ca.jtimes(momentum, ca.vertcat(arm.x, rate), ca.vertcat(rate, acceleration))
    expected -= ca.gradient(lagrangian, arm.x)
    both = ca.Function(
        "both", [arm.x, rate, acceleration, arm.load], [arm.forces((rate, acceleration)), expected]
    )
    random = np.random.default_rng(0)
    small = np.where(np.arange(arm.count) < 3, 1, 1e-5)
    x, v, a = random.normal(size=(3, arm.count)) * small
    found, wanted = (value.full() for value in both(x, v, a, arm.pack_load(0.8, None, [0.1, 0, 0])))
    assert found == pytest.approx(wanted, abs=1e-4 * np.abs(wanted).max())


def test_an_undamped_arm_swings_without_losing_energy(arm):
    motion = Motion(arm, applied_efforts)
    motion.rest_at(np.array([0.3, 0.5, 0.1]))
    motion.kernel["spring"][:] = [0, 0, 300]
    history = motion.run({"push": np.tile([0, 0, 300 * 0.1], (4000, 1))}, 1e-4)
    total = energies(arm, history, motion.kernel["load"]) + 150 * (history["x"][:, 2] - 0.1) ** 2
    at_rest = {"x": history["x"], "rate": 0 * history["rate"]}
    exchanged = np.ptp(energies(arm, at_rest, motion.kernel["load"]))
    assert not history.stopped
    assert np.ptp(total[1:]) < 1e-3 * exchanged


def test_a_pendulum_has_the_elliptic_period(tmp_path):
    row = {"alpha": np.pi / 2, "mass": 2.0, "center": [0.5, 0, 0]}
    table = {"dh": {"convention": "modified", "rows": [row]}}
    motion = Motion(Model(load_description(write_description(tmp_path, table))), applied_efforts)
    motion.rest_at(np.zeros(1))
    angle = motion.run({"push": np.zeros((2000, 1))}, 5e-4)["x"][:, 0]
    lowest = np.interp(np.pi / 2, -angle[:1200], np.arange(1, 1201) * 5e-4)
    assert lowest == pytest.approx(np.sqrt(0.5 / 9.81) * ellipk(0.5), rel=2e-3)


def test_the_undamped_delta_conserves_energy_and_holds_its_loops():
    delta = load_description("delta")
    model = Model(revise(delta, {"beams": {name: {"damping_time": 0} for name in delta.beams}}))
    motion = Motion(model, prescribed_motion)
    kernel, home = motion.kernel, model.home[model.actuated]
    kernel["load"][:] = model.pack_load(0.5, [10, 5, 0, 0, 0, 0])
    motion.rest_at(home)
    kernel["load"][:] = model.pack_load(0.5)
    history = motion.run({"q": np.tile(home, (2000, 1))}, 1e-4)
    total = energies(model, history, kernel["load"])
    motion.rest_at(home)
    lowest = energies(model, motion.run({"q": home[None]}, 1e-4), kernel["load"])[0]
    assert np.ptp(total[10:]) < 2e-3 * (total[10] - lowest)
    gaps = model.kernel({"gaps": model.gaps}).run({"x": history["x"]}, ["gaps"])["gaps"]
    assert np.abs(gaps).max() < 1e-9


def test_the_delta_follows_the_reference_solver_within_3_percent():
    log, delta = read_csv(shared("reference/delta/b_pick.csv")), load_description("delta")
    motors = CubicSpline(log["time"], columns(log, delta.actuated))
    motion = Motion(Model(delta), prescribed_motion)
    motion.kernel["load"][:] = motion.model.pack_load(0.5)
    motion.rest_at(motors(0))
    history = motion.run({"q": motors(np.arange(1, 6001) * 5e-4)}, 5e-4)
    error = history["tcp"][1::2, :3, 3] - columns(log, ["tcp_x", "tcp_y", "tcp_z"])[1:]
    assert np.linalg.norm(error, axis=1).max() < 0.03 * 3.5e-3
