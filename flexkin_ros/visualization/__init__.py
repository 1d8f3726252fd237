"""What the robot looks like as it bends: plain shapes, for RViz and for the browser."""

MAX_EXAGGERATION = 1e6
