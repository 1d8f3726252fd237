"""The last stage before the drives: whatever is wished, the command keeps to the joints' limits."""

from __future__ import annotations

import math

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.planning.limits import JointLimits

_BRAKING_SHARE = 0.9  # of the acceleration limit; the rest absorbs uneven periods
_CATCH_UP_SHARE = 0.5
_FORESIGHT = 0.03  # s of margin before a position limit, for periods that vary


class Limiter:
    """Passes a feasible wish through untouched, and catches up with any other as limits allow.

    The limits hold for the differences of successive `position`s, which is what a drive sees.
    """

    def __init__(self, limits: JointLimits) -> None:
        bounds = [limits.lower, limits.upper, limits.velocity, limits.acceleration]
        self._limits = np.transpose(bounds).tolist()
        self.stand(np.zeros(len(self._limits)))

    def stand(self, position: Array) -> None:
        """Be at rest at `position`, even beyond a limit: the command then only moves inwards."""
        self.position, self.velocity = position.copy(), np.zeros(len(position))
        self.limited = False
        self._wish, self._slopes, self._period = position.tolist(), [0.0] * len(position), math.inf

    def step(self, wish: Array, wished_velocity: Array, period: float) -> None:
        """Move `position` and `velocity` on by `period` s."""
        position, velocity, wishes = self.position.tolist(), wished_velocity.tolist(), wish.tolist()
        span = min(period, (period + self._period) / 2)
        self.limited, foresight = False, max(_FORESIGHT, 2 * period)
        for k, (lower, upper, top, acceleration) in enumerate(self._limits):
            here, change = position[k], acceleration * span
            lower, upper = min(lower, here), max(upper, here)
            braking, behind = _BRAKING_SHARE * acceleration, self._wish[k] - here
            closing = _stoppable(abs(behind), _CATCH_UP_SHARE * acceleration, period)
            slope = (wishes[k] - self._wish[k]) / period + math.copysign(closing, behind)
            slope = min(slope, top, _stoppable(upper - here, braking, foresight))
            slope = max(slope, -top, -_stoppable(here - lower, braking, foresight))
            slope = min(max(slope, self._slopes[k] - change), self._slopes[k] + change)
            position[k] = min(max(here + slope * period, lower), upper)
            self._slopes[k] = (position[k] - here) / period
            if abs(position[k] - wishes[k]) > 1e-12:
                velocity[k], self.limited = self._slopes[k], True
            velocity[k] = min(max(velocity[k], -top), top)
        self.position, self.velocity = np.array(position), np.array(velocity)
        self._wish, self._period = wishes, period


def _stoppable(distance: float, deceleration: float, period: float) -> float:
    """The highest speed that can be held for one period and still stop within `distance`."""
    half = deceleration * period / 2
    return min(distance / period, math.sqrt(half * half + 2 * deceleration * distance) - half)
