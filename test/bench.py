"""A controller on a robot with perfect drives and no inertia, for tests of its logic."""

import numpy as np

from flexkin_ros.control.redundancy import RedundantModel
from flexkin_ros.description.parameters import with_errors
from flexkin_ros.planning.trajectory import Trajectory
from flexkin_ros.runtime.follower import Follower
from flexkin_ros.sensing.sample import SECOND, Sample

PERIOD = 0.004
EPOCH = 1000 * SECOND
NOTHING = np.zeros(0)


def move(start, goal, duration):
    rest = np.zeros((2, len(start)))
    return Trajectory([0, duration], [start, goal], rest, rest)


class Feed:
    """Gives a follower samples by their time in s."""

    def __init__(self, follower):
        self.follower, self.time = follower, None

    def __call__(self, time, q, readings=NOTHING):
        step, self.time = (-1 if self.time is None else time - self.time), time
        stamp = EPOCH + round(time * SECOND)
        sample = Sample(stamp, max(step, 0), step < 0, np.array(q), readings, NOTHING)
        return self.follower.observe(sample)

    def rest_at(self, time, q, readings=NOTHING):
        """Samples of a robot that stands still up to `time`. Returns the last answer."""
        return [self(time + k * PERIOD, q, readings) for k in range(-20, 1)][-1]


class Bench:
    """`commands` collects what the drives got. `spoil` may change the readings in place."""

    def __init__(self, description, q=None, **settings):
        plant = description.settings("plant")
        self.robot = RedundantModel(with_errors(description, plant.get("errors", {})))
        self.robot.load[0] = plant.get("payload", 0.0)
        self.description = description
        self.q = np.array([description.home[n] for n in description.actuated] if q is None else q)
        self.time, self.commands, self.spoil = 0.0, [], lambda readings: None
        self.tick, self.ticks = 0, []  # the periods that have really passed
        self.restart(**settings)

    def restart(self, **settings):
        self.follower = Follower(self.description, **settings)
        self.feed = Feed(self.follower)
        self.run(20 * PERIOD)

    @property
    def now(self):
        return self.robot.at(self.q)

    @property
    def stamp(self):
        return EPOCH + round(self.time * SECOND)

    @property
    def faults(self):
        return self.follower.set_points.correction.faults(self.follower.settings.timeout)

    def configure(self, **changes):
        self.follower.set_points.configure(self.follower.settings.changed(changes))

    def run(self, duration, feedback=True):
        """Returns the commands of this stretch."""
        first = len(self.commands)
        for _ in range(round(duration / PERIOD)):
            self.time += PERIOD
            self.tick += 1
            readings = self.now.readings.copy()
            self.spoil(readings)
            if feedback:
                set_point = self.feed(self.time, self.now.encoders, readings)
            else:
                set_point = self.follower.wait(PERIOD)
            if set_point is not None:
                assert np.isfinite(set_point[1:]).all()
                self.q = set_point.position
                self.commands.append(self.q)
                self.ticks.append(self.tick)
        return np.array(self.commands[first:])

    def go(self, goal, duration=0.4, rest=0.5):
        self.follower.follow(move(self.follower.report.reference, goal, duration))
        return self.run(duration + rest)

    def peak(self, order):
        """The largest speed (1) or acceleration (2) in all commands so far."""
        periods = PERIOD * np.diff(self.ticks)[:, None]
        rates = np.diff(self.commands, axis=0) / periods
        return np.abs(rates if order == 1 else np.diff(rates, axis=0) / periods[1:]).max()
