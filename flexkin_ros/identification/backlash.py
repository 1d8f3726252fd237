"""Where a link stands within the play of its gear."""

from __future__ import annotations

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.identification.unknowns import moving_mass, reach_beyond
from flexkin_ros.mechanics.model import PAYLOAD_MASS

# A joint's friction, as a share of the largest effort that the weight beyond it could need.
USUAL_FRICTION = 0.01
OTHER_FRICTIONS = (1e-4, 1e-3, 3e-3, 0.03, 0.1)
_FIRM = 3.0  # times the usual friction: a load that surely takes the play up


def play_sides(
    description: Description,
    efforts: Array,
    load: Array,
    approach: Array | None,
    friction: float = USUAL_FRICTION,
) -> Array:
    """The link's offset from its motor, in half plays, for each row of the motors' `efforts`.

        side = -sign(effort + friction * largest effort * approach)

    The load pushes the link against the motor's effort. A load that is weaker than the bearings'
    friction leaves it trailing the last motion. A joint that no row loads, and whose `approach`
    is not known, is taken to stand in the middle.
    """
    largest = _largest_efforts(description, load)
    loaded = (np.abs(efforts) > USUAL_FRICTION * largest).any(axis=0)
    if approach is None:
        approach = np.zeros_like(efforts)
    return -np.sign(efforts + friction * largest * approach) * (loaded | (approach != 0))


def is_loose(description: Description, efforts: Array, load: Array) -> Array:
    """For each row and motor, whether the load may be too weak to take the play up."""
    return np.abs(efforts) < _FIRM * USUAL_FRICTION * _largest_efforts(description, load)


def approach_in_order(q: Array) -> Array:
    """The sign of each joint's last motion, if the robot went straight from row to row."""
    approach = np.sign(np.diff(q, axis=0, prepend=q[:1]))
    for row in range(1, len(q)):
        still = approach[row] == 0
        approach[row, still] = approach[row - 1, still]
    return approach


def _largest_efforts(description: Description, load: Array) -> Array:
    """For each row and motor, the effort if all the weight beyond it hung at full reach."""
    gravity = np.linalg.norm(description.gravity)
    efforts = []
    for name in description.actuated:
        weight = gravity * (moving_mass(description, name) + load[:, PAYLOAD_MASS])
        sliding = description.joints[name].kind == "prismatic"
        efforts.append(weight if sliding else weight * reach_beyond(description, name))
    return np.transpose(efforts) + 1e-6  # so that rounding does not load a weightless robot
