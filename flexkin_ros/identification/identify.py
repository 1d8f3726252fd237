"""From a description and measurements to a fitted description and what is known about it."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.errors import FlexkinWarning, InputError
from flexkin_ros.identification import findings, instruments, unknowns, writing
from flexkin_ros.identification.findings import Errors, Estimate, Station
from flexkin_ros.identification.fitting import Fit, Fitter
from flexkin_ros.identification.measurements import (
    DISTANCES,
    KNOWN_POINTS,
    POSITIONS,
    Measurements,
    naming_rows,
)
from flexkin_ros.identification.patterns import ROW_APPROACH, Pattern, patterns
from flexkin_ros.identification.prediction import Predictor
from flexkin_ros.identification.regression import outlier_score
from flexkin_ros.identification.suggestion import Suggestion, suggest
from flexkin_ros.identification.validity import Validity, validity
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.tables import tcp_joints

_UNEXPLAINED = 0.01  # rad, or that share of the robot's size

MAX_FITTED_ROWS = 2000
HELD_OUT = "held-out rows"
CROSS_VALIDATION = "cross-validation"
FITTED_ROWS = "fitted rows"

_FEWEST_FOLDS = 4
_FEWEST_POSES = 6  # to tell constant offsets from sag
_SAME_FRAME = 0.03  # of the robot's size: more than any sag
_SUSPECT = 1.2  # times the largest miss that noise explains; such a row has half its weight
_SUSPECT_WEIGHT = _SUSPECT**-4


@dataclass(frozen=True, eq=False)
class Identification:
    """The fitted description and the evidence for it, in SI units.

    `validation` says what `errors` are of: HELD_OUT, CROSS_VALIDATION, or, with too few poses for
    either, FITTED_ROWS. `written_errors` are those of `description` on every row. `hidden` names
    the parameters that were held because the frames absorb their effect. `transmission` gives the
    RMS angle error of each joint that has one, over the measured poses, and `scatter` that of each
    link that comes to rest anywhere in its play. `suspects` are row numbers.
    """

    description: Description
    data: Measurements
    fitted_rows: int
    validation: str
    errors: list[Errors]
    written_errors: list[Errors]
    estimates: list[Estimate]
    hidden: list[str]
    inseparable: list[list[str]]
    transmission: dict[str, float]
    scatter: dict[str, float]
    stations: list[Station]
    patterns: list[Pattern]
    validity: Validity
    suspects: list[int]
    suggestions: list[Suggestion]

    def check_explained(self) -> None:
        """Warn if most rows are still far off; if the fit gained nothing, raise InputError."""
        if not any(np.median(e.after) > _UNEXPLAINED * e.channel.scale for e in self.errors):
            return
        problem = (
            "the fitted robot still misses most rows by far. Check the order, signs, zeros and "
            "units of the columns, and that the description is of this robot"
        )
        if self.estimates and not self.improved:
            raise InputError(problem)
        warnings.warn(problem, FlexkinWarning, stacklevel=3)

    @property
    def improved(self) -> bool:
        """Whether the fit beats the nominal robot in anything that was measured."""
        return any(errors.improved for errors in self.errors)


def identify(
    description: Description,
    data: Measurements,
    *,
    fit: Sequence[str] | None = None,
    geometry: bool = False,
    fit_rows: Array | None = None,
    suggestions: int = 0,
) -> Identification:
    """Fit the description to the data. Raises InputError or ConvergenceError.

    `fit` lists groups, parameters or patterns to fit instead of the stiffnesses. `geometry` adds
    placements and transmission errors. Rows whose index is not in `fit_rows` are held out.
    """
    if _seems_in_base_frame(description, data):
        note = "Too few poses to fit a frame too; the positions look to be in the base frame."
        data = replace(data, in_base_frame=True, station=None, notes=(*data.notes, note))
    chosen = _chosen_rows(data, fit_rows)
    predictor = _predictor(description, data.take(chosen), fit, geometry)
    stages = _Stages.run(predictor, data.take(chosen))
    if predictor.owned("backlash") and any(p.kind == ROW_APPROACH for p in stages.patterns):
        note = "Each joint is taken to have come straight from the row before; the data show it."
        ordered = replace(data, approach=data.order_approach, notes=(*data.notes, note))
        other = _Stages.run(predictor, ordered.take(chosen))
        if other.miss < stages.miss:
            data = ordered
            stages = other
    return _conclude(stages, data, chosen, suggestions)


def evenly(total: int, count: int) -> Array:
    """At most `count` indices spread evenly over `total`."""
    return np.linspace(0, total - 1, min(total, count)).round().astype(int)


@dataclass(frozen=True, eq=False)
class _Stages:
    """The robot as described, with every unknown fitted, and with only the worthwhile ones.

    `changes` holds what cross-validation does to the residuals of the first and of the last, and
    `miss` is the product of the last one's RMS residuals in each channel after that.
    """

    fitter: Fitter
    nominal: Fit
    full: Fit
    final: Fit
    changes: tuple[Array, Array]
    miss: float
    patterns: list[Pattern]

    @classmethod
    def run(cls, predictor: Predictor, data: Measurements) -> _Stages:
        """Where links scatter, the generalised fit gives the intervals. The values are its own
        or the ordinary fit's, whichever predict left-out poses better."""
        ordinary = Fitter(predictor, data)
        nominal = ordinary.nominal()
        fits = [(ordinary, ordinary.full(nominal))]
        if generalised := ordinary.generalised(fits[0][1]):
            fits.append(generalised)
        weights = np.max([fit.posterior.hyperparameters.weights for _, fit in fits], axis=0)
        trials = []
        for fitter, full in fits:
            final = fitter.pruned(full)
            change = fitter.left_out(final)
            residual = final.problem.residual
            residual = (fitter.scatter.undo(residual) if fitter.scatter else residual) + change
            squares = [
                np.nansum(residual[:, c.columns] ** 2, 1) for c in fitter.regression.channels
            ]
            miss = float(np.prod(np.sqrt(np.mean(weights.T * squares, axis=1))))
            trials.append((miss, final, change))
        miss, final, change = min(trials, key=lambda trial: trial[0])
        changes = ordinary.left_out(nominal), change
        return cls(fitter, nominal, full, final, changes, miss, patterns(fitter, full))


