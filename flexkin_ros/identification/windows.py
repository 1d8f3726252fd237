"""Averages a log over windows that are too long for its ringing to show."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.interpolate import PchipInterpolator

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.estimation.smoothing import smooth_rates
from flexkin_ros.identification.sensor_log import SensorLog
from flexkin_ros.mechanics.model import PAYLOAD_MASS
from flexkin_ros.sensing.joints import motor_scale

_PERIODS = 3.0  # of the lowest mode in a window, whose first null is then at 2/3 of that frequency
_LENGTHS = (0.15, 0.6)  # s
_NODES = 16  # instants in a window at which the model is solved
_BANDWIDTH = 4.0  # of the motors' rates, in cycles per window
_LONGEST_GAP = 0.2  # of a window
_COVERED = 0.75  # share of a signal's usual readings that a window must hold
_SLIDING = 0.02  # rad/s, or robot sizes a second, at which dry friction has all but set in
_MOVING = 0.2  # share of a window
_LONGEST_MOVE = 4.0  # s: longer motion counts as several moves
_SAME_PAYLOAD = 0.02  # share


class Windows:
    """Hann windows of `length` s that overlap by half, and the `nodes` in time that they span.

    `q`, `sliding` and `approach` have a row for each node. `sliding` is there the sign of each
    motor's rate, rounded as the estimator does. `moving` is the share of each window in which each
    motor moves, and `moves` numbers the windows by the move, with its rest, that they belong to.
    """

    def __init__(self, description: Description, log: SensorLog, frequency: float) -> None:
        time = log.time
        length = float(np.clip(_PERIODS / frequency, *_LENGTHS))
        self.length = length
        self.bandwidth = _BANDWIDTH / length
        self.nodes = np.arange(time[0], time[-1], length / _NODES)
        self.q = PchipInterpolator(time, log.data.q)(self.nodes)
        scale = motor_scale(description)
        rate = smooth_rates(self.nodes, self.q, self.bandwidth)[0]
        self.sliding = np.tanh(rate / (_SLIDING * scale))
        self.approach = _last_signs(np.round(self.sliding))

        centres = np.arange(time[0] + length, time[-1] - length, length / 2)
        payload = log.data.load[:, PAYLOAD_MASS]
        is_break = np.diff(time) > _LONGEST_GAP * length
        is_break |= np.abs(np.diff(payload)) > _SAME_PAYLOAD * payload.max()
        breaks = np.concatenate([[0], np.cumsum(is_break)])
        first = np.searchsorted(time, centres - length, side="right") - 1
        last = np.searchsorted(time, centres + length)
        self.centres = centres[breaks[first] == breaks[np.minimum(last, len(time) - 1)]]
        self.rows = log.data.rows[np.searchsorted(time, self.centres)]
        self._of_rows = self._weights(time)
        self._of_nodes = self._weights(self.nodes)
        self.moving = self.of_nodes(np.abs(self.sliding))
        self.moves = self._number_moves()

    def of_nodes(self, values: Array) -> Array:
        """Each window's mean of values that have a row for each node."""
        return np.asarray(self._of_nodes @ values)

    def of_rows(self, values: Array) -> Array:
        """Each window's mean of values with a row for each of the log's; NaN if too many are."""
        covered = self._of_rows @ np.isfinite(values)
        usual = np.array([np.median(c[c > 0]) if c.any() else 1.0 for c in covered.T])
        sums = self._of_rows @ np.nan_to_num(values)
        return np.asarray(sums / np.where(covered > _COVERED * usual, covered, np.nan))

    def _weights(self, time: Array) -> sparse.csr_matrix:
        starts = np.searchsorted(time, self.centres - self.length / 2)
        stops = np.searchsorted(time, self.centres + self.length / 2)
        ends = np.concatenate([[0], np.cumsum(stops - starts)])
        window = np.repeat(np.arange(len(starts)), stops - starts)
        index = np.arange(ends[-1]) - ends[window] + starts[window]
        weights = np.cos(np.pi * (time[index] - self.centres[window]) / self.length) ** 2
        weights /= np.bincount(window, weights)[window]
        return sparse.csr_matrix((weights, index, ends), (len(starts), len(time)))

    def _number_moves(self) -> Array:
        numbers = np.zeros(len(self.centres), dtype=int)
        count = 0
        began = -np.inf
        for k, is_moving in enumerate(self.moving.max(axis=1) > _MOVING):
            if not is_moving:
                began = -np.inf
            elif self.centres[k] - began > _LONGEST_MOVE:
                began = self.centres[k]
                count += 1
            numbers[k] = max(count - 1, 0)
        return numbers


def _last_signs(signs: Array) -> Array:
    """Each column's latest value that is not zero."""
    rows = np.where(signs != 0, np.arange(len(signs))[:, None], 0)
    latest = np.maximum.accumulate(rows, axis=0)
    return np.take_along_axis(signs, latest, axis=0)
