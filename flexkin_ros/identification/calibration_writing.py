"""The calibrated description: the fitted values, and how far each sensor can then be trusted."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.description.loading import revise
from flexkin_ros.description.parameters import with_parameters
from flexkin_ros.identification.calibration_fit import CalibrationFit
from flexkin_ros.identification.sensor_errors import DRIVE, GAIN
from flexkin_ros.identification.writing import DECIMALS, stiffness_of
from flexkin_ros.sensing.kinds import kinds_of

_SLOW_MARGIN = 2.0  # slow errors do not average out, and grow away from the tour
_GAIN_MARGIN = 2.0  # standard deviations
_LEAST_GAIN_UNCERTAINTY = 0.01
_LEAST_SHARE = 0.01  # of the stated uncertainty: exact readings do not make the model exact
_RINGING = 0.2  # of the TCP's acceleration
_SLIDING = 0.9  # share of a window
_GLITCH_SHARE = 0.01  # of the rows
_STRAIGHT = 0.01  # of the mean second difference
_FRESH = 0.7  # share of the rows that bend if each holds a new reading
_LONGEST_STRIDE = 20  # rows


def calibrated(description: Description, fit: CalibrationFit, chosen: Array) -> Description:
    """The description with the `chosen` unknowns set, rounded to what can matter."""
    values = {}
    drives: dict[str, Any] = {}
    for k in np.flatnonzero(chosen):
        unknown = fit.unknowns[k]
        value = float(fit.values[k])
        if unknown.role == "stiffness":
            values[unknown.name] = _rounded(stiffness_of(unknown, value), 7)
        elif unknown.role == DRIVE:
            drive = drives.setdefault(unknown.owner, {"drive": {}})["drive"]
            drive[unknown.name.rpartition(".")[2]] = _rounded(max(value, 0.0), 5)
        else:
            values[unknown.name] = round(max(value, unknown.lower), DECIMALS) + 0.0
    fitted = with_parameters(description, values)
    return revise(fitted, {"joints": drives}) if drives else fitted


def residual_uncertainties(
    description: Description, fit: CalibrationFit, slow: Array, moving: Array, held_out: Array
) -> Description:
    """The description with the `uncertainty` that the fit leaves in each sensor.

        uncertainty² = noise² + (2 slow)² + correction²

    The noise is that from row to row, and `correction` the standard deviation of the correction
    itself. `slow` holds the windows' misses, with NaN for signals that were not calibrated. Their
    RMS is taken over the held-out windows or over all, whichever is larger.
    """
    entries: dict[str, dict[str, float]] = {}
    owned = [(kind, signal) for kind in kinds_of(description) for signal in kind.signals]
    for k, (kind, signal) in enumerate(owned):
        seen = np.isfinite(slow[:, k])
        if not seen.any():
            continue
        instrument = description.instruments.get(kind.name)
        if instrument and instrument.kind == "effort":
            sliding = seen & (moving[:, k] > _SLIDING)
            # The estimator allows by itself for what a stated friction holds at rest.
            if description.joints[instrument.joint].drive.friction and sliding.any():
                seen = sliding
        drift = max(_rms(slow[seen, k]), _rms(slow[seen & held_out, k]))
        found = math.hypot(
            _noise(fit.readings[:, k], fit.misses[:, k]),
            _SLOW_MARGIN * drift,
            fit.correction_stds[k],
        )
        found = max(found, _LEAST_SHARE * signal.uncertainty)
        key = "gyro_uncertainty" if signal.quantity == "angular_rate" else "uncertainty"
        if key == "uncertainty":  # a wrist sensor's moments follow that of its forces
            found *= kind.signals[0].uncertainty / signal.uncertainty
        entry = entries.setdefault(kind.name, {})
        entry[key] = max(entry.get(key, 0.0), _rounded(found, 3))
    for name in entries.keys() & description.instruments.keys():
        gains = [u.owner == name and u.role == GAIN for u in fit.unknowns]
        if any(gains) and fit.determined[gains].all():
            deviation = _GAIN_MARGIN * fit.deviations[gains].max()
            share = deviation / abs(description.instruments[name].ratio)
            entries[name]["gain_uncertainty"] = _rounded(max(share, _LEAST_GAIN_UNCERTAINTY), 2)
    changes: dict[str, Any] = {"sensors": entries}
    # Against a true noise, the estimator can weigh what it knows of the beams' motion.
    if description.beams and "ringing" not in description.settings("estimator"):
        changes["estimator"] = {"ringing": _RINGING}
    return revise(description, changes)


def _noise(readings: Array, misses: Array) -> float:
    """White noise, from second differences, which have six times its variance.

    A sensor that is slower than the log is held or interpolated, so its rows are thinned out.
    """
    seen = np.isfinite(misses)
    curvatures = np.abs(np.diff(readings[seen], 2))
    fresh = np.mean(curvatures > _STRAIGHT * curvatures.mean())
    stride = 1 if fresh > _FRESH else math.ceil(2 / max(fresh, 2 / _LONGEST_STRIDE))
    sizes = np.abs(np.diff(misses[seen][::stride], 2))
    return _rms(np.minimum(sizes, np.quantile(sizes, 1 - _GLITCH_SHARE))) / math.sqrt(6)


def _rms(values: Array) -> float:
    return math.sqrt(np.mean(values**2)) if len(values) else 0.0


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
