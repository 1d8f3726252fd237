"""Fits a description's stiffness and geometry to measurements of the real robot."""
