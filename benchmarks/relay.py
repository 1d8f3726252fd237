"""The least that a node can do: it publishes each JointState again."""

import rclpy
from rclpy.experimental import EventsExecutor
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.task import Future
from sensor_msgs.msg import JointState

rclpy.init()
node, executor = rclpy.create_node("relay"), EventsExecutor()
publisher = node.create_publisher(JointState, "relayed", 100)
stream = QoSProfile(depth=500, reliability=ReliabilityPolicy.BEST_EFFORT)
node.create_subscription(JointState, "joint_states", lambda m: publisher.publish(m), stream)
executor.add_node(node)
while rclpy.ok():  # with no timeout, this executor waits busily
    executor.spin_until_future_complete(Future(), timeout_sec=60.0)
