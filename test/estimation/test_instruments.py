"""Each kind of sensor on a one-joint arm, against closed forms."""

import math

import numpy as np
import pytest
from support import write_description

from flexkin_ros import Robot, VirtualSensor
from flexkin_ros.description.loading import load_description, revise
from flexkin_ros.mechanics.model import LOAD_WRENCH
from flexkin_ros.planning.trajectory import Trajectory
from flexkin_ros.runtime.follower import Follower
from flexkin_ros.sensing.intake import Intake
from flexkin_ros.simulation.plant import Plant

LENGTH, STIFFNESS, MASS, GRAVITY = 0.5, 2000.0, 2.0, 9.81
BENDING, FIBRE = 400.0, 0.01
TWIST = MASS * GRAVITY * LENGTH / STIFFNESS  # rad, with the arm level
WEIGHT = MASS * GRAVITY
URDF = f"""<robot name="lever"><link name="base"/><link name="arm"/><link name="tool"/>
<joint name="j" type="revolute"><parent link="base"/><child link="arm"/><axis xyz="0 1 0"/>
<limit lower="-3" upper="3" effort="100" velocity="3"/></joint>
<joint name="end" type="fixed"><parent link="arm"/><child link="tool"/>
<origin xyz="{LENGTH} 0 0"/></joint></robot>"""
# For each kind, its entry and what it reads while the arm holds MASS level.
SENSORS = {
    "effort": ({"joint": "j", "uncertainty": 0.01}, {"s": -WEIGHT * LENGTH}),
    "torque": ({"joint": "j"}, {"s": -WEIGHT * LENGTH}),
    "joint": ({"joint": "j", "uncertainty": 1e-5}, {"s": TWIST}),
    "imu": (
        {"link": "tool", "uncertainty": 1e-4},
        {"s_ax": -GRAVITY * math.sin(TWIST), "s_ay": 0.0, "s_az": GRAVITY * math.cos(TWIST)},
    ),
    "wrench": (
        {"link": "tool", "uncertainty": 0.05},
        {"s_fx": WEIGHT * TWIST, "s_fy": 0, "s_fz": -WEIGHT, "s_mx": 0, "s_my": 0, "s_mz": 0},
    ),
}


@pytest.fixture(scope="module")
def lever(tmp_path_factory):
    document = {
        "tcp": {"link": "tool"},
        "joints": {"j": {"stiffness": STIFFNESS}},
        "estimator": {"stiffness_error": 0.001},
        "plant": {"payload": MASS},
    }
    return load_description(write_description(tmp_path_factory.mktemp("lever"), document, URDF))


def with_sensor(lever, kind, **changes):
    return revise(lever, {"sensors": {"s": {"type": kind, **SENSORS[kind][0], **changes}}})


@pytest.mark.parametrize("kind", SENSORS)
def test_any_one_sensor_shows_the_sag_under_an_unknown_mass(lever, kind):
    found = VirtualSensor(Robot(with_sensor(lever, kind))).update({"j": 0.0, **SENSORS[kind][1]})
    assert found.tcp[2, 3] == pytest.approx(-LENGTH * TWIST, rel=0.02)
    assert not found.suspect


@pytest.mark.parametrize("kind", SENSORS)
def test_the_plant_reads_what_the_closed_form_says(lever, kind):
    plant = Plant(with_sensor(lever, kind))
    plant.advance(0.01)
    sample = plant.sample()
    names = *plant.names, *plant.signals
    read = dict(zip(names, [*sample.positions, *sample.instruments], strict=True))
    for name, expected in SENSORS[kind][1].items():
        assert read[name] == pytest.approx(expected, rel=1e-3, abs=1e-4)


def test_a_strain_gauge_at_the_root_gives_the_tips_deflection(lever):
    beam = {"to": [LENGTH, 0, 0], "EIy": BENDING, "EIz": BENDING}
    gauge = {"type": "strain", "beam": "arm", "fibre": [0, FIBRE]}
    bending = revise(lever, {"joints": None, "beams": {"arm": beam}, "sensors": {"s": gauge}})
    strain = WEIGHT * LENGTH * FIBRE / BENDING
    found = VirtualSensor(Robot(bending)).update({"j": 0.0, "s": strain})
    assert found.tcp[2, 3] == pytest.approx(-WEIGHT * LENGTH**3 / (3 * BENDING), rel=0.02)


