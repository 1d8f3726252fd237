"""Drives, their analysis and force-driven runs on a mass that slides, against closed forms."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import write_description

from flexkin_ros.analysis.servo import analyze_servo
from flexkin_ros.description.loading import load_description
from flexkin_ros.errors import InputError
from flexkin_ros.plotting import figure
from flexkin_ros.robot import Robot
from flexkin_ros.simulation.forced import ForcedMotion
from flexkin_ros.simulation.plant import Plant

MASS = 2.0
SLIDE = f"""<robot name="slide"><link name="base"/>
<link name="cart"><inertial><mass value="{MASS}"/>
<inertia ixx="1" iyy="1" izz="1" ixy="0" ixz="0" iyz="0"/></inertial></link>
<joint name="x" type="prismatic"><parent link="base"/><child link="cart"/><axis xyz="1 0 0"/>
<limit lower="-1" upper="1" effort="1e6" velocity="100"/></joint></robot>"""
PROPORTIONAL = {"position_gain": 20, "velocity_gain": 200, "integral_gain": 0}


@pytest.fixture
def slide(tmp_path):
    def build(drive=None, step=5e-4, **joint):
        document = {"joints": {"x": {"drive": drive or {}, **joint}}, "plant": {"step": step}}
        return load_description(write_description(tmp_path, document, SLIDE))

    return build


def follow(plant, count, interval):
    """The encoder and the effort after each interval."""
    rows = []
    for _ in range(count):
        plant.advance(interval)
        rows.append([plant.sample().positions[0], plant.sample().efforts[0]])
    return np.array(rows).T


def test_a_step_follows_the_cascades_differential_equation(slide):
    drive = {"ratio": 10, "motor_inertia": 0.01, "motor_damping": 0.2, "torque_constant": 0.5}
    gains = {"position_gain": 20, "velocity_gain": 4, "integral_gain": 30}
    plant = Plant(slide({**drive, **gains}, step=5e-5))
    plant.command([0.01])

    def rates(_, y):
        error = 20 * (0.01 - y[0]) - y[1]
        return y[1], (200 * error + 1500 * y[2] - 20 * y[1]) / (MASS + 1), error

    times = np.arange(1, 31) * 0.01
    expected = solve_ivp(rates, (0, 0.3), [0, 0, 0], t_eval=times, rtol=1e-9, atol=1e-12).y[0]
    np.testing.assert_allclose(follow(plant, 30, 0.01)[0], expected, atol=5e-6)


def test_sampled_loops_follow_their_difference_equation(slide):
    period, drive = 0.002, {"integral_gain": 2000, "position_period": 0.006}
    plant = Plant(slide({**PROPORTIONAL, **drive, "velocity_period": period}, step=2e-5))
    plant.command([0.01])
    x = last = speed = integral = 0.0
    expected = []
    for k in range(60):
        if k % 3 == 0:
            demand = 20 * (0.01 - x)
        error = demand - (x - last) / period
        integral += 2000 * period * error
        push = (200 * error + integral) / MASS
        last, x, speed = x, x + speed * period + push * period**2 / 2, speed + push * period
        expected.append((x, push * MASS))
    positions, efforts = follow(plant, 60, period)
    np.testing.assert_allclose(positions, np.array(expected)[:, 0], atol=3e-6)
    np.testing.assert_allclose(efforts, np.array(expected)[:, 1], atol=0.05)


def test_uneven_steps_neither_skip_samples_nor_misread_the_speed(slide):
    plant = Plant(slide({**PROPORTIONAL, "velocity_period": 0.001, "position_period": 0.001}))
    efforts, time = [], 0.0
    for interval in np.random.default_rng(0).uniform(5e-5, 7e-4, 2000):
        plant.command([0.1 * time], [0.1])
        plant.advance(interval)
        time += interval
        efforts.append(plant.sample().efforts[0])
    assert plant.sample().positions[0] == pytest.approx(0.1 * time, abs=1e-7)
    assert np.abs(efforts[-200:]).max() < 1e-3


@pytest.mark.parametrize("period", [0, 0.001])
def test_saturation_bounds_the_effort_and_does_not_wind_up(slide, period):
    limited = {"ratio": 10, "torque_constant": 0.5, "current_limit": 2, "velocity_period": period}
    plant = Plant(slide({**limited, "position_gain": 10, "velocity_gain": 8, "integral_gain": 80}))
    plant.command([0.1])
    positions, efforts = follow(plant, 150, 0.01)
    assert positions[4] == pytest.approx(10 / MASS * 0.05**2 / 2, rel=0.02)
    assert np.abs(efforts).max() == pytest.approx(10)
    assert positions.max() < 0.102
    assert positions[-1] == pytest.approx(0.1, abs=1e-6)


def test_the_speed_limit_bounds_the_velocity_demand(slide):
    plant = Plant(slide(limits={"velocity": 0.2}))
    plant.command([0.1])
    positions, _ = follow(plant, 70, 0.01)
    assert np.diff(positions)[5:40] / 0.01 == pytest.approx(0.2, rel=1e-3)
    assert positions[-1] == pytest.approx(0.1, abs=1e-7)


@pytest.mark.parametrize("period", [0, 0.001])
def test_dry_friction_sticks_below_its_level_and_drags_above_it(slide, period):
    plant = Plant(slide({**PROPORTIONAL, "friction": 5, "velocity_period": period}))
    plant.command([0.001])  # asks for 4 N
    positions, efforts = follow(plant, 20, 0.01)
    assert np.abs(positions).max() < 1e-12
    assert efforts[-1] == pytest.approx(4)
    for direction in (1, -1):
        plant.reset()
        for k in range(100):
            plant.command([direction * 0.1 * k * 0.01], [direction * 0.1])
            plant.advance(0.01)
        sample = plant.sample()
        assert sample.efforts[0] == pytest.approx(direction * 5, rel=1e-4)
        assert sample.positions[0] == pytest.approx(direction * (0.1 - 5 / 4000), rel=1e-5)


def test_a_belt_is_as_stiff_as_the_side_that_is_loaded(slide):
    description = slide(stiffness=8e3, reverse_stiffness=2e3, damping=0)
    for force, stiffness in ((10, 8e3), (-10, 2e3)):
        state = Robot(description).forward([0], wrench=(force, 0, 0, 0, 0, 0))
        assert state.tcp[0, 3] == pytest.approx(force / stiffness)
    plant = Plant(description)
    plant.load[4] = 10
    plant.reset()
    plant.load[4] = 0
    swing = []
    for _ in range(300):
        plant.advance(5e-4)
        swing.append(plant.sample().tcp[0, 3])
    # The energy of the stiff side goes into the soft one, half a period of each later.
    assert min(swing) == pytest.approx(-2 * 10 / 8e3, rel=0.01)
    halves = np.pi / 2 * (np.sqrt(MASS / 8e3) + np.sqrt(MASS / 2e3))
    assert (np.argmin(swing) + 1) * 5e-4 == pytest.approx(halves, abs=1e-3)


@pytest.mark.parametrize(
    "drive",
    [
        {},
        {"position_period": 0.005},
        {"velocity_period": 1e-4, "motor_inertia": 0.05},
        {"velocity_period": 0.002, "position_period": 0.004, "motor_inertia": 0.2},
    ],
)
def test_default_gains_are_stable_behind_a_soft_transmission(slide, drive):
    description = slide(drive, stiffness=2e4, damping=20)
    report = analyze_servo(description, [0])
    assert report.stable
    plant = Plant(description)
    plant.command([0.001])
    plant.advance(min(8 / -report.growth, 1.5))
    assert plant.sample().tcp[0, 3] == pytest.approx(0.001, rel=0.1)


def test_a_sampled_motor_with_no_rotor_gets_slow_but_stable_gains(slide):
    report = analyze_servo(slide({"velocity_period": 0.001}, stiffness=2e4, damping=20), [0])
    assert report.verdict == "stable"
    assert report.channels[0].bandwidth_hz < 1


def test_bandwidth_and_margins_of_a_second_order_loop(slide):
    motor, tool = analyze_servo(slide({**PROPORTIONAL, "position_gain": 50}), [0]).channels
    # 5000 / (s² + 100 s + 5000) is a Butterworth filter.
    assert (motor.name, tool.name) == ("x", "tcp x")
    assert [motor.bandwidth_hz, tool.bandwidth_hz] == pytest.approx(
        [5000**0.5 / 2 / np.pi] * 2, 1e-3
    )
    assert motor.position_loop.phase_deg == pytest.approx(65.53, abs=0.02)
    assert motor.position_loop.gain_db == motor.velocity_loop.gain_db == np.inf
    assert motor.velocity_loop.phase_deg == pytest.approx(90)


def test_a_delay_takes_its_phase_from_the_velocity_loop(slide):
    margins = analyze_servo(slide(PROPORTIONAL), [0], delay=0.004).channels[0].velocity_loop
    assert margins.phase_deg == pytest.approx(90 - np.degrees(100 * 0.004), abs=0.02)
    assert margins.gain_db == pytest.approx(20 * np.log10(np.pi / 2 / 0.4), abs=0.1)


@pytest.mark.parametrize("delay", [0, 0.0007, 0.003])
def test_the_gain_margin_is_where_a_sampled_loop_turns_unstable(slide, delay):
    drive = {**PROPORTIONAL, "position_period": 0.006, "velocity_period": 0.002}
    margin = analyze_servo(slide(drive), [0], delay=delay).channels[0].position_loop.gain_db
    for share in (0.98, 1.02):
        gain = float(20 * share * 10 ** (margin / 20))
        report = analyze_servo(slide({**drive, "position_gain": gain}), [0], delay=delay)
        assert report.stable == (share < 1)
        assert ("of margin on x" if share < 1 else "UNSTABLE") in report.verdict


def test_the_plant_grows_as_fast_as_the_analysis_says(slide, tmp_path):
    description = slide({**PROPORTIONAL, "position_gain": 500, "position_period": 0.01}, step=5e-5)
    report, plant = analyze_servo(description, [0]), Plant(description)
    plant.command([1e-9])
    swing = np.abs(follow(plant, 60, 0.01)[0] - 1e-9)
    assert np.log(swing[50:].max() / swing[10:20].max()) / 0.4 == pytest.approx(report.growth, 0.1)
    assert report.data()["stable"] is False
    with figure(tmp_path / "bode.png") as drawing:
        report.draw(drawing)
    assert drawing.texts[0].get_text() == report.verdict


@pytest.mark.parametrize(
    ("drive", "delay", "message"),
    [
        ({}, -1, "delay must be"),
        ({"velocity_period": 1e-4}, 1, "50 velocity periods"),
        ({"velocity_period": 1.0001e-3, "position_period": 5e-3}, 0, "repeat together"),
    ],
)
def test_what_cannot_be_analysed_is_refused(slide, drive, delay, message):
    with pytest.raises(InputError, match=message):
        analyze_servo(slide(drive), [0], delay=delay)


def test_a_constant_force_accelerates_from_the_first_step_until_the_limit(slide):
    run = ForcedMotion(slide()).run([1, 9], [[4], [4]], start=[0.5], payload=2.0, step=0.03)
    np.testing.assert_allclose(run.q[:, 0], 0.5 + (run.times - 1) ** 2 / 2, atol=1e-8)
    np.testing.assert_allclose(run.efforts, 4)
    assert run.stopped.startswith("'x' reached its limit")
    assert 0.97 < run.q[-1, 0] <= 1


def test_a_tied_motor_rings_about_its_start(slide):
    run = ForcedMotion(slide()).run([0, 1], [[8], [8]], start=[0.3], spring=800, step=2e-4)
    np.testing.assert_allclose(run.q[:, 0], 0.3 + 0.01 * (1 - np.cos(20 * run.times)), atol=1e-6)


@pytest.mark.parametrize(
    ("times", "efforts", "options", "message"),
    [
        ([0], [[1]], {}, "two times or more"),
        ([0, 1], [[1, 2], [1, 2]], {}, r"2 rows of 1 values \(x\)"),
        ([0, 1, 1], [[1]] * 3, {}, "row 3"),
        ([0, 1], [[1], [np.nan]], {}, "finite"),
        ([0, 1], [[1]] * 2, {"step": 0}, "step"),
        ([0, 1], [[1]] * 2, {"damper": -1}, "damper"),
        ([0, 1], [[1]] * 2, {"start": [2]}, "start.*outside"),
        ([0, 1e9], [[1]] * 2, {}, "limit of 1000000"),
    ],
)
def test_bad_efforts_are_refused(slide, times, efforts, options, message):
    with pytest.raises(InputError, match=message):
        ForcedMotion(slide()).run(times, efforts, **options)
