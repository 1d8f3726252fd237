"""How the planner node joins a new move to whatever the robot is doing."""

import numpy as np
import pytest

from flexkin_ros.control.redundancy import RedundantModel
from flexkin_ros.description.loading import load_description, revise
from flexkin_ros.nodes.intake import Sample
from flexkin_ros.nodes.progress import Progress
from flexkin_ros.planning.limits import joint_limits
from flexkin_ros.planning.stopping import stop
from flexkin_ros.planning.trajectory import Trajectory

COBRA = load_description("cobra")
HOME, STILL = np.array([0, 1.3, -1.1, -0.2]), np.zeros((2, 4))


def swing(angle):
    return Trajectory([0, 2], [HOME, HOME + np.array([angle, 0, 0, 0])], STILL, STILL)


def watch(progress, position, start, end):
    for k in range(round(250 * start), round(250 * end) + 1):
        progress.observe(Sample(10**18 + k * 4_000_000, 0.004, k == 0, position(k / 250), HOME[:0]))


def started(move):
    progress = Progress(COBRA)
    watch(progress, lambda _: HOME, 0, 0)
    progress.join(progress.handover(0.1), move, 0.0)
    return progress


def test_a_takeover_repeats_the_running_move_up_to_the_handover():
    move = swing(0.5)
    progress = started(move)
    watch(progress, lambda t: move.at(t - 0.05)[0] + 0.02, 0.004, 0.8)  # late, and corrected
    handover = progress.handover(0.2)
    watch(progress, lambda t: move.at(t - 0.05)[0] + 0.02, 0.804, 0.9)
    assert progress.can_join(handover)
    braking = stop(joint_limits(COBRA), *handover[1:])
    joined, start = progress.join(handover, braking, 0.03)
    times = np.linspace(0, 0.1, 11)
    assert start == pytest.approx(0.9)
    assert np.allclose(joined.sample(times), move.sample(start + times), atol=1e-9)
    assert np.allclose(joined.sample(0.1 + times), braking.sample(times), atol=1e-9)


def test_a_plan_that_took_too_long_is_not_joined():
    move = swing(0.5)
    progress = started(move)
    watch(progress, lambda t: move.at(t)[0], 0.004, 0.8)
    handover = progress.handover(0.05)
    watch(progress, lambda t: move.at(t)[0], 0.804, 0.9)
    assert not progress.can_join(handover)


@pytest.mark.parametrize("angle", [0.5, 0.04])
def test_a_robot_that_was_halted_starts_from_where_it_is(angle):
    move = swing(angle)
    progress = started(move)
    watch(progress, lambda t: move.at(min(t, 0.8))[0], 0.004, 1.2)
    handover = progress.handover(0.1)
    assert np.array_equal(handover.q, move.at(0.8)[0]) and not handover.rate.any()


def test_motion_that_another_began_is_measured():
    progress, move = Progress(COBRA), swing(0.5)
    watch(progress, lambda t: move.at(t)[0], 0, 0.7)
    assert progress.handover(0.1).rate == pytest.approx(move.at(0.7)[1], abs=0.01)


def test_a_soft_servo_starts_from_its_command_not_its_encoder():
    soft = revise(COBRA, {"joints": {"j3": {"servo_stiffness": 500.0}}})
    progress, sagging = Progress(soft), RedundantModel(soft).at(HOME).encoders
    watch(progress, lambda _: sagging, 0, 0.1)
    assert np.abs(sagging - HOME).max() > 0.1
    assert progress.handover(0.1).q == pytest.approx(HOME, abs=1e-5)
