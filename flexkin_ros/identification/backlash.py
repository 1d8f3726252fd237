"""What the rows' loads and order say about the play in the gears."""

from __future__ import annotations

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.mechanics.backlash import resting_sides
from flexkin_ros.mechanics.link_friction import link_frictions
from flexkin_ros.mechanics.model import PAYLOAD_MASS

_FIRM = 3.0  # times a link's friction: a load that surely takes the play up


def loaded_sides(description: Description, efforts: Array, load: Array) -> Array:
    """For each row of the motors' `efforts`, the side to which the load pushes each link."""
    sides = resting_sides(-efforts, _frictions(description, load), np.zeros(efforts.shape))
    # In a joint that no row loads, the side is mere rounding.
    return sides * (np.abs(sides) == 1).any(axis=0)


def is_loose(description: Description, efforts: Array, load: Array) -> Array:
    """For each row and motor, whether the load may be too weak to take the play up."""
    return np.abs(efforts) < _FIRM * _frictions(description, load)


def approach_in_order(q: Array) -> Array:
    """The sign of each joint's last motion, if the robot went straight from row to row."""
    approach = np.sign(np.diff(q, axis=0, prepend=q[:1]))
    for row in range(1, len(q)):
        still = approach[row] == 0
        approach[row, still] = approach[row - 1, still]
    return approach


def _frictions(description: Description, load: Array) -> Array:
    payloads, rows = np.unique(load[:, PAYLOAD_MASS], return_inverse=True)
    return np.array([link_frictions(description, payload) for payload in payloads])[rows]
