"""Studies of a robot: sag, modes, servo loops and sensitivities."""
