"""What was released keeps working. data/released/ was written by that release's own code."""

import json

import pytest
import surface
from support import ROOT

import flexkin_ros
from flexkin_ros.nodes.arguments import ARGUMENTS

DATA = ROOT / "test/data/released"
RELEASED = json.loads((DATA / "surface.json").read_text())


def test_python_names_keep_their_parameters_in_order():
    now = surface.python_names()
    for name, parameters in RELEASED["python"].items():
        assert [p for p in now[name] if p in parameters] == parameters, name
        assert now[name][: len(parameters) - 1] == parameters[:-1], name


def test_flags_and_launch_arguments_are_still_there():
    now = surface.flags()
    for command, flags in RELEASED["flags"].items():
        assert set(flags) <= set(now[command]), command
    assert set(RELEASED["launch"]) <= set(ARGUMENTS)


def test_a_description_that_was_fitted_then_gives_the_same_pose():
    state = flexkin_ros.load(DATA / "fitted.yaml").forward([0.2, -0.4, 0.7], payload=1.5)
    assert state.tcp[:3, 3] == pytest.approx(
        [0.64108612991, 0.12992666125, 0.25079197307], abs=1e-9
    )
    assert state.efforts[1] == pytest.approx(-18.28284445793)
