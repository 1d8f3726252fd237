"""Where a compliant robot's tool really is, and how to put it where you asked.

The names in `__all__` are the public Python interface. Submodules are internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from flexkin_ros import started  # noqa: F401  (it notes the time, before any other module is read)
from flexkin_ros.errors import (
    BucklingError,
    ConvergenceError,
    DescriptionError,
    FlexkinError,
    FlexkinWarning,
    InputError,
    SingularityError,
    UnreachableError,
)

if TYPE_CHECKING:
    from flexkin_ros.interface.fits import Fit, identify
    from flexkin_ros.interface.plans import Plan, Planner
    from flexkin_ros.interface.runs import Run, simulate
    from flexkin_ros.robot import Robot, State, load
    from flexkin_ros.sensor import Estimate, VirtualSensor

__version__ = "0.2.0"

__all__ = [
    "BucklingError",
    "ConvergenceError",
    "DescriptionError",
    "Estimate",
    "Fit",
    "FlexkinError",
    "FlexkinWarning",
    "InputError",
    "Plan",
    "Planner",
    "Robot",
    "Run",
    "SingularityError",
    "State",
    "UnreachableError",
    "VirtualSensor",
    "identify",
    "load",
    "simulate",
]

_MODULES = {
    "robot": ("Robot", "State", "load"),
    "sensor": ("Estimate", "VirtualSensor"),
    "interface.plans": ("Plan", "Planner"),
    "interface.runs": ("Run", "simulate"),
    "interface.fits": ("Fit", "identify"),
}


def __getattr__(name: str) -> Any:
    """Import the engine on first use, so that the command line can set numpy's threads first."""
    for module, names in _MODULES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"flexkin_ros.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'flexkin_ros' has no attribute '{name}'")
