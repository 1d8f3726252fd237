"""Robust, bounded least squares that learns its noise levels and its priors' widths.

Widths follow MacKay's evidence updates. Rows are reweighted so that gross errors drop out, while
ordinary ones keep their full weight, as the intervals assume.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special
from scipy.linalg import lapack

from flexkin_ros.arrays import Array
from flexkin_ros.errors import ConvergenceError
from flexkin_ros.identification.unknowns import Unknown

_USUAL_NOISE = 1e-4  # rad, or that share of the robot's size
_LEAST_NOISE = 1e-6  # likewise
_LEAST_OUTLIER = 1e-5  # likewise: smaller misses are never held against a row
_OUTLIER_CHANCE = 1e-4
_FEWEST_SPARE = 3  # equations beyond the unknowns, to tell the noise from
_PRIOR_WEIGHT = 2  # an unknown's `typical` width counts as this many observations
_PASSES = 25
_GENTLE_PASSES = 3


@dataclass(frozen=True, eq=False)
class Channel:
    """Residual columns that share a unit and a noise level. `scale` counts as one radian."""

    name: str
    unit: str
    scale: float
    columns: Array


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Measured minus predicted, NaN where not measured, and the prediction's derivatives."""

    residual: Array
    jacobian: Array

    def after(self, step: Array) -> Array:
        """The residual that a step should leave."""
        return self.residual - self.jacobian @ step


@dataclass(frozen=True, eq=False)
class Beliefs:
    """The prior width of each unknown, the noise of each channel, and each row's weight in it."""

    spread: Array
    noise: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Posterior:
    """The best `step` for all unknowns, and how much of it is the `push` of the bounds.

    `covariance` and each channel's `information` are for the free ones, in units of their prior
    widths. `spare` counts the equations left over.
    """

    step: Array
    push: Array
    free: Array
    covariance: Array
    information: list[Array]
    beliefs: Beliefs
    spare: Array


def surprise(residual: Array, channel: Channel, used: float = 0.0) -> Array:
    """Each row's miss as a multiple of the largest that the noise of most rows explains.

    `used` is the number of equations that fitting took from them.
    """
    part = residual[:, channel.columns]
    counts = np.isfinite(part).sum(axis=1)
    squares = np.nansum(part**2, axis=1)
    spare = counts.sum() - used
    if spare < 2 * _FEWEST_SPARE:
        return np.zeros(len(part))
    variance = np.median(squares[counts > 0] / special.chdtri(counts[counts > 0], 0.5))
    variance = max(variance * counts.sum() / spare, (_LEAST_OUTLIER * channel.scale) ** 2)
    # An F quantile, since few rows tell the variance only roughly.
    counts = np.maximum(counts, 1)
    return np.sqrt(
        squares / (variance * counts * special.fdtri(counts, spare, 1 - _OUTLIER_CHANCE))
    )


def whitened(
    residual: Array, effects: Array, channels: Sequence[Channel], beliefs: Beliefs
) -> list[Array]:
    """For each channel, a row of `effects` for each number that was measured, over its noise.

    `effects` has the shape of `residual`, and a further axis.
    """
    parts = []
    for channel, noise, weights in zip(channels, beliefs.noise, beliefs.weights.T, strict=True):
        rows, columns = np.nonzero(np.isfinite(residual[:, channel.columns]))
        part = effects[rows, channel.columns[columns]]
        part *= np.sqrt(weights[rows, None]) / noise
        parts.append(part)
    return parts


