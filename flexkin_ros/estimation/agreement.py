"""How far the sensors and the model disagree for longer than a vibration lasts."""

from __future__ import annotations

import math

import numpy as np

from flexkin_ros.arrays import Array

# The time constant of the misfits' moving average, in s.
_AVERAGING_TIME = 0.1
# The time constant with which a disagreement that has ended is forgotten, in s.
_FADING_TIME = 2.0
# Misfits are scaled up by this, since the fitted loads absorb part of the sensors' errors.
_MISFIT_INFLATION = 1.5
# The time constant over which a seemingly negative payload is averaged, in s.
_LIFT_TIME = 0.5
# The agreement is poor if the payload seems negative for more than this share of that time.
_POOR_LIFTED_SHARE = 0.6
# The agreement is also poor if `factor` exceeds this.
_POOR_FACTOR = 3.0

CURE = (
    "the likely cause is a sensor's offset, eccentricity, sign, gain or delay, or a wrong model; "
    "record a tour and run `flexkin identify ROBOT LOG --fit sensors`"
)


class Agreement:
    """`factor` says how many times their stated uncertainty the sensors' errors seem to be.

    It is a multiple of the root mean square of their misfits, each averaged over time. It is at
    least 1, rises at once, and decays exponentially.
    """

    def __init__(self, count: int) -> None:
        self.misfit = np.zeros(count)
        self.factor = 1.0
        self._lifted_share = 0.0

    @property
    def is_poor(self) -> bool:
        """Whether sensors and model have disagreed for so long that the estimate is suspect."""
        return self.factor > _POOR_FACTOR or self._lifted_share > _POOR_LIFTED_SHARE

    def observe_lift(self, step: float, is_lifted: bool, averaged: bool) -> None:
        """Take whether the efforts say that the tool weighs less than nothing.

        Efforts of the wrong sign or scale do so all the time. That exposes them where they are too
        few to contradict each other.
        """
        share = min(step / _LIFT_TIME, 1.0) if averaged else 1.0
        self._lifted_share += (float(is_lifted) - self._lifted_share) * share

    def observe(self, step: float, misfit: Array, used: int, averaged: bool = True) -> None:
        """Take each signal's misfit in its stated standard deviations, of which `used` count."""
        share = min(step / _AVERAGING_TIME, 1.0) if averaged else 1.0
        self.misfit += (misfit - self.misfit) * share
        now = _MISFIT_INFLATION * math.sqrt(float(self.misfit @ self.misfit) / max(used, 1))
        self.factor = max(1.0, now, self.factor * math.exp(-step / _FADING_TIME))
