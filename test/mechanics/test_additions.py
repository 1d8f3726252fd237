"""Attached links, coupled joints and balancers, against closed forms."""

import numpy as np
import pytest
from exported import OK, UNREACHABLE, Exported
from support import ROOT, write_description

from flexkin_ros import DescriptionError, Robot
from flexkin_ros.description.loading import load_description, revise
from flexkin_ros.description.urdf import parse_urdf
from flexkin_ros.mechanics.dynamics import applied_efforts, step_kernel
from flexkin_ros.mechanics.model import Model
from flexkin_ros.visualization.body import Body
from flexkin_ros.visualization.tcp_frame import robot_description

G = 9.81
MASS = 2.0
LENGTH = 0.5
LEVER = f"""<robot name="lever"><link name="base"/><link name="arm"><inertial>
<origin xyz="{LENGTH} 0 0"/><mass value="{MASS}"/></inertial></link>
<joint name="j" type="continuous"><parent link="base"/><child link="arm"/><axis xyz="0 -1 0"/>
</joint></robot>"""
INERTIA = MASS * LENGTH**2


def lever(folder, **document):
    """A point mass on an arm that rises with its joint's angle."""
    return load_description(write_description(folder, document, LEVER))


def telescope(**first):
    stages = {name: {"mimic": {"joint": "e0"}} for name in ("e1", "e2", "e3")}
    description = load_description(ROOT / "test/data/robots/telescope/arm.yaml")
    return revise(description, {"joints": {"lift": None, "e0": first, **stages}})


def test_an_attached_beam_bends_as_a_cantilever(tmp_path):
    links = {
        "tip": {"parent": "probe", "xyz": [0.4, 0, 0], "mass": 0.1},
        "probe": {"parent": "arm", "xyz": [LENGTH, 0, 0], "rpy": [0, 0, np.pi / 2]},
    }
    description = lever(tmp_path, links=links, beams={"probe": {"to": [0.4, 0, 0], "EI": 200}})
    rest = Robot(description).forward([0])
    sag = 0.1 * G * 0.4**3 / (3 * 200)
    assert rest.tcp[:3, 3] == pytest.approx([LENGTH, 0.4, -sag], rel=1e-5)
    assert rest.efforts[0] == pytest.approx((MASS + 0.1) * G * LENGTH)
    assert parse_urdf(robot_description(description)).joints["tip_joint"].xyz == (0.4, 0, 0)
    assert "probe" in {part.link for part in Body(Model(description)).sliced.parts}


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"links": {"arm": {"parent": "base"}}}, "the URDF has that link"),
        ({"links": {"a": {"parent": "arn"}}}, "links.a: unknown link 'arn'"),
        ({"links": {"a": {"parent": "b"}, "b": {"parent": "a"}}}, "cycle"),
        ({"links": {"a": {"parent": "arm", "joint": "j"}}}, "'j' is taken"),
        ({"joints": {"j": {"mimic": {"joint": "j"}}}}, "mimics itself"),
        ({"joints": {"j": {"stiffness": 9, "rest": 1}}}, "beside the motor is `balancer"),
        ({"joints": {"j": {"balancer": {"rest": 1}}}}, "needs a `stiffness` or a `preload`"),
    ],
)
def test_bad_additions_are_refused(tmp_path, document, message):
    with pytest.raises(DescriptionError, match=message):
        lever(tmp_path, **document)


def test_a_telescope_is_one_motor():
    robot = Robot(telescope(stiffness=9000))
    assert robot.actuated_joints == ["lift", "e0"]
    assert robot.inverse([0.6, 0, 0.5]) == pytest.approx([0.3, (0.6 - 0.18) / 4])
    assert robot.forward([0.3, 0.1], wrench=[-10, 0, 0, 0, 0, 0]).efforts[1] == pytest.approx(40)
    mass = 0.3 * (1 + 4 + 9 + 16)  # each stage's, times the square of its speed
    efforts = robot.inverse_dynamics([0.3, 0.1], [0, 0], [0, 2], rigid=True)
    assert efforts[1] == pytest.approx(2 * mass)
    assert robot.natural_frequencies([0.3, 0.1]) == pytest.approx(np.sqrt(9000 / mass) / 2 / np.pi)


