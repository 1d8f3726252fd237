"""What a fit to ringing determines, how well, and the description that holds it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import stats

from flexkin_ros.arrays import Array
from flexkin_ros.description.beams import beam_entries
from flexkin_ros.description.data import Description
from flexkin_ros.description.loading import revise
from flexkin_ros.description.parameters import with_parameters
from flexkin_ros.identification.findings import CONFIDENCE, Estimate
from flexkin_ros.identification.vibration_fit import RingingFit
from flexkin_ros.identification.vibration_model import SHARED_DAMPING, VibrationModel

_MODEL_UNCERTAINTY = 0.02  # of a stiffness: no interval is narrower
_DAMPING_UNCERTAINTY = 0.2  # likewise; real damping is seldom viscous
_BEST_RESTS = 0.9  # the quantile over the rests at which a spring's share of energy is taken
_PLAY_UNCERTAINTY = 0.5  # of the allowance for play
_FEWEST_DOF = 4  # of Student's t; with fewer rests it is the noise that sets the interval
_WIDEST_STIFFNESS = math.log(1.25)  # half an interval that still counts as determined
_WIDEST_DAMPING = math.log(2.0)
_DIGITS = 5


def estimates_of(fit: RingingFit, damping_ratio: float) -> list[Estimate]:
    """The estimate of each spring, then of each damper. `damping_ratio` is the rests' median."""
    model = fit.model
    widths = _half_widths(fit, damping_ratio)
    estimates = []
    for k, name in enumerate((*model.springs, *model.dampers)):
        nominal = float(model.described[k])
        unit = _unit(model.model.description, name)
        if widths[k] < (_WIDEST_STIFFNESS if name in model.springs else _WIDEST_DAMPING):
            logarithms = fit.values[k] + widths[k] * np.array([0, -1, 1])
            value, lower, upper = model.nominal[k] * np.exp(logarithms)
            value = float(f"{value:.{_DIGITS}g}")
            estimates.append(Estimate(name, unit, nominal, value, lower, upper, "fitted", True))
        else:
            estimates.append(Estimate(name, unit, nominal, nominal, 0.0, math.inf, "kept", False))
    return estimates


def _unit(description: Description, name: str) -> str:
    owner, _, key = name.rpartition(".")
    if key in (SHARED_DAMPING, "EA"):
        return "N" if key == "EA" else "s"
    if key.startswith("spring_"):
        return "N m/rad" if key.startswith("spring_r") else "N/m"
    if key not in ("stiffness", "servo_stiffness", "damping"):
        return "N m^2"
    slides = description.joints[owner].kind == "prismatic"
    if key == "damping":
        return "N s/m" if slides else "N m s/rad"
    return "N/m" if slides else "N m/rad"


def described(
    description: Description, model: VibrationModel, estimates: Sequence[Estimate]
) -> Description:
    """The description with the determined estimates in it."""
    values = {estimate.name: estimate.value for estimate in estimates if estimate.determined}
    fitted = with_parameters(description, {s: values[s] for s in model.springs if s in values})
    changes: dict[str, dict[str, object]] = {}
    for name, joint in description.joints.items():
        own: dict[str, float] = {}
        if f"{name}.damping" in values:
            own["damping"] = values[f"{name}.damping"]
        if joint.reverse_stiffness and joint.stiffness and f"{name}.stiffness" in values:
            ratio = values[f"{name}.stiffness"] / joint.stiffness
            own["reverse_stiffness"] = float(f"{joint.reverse_stiffness * ratio:.{_DIGITS}g}")
        if own:
            changes.setdefault("joints", {})[name] = own
    shared = {SHARED_DAMPING: values[SHARED_DAMPING]} if SHARED_DAMPING in values else {}
    fitted = revise(fitted, {**changes, **shared})
    # A link's beams may be a list, which `revise` can only replace whole.
    beams = {"beams": revise(fitted, {}).document.get("beams", {})}
    for name, (_, entry) in beam_entries(beams).items():
        key = f"{name}.{SHARED_DAMPING}"
        if key in values or shared:
            entry[SHARED_DAMPING] = values.get(key, description.beams[name].damping_time)
    return revise(fitted, beams) if description.beams else fitted


def _half_widths(fit: RingingFit, damping_ratio: float) -> Array:
    """Half the width of the interval of each spring's and damper's logarithm.

    Friction that damps a mode can also stiffen it, by about its damping ratio. A spring that holds
    a small share of the mode's energy would have to change much more to do the same.
    """
    model = fit.model
    count = len(model.nominal)
    factor = stats.t.ppf((1 + CONFIDENCE) / 2, max(len(fit.windows) - 1, _FEWEST_DOF))
    floors = np.full(count, _DAMPING_UNCERTAINTY)
    fit.evaluate()
    shares = np.quantile([fit.energy_shares(window) for window in fit.windows], _BEST_RESTS, axis=0)
    floors[: len(model.springs)] = np.hypot(
        _MODEL_UNCERTAINTY, damping_ratio / np.maximum(shares, 1e-9)
    )
    widths = np.hypot(factor * fit.deviations()[:count], floors)
    for index in model.half_plays:
        if (spring := model.model.coordinates[index].spring) in model.springs:
            softening = [-math.log(window.shares[index]) for window in fit.windows]
            weights = [window.amplitudes[index] ** 2 + 1e-30 for window in fit.windows]
            uncertainty = _PLAY_UNCERTAINTY * np.average(softening, weights=weights)
            widths[model.springs.index(spring)] += uncertainty
    return widths
