"""The splines that the optimiser of quiet moves adds to a trajectory."""

from __future__ import annotations

import math

import numpy as np
from scipy.interpolate import BSpline

from flexkin_ros.arrays import Array
from flexkin_ros.planning.trajectory import Trajectory

_DEGREE = 5
_KNOTS_PER_PERIOD = 6  # of the lowest mode
_POINTS_PER_KNOT = 2.4  # of the trajectory that carries the spline
_FEWEST_KNOTS = 16
_END_CONDITIONS = 3  # value, rate and acceleration, each of which takes one B-spline at either end
# For long moves, whose knots are thinned out.
_BUSY_JERK_SHARE = 0.1  # of the largest jerk, above which the motion needs all its knots
_CALM_DENSITY = 0.25  # share of the knots that is kept elsewhere
_ARRIVAL_PERIODS = 2  # at the end, in which all are kept


def point_spacing(duration: float, period: float) -> float:
    """The most time, in s, between the points of a trajectory that is to carry a spline."""
    return _knot_spacing(duration, period) / _POINTS_PER_KNOT


def knots_for(nominal: Trajectory, period: float, most: int) -> Array:
    """Times among the trajectory's own, so that its quintic pieces hold the spline exactly.

    If they would be more than about `most`, they thin out, first where the motion is calm.
    """
    times = nominal.times
    even_count = nominal.duration / _knot_spacing(nominal.duration, period)
    density = np.ones(len(times))
    if even_count > most:
        jerk = np.linalg.norm(np.gradient(nominal.accelerations, axis=0), axis=1)
        one_period = np.ones(math.ceil(period / times[1]))
        is_busy = np.convolve(jerk > _BUSY_JERK_SHARE * jerk.max(), one_period, mode="same") > 0
        density = np.where(is_busy, 1, _CALM_DENSITY)
        density *= min(1, most / (even_count * density.mean()))
        density[times > nominal.duration - _ARRIVAL_PERIODS * period] = 1
    progress = np.cumsum(density)
    wanted = np.linspace(progress[0], progress[-1], round(even_count * density.mean()) + 1)
    points = np.interp(wanted, progress, np.arange(len(times)))
    return times[np.unique(np.round(points).astype(int))]


def basis_at(knots: Array, times: Array) -> Array:
    """Value, rate and acceleration at `times` of each B-spline that has none at either end."""
    clamped = np.pad(knots, _DEGREE, mode="edge")
    coefficients = np.eye(len(knots) + _DEGREE - 1)[:, _END_CONDITIONS:-_END_CONDITIONS]
    splines = BSpline(clamped, coefficients, _DEGREE)
    return np.array([splines(times, order) for order in range(3)])


def _knot_spacing(duration: float, period: float) -> float:
    return min(period / _KNOTS_PER_PERIOD, duration / _FEWEST_KNOTS)
