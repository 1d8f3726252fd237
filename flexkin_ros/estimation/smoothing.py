"""Rates and accelerations of a recorded signal, from both sides of each sample, so without lag."""

from __future__ import annotations

import itertools

import numpy as np

from flexkin_ros.arrays import Array

_DEGREE = 5
# The spline has this many knots in each period of the bandwidth.
_KNOTS_PER_PERIOD = 8
_MIN_STAMPS = 5
# A gap of more than this many usual steps is a pause, at which the spline breaks.
_PAUSE_STEPS = 20
# The usual step is the mean of those up to this multiple of this quantile. A median would mislead
# where samples come in bursts.
_OUTLIER_FACTOR = 3
_STEP_QUANTILE = 0.95
# The bandwidth is kept between these shares of 1 / duration and of the sample rate. Outside that
# range the fit would be ill-posed.
_MIN_CYCLES = 0.25
_MAX_CYCLES_PER_STEP = 0.4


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
    longest = _OUTLIER_FACTOR * np.quantile(steps[steps > 0], _STEP_QUANTILE)
    usual_step = steps[(steps >= 0) & (steps <= longest)].mean()
    breaks = np.flatnonzero(np.abs(steps) > _PAUSE_STEPS * usual_step) + 1
    for start, stop in itertools.pairwise([0, *breaks, len(time)]):
        since = time[start:stop] - time[start:stop].min()
        if len(np.unique(since)) >= _MIN_STAMPS:
            frequency = max(bandwidth, _MIN_CYCLES / since.max())
            frequency = min(frequency, _MAX_CYCLES_PER_STEP / usual_step)
            changes = values[start:stop] - values[start]
            result[:, start:stop] = _fit(
                since, changes, usual_step, 1 / (_KNOTS_PER_PERIOD * frequency)
            )
    return result


def _fit(time: Array, values: Array, step: float, spacing: float) -> list[Array]:
    """The first two derivatives of a penalised B-spline (P-spline) through the values.

    Its coefficients c solve (BᵀB + λ DᵀD) c = Bᵀ y, for the basis B and the third differences D.
    Evenly spaced knots keep that well conditioned at any sample rate.
    """
    from scipy import sparse
    from scipy.interpolate import BSpline
    from scipy.sparse.linalg import splu

    knots = spacing * np.arange(-_DEGREE, time.max() // spacing + _DEGREE + 3)
    basis = sparse.csr_matrix(BSpline.design_matrix(time, knots, _DEGREE))
    count = len(knots) - _DEGREE - 1
    basis.resize(len(time), count)  # scipy 1.8 leaves out trailing columns of zeros
    jerk = sparse.diags([-1.0, 3.0, -3.0, 1.0], range(4), (count - 3, count))
    penalty = spacing / step * (_KNOTS_PER_PERIOD / (2 * np.pi)) ** 6
    normal = (basis.T @ basis + penalty * jerk.T @ jerk).tocsc()
    spline = BSpline(knots, splu(normal, "NATURAL").solve(basis.T @ values), _DEGREE)
    return [spline(time, 1), spline(time, 2)]
