"""The timing that accelerates the TCP least, for a given duration and smoothing.

A robot's deflection, the error in predicting it and its drives' lag all grow with the acceleration.
So time to spare is best spent on the ramps of the longest legs, between sharp corners.

A leg of length L that is passed in an instant, and averaged over the widths w₁ ≥ w₂ ≥ w₃, has the
peak acceleration L / (w₁ w₂). If its pace has the acceleration a, the peak p is given roughly by

    1 / p = 1 / a + w₁ w₂ / L.

Each leg gets the a that makes p the same for all, so short legs are passed as fast as can be.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import brentq

from flexkin_ros.arrays import Array
from flexkin_ros.planning.move import TIME_RESERVE, Move, tcp_limit_ratio
from flexkin_ros.planning.timing import Pace, Schedule
from flexkin_ros.planning.trajectory import Trajectory

_PEAK_RANGE = (0.01, 2.0)  # of p, as shares of the TCP's acceleration limit
_PEAK_TOLERANCE = 0.005  # relative
_MOST_BOOST = 16  # of a over p
_ATTEMPTS = 20  # at pauses that keep the corners within the blend
# A corner's cut falls about exponentially with its pause. Both are shares of the smoothing window.
_PAUSE_PER_LOG_CUT = 0.12
_LEAST_PAUSE_STEP = 0.01


def least_acceleration(move: Move, duration: float) -> Trajectory | None:
    """The move in `duration` s, or None if its blend or a limit, the TCP's too, forbids that."""
    window = sum(move.widths)
    available = duration - window
    pauses = np.zeros(len(move.route.states))
    averaging = _averaging(move)
    for _ in range(_ATTEMPTS):
        pace = _pace_lasting(move, available / TIME_RESERVE, averaging, pauses)
        if pace is None:
            return None
        schedule = Schedule(pace, available / pace.duration, move.widths)
        corner_cuts, bend_cut = move.via_cuts(pace, schedule)
        is_cut = corner_cuts > 1
        if not is_cut.any():
            return _within_limits(move, schedule) if bend_cut <= 1 else None
        shares = _LEAST_PAUSE_STEP + _PAUSE_PER_LOG_CUT * np.log(corner_cuts[is_cut])
        pauses[is_cut] += window * shares
    return None


def _averaging(move: Move) -> Array:
    """A w₁ w₂ / L for each step of the route, where A is the TCP's acceleration limit."""
    corners = move.pace(move.limits).corners
    legs = np.cumsum(corners[:-1])
    steps = np.max([np.linalg.norm(np.diff(rows, axis=0), axis=1) for rows in move.travel], axis=0)
    lengths = np.maximum(np.bincount(legs, steps), 1e-12)
    two_widest = sorted(move.widths)[-2:]
    return move.settings.acceleration * math.prod(two_widest) / lengths[legs]


def _pace_lasting(move: Move, duration: float, averaging: Array, pauses: Array) -> Pace | None:
    """The pace with the least p that takes no more than about `duration` s, if there is one."""

    def pace_at(log_peak: float) -> Pace:
        peak = math.exp(log_peak)
        scales = peak / np.maximum(1 - peak * averaging, 1 / _MOST_BOOST)
        return move.pace(move.limits, acceleration_scale=scales[:, None], pauses=pauses)

    def lateness(log_peak: float) -> float:
        return pace_at(log_peak).duration - duration

    least, most = np.log(_PEAK_RANGE)
    if lateness(most) > 0:
        return None
    if lateness(least) < 0:
        return pace_at(least)
    return pace_at(brentq(lateness, least, most, xtol=_PEAK_TOLERANCE))


def _within_limits(move: Move, schedule: Schedule) -> Trajectory | None:
    for rows in move.travel:
        if tcp_limit_ratio(move.settings, schedule.times, schedule.follow(rows)) > 1:
            return None
    trajectory = move.trajectory(schedule)
    ratio, _ = max(move.limits.limit_ratio(trajectory), move.effort_ratio(trajectory))
    return trajectory if ratio <= 1 else None
