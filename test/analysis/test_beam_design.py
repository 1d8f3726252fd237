"""A joint part-way along a beam, and sensitivity to the section, against beam theory."""

import numpy as np
import pytest
from support import write_description

from flexkin_ros import load
from flexkin_ros.analysis.design import DesignSensitivity
from flexkin_ros.analysis.joint_loads import joint_loads
from flexkin_ros.description.loading import load_description
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics

# A boom of 1 m, with a second joint 0.3 m along it.
BOOM = """<robot name="boom"><link name="base"/><link name="boom"/><link name="rider"/>
<joint name="slew" type="continuous"><parent link="base"/><child link="boom"/>
<axis xyz="0 0 1"/></joint>
<joint name="pin" type="continuous"><parent link="boom"/><child link="rider"/>
<origin xyz="0.3 0 0"/><axis xyz="0 1 0"/></joint></robot>"""
YOUNG, DOWN = 2e11, (0, 0, -1, 0, 0, 0)
pytestmark = pytest.mark.filterwarnings("ignore:.*no <inertial>")


def boom(folder, beam, **document):
    return write_description(
        folder, {"beams": {"boom": {"to": [1, 0, 0], **beam}}, **document}, BOOM
    )


def test_a_joint_part_way_along_a_beam_moves_and_turns_with_its_cross_section(tmp_path):
    beam = {"EI": 1e4, "mass_per_length": 2.0, "carries": {"pin": 0.3}}
    tcp = load(boom(tmp_path, beam, gravity=[0, 0, -10])).forward([0, 0], payload=5).tcp
    at, force, spread = 0.3, 50, 20
    sag = force * at**3 / 3 + spread * at**2 * (6 - 4 * at + at**2) / 24
    slope = force * at**2 / 2 + spread * at * (3 - 3 * at + at**2) / 6
    assert (tcp[2, 3], tcp[2, 0]) == pytest.approx((-sag / 1e4, -slope / 1e4), rel=1e-5)


def test_a_rectangle_counts_its_height_three_times(tmp_path):
    section = {"shape": "rectangle", "width": 0.02, "height": 0.03}
    beam = {"section": section, "material": {"youngs_modulus": YOUNG}, "carries": {"pin": 0.3}}
    report = DesignSensitivity(load_description(boom(tmp_path, beam))).at([0, 0], wrench=DOWN)
    sag = 0.3**3 / (3 * YOUNG * 0.02 * 0.03**3 / 12)
    lifts = {name: change[2] * 100 / sag for name, change in report.per_percent().items()}
    assert lifts == pytest.approx({"youngs_modulus": 1, "width": 1, "height": 3})
    assert report.table()[1][2][:4] == ["height", "0", "0", f"{3e4 * sag:.3g}"]


def test_a_tube_that_is_solid_gains_nothing_from_its_wall(tmp_path):
    section = {"shape": "tube", "outer_diameter": 0.04, "wall": 0.02}
    beam = {"section": section, "material": {"youngs_modulus": YOUNG}, "carries": {"pin": 0.3}}
    changes = DesignSensitivity(load_description(boom(tmp_path, beam))).at([0, 0], 1).per_percent()
    assert changes["outer_diameter"][2] == pytest.approx(4 * changes["youngs_modulus"][2])
    assert changes["wall"][2] == pytest.approx(0, abs=1e-15)


def test_beams_without_a_section_have_no_design_parameters(tmp_path):
    assert DesignSensitivity(load_description(boom(tmp_path, {"EI": 1e4}))).at([0, 0]).effects == []


def test_joint_loads_name_flexures_and_springs_but_not_beams(tmp_path):
    joints = {
        "pin": {"passive": True, "stiffness": 50, "rest": 0.2},
        "slew": {"springs": {"z": 1e4}},
    }
    statics = Statics(Model(load_description(boom(tmp_path, {"EI": 1e9}, joints=joints))))
    rest = statics.solve([0], statics.model.pack_load(wrench=(0, 0, -10, 0, 2, 0)))
    found = {joint.name: joint for joint in joint_loads(statics.model, rest.state)}
    assert {name: joint.angular for name, joint in found.items()} == {
        "pin": True,
        "slew.spring_z": False,
    }
    values = [[joint.position, joint.deflection, joint.load] for joint in found.values()]
    np.testing.assert_allclose(values, [[0.24, 0.04, 2], [-1e-3, -1e-3, -10]])
