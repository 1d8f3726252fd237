"""`group`: which joints are commanded, and how the others enter the model."""

import numpy as np
import pytest
from mobile_robot import GROUP, URDF, YAML, describe

from flexkin_ros import DescriptionError, Robot
from flexkin_ros.description.loading import load_description
from flexkin_ros.description.parameters import parameters, with_parameters
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.modes import ModalAnalysis
from flexkin_ros.mechanics.statics import Statics


def test_the_group_is_q_and_other_joints_are_held(tmp_path):
    whole = describe(tmp_path)
    assert whole.held == ()
    assert whole.needed == ("torso", "j1", "j2", "j3")
    arm = describe(tmp_path, GROUP)
    assert arm.actuated == arm.needed == ("j3", "j1", "j2")
    assert arm.held == ("wheel", "torso", "grip", "other")
    assert arm.size == pytest.approx(1.3)


def test_held_joints_act_as_locked_motors(tmp_path):
    whole = Statics(Model(describe(tmp_path)))
    arm = Statics(Model(describe(tmp_path, GROUP)))
    load = arm.model.pack_load(2.0)
    assert load[arm.model.held].tolist() == [0, 0.2, 0.01, 0]
    load[arm.model.held] = [1.0, -0.4, 0.2, 0.7]
    q = [0.9, 0.3, -0.6]
    every = [1.0, -0.4, 0.3, -0.6, 0.9, 0.2, 0.7]
    expected = whole.solve(every, whole.model.pack_load(2.0))
    found = arm.solve(q, load)
    assert np.allclose(found.tcp, expected.tcp, atol=1e-10)
    assert np.allclose(found.efforts, expected.efforts[[4, 2, 3]])
    modes = ModalAnalysis(whole).modes(every, expected.load)
    assert np.allclose(ModalAnalysis(arm).modes(q, load).frequencies, modes.frequencies)


def test_inverse_kinematics_moves_only_the_group(tmp_path):
    robot = Robot(describe(tmp_path, GROUP))
    q = [0.9, 0.3, -0.6]
    point = robot.forward(q, 2.0).tcp[:3, 3]
    assert np.allclose(robot.inverse(point, robot.home, 2.0), q, atol=1e-7)


@pytest.mark.parametrize(
    ("group", "message"),
    [("[j1, tool]", "unknown driven joint 'tool'"), ("[grip]", "none of its joints moves")],
)
def test_a_bad_group_is_refused(tmp_path, group, message):
    with pytest.raises(DescriptionError, match=message):
        describe(tmp_path, f"group: {group}")


def test_backlash_is_a_parameter(tmp_path):
    changed = with_parameters(describe(tmp_path, GROUP), {"torso.backlash": 0.01})
    assert changed.joints["torso"].backlash == parameters(changed)["torso.backlash"] == 0.01


def test_the_urdf_may_come_as_text(tmp_path):
    path = tmp_path / "robot.yaml"
    path.write_text(YAML + GROUP)
    text = '<?xml version="1.0" encoding="utf-16"?>\n' + URDF
    assert load_description(path, urdf_text=text).actuated == ("j3", "j1", "j2")
    with pytest.raises(DescriptionError, match="robot_description: not valid XML"):
        load_description(path, urdf_text="")
    with pytest.raises(DescriptionError, match="only the nodes"):
        load_description(path)
