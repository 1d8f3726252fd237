"""The measurements that would narrow the intervals most."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.errors import ConvergenceError
from flexkin_ros.identification.fitting import Fit, Fitter
from flexkin_ros.identification.measurements import Measurements
from flexkin_ros.identification.unknowns import moving_mass
from flexkin_ros.mechanics.model import LOAD_WRENCH, PAYLOAD_MASS

_CANDIDATES = 60
_WIDER = 0.2  # rad, or that share of the robot's size, beyond the measured range of each joint
_LOOP_SHARE = 0.25  # of that: loops meet singularities soon outside their workspace
_TRIAL_WEIGHT = 0.1  # of the moving mass


@dataclass(frozen=True, eq=False)
class Suggestion:
    """Joint positions, and the weight in kg to hang on the tool there."""

    q: Array
    payload: float


def suggest(fitter: Fitter, fit: Fit, count: int) -> list[Suggestion]:
    """A greedy D-optimal choice of further measurements like those made, near where they were.

    With the covariance C and a candidate's whitened Jacobian J, each choice maximises
    det(I + J C Jᵀ), and then updates C as a Kalman filter would.
    """
    posterior = fit.posterior
    hyperparameters = posterior.hyperparameters
    channels = list(zip(fitter.regression.channels, hyperparameters.noise, strict=True))
    options = []
    for candidate in _candidates(fitter, max(_CANDIDATES, 2 * count) if count else 0):
        try:
            problem = fitter.predictor.linearise(fit.guess, candidate)
        except ConvergenceError:
            continue
        design = np.vstack([problem.jacobian[0, c.columns] / noise for c, noise in channels])
        choice = Suggestion(candidate.q[0], float(candidate.load[0, PAYLOAD_MASS]))
        options.append((choice, (design * hyperparameters.prior_std)[:, posterior.free]))
    chosen = []
    covariance = posterior.covariance
    for _ in range(min(count, len(options))):
        innovations = [
            np.eye(len(design)) + design @ covariance @ design.T for _, design in options
        ]
        best = int(np.argmax([np.linalg.slogdet(innovation)[1] for innovation in innovations]))
        choice, design = options.pop(best)
        gain = design @ covariance
        covariance = covariance - gain.T @ np.linalg.solve(innovations[best], gain)
        chosen.append(choice)
    return chosen


def _candidates(fitter: Fitter, count: int) -> list[Measurements]:
    description = fitter.predictor.description
    data = fitter.data
    low, high = joint_ranges(fitter, _WIDER * (_LOOP_SHARE if description.loops else 1))
    heaviest = data.load[:, PAYLOAD_MASS].max() or trial_weight(description)
    is_needed = np.isin(description.actuated, description.needed)
    random = np.random.default_rng(0)
    candidates = []
    for k in range(count):
        template = data.take(random.integers(len(data), size=1))
        q = np.where(is_needed, random.uniform(low, high), template.q)
        load = template.load.copy()
        load[:, PAYLOAD_MASS] = 0
        load[:, LOAD_WRENCH] = 0
        if template.unloaded_q is not None:
            template = replace(template, unloaded_q=q, unloaded_load=load.copy())
        # A deflection is always measured under load, and every second position is.
        if template.unloaded_q is not None or k % 2:
            load[:, PAYLOAD_MASS] = heaviest
        candidates.append(replace(template, q=q, load=load))
    return candidates


def joint_ranges(fitter: Fitter, margin: float) -> tuple[Array, Array]:
    """The measured range of each joint, wider by `margin` (rad, or share of the robot's size) as
    far as its limits allow."""
    description = fitter.predictor.description
    model = fitter.predictor.statics.model
    wider = margin * model.scale[model.actuated]
    ends = [fitter.data.q.min(axis=0) - wider, fitter.data.q.max(axis=0) + wider]
    low, high = np.clip(ends, description.limit("lower"), description.limit("upper"))
    return low, high


def trial_weight(description: Description) -> float:
    """A round payload that a robot of this mass can be expected to carry, in kg."""
    return float(f"{_TRIAL_WEIGHT * moving_mass(description):.1g}")
