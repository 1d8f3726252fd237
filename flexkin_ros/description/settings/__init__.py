"""Every setting, declared once. Its schema entry, flag and ROS parameter come from here."""

from flexkin_ros.description.settings.controller import ControllerSettings
from flexkin_ros.description.settings.estimator import EstimatorSettings
from flexkin_ros.description.settings.planner import PlannerSettings
from flexkin_ros.description.settings.section import Section, Setting, setting

SECTIONS: dict[str, type[Section]] = {
    "estimator": EstimatorSettings,
    "planner": PlannerSettings,
    "controller": ControllerSettings,
}

__all__ = [
    "SECTIONS",
    "ControllerSettings",
    "EstimatorSettings",
    "PlannerSettings",
    "Section",
    "Setting",
    "setting",
]
