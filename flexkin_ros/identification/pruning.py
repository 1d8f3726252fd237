"""Which of a fit's unknowns only noise has moved."""

from __future__ import annotations

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.identification.regression import Posterior, conditional_deviations
from flexkin_ros.identification.unknowns import NUISANCE

_UNSEEN = 0.1  # the data's information on an unknown, as a share of its prior's
_IMPRECISE = 0.1  # a standard deviation above this share of a compliance is imprecise
_SIGNIFICANT = 2  # standard deviations
_SIGNIFICANT_STIFFENING = 2.5  # standard deviations, to more than double a stiffness


def idle_unknowns(roles: Array, nominal: Array, values: Array, posterior: Posterior) -> list[Array]:
    """Choices of unknowns to leave alone, from the most aggressive to the most cautious."""
    free = posterior.free
    idle = np.zeros_like(free)
    idle[free] = np.diag(sum(posterior.information)) < _UNSEEN
    idle &= np.isin(roles, ["geometry", "tool", "mass", "sensor", NUISANCE, "backlash"])
    springs = free & (roles == "stiffness")
    block = posterior.covariance[np.ix_(springs[free], springs[free])]
    prior_std = posterior.hyperparameters.prior_std[springs]
    given = nominal[springs]
    change = values[springs] - given
    # The other springs count as known, so that two which share one sag both keep their part.
    conditional = conditional_deviations(block) * prior_std
    idle[springs] = (conditional > _IMPRECISE * given) & (
        np.abs(change) < _SIGNIFICANT * conditional
    )
    # A described spring should not become nearly rigid on weak evidence.
    aggressive = idle.copy()
    aggressive[springs] |= (-change > given / 2) & (
        -change < _SIGNIFICANT_STIFFENING * np.diag(block) ** 0.5 * prior_std
    )
    # A tool that barely turns, as a gantry's, trades its offset with the instrument's place.
    deviation = np.zeros(len(free))
    deviation[free] = (
        np.diag(posterior.covariance) ** 0.5 * posterior.hyperparameters.prior_std[free]
    )
    insignificant = abs(values - nominal) < _SIGNIFICANT * deviation
    aggressive |= insignificant & np.isin(roles, ["tool", "zero", "backlash"])
    nuisances = insignificant & (roles == NUISANCE)
    return [aggressive | nuisances, aggressive, idle] if nuisances.any() else [aggressive, idle]
