"""From which side each joint with backlash last came."""

from __future__ import annotations

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.mechanics.model import Model


class Approach:
    """A motor that turns through its play has the link trailing it. A link that rattles in the
    play forgets that: a ← a (1 - |Δδ| / h) + Δq / h, for half the play h and the link's give δ."""

    def __init__(self, model: Model) -> None:
        description = model.description
        self._slice = model.approach
        self._motors = [description.actuated.index(name) for name in model.backlash_joints]
        self._gives = model.play_indices
        self._half = np.array([description.joints[n].backlash / 2 for n in model.backlash_joints])
        self._last: tuple[Array, Array] | None = None

    def follow(self, load: Array, q: Array, coordinates: Array, first: bool) -> None:
        """Update a load's approach for the motors at `q`, and the latest estimated coordinates."""
        motors, gives = q[self._motors], coordinates[self._gives]
        last, self._last = self._last, (motors, gives)
        if first or last is None:
            load[self._slice] = 0
            return
        kept = np.maximum(1 - np.abs(gives - last[1]) / self._half, 0)
        load[self._slice] = np.clip(
            load[self._slice] * kept + (motors - last[0]) / self._half, -1, 1
        )
