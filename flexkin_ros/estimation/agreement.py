"""How far the sensors and the model disagree for longer than a vibration lasts."""

from __future__ import annotations

import math

import numpy as np

from flexkin_ros.arrays import Array

_AVERAGING_TIME = 0.1  # s
_FADING_TIME = 2.0  # s in which a disagreement that has ended is forgotten
_HIDDEN = 1.5  # errors show only in the readings that the loads cannot explain
_LIFT_TIME = 0.5  # s
_MOSTLY = 0.6  # share of that time for which the tool must seem lifted
_LASTING = 3.0  # factor from which the estimate is suspect

CURE = (
    "the likely cause is a sensor's offset, eccentricity, sign, gain or delay, or a wrong model; "
    "record a tour and run `flexkin identify ROBOT LOG --fit sensors`"
)


class Agreement:
    """`factor` says how many times their stated uncertainty the sensors' errors seem to be.

    It is the root mean square of their misfits, each averaged over time, and at least 1.
    """

    def __init__(self, count: int) -> None:
        self.misfit = np.zeros(count)
        self.factor = 1.0
        self._lift = 0.0

    @property
    def is_poor(self) -> bool:
        return self.factor > _LASTING or self._lift > _MOSTLY

    def observe_lift(self, step: float, is_lifted: bool, averaged: bool) -> None:
        """Take whether the efforts say that the tool weighs less than nothing.

        Efforts of the wrong sign or scale do so for good. A few cannot contradict each other.
        """
        self._lift += (is_lifted - self._lift) * (min(step / _LIFT_TIME, 1.0) if averaged else 1.0)

    def observe(self, step: float, misfit: Array, used: int, averaged: bool = True) -> None:
        """Take each signal's misfit in its stated standard deviations, of which `used` count."""
        share = min(step / _AVERAGING_TIME, 1.0) if averaged else 1.0
        self.misfit += (misfit - self.misfit) * share
        now = _HIDDEN * math.sqrt(float(self.misfit @ self.misfit) / max(used, 1))
        self.factor = max(1.0, now, self.factor * math.exp(-step / _FADING_TIME))
