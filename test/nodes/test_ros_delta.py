"""The Delta's whole graph, as real processes. The plant carries 0.5 kg that no other node knows."""

import json
import math
import re
import signal

import numpy as np
import pytest
import surface
from ros_support import (
    UNHURRIED,
    Ros,
    Simulation,
    assert_acceptable_to_ros2_control,
    children_of,
    goal_at,
    is_running,
    position_of,
    rates_of,
    stamp_of,
)
from support import ROOT

# isort: split
from geometry_msgs.msg import PoseStamped, TwistStamped, WrenchStamped
from nav_msgs.srv import GetPlan
from rcl_interfaces.srv import (
    DescribeParameters,
    GetParameters,
    ListParameters,
    SetParametersAtomically,
)
from rclpy.parameter import Parameter
from std_srvs.srv import SetBool, Trigger

from flexkin_ros.nodes.messages import read_point

LEFT, RIGHT = np.array([-0.12, -0.05, -0.39]), np.array([0.12, 0.05, -0.4])
MOTORS = ["motor_1", "motor_2", "motor_3"]


@pytest.fixture(scope="module")
def graph():
    """It starts with the demo, and one goal sent as soon as anybody listens."""
    with Ros() as ros:
        simulation = Simulation(ros)
        simulation.process = ros.up("delta", *UNHURRIED)
        ros.publish("goal_pose", goal_at(LEFT))
        simulation.wait_until_ready()
        ros.wait_for_status("demo", state="paused")
        ros.wait(lambda: math.dist(simulation.tcp, LEFT) < 1e-3, "the early goal to be reached")
        yield simulation


@pytest.fixture
def delta(graph):
    """At rest at LEFT."""
    graph.ros.wait_for_status("planner", state="idle")
    if np.linalg.norm(graph.tcp - LEFT) > 1e-3:
        graph.move(LEFT, settle=0.2)
    return graph


def test_the_tool_is_estimated_and_placed_despite_the_unknown_payload(delta):
    topics = ("tcp/estimated", "tcp/rigid")
    estimated, rigid = (delta.ros.record(PoseStamped, topic) for topic in topics)
    twists = delta.ros.record(TwistStamped, "tcp/twist")
    delta.ros.wait(lambda: estimated and rigid and twists, "estimates")
    assert_acceptable_to_ros2_control(delta.send(RIGHT), MOTORS)
    delta.finish(settle=1.5)
    delta.catch_up(twists)
    assert np.linalg.norm(delta.tcp - RIGHT) < 0.05e-3

    truth = {stamp_of(message): position_of(message) for message in delta.truth}
    worst = [
        max(math.dist(position_of(m), truth[stamp_of(m)]) for m in poses if stamp_of(m) in truth)
        for poses in (estimated, rigid)
    ]
    assert worst[1] > 0.5e-3 and worst[1] > 20 * worst[0]
    fastest = max(twists, key=lambda message: abs(message.twist.linear.x))
    around = [truth[stamp_of(fastest) + offset] for offset in (-4_000_000, 4_000_000)]
    speed = (around[1] - around[0]) / 0.008
    assert read_point(fastest.twist.linear) == pytest.approx(speed, abs=0.05)


@pytest.mark.parametrize(
    ("goal", "reason"),
    [
        (goal_at([0, 0, -2]), "reach"),
        (goal_at([0, math.nan, -0.4]), "finite"),
        (goal_at(RIGHT, "map"), "unknown frame 'map'"),
    ],
    ids=["unreachable", "not finite", "unknown frame"],
)
def test_a_bad_goal_is_refused_and_nothing_moves(delta, goal, reason):
    ros, sent = delta.ros, len(delta.trajectories)
    refused = int(ros.status("planner")["refused"])
    ros.publish("goal_pose", goal)
    assert reason in ros.wait_for_status("planner", refused=str(refused + 1))["refusal"]
    delta.run_for(0.1)
    assert len(delta.trajectories) == sent and np.linalg.norm(delta.tcp - LEFT) < 1e-3


def test_a_plan_waits_to_be_executed(delta):
    ros, sent = delta.ros, len(delta.trajectories)
    path = ros.call(GetPlan, "planner/plan", goal=goal_at(RIGHT)).plan
    assert position_of(path.poses[-1]) == pytest.approx(RIGHT, abs=1e-6)
    delta.run_for(0.1)
    assert len(delta.trajectories) == sent
    assert ros.call(Trigger, "planner/execute").success
    ros.wait(lambda: len(delta.trajectories) > sent, "the trajectory")
    assert ros.call(Trigger, "planner/wait").message == "succeeded"
    delta.run_for(0.2)
    assert np.linalg.norm(delta.tcp - RIGHT) < 1e-3
    assert not ros.call(Trigger, "planner/execute").success
    assert not ros.call(GetPlan, "planner/plan", goal=goal_at([0, 0, -2])).plan.poses


@pytest.fixture
def underway(delta):
    """Early in a slow move to RIGHT, with only the commands since its start."""
    assert delta.ros.set_parameter("planner", "speed", 0.05).successful
    delta.commands.clear()
    delta.send(RIGHT)
    assert delta.ros.set_parameter("planner", "speed", 1.5).successful
    delta.wait_until_moved(0.005)
    return delta


