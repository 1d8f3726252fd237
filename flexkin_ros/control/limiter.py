"""The last stage before the drives: whatever is desired, the command keeps to the limits."""

from __future__ import annotations

import math

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.planning.limits import JointLimits

# The share of the acceleration limit for braking before a position limit. The rest absorbs uneven
# periods.
_BRAKING_SHARE = 0.9
# The share of the acceleration limit for closing a gap to the desired position.
_CATCH_UP_SHARE = 0.5
# Braking before a position limit allows for a period this long, in s, since periods vary.
_LOOK_AHEAD = 0.03
_ON_TARGET = 1e-12  # rad or m


class Limiter:
    """Passes a feasible motion through untouched, and catches up with any other as limits allow.

    The limits hold for the differences of successive `position`s, which is what a drive sees.
    """

    def __init__(self, limits: JointLimits) -> None:
        bounds = [limits.lower, limits.upper, limits.velocity, limits.acceleration]
        self._limits = np.transpose(bounds).tolist()
        self.stand(np.zeros(len(self._limits)))

    def stand(self, position: Array) -> None:
        """Be at rest at `position`, even beyond a limit: the command then only moves inwards."""
        self.position = position.copy()
        self.velocity = np.zeros(len(position))
        self.limited = False
        self._desired = position.tolist()
        self._slopes = [0.0] * len(position)
        self._period = 0.0

    def step(self, desired: Array, desired_velocity: Array, period: float) -> None:
        """Move `position` and `velocity` on by `period` s, towards the desired ones.

        Each joint's slope is that of the desired position, plus a speed that closes the lag. It is
        clipped to the speed limit, to the speed from which the joint can stop before a position
        limit, and to the change that the acceleration limit allows. `limited` says afterwards
        whether any joint missed its desired position.
        """
        position = self.position.tolist()
        velocity = desired_velocity.tolist()
        targets = desired.tolist()
        span = min(period, (period + self._period) / 2)
        look_ahead = max(_LOOK_AHEAD, 2 * period)
        self.limited = False
        for k, (lower, upper, top_speed, acceleration) in enumerate(self._limits):
            here = position[k]
            lower = min(lower, here)
            upper = max(upper, here)
            lag = self._desired[k] - here
            closing_speed = _stoppable_speed(abs(lag), _CATCH_UP_SHARE * acceleration, period)
            slope = (targets[k] - self._desired[k]) / period + math.copysign(closing_speed, lag)
            braking = _BRAKING_SHARE * acceleration
            slope = min(slope, top_speed, _stoppable_speed(upper - here, braking, look_ahead))
            slope = max(slope, -top_speed, -_stoppable_speed(here - lower, braking, look_ahead))
            change = acceleration * span
            slope = min(max(slope, self._slopes[k] - change), self._slopes[k] + change)
            position[k] = min(max(here + slope * period, lower), upper)
            self._slopes[k] = (position[k] - here) / period
            if abs(position[k] - targets[k]) > _ON_TARGET:
                velocity[k] = self._slopes[k]
                self.limited = True
            velocity[k] = min(max(velocity[k], -top_speed), top_speed)
        self.position = np.array(position)
        self.velocity = np.array(velocity)
        self._desired = targets
        self._period = period


def _stoppable_speed(distance: float, deceleration: float, period: float) -> float:
    """The highest speed v that can be held for a period T and still stop within a distance d.

    It is the root of v T / 2 + v² / (2 a) = d, and at most d / T.
    """
    half = deceleration * period / 2
    return min(distance / period, math.sqrt(half * half + 2 * deceleration * distance) - half)
