"""From which side each joint with backlash last came."""

from __future__ import annotations

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.mechanics.model import Model


class Approach:
    """Tracks the approach a of each joint with backlash, between -1 and 1.

    A motor that turns through its play has the link trailing it, and a link that rattles in the
    play forgets that. For half the play h, the motor's position q and the link's deflection δ,

        a ← a (1 - |Δδ| / h) + Δq / h.
    """

    def __init__(self, model: Model) -> None:
        description = model.description
        self._slice = model.approach
        self._motors = [description.actuated.index(name) for name in model.backlash_joints]
        self._play_indices = model.play_indices
        self._half_play = np.array(
            [description.joints[n].backlash / 2 for n in model.backlash_joints]
        )
        self._last: tuple[Array, Array] | None = None

    def follow(self, load: Array, q: Array, coordinates: Array, first: bool) -> None:
        """Update a load's approach for the motors at `q`, and the latest estimated coordinates."""
        motors = q[self._motors]
        deflections = coordinates[self._play_indices]
        last = self._last
        self._last = motors, deflections
        if first or last is None:
            load[self._slice] = 0
            return
        last_motors, last_deflections = last
        kept = np.maximum(1 - np.abs(deflections - last_deflections) / self._half_play, 0)
        approach = load[self._slice] * kept + (motors - last_motors) / self._half_play
        load[self._slice] = np.clip(approach, -1, 1)