def test_a_new_goal_takes_over_smoothly(underway):
    assert underway.ros.set_parameter("planner", "acceleration", 2).successful
    target = LEFT + np.array([0, 0.05, 0])
    assert_acceptable_to_ros2_control(underway.send(target), MOTORS)
    assert underway.ros.set_parameter("planner", "acceleration", 20).successful
    underway.finish(settle=0.3)
    assert np.linalg.norm(underway.tcp - target) < 0.5e-3
    assert np.abs(rates_of(underway.commands)[1]).max() < 30  # a step of 1 mrad would give 60


@pytest.mark.parametrize("how", ["stop", "disable"])
def test_a_halt_is_smooth_and_final(underway, how):
    ros = underway.ros
    if how == "stop":
        assert ros.call(Trigger, "planner/stop").success
    else:
        assert ros.call(SetBool, "controller/enable", data=False).success
        underway.run_for(0.01)
        assert ros.call(SetBool, "controller/enable", data=True).success
    underway.run_for(0.5)
    # A silent controller lets the plant run on alone, and on a busy machine it then trails.
    ros.forget("plant")
    ros.wait_for_status("plant", waits_for_controller="true")
    halted = underway.tcp
    underway.run_for(0.4)
    assert np.linalg.norm(underway.tcp - halted) < 0.3e-3 < np.linalg.norm(halted - RIGHT)
    assert np.abs(rates_of(underway.commands)[1]).max() < 30
    underway.move(LEFT, settle=0.2)
    assert np.linalg.norm(underway.tcp - LEFT) < 1e-3


def test_the_force_on_the_tool_is_sensed(delta):
    ros, push = delta.ros, WrenchStamped()
    sensed = ros.record(WrenchStamped, "tcp/wrench")
    ros.wait(lambda: sensed, "tcp/wrench")

    def mean_force():  # each sample includes the inertia of the vibrating tool
        delta.run_for(0.8)
        delta.catch_up(sensed)
        return np.mean([read_point(message.wrench.force) for message in sensed[-150:]], axis=0)

    push.wrench.force.x = 2.0
    ros.publish("plant/wrench", push)
    assert mean_force() == pytest.approx([2, 0, -0.5 * 9.81], abs=0.3)
    assert ros.call(Trigger, "estimator/tare").success
    assert mean_force()[2] == pytest.approx(0, abs=1)
    ros.publish("plant/wrench", WrenchStamped())


@pytest.mark.parametrize("node", ["plant", "estimator", "planner", "controller"])
def test_parameters_are_described_and_checked(graph, node):
    ros = graph.ros
    names = ros.call(ListParameters, f"{node}/list_parameters").result.names
    described = ros.call(DescribeParameters, f"{node}/describe_parameters", names=names)
    undescribed = {entry.name for entry in described.descriptors if not entry.description}
    assert undescribed <= {"use_sim_time", "start_type_description_service"}
    for bad in (-1.0, math.nan, "heavy"):
        assert "payload must be" in ros.set_parameter(node, "payload", bad).reason
    assert not ros.set_parameter(node, "robot", "cobra").successful
    assert ros.set_parameter(node, "payload", 1e-3).successful
    for other in ("plant", "estimator", "planner", "controller"):
        ros.wait_for_status(other, payload="0.001")
    assert ros.set_parameter(node, "payload", 0).successful
    for other in ("plant", "estimator", "planner", "controller"):
        ros.wait_for_status(other, payload="0")


@pytest.mark.parametrize(
    ("node", "changes"),
    [
        ("controller", {"gain": 1.0, "payload": 1e6}),
        ("planner", {"feedback_timeout": 9.0, "speed": 0.1, "blend": 0.0}),
        ("estimator", {"payload": 2.0, "bandwidth": 0.0}),
    ],
)
def test_a_refused_atomic_change_changes_nothing(graph, node, changes):
    def state():
        values = graph.ros.call(GetParameters, f"{node}/get_parameters", names=list(changes)).values
        graph.ros.forget(node)
        return values, graph.ros.wait(lambda: graph.ros.status(node))["payload"]

    before = state()
    parameters = [Parameter(n, value=value).to_parameter_msg() for n, value in changes.items()]
    service = f"{node}/set_parameters_atomically"
    assert not graph.ros.call(
        SetParametersAtomically, service, parameters=parameters
    ).result.successful
    assert state() == before


def test_every_released_topic_service_and_parameter_is_there(graph):
    released = json.loads((ROOT / "test/data/released/surface.json").read_text())["nodes"]
    released["visualizer"].remove("subscriber /diagnostics diagnostic_msgs/msg/DiagnosticArray")
    for node, interfaces in released.items():
        assert set(interfaces) - set(surface.interfaces(graph.ros, node)) == set(), node


def test_the_demo_resumes_and_ctrl_c_ends_everything(graph):
    """The last test of the graph."""
    ros, sent = graph.ros, len(graph.trajectories)
    assert ros.call(SetBool, "demo/enable", data=True).success
    ros.wait(lambda: len(graph.trajectories) >= sent + 2, "two moves of the demo")
    assert ros.status("demo")["state"] == "running"
    ros.publish("goal_pose", goal_at(LEFT))
    ros.wait_for_status("demo", state="paused")
    children = children_of(graph.process)
    graph.process.send_signal(signal.SIGINT)
    assert graph.process.wait(60) == 0
    assert len(children) >= 6 and not any(map(is_running, children.values()))
    output = ros.output(graph.process)
    errors = np.array(re.findall(r"rigid +([\d.]+) mm, estimated +([\d.]+) mm", output), float)
    assert errors[:, 0].max() > 20 * errors[:, 1].max() and "Traceback" not in output
