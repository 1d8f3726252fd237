"""Self-calibration: from a log of moves and rests to a description with its sensors' errors.

The model is balanced along the logged motion, under the inertial loads of the motors' motion and of
the slow part of its own deflection (log_model.py). Each sensor's miss is averaged over Hann windows
of three periods of the lowest mode, which removes the ringing (windows.py).

Gauss-Newton fits all unknowns to those means under weak normal priors (calibration_fit.py). Each
signal's noise is learnt separately at rest and in motion, and outlying windows lose weight. An
interval is the wider of the formal one, corrected for autocorrelation, and a jackknife over the
moves (window_regression.py).

The written `uncertainty` is the root sum of squares of the row-to-row noise, twice the windows' RMS
miss, and the standard deviation of the correction itself (calibration_writing.py). The misses that
are reported for the held-out moves are those of the description as it is written.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.errors import InputError
from flexkin_ros.identification import unknowns
from flexkin_ros.identification.calibration_fit import CalibrationFit, Calibrator, moving_shares
from flexkin_ros.identification.calibration_writing import calibrated, residual_uncertainties
from flexkin_ros.identification.findings import Errors, Estimate
from flexkin_ros.identification.identify import HELD_OUT, Identification
from flexkin_ros.identification.log_model import LogModel, lowest_frequency
from flexkin_ros.identification.regression import Channel
from flexkin_ros.identification.sensor_errors import (
    DRIVE,
    OFFSET,
    PAYLOAD,
    SENSOR_ROLES,
    UNITS,
    calibration_unknowns,
)
from flexkin_ros.identification.sensor_log import SensorLog
from flexkin_ros.identification.validity import ExpectedError, Validity
from flexkin_ros.identification.windows import Windows
from flexkin_ros.mechanics.model import PAYLOAD_MASS
from flexkin_ros.sensing.kinds import kinds_of, owners_of, signals_of

FEWEST_MOVES = 10
_HELD_OUT_EVERY = 5  # moves
_SHORTEST = 2.0  # s
_RETIMINGS = 2
_IMPLAUSIBLE = 4.0  # standard deviations of an unknown's prior
_UNEXPLAINED = 0.3  # of a signal's own variation
_UNEXPLAINED_POSITION = 0.01  # rad, or that share of the robot's size
_TOLERATED = 3.0  # times a signal's stated uncertainty
_CHANNELS = {
    "number": "strain gauges",
    "angular_rate": "gyroscopes",
    "acceleration": "accelerometers",
}


class UnsuitableError(InputError):
    """The log or the request is not one for a calibration, though its rests may serve a fit."""


@dataclass(frozen=True, eq=False)
class SensorOutcome:
    """A sensor's RMS miss in the held-out windows, as described and as written, and the
    `uncertainty` that it was given, all in `unit`. An IMU or a wrist sensor has two of these."""

    name: str
    unit: str
    before: float
    after: float
    uncertainty: float


@dataclass(frozen=True, eq=False)
class Calibration(Identification):
    """The errors are those of means over a `window` of that many s, and have a row for each.

    `nuisance` holds what was fitted so that it would not pass for a sensor's error, and is not
    written. `rejected` says of each sensor that fits no calibration why; it stays as described.
    """

    moves: int
    held_out_moves: int
    window: float
    sensors: list[SensorOutcome]
    nuisance: list[Estimate]
    rejected: dict[str, str]


def calibrate(description: Description, log: SensorLog, further: Sequence[str] = ()) -> Calibration:
    """Fit every sensor that has readings. Raises InputError or ConvergenceError.

    `further` names springs and plays to write as well, as `--fit` does.
    """
    data = log.data
    kinds = kinds_of(description)
    owners = np.array([kind.name for kind in owners_of(kinds)])
    is_read = np.asarray(np.isfinite(data.readings).any(axis=0))
    if not is_read.any():
        wanted = ", ".join(signal.name for signal in signals_of(description))
        advice = f"it has no readings of {wanted}" if wanted else "the description has no `sensors`"
        raise InputError(f"{data.source}: nothing to calibrate, since {advice}")
    frequency, windows = _windows_of(description, log)
    held_out = windows.moves % _HELD_OUT_EVERY == _HELD_OUT_EVERY // 2
    sought = calibration_unknowns(description, log, kinds, further)
    model = LogModel(description, sought, log, windows, frequency)
    moving = moving_shares(description, model, windows)
    calibrator = Calibrator(description, model, windows)
    rejected: dict[str, str] = {}
    while True:
        trusted = is_read & ~np.isin(owners, list(rejected))
        if not trusted.any():
            reasons = "; ".join(f"{name}: {reason}" for name, reason in rejected.items())
            raise InputError(f"{data.source}: no sensor could be calibrated. {reasons}")
        free = np.array([unknown.owner not in rejected for unknown in sought])
        fit = calibrator.fit(np.outer(~held_out, trusted), free)
        faults = dict(_faults(description, log, windows, fit, moving))
        if faults.keys() <= rejected.keys():
            break
        rejected = faults | rejected

    asked = {unknown.name for unknown in unknowns.choose(description, data, further)}
    listed = np.array([u.role in (*SENSOR_ROLES, DRIVE) or u.name in asked for u in sought])
    slow = np.where(trusted, windows.of_rows(fit.misses), np.nan)
    written = calibrated(description, fit, listed & fit.free)
    written = residual_uncertainties(written, fit, slow, moving, held_out)
    loaded = _with_payload(log, fit)
    before, after = (_misses(d, loaded, windows, frequency) for d in (description, written))
    channels = _channels(description, is_read)
    no_suspects = np.zeros(0)

    def errors(chosen: Array) -> list[Errors]:
        residuals = [before[chosen], after[chosen]]
        every = (Errors.of(c, windows.rows[chosen], residuals, no_suspects) for c in channels)
        return [each for each in every if len(each.rows)]

    moves = int(windows.moves.max()) + 1
    held_out_moves = len(set(windows.moves[held_out]))
    in_held_out = held_out[np.searchsorted(windows.centres[:-1], log.time)]
    notes = (*data.notes, *_silent(description, owners, is_read))
    return Calibration(
        description=written,
        data=replace(data, notes=notes),
        fitted_rows=int(np.sum(~in_held_out)),
        validation=HELD_OUT,
        errors=errors(held_out),
        written_errors=errors(np.full_like(held_out, True)),
        estimates=[fit.estimate(k) for k in np.flatnonzero(listed & free).tolist()],
        hidden=[],
        inseparable=[],
        transmission={},
        scatter={},
        stations=[],
        patterns=[],
        validity=_validity(description, loaded),
        suspects=[],
        suggestions=[],
        moves=moves,
        held_out_moves=held_out_moves,
        window=windows.length,
        sensors=list(_outcomes(written, before[held_out], after[held_out])),
        nuisance=[fit.estimate(k) for k in np.flatnonzero(~listed & fit.free).tolist()],
        rejected=rejected,
    )


def _windows_of(description: Description, log: SensorLog) -> tuple[float, Windows]:
    """The robot's lowest frequency, and the windows that it calls for."""
    moves = 0
    if log.time[-1] >= _SHORTEST:
        frequency = lowest_frequency(description, log)
        windows = Windows(description, log, frequency)
        moves = int(windows.moves.max(initial=-1)) + 1
        if moves >= FEWEST_MOVES:
            return frequency, windows
    raise UnsuitableError(
        f"{log.data.source}: a calibration needs a log of {FEWEST_MOVES} or more moves, with rests "
        f"between and 50 or more rows a second; this has {moves}. `flexkin plan --tour` plans them"
    )


