"""The Cobra preset against the thesis."""

import numpy as np
import pytest
from arms import arm, description

from flexkin_ros.reproduce import cobra


@pytest.mark.parametrize("table", cobra.EXAMPLES)
def test_every_cell_of_the_thesis_tables_is_met(table):
    degrees, printed = cobra.EXAMPLES[table]
    assert np.abs(cobra.deflection_table(arm("cobra"), degrees) - printed).max() <= 0.006


def test_the_demo_is_within_reach_with_its_payload():
    robot, demo = arm("cobra"), description("cobra").settings("demo")
    for point in np.vstack(demo["waypoints"]):
        q = robot.inverse(point, robot.home, demo["payload"])
        np.testing.assert_allclose(robot.forward(q, demo["payload"]).tcp[:3, 3], point, atol=1e-6)


def test_the_experiments_write_their_plots(tmp_path):
    figures = {row.experiment: row.ours for row in cobra.run(tmp_path)}
    assert any("via-point" in name and ours.startswith("0.000") for name, ours in figures.items())
    assert {"cobra_tables.png", "cobra_compensation.png"} <= {p.name for p in tmp_path.iterdir()}
