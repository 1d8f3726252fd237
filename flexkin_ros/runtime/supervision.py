"""Whether the robot is where it was commanded."""

from __future__ import annotations

from collections import deque

import numpy as np

from flexkin_ros.arrays import Array

SERVO_DELAY = 0.15  # s by which a drive may trail its command


class CommandHistory:
    """The commands of the last SERVO_DELAY. A drive that follows is somewhere among them."""

    def __init__(self) -> None:
        self._commands: deque[tuple[float, Array]] = deque()
        self._time = 0.0

    def restart(self, command: Array) -> None:
        """Forget every command but this one."""
        self._commands = deque([(self._time, command)])

    def add(self, command: Array, period: float) -> None:
        """Record the command that comes `period` s after the last."""
        self._time += period
        self._commands.append((self._time, command))
        while len(self._commands) > 2 and self._time - self._commands[1][0] >= SERVO_DELAY:
            self._commands.popleft()

    def excess(self, position: Array, tolerance: Array) -> Array:
        """By how much each joint is further than `tolerance` from all of them, in rad or m."""
        excess = np.abs(position - self._commands[-1][1]) - tolerance
        if excess.max() > 0:
            commands = np.array([command for _, command in self._commands])
            nearest = np.clip(position, commands.min(axis=0), commands.max(axis=0))
            excess = np.abs(position - nearest) - tolerance
        return np.maximum(excess, 0)
