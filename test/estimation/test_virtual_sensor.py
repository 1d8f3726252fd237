"""The estimator's public face."""

import numpy as np
import pytest
from support import read_csv, shared

import flexkin_ros


@pytest.fixture(scope="module")
def sensor():
    return flexkin_ros.VirtualSensor(flexkin_ros.load("delta"), payload=0.2)


def test_it_finds_the_tool_the_bend_and_the_undeclared_weight(sensor):
    log = read_csv(shared("reference/delta/b_pick.csv"))
    row = dict(zip(log.dtype.names, log[0], strict=True))
    found = sensor.update(row)
    assert found.tcp[:3, 3] == pytest.approx([row[f"tcp_{axis}"] for axis in "xyz"], abs=5e-6)
    assert found.deflections["arm_3"] == pytest.approx(row["arm_deflection_3"], rel=0.01)
    assert found.force == pytest.approx([0, 0, -0.3 * 9.81], abs=0.05)
    fewer = sensor.update({**row, "swing_1": np.nan, "swing_2": np.nan, "swing_3": np.nan})
    assert np.trace(fewer.covariance) > np.trace(found.covariance)


def test_a_missing_motor_is_named(sensor):
    with pytest.raises(flexkin_ros.InputError, match="motor_2"):
        sensor.update({"motor_1": 0.4, "motor_3": 0.4})
