"""Goals, execution, stopping and faults as explicit states, with no ROS and no clock."""
