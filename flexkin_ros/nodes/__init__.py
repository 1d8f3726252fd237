"""The ROS graph: thin faces over the library. `graph`, `intake` and `supervisor` need no rclpy."""
