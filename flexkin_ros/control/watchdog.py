"""Says when there is a vibration to damp, and cuts the damper's gain if that does not help."""

from __future__ import annotations

import math
from collections import deque

from flexkin_ros.arrays import Array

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
_NEW_PUSH = 3.0  # growth beyond any that the damper could cause
_ONSET_WINDOWS = 2  # in which a push itself may still be building the vibration up
_BACK_OFF = 1 / 3
_LEAST_AUTHORITY = 0.2
_RETRY_TIME = 10.0  # s of quiet after which the gain is restored


class Watchdog:
    """Compares the vibration's RMS in successive windows, each one period of the lowest mode long.

    `authority` is the share of its gain that the damper may use. A vibration under `least`, in m,
    is never damped.
    """

    def __init__(self, least: float) -> None:
        self.authority = 1.0
        self.is_above_noise = False
        self.is_loud = False  # whether it is well above
        self._least = least
        self._noise = math.inf  # m, RMS
        self._mean_square = 0.0  # m², smoothed over half a period
        self._last_level = math.inf  # m, RMS in the last window
        self._window_sum = 0.0  # m² s
        self._window_time = 0.0  # s
        self._hold = 0.0  # periods that are left of it
        self._quiet_for = 0.0  # s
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
        self._window_time += step
        threshold = max(_ABOVE_NOISE * self._noise, self._least)
        loudness = math.sqrt(self._mean_square) / threshold
        self.is_above_noise = loudness > 1
        self.is_loud = loudness > _LOUD
        if self._window_time >= period:
            self._judge(math.sqrt(self._window_sum / self._window_time), threshold)
            self._open_window()
        # A vibration that has just sunk into the noise is still there, so the gain outlasts it.
        self._hold = _HOLD_PERIODS if self.is_loud else self._hold - step / period
        share = max((loudness - 1) / (_LOUD - 1), self._hold, 0.0)
        return self.authority * min(share, 1.0)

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

    def _open_window(self) -> None:
        self._window_sum = 0.0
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
        if level <= threshold:
            self._levels.clear()
        self._surges = self._surges + 1 if has_surged else 0
        self._quiet_for = 0.0 if is_loud else self._quiet_for + self._window_time
        self._last_level = level
        if self._surges >= _MOST_SURGES:
            self.authority = 0.0
        elif self._has_stalled():
            self._levels.clear()
            reduced = self.authority * _BACK_OFF
            self.authority = reduced if reduced >= _LEAST_AUTHORITY else 0.0
        elif self._quiet_for > _RETRY_TIME:
            self.authority = 1.0