def test_the_payload_is_found_and_followed(lever):
    sensor = VirtualSensor(Robot(with_sensor(lever, "torque")))
    for k in range(600):
        mass = MASS if k < 200 else 0.5
        found = sensor.update({"j": 0.0, "s": -mass * GRAVITY * LENGTH}, time=k * 0.01)
        if k == 199:
            assert found.payload == pytest.approx(MASS, rel=0.03)
    assert found.payload == pytest.approx(0.5, rel=0.05)


def test_the_motors_own_motion_gives_the_ringing(lever):
    """For q = A (1 - cos Ω t) / 2 from rest, the twist d obeys d̈ + ω² d = -q̈."""
    weightless = revise(lever, {"gravity": [0, 0, 0], "damping_time": 0})
    sensor = VirtualSensor(Robot(weightless), payload=MASS)
    natural, driven, amplitude = math.sqrt(STIFFNESS / MASS) / LENGTH, 20.0, 0.1
    static = amplitude / 2 * driven**2 / (natural**2 - driven**2)
    errors = []
    for time in np.arange(-0.02, 0.3, 0.001):
        since = max(time, 0.0)
        q = amplitude / 2 * (1 - math.cos(driven * since))
        twist = -static * (math.cos(driven * since) - math.cos(natural * since))
        tcp = sensor.update({"j": q}, time=time).tcp
        errors.append(math.atan2(-tcp[2, 3], tcp[0, 3]) - q - twist)
    assert np.sqrt(np.mean(np.square(errors))) < 0.15 * static


def test_the_plant_delays_a_reading_and_bends_it_by_its_eccentricity(lever):
    errors = {"s.delay": 0.004, "s.eccentricity_cos": 0.01, "s.offset": 0.02}
    sensed = with_sensor(lever, "joint")
    readings = []
    for description in (sensed, revise(sensed, {"plant": {"errors": errors}})):
        plant = Plant(description)
        plant.command([0.3])
        readings.append([plant.advance(0.002) or plant.sample().positions[1] for _ in range(30)])
    clean, spoilt = np.array(readings)
    assert np.ptp(clean) > 0.01
    earlier = clean[:-2] + 0.02
    np.testing.assert_allclose(spoilt[2:], earlier + 0.01 * np.cos(earlier), atol=1e-6)


def test_sensors_that_disagree_for_long_are_flagged_and_widen_the_uncertainty(lever):
    twins = {name: {"joint": "j", "uncertainty": 1e-4} for name in ("a", "b")}
    spreads = []
    for apart in (0.0, 4e-4):
        sensor = VirtualSensor(Robot(revise(lever, {"sensors": twins})))
        for k in range(100):
            found = sensor.update({"j": 0, "a": TWIST + apart, "b": TWIST - apart}, time=k * 0.01)
        assert found.suspect == bool(apart)
        spreads.append(math.sqrt(found.covariance[2, 2]))
    assert spreads[1] > 3 * spreads[0]


def test_efforts_of_zero_are_silent_and_those_of_the_wrong_sign_are_flagged(lever):
    sensed = Robot(with_sensor(lever, "effort"))
    zero, reversed_ = VirtualSensor(sensed, MASS), VirtualSensor(sensed, MASS)
    for k in range(100):
        unmoved = zero.update({"j": 0.0, "s": 0.0}, time=k * 0.01)
        flagged = reversed_.update({"j": 0.0, "s": WEIGHT * LENGTH}, time=k * 0.01)
    assert unmoved.tcp[2, 3] == pytest.approx(-LENGTH * TWIST, rel=1e-3)
    assert flagged.suspect


