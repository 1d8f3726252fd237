"""Finds the sensors that contradict the model and the other sensors."""

from __future__ import annotations

import itertools
import math

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import ConvergenceError
from flexkin_ros.estimation.estimator import Estimate, Estimator

WILD_DEVIATIONS = 8.0
RETRY_TIME = 1.0  # s until a dropped sensor is examined again
_MOST_SUSPECTS = 2  # in one sample; more than that is the model's fault, not the sensors'


class Screen:
    """Runs an `estimator` without its wild sensors. `left_out` holds their indices."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self._most_surprise = WILD_DEVIATIONS**2 + 2 * len(estimator.sensors)
        self.left_out: list[int] = []
        self._judged, self._blames_model = -math.inf, False

    def advance(self, time: float, q: Array, readings: Array) -> None:
        """`Estimator.advance` for a stream of samples; `time` is in s.

        A verdict stands for RETRY_TIME. If no few sensors are to blame, all of them are used.
        """
        stands = abs(time - self._judged) < RETRY_TIME
        if not stands:
            self.left_out, self._blames_model = [], False
        try:
            self._estimator.advance(q, _without(readings, self.left_out))
            if self._blames_model or float(self._estimator.current.surprise) <= self._most_surprise:
                return
        except ConvergenceError:
            if self._blames_model:
                raise
        blamed = self.consistent(q, readings)[1]
        self._judged, self._blames_model = time, len(blamed) > _MOST_SUSPECTS
        self.left_out = [] if self._blames_model else blamed
        self._estimator.advance(q, _without(readings, self.left_out))

    def consistent(self, q: Array, readings: Array) -> tuple[Estimate | None, list[int]]:
        """An estimate that fits one sample, and the sensors that had to be left out for it.

        The estimate is None if that is all of them.
        """
        used = np.flatnonzero(~np.isnan(readings)).tolist()
        for count in range(_MOST_SUSPECTS + 1):  # every pair, because two faults mask each other
            groups = map(list, itertools.combinations(used, count))
            trials = [(*self._try(q, _without(readings, group)), group) for group in groups]
            surprise, estimate, blamed = min(trials, key=lambda trial: trial[0])
            if surprise <= self._most_surprise:
                return estimate, blamed
        return None, used

    def _try(self, q: Array, readings: Array) -> tuple[float, Estimate | None]:
        if np.isnan(readings).all():
            return 0.0, None
        try:
            estimate = self._estimator.update(q, readings)
        except ConvergenceError:
            return math.inf, None
        return float(estimate.surprise), estimate


def _without(readings: Array, sensors: list[int]) -> Array:
    if sensors:
        readings = readings.copy()
        readings[sensors] = np.nan
    return readings
