"""Beams against closed forms."""

import numpy as np
import pytest
from scipy.integrate import solve_bvp
from support import write_description

import flexkin_ros
from flexkin_ros.description.beams import section_properties
from flexkin_ros.mechanics.beam_modes import beam_modes

LENGTH, EI, DENSITY = 0.8, 40.0, 0.5
BAR = """<robot name="bar"><link name="bar"/><link name="tip"/>
<joint name="end" type="fixed"><parent link="bar"/><child link="tip"/>
<origin xyz="0.8 0 0"/></joint>
</robot>"""
# Roots of each frequency equation (Blevins, Formulas for Natural Frequency and Mode Shape).
ROOTS = {
    "clamped-free": [1.87510407, 4.69409113, 7.85475744],
    "pinned-pinned": np.pi * np.array([1, 2, 3]),
    "clamped-clamped": [4.73004074, 7.85320462, 10.9956078],
    "free-free": [4.73004074, 7.85320462, 10.9956078],
    "clamped-pinned": [3.92660231, 7.06858275, 10.2101761],
    "pinned-free": [3.92660231, 7.06858275, 10.2101761],
    "clamped-guided": [2.36502037, 5.49780392, 8.63937983],
    "guided-pinned": np.pi * np.array([0.5, 1.5, 2.5]),
}


def closed_form(ends):
    return np.square(ROOTS[ends]) * np.sqrt(EI / DENSITY) / (2 * np.pi * LENGTH**2)


def cantilever(folder, gravity=(0, 0, 0), **beam):
    entry = {"to": [LENGTH, 0, 0], "mass_per_length": DENSITY, **beam}
    document = {"gravity": list(gravity), "beams": {"bar": entry}}
    return flexkin_ros.load(write_description(folder, document, BAR))


@pytest.mark.parametrize("ends", ROOTS)
def test_hermite_frequencies_match_closed_forms(ends):
    found = beam_modes(ends, 24).frequencies(LENGTH, EI, DENSITY)
    assert found[:3] == pytest.approx(closed_form(ends), rel=5e-5)


def test_unknown_ends_list_the_valid_ones():
    with pytest.raises(flexkin_ros.InputError, match="clamped-free"):
        beam_modes("welded-free")


@pytest.mark.parametrize(("mesh", "tolerance"), [({"elements": 8}, 1e-3), ({"modes": 4}, 2e-3)])
def test_a_robots_cantilever_rings_at_the_closed_form(tmp_path, mesh, tolerance):
    found = cantilever(tmp_path, EIy=EI, **mesh).natural_frequencies([], 3)
    assert found == pytest.approx(closed_form("clamped-free"), rel=tolerance)


@pytest.mark.parametrize("modes", [1, 3])
def test_the_shapes_of_a_loaded_tip_are_exact_for_a_tip_force(tmp_path, modes):
    robot = cantilever(tmp_path, EIy=EI, modes=modes, ends="clamped-loaded")
    assert robot.compliance([])[2, 2] == pytest.approx(LENGTH**3 / (3 * EI), rel=1e-6)


def test_one_element_is_the_cubic_hermite_element(tmp_path):
    found = cantilever(tmp_path, EIy=EI, elements=1).natural_frequencies([])
    assert found == pytest.approx(beam_modes("clamped-free", 1).frequencies(LENGTH, EI, DENSITY))


def test_axial_frequency_matches_the_closed_form(tmp_path):
    found = cantilever(tmp_path, EA=1e5, elements=12).natural_frequencies([], 1)
    assert found[0] == pytest.approx(np.sqrt(1e5 / DENSITY) / (4 * LENGTH), rel=1e-3)


def test_compliance_is_the_cantilevers(tmp_path):
    robot = cantilever(tmp_path, EIy=EI, EIz=3 * EI, GJ=25.0, EA=1e6)
    bend = LENGTH**3 / (3 * EI)
    expected = np.diag([LENGTH / 1e6, bend / 3, bend, LENGTH / 25, LENGTH / EI, LENGTH / 3 / EI])
    expected[2, 4] = expected[4, 2] = -(LENGTH**2) / (2 * EI)
    expected[1, 5] = expected[5, 1] = LENGTH**2 / (6 * EI)
    assert robot.compliance([]) == pytest.approx(expected, abs=1e-10)


def test_a_large_tip_load_follows_the_elastica(tmp_path):
    force = 1.0 * EI / LENGTH**2  # turns the tip by 26 degrees

    def slopes(_, y):
        return np.array([y[1], -force / EI * np.cos(y[0]), np.cos(y[0]), np.sin(y[0])])

    along = np.linspace(0, LENGTH, 20)
    exact = solve_bvp(
        slopes, lambda a, b: [a[0], b[1], a[2], a[3]], along, np.zeros((4, 20)), tol=1e-9
    ).y[2:, -1]
    tip = cantilever(tmp_path, EIy=EI, elements=4).forward([], wrench=[0, 0, force, 0, 0, 0]).tcp
    assert tip[[0, 2], 3] == pytest.approx(exact, rel=1e-4)


def test_a_column_buckles_at_eulers_load(tmp_path):
    robot, euler = cantilever(tmp_path, EIy=EI, elements=3), np.pi**2 * EI / (4 * LENGTH**2)
    assert robot.forward([], wrench=[-0.98 * euler, 0, 0, 0, 0, 0]).tcp[2, 3] == pytest.approx(0)
    with pytest.raises(flexkin_ros.BucklingError, match="'bar'") as caught:
        robot.forward([], wrench=[-2 * euler, 0, 0, 0, 0, 0])
    assert caught.value.load_fraction == pytest.approx(0.5, abs=0.01)


def test_a_column_buckles_under_its_own_weight_at_greenhills_load(tmp_path):
    gravity = 7.837 * EI / (DENSITY * LENGTH**3)
    with pytest.raises(flexkin_ros.BucklingError) as caught:
        cantilever(tmp_path, (-2 * gravity, 0, 0), EIy=EI, elements=3).forward([])
    assert caught.value.load_fraction == pytest.approx(0.5, abs=0.01)


def test_a_deep_beam_tips_over_at_prandtls_load(tmp_path):
    critical = 4.013 * np.sqrt(EI * 30.0) / LENGTH**2
    with pytest.raises(flexkin_ros.BucklingError) as caught:
        cantilever(tmp_path, EIz=EI, GJ=30.0, elements=8).forward(
            [], wrench=[0, 0, -2 * critical, 0, 0, 0]
        )
    assert caught.value.load_fraction == pytest.approx(0.5, abs=0.01)


def test_torsion_constants_match_the_handbook():
    square = section_properties({"shape": "rectangle", "width": 2.0, "height": 2.0})
    assert square.torsion == pytest.approx(0.1406 * 2**4, rel=1e-3)
    box = section_properties({"shape": "box", "width": 1.01, "height": 1.01, "wall": 0.01})
    assert box.torsion == pytest.approx(0.01)
    assert section_properties({"shape": "rod", "diameter": 2.0}).torsion == pytest.approx(np.pi / 2)
