"""The controller's last set-point, kept where the controller's successor finds it."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.runtime.follower import Follower
from flexkin_ros.runtime.states import State
from flexkin_ros.sensing.intake import Intake

_STATES = list(State)


class Memory:
    """A file that holds the controller's state, last set-point and counted turns.

    Without it, a restarted controller must believe the encoders, which may have slipped or wrapped,
    and it forgets a fault. The file is memory-mapped, so writing costs no system call. With an
    empty `path`, nothing outlives the process.
    """

    def __init__(self, path: str, joints: int) -> None:
        size = 1 + 2 * joints
        self._row: Array = np.zeros(size)
        if path:
            fits = Path(path).is_file() and Path(path).stat().st_size == self._row.nbytes
            self._row = np.asarray(np.memmap(path, float, "r+" if fits else "w+", shape=size))
        self._state, self._command, self._counted_turns = np.split(self._row, [1, 1 + joints])

    def restore(self, follower: Follower, intake: Intake) -> None:
        """Give the follower and the intake what an earlier controller left, if it left anything."""
        if 0 < self._state[0] < len(_STATES) and np.isfinite(self._row).all():
            follower.recall(self._command.copy(), _STATES[int(self._state[0])])
            intake.resume_turns(self._command, self._counted_turns.astype(bool).tolist())

    def note(self, follower: Follower, intake: Intake) -> None:
        """Store the present state and set-point, once the follower has commanded the robot."""
        if follower.has_commanded:
            self._command[:] = follower.set_points.position
            self._counted_turns[:] = intake.counted_turns
            # The state is stored as its index. Zero is kept for a file with nothing in it.
            self._state[0] = max(1, _STATES.index(follower.state))
