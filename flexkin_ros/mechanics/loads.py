"""The load: everything besides the motors' positions that decides where a robot rests."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from flexkin_ros.arrays import Array, Numbers, finite_array, finite_vector, non_negative
from flexkin_ros.description.data import AXES, Description
from flexkin_ros.errors import InputError, unknown

WRENCH = ("fx", "fy", "fz", "mx", "my", "mz")
# A load is the payload's mass, its centre in the tool frame, and the wrench in base axes.
# The positions of held joints follow, in `held`, and then `approach`.
PAYLOAD_MASS = 0
PAYLOAD_CENTER = slice(1, 4)
LOAD_WRENCH = slice(4, 10)


def checked_approach(given: Numbers, names: tuple[str, ...]) -> Array:
    """A value from -1 to 1 for each of the joints, from as many or from one for all."""
    values = finite_array("approach", given)
    values = finite_vector("approach", values if values.ndim else [values] * len(names), names)
    if (np.abs(values) > 1).any():
        raise InputError(f"approach must be from -1 to 1, got {values.tolist()}")
    return values


class LoadLayout:
    """Where each part of one robot's load stands in the vector, which has `size` numbers."""

    def __init__(self, description: Description, backlash_joints: tuple[str, ...]) -> None:
        self._description = description
        self._backlash_joints = backlash_joints
        self._held_home = {name: description.home[name] for name in description.held}
        self.held = slice(LOAD_WRENCH.stop, LOAD_WRENCH.stop + len(self._held_home))
        self.approach = slice(self.held.stop, self.held.stop + len(backlash_joints))
        self.size = self.approach.stop

    def pack(
        self,
        payload: float = 0.0,
        wrench: Numbers | None = None,
        center: Numbers | None = None,
        held: Mapping[str, float] | None = None,
        approach: Numbers | None = None,
    ) -> Array:
        """A checked load: kg, force (N) and moment (N m) at the TCP, and the payload's centre.

        `held` gives positions of held joints by name; the others are at home. `approach` has a
        value from -1 to 1 for every actuated joint, or one for all; it is 0 if left out.
        """
        load = np.zeros(self.size)
        if approach is not None:
            names = self._description.actuated
            places = [names.index(name) for name in self._backlash_joints]
            load[self.approach] = checked_approach(approach, names)[places]
        load[self.held] = list(self._held_home.values())
        if held is not None:
            load[self.held] = self._held_positions(held)
        load[PAYLOAD_MASS] = non_negative("payload", payload)
        load[PAYLOAD_CENTER] = self._description.tcp.payload_center
        if center is not None:
            load[PAYLOAD_CENTER] = finite_vector("payload_center", center, AXES)
        if wrench is not None:
            load[LOAD_WRENCH] = finite_vector("wrench", wrench, WRENCH)
        return load

    def _held_positions(self, given: Mapping[str, float]) -> Array:
        if not isinstance(given, Mapping):
            raise InputError("held needs positions by joint name, such as {'torso': 0.2}")
        for name in given:
            if name not in self._held_home:
                raise InputError(unknown("held joint", name, self._held_home))
        positions = {**self._held_home, **given}
        return finite_vector("held", list(positions.values()), tuple(positions))
