"""Efforts and an IMU in real processes: from a driver, from a bag, and in the simulated graph."""

import math

import numpy as np
import pytest
from ros_support import UNHURRIED, Ros, Simulation, position_of, stamp_of
from support import ROOT, columns, read_csv

# isort: split
from geometry_msgs.msg import InertiaStamped, PoseStamped
from rclpy.serialization import serialize_message
from sensor_msgs.msg import Imu, JointState
from std_srvs.srv import Trigger

from flexkin_ros.cli.main import main
from flexkin_ros.nodes.messages import header

EXAMPLE = ROOT / "examples/sensors"
MOTORS = ["motor_1", "motor_2", "motor_3"]
TYPES = {"joint_states": "sensor_msgs/msg/JointState", "imu": "sensor_msgs/msg/Imu"}


def drivers_messages():
    """At 250 Hz, with a prefix, and an IMU without a gyroscope that is stamped 1 ms later."""
    log = read_csv(EXAMPLE / "delta_pick.csv")
    for k in range(0, 400, 4):
        stamp = 10**12 + k * 10**6
        state = JointState(header=header(stamp, ""), name=[f"arm_{name}" for name in MOTORS])
        state.position = [log[name][k] for name in MOTORS]
        state.effort = [log[f"{name}_effort"][k] for name in MOTORS]
        imu = Imu(header=header(stamp + 10**6, ""))
        felt = imu.linear_acceleration
        felt.x, felt.y, felt.z = (log[f"imu_a{axis}"][k + 1] for axis in "xyz")
        imu.angular_velocity_covariance[0] = -1
        yield "joint_states", state
        yield "imu", imu


def test_a_bag_gives_the_estimates_of_the_node(tmp_path):
    rosbag2 = pytest.importorskip("rosbags.rosbag2")
    typesys = pytest.importorskip("rosbags.typesys")
    store = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
    messages = list(drivers_messages())
    with rosbag2.Writer(tmp_path / "bag", version=9) as bag:
        topics = {
            t: bag.add_connection(f"/{t}", kind, typestore=store) for t, kind in TYPES.items()
        }
        for topic, message in messages:
            bag.write(topics[topic], stamp_of(message), serialize_message(message))
    robot = EXAMPLE / "delta.yaml"
    assert (
        main(["estimate", str(robot), str(tmp_path / "bag"), "-o", str(tmp_path / "tcp.csv")]) == 0
    )
    replayed = columns(read_csv(tmp_path / "tcp.csv"), ["tcp_x", "tcp_y", "tcp_z"])

    with Ros() as ros:
        ros.start("estimator", robot)
        estimates = ros.record(PoseStamped, "tcp/estimated")
        ros.publisher(JointState, "joint_states")
        ros.publisher(Imu, "imu")
        ros.wait(lambda: ros.status("estimator"))
        for topic, message in messages:
            ros.publish(topic, message)
            ros.spin(0.01)
        ros.wait(lambda: estimates and stamp_of(estimates[-1]) == stamp_of(messages[-2][1]))
    live = np.array([position_of(estimate) for estimate in estimates])
    np.testing.assert_allclose(live[-80:], replayed[-80:], atol=2e-6)
    truth = columns(read_csv(EXAMPLE / "delta_pick.csv"), ["true_x", "true_y", "true_z"])[:400:4]
    assert np.linalg.norm(replayed - truth, axis=1).max() < 0.5e-3


def test_with_efforts_alone_a_payload_is_weighed_and_planned_for_and_a_push_is_damped():
    options = "sensors:=efforts", "use_estimated_payload:=true", "controller.damping:=true"
    with Ros() as ros:
        ros.up("delta", "demo:=false", "visualizer:=false", *options, *UNHURRIED)
        delta = Simulation(ros)
        weighed = ros.record(InertiaStamped, "payload/estimated")
        delta.wait_until_ready()
        ros.wait(lambda: weighed and abs(weighed[-1].inertia.m - 0.5) < 0.02, "the payload")
        delta.run_for(0.3)  # the damper must have heard the noise at rest
        target = np.array([0.04, 0.0, -0.4])
        delta.move(target, settle=0.6)
        assert float(ros.status("planner")["payload"]) == pytest.approx(0.5, abs=0.03)
        assert float(ros.status("plant")["payload"]) == 0
        assert math.dist(delta.tcp, target) < 0.05e-3

        truths = ros.record(PoseStamped, "tcp/true")
        ros.wait(lambda: truths)
        assert ros.call(Trigger, "plant/push").success
        delta.run_for(0.6)
        delta.catch_up(truths)
        swing = np.linalg.norm([position_of(truth) for truth in truths] - target, axis=1)
        assert swing.max() > 1e-3  # undamped, a third of that would be left
        assert swing[-25:].max() < 0.1e-3