def _conclude(
    stages: _Stages, data: Measurements, chosen: Array, suggestions: int
) -> Identification:
    """Write the description, and judge it as written."""
    fitter = stages.fitter
    final = stages.final
    predictor = fitter.predictor
    channels = fitter.regression.channels
    written = writing.described(predictor, final.guess, final.posterior.free)
    residuals = [
        predictor.linearise(stages.nominal.guess, data, derivatives=False).residual,
        writing.written_residual(written, predictor, final.guess, data),
    ]
    validation, rows, judged = _validate(stages, data, chosen, residuals)
    suspects = fitter.data.rows[
        (final.posterior.hyperparameters.weights < _SUSPECT_WEIGHT).any(axis=1)
    ]
    if validation == HELD_OUT:
        scores = np.max([outlier_score(judged[1], channel) for channel in channels], axis=0)
        suspects = np.union1d(suspects, rows[scores > _SUSPECT])
    errors = [Errors.of(channel, rows, judged, suspects) for channel in channels]
    errors = [each for each in errors if len(each.rows)]
    tool_errors = [e.summary("after") for e in errors if e.channel.columns[0] < 3]
    floor = np.nan_to_num(tool_errors[0]["rms_without_suspects"]) if tool_errors else 0.0

    full = findings.with_all_free(fitter, stages.full)
    shared = findings.inseparable(predictor, full)
    scatter = fitter.scatter.joints if fitter.scatter else {}
    hidden = fitter.held & ~fitter.unloaded
    return Identification(
        description=written,
        data=data,
        fitted_rows=len(chosen),
        validation=validation,
        errors=errors,
        written_errors=[Errors.of(c, data.rows, residuals, suspects) for c in channels],
        estimates=[
            findings.allowing_for(estimate, scatter)
            for estimate in findings.estimates(predictor, full, final, shared)
        ],
        hidden=[predictor.unknowns[k].name for k in np.flatnonzero(hidden)],
        inseparable=shared,
        transmission=writing.transmission_errors(written, data.q),
        scatter=scatter,
        stations=findings.stations(predictor, full, final),
        patterns=stages.patterns,
        validity=validity(fitter, full, final, floor),
        suspects=np.unique(suspects).tolist(),
        suggestions=suggest(fitter, full, suggestions),
    )


