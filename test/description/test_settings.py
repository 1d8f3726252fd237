"""Settings are declared once, and everything else follows from the declaration."""

import json

import pytest
from support import ROOT

from flexkin_ros.description.settings import SECTIONS, ControllerSettings
from flexkin_ros.errors import InputError


def test_the_schema_for_editors_is_current():
    stored = (ROOT / "flexkin_ros/description/settings/schema.json").read_text(encoding="utf-8")
    declared = {name: section.schema() for name, section in SECTIONS.items()}
    assert json.loads(stored) == declared, "run: python -m flexkin_ros.description.settings"


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"gian": 1}, "did you mean 'gain'"),
        ({"gain": -1}, "from 0 to 1000"),
        ({"gain": True}, "from 0 to 1000"),
        ({"payload": float("nan")}, "payload must be a number"),
        ({"method": "wieghted"}, "did you mean 'weighted'"),
    ],
)
def test_a_bad_change_names_its_cause(changes, reason):
    with pytest.raises(InputError, match=reason):
        ControllerSettings().changed(changes)
