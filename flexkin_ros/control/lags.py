"""The low-pass filter through which the measured correction reaches the command."""

from __future__ import annotations

import math

import numpy as np

from flexkin_ros.arrays import Array

_ORDER = 4


class Lags:
    """Four equal first-order lags in series, (r / (s + r))⁴, discretised exactly.

    At any frequency above their rate r they delay a signal by over half a cycle, so what is left
    of a vibration damps that vibration. `stages` has a row for each lag's output.
    """

    def __init__(self, joints: int) -> None:
        self.stages = np.zeros((_ORDER, joints))

    def settle_at(self, value: Array) -> None:
        self.stages[:] = value

    def advance(
        self, target: Array, rate: float, period: float, lead_time: float
    ) -> tuple[Array, Array]:
        """Move towards `target` for `period` s, at `rate` in 1/s. Returns the output and its rate.

        The output is led by (1 + `lead_time` s), which may cancel one lag at most.
        """
        span = rate * period
        a, b, c, d = (math.exp(-span) * term for term in (1, span, span**2 / 2, span**3 / 6))
        transition = np.array([[a, 0, 0, 0], [b, a, 0, 0], [c, b, a, 0], [d, c, b, a]])
        self.stages = stages = target + transition @ (self.stages - target)
        lead = min(1.0, lead_time * rate)
        last_input, output = stages[2:] + lead * (stages[1:3] - stages[2:])
        return output, rate * (last_input - output)
