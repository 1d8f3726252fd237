"""Kinematics as dependency-free C, for controllers that cannot run Python."""
