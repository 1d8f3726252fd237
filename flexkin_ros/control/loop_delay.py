"""Measures the loop's delay: how late the encoders repeat the command.

Take u, y and w as the changes, from sample to sample, of the command, the encoders and the tool's
vibration. The delay is the lag L with the least residual

    r(L) = min over G of Σ |y(t) - u(t - L) - G (w(t), w(t - 1))|².

G is the servos' give under the vibration. It has the frequency of the damper's yielding, and would
pass for its echo if it were not fitted too. Both a move and that yielding show the delay.
"""

from __future__ import annotations

import math

import numpy as np

from flexkin_ros.arrays import Array

_USUAL_DELAY = 0.008  # s, until it has been measured
_LONGEST_DELAY = 0.06  # s
_LAGS = 20  # samples: the longest delay at the highest rate, and one more to interpolate
_MEMORY = 0.3  # s
_MOST_UNEXPLAINED = 0.25  # of the residual of any distant lag, or of no command at all
_PEAK_WIDTH = 2  # samples on either side, beyond which a lag is distant
_LEAST_SAMPLES = 10
_LEAST_SAMPLES_TO_FIT = 24  # G alone could explain fewer
_SAMPLES_PER_LAG = 3  # a long lag leaves few samples to compare, which may agree by chance
_STRICTER = 0.6  # share of the tolerance that holds without G
_LEAST_AGREEING = 3  # samples in a row for which a lag must stand out
_RIDGE = 1e-4  # of the vibration's power
_NO_VIBRATION = 1e-30  # m²


class LoopDelay:
    """`delay` is in s, and `is_known` says whether it has been measured. Samples must be even."""

    def __init__(self, joints: int) -> None:
        self.delay = _USUAL_DELAY
        self.is_known = False
        self._joints = joints
        self._last: tuple[Array, Array, Array] | None = None
        self._commands = np.zeros((_LAGS + 1, joints))  # u, newest first; the last row stays zero
        self._vibrations = np.zeros(6)  # w(t), w(t - 1)
        self.restart()

    def restart(self) -> None:
        """Drop the evidence so far, but keep the delay."""
        self._error_squares = np.zeros(_LAGS + 1)  # Σ |e|², with e = y(t) - u(t - L)
        self._cross = np.zeros((_LAGS + 1, self._joints, 6))  # Σ e wᵀ
        self._vibration_squares = np.zeros((6, 6))  # Σ w wᵀ
        self._samples = 0
        self._agreeing = 0

    def expect(self, step: float) -> None:
        """Samples are `step` s apart, which is the least that an unknown delay is taken for."""
        if not self.is_known:
            self.delay = max(_USUAL_DELAY, step)

    def interrupt(self) -> None:
        """The next sample does not follow on from the last."""
        if self._last is not None:
            self._last = None
            self._commands[:] = 0
            self._vibrations[:] = 0
            self.restart()

    def observe(
        self, step: float, command: Array, encoders: Array, vibration: Array, tolerance: float
    ) -> None:
        """Take a sample, `step` s after the last.

        A delay is believed only if it leaves less residual than an error of `tolerance` s adds.
        """
        last_command, last_encoders, last_vibration = self._last or (command, encoders, vibration)
        self._last = command, encoders, vibration
        self._commands[1:-1] = self._commands[:-2]
        self._commands[0] = command - last_command
        self._vibrations = np.concatenate([vibration - last_vibration, self._vibrations[:3]])
        self._accumulate(math.exp(-step / _MEMORY), encoders - last_encoders - self._commands)
        if self._samples < _LEAST_SAMPLES:
            return
        longest = min(
            math.ceil(_LONGEST_DELAY / step), _LAGS - 2, self._samples // _SAMPLES_PER_LAG
        )
        # Fitting G blurs the echo too, so stiff servos are better judged without it.
        lag = _best_lag(self._error_squares, longest, tolerance / step * _STRICTER)
        if lag is None and self._samples >= _LEAST_SAMPLES_TO_FIT:
            lag = _best_lag(self._residuals(), longest, tolerance / step)
        self._agreeing = 0 if lag is None else self._agreeing + 1
        if lag is not None and self._agreeing >= _LEAST_AGREEING:
            self.delay = lag * step
            self.is_known = True

    def _accumulate(self, kept: float, errors: Array) -> None:
        shaking = self._vibrations
        self._error_squares = kept * self._error_squares + np.square(errors).sum(axis=1)
        self._cross = kept * self._cross + errors[:, :, None] * shaking
        self._vibration_squares = kept * self._vibration_squares + shaking[:, None] * shaking
        self._samples += 1

    def _residuals(self) -> Array:
        """r for each lag, and last with no command."""
        ridge = _RIDGE * self._vibration_squares.trace() + _NO_VIBRATION
        gives = self._cross @ np.linalg.inv(self._vibration_squares + ridge * np.eye(6))
        return self._error_squares - (gives * self._cross).sum(axis=(1, 2))


def _best_lag(residuals: Array, longest: int, tolerance: float) -> float | None:
    """The vertex of the parabola through the least residuals, if it stands out. In samples."""
    middle = 1 + int(residuals[1 : longest + 1].argmin())
    before, at, after = residuals[middle - 1 : middle + 2].tolist()
    curvature = (before + after) / 2 - at
    if curvature <= 0 or after < at:
        return None
    offset = max((before - after) / (4 * curvature), -1.0)
    least = at + offset * (after - before) / 2 + curvature * offset**2
    is_sharp = least < curvature * tolerance**2
    # A vibration repeats itself, so a lag one period longer may fit as well.
    rivals = np.delete(residuals, np.s_[max(middle - _PEAK_WIDTH, 0) : middle + _PEAK_WIDTH + 1])
    is_echo = least < _MOST_UNEXPLAINED * rivals.min()
    return middle + offset if is_sharp and is_echo else None
