"""The payload as a slow unknown, learnt from the force that the sensors show on the TCP."""

from __future__ import annotations

import math

from flexkin_ros.arrays import Array

_LEARNING_TIME = 0.25  # s
_SEEN = 0.5  # share of its prior variance that a sample must take off the force, to count
_CHANGED = 2.5  # standard deviations from which a difference is a new payload
_WEIGHTLESS = 1.0  # m/s² of specific force, under which a mass does not show


class PayloadFilter:
    """`extra` is the mass beyond the known payload, in kg, and `deviation` its standard deviation.

    A mass m that the model lacks shows as the force m s, where s is gravity less the TCP's
    acceleration. A steady push along gravity cannot be told from it. Errors such as friction do not
    average out, so a sample that is worse than the best so far counts for little, unless it
    contradicts the estimate: what was learnt in motion outlasts a rest with stuck gears.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.extra = 0.0
        self.deviation = math.inf
        self._seen_for = 0.0  # s

    def learn(
        self, step: float, force: Array, covariance: Array, prior: float, felt: Array, known: float
    ) -> float:
        """Take the force on the TCP, with its covariance and its `prior` standard deviation, under
        the specific force `felt`. Returns the change of `extra`."""
        size = float(felt @ felt)
        if size < _WEIGHTLESS**2 or not prior:
            return 0.0
        variance = float(felt @ covariance @ felt) / size
        if variance > (1 - _SEEN) * prior**2:
            return 0.0
        deviation = math.sqrt(max(variance, 1e-18) / size)
        difference = float(force @ felt) / size
        self._seen_for += step
        gain = step / min(self._seen_for, _LEARNING_TIME)
        if abs(difference) < _CHANGED * deviation:
            gain *= min(1.0, self.deviation / deviation) ** 4
        gain = min(gain, 1.0)
        known_so_far = deviation if math.isinf(self.deviation) else self.deviation
        self.deviation = known_so_far + gain * (deviation - known_so_far)
        change = max(gain * difference, -known - self.extra)
        self.extra += change
        return change
