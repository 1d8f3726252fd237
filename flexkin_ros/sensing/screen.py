"""Finds the sensors that contradict the model and the other sensors."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from flexkin_ros.arrays import Array

WILD_DEVIATIONS = 8.0
RETRY_TIME = 1.0  # s, at most, until a verdict is examined again
_MOST_SUSPECTS = 2  # in one sample; more than that is the model's fault, not the sensors'

Judge = Callable[[Array], float]


class Screen:
    """Leaves out the fewest sensors without which the rest fit the model.

    A judge gives the chi-square of a row of readings, in which NaN stands for one that is left out;
    infinity means that none fits. Readings fit while χ² ≤ WILD_DEVIATIONS² + 2 n, for n of them.
    `left_out` holds the indices of the sensors to blame. If no few are, all stay in use and
    `blames_model` is set.
    """

    def __init__(self, sizes: Sequence[int]) -> None:
        """`sizes` counts the readings of each sensor."""
        self._owners = np.repeat(np.arange(len(sizes)), sizes)
        self._most_surprise = WILD_DEVIATIONS**2 + 2 * len(self._owners)
        self.left_out: tuple[int, ...] = ()
        self.blames_model = False
        self._age = math.inf  # s since the verdict
        self._standing = 0.0  # s for which it stands

    def check(self, readings: Array, judge: Judge, step: float = math.inf) -> float:
        """Screen readings that come `step` s after the last. Returns the χ² of those in use,
        which are also the last that the judge has seen."""
        self._age += step
        if self._age < self._standing or (step < RETRY_TIME and not self._accuses):
            surprise = judge(self.kept(readings))
            if self.blames_model or surprise <= self._most_surprise:
                return surprise
        # A glitch costs one sample. A fault that lasts, or soon returns, is retried ever later.
        if not (self._accuses or self._age < RETRY_TIME):
            self._standing = 0.0
        elif self._age >= self._standing or not self._accuses:
            self._standing = min(2 * self._standing + step, RETRY_TIME)
        self._age = 0.0 if math.isfinite(step) else math.inf
        self.blames_model = False
        for groups in self._suspects(readings):
            surprises = [judge(self._without(readings, group)) for group in groups]
            least = min(surprises, default=math.inf)
            if least <= self._most_surprise:
                self.left_out = groups[surprises.index(least)]
                return least if self.left_out == groups[-1] else judge(self.kept(readings))
            if groups == [()] and math.isinf(least) and math.isinf(judge(readings * np.nan)):
                break  # the motors alone fit nothing, so no sensor is to blame
        self.left_out = ()
        self.blames_model = True
        return judge(readings)

    @property
    def _accuses(self) -> bool:
        return self.blames_model or bool(self.left_out)

    def kept(self, readings: Array) -> Array:
        """The readings, with NaN for those that are left out."""
        return self._without(readings, self.left_out)

    def present(self, readings: Array) -> list[int]:
        """The sensors that have a reading."""
        return sorted(set(self._owners[np.isfinite(readings[: len(self._owners)])].tolist()))

    def _without(self, readings: Array, sensors: tuple[int, ...]) -> Array:
        return np.where(np.isin(self._owners, sensors), np.nan, readings) if sensors else readings

    def _suspects(self, readings: Array) -> Iterator[list[tuple[int, ...]]]:
        """Groups of sensors to try without, fewest first. The last verdict spares a full search."""
        yield [()]
        present = self.present(readings)
        last = [sensor for sensor in self.left_out if sensor in present]
        for sensors in (last, present):
            for count in range(1, _MOST_SUSPECTS + 1):  # pairs, because two faults mask each other
                yield list(itertools.combinations(sensors, count))
