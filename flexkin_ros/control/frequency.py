"""Measures how quickly a vibration swings, as the ratio of its rate's RMS to its own."""

from __future__ import annotations

import math

import numpy as np

from flexkin_ros.arrays import Array

_METER_MEMORY = 0.1  # s


class ChangeRatio:
    """The RMS of a vibration's change from sample to sample, over its own, with a fading memory."""

    def __init__(self) -> None:
        self._last = np.zeros(3)
        self._squares = np.zeros(2)  # of the vibration, and of its change

    def restart(self, vibration: Array) -> None:
        """Forget all but this sample."""
        self._last = vibration
        self._squares[:] = 0

    def observe(self, vibration: Array, kept: float, unit: float = 1.0) -> float:
        """The ratio, or zero in silence. The past counts by `kept`, and the change per `unit`."""
        change = (vibration - self._last) / unit
        self._last = vibration
        self._squares *= kept
        self._squares += vibration @ vibration, change @ change
        size, changing = self._squares.tolist()
        return math.sqrt(changing / size) if size else 0.0


class FrequencyMeter:
    """Measures the `frequency`, in rad/s, of a vibration that has been loud for a while."""

    def __init__(self) -> None:
        self.frequency = math.inf
        self._ratio = ChangeRatio()
        self._loud_for = 0.0  # s

    def observe(self, step: float, vibration: Array, is_loud: bool) -> None:
        if not is_loud:
            self._loud_for = 0.0
            self._ratio.restart(vibration)
            return
        self._loud_for += step
        ratio = self._ratio.observe(vibration, kept=math.exp(-step / _METER_MEMORY))
        if self._loud_for > _METER_MEMORY and ratio:
            # A sampled sine's differences are 2 sin(ω step / 2) times its size.
            self.frequency = 2 / step * math.asin(min(ratio / 2, 1.0))