def _faults(
    description: Description, log: SensorLog, windows: Windows, fit: CalibrationFit, moving: Array
) -> Iterator[tuple[str, str]]:
    """The sensors that the fit does not explain, each with the reason."""
    means = windows.of_rows(log.data.readings)
    misses = windows.of_rows(fit.misses)
    owned = [(kind.name, signal) for kind in kinds_of(description) for signal in kind.signals]
    for k, (name, signal) in enumerate(owned):
        seen = np.isfinite(misses[:, k])
        if not np.isfinite(log.data.readings[:, k]).any():
            continue
        if len(set(windows.moves[seen])) < FEWEST_MOVES:
            yield name, f"{signal.name} was read throughout fewer than {FEWEST_MOVES} moves"
            continue
        # A motor at rest may hold any effort within its friction.
        weights = moving[seen, k] ** 2 + 1e-9
        miss = math.sqrt(np.average(misses[seen, k] ** 2, weights=weights))
        allowed = _UNEXPLAINED_POSITION * signal.radian or _UNEXPLAINED * means[seen, k].std()
        if miss > max(allowed, _TOLERATED * signal.uncertainty):
            amount = f"{miss:.3g} {UNITS[signal.quantity]}".strip()
            yield name, f"the best fit still misses by {amount} RMS; check its sign, unit and place"
    for unknown, value in zip(fit.unknowns, fit.values, strict=True):
        is_far = abs(value - unknown.mean) > _IMPLAUSIBLE * unknown.prior_std
        if is_far and unknown.role in SENSOR_ROLES and unknown.role != OFFSET:
            reason = f"{unknown.name} would be {value:.3g}; if that is right, describe it so first"
            yield unknown.owner, reason


