"""Links that come to rest anywhere in their play.

A link that no load holds may coast across its play as the motor brakes. The rows then err along
that joint's motion far more than across it. With M the effect of the loose joints on a row and s
their scatter, the row's covariance is

    C = diag(noise^2) + M diag(s^2) M'

and generalised least squares keeps the scatter out of the other parameters.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.identification.backlash import is_loose
from flexkin_ros.identification.prediction import Prediction
from flexkin_ros.identification.regression import Channel, Hyperparameters

_STRONG_EVIDENCE = 6.0  # the gain in log likelihood that one more scattering joint needs
_LOG_RANGE = 5.0  # a deviation is sought within this many powers of e from its first guess


@dataclass(frozen=True, eq=False)
class Scatter:
    """The RMS scatter of the `joints` that have one, in rad or m, and for each row the matrix that
    leaves its residual with independent errors, in the same units."""

    joints: dict[str, float]
    whitening: Array

    def apply(self, problem: Prediction) -> Prediction:
        """The problem with independent errors."""
        equilibria = tuple(
            replace(s, by_motor=self.whitening @ s.by_motor) for s in problem.equilibria
        )
        residual = _transformed(self.whitening, problem.residual)
        return Prediction(residual, self.whitening @ problem.jacobian, equilibria)

    def undo(self, residual: Array) -> Array:
        """A residual of the problem that `apply` gave, as it was measured."""
        return _transformed(np.linalg.inv(self.whitening), residual)


def find_scatter(
    description: Description,
    problem: Prediction,
    channels: Sequence[Channel],
    hyperparameters: Hyperparameters,
) -> Scatter | None:
    """The most likely scatter of the joints that clearly have one, chosen one by one."""
    likelihood = _Likelihood(description, problem, channels, hyperparameters)
    chosen: list[int] = []
    cost, logs = likelihood.best(chosen)
    while others := [k for k in likelihood.loose_joints if k not in chosen]:
        trials = {joint: likelihood.best([*chosen, joint]) for joint in others}
        joint = min(trials, key=lambda k: trials[k][0])
        if cost - trials[joint][0] < _STRONG_EVIDENCE:
            break
        chosen.append(joint)
        cost, logs = trials[joint]
    if not chosen:
        return None
    noise, scatter, covariance = likelihood.covariance(chosen, logs)
    variances, axes = np.linalg.eigh(covariance)
    inverse_root = axes / np.sqrt(variances[:, None]) @ axes.transpose(0, 2, 1)
    names = [description.actuated[joint] for joint in chosen]
    return Scatter(
        dict(zip(names, scatter.tolist(), strict=True)), noise[:, None] * inverse_root / noise
    )


class _Likelihood:
    """The Gaussian likelihood of the rows' residuals r: -log L = Σ (rᵀ C⁻¹ r + log det C) / 2.

    Its arguments, `logs`, are the logarithms of factors on first guesses: of each channel's noise,
    and then of the chosen joints' scatter.
    """

    def __init__(
        self,
        description: Description,
        problem: Prediction,
        channels: Sequence[Channel],
        hyperparameters: Hyperparameters,
    ) -> None:
        self._channels = channels
        self._first_noise = hyperparameters.noise
        self._weights = hyperparameters.weights.min(axis=1)
        self._measured = np.isfinite(problem.residual)
        self._residual = np.nan_to_num(problem.residual)
        self._effects = [
            s.by_motor
            * self._measured[..., None]
            * is_loose(description, s.efforts, s.load)[:, None]
            for s in problem.equilibria
        ]
        noise = self._noise(np.zeros(len(channels)))
        squares = np.sum((np.array(self._effects) / noise[:, None]) ** 2, axis=(0, 2)).max(axis=0)
        self.loose_joints = np.flatnonzero(squares > 1).tolist()
        self._first_scatter = np.maximum(squares, 1) ** -0.5

    def best(self, joints: list[int]) -> tuple[float, Array]:
        """The least negative log likelihood with those joints scattering, and where it is."""
        start = np.zeros(len(self._channels) + len(joints))
        bounds = [(-_LOG_RANGE, _LOG_RANGE)] * len(start)
        found = optimize.minimize(self._cost, start, (joints,), bounds=bounds, tol=1e-4)
        return float(found.fun), found.x

    def covariance(self, joints: list[int], logs: Array) -> tuple[Array, Array, Array]:
        """Each column's noise, the joints' scatter, and each row's C in units of the noise."""
        noise = self._noise(logs[: len(self._channels)])
        scatter = self._first_scatter[joints] * np.exp(logs[len(self._channels) :])
        effects = np.dstack([effect[..., joints] * scatter for effect in self._effects])
        effects /= noise[:, None]
        return noise, scatter, np.eye(len(noise)) + effects @ effects.transpose(0, 2, 1)

    def _noise(self, logs: Array) -> Array:
        noise = np.ones(self._residual.shape[1])
        for channel, level in zip(self._channels, self._first_noise * np.exp(logs), strict=True):
            noise[channel.columns] = level
        return noise

    def _cost(self, logs: Array, joints: list[int]) -> float:
        noise, _, covariance = self.covariance(joints, logs)
        scaled = self._residual / noise
        squares = np.sum(scaled * np.linalg.solve(covariance, scaled[..., None])[..., 0], axis=1)
        growth = np.log(noise / self._noise(np.zeros(len(self._channels))))
        log_determinants = np.linalg.slogdet(covariance)[1] + 2 * self._measured @ growth
        return float(self._weights @ (squares + log_determinants)) / 2


def _transformed(matrices: Array, residual: Array) -> Array:
    mixed = np.einsum("rij,rj->ri", matrices, np.nan_to_num(residual))
    return np.where(np.isnan(residual), np.nan, mixed)
