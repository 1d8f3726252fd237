"""Says when there is a vibration to damp, and cuts the damper's gain if that does not help."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.control.frequency import ChangeRatio

_ABOVE_NOISE = 2.5  # times the quietest window, from which it is a vibration
_LOUD = 1.5  # times that threshold, from which the whole gain is used
_HOLD_PERIODS = 5.0  # after it was last loud; in the last of them the gain fades
_NOISE_CREEP = 0.05  # 1/s at which the quietest window is forgotten
_LEAST_NOISE = 1e-12  # m
_EARLY_WINDOWS = 3
_LATE_WINDOWS = 5  # that follow those. One of them must fall below a share of their highest.
_DECAY = 0.8  # that share
_SURGE = 1.25  # growth from one window to the next
_MOST_SURGES = 2  # in a row
_LEAST_SWING = 0.35  # of a window's RMS, about its mean. With less it shows an outside force.
_NEW_PUSH = 3.0  # growth beyond any that the damper could cause
_ONSET_WINDOWS = 2  # in which a push itself may still be building the vibration up
_BACK_OFF = 1 / 3
_LEAST_AUTHORITY = 0.2
_RETRY_TIME = 10.0  # s after which the gain is restored, once it is quiet
_SLOW = 0.25  # of the lowest mode's frequency: what is slower is an outside force, and no ringing
_METERED_PERIODS = 1.5  # over which the frequency is measured
_TRUSTED_PERIODS = 1.0  # for which the readings must agree with the model again


class Watchdog:
    """Compares the vibration's RMS in successive windows, each one period of the lowest mode long.

    `authority` is the share of its gain that the damper may use. A vibration under `least`, in m,
    is never damped, and nor is one of over `fastest` times the lowest mode's frequency.
    """

    def __init__(self, least: float, fastest: float = math.inf) -> None:
        self.authority = 1.0
        self.is_above_noise = False
        self.is_loud = False  # whether it is well above
        self._least = least
        self._fastest = fastest
        self._noise = math.inf  # m, RMS
        self._mean_square = 0.0  # m², smoothed over half a period
        self._last_level = math.inf  # m, RMS in the last window
        self._window_sum = 0.0  # m² s
        self._window_drift = np.zeros(3)  # m s
        self._window_time = 0.0  # s
        self._hold = 0.0  # periods that are left of it
        self._since_backing_off = 0.0  # s
        self._distrusted = 0.0  # periods that are left of it
        self._change = ChangeRatio()
        self._loud_windows = 0  # in a row
        self._levels: deque[float] = deque(maxlen=_EARLY_WINDOWS + _LATE_WINDOWS)  # above the noise
        self._surges = 0

    def observe(self, step: float, vibration: Array, frequency: float) -> float:
        """The share of the full gain to use. It is zero in the noise, and rises smoothly.

        `vibration` is the TCP's, in m, and `frequency` the lowest mode's, in rad/s.
        """
        period = math.tau / frequency
        square = float(vibration @ vibration)
        self._mean_square += (square - self._mean_square) * min(2 * step / period, 1.0)
        self._window_sum += square * step
        self._window_drift += vibration * step
        self._window_time += step
        threshold = max(_ABOVE_NOISE * self._noise, self._least)
        loudness = math.sqrt(self._mean_square) / threshold
        self._distrusted -= step / period
        ratio = self._frequency_ratio(step, vibration, frequency)
        if not _SLOW < ratio < self._fastest or self._distrusted > 0:
            if loudness > _LOUD:  # it is no ringing that has merely sunk into the noise
                self._hold = 0.0
            loudness = 0.0
            self.clear_counts()
        self.is_above_noise = loudness > 1
        self.is_loud = loudness > _LOUD
        if self._window_time >= period:
            self._judge(math.sqrt(self._window_sum / self._window_time), threshold)
            self._open_window()
        # A vibration that has just sunk into the noise is still there, so the gain outlasts it.
        self._hold = _HOLD_PERIODS if self.is_loud else self._hold - step / period
        share = max((loudness - 1) / (_LOUD - 1), self._hold, 0.0)
        return self.authority * min(share, 1.0)

    def wait(self, elapsed: float) -> None:
        """Let `elapsed` s pass, at rest or in motion."""
        self._since_backing_off += elapsed

    def distrust(self, was_yielding: bool) -> None:
        """The readings contradict the model. Yielding may have shaken modes that it lacks."""
        self._distrusted = _TRUSTED_PERIODS
        self._hold = 0.0
        if was_yielding:
            self._back_off(self.authority * _BACK_OFF)

    def clear_counts(self) -> None:
        """The vibration so far is none of the damper's doing."""
        self._levels.clear()
        self._surges = 0

    def restart(self) -> None:
        """The robot is being moved, so its vibration may well grow."""
        self.clear_counts()
        self._last_level = math.inf
        self._loud_windows = 0
        self._hold = 0.0
        self._open_window()

    def _back_off(self, authority: float) -> None:
        self.authority = authority if authority >= _LEAST_AUTHORITY else 0.0
        self._since_backing_off = 0.0

    def _frequency_ratio(self, step: float, vibration: Array, frequency: float) -> float:
        """The vibration's frequency, in multiples of the lowest mode's."""
        phase = step * frequency  # rad of that mode from one sample to the next
        kept = math.exp(-phase / (math.tau * _METERED_PERIODS))
        return self._change.observe(vibration, kept, unit=phase)

    def _open_window(self) -> None:
        self._window_sum = 0.0
        self._window_drift = np.zeros(3)
        self._window_time = 0.0

    def _has_stalled(self) -> bool:
        levels = list(self._levels)
        late = levels[_EARLY_WINDOWS:]
        return len(late) == _LATE_WINDOWS and min(late) > _DECAY * max(levels[:_EARLY_WINDOWS])

    def _judge(self, level: float, threshold: float) -> None:
        crept = self._noise * (1 + _NOISE_CREEP * self._window_time) + _LEAST_NOISE
        self._noise = min(level, crept)
        is_loud = level > _LOUD * threshold
        if level > _NEW_PUSH * self._last_level:
            self._loud_windows = 0
            self._levels.clear()
        has_surged = self._loud_windows >= _ONSET_WINDOWS and level > _SURGE * self._last_level
        self._loud_windows = self._loud_windows + 1 if is_loud else 0
        self._levels.append(level)
        self._surges = self._surges + 1 if has_surged else 0
        mean = self._window_drift / self._window_time
        if level**2 - mean @ mean <= max(threshold, _LEAST_SWING * level) ** 2:
            self.clear_counts()
        self._last_level = level
        if self._surges >= _MOST_SURGES:
            self._back_off(0.0)
        elif self._has_stalled():
            self._levels.clear()
            self._back_off(self.authority * _BACK_OFF)
        elif self._since_backing_off > _RETRY_TIME and not is_loud:
            self.authority = 1.0