class Regression:
    """Solves linearised problems for these unknowns and channels."""

    def __init__(self, unknowns: Sequence[Unknown], channels: Sequence[Channel]) -> None:
        self.channels = list(channels)
        self.mean = np.array([u.mean for u in unknowns])
        self._spread = np.array([u.spread for u in unknowns])
        self._typical = np.array([u.typical for u in unknowns])
        self._widest = np.array([u.widest for u in unknowns])
        self._lower = np.array([u.lower for u in unknowns])
        self._family = np.unique([u.family for u in unknowns], return_inverse=True)[1]
        self._scales = np.array([channel.scale for channel in channels])

    def first_beliefs(self, residual: Array) -> Beliefs:
        typical = [np.nanmedian(np.abs(residual[:, c.columns])) for c in self.channels]
        noise = np.maximum(0.1 * np.array(typical), _USUAL_NOISE * self._scales)
        surprises = np.transpose([surprise(residual, channel) for channel in self.channels])
        return Beliefs(self._spread, noise, 1 / np.maximum(surprises, 1))

    def solve(
        self, problem: Linearisation, values: Array, free: Array, beliefs: Beliefs
    ) -> Posterior:
        """The most probable step from `values` within the bounds. Only `free` unknowns move."""
        spread = beliefs.spread[free]
        start = (values - self.mean)[free] / spread
        lower = (self._lower - self.mean)[free] / spread
        designs = whitened(problem.residual, problem.jacobian, self.channels, beliefs)
        misses = whitened(problem.residual, problem.residual[..., None], self.channels, beliefs)
        gradient = -start
        information = []
        for design, miss in zip(designs, misses, strict=True):
            scaled = design.compress(free, axis=1)
            scaled *= spread
            gradient = gradient + scaled.T @ miss[:, 0]
            information.append(scaled.T @ scaled)
        counts = [
            weights @ np.isfinite(problem.residual[:, channel.columns]).sum(axis=1)
            for channel, weights in zip(self.channels, beliefs.weights.T, strict=True)
        ]
        covariance = _inverse(sum(information, np.eye(len(spread))))
        step, push = np.zeros((2, len(values)))
        unbounded = start + covariance @ gradient
        best = _bounded(unbounded, covariance, lower)
        step[free] = (best - start) * spread
        push[free] = (best - unbounded) * spread
        spare = np.array(counts) - [np.sum(covariance * part) for part in information]
        return Posterior(step, push, free, covariance, information, beliefs, np.maximum(spare, 0))

    def learn(
        self, problem: Linearisation, values: Array, free: Array, beliefs: Beliefs, gently: bool
    ) -> Posterior:
        """`solve`, revising the beliefs until they settle.

        `gently` starts with Huber's convex weights, so that rows which only the new unknowns can
        explain are not given up as outliers.
        """
        for count in range(_PASSES):
            posterior = self.solve(problem, values, free, beliefs)
            gentle = gently and count < _GENTLE_PASSES
            old = beliefs
            beliefs = self._revise(problem, values, posterior, 1 if gentle else 4)
            ratios = np.concatenate([beliefs.spread / old.spread, beliefs.noise / old.noise])
            change = max(np.abs(np.log(ratios)).max(), np.abs(beliefs.weights - old.weights).max())
            if change < 0.04 and not gentle:
                break
        return posterior

    def cross_validate(
        self, problem: Linearisation, values: Array, posterior: Posterior, folds: Array
    ) -> Array:
        """Each row's residual when the rows of its fold are left out of the fit."""
        residual = problem.residual.copy()
        for fold in np.unique(folds):
            out = folds == fold
            beliefs = posterior.beliefs
            without = replace(beliefs, weights=beliefs.weights * ~out[:, None])
            step = self.solve(problem, values, posterior.free, without).step
            residual[out] = problem.after(step)[out]
        return residual

    def _revise(
        self, problem: Linearisation, values: Array, posterior: Posterior, power: int
    ) -> Beliefs:
        residual = problem.after(posterior.step)
        free = posterior.free
        noise = []
        weights = []
        for k, channel in enumerate(self.channels):
            used = np.sum(posterior.covariance * posterior.information[k])
            weights.append(np.maximum(surprise(residual, channel, used), 1) ** -power)
            part = residual[:, channel.columns]
            spare = max(0, weights[k] @ np.isfinite(part).sum(axis=1) - used)
            assumed = max(0, _FEWEST_SPARE - spare)
            squares = weights[k] @ np.nansum(part**2, axis=1)
            squares += assumed * (_USUAL_NOISE * channel.scale) ** 2
            noise.append(max(np.sqrt(squares / (spare + assumed)), _LEAST_NOISE * channel.scale))
        family = self._family[free]
        spread = posterior.beliefs.spread.copy()
        squares = np.bincount(family, (values + posterior.step - self.mean)[free] ** 2)[family]
        seen = np.bincount(family, np.clip(1 - np.diag(posterior.covariance), 0, 1))[family]
        squares = squares + _PRIOR_WEIGHT * self._typical[free] ** 2
        spread[free] = np.minimum(np.sqrt(squares / (seen + _PRIOR_WEIGHT)), self._widest[free])
        return Beliefs(spread, np.array(noise), np.transpose(weights))


def conditional_deviations(covariance: Array) -> Array:
    """The standard deviation of each unknown if all the others were known."""
    return np.diag(_inverse(covariance)) ** -0.5


def _inverse(matrix: Array) -> Array:
    """Of a positive definite matrix that is badly scaled, and may be singular to rounding."""
    if not matrix.size:
        return matrix
    scale = np.outer(*[np.diag(matrix) ** -0.5] * 2)
    for jitter in np.logspace(-13, -3, 6):
        root, failed = lapack.dpotrf(matrix * scale + jitter * np.eye(len(matrix)))
        if not failed:
            upper = lapack.dpotri(root)[0]
            return (upper + np.triu(upper, 1).T) * scale
    raise ConvergenceError("the measurements are too large to compute with; check their units")


def _bounded(mean: Array, covariance: Array, lower: Array) -> Array:
    """The most probable point of a normal distribution that is not below `lower`."""
    if (mean >= lower).all():
        return mean
    bound = np.flatnonzero(np.isfinite(lower))
    scale = np.sqrt(np.diag(covariance)[bound])
    variances, axes = np.linalg.eigh(covariance[np.ix_(bound, bound)] / np.outer(scale, scale))
    whiten = axes.T / np.sqrt(np.maximum(variances, 1e-14))[:, None]
    room = (mean - lower)[bound] / scale
    held = bound[optimize.nnls(whiten, whiten @ room, maxiter=50 * len(bound))[0] == 0]
    pull = _inverse(covariance[np.ix_(held, held)]) @ (lower - mean)[held]
    best = np.maximum(mean + covariance[:, held] @ pull, lower)
    best[held] = lower[held]
    return best
