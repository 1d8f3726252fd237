"""The six rules for commands of docs/control.md, over streams in which anything may happen."""

import math
import tempfile
from pathlib import Path

import numpy as np
import pytest
from cell import ACCELERATION, PERIOD, REACH, SPEED, Cell, Swing, arm
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from flexkin_ros.runtime.follower import Follower
from flexkin_ros.runtime.goals import Outcome
from flexkin_ros.runtime.states import MOVING, State
from flexkin_ros.sensing.names import JointNames

REACTION = 0.1  # s in which a change has been noticed
BRAKING = 0.8  # s in which any move has ended
TRAILING = 0.05 + 0.15 * SPEED  # rad by which a robot that follows may be from its command
STILL = 1e-9
MOST_YIELDING = 0.02  # rad, as docs/damping.md says


def angles(least, most):
    return st.tuples(st.floats(least, most), st.sampled_from([-1, 1])).map(math.prod)


JOINT = st.sampled_from([0, 1])
GOAL = st.tuples(st.just("goal"), angles(0.1, 0.7), angles(0.0, 0.5))
EVENTS = st.one_of(
    GOAL,
    GOAL,
    GOAL,
    st.tuples(st.just("slip"), JOINT, angles(0.02, 0.3)),
    st.tuples(st.just("freeze"), st.floats(0.1, 1.0)),
    st.tuples(st.just("jog"), JOINT, angles(0.02, 0.2)),
    st.tuples(st.just("foreign_names"), st.sampled_from([1, 40])),
    st.tuples(st.just("gap"), st.sampled_from([0.02, 0.1, 0.4, 1.0])),
    st.tuples(st.just("clock_jump"), st.sampled_from([-50.0, -0.05, 0.1, 50.0])),
    st.tuples(st.just("restart_planner")),
    st.tuples(st.just("restart_controller")),
    st.tuples(st.just("stop"), st.booleans()),
    st.tuples(st.just("enable"), st.sampled_from([True, True, False])),
    st.tuples(st.just("meet_driver")),
    st.tuples(st.just("configure"), st.floats(0, 20), st.floats(0.1, 0.5)),
)
STREAMS = st.lists(
    st.tuples(EVENTS, st.sampled_from([0.03, 0.3, 0.5, 1.3])), min_size=4, max_size=9
)


class Watched(Cell):
    """Checks the rules at every step. It knows only what a user could see, and what it did."""

    def __init__(self, folder, wraps, description=None):
        self.may_move_until = self.astray_for = 0.0
        self.blocked = self.faulted = False
        self.seen = 0
        super().__init__(description=description, prefix="arm_", folder=folder)
        self.driver.wraps = wraps

    def step(self):
        super().step()
        for index in range(max(self.seen, 2), len(self.commands)):
            self.check_set_point(*self.commands[index - 2 : index + 1])
        sent, self.seen = len(self.commands) > self.seen, len(self.commands)
        if self.commands:
            self.check_letting_go(sent)

    def check_set_point(self, *last_three):
        times, positions = (np.array(column) for column in zip(*last_three, strict=True))
        periods = np.maximum(np.diff(times), PERIOD)[:, None]
        rates = np.diff(positions, axis=0) / periods
        assert abs(positions[2, 1]) <= REACH, "rule 1: position"
        assert np.abs(rates).max() <= SPEED * 1.001, "rule 1: speed"
        assert np.abs(np.diff(rates, axis=0) / periods.mean()).max() <= ACCELERATION * 1.01, (
            "rule 1"
        )
        if self.time > self.may_move_until:
            self.check_staying(positions[2], rates[1])
        assert not self.blocked, "rule 6"

    def check_staying(self, position, rate):
        assert np.abs(rate).max() < STILL, "rules 2 and 4: it moves with no goal"

    def check_letting_go(self, sent):
        moving = self.time <= self.may_move_until
        error = np.abs(self.driver.reading - self.commands[-1][1]).max()
        astray = error > (TRAILING if moving else 0.01) and not self.driver.silent
        self.astray_for = self.astray_for + PERIOD if astray and sent else 0.0
        assert self.astray_for < (BRAKING if moving else 0.5 + REACTION), "rule 3: it lets go"
        if self.follower is not None:
            assert not (self.faulted and self.follower.state in MOVING), "rule 3: a fault latches"
            self.faulted |= self.follower.state is State.FAULT

    def check_outcome(self, goal):
        if goal.outcome is None:
            self.may_move_until = self.time + 4.0
        elif goal.outcome is Outcome.SUCCEEDED:
            miss = self.driver.reading - goal.plan.trajectory.positions[-1]
            assert max(abs(math.remainder(miss[0], math.tau)), abs(miss[1])) < 0.006, "rule 5"
            self.may_move_until = min(self.may_move_until, self.time + 2 * REACTION)

    def goal(self, *change):
        self.submit(Swing(change), listeners=[self.check_outcome])

    def slip(self, joint, angle):
        self.driver.slip[joint] += angle

    def freeze(self, duration):
        self.driver.frozen = self.driver.reading.copy()
        self.run(duration)
        self.driver.frozen = None

    def jog(self, joint, angle):
        """Another controller takes the drives, moves them, and hands them back."""
        self.driver.active = False
        for _ in range(25):
            self.driver.q[joint] += angle / 25
            self.step()
        self.run(BRAKING + REACTION)
        jogged, self.driver.active = self.driver.q.copy(), True
        if self.time > self.may_move_until:
            self.run(REACTION)
            assert np.abs(self.driver.q - jogged).max() < 0.003, "rule 3: it pulls the robot back"

    def foreign_names(self, count):
        self.strangers = [(["j1", "j2"], [0.0, 0.0])]
        self.run(count * PERIOD)
        self.strangers = []
        names = self.controller_intake.names
        assert names.prefix == "arm_" or not names.settled, "rule 2: it changes robots"

    def gap(self, duration):
        self.driver.silent = True
        self.run(duration)
        self.driver.silent = False

    def clock_jump(self, change):
        self.driver.clock_error += change

    def restart_planner(self):
        self.start_planner()

    def restart_controller(self):
        self.follower = None
        self.run(0.5)
        self.start_controller()

    def stop(self, planning_hangs):
        if planning_hangs:
            self.planning_hangs = True
            self.goal(0.1, 0.1)
            self.run(2 * PERIOD)
        if self.executive.stop():
            self.may_move_until = min(self.may_move_until, self.time + BRAKING)
        self.planning_hangs = False

    def enable(self, enabled):
        self.follower.enable(enabled)
        self.faulted &= not enabled

    def meet_driver(self):
        self.run(PERIOD)
        for reason in ("a driver is there", ""):
            self.blocked = bool(reason)
            self.follower.block(reason)
            self.executive.block(reason)
            self.goal(0.3, 0.0) if reason else None
            self.run(0.5 * bool(reason))

    def configure(self, payload, timeout):
        changes = {"payload": payload, "timeout": timeout}
        self.follower.set_points.configure(self.follower.settings.changed(changes))
        self.executive.configure(self.executive.planner_settings.changed({"payload": payload}))


