"""The controller on the Delta's flexible plant, which carries 0.5 kg that it does not know of."""

import numpy as np
import pytest
from bench import PERIOD, Feed, move

from flexkin_ros import Robot
from flexkin_ros.description.loading import load_description, revise
from flexkin_ros.runtime.follower import Follower
from flexkin_ros.simulation.plant import Plant

START, GOAL = [-0.14, -0.05, -0.4], [0.14, 0.05, -0.4]


@pytest.fixture(scope="module")
def misses():
    """The TCP's miss from arrival on, by method, with every command 8 ms late."""
    description = load_description("delta")
    robot, plant, found = Robot(description), Plant(description), {}
    start, goal = robot.inverse(START), robot.inverse(GOAL)
    for method in ("joint", "weighted"):
        feed, commands, found[method] = Feed(Follower(description, method=method)), [], []
        plant.reset(start)
        feed.rest_at(-PERIOD, *np.split(plant.sample().positions, [3]))
        for count in range(275):
            sample = plant.sample()
            commands.append(feed(sample.time, *np.split(sample.positions, [3]))[1:])
            assert not feed.follower.set_points.correction.faults(0.25)
            if count == 0:
                feed.follower.follow(move(start, goal, 0.5))
            plant.command(*commands[max(0, count - 2)])
            plant.advance(PERIOD)
            if sample.time >= 0.5:
                found[method].append(sample.tcp[:3, 3] - GOAL)
    return {method: np.array(rows) for method, rows in found.items()}


def test_the_tool_settles_on_the_goal(misses):
    settled = round(0.4 / PERIOD)
    assert np.linalg.norm(misses["joint"][settled:], axis=1).mean() > 0.2e-3
    assert np.linalg.norm(misses["weighted"][settled:], axis=1).max() < 0.05e-3


def test_the_correction_does_not_feed_the_first_mode(misses):
    swing = {method: rows[-50:].std(axis=0).sum() for method, rows in misses.items()}
    assert swing["weighted"] < 1.05 * swing["joint"]


@pytest.mark.parametrize("use_stamps", [True, False])
def test_damping_is_reported_idle_only_when_it_stays_so(use_stamps):
    description = revise(load_description("delta"), {"estimator": {"use_stamps": use_stamps}})
    feed = Feed(Follower(description, damping=True))
    at_rest = np.split(Plant(description).sample().positions, [3])
    troubles = []
    for count in range(150):
        feed(count * PERIOD, *at_rest)
        troubles.append(feed.follower.set_points.correction.damping_trouble)
    assert not any(troubles[:100])
    assert ("needs `use_stamps`" in troubles[-1]) != use_stamps
