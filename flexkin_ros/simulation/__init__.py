"""The simulated robot, and jobs that run it."""