class Damped(Watched):
    """Its links may ring in a way that no yielding changes."""

    def __init__(self, folder, wraps):
        self.ringing = (0.0, 0.0, 0.0, 0.0)  # when it began, amplitude, frequency and decay rate
        self.anchor = (-1.0, None)  # the command when the last goal's time ran out
        super().__init__(folder, wraps, arm(damped=True))

    def step(self):
        began, amplitude, frequency, decay = self.ringing
        age = self.time - began
        swing = amplitude * math.exp(-decay * age) * math.sin(frequency * age)
        self.driver.bend = np.array([swing, swing / 3])
        super().step()

    def ring(self, amplitude, frequency, decay):
        self.ringing = self.time, amplitude, frequency, decay

    def check_staying(self, position, rate):
        if self.anchor[0] != self.may_move_until:
            self.anchor = self.may_move_until, position
        assert np.abs(position - self.anchor[1]).max() <= 2 * MOST_YIELDING, "rule 2: it wanders"


def play(stream, wraps, watched=Watched):
    with tempfile.TemporaryDirectory() as folder:
        cell = watched(Path(folder), wraps)
        for (event, *arguments), pause in stream:
            getattr(cell, event)(*arguments)
            cell.run(pause)
        cell.run(1.5)
    return cell


@settings(max_examples=60)
@given(STREAMS, st.booleans())
def test_the_rules_hold_for_any_stream(stream, wraps):
    play(stream, wraps)


RING = st.tuples(st.just("ring"), angles(1e-3, 0.02), st.floats(20, 120), st.floats(0, 4))


@settings(max_examples=8)
@given(RING, STREAMS, st.booleans())
def test_the_rules_hold_with_damping(ring, stream, wraps):
    play([step for event in stream for step in ((ring, 0.1), event)], wraps, Damped)


def test_damping_needs_no_goal_first_and_returns_to_where_it_was():
    cell = play([(("ring", 0.005, 55.0, 6.0), 1.0)], False, Damped)
    offsets = np.abs([position - cell.commands[0][1] for _, position in cell.commands])
    assert offsets.max() > 2e-4
    assert offsets[-1].max() < 1e-6


def chase_the_encoders(patch):
    """Where the robot is not at its command, command it to stay as measured."""
    supervise = Follower._supervise

    def reseat(self, q):
        if np.abs(q - self.set_points.position).max() > 0.25:
            self.set_points.stand(q)
            self._history.restart(q)
        return supervise(self, q)

    patch.setattr(Follower, "_supervise", reseat)


def hold_through_a_jog(patch):
    patch.setattr(Follower, "_tolerance", lambda self, _: np.full(2, 0.25))


def prefer_bare_names_for_ever(patch):
    layout = JointNames.layout

    def relearn(self, names, arrival, efforts):
        if "j1" in names and self.prefix:
            self.prefix = ""
            self._layouts.clear()
        return layout(self, names, arrival, efforts)

    patch.setattr(JointNames, "layout", relearn)


@pytest.mark.parametrize(
    "fault", [chase_the_encoders, hold_through_a_jog, prefer_bare_names_for_ever]
)
def test_the_rules_catch_a_fault_that_is_put_back(monkeypatch, fault):
    fault(monkeypatch)

    @settings(max_examples=60, phases=[Phase.generate], report_multiple_bugs=False)
    @given(STREAMS, st.booleans())
    def search(stream, wraps):
        play(stream, wraps)

    with pytest.raises(AssertionError, match="rule"):
        search()
