"""Where a compliant robot's tool really is, and how to put it where you asked.

The names in `__all__` are the public Python interface. Submodules are internal.
"""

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
from flexkin_ros.robot import Robot, State, load
from flexkin_ros.sensor import Estimate, VirtualSensor

__version__ = "0.1.0"

__all__ = [
    "BucklingError",
    "ConvergenceError",
    "DescriptionError",
    "Estimate",
    "FlexkinError",
    "FlexkinWarning",
    "InputError",
    "Robot",
    "SingularityError",
    "State",
    "UnreachableError",
    "VirtualSensor",
    "load",
]
