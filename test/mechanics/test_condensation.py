"""The articulated-body elimination, against a dense solve with the whole mass matrix."""

import casadi as ca
import numpy as np
import pytest
from support import write_description

from flexkin_ros.description.loading import load_description
from flexkin_ros.mechanics.condensation import Condensation, tree_system
from flexkin_ros.mechanics.model import Model


def condensed(model):
    added = model.drive_inertia + 0.01 * ca.SX.eye(model.count)
    motors = list(range(model.actuated.stop))
    return Condensation(*tree_system(model, added), motors)


@pytest.mark.parametrize("name", ["cobra", "prr3", "delta"])
def test_it_solves_the_equations_of_the_mass_matrix(name):
    model = Model(load_description(name))
    random = np.random.default_rng(0)
    residual = random.normal(size=model.count)
    change = random.normal(size=model.actuated.stop)
    system = condensed(model)
    reduced, needed = system.reduce(ca.SX(residual))
    solution = system.expand(reduced, ca.SX(change))[: model.count]
    results = [solution, system.inertia @ change + needed, model.mass_matrix]
    x = model.home + 0.05 * model.scale * random.normal(size=model.count)
    function = ca.Function("f", [model.x, model.load], results)
    solution, efforts, mass = (np.array(part) for part in function(x, model.pack_load(2.0)))
    unbalanced = (mass + 0.01 * np.eye(model.count)) @ solution.ravel() + residual
    np.testing.assert_allclose(solution[model.actuated, 0], change)
    np.testing.assert_allclose(unbalanced[model.actuated], efforts.ravel(), atol=1e-8)
    np.testing.assert_allclose(unbalanced[model.free], 0, atol=1e-8)


def test_its_operations_grow_in_proportion_to_the_elements(tmp_path):
    counts = []
    for elements in (4, 16):
        beam = {"to": [1, 0, 0], "EI": 1e4, "mass_per_length": 1.0, "elements": elements}
        table = {"convention": "standard", "rows": [{"a": 1.0, "mass": 1.0}]}
        path = write_description(tmp_path, {"dh": table, "beams": {"link1": beam}})
        counts.append(ca.n_nodes(condensed(Model(load_description(path))).inertia))
    assert counts[1] < 6 * counts[0]
