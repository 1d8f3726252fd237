"""Robust, bounded least squares that learns its noise levels and its priors' widths.

With residuals r, their Jacobian J, row weights w, noise levels n, and normal priors of mean m and
standard deviation s, a step d from the values p minimises

    Σ w (r - J d)² / n² + Σ (p + d - m)² / s²

n and s follow the evidence updates of MacKay, "Bayesian Interpolation" (Neural Computation, 1992):
each variance is a sum of squares over its effective number of degrees of freedom. The weights come
from iteratively reweighted least squares. Gross errors drop out, while ordinary rows keep their
full weight, as the intervals assume.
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
_OUTLIER_CHANCE = 1e-4  # that a row with ordinary noise is taken for an outlier
_FEWEST_DOF = 3  # residual degrees of freedom that it takes to estimate the noise
_PRIOR_WEIGHT = 2  # an unknown's `typical` width counts as this many observations
_PASSES = 25
_CONVEX_PASSES = 3
_FIRST_NOISE_SHARE = 0.1  # of the median miss
_HUBER_POWER = 1
_REDESCENDING_POWER = 4
_SETTLED = 0.04  # the largest relative change of a hyperparameter that ends the passes
_JITTERS = np.logspace(-13, -3, 6)  # added to the scaled diagonal, in turn
_LEAST_VARIANCE = 1e-14
_NNLS_STEPS = 50  # for each bound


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
class Hyperparameters:
    """The prior width of each unknown, the noise of each channel, and each row's weight in it."""

    prior_std: Array
    noise: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Posterior:
    """The best `step` for all unknowns, of which `bound_shift` is the part that the bounds force.

    `covariance` and each channel's `information` are for the free ones, in units of their prior
    widths. `residual_dof` is each channel's residual degrees of freedom.
    """

    step: Array
    bound_shift: Array
    free: Array
    covariance: Array
    information: list[Array]
    hyperparameters: Hyperparameters
    residual_dof: Array


def outlier_score(residual: Array, channel: Channel, fitted_dof: float = 0.0) -> Array:
    """Each row's miss as a multiple of the largest that the noise of most rows explains.

    `fitted_dof` is the number of degrees of freedom that fitting took from them.
    """
    part = residual[:, channel.columns]
    counts = np.isfinite(part).sum(axis=1)
    squares = np.nansum(part**2, axis=1)
    residual_dof = counts.sum() - fitted_dof
    if residual_dof < 2 * _FEWEST_DOF:
        return np.zeros(len(part))
    # A robust variance: the median of each row's square over the median of its chi-square.
    variance = np.median(squares[counts > 0] / special.chdtri(counts[counts > 0], 0.5))
    variance = max(variance * counts.sum() / residual_dof, (_LEAST_OUTLIER * channel.scale) ** 2)
    # An F quantile, since few rows tell the variance only roughly.
    counts = np.maximum(counts, 1)
    return np.sqrt(
        squares / (variance * counts * special.fdtri(counts, residual_dof, 1 - _OUTLIER_CHANCE))
    )


