"""What the robot looks like as it bends: plain shapes, for RViz and for the browser."""
