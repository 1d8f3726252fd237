"""Smooth, compensated moves within limits. No I/O and no clock."""