def test_stamps_that_come_in_bursts_are_not_taken_for_motion(lever):
    sensor = VirtualSensor(Robot(lever), MASS)
    for k in range(100):
        q = 0.004 * k
        tcp = sensor.update({"j": q}, time=0.008 * (k // 2) + 5e-5 * (k % 2)).tcp
    assert math.atan2(-tcp[2, 3], tcp[0, 3]) - q == pytest.approx(TWIST * math.cos(q), rel=0.01)


def test_a_rigid_robot_may_have_an_imu(lever):
    rigid = revise(with_sensor(lever, "imu", uncertainty=0.2), {"joints": None})
    sensor = VirtualSensor(Robot(rigid))
    for k in range(3):
        found = sensor.update({"j": 0.0, "s_ax": 0.0, "s_ay": 0.0, "s_az": GRAVITY}, time=k * 0.01)
    assert found.tcp[:3, 3] == pytest.approx([LENGTH, 0, 0])


def test_commands_never_wait_for_a_slow_imu(lever):
    intake = Intake(with_sensor(lever, "imu"), "none", commands=True)
    fresh = 0
    for k in range(40):
        stamp = 10**12 + k * 4_000_000
        if k % 10 == 0:
            intake.take(["s_ax", "s_ay", "s_az"], [0.0, 0.0, GRAVITY], stamp, stamp)
        (sample,) = intake.take(["j"], [0.0], stamp, stamp)
        fresh += sample.readings[2] == GRAVITY
    assert fresh == 12


@pytest.mark.parametrize("bound", [0.05, 0.0005])
def test_damping_keeps_its_bound_and_leaves_no_offset_when_it_is_interrupted(lever, bound):
    sensed = with_sensor(lever, "torque")
    plant, intake = Plant(sensed), Intake(sensed, "none", commands=True)
    follower = Follower(sensed, damping=True, payload=MASS, max_correction=bound)
    events = {
        50: lambda: follower.follow(Trajectory([0, 0.02], [[0], [0]])),
        130: lambda: follower.enable(False),
        300: follower.enable,
        330: lambda: follower.follow(Trajectory([0, 0.2], [follower.resting_position(), [0]])),
    }
    commands = []
    for k in range(650):
        events.get(k, lambda: None)()
        plant.load[LOAD_WRENCH][2] = -20.0 * (100 <= k < 108)
        read, stamp = plant.sample(), 10**12 + k * 4_000_000
        for sample in intake.take(["j", "s"], [*read.positions, *read.instruments], stamp, stamp):
            if set_point := follower.observe(sample):
                plant.command(set_point.position, set_point.velocity)
                commands.append(set_point.position[0])
        plant.advance(0.004)
    assert 2e-4 < np.abs(commands).max() < 1.1 * bound
    assert abs(commands[-1]) < 2e-5


def test_without_use_stamps_a_time_changes_nothing(lever):
    robot = Robot(revise(lever, {"estimator": {"use_stamps": False}}))
    timed, untimed = VirtualSensor(robot, MASS), VirtualSensor(robot, MASS)
    for k in range(20):
        readings = {"j": 1e-4 * k**2}
        found = timed.update(readings, time=0.002 * k)
        np.testing.assert_allclose(found.tcp, untimed.update(readings).tcp, atol=1e-8)


def test_a_knock_that_an_encoder_shows_outweighs_the_past(lever):
    sensor = VirtualSensor(Robot(with_sensor(lever, "joint", uncertainty=5e-4)), MASS)
    for k in range(60):
        twist = TWIST + 0.005 * (k >= 58)
        tcp = sensor.update({"j": 0.0, "s": twist}, time=0.004 * k).tcp
        assert tcp[2, 3] == pytest.approx(-LENGTH * twist, abs=5e-5)


def test_the_prefix_settles_although_a_simulated_clock_starts_late(lever):
    intake = Intake(lever, commands=True)
    intake.take(["arm_j"], [0.0], 10**12, 10**18)
    for k in range(1, 40):
        samples = intake.take(["arm_j"], [0.0], 10**12 + k * 10**7, 10**12 + k * 10**7)
    assert samples


def test_a_new_stream_owes_nothing_to_a_payload_found_just_before(lever):
    robot = Robot(with_sensor(lever, "torque"))
    readings = {"j": 0.0, "s": -WEIGHT * LENGTH}
    fresh, used = VirtualSensor(robot), VirtualSensor(robot)
    for time in (5.0, 5.01):
        used.update(readings, time=time)
    for time in (0.0, 0.01, 0.02):
        expected = fresh.update(readings, time=time).tcp
        np.testing.assert_allclose(used.update(readings, time=time).tcp, expected, atol=1e-8)
