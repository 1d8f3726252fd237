"""What a fit shows: intervals, what cannot be told apart, and the error on held-out rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.sparse.csgraph import connected_components

from flexkin_ros.arrays import Array
from flexkin_ros.identification.fitting import Fit
from flexkin_ros.identification.prediction import Predictor, stiffness_of
from flexkin_ros.identification.regression import Channel, Posterior, conditional_deviations

CONFIDENCE = 0.95
_WORTHWHILE = 0.95  # of the nominal error


@dataclass(frozen=True)
class Estimate:
    """A parameter in SI units, with its interval. A rigid stiffness is infinite.

    `status` is "fitted"; "shared" if the data fix only its combination with others; or "kept" if
    they give no reason to change it.
    """

    name: str
    unit: str
    nominal: float
    value: float
    lower: float
    upper: float
    status: str


@dataclass(frozen=True, eq=False)
class Errors:
    """Each row's miss in one channel, of the nominal and of the fitted robot; NaN if unmeasured."""

    channel: Channel
    rows: Array
    before: Array
    after: Array
    suspect: Array

    @classmethod
    def of(cls, channel: Channel, rows: Array, residuals: list[Array], suspects: Array) -> Errors:
        """From the residuals before and after, and the numbers of the suspect rows."""
        parts = [residual[:, channel.columns] for residual in residuals]
        seen = np.isfinite(parts[0]).any(axis=1)
        before, after = (np.nansum(part[seen] ** 2, axis=1) ** 0.5 for part in parts)
        return cls(channel, rows[seen], before, after, np.isin(rows[seen], suspects))

    def summary(self, which: str) -> dict[str, float]:
        """Statistics of "before" or "after"."""
        misses = getattr(self, which)
        return {
            "rms": _rms(misses),
            "median": float(np.median(misses)),
            "max": float(misses.max()),
            "rms_without_suspects": _rms(misses[~self.suspect]),
        }

    @property
    def improved(self) -> bool:
        """Whether the fit gains something worth having, and more than luck would."""
        before, after = self.before[~self.suspect], self.after[~self.suspect]
        gains = before - after
        lucky = len(gains) > 1 and gains.mean() <= 2 * gains.std(ddof=1) / len(gains) ** 0.5
        return _rms(after) < _WORTHWHILE * _rms(before) - 1e-7 * self.channel.scale and not lucky


def half_widths(posterior: Posterior) -> Array:
    """Half the width of each unknown's interval; zero for those that were not free."""
    quantile = special.stdtrit(max(posterior.spare.sum(), 3), (1 + CONFIDENCE) / 2)
    widths = np.zeros(len(posterior.free))
    widths[posterior.free] = np.sqrt(np.diag(posterior.covariance))
    return quantile * widths * posterior.beliefs.spread


def estimates(
    predictor: Predictor, full: Fit, final: Fit, shared: list[list[str]]
) -> list[Estimate]:
    """The final values, with the intervals of the fit in which every unknown was free."""
    found, widths = [], half_widths(full.posterior)
    for k, unknown in enumerate(predictor.unknowns):
        if unknown.role in ("instrument", "target", "transmission"):
            continue
        # Only about the unbounded estimate do they hold the truth as often as they claim.
        value, middle = final.guess.values[k], full.guess.values[k] - full.posterior.push[k]
        margin = widths[k] / 4  # so that an estimate far beyond its bound does not look certain
        ends = [min(middle - widths[k], value - margin), max(middle + widths[k], value + margin)]
        numbers = [unknown.mean, value, max(ends[0], unknown.lower), ends[1]]
        if unknown.role == "stiffness":
            numbers = [stiffness_of(unknown, c) for c in (unknown.mean, value, ends[1], ends[0])]
        status = "shared" if any(unknown.name in names for names in shared) else "fitted"
        nominal, value, lower, upper = map(float, numbers)
        status = status if final.posterior.free[k] else "kept"
        found.append(Estimate(unknown.name, unknown.unit, nominal, value, lower, upper, status))
    return found


def inseparable(predictor: Predictor, fit: Fit) -> list[list[str]]:
    """Sets of unknowns, each of which the data would fix if it knew the others."""
    posterior = fit.posterior
    index = np.flatnonzero(posterior.free)
    named = predictor.roles[index] != "transmission"
    index, covariance = index[named], posterior.covariance[np.ix_(named, named)]
    if len(index) < 2:
        return []
    doubt = np.sqrt(np.diag(covariance))
    # A compliance is known well if it is against its own size; anything else, against its prior.
    own = np.maximum(fit.guess.values[index] / posterior.beliefs.spread[index], 0.02)
    vague = doubt > 0.3 * np.where(predictor.roles[index] == "stiffness", own, 1)
    vague &= doubt > 3 * conditional_deviations(covariance)
    correlation = np.abs(covariance / np.outer(doubt, doubt) - np.eye(len(index)))
    links = vague[:, None] & (
        correlation >= np.minimum(0.7, 0.9 * correlation.max(axis=1))[:, None]
    )
    count, labels = connected_components(links, directed=False)
    sets = ([predictor.unknowns[k].name for k in index[labels == label]] for label in range(count))
    return [names for names in sets if len(names) > 1]


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2))) if len(values) else np.nan
