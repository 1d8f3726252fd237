"""Rates and accelerations of a live signal, from its past alone."""

from __future__ import annotations

import cmath
import math

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import InputError

BANDWIDTH = 75.0  # Hz

_POLES = [cmath.exp(1j * math.pi * k / 8) for k in (5, 7)]  # Butterworth's, less their conjugates
_PAUSE = 20  # a step this many times the usual, and beyond the filter's memory, starts it anew
_SHARPEST = 1.0  # rad per usual step; beyond this, uneven stamps could make the filter unstable


def check_bandwidth(bandwidth: float) -> float:
    if not 0 < bandwidth < math.inf:
        raise InputError(f"the bandwidth must be a positive number of Hz, got {bandwidth}")
    return bandwidth


class RateFilter:
    """Tracks `size` signals as cubics in time, so that slow motion is followed without lag.

    A higher `bandwidth`, in Hz, follows faster motion and lets more noise through; it is capped
    at a sixth of the sample rate. Stamps may be uneven. For an angular velocity, feed it the
    sum of the rotation vectors between samples.
    """

    def __init__(self, size: int, bandwidth: float = BANDWIDTH) -> None:
        self._pulsation = 2 * math.pi * check_bandwidth(bandwidth)
        self._state = np.zeros((5, size))  # value, rate, acceleration, jerk; the new sample
        self.reset()

    def reset(self) -> None:
        """Forget the past. A clock that jumps back, or a long pause, does so too."""
        self._time, self._step = math.inf, math.inf

    def update(self, time: float, values: Array) -> Array:
        """Take finite `values` at `time`, in s. Returns two rows: rates and accelerations.

        Both are zero at the start. A repeated stamp changes nothing.
        """
        state, step = self._state, time - self._time
        angle = self._pulsation * step
        if step < 0 or (angle > 2 * math.pi and step > _PAUSE * self._step):
            state[0], state[1:] = values, 0
            self._time, self._step = time, math.inf
        elif self._step == math.inf:
            if angle > 0.25:  # a secant spares the filter the jolt of starting in mid-motion
                state[0], state[1] = values, (values - state[0]) / step
                self._time, self._step = time, step
        elif step >= 1e-9:
            state[4] = values
            self._time, self._step = time, self._step + 0.05 * (step - self._step)
            state[:4] = _transition(step, min(angle, _SHARPEST * step / self._step)) @ state
        return state[1:3].copy()


def _transition(step: float, angle: float) -> Array:
    """Predicts over `step` and corrects, with the gains that put the poles in their place."""
    first, second = 1 - cmath.exp(_POLES[0] * angle), 1 - cmath.exp(_POLES[1] * angle)
    a, b, c, d = 2 * first.real, abs(first) ** 2, 2 * second.real, abs(second) ** 2
    # Match the characteristic polynomial, in w = z - 1, to (w² + a w + b)(w² + c w + d).
    k3 = b * d / 6
    k2 = (a * d + b * c) / 2 - 6 * k3
    k1 = a * c + b + d - 3 * k2 - 7 * k3
    k0 = a + c - k1 - k2 - k3
    half, sixth = step * step / 2, step**3 / 6
    k1, k2, k3 = k1 / step, k2 / half, k3 / sixth
    return np.array(
        [
            [1 - k0, (1 - k0) * step, (1 - k0) * half, (1 - k0) * sixth, k0],
            [-k1, 1 - k1 * step, step - k1 * half, half - k1 * sixth, k1],
            [-k2, -k2 * step, 1 - k2 * half, step - k2 * sixth, k2],
            [-k3, -k3 * step, -k3 * half, 1 - k3 * sixth, k3],
        ]
    )
