"""Which of a fit's unknowns only noise has moved."""

from __future__ import annotations

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.identification.regression import Posterior, conditional_deviations
from flexkin_ros.identification.unknowns import DOUBT

_UNSEEN = 0.1  # the data's information on an unknown, as a share of its prior's


def idle_unknowns(roles: Array, nominal: Array, values: Array, posterior: Posterior) -> list[Array]:
    """Choices of unknowns to leave alone, from the most eager to the most cautious."""
    free = posterior.free
    idle = np.zeros_like(free)
    idle[free] = np.diag(sum(posterior.information)) < _UNSEEN
    idle &= np.isin(roles, ["geometry", "tool", "mass", "sensor", DOUBT, "backlash"])
    springs = free & (roles == "stiffness")
    block = posterior.covariance[np.ix_(springs[free], springs[free])]
    spread = posterior.beliefs.spread[springs]
    given = nominal[springs]
    change = values[springs] - given
    # With the other springs known, so that two which share one sag both keep their part.
    doubt = conditional_deviations(block) * spread
    idle[springs] = (doubt > 0.1 * given) & (np.abs(change) < 2 * doubt)
    eager = idle.copy()  # nor should a described spring become nearly rigid on weak evidence
    eager[springs] |= (-change > given / 2) & (-change < 2.5 * np.diag(block) ** 0.5 * spread)
    # A tool that barely turns, as a gantry's, trades its offset with the instrument's place.
    deviation = np.zeros(len(free))
    deviation[free] = np.diag(posterior.covariance) ** 0.5 * posterior.beliefs.spread[free]
    insignificant = abs(values - nominal) < 2 * deviation
    eager |= insignificant & np.isin(roles, ["tool", "zero", "backlash"])
    doubts = insignificant & (roles == DOUBT)
    return [eager | doubts, eager, idle] if doubts.any() else [eager, idle]
