"""Rates and accelerations of a recorded signal, from both sides of each sample, so without lag."""

from __future__ import annotations

import itertools

import numpy as np

from flexkin_ros.arrays import Array

_DEGREE = 5
_KNOTS = 8  # for each period of the bandwidth
_MIN_STAMPS = 5
_PAUSE = 20  # usual steps


def smooth_rates(time: Array, values: Array, bandwidth: float) -> Array:
    """The rates and the accelerations, stacked, of `values`, which has a row for each `time`.

    They are those of a smoothing spline that penalises jerk, whose gain at a frequency f is
    1 / (1 + (f / bandwidth)^6). Stamps may be uneven. The spline breaks at a pause or a jump of
    the clock, and a piece with too few samples gives NaN.
    """
    result = np.full((2, *values.shape), np.nan)
    steps = np.diff(time)
    if not (steps > 0).any():
        return result
    # The mean but for pauses; the median would mislead where samples come in bursts.
    usual = steps[(steps >= 0) & (steps <= 3 * np.quantile(steps[steps > 0], 0.95))].mean()
    breaks = np.flatnonzero(np.abs(steps) > _PAUSE * usual) + 1
    for start, stop in itertools.pairwise([0, *breaks, len(time)]):
        since = time[start:stop] - time[start:stop].min()
        if len(np.unique(since)) >= _MIN_STAMPS:
            # Outside this range the fit would be ill-posed, and the bandwidth means little.
            frequency = min(max(bandwidth, 0.25 / since.max()), 0.4 / usual)
            changes = values[start:stop] - values[start]
            result[:, start:stop] = _fit(since, changes, usual, 1 / (_KNOTS * frequency))
    return result


def _fit(time: Array, values: Array, step: float, spacing: float) -> list[Array]:
    """Even knots keep the equations well conditioned at any sample rate."""
    from scipy import sparse
    from scipy.interpolate import BSpline
    from scipy.sparse.linalg import splu

    knots = spacing * np.arange(-_DEGREE, time.max() // spacing + _DEGREE + 3)
    basis = sparse.csr_matrix(BSpline.design_matrix(time, knots, _DEGREE))
    count = len(knots) - _DEGREE - 1
    basis.resize(len(time), count)  # scipy 1.8 leaves out trailing columns of zeros
    jerk = sparse.diags([-1.0, 3.0, -3.0, 1.0], range(4), (count - 3, count))
    penalty = spacing / step * (_KNOTS / (2 * np.pi)) ** 6
    normal = (basis.T @ basis + penalty * jerk.T @ jerk).tocsc()
    spline = BSpline(knots, splu(normal, "NATURAL").solve(basis.T @ values), _DEGREE)
    return [spline(time, 1), spline(time, 2)]
