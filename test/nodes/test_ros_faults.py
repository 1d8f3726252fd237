"""Nodes that die, robots that share a network, and a network that fails."""

import os
import signal

import numpy as np
import pytest
from ros_support import UNHURRIED, Ros, Simulation, children_of, is_running, rates_of, stamp_of

# isort: split
from geometry_msgs.msg import PoseStamped

from flexkin_ros import load

COBRA = load("cobra")
HOME = COBRA.forward(COBRA.home).tcp[:3, 3]
PLAIN = ("demo:=false", "rate:=100", *UNHURRIED)


@pytest.fixture(scope="module")
def pair():
    """Two Cobras, in the namespaces left and right."""
    with Ros() as ros:
        robots = [Simulation(ros, namespace) for namespace in ("left", "right")]
        for robot in robots:
            arguments = (f"namespace:={robot.prefix}", "plant.controller_wait:=1")
            robot.process = ros.up("cobra", *PLAIN, *arguments)
        for robot in robots:
            robot.wait_until_ready()
        yield robots


def test_two_namespaces_do_not_interfere(pair):
    left, right = pair
    goal = HOME + np.array([0, 0.02, 0])
    left.move(goal, settle=1.0)
    assert np.linalg.norm(left.tcp - goal) < 1e-4 and np.linalg.norm(right.tcp - HOME) < 1e-4
    topics = {name for name, _ in left.ros.node.get_topic_names_and_types()}
    shared = {name for name in topics if not name.startswith(("/left/", "/right/"))}
    assert shared <= {"/rosout", "/parameter_events", "/diagnostics"}


def test_up_leaves_no_orphans_when_it_is_killed(pair):
    right = pair[1]
    children = children_of(right.process)
    right.ros.kill(right.process)
    assert len(children) == 5
    right.ros.wait(lambda: not any(map(is_running, children.values())), "the nodes to end")


@pytest.mark.parametrize("node", ["estimator", "visualizer", "planner", "controller", "plant"])
def test_a_node_killed_in_mid_move_comes_back_without_a_jump(pair, node):
    robot, name = pair[0], f"left/{node}"
    ros, old = robot.ros, children_of(robot.process)[node]
    start = robot.tcp
    robot.commands[:-1] = []
    assert ros.set_parameter("left/planner", "speed", 0.04).successful  # a move of 2 s
    robot.send(start + np.array([0, 0.08, 0]))
    assert ros.set_parameter("left/planner", "speed", 0.3).successful
    robot.wait_until_moved(0.003)
    if node == "plant":  # its restart is to count as a gap in the feedback
        assert ros.set_parameter("left/controller", "feedback_timeout", 0.2).successful
    os.kill(old, signal.SIGKILL)
    ros.wait(lambda: children_of(robot.process).get(node, old) != old, f"a new {node}")
    ros.spin(0.1)
    ros.forget(name)
    ros.wait(lambda: ros.status(name) and ros.status(name).get("samples") != "0", f"the new {node}")
    if node == "plant":
        ros.wait_for_status("left/controller", state="released")
    else:
        robot.wait_until_ready()
        ros.wait_for_status("left/controller", state="holding")
    assert ros.set_parameter("left/controller", "feedback_timeout", 60).successful
    robot.run_for(1.0)

    positions = np.array([command.position for command in robot.commands])
    steps = np.abs(np.diff(positions, axis=0)).max(axis=1)
    if node == "plant":  # it starts again at home, and is not pulled back
        assert np.linalg.norm(robot.tcp - HOME) < 1e-4 and steps.max() < 2e-3
    elif node == "controller":  # the drives stopped where the commands ended
        restart = np.diff([stamp_of(command) for command in robot.commands]).argmax()
        assert steps.max() < 2e-3 and np.ptp(positions[restart + 1 :], axis=0).max() < 1e-9
    else:
        assert np.abs(rates_of(robot.commands)[1]).max() <= 1.01  # the Cobra's limit
    estimates = ros.record(PoseStamped, "left/tcp/estimated")
    robot.move(start, settle=1.0)
    assert np.linalg.norm(robot.tcp - start) < 2e-4
    ros.wait(lambda: estimates and stamp_of(estimates[-1]) >= stamp_of(robot.commands[0]))


def test_the_controller_brakes_before_it_ends(pair):
    robot = pair[0]
    robot.commands[:-1] = []
    robot.send(robot.tcp + np.array([0, -0.15, 0]))
    robot.wait_until_moved(0.01)
    controller = children_of(robot.process)["controller"]
    os.kill(controller, signal.SIGTERM)
    robot.ros.wait(lambda: not is_running(controller), "the controller to end")
    robot.ros.spin(0.2)
    speeds, accelerations = rates_of(robot.commands)
    assert np.abs(speeds[-1]).max() < 0.01 and np.abs(accelerations).max() <= 1.01


def test_a_bad_or_misspelt_parameter_ends_the_graph_with_its_reason(tmp_path):
    file = tmp_path / "parameters.yaml"
    file.write_text("/**/estimator: {ros__parameters: {method: laods}}")
    with Ros() as ros:
        alone = ("estimator:=true", "plant:=false", "planner:=false", "controller:=false")
        graph = ros.up("cobra", *alone, "visualizer:=false", f"params_file:={file}")
        node = ros.start("planner", "cobra", sped=0.1)
        for process, hint in ((graph, "loads"), (node, "speed")):
            ros.wait(lambda process=process: process.poll() is not None, "it to end")
            assert process.returncode == 2 and f"did you mean '{hint}'" in ros.output(process)
