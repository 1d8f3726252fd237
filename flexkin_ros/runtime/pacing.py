"""How far set-points move on for each sample, and for time that passes without one."""

from __future__ import annotations

import math

from flexkin_ros.sensing.sample import SECOND, Sample

# A trajectory skips at most this much time of lost samples, in s. Beyond that, it runs late.
_LONGEST_SKIP = 0.02
# With a slow driver, it may skip this many usual periods instead.
_SKIPPED_PERIODS = 3
# A sample is late after this many usual periods, but no sooner than _LEAST_LATE.
_LATE_PERIODS = 2.5
_LEAST_LATE = 0.01  # s
# The weight of each new step in the moving average that gives the usual period.
_SMOOTHING = 0.1


class Pacing:
    """Gives the period by which each set-point moves on.

    `stamp` is that of the last set-point, in ns. `silence` is the time since the last sample, in s.
    If it `bridges`, set-points also go out while a sample is late.
    """

    def __init__(self, bridges: bool) -> None:
        self.bridges = bridges
        self.stamp = 0
        self.silence = 0.0
        self._sample_stamp = 0
        self._usual_period = math.inf  # s between samples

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
            return min(self._usual_period, _LONGEST_SKIP)
        longest = max(_LONGEST_SKIP, _SKIPPED_PERIODS * self._usual_period)
        if (
            self.bridges and elapsed > _LATE_PERIODS * self._usual_period
        ):  # the clock may have leapt
            longest = min(longest, max(unbridged, 0.0) + self._usual_period)
        step = min(sample.step, max(_LONGEST_SKIP, _SKIPPED_PERIODS * self._usual_period))
        if math.isfinite(self._usual_period):
            self._usual_period += _SMOOTHING * (step - self._usual_period)
        else:
            self._usual_period = step
        return min(elapsed, longest)

    def wait(self, elapsed: float, streaming: bool) -> float | None:
        """The period for a set-point that bridges a late sample, or None if none is due."""
        if not self._sample_stamp:
            return None
        self.silence += elapsed
        late = self.silence > max(_LATE_PERIODS * self._usual_period, _LEAST_LATE)
        stamp = self._sample_stamp + round(self.silence * SECOND)
        if not (self.bridges and streaming and late and stamp > self.stamp):
            return None
        period = (stamp - self.stamp) / SECOND
        self.stamp = stamp
        return period

    def skip(self, duration: float) -> None:
        """Count `duration` s as answered."""
        self.stamp += round(duration * SECOND)
