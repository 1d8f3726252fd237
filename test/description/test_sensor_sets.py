"""Other sensors than the description's."""

from flexkin_ros.control.setpoints import SetPoints
from flexkin_ros.description.loading import load_description
from flexkin_ros.description.sensor_sets import with_sensors


def test_a_real_robots_efforts_do_not_move_it_unasked():
    cobra = load_description("cobra")
    real = with_sensors(cobra, "efforts", simulated=False)
    assert list(real.instruments) == [f"{joint}_effort" for joint in cobra.needed]
    assert SetPoints(real).method == "joint"
    assert with_sensors(cobra, "efforts").settings("controller")["method"] == "weighted"