def whitened(
    residual: Array, effects: Array, channels: Sequence[Channel], hyperparameters: Hyperparameters
) -> list[Array]:
    """For each channel, a row of `effects` for each number that was measured, over its noise.

    `effects` has the shape of `residual`, and a further axis.
    """
    parts = []
    for channel, noise, weights in zip(
        channels, hyperparameters.noise, hyperparameters.weights.T, strict=True
    ):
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
        self._prior_std = np.array([u.prior_std for u in unknowns])
        self._typical = np.array([u.typical for u in unknowns])
        self._widest = np.array([u.widest for u in unknowns])
        self._lower = np.array([u.lower for u in unknowns])
        self._family = np.unique([u.family for u in unknowns], return_inverse=True)[1]
        self._scales = np.array([channel.scale for channel in channels])

    def first_hyperparameters(self, residual: Array) -> Hyperparameters:
        """Where learning starts: the priors' first widths, and a noise well under the misses."""
        typical = [np.nanmedian(np.abs(residual[:, c.columns])) for c in self.channels]
        noise = np.maximum(_FIRST_NOISE_SHARE * np.array(typical), _USUAL_NOISE * self._scales)
        scores = np.transpose([outlier_score(residual, channel) for channel in self.channels])
        return Hyperparameters(self._prior_std, noise, 1 / np.maximum(scores, 1))

    def solve(
        self, problem: Linearisation, values: Array, free: Array, hyperparameters: Hyperparameters
    ) -> Posterior:
        """The most probable step from `values` within the bounds. Only `free` unknowns move."""
        prior_std = hyperparameters.prior_std[free]
        start = (values - self.mean)[free] / prior_std
        lower = (self._lower - self.mean)[free] / prior_std
        designs = whitened(problem.residual, problem.jacobian, self.channels, hyperparameters)
        misses = whitened(
            problem.residual, problem.residual[..., None], self.channels, hyperparameters
        )
        gradient = -start
        information = []
        for design, miss in zip(designs, misses, strict=True):
            scaled = design.compress(free, axis=1)
            scaled *= prior_std
            gradient = gradient + scaled.T @ miss[:, 0]
            information.append(scaled.T @ scaled)
        counts = [
            weights @ np.isfinite(problem.residual[:, channel.columns]).sum(axis=1)
            for channel, weights in zip(self.channels, hyperparameters.weights.T, strict=True)
        ]
        covariance = _inverse(sum(information, np.eye(len(prior_std))))
        step = np.zeros(len(values))
        bound_shift = np.zeros(len(values))
        unbounded = start + covariance @ gradient
        best = _bounded(unbounded, covariance, lower)
        step[free] = (best - start) * prior_std
        bound_shift[free] = (best - unbounded) * prior_std
        residual_dof = np.array(counts) - [np.sum(covariance * part) for part in information]
        return Posterior(
            step,
            bound_shift,
            free,
            covariance,
            information,
            hyperparameters,
            np.maximum(residual_dof, 0),
        )

    def learn(
        self,
        problem: Linearisation,
        values: Array,
        free: Array,
        hyperparameters: Hyperparameters,
        convex_start: bool,
    ) -> Posterior:
        """`solve`, revising the hyperparameters until they settle.

        `convex_start` begins with Huber's weights, so that rows which only the new unknowns can
        explain are not given up as outliers.
        """
        for count in range(_PASSES):
            posterior = self.solve(problem, values, free, hyperparameters)
            is_convex = convex_start and count < _CONVEX_PASSES
            old = hyperparameters
            hyperparameters = self._revise(
                problem, values, posterior, _HUBER_POWER if is_convex else _REDESCENDING_POWER
            )
            ratios = np.concatenate(
                [hyperparameters.prior_std / old.prior_std, hyperparameters.noise / old.noise]
            )
            change = max(
                np.abs(np.log(ratios)).max(), np.abs(hyperparameters.weights - old.weights).max()
            )
            if change < _SETTLED and not is_convex:
                break
        return posterior

    def cross_validate(
        self, problem: Linearisation, values: Array, posterior: Posterior, folds: Array
    ) -> Array:
        """Each row's residual when the rows of its fold are left out of the fit."""
        residual = problem.residual.copy()
        for fold in np.unique(folds):
            out = folds == fold
            hyperparameters = posterior.hyperparameters
            without = replace(hyperparameters, weights=hyperparameters.weights * ~out[:, None])
            step = self.solve(problem, values, posterior.free, without).step
            residual[out] = problem.after(step)[out]
        return residual

    def _revise(
        self, problem: Linearisation, values: Array, posterior: Posterior, power: int
    ) -> Hyperparameters:
        """One evidence update. A row's weight is its outlier score, if over 1, to the `-power`."""
        residual = problem.after(posterior.step)
        free = posterior.free
        noise = []
        weights = []
        for k, channel in enumerate(self.channels):
            fitted_dof = np.sum(posterior.covariance * posterior.information[k])
            weights.append(np.maximum(outlier_score(residual, channel, fitted_dof), 1) ** -power)
            part = residual[:, channel.columns]
            residual_dof = max(0, weights[k] @ np.isfinite(part).sum(axis=1) - fitted_dof)
            assumed = max(0, _FEWEST_DOF - residual_dof)
            squares = weights[k] @ np.nansum(part**2, axis=1)
            squares += assumed * (_USUAL_NOISE * channel.scale) ** 2
            noise.append(
                max(np.sqrt(squares / (residual_dof + assumed)), _LEAST_NOISE * channel.scale)
            )
        family = self._family[free]
        prior_std = posterior.hyperparameters.prior_std.copy()
        squares = np.bincount(family, (values + posterior.step - self.mean)[free] ** 2)[family]
        effective_count = np.bincount(family, np.clip(1 - np.diag(posterior.covariance), 0, 1))[
            family
        ]
        squares = squares + _PRIOR_WEIGHT * self._typical[free] ** 2
        prior_std[free] = np.minimum(
            np.sqrt(squares / (effective_count + _PRIOR_WEIGHT)), self._widest[free]
        )
        return Hyperparameters(prior_std, np.array(noise), np.transpose(weights))


def conditional_deviations(covariance: Array) -> Array:
    """The standard deviation of each unknown if all the others were known."""
    return np.diag(_inverse(covariance)) ** -0.5


def _inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix that may be badly scaled or nearly singular."""
    if not matrix.size:
        return matrix
    inverse_roots = np.diag(matrix) ** -0.5
    scale = np.outer(inverse_roots, inverse_roots)
    for jitter in _JITTERS:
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
    whiten = axes.T / np.sqrt(np.maximum(variances, _LEAST_VARIANCE))[:, None]
    room = (mean - lower)[bound] / scale
    # Non-negative least squares finds the active bounds.
    slack = optimize.nnls(whiten, whiten @ room, maxiter=_NNLS_STEPS * len(bound))[0]
    held = bound[slack == 0]
    multipliers = _inverse(covariance[np.ix_(held, held)]) @ (lower - mean)[held]
    best = np.maximum(mean + covariance[:, held] @ multipliers, lower)
    best[held] = lower[held]
    return best
