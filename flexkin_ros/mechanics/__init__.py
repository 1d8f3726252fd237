"""One symbolic model of a robot, and the statics, kinematics and dynamics derived from it."""
