"""Planning, simulation and identification for Python programs: what `cli` is for the shell."""
