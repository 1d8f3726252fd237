"""Turns trajectories and sensor readings into set-points for the drives. No I/O, no clock."""
