"""Sag compensation in the live graph: the Cobra with 30 lb."""

import numpy as np
import pytest
from ros_support import UNHURRIED, Ros, Simulation, goal_at, position_of

# isort: split
from geometry_msgs.msg import PoseStamped
from sensor_msgs.msg import JointState
from std_srvs.srv import SetBool, Trigger

from flexkin_ros import load
from flexkin_ros.nodes.messages import trajectory_message
from flexkin_ros.planning.trajectory import Trajectory

PAYLOAD = 13.607771
COBRA = load("cobra")
HOME = COBRA.forward(COBRA.home, PAYLOAD).tcp[:3, 3]
SETTLE = 1.5  # s


@pytest.fixture(scope="module")
def cobra():
    with Ros() as ros:
        simulation = Simulation(ros)
        ros.up("cobra", "demo:=false", f"payload:={PAYLOAD}", "rate:=100", *UNHURRIED)
        simulation.wait_until_ready()
        yield simulation


def test_compensation_puts_the_tool_on_the_goal_along_a_straight_line(cobra):
    rigid_goals = cobra.ros.record(PoseStamped, "rigid_goal")
    goal, first = HOME + np.array([0.1, 0, -0.1]), len(cobra.truth)
    assert cobra.ros.set_parameter("planner", "acceleration", 0.05).successful
    q = cobra.send(goal).points[-1].positions
    assert cobra.ros.set_parameter("planner", "acceleration", 0.5).successful
    cobra.finish(SETTLE)
    assert np.linalg.norm(cobra.tcp - goal) < 0.1e-3
    path = np.array([position_of(message) for message in cobra.truth[first:]]) - HOME
    aside = np.cross(path, (goal - HOME) / np.linalg.norm(goal - HOME))
    assert np.linalg.norm(aside, axis=1).max() < 0.2e-3
    cobra.ros.wait(lambda: rigid_goals, "rigid_goal")
    assert position_of(rigid_goals[-1]) == pytest.approx(COBRA.forward(q, rigid=True).tcp[:3, 3])


def test_without_compensation_it_misses_by_the_predicted_sag(cobra):
    assert cobra.ros.call(SetBool, "planner/set_compensation", data=False).success
    q = cobra.send(HOME).points[-1].positions
    assert cobra.ros.call(SetBool, "planner/set_compensation", data=True).success
    cobra.finish(SETTLE)
    sag = (COBRA.forward(q, PAYLOAD).tcp - COBRA.forward(q, rigid=True).tcp)[:3, 3]
    assert np.linalg.norm(sag) > 5e-3 and np.linalg.norm(cobra.tcp - HOME - sag) < 0.1e-3


def test_another_planners_trajectory_is_compensated(cobra):
    start, sent = np.array(cobra.commands[-1].position), len(cobra.trajectories)
    end, still = start + np.array([0.03, -0.04, 0.02, 0]), np.zeros((2, 4))
    rigid = Trajectory([0, 1.5], [start[::-1], end[::-1]], still, still)
    cobra.ros.publish("rigid_trajectory", trajectory_message(rigid, COBRA.actuated_joints[::-1], 0))
    cobra.ros.wait(lambda: len(cobra.trajectories) > sent, "the compensated trajectory")
    cobra.finish(SETTLE)
    assert np.linalg.norm(cobra.tcp - COBRA.forward(end, rigid=True).tcp[:3, 3]) < 0.1e-3


def test_the_controller_follows_a_trajectory_stamped_in_ros_time(cobra):
    start, still = np.array(cobra.commands[-1].position), np.zeros((2, 4))
    move = Trajectory([0, 1], [start, start + 0.02], still, still)
    now = cobra.ros.node.get_clock().now().nanoseconds
    message = trajectory_message(move, COBRA.actuated_joints, now)
    cobra.ros.publish("joint_trajectory", message, readers=2)
    cobra.wait_until_moved(1e-3)
    cobra.run_for(1.2)
    assert cobra.commands[-1].position == pytest.approx(start + 0.02, abs=1e-4)


def test_the_plant_stays_at_home_after_a_reset(cobra):
    cobra.move(HOME + np.array([0, 0.02, 0]), settle=0)
    assert cobra.ros.set_parameter("controller", "feedback_timeout", 0.9).successful
    assert cobra.ros.call(Trigger, "plant/reset").success
    cobra.run_for(2.0)
    assert np.linalg.norm(cobra.tcp - HOME) < 0.1e-3


def test_nothing_is_commanded_while_a_driver_publishes_joint_states(cobra):
    """The last test of the graph."""
    ros = cobra.ros
    cobra.send(HOME + np.array([0, 0.3, 0]))
    cobra.wait_until_moved(0.005)
    ros.publisher(JointState, "joint_states")
    assert "plant:=false" in ros.wait_for_status("controller", state="blocked")["message"]
    ros.wait(lambda: "plant:=false" in ros.status("planner")["message"], "the planner's block")
    ros.spin(0.2)
    sent = len(cobra.commands), len(cobra.trajectories)
    ros.publish("goal_pose", goal_at(HOME))
    ros.wait(lambda: "plant:=false" in ros.status("planner")["refusal"], "the refusal")
    assert not ros.call(Trigger, "planner/stop").success
    assert not ros.call(SetBool, "controller/enable", data=True).success
    assert (len(cobra.commands), len(cobra.trajectories)) == sent
