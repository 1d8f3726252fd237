"""The payload as a slow unknown, learnt from the force that the sensors show on the TCP."""

from __future__ import annotations

import math

from flexkin_ros.arrays import Array

# The time constant with which the estimate follows a new payload, in s.
_LEARNING_TIME = 0.25
# A sample counts only if it takes at least this share off the force's prior variance.
_MIN_VARIANCE_REDUCTION = 0.5
# A difference of this many standard deviations is a new payload.
_CHANGE_THRESHOLD = 2.5
# Below this specific force, in m/s², a mass does not show.
_MIN_SPECIFIC_FORCE = 1.0
_MIN_VARIANCE = 1e-18  # N²
# A sample worse than the estimate has its gain cut by this power of their deviations' ratio.
_DISCOUNT_POWER = 4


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
        """Forget what was learnt."""
        self.extra = 0.0
        self.deviation = math.inf
        self._observed_for = 0.0  # s

    def learn(
        self,
        step: float,
        force: Array,
        covariance: Array,
        prior: float,
        specific_force: Array,
        known: float,
    ) -> float:
        """Take a sample that comes `step` s after the last, and return the change of `extra`.

        `force` is the unexplained force F on the TCP, in N, with its `covariance` and its `prior`
        standard deviation. It suggests the further mass F·s / s·s, for the `specific_force` s. The
        sum of `extra` and the `known` payload never falls below zero.
        """
        squared_norm = float(specific_force @ specific_force)
        if squared_norm < _MIN_SPECIFIC_FORCE**2 or not prior:
            return 0.0
        variance = float(specific_force @ covariance @ specific_force) / squared_norm
        if variance > (1 - _MIN_VARIANCE_REDUCTION) * prior**2:
            return 0.0
        deviation = math.sqrt(max(variance, _MIN_VARIANCE) / squared_norm)
        difference = float(force @ specific_force) / squared_norm
        self._observed_for += step
        gain = step / min(self._observed_for, _LEARNING_TIME)
        if abs(difference) < _CHANGE_THRESHOLD * deviation:
            gain *= min(1.0, self.deviation / deviation) ** _DISCOUNT_POWER
        gain = min(gain, 1.0)
        known_so_far = deviation if math.isinf(self.deviation) else self.deviation
        self.deviation = known_so_far + gain * (deviation - known_so_far)
        change = max(gain * difference, -known - self.extra)
        self.extra += change
        return change
