"""A controller on a robot with perfect drives and no inertia, for tests of its logic."""

import numpy as np

from flexkin_ros.control.controller import Controller
from flexkin_ros.control.redundancy import RedundantModel
from flexkin_ros.description.parameters import with_errors
from flexkin_ros.planning.trajectory import Trajectory

PERIOD = 0.004


def move(start, goal, duration):
    rest = np.zeros((2, len(start)))
    return Trajectory([0, duration], [start, goal], rest, rest)


class Bench:
    """`commands` collects what the drives got. `spoil` may change the readings in place."""

    def __init__(self, description, q=None, **settings):
        plant = description.settings("plant")
        self.robot = RedundantModel(with_errors(description, plant.get("errors", {})))
        self.robot.load[0] = plant.get("payload", 0.0)
        self.description, self.controller = description, Controller(description, **settings)
        self.q = np.array([description.home[n] for n in description.actuated] if q is None else q)
        self.time, self.commands, self.spoil = 0.0, [], lambda readings: None
        self.run(PERIOD)

    @property
    def now(self):
        return self.robot.at(self.q)

    def run(self, duration, feedback=True):
        """Returns the commands of this stretch."""
        first = len(self.commands)
        for _ in range(round(duration / PERIOD)):
            self.time += PERIOD
            readings = self.now.readings.copy()
            self.spoil(readings)
            heard = (self.now.encoders, readings) if feedback else ()
            if (set_point := self.controller.update(self.time, *heard)) is not None:
                assert np.isfinite(set_point).all()
                self.q = set_point.position
                self.commands.append(self.q)
        return np.array(self.commands[first:])

    def go(self, goal, duration=0.4, rest=0.5):
        self.controller.follow(move(self.controller.reference, goal, duration))
        return self.run(duration + rest)

    def peak(self, order):
        """The largest speed (1) or acceleration (2) in all commands so far."""
        return np.abs(np.diff(self.commands, order, axis=0)).max() / PERIOD**order
