"""A held joint is a locked motor: under a closed loop, in motion and in the exported C."""

import numpy as np
import pytest
from exported import OK, Exported
from mobile_robot import GROUP, describe
from support import ROOT

from flexkin_ros import FlexkinWarning, Robot
from flexkin_ros.description.loading import load_description, revise, save_description
from flexkin_ros.mechanics.model import Model
from flexkin_ros.poses import pose_from_rpy

FIVE_BAR = ROOT / "examples/five_bar/five_bar.yaml"
MOTORS = ["motor_right", "motor_left"]
TURNTABLE = """<link name="floor"/><joint name="turn" type="continuous">
<parent link="floor"/><child link="{}"/><axis xyz="0 0 1"/></joint></robot>"""


@pytest.mark.filterwarnings("ignore:.*no <inertial>")
def test_a_planar_loop_closes_on_a_turned_table():
    fixed = load_description(FIVE_BAR)
    text = fixed.urdf.replace("</robot>", TURNTABLE.format(fixed.base))
    turning = Robot(revise(load_description(FIVE_BAR, urdf_text=text), {"group": MOTORS}))
    for rigid in (True, False):
        expected = Robot(fixed).forward([0.6, 2.5], 0.5, rigid=rigid)
        found = turning.forward([0.6, 2.5], 0.5, rigid=rigid, held={"turn": np.pi / 2})
        assert np.allclose(found.tcp, pose_from_rpy(rpy=(0, 0, np.pi / 2)) @ expected.tcp)
        assert np.allclose(found.efforts, expected.efforts)


def test_a_held_motor_of_a_loop_keeps_the_assembly_mode():
    both = load_description(FIVE_BAR)
    one = Robot(revise(both, {"group": MOTORS[:1]}))
    found = one.forward([1.2], held={"motor_left": 1.7})
    assert np.allclose(found.tcp, Robot(both).forward([1.2, 1.7]).tcp)


def test_efforts_in_motion_are_those_with_the_other_motors_still(tmp_path):
    whole = Robot(describe(tmp_path))
    arm = Robot(describe(tmp_path, "group: [j1, j2, j3]"))
    motion = np.array([[0.3, -0.6, 0.9], [1.0, 0.5, -2.0], [3.0, -1.0, 2.0]])
    every = np.zeros((3, 7))
    every[:, 2:5] = motion
    every[0, [1, 5]] = -0.4, 0.2
    found = arm.inverse_dynamics(*motion, 1.0, held={"torso": -0.4, "grip": 0.2})
    assert np.allclose(found, whole.inverse_dynamics(*every, 1.0)[2:5])


def test_the_exported_c_reads_held_joints_from_the_load(tmp_path):
    description = describe(tmp_path, GROUP)
    robot = Robot(description)
    exported = Exported(description, tmp_path)
    q = [0.9, 0.3, -0.6]
    assert np.allclose(exported.forward(q)[1], robot.forward(q).tcp, atol=1e-9)
    held = {"torso": -0.4, "grip": 0.2}
    load = Model(description).pack_load(2.0, held=held)
    expected = robot.forward(q, 2.0, held=held).tcp
    assert np.allclose(exported.forward(q, load)[1], expected, atol=1e-9)
    status, found = exported.inverse(expected[:3, 3], robot.home, load)
    assert status == OK
    assert np.allclose(found, q, atol=1e-7)


def test_a_loops_motor_outside_the_group_is_doubted(tmp_path):
    save_description(revise(load_description(FIVE_BAR), {"group": MOTORS[:1]}), tmp_path / "a.yaml")
    with pytest.warns(FlexkinWarning, match="motor_left outside `group`"):
        load_description(tmp_path / "a.yaml")
