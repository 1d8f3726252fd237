"""Puts readings that are older than their stamps back to the instants that they show."""

from __future__ import annotations

import bisect
from collections import deque
from collections.abc import Sequence

import numpy as np

from flexkin_ros.sensing.sample import SECOND, Sample

# A reading is not interpolated between samples that are further apart than this, in ns.
_LONGEST_GAP = SECOND // 10


class DelayLine:
    """Compensates the sensors' `delays`, in s, by linear interpolation between samples.

    A reading that is d seconds old shows the instant t only in the sample at t + d. Samples
    therefore wait for the longest delay. A caller that must answer each sample at once can have it
    `extrapolate` instead, which amplifies noise.
    """

    def __init__(self, delays: Sequence[float], extrapolate: bool) -> None:
        shifts = np.round(np.array(delays) * SECOND).astype(int)
        # Each group is a delay in ns, and the indices of the signals that have it.
        self._groups = [(int(s), np.flatnonzero(shifts == s)) for s in np.unique(shifts) if s]
        self._wait = 0 if extrapolate else int(shifts.max(initial=0))
        self._memory = int(np.abs(shifts).max(initial=0))
        self._stamps: list[int] = []
        self._readings: list[np.ndarray] = []
        self._waiting: deque[Sample] = deque()

    def take(self, samples: list[Sample]) -> list[Sample]:
        """Take samples in their order, and return those whose readings can now be aligned."""
        if not self._groups:
            return samples
        ready = []
        for sample in samples:
            if sample.first or sample.step * SECOND > _LONGEST_GAP:
                ready += self.flush()
            if not sample.is_repeat or not self._stamps:
                self._stamps.append(sample.stamp)
                self._readings.append(sample.readings)
            self._waiting.append(sample)
            while self._waiting and self._waiting[0].stamp + self._wait <= sample.stamp:
                ready.append(self._aligned(self._waiting.popleft()))
            # Forget the samples that no interpolation can need any more.
            old = bisect.bisect(self._stamps, sample.stamp - self._wait - self._memory) - 2
            if old > 0:
                del self._stamps[:old], self._readings[:old]
        return ready

    def flush(self) -> list[Sample]:
        """The samples that are waiting, once no later one will come."""
        ready = [self._aligned(sample) for sample in self._waiting]
        self._waiting.clear()
        self._stamps.clear()
        self._readings.clear()
        return ready

    def _aligned(self, sample: Sample) -> Sample:
        stamps = self._stamps
        if len(stamps) < 2:
            return sample
        readings = sample.readings.copy()
        for shift, signals in self._groups:
            due = sample.stamp + shift
            after = min(max(bisect.bisect_left(stamps, due), 1), len(stamps) - 1)
            before = after - 1
            if due > stamps[after]:  # a slope over the whole delay keeps the noise down
                before = max(bisect.bisect(stamps, stamps[after] - shift) - 1, 0)
            share = (due - stamps[before]) / (stamps[after] - stamps[before])
            first = self._readings[before][signals]
            second = self._readings[after][signals]
            readings[signals] = first + share * (second - first)
        return sample._replace(readings=readings)
