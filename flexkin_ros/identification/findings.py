"""What a fit shows: intervals, what cannot be told apart, and the error on held-out rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.sparse.csgraph import connected_components

from flexkin_ros.arrays import Array
from flexkin_ros.identification.fitting import Fit, Fitter
from flexkin_ros.identification.prediction import FRAME_ROLES, SETUP_ROLES, Predictor
from flexkin_ros.identification.regression import Channel, Posterior, conditional_deviations
from flexkin_ros.identification.unknowns import NUISANCE
from flexkin_ros.identification.writing import stiffness_of

CONFIDENCE = 0.95
_WORTHWHILE = 0.95  # of the nominal error
_PRIOR_SHARE = 0.3  # of a variance: with more than this from the priors, the data do not set it
_NARROW = 0.2  # of a compliance
_TOOL_LENGTH = 0.1  # of the robot's size, or rad
_LOCATED = 5e-3  # likewise
_SIGNIFICANT = 2  # standard errors
_ROUNDING = 1e-7  # rad, or that share of the robot's size
_FEWEST_DOF = 3  # of Student's t
_LEAST_COMPLIANCE = 0.02  # of its prior's width
_UNCERTAIN = 0.3  # the relative standard deviation from which an unknown is poorly known
_INFLATED = 3  # times the deviation that it would have if the others were known
_CORRELATED = 0.7  # the correlation that links two unknowns
_NEAR_STRONGEST = 0.9  # or else this share of an unknown's strongest correlation


@dataclass(frozen=True)
class Estimate:
    """A parameter in SI units, with its interval. A rigid stiffness is infinite.

    `status` is "fitted"; "shared" if the data fix only its combination with others; or "kept" if
    they give no reason to change it. Unless it is `determined`, only the prior would bound it, and
    the interval is every value that it can have.
    """

    name: str
    unit: str
    nominal: float
    value: float
    lower: float
    upper: float
    status: str
    determined: bool


@dataclass(frozen=True, eq=False)
class Station:
    """The robot's `base` in the frame of one set-up of the instrument, the plane or the anchor.

    `half_widths` and `determined` have an entry for each of the frame's degrees of freedom.
    """

    label: str
    base: Array
    half_widths: Array
    determined: Array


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
        """Whether the fit gains something worth having, and more than chance would."""
        before = self.before[~self.suspect]
        after = self.after[~self.suspect]
        if not len(before):
            return False
        gains = before - after
        is_chance = (
            len(gains) > 1 and gains.mean() <= _SIGNIFICANT * gains.std(ddof=1) / len(gains) ** 0.5
        )
        needed = _WORTHWHILE * _rms(before) - _ROUNDING * self.channel.scale
        return _rms(after) < needed and not is_chance


def half_widths(posterior: Posterior) -> Array:
    """Half the width of each unknown's interval, by Student's t; zero if it was not free."""
    quantile = special.stdtrit(max(posterior.residual_dof.sum(), _FEWEST_DOF), (1 + CONFIDENCE) / 2)
    widths = np.zeros(len(posterior.free))
    widths[posterior.free] = np.sqrt(np.diag(posterior.covariance))
    return quantile * widths * posterior.hyperparameters.prior_std


def with_all_free(fitter: Fitter, full: Fit) -> Fit:
    """The fit with every unknown free, from which every interval is drawn.

    The held unknowns are free again, but seen by no row. A tool's prior is narrow while fitting,
    so that noise does not move it; here it is as wide as tools are long.
    """
    predictor = fitter.predictor
    hyperparameters = full.posterior.hyperparameters
    absorbed = fitter.visibility(full.problem, hyperparameters).absorbed
    jacobian = full.problem.jacobian.copy()
    tools = np.isin(predictor.roles, ["tool", "marker"])
    for held in (fitter.held & tools, fitter.held & ~tools):  # a tool can absorb the others
        jacobian[..., held] = jacobian @ absorbed[:, held]
    jacobian[..., fitter.unloaded] = 0
    prior_std = np.maximum(
        hyperparameters.prior_std * ~(tools & fitter.held), tools * _TOOL_LENGTH * predictor.scales
    )
    posterior = fitter.regression.solve(
        replace(full.problem, jacobian=jacobian),
        full.guess.values,
        full.posterior.free | fitter.held,
        replace(hyperparameters, prior_std=prior_std),
    )
    return Fit(predictor.moved(full.guess, posterior.step), full.problem, posterior)


def determined(predictor: Predictor, posterior: Posterior) -> Array:
    """Which unknowns owe their intervals to the data, and not to the priors.

    In units of the priors, the covariance C is (I + information)^-1, and the prior of unknown j
    contributes C_kj^2 to the variance C_kk. A robot's geometry is known to its tolerances, so
    those priors count against the geometry alone.
    """
    tolerances = np.isin(predictor.roles[posterior.free], ["geometry", "transmission"])
    counted = tolerances[:, None] | ~tolerances
    from_priors = np.sum(posterior.covariance**2 * counted, axis=1)
    found = np.zeros_like(posterior.free)
    found[posterior.free] = from_priors < _PRIOR_SHARE * np.diag(posterior.covariance)
    # A point or a frame that is known this closely is determined, whatever share the priors have.
    located = posterior.free & (half_widths(posterior) < _LOCATED * predictor.scales)
    return found | (located & np.isin(predictor.roles, [*SETUP_ROLES, "tool"]))


def estimates(
    predictor: Predictor, full: Fit, final: Fit, shared: list[list[str]]
) -> list[Estimate]:
    """The final values, with the intervals of the fit in which every unknown was free."""
    found = []
    widths = half_widths(full.posterior)
    known = determined(predictor, full.posterior)
    for k, unknown in enumerate(predictor.unknowns):
        if unknown.role in (*FRAME_ROLES, "transmission"):
            continue
        if unknown.role == NUISANCE and not final.posterior.free[k]:
            continue
        value = final.guess.values[k]
        # Intervals have their stated coverage only if they are centred on the unbounded estimate.
        middle = full.guess.values[k] - full.posterior.bound_shift[k]
        if unknown.role == "stiffness" and 0 < widths[k] < _NARROW * middle:
            known[k] = True  # the interval is narrow even though the other priors are wide
        margin = widths[k] / 4  # so that an estimate far beyond its bound does not look certain
        lower = max(min(middle - widths[k], value - margin) if known[k] else -np.inf, unknown.lower)
        upper = max(middle + widths[k], value + margin) if known[k] else np.inf
        numbers = [unknown.mean, value, lower, upper]
        if unknown.role == "stiffness":
            numbers = [stiffness_of(unknown, c) for c in (unknown.mean, value, upper, lower)]
            numbers[3] = numbers[3] if known[k] else np.inf
        status = "shared" if any(unknown.name in names for names in shared) else "fitted"
        status = status if final.posterior.free[k] else "kept"
        nominal, value, lower, upper = map(float, numbers)
        found.append(
            Estimate(
                unknown.name, unknown.unit, nominal, value, lower, upper, status, bool(known[k])
            )
        )
    return found


def allowing_for(estimate: Estimate, scatter: dict[str, float]) -> Estimate:
    """A backlash whose interval also holds the play in which its link scatters evenly."""
    joint, _, key = estimate.name.rpartition(".")
    if key != "backlash" or joint not in scatter:
        return estimate
    width = 12**0.5 * scatter[joint]  # of the uniform distribution with that standard deviation
    return replace(estimate, upper=float(np.hypot(estimate.upper, width)))


def stations(predictor: Predictor, full: Fit, final: Fit) -> list[Station]:
    """Where each station was found to be."""
    widths = half_widths(full.posterior)
    known = determined(predictor, full.posterior)
    return [
        Station(label, final.guess.bases[label], widths[k], known[k])
        for label, k in predictor.owned("instrument").items()
    ]


def inseparable(predictor: Predictor, fit: Fit) -> list[list[str]]:
    """Sets of unknowns, each of which the data would fix if it knew the others."""
    posterior = fit.posterior
    index = np.flatnonzero(posterior.free)
    named = predictor.roles[index] != "transmission"
    index = index[named]
    covariance = posterior.covariance[np.ix_(named, named)]
    if len(index) < 2:
        return []
    deviations = np.sqrt(np.diag(covariance))
    # A compliance is known well if it is against its own size; anything else, against its prior.
    own = np.maximum(
        fit.guess.values[index] / posterior.hyperparameters.prior_std[index], _LEAST_COMPLIANCE
    )
    is_uncertain = deviations > _UNCERTAIN * np.where(predictor.roles[index] == "stiffness", own, 1)
    is_uncertain &= deviations > _INFLATED * conditional_deviations(covariance)
    correlation = np.abs(covariance / np.outer(deviations, deviations) - np.eye(len(index)))
    threshold = np.minimum(_CORRELATED, _NEAR_STRONGEST * correlation.max(axis=1))
    links = is_uncertain[:, None] & (correlation >= threshold[:, None])
    count, labels = connected_components(links, directed=False)
    sets = ([predictor.unknowns[k].name for k in index[labels == label]] for label in range(count))
    return [names for names in sets if len(names) > 1]


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2))) if len(values) else np.nan
