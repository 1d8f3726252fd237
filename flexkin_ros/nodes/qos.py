"""The qualities of service that the nodes use."""

from rclpy.duration import Duration
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

# A best-effort reader matches every publisher. Its queue rides out half a second at 1 kHz.
STREAM = QoSProfile(depth=500, reliability=ReliabilityPolicy.BEST_EFFORT)
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
# A reliable reader must not be served old set-points when a broken link comes back.
# Messages expire after 50 ms, so that a reliable reader is not served old set-points when a broken
# link comes back.
PERISHABLE = QoSProfile(depth=10, lifespan=Duration(seconds=0.05))
