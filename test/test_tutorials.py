"""The tutorials' `console` blocks, run as a reader would. A line `...` stands for any lines."""

import re
import shlex
import shutil

import numpy as np
import pytest
from support import ROOT, columns, read_csv

from flexkin_ros import load

NUMBER = re.compile(r"-?\d+(?:\.\d+)?")


def commands_of(page):
    """Each command's words, and the lines that the page shows below it."""
    text = (ROOT / "docs" / page).read_text("utf-8")
    for block in re.findall(r"```console\n(.*?)```", text, re.DOTALL):
        for step in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
            command, *shown = step.splitlines()
            yield shlex.split(command), shown


def same_line(shown, printed, tolerance):
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", printed).split():
        return False
    expected, found = ([float(n) for n in NUMBER.findall(line)] for line in (shown, printed))
    return found == pytest.approx(expected, **tolerance)


def matches(shown, printed, tolerance):
    if not shown:
        return not printed
    if shown[0] == "...":
        return any(matches(shown[1:], printed[k:], tolerance) for k in range(len(printed) + 1))
    if not printed or not same_line(shown[0], printed[0], tolerance):
        return False
    return matches(shown[1:], printed[1:], tolerance)


def follow(page, flexkin, **tolerance):
    steps = list(commands_of(page))
    assert steps
    for (program, *arguments), shown in steps:
        assert program == "flexkin"
        status, printed, errors = flexkin(*arguments)
        assert status == 0, errors
        assert matches(shown, printed.splitlines(), tolerance), f"{page}: {arguments}\n{printed}"


def test_a_wrong_figure_or_word_is_noticed():
    printed = ["start", "it sags 12.43 mm"]
    assert matches(["...", "it sags 12.44 mm"], printed, {"rel": 0.01})
    for wrong in (["...", "it sags 13 mm"], ["...", "it sags 12.43 m"], ["start"]):
        assert not matches(wrong, printed, {"rel": 0.01})


def test_the_demo_tutorial(flexkin, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow("tutorial-demo.md", flexkin, rel=0.02, abs=0.001)


def test_the_arm_and_moveit_tutorials_put_the_true_arm_on_its_goal(flexkin, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples/arm", tmp_path / "arm"))
    truth = load(ROOT / "test/data/arms/ur_like_6r/arm.yaml")

    def miss(table):
        q = columns(read_csv(table), truth.actuated_joints)[-1]
        return np.linalg.norm(truth.forward(q, payload=4).tcp[:3, 3] - (-0.6, -0.3, 0.3))

    for page in ("tutorial-arm.md", "tutorial-moveit.md"):
        follow(page, flexkin, rel=0.01, abs=1e-6)
        assert miss("move.csv") < 0.5e-3
    assert miss("rigid.csv") == pytest.approx(9.4e-3, abs=0.1e-3)
