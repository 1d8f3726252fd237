"""How far set-points move on for each sample, and for time that passes without one."""

from __future__ import annotations

import math

from flexkin_ros.sensing.sample import SECOND, Sample

_LONGEST_SKIP = 0.02  # s of lost samples that a trajectory skips; beyond it, it runs late
_SKIPPED_PERIODS = 3  # likewise, for a slow driver
_LATE_PERIODS = 2.5  # after which a sample counts as late
_LEAST_LATE = 0.01  # s
_SMOOTHING = 0.1  # share of each step in the usual period


class Pacing:
    """`stamp` is that of the last set-point, in ns. `silence` is the time since the last sample."""

    def __init__(self, bridges: bool) -> None:
        self.bridges = bridges
        self.stamp = 0
        self.silence = 0.0
        self._sample_stamp = 0
        self._usual = math.inf  # s between samples

    def take(self, sample: Sample, timeout: float, streaming: bool) -> float | None:
        """The period for a sample, in s, or None if set-points have already passed its stamp."""
        unbridged = self.silence - (self.stamp - self._sample_stamp) / SECOND
        self.silence = 0.0
        self._sample_stamp = sample.stamp
        elapsed = (sample.stamp - self.stamp) / SECOND
        if elapsed <= 0 and streaming and not sample.first:
            return None
        self.stamp = sample.stamp
        if sample.first or not 0 < elapsed <= timeout:
            return min(self._usual, _LONGEST_SKIP)
        longest = max(_LONGEST_SKIP, _SKIPPED_PERIODS * self._usual)
        if self.bridges and elapsed > _LATE_PERIODS * self._usual:  # the clock may have leapt
            longest = min(longest, max(unbridged, 0.0) + self._usual)
        step = min(sample.step, max(_LONGEST_SKIP, _SKIPPED_PERIODS * self._usual))
        known = math.isfinite(self._usual)
        self._usual = self._usual + _SMOOTHING * (step - self._usual) if known else step
        return min(elapsed, longest)

    def wait(self, elapsed: float, streaming: bool) -> float | None:
        """The period for a set-point that bridges a late sample, or None if none is due."""
        if not self._sample_stamp:
            return None
        self.silence += elapsed
        late = self.silence > max(_LATE_PERIODS * self._usual, _LEAST_LATE)
        stamp = self._sample_stamp + round(self.silence * SECOND)
        if not (self.bridges and streaming and late and stamp > self.stamp):
            return None
        period = (stamp - self.stamp) / SECOND
        self.stamp = stamp
        return period

    def skip(self, duration: float) -> None:
        """Count `duration` s as answered."""
        self.stamp += round(duration * SECOND)