def _with_payload(log: SensorLog, fit: CalibrationFit) -> SensorLog:
    """The log under the payload that was found, if it gave none."""
    load = log.data.load.copy()
    load[:, PAYLOAD_MASS] += fit.values[[u.role == PAYLOAD for u in fit.unknowns]].sum()
    return replace(log, data=replace(log.data, load=load))


def _misses(description: Description, log: SensorLog, windows: Windows, frequency: float) -> Array:
    """Each window's mean miss, for a model that is built afresh from a description."""
    model = LogModel(description, [], log, windows, frequency)
    for _ in range(_RETIMINGS):
        model.settle(np.zeros(0))
    return windows.of_rows(model.misses(np.zeros(0))[0])


def _channels(description: Description, is_read: Array) -> list[Channel]:
    quantities = np.array([signal.quantity for signal in signals_of(description)])
    return [
        Channel(
            _CHANNELS.get(quantity, f"{quantity} sensors"),
            UNITS[quantity],
            description.size if quantity == "length" else 1.0,
            np.flatnonzero(is_read & (quantities == quantity)),
        )
        for quantity in dict.fromkeys(quantities[is_read].tolist())
    ]


def _outcomes(written: Description, before: Array, after: Array) -> Iterator[SensorOutcome]:
    owned = [(kind.name, signal) for kind in kinds_of(written) for signal in kind.signals]
    groups: dict[tuple[str, str, float], list[int]] = {}
    for k, (name, signal) in enumerate(owned):
        if np.isfinite(before[:, k]).any():
            groups.setdefault((name, UNITS[signal.quantity], signal.uncertainty), []).append(k)
    for (name, unit, uncertainty), columns in groups.items():
        old, new = (math.sqrt(np.nanmean(misses[:, columns] ** 2)) for misses in (before, after))
        yield SensorOutcome(name, unit, old, new, uncertainty)


def _silent(description: Description, owners: Array, is_read: Array) -> Iterator[str]:
    names = (*description.sensors, *description.instruments)
    if silent := [name for name in names if not is_read[owners == name].any()]:
        yield f"Not calibrated, since the log has no readings of them: {', '.join(silent)}."


def _validity(description: Description, log: SensorLog) -> Validity:
    """The ranges alone: no instrument saw the tool, so its error is not known."""
    ranges = {
        name: (float(q.min()), float(q.max()))
        for name, q in zip(description.actuated, log.data.q.T, strict=True)
        if name in description.needed
    }
    payload = log.data.load[:, PAYLOAD_MASS]
    unknown = ExpectedError(float(payload.max()), math.nan, math.nan)
    return Validity(ranges, (float(payload.min()), float(payload.max())), unknown, unknown)
