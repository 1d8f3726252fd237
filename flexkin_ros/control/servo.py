"""Compliant servos deflect under load, so their encoders differ from their commands."""

from __future__ import annotations

import contextlib

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.control.redundancy import RedundantModel
from flexkin_ros.description.data import Description
from flexkin_ros.description.settings import EstimatorSettings
from flexkin_ros.errors import ConvergenceError

# The number of fixed-point iterations in `command_for`.
_PASSES = 8


class ServoDeflection:
    """Each encoder's reading less its command, in rad or m, under the known load. It never raises.

    `soft` marks the joints that have a `servo_stiffness` k. `uncertainty` is the deflection F l / k
    that an unknown force adds, where F is the estimator's prior on that force. The lever l is the
    robot's size for a revolute joint, and 1 for a prismatic one. `model` is built here unless the
    caller has one to share.
    """

    def __init__(self, description: Description, model: RedundantModel | None = None) -> None:
        joints = [description.joints[name] for name in description.actuated]
        stiffness = np.array([joint.servo_stiffness or np.inf for joint in joints])
        levers = [description.size if joint.kind == "revolute" else 1.0 for joint in joints]
        self.soft = np.isfinite(stiffness)
        self.uncertainty = EstimatorSettings.of(description).force * np.array(levers) / stiffness
        self.model = (model or RedundantModel(description)) if self.soft.any() else None
        self.last = np.zeros(len(joints))

    def at(self, command: Array) -> Array:
        """The deflection at a command. Where the statics fail, the `last` one is kept."""
        if self.model is not None:
            with contextlib.suppress(ConvergenceError):
                self.last = self.model.at(command).encoders - command
        return self.last

    def command_for(self, measured: Array) -> Array:
        """The command that keeps the encoders where they are: q = measured - deflection(q)."""
        command = measured - self.last
        if self.model is not None:
            for _ in range(_PASSES):
                command = measured - self.at(command)
        return command
