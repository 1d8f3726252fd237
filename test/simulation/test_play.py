"""Contact across a gear's play, against closed forms and a MuJoCo arm."""

import numpy as np
import pytest
from geared import GRAVITY, LENGTH, MASS, PLAY, STIFFNESS, lever
from support import ROOT, columns, read_csv, shared

from flexkin_ros.description.loading import load_description, revise
from flexkin_ros.mechanics.dynamics import prescribed_motion
from flexkin_ros.mechanics.model import Model
from flexkin_ros.simulation.forced import ForcedMotion
from flexkin_ros.simulation.motion import Motion
from flexkin_ros.simulation.plant import DEFAULT_STEP, Plant

HALF = PLAY / 2
INERTIA = MASS * LENGTH**2
FRICTION = 0.01 * MASS * GRAVITY * LENGTH
UNDAMPED = {"damping_time": 0}


def thrown(description, speed, steps):
    """The link's angle and speed after a throw from the middle of its play, the motor locked."""
    motion = Motion(Model(description), prescribed_motion)
    motion.kernel["rate"][1] = speed
    history = motion.run({"q": np.zeros((steps, 1))}, DEFAULT_STEP)
    assert not history.stopped
    return history["x"][:, 1], history["rate"][:, 1]


def test_a_link_flies_across_the_play_and_rebounds_as_from_a_spring(tmp_path):
    speed = 0.2
    angle, rate = thrown(
        lever(tmp_path, "0 0 1", sections=UNDAMPED, stiffness=STIFFNESS), speed, 90
    )
    arrival = np.sqrt(speed**2 - 2 * FRICTION * HALF / INERTIA)
    twist = np.roots([STIFFNESS / 2, FRICTION, -INERTIA * arrival**2 / 2]).max()
    # Each of the three first-order steps at an impact takes (omega * step)² / 2 of the amplitude.
    loss = 3 * STIFFNESS / INERTIA * DEFAULT_STEP**2 / 2
    assert angle.max() - HALF == pytest.approx(twist * (1 - loss), rel=1e-3)
    touching = np.count_nonzero(angle > HALF) * DEFAULT_STEP
    assert touching == pytest.approx(np.pi * np.sqrt(INERTIA / STIFFNESS), abs=2 * DEFAULT_STEP)
    departure = np.sqrt(arrival**2 - 4 * FRICTION * twist / INERTIA)
    assert rate.min() == pytest.approx(-departure * (1 - loss), rel=3e-3)


def test_friction_stops_a_link_within_its_play_and_holds_it(tmp_path):
    angle, _ = thrown(lever(tmp_path, "0 0 1"), 0.015, 400)
    assert angle[-100:] == pytest.approx(INERTIA * 0.015**2 / (2 * FRICTION), rel=0.02)


@pytest.mark.parametrize("sections", [UNDAMPED, {}])
@pytest.mark.parametrize("speed", [0.1, 0.73, 5.0])
def test_rigid_flanks_hold_and_add_no_energy(tmp_path, sections, speed):
    angle, rate = thrown(lever(tmp_path, "0 0 1", sections=sections), speed, 600)
    assert np.abs(angle).max() < 1.05 * HALF
    assert np.abs(rate).max() <= speed
    assert np.abs(rate[-50:]).max() < speed / 4


def test_a_link_waits_while_its_motor_reverses_through_the_play(tmp_path):
    motion = Motion(Model(lever(tmp_path, "0 0 1", stiffness=STIFFNESS)), prescribed_motion)
    q = 2 * PLAY * np.sin(np.linspace(0, np.pi / 2 * 3, 6000)) ** 3
    link = motion.run({"q": q[:, None]}, DEFAULT_STEP)["x"].sum(axis=1)
    expected = [0.0]
    for motor in q:
        expected.append(np.clip(expected[-1], motor - HALF, motor + HALF))
    assert link == pytest.approx(expected[1:], abs=0.15 * HALF)


def test_the_plant_follows_a_mujoco_arm_through_a_move():
    plain = load_description(shared("reference/imperfect/arm.yaml"))
    log = read_csv(shared("reference/imperfect/arm_move.csv"))
    names = plain.actuated
    true = columns(log, ["true_x", "true_y", "true_z"])
    times = np.arange(DEFAULT_STEP, log["time"][-1], DEFAULT_STEP)
    motors = np.column_stack([np.interp(times, log["time"], log[name]) for name in names])
    misses = []
    for play in (0.0, np.radians(2 / 60)):
        joints = {n: {"stiffness": plain.joints[n].stiffness, "backlash": play} for n in names}
        motion = Motion(Model(revise(plain, {"joints": joints})), prescribed_motion)
        motion.kernel["load"][:] = motion.model.pack_load(5.0)
        motion.rest_at(motors[0])
        tcp = motion.run({"q": motors}, DEFAULT_STEP)["tcp"][3::4, :3, 3]
        misses.append(np.sqrt(np.mean(np.sum((tcp - true[1 : len(tcp) + 1]) ** 2, axis=1))))
    assert misses[1] < 0.05e-3 < misses[0] / 7


def test_a_servo_with_a_sampled_loop_settles_across_the_play(tmp_path):
    drive = {"ratio": 100, "motor_inertia": 1e-5, "velocity_period": 1e-3, "position_period": 1e-3}
    plant = Plant(lever(tmp_path, "0 0 1", stiffness=STIFFNESS, drive=drive))
    plant.command([0.01])
    plant.advance(2.0)
    assert plant.kernel["x"][0] == pytest.approx(0.01, abs=1e-5)
    assert abs(plant.kernel["x"][1]) < 1.1 * HALF
    assert np.abs(plant.kernel["rate"]).max() < 1e-3


def test_a_loop_with_a_held_motor_runs_under_efforts():
    both = load_description(ROOT / "examples/five_bar/five_bar.yaml")
    text = both.urdf.replace(
        "</robot>",
        f'<link name="floor"/><joint name="turn" type="continuous"><parent link="floor"/>'
        f'<child link="{both.base}"/><axis xyz="0 0 1"/></joint></robot>',
    )
    with pytest.warns(match="no <inertial>"):
        turning = load_description(both.path, urdf_text=text)
        turning = revise(turning, {"group": list(both.actuated)})
    table = [0, 0.02], [[0.1, 0], [0.1, 0]]
    found = ForcedMotion(turning, rigid=True).run(*table, hold=True)
    assert found.q == pytest.approx(ForcedMotion(both, rigid=True).run(*table, hold=True).q)
