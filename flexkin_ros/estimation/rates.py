"""Rates and accelerations of a live signal, from its past alone."""

from __future__ import annotations

import cmath
import math

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import InputError

BANDWIDTH = 75.0  # Hz

# The poles of a fourth-order Butterworth filter of unit bandwidth, less their conjugates.
_POLES = [cmath.exp(1j * math.pi * k / 8) for k in (5, 7)]
# A step of this many usual ones restarts the filter, if it also outlasts the filter's memory.
_PAUSE_STEPS = 20
# The bandwidth is capped at this many rad per usual step, or uneven stamps could make the filter
# unstable.
_MAX_ANGLE = 1.0
# The first rate is a secant over at least this many rad of the bandwidth.
_SECANT_ANGLE = 0.25
# A step shorter than this, in s, is a repeated stamp.
_MIN_STEP = 1e-9
# The weight of each new step in the moving average that gives the usual one.
_STEP_SMOOTHING = 0.05


def check_bandwidth(bandwidth: float) -> float:
    """Return a bandwidth in Hz. Raises InputError unless it is positive and finite."""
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
        self._angular_frequency = 2 * math.pi * check_bandwidth(bandwidth)
        # The rows are the value, the rate, the acceleration, the jerk, and the new sample.
        self._state = np.zeros((5, size))
        self.reset()

    def reset(self) -> None:
        """Forget the past. A clock that jumps back, or a long pause, does so too."""
        self._time = math.inf
        self._usual_step = math.inf

    def update(self, time: float, values: Array) -> Array:
        """Take finite `values` at `time`, in s. Returns two rows: rates and accelerations.

        Both are zero at the start. A repeated stamp changes nothing.
        """
        state = self._state
        step = time - self._time
        angle = self._angular_frequency * step
        if step < 0 or (angle > 2 * math.pi and step > _PAUSE_STEPS * self._usual_step):
            state[0] = values
            state[1:] = 0
            self._time = time
            self._usual_step = math.inf
        elif self._usual_step == math.inf:
            if angle > _SECANT_ANGLE:  # a secant avoids the transient of starting in mid-motion
                state[1] = (values - state[0]) / step
                state[0] = values
                self._time = time
                self._usual_step = step
        elif step >= _MIN_STEP:
            state[4] = values
            self._time = time
            self._usual_step = self._usual_step + _STEP_SMOOTHING * (step - self._usual_step)
            angle = min(angle, _MAX_ANGLE * step / self._usual_step)
            state[:4] = _transition(step, angle) @ state
        return state[1:3].copy()


def _transition(step: float, angle: float) -> Array:
    """The matrix that takes the state x and a new sample y to the next state.

    It is a Luenberger observer: x' = F x + k (y - (F x)₀), where F predicts a cubic over `step` s.
    The gains k put its poles at exp(p · angle), for each Butterworth pole p.
    """
    first = 1 - cmath.exp(_POLES[0] * angle)
    second = 1 - cmath.exp(_POLES[1] * angle)
    a = 2 * first.real
    b = abs(first) ** 2
    c = 2 * second.real
    d = abs(second) ** 2
    # Match the characteristic polynomial, in w = z - 1, to (w² + a w + b)(w² + c w + d).
    k3 = b * d / 6
    k2 = (a * d + b * c) / 2 - 6 * k3
    k1 = a * c + b + d - 3 * k2 - 7 * k3
    k0 = a + c - k1 - k2 - k3
    half = step * step / 2
    sixth = step**3 / 6
    k1 = k1 / step
    k2 = k2 / half
    k3 = k3 / sixth
    return np.array(
        [
            [1 - k0, (1 - k0) * step, (1 - k0) * half, (1 - k0) * sixth, k0],
            [-k1, 1 - k1 * step, step - k1 * half, half - k1 * sixth, k1],
            [-k2, -k2 * step, 1 - k2 * half, step - k2 * sixth, k2],
            [-k3, -k3 * step, -k3 * half, 1 - k3 * sixth, k3],
        ]
    )