def test_the_tightest_stage_limits_the_motor_in_c_too(tmp_path):
    fast = {"mimic": {"multiplier": 2}, "limits": {"upper": 0.1}}
    description = revise(telescope(), {"joints": {"e3": fast}})
    limits = description.joints["e0"].limits
    assert (limits.upper, limits.velocity) == (0.05, 1)
    exported = Exported(description, tmp_path)
    status, q = exported.inverse([0.38, 0, 0.5], [0.3, 0.02])
    assert status == OK
    assert q == pytest.approx([0.3, 0.04])
    assert exported.inverse([0.48, 0, 0.5], [0.3, 0.02])[0] == UNREACHABLE


def test_c_keeps_to_the_limits_of_a_urdfs_mimic(tmp_path):
    urdf = (ROOT / "test/data/robots/telescope/arm.urdf").read_text()
    for name in ("s1", "s2", "s3"):
        child = f'<child link="{name}"/>'
        urdf = urdf.replace(child, f'{child}<mimic joint="e0" multiplier="2"/>')
    exported = Exported(load_description(write_description(tmp_path, {}, urdf)), tmp_path)
    assert exported.inverse([0.18 + 7 * 0.064, 0, 0.5], [0.3, 0.02])[0] == OK
    assert exported.inverse([0.18 + 7 * 0.066, 0, 0.5], [0.3, 0.02])[0] == UNREACHABLE


@pytest.mark.parametrize("spring", [8.0, 900.0])
def test_a_balancer_unloads_the_motor_and_its_gearbox(tmp_path, spring):
    rest_angle = 0.3 + 5 / spring
    balancer = {"stiffness": spring, "rest": rest_angle, "preload": 1.5}
    description = lever(tmp_path, joints={"j": {"stiffness": 500, "balancer": balancer}})
    robot = Robot(description)

    def torque(angle):
        return MASS * G * LENGTH * np.cos(angle) + spring * (angle - rest_angle) - 1.5

    rest = robot.forward([0.3])
    angle = np.arctan2(rest.tcp[2, 0], rest.tcp[0, 0])
    assert rest.efforts[0] == pytest.approx(torque(angle))
    assert 500 * (0.3 - angle) == pytest.approx(torque(angle))
    stiffness = 500 + spring - MASS * G * LENGTH * np.sin(angle)
    assert robot.natural_frequencies([0.3]) == pytest.approx(
        np.sqrt(stiffness / INERTIA) / 2 / np.pi
    )
    efforts = robot.inverse_dynamics([0.3], [1], [2], rigid=True)
    assert efforts[0] == pytest.approx(torque(0.3) + 2 * INERTIA)
    status, tcp, efforts = Exported(description, tmp_path).forward([0.3])
    assert status == OK
    assert np.allclose(tcp, rest.tcp, atol=1e-9) and np.allclose(efforts, rest.efforts)


def test_a_spring_of_zero_free_length_balances_every_angle(tmp_path):
    # The lamp's balance: stiffness * a * b = m g l.
    stiffness = MASS * G * LENGTH / (0.1 * 0.2)
    balancer = {"stiffness": stiffness, "rest": 0, "from": [0, 0, 0.1], "to": [0.2, 0, 0]}
    robot = Robot(lever(tmp_path, joints={"j": {"balancer": balancer}}))
    assert np.abs(robot.forward(np.linspace(-3, 3, 7)[:, None]).efforts).max() < 1e-9


def test_a_free_arm_swings_on_its_balancer(tmp_path):
    balancer = {"stiffness": 8.0, "rest": 0.2}
    model = Model(lever(tmp_path, gravity=[0, 0, 0], joints={"j": {"balancer": balancer}}))
    kernel = step_kernel(model, applied_efforts)
    kernel["step"][:] = np.pi * np.sqrt(INERTIA / 8.0) / 500
    for _ in range(500):  # half a period
        kernel.step()
    assert kernel["x"][0] == pytest.approx(0.4, abs=1e-4)
