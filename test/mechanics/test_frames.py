"""Poses of links, and `--frame`."""

import json

import numpy as np
import pytest
from mobile_robot import GROUP, URDF, describe
from support import ROOT
from urdf_oracle import link_poses

from flexkin_ros import InputError
from flexkin_ros.description.loading import revise
from flexkin_ros.mechanics.frames import Frames
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics

ARM = ROOT / "test/data/robots/controller-base/arm.yaml"


def test_every_link_is_where_the_urdf_puts_it(tmp_path):
    model = Model(describe(tmp_path, GROUP), rigid=True)
    held = {"wheel": 1.0, "torso": -0.4, "grip": 0.03, "other": 0.7}
    q = {"j3": 0.9, "j1": 0.3, "j2": -0.6}
    frames = Frames(model)
    for link, expected in link_poses(URDF, held | q).items():
        pose = frames.pose(link, np.array(list(q.values())), model.pack_load(held=held))
        assert np.allclose(pose, expected, atol=1e-12)
    assert [link for link in model.description.links if frames.is_fixed(link)] == ["base"]
    with pytest.raises(InputError, match="did you mean 'tool_link'"):
        frames.pose("tool_lnk")


def test_the_tcp_is_constant_only_in_links_rigidly_fixed_to_it(tmp_path):
    tool = {"tcp": {"xyz": [0, 0.1, 0], "rpy": [0.3, 0, 0]}}
    description = revise(describe(tmp_path, GROUP), tool)
    model = Model(description)
    frames = Frames(model)
    rest = Statics(model).solve([0.9, 0.3, -0.6], model.pack_load(3.0, held={"torso": 1.0}))
    assert np.allclose(frames.tcp_in("j3_link")[:3, 3], [0.3, 0.1, 0])
    assert np.allclose(
        frames.pose("j3_link", rest.state, rest.load) @ frames.tcp_in("j3_link"), rest.tcp
    )
    with pytest.raises(InputError, match="these are: j3_link, tool_link"):
        frames.tcp_in("grip_link")
    beam = {"beams": {"j3_link": {"to": [0.3, 0, 0], "EI": 500}}}
    for give in (beam, {"joints": {"tool": {"springs": {"ry": 900}}}}):
        frames = Frames(Model(revise(description, give), rigid=True))
        assert list(filter(frames.is_on_tool, description.links)) == ["tool_link"]


def test_the_controllers_base_is_half_a_turn_from_the_root(flexkin):
    def run(*words):
        return json.loads(flexkin(*words, "--json")[1])

    named = run("ik", ARM, 0.5, 0.1, 0.3, "--frame", "base", "--wrench", 30, 0, 0, 0, 0, 0)
    plain = run("ik", ARM, -0.5, -0.1, 0.3, "--wrench", -30, 0, 0, 0, 0, 0)
    assert np.allclose(named["q"], plain["q"])
    assert np.allclose(named["tcp"]["xyz"], [0.5, 0.1, 0.3])
    named = run("fk", ARM, "--frame", "base", "--compliance")
    plain = run("fk", ARM, "--compliance")
    flip = np.array([-1, -1, 1, -1, -1, 1])
    assert np.allclose(named["tcp"]["xyz"], flip[:3] * plain["tcp"]["xyz"])
    assert np.allclose(named["deflection"], flip * plain["deflection"])
    assert np.allclose(named["compliance"], np.outer(flip, flip) * plain["compliance"], atol=1e-12)
    stay = run("ik", ARM, 0, 0, 0, "--frame", "tool0", "--seed", 0.2, -0.4, 0.9, "--payload", 2)
    assert np.allclose(stay["q"], [0.2, -0.4, 0.9])
    assert "unknown frame 'bse'" in flexkin("fk", ARM, "--frame", "bse")[2]


def test_held_joints_are_given_by_name(flexkin, tmp_path):
    path = describe(tmp_path, GROUP).path
    words = ("fk", path, 0, 0, 0, "--rigid", "--json", "--degrees", "--held", "torso=90")
    assert np.allclose(json.loads(flexkin(*words)[1])["tcp"]["xyz"], [0.2, 0, -0.5])
    assert "unknown held joint 'j1'" in flexkin("fk", path, "--held", "j1=1")[2]
    assert "JOINT=0.2" in flexkin("fk", path, "--held", "0.3")[2]
