"""What the runtime needs to know of the motor encoders: their scale, their turns, and rest."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description

# The time over which rest and speed are judged, in s.
REST_WINDOW = 0.05
# A resting motor stays within this band, in rad or robot sizes. It exceeds a 12-bit encoder's step.
_REST_BAND = 2e-3


# Two readings at rest may differ by this many encoder steps, plus this many standard deviations.
_FLICKER_STEPS = 2
_FLICKER_DEVIATIONS = 8


def motor_scale(description: Description) -> Array:
    """What counts as one radian on each motor: the robot's size, in m, if it slides."""
    sliding = [description.joints[name].kind == "prismatic" for name in description.actuated]
    return np.where(sliding, description.size, 1.0)


def encoder_flicker(description: Description) -> Array:
    """By how much two readings of a resting motor may differ, in rad or m."""
    encoders = [description.joints[name].encoder for name in description.actuated]
    return np.array(
        [
            _FLICKER_STEPS * encoder.resolution + _FLICKER_DEVIATIONS * encoder.noise
            for encoder in encoders
        ]
    )


class Turns:
    """Compares positions of continuous joints whose turns were counted from different starts."""

    def __init__(self, description: Description) -> None:
        sliding = [description.joints[name].kind == "prismatic" for name in description.actuated]
        unlimited = np.isinf(description.limit("upper") - description.limit("lower"))
        self.continuous = unlimited & ~np.array(sliding, dtype=bool)

    def shift(self, q: Array, near: Array) -> Array:
        """The whole turns, in rad, that take `q` nearest to `near`."""
        return self.continuous * math.tau * np.round((near - q) / math.tau)


class RestDetector:
    """Says whether the encoders stand still, and how fast they move if not.

    They do while they stay within `band`, in rad or m, for REST_WINDOW.
    """

    def __init__(self, description: Description) -> None:
        self.band = _REST_BAND * motor_scale(description) + encoder_flicker(description)
        self._recent: deque[tuple[float, Array]] = deque()
        self._anchor = np.full(len(self.band), math.inf)
        self._time = 0.0
        self._still_for = 0.0

    @property
    def at_rest(self) -> bool:
        """Whether every encoder has stayed within its band for REST_WINDOW."""
        return self._still_for >= REST_WINDOW

    def observe(self, q: Array, step: float) -> None:
        """Take the positions that come `step` s after the last."""
        self._time += step
        self._still_for += step
        if (np.abs(q - self._anchor) > self.band).any():
            self._anchor = q
            self._still_for = 0.0
        if not step:
            self._recent.clear()
        self._recent.append((self._time, q))
        while len(self._recent) > 2 and self._time - self._recent[1][0] >= REST_WINDOW:
            self._recent.popleft()

    def rate(self) -> Array:
        """The least-squares slope of the recent positions, in rad/s or m/s. It is zero at rest."""
        if self.at_rest or len(self._recent) < 2:
            return np.zeros(len(self.band))
        times = np.array([time for time, _ in self._recent])
        times -= times.mean()
        return times @ np.array([q for _, q in self._recent]) / (times @ times)
