"""Robots and checks that the tests of planning and simulation share."""

import functools

import numpy as np
from support import ROOT, write_description

from flexkin_ros import Robot
from flexkin_ros.description.loading import load_description
from flexkin_ros.description.settings import PlannerSettings
from flexkin_ros.planning.planner import Planner
from flexkin_ros.planning.trajectory import Trajectory

THIRTY_POUNDS = 13.607771


@functools.cache
def _built(source):
    description = load_description(source)
    return Planner(description), Robot(description)


def planner_and_robot(source, **settings):
    """A shared planner, with only these settings changed, and the robot to judge it by."""
    planner, robot = _built(source)
    planner.settings = PlannerSettings.of(planner.description)
    planner.configure(**settings)
    return planner, robot


def short_five_bar(folder):
    """A rigid five-bar whose rods come into line when the tool rises to z = -0.105 m."""
    urdf = (ROOT / "examples/five_bar/five_bar.urdf").read_text().replace('"0.4 0 0"', '"0.25 0 0"')
    document = {
        "tcp": {"link": "tip_right", "task": ["x", "z"]},
        "home": {"motor_right": 1.2, "motor_left": 1.9416, "elbow_right": 1.0, "elbow_left": -1.0},
        "joints": {"elbow_right": {"passive": True}, "elbow_left": {"passive": True}},
        "masses": {
            side: {"link": side, "mass": 0.1, "xyz": [0.1, 0, 0]}
            for side in ("arm_right", "arm_left")
        },
        "loops": {"pin": {"type": "hinge", "axis": [0, 1, 0], "links": ["tip_right", "tip_left"]}},
    }
    return write_description(folder, document, urdf)


def assert_within_joint_limits(planner, trajectory):
    """By differences of positions alone, on into the rest after the end, so jumps show too."""
    limits, step = planner.limits, 1e-3
    q = trajectory.sample(np.arange(0, trajectory.duration + 5 * step, step))[0]
    assert (q >= limits.lower - 1e-6).all() and (q <= limits.upper + 1e-6).all()
    assert (np.abs(np.diff(q, axis=0)) / step <= 1.001 * limits.velocity).all()
    assert (np.abs(np.diff(q, 2, axis=0)) / step**2 <= 1.01 * limits.acceleration).all()
    assert not trajectory.velocities[-1].any() and not trajectory.accelerations[-1].any()


def off_line(points, start, end):
    """The largest distance of the points from the line through two others."""
    heading = np.subtract(end, start) / np.linalg.norm(np.subtract(end, start))
    return np.linalg.norm(np.cross(points - start, heading), axis=1).max()


def as_moveit_makes_it(start, end, velocity, acceleration):
    """A straight joint move, time-optimal within these limits, with a point every 0.1 s."""
    travel = np.subtract(end, start)
    top = 1 / np.max(np.abs(travel) / velocity)
    push = 1 / np.max(np.abs(travel) / acceleration)
    top = min(top, np.sqrt(push))
    ramp = top / push
    duration = 1 / top + ramp
    t = np.append(np.arange(0, duration - 1e-9, 0.1), duration)
    phases = [t < ramp, t > duration - ramp]
    left = duration - t
    s = np.select(phases, [push * t**2 / 2, 1 - push * left**2 / 2], top * (t - ramp / 2))
    rate = np.select(phases, [push * t, push * left], top)
    rates = np.outer(rate, travel), np.outer(np.select(phases, [push, -push], 0), travel)
    return Trajectory(t, start + np.outer(s, travel), *rates)
