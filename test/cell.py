"""The planner's and the controller's runtime, wired as in the nodes, to a faulty driver."""

import functools
import math
import tempfile
from collections import deque
from concurrent.futures import Future
from pathlib import Path

import numpy as np
from support import write_description

from flexkin_ros.description.loading import load_description
from flexkin_ros.errors import InputError
from flexkin_ros.nodes.memory import Memory
from flexkin_ros.planning.planner import Plan, Planner
from flexkin_ros.planning.trajectory import Trajectory
from flexkin_ros.runtime.executive import Executive, at_once
from flexkin_ros.runtime.follower import Follower
from flexkin_ros.runtime.goals import Goal
from flexkin_ros.runtime.motion import Motion
from flexkin_ros.runtime.routes import deliver
from flexkin_ros.sensing.intake import Intake
from flexkin_ros.sensing.sample import SECOND

PERIOD = 0.008
SPEED, ACCELERATION, REACH = 3.0, 20.0, 1.5
HOME = np.array([2.8, -0.8])


@functools.cache
def arm(damped=False):
    """Two joints, of which the first is continuous. If damped, it has an encoder on each link."""
    rates = {"velocity": SPEED, "acceleration": ACCELERATION}
    document = {
        "dh": {"convention": "standard", "rows": [{"a": 0.4, "mass": 2}, {"a": 0.3, "mass": 1}]},
        "tcp": {"task": ["x", "y"]},
        "gravity": [0, -9.81, 0],
        "home": {"j1": float(HOME[0]), "j2": float(HOME[1])},
        "joints": {
            "j1": {"stiffness": 3000, "limits": rates},
            "j2": {"stiffness": 3000, "limits": {"lower": -REACH, "upper": REACH, **rates}},
        },
    }
    if damped:
        document["gravity"] = [0, 0, -9.81]
        document["sensors"] = {f"{j}_link": {"type": "joint", "joint": j} for j in ("j1", "j2")}
        document["controller"] = {"damping": True, "method": "joint"}
    with tempfile.TemporaryDirectory() as folder:
        return load_description(write_description(Path(folder), document))


@functools.cache
def planner_of(description):
    return Planner(description)


class Swing:
    """A request for a joint move by some angles, which needs no kinematics."""

    def __init__(self, change, duration=1.0):
        self.change, self.duration = np.array(change, dtype=float), duration

    def plan(self, planner, start):
        end = start.q + self.change
        end[1] = np.clip(end[1], -1.2, 1.2)
        rows = [start.q, end], [start.rate, 0 * end], [start.acceleration, 0 * end]
        curve = Trajectory([0, self.duration], *rows)
        times = np.linspace(0, self.duration, 51)
        trajectory = Trajectory(times, *curve.sample(times))
        plan = Plan(trajectory, np.array([np.eye(4)] * len(times)), np.eye(4))
        return plan, Motion(trajectory, planner.description.actuated, start.joints)


class Driver:
    """Ideal drives. What it reports may slip, freeze or wrap, and its clock may jump."""

    def __init__(self, q, prefix):
        self.q = np.array(q, dtype=float)
        self.names = [f"{prefix}j1", f"{prefix}j2"]
        self.slip, self.frozen = np.zeros(2), None
        self.wraps = self.silent = False
        self.active = True
        self.clock_error = 0.0
        self.bend = None  # rad of each link beyond its motor, where links have encoders
        self.lag, self.target = 0.0, self.q  # s, of a first-order servo

    @property
    def reading(self):
        """Before any wrapping."""
        return self.q + self.slip if self.frozen is None else self.frozen

    def message(self):
        first, second = self.reading
        positions = [math.remainder(first, math.tau) if self.wraps else first, second]
        if self.bend is None:
            return self.names, positions
        links = [f"{name}_link" for name in self.names]
        return [*self.names, *links], [*positions, *(positions + self.bend)]


class TrajectoryController:
    """Behaves as joint_trajectory_controller does, with speed scaling.

    It begins a trajectory at its stamp, from its last command to the first point, and rejects one
    that is empty or over. With `answers` it reports results, as over its action.
    """

    def __init__(self, cell, answers):
        self.cell, self.answers, self.scaling = cell, answers, 1.0
        self.command, self.rate = cell.driver.q.copy(), np.zeros(2)
        self.curve = self.dispatch = None
        self.time = 0.0

    def send(self, dispatch):
        self.cell.later(functools.partial(self.receive, dispatch))
        return True

    def cancel(self):
        running = self.answers and self.dispatch is not None
        if running:
            self.cell.later(functools.partial(self.finish, "canceled"))
        return running

    def receive(self, dispatch):
        new = dispatch.trajectory
        elapsed = (self.cell.stamp - dispatch.stamp) / SECOND if dispatch.stamp else 0.0
        if new is None or elapsed > new.duration or not self.cell.driver.active:
            self.answer(dispatch, "rejected")
            return
        columns = [dispatch.joints.index(name) for name in ("j1", "j2")]
        rows = [part[:, columns] for part in (new.positions, new.velocities)]
        new = Trajectory(new.times, *rows)
        if elapsed < new.times[0]:
            rows = [np.vstack(pair) for pair in zip((self.command, self.rate), rows, strict=True)]
            new = Trajectory(np.insert(new.times, 0, elapsed), *rows)
        self.curve, self.time, self.dispatch = new, elapsed, dispatch

    def update(self):
        if self.curve is not None and self.cell.driver.active:
            self.time += PERIOD * self.scaling
            self.command, self.rate, _ = self.curve.at(self.time)
            self.cell.apply(self.command)
            if self.time >= self.curve.duration:
                self.finish("")

    def finish(self, error):
        self.answer(self.dispatch, error)
        self.curve = self.dispatch = None
        self.rate = np.zeros(2)

    def answer(self, dispatch, error):
        if self.answers and dispatch is not None:
            self.cell.later(lambda: self.cell.executive.answered(dispatch, error))