def _validate(
    stages: _Stages, data: Measurements, chosen: Array, residuals: list[Array]
) -> tuple[str, Array, list[Array]]:
    """How the nominal and the written robot are judged, on which rows, and their residuals."""
    held_out = np.setdiff1d(np.arange(len(data)), chosen)
    if len(held_out):
        return HELD_OUT, data.rows[held_out], [residual[held_out] for residual in residuals]
    if data.pose_count < _FEWEST_FOLDS:
        return FITTED_ROWS, data.rows, residuals
    left_out = [
        residual + change for residual, change in zip(residuals, stages.changes, strict=True)
    ]
    return CROSS_VALIDATION, data.rows, left_out


def _chosen_rows(data: Measurements, fit_rows: Array | None) -> Array:
    """The indices to fit. Markers that were seen together are fitted or held out together."""
    chosen = np.arange(len(data)) if fit_rows is None else np.unique(fit_rows)
    if len(chosen) > MAX_FITTED_ROWS:
        stops = np.unique(data.stops[chosen])
        kept = stops[evenly(len(stops), max(1, MAX_FITTED_ROWS * len(stops) // len(chosen)))]
        chosen = chosen[np.isin(data.stops[chosen], kept)]
        chosen = chosen[evenly(len(chosen), MAX_FITTED_ROWS)]
    fitted = data.take(chosen)
    for noun, every, seen in (
        ("station", data.stations, fitted.stations),
        ("marker", data.markers, fitted.markers),
    ):
        if unseen := [label for label in every if label not in seen]:
            raise InputError(
                f"{data.source}: no fitted row is of {noun} '{unseen[0]}', so it cannot be placed; "
                "choose --fit-rows that take in every one"
            )
    return chosen


def _seems_in_base_frame(description: Description, data: Measurements) -> bool:
    if data.kind != POSITIONS or data.in_base_frame or data.pose_count >= _FEWEST_POSES:
        return False
    with naming_rows(data):
        model = Model(description, rigid=True)
        rigid = Statics(model).solve_many(data.q, data.loads_for(model)).tcp
    return not (np.abs(data.position - rigid[:, :3, 3]) > _SAME_FRAME * description.size).any()


def _predictor(
    description: Description, data: Measurements, fit: Sequence[str] | None, geometry: bool
) -> Predictor:
    """The model with every unknown that the request and the kind of data call for."""
    varied = data.pose_count >= _FEWEST_POSES and data.kind != KNOWN_POINTS
    located = data.absolute and not data.in_base_frame
    words = list(fit or ([] if located and not varied else ["stiffness"]))
    if varied and not fit:
        words.append("sensors")
    if varied and data.absolute:
        words.append("tool")
    if data.markers:  # they take the place of the tool point
        words = [word for word in words if word != "tool"]
    if geometry:
        words += ["geometry", "transmission"]
    if "payload" in words:
        description = unknowns.with_payload(description)
    sought = unknowns.choose(description, data, words)
    if sought:
        sought += unknowns.sensor_error_unknowns(description, data, sought)
    for marker in data.markers:
        sought += unknowns.marker_unknowns(description, marker)
    for station in data.stations if located else ():
        axes = instruments.frame_axes(data.kind)
        sought += unknowns.frame_unknowns(description, "instrument", axes, station)
        if data.kind == DISTANCES:
            sought.append(unknowns.zero_unknown(description, station))
    if data.rotation is not None:
        sought += unknowns.frame_unknowns(description, "target")
    if "transmission" in words:
        carrying = tcp_joints(description)
        turning = [n for n in description.actuated if description.joints[n].kind == "revolute"]
        sought += unknowns.transmission_unknowns([name for name in turning if name in carrying])
    if not sought:
        raise InputError(f"this robot and these measurements have nothing under {', '.join(words)}")
    return Predictor(description, sought)
