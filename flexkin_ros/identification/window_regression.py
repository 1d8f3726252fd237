"""The linear problem of a self-calibration: weights, intervals, and which unknowns to keep.

In units of the priors, the unknowns z minimise |z|² + Σ w (b - a z)², over the windows' means b of
each signal. The weights w are learnt from the residuals.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from flexkin_ros.arrays import Array
from flexkin_ros.identification.unknowns import Unknown

_ROUNDS = 8
_POOLED = 5.0  # a signal's overall noise counts as so many windows in each class's estimate
_OUTLYING = 3.0  # standard deviations at which a window has half its weight
_LAGS = 6  # windows over which errors may be correlated
_PRIOR_SHARE = 0.3  # of a variance: with more than this from the priors, the data do not set it


class WindowRegression:
    """`misses` and `jacobian` are by window and signal, at `values`; NaN leaves a miss out.

    Each signal has a noise of its own in each of its `classes` of windows, of at least `floors`.
    """

    def __init__(
        self,
        unknowns: Sequence[Unknown],
        values: Array,
        misses: Array,
        jacobian: Array,
        classes: Array,
        floors: Array,
    ) -> None:
        self.mean = np.array([max(unknown.mean, unknown.lower) for unknown in unknowns])
        self.prior_std = np.array([unknown.prior_std for unknown in unknowns])
        self._least = (
            np.array([unknown.lower for unknown in unknowns]) - self.mean
        ) / self.prior_std
        self._is_measured = np.isfinite(misses)
        self._design = jacobian * self.prior_std * self._is_measured[..., None]
        self._residual = np.nan_to_num(misses)
        self._target = self._residual + self._design @ ((values - self.mean) / self.prior_std)
        self._classes = classes
        self._floors = floors
        self._weigh(self._residual)

    def learn(self, free: Array) -> Array:
        """The most probable values, with the weights that their residuals call for."""
        for _ in range(_ROUNDS):
            self._residual = self._target - self._design @ self._solve(free)
            self._weigh(self._residual)
        return self.values(free)

    def values(self, free: Array) -> Array:
        """The most probable values for the present weights. Those not `free` stay as described."""
        return np.asarray(self.mean + self.prior_std * self._solve(free))

    def deviations(self, free: Array, moves: Array) -> Array:
        """Each unknown's standard deviation: the formal one, or if that is larger, the jackknife's
        over the moves, which also sees errors that the signals share."""
        pick = np.ix_(free, free)
        normal = self._normal[pick]
        solution = np.linalg.solve(normal, self._right_side[free])
        others = []
        for move in np.unique(moves[self._is_measured.any(axis=1)]):
            information, right_side = self._sums(moves == move)
            rest = normal - information[pick]
            others.append(np.linalg.solve(rest, (self._right_side - right_side)[free]) - solution)
        variances = np.zeros(len(free))
        jackknife = (len(others) - 1) * np.var(others, axis=0)
        variances[free] = np.maximum(np.diag(np.linalg.inv(normal)), jackknife)
        return np.asarray(self.prior_std * np.sqrt(variances))

    def correction_stds(self, free: Array, chosen: Array) -> Array:
        """For each signal, the RMS standard deviation of the `chosen` unknowns' joint effect."""
        covariance = np.linalg.inv(self._normal[np.ix_(free, free)])
        effects = (self._design * chosen)[..., free]
        variances = np.sum((effects @ covariance) * effects, axis=(0, 2))
        return np.asarray(np.sqrt(variances / np.maximum(self._is_measured.sum(axis=0), 1)))

    def determined(self, free: Array) -> Array:
        """Which unknowns owe their intervals to the data, as in `findings.determined`."""
        covariance = np.linalg.inv(self._normal[np.ix_(free, free)])
        found = np.zeros_like(free)
        found[free] = np.sum(covariance**2, axis=1) < _PRIOR_SHARE * np.diag(covariance)
        return found

    def pruned(self, free: Array, sets: Sequence[Array], moves: Array, confidence: float) -> Array:
        """`free` without those `sets` of unknowns that noise could have moved, weakest first."""
        free = free.copy()
        sets = [own for own in sets if free[own].all()]
        formal = np.ones(len(free))
        formal[free] = np.diag(np.linalg.inv(self._normal[np.ix_(free, free)])) ** 0.5
        widening = self.deviations(free, moves) / self.prior_std / formal
        while sets:
            covariance = np.eye(len(free))
            covariance[np.ix_(free, free)] = np.linalg.inv(self._normal[np.ix_(free, free)])
            found = self._solve(free)
            evidence = []
            for own in sets:
                chi_square = found[own] @ np.linalg.solve(covariance[np.ix_(own, own)], found[own])
                needed = special.chdtri(len(own), 1 - confidence) * widening[own].max() ** 2
                evidence.append(chi_square / needed)
            if min(evidence) > 1:
                break
            free[sets.pop(int(np.argmin(evidence)))] = False
        return free

    def _solve(self, free: Array) -> Array:
        """The normal equations' solution z. An unknown that would pass its bound is held there."""
        found = np.zeros(len(free))
        free = free.copy()
        while True:
            right_side = self._right_side[free] - self._normal[np.ix_(free, ~free)] @ found[~free]
            found[free] = np.linalg.solve(self._normal[np.ix_(free, free)], right_side)
            if not (beyond := found < self._least).any():
                return found
            found[beyond] = self._least[beyond]
            free &= ~beyond

    def _weigh(self, residual: Array) -> None:
        """Set the weights: inverse variances, lowered for outliers and for autocorrelation."""
        squares = residual**2
        counts = self._is_measured.sum(axis=0)
        overall = squares.sum(axis=0) / np.maximum(counts, 1)
        variances = np.ones_like(squares)
        for label in np.unique(self._classes):
            own = self._is_measured & (self._classes == label)
            pooled = ((squares * own).sum(axis=0) + _POOLED * overall) / (own.sum(axis=0) + _POOLED)
            variances = np.where(own, np.maximum(pooled, self._floors**2), variances)
        self._weights = (
            self._is_measured / variances / (1 + (squares / variances / _OUTLYING**2) ** 2)
        )
        self._weights /= _windows_per_error(residual * np.sqrt(self._weights))
        information, self._right_side = self._sums(np.full(len(squares), True))
        self._normal = information + np.eye(len(self.mean))

    def _sums(self, windows: Array) -> tuple[Array, Array]:
        design = self._design[windows].reshape(-1, len(self.mean))
        weighted = design.T * self._weights[windows].ravel()
        return weighted @ design, weighted @ self._target[windows].ravel()


def _windows_per_error(residual: Array) -> Array:
    """How many windows of each signal count as one: 1 + 2 Σ r over its autocorrelations r."""
    power = np.sum(residual**2, axis=0) + 1e-300
    lagged = [np.sum(residual[lag:] * residual[:-lag], axis=0) for lag in range(1, _LAGS + 1)]
    return np.asarray(1 + 2 * np.maximum(lagged, 0).sum(axis=0) / power)