class OwnRoute:
    answers = False

    def __init__(self, cell):
        self.cell = cell

    def send(self, dispatch):
        self.cell.later(functools.partial(self.receive, dispatch))
        return self.cell.follower is not None

    def cancel(self):
        return False

    def receive(self, dispatch):
        if self.cell.follower is not None:
            try:
                deliver(self.cell.follower, dispatch)
            except InputError as error:
                self.cell.refusals.append(str(error))


class Cell:
    """`route` is "own" for this package's controller, or "topic" or "action" for another's.

    `commands` holds each (time, position) that was sent to the drives. Messages between the
    parts take one period. While `planning_hangs`, no plan is ever finished.
    """

    def __init__(self, route="own", description=None, prefix="", folder=None):
        self.description = description or arm()
        self.driver = Driver(HOME, prefix)
        self.driver.bend = np.zeros(2) if self.description.sensors else None
        self.time, self.commands, self.refusals, self.goals = 0.0, [], [], []
        self.strangers = []  # further messages on joint_states in each period
        self.planning_hangs = False
        self.follower = None
        self._queue = deque()
        self._memory_file = str(folder / "memory") if folder else ""
        self.own = route == "own"
        self.route = OwnRoute(self) if self.own else TrajectoryController(self, route == "action")
        self.start_planner()
        if self.own:
            self.start_controller()
        self.run(0.4)

    @property
    def stamp(self):
        return round((1000 + self.time + self.driver.clock_error) * SECOND)

    def start_planner(self):
        def worker(work):
            return Future() if self.planning_hangs else at_once(work)

        self.executive = Executive(planner_of(self.description), self.route, worker)
        self.executive.settings = self.executive.settings.changed({"await_controller": self.own})
        self.planner_intake = Intake(self.description, commands=True)

    def start_controller(self):
        self.follower = Follower(self.description)
        self.controller_intake = Intake(self.description, commands=True)
        self.memory = Memory(self._memory_file, 2)
        self.memory.restore(self.follower, self.controller_intake)

    def later(self, callback):
        self._queue.append(callback)

    def submit(self, request, **options):
        self.goals.append(Goal(request, **options))
        self.executive.submit(self.goals[-1])
        return self.goals[-1]

    def apply(self, position):
        self.commands.append((self.time, position.copy()))
        if self.driver.active:
            self.driver.target = position.copy()
            if not self.driver.lag:
                self.driver.q = position.copy()

    def run(self, duration, until=lambda: False):
        """Returns the positions that were commanded meanwhile."""
        first = len(self.commands)
        for _ in range(round(duration / PERIOD)):
            self.step()
            if until():
                break
        return np.array([q for _, q in self.commands[first:]]).reshape(-1, 2)

    def finish(self, goal, patience=12.0):
        self.run(patience, until=lambda: goal.outcome is not None)
        return goal.outcome

    def step(self):
        self.time += PERIOD
        for _ in range(len(self._queue)):
            self._queue.popleft()()
        if not self.own:
            self.route.update()
        if self.driver.lag:
            self.driver.q = (
                self.driver.q + (self.driver.target - self.driver.q) * PERIOD / self.driver.lag
            )
        messages = [*([] if self.driver.silent else [self.driver.message()]), *self.strangers]
        samples = self._take(self.planner_intake, messages)
        for sample in samples:
            self.executive.observe(sample, None if self.driver.clock_error else 0.0)
        if not samples:
            self.executive.wait(PERIOD)
        if self.follower is not None:
            self._step_controller(self._take(self.controller_intake, messages))

    def _take(self, intake, messages):
        arrival = round((1000 + self.time) * SECOND)
        return [s for message in messages for s in intake.take(*message, self.stamp, arrival)]

    def _step_controller(self, samples):
        follower = self.follower
        answers = [follower.observe(sample) for sample in samples] or [follower.wait(PERIOD)]
        for set_point in answers:
            if set_point is not None:
                self.apply(set_point.position)
        self.memory.note(follower, self.controller_intake)
        report = follower.report
        self.later(lambda: self.executive.take_report(report))

    def largest_step(self):
        """By how much the speed of the commands ever changed at once, as an angle in rad."""
        times, positions = map(np.array, zip(*self.commands, strict=True))
        rates = np.diff(positions, axis=0) / np.diff(times)[:, None]
        return np.abs(np.diff(rates, axis=0)).max() * PERIOD
