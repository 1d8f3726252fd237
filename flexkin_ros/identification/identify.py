"""From a description and measurements to a fitted description and what is known about it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.errors import InputError
from flexkin_ros.identification import findings, unknowns
from flexkin_ros.identification.findings import Errors, Estimate
from flexkin_ros.identification.fitting import Fit, Fitter
from flexkin_ros.identification.measurements import (
    KNOWN_POINTS,
    POSITIONS,
    Measurements,
    naming_rows,
)
from flexkin_ros.identification.prediction import Predictor
from flexkin_ros.identification.regression import surprise
from flexkin_ros.identification.suggestion import Suggestion, suggest
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.tables import bearing_joints

MAX_FITTED_ROWS = 2000
_FOLDS, _FEWEST_FOLDS = 5, 4
_FEWEST_POSES = 6  # to tell constant offsets from sag
_SAME_FRAME = 0.03  # of the robot's size: more than any sag
_SUSPECT = 1.2  # times the largest miss that noise explains; such a row has half its weight


@dataclass(frozen=True, eq=False)
class Identification:
    """The fitted description and the evidence for it, in SI units.

    `validation` says what `errors` are of: "held-out rows", "cross-validation", or, with too few
    poses for either, "fitted rows". `base` is the robot's base in the instrument's frame, with
    the half widths of its intervals in base axes. `transmission` gives the RMS angle error of
    each joint that has one, over the measured poses. `suspects` are row numbers.
    """

    description: Description
    data: Measurements
    fitted_rows: int
    validation: str
    errors: list[Errors]
    estimates: list[Estimate]
    inseparable: list[list[str]]
    transmission: dict[str, float]
    base: Array | None
    base_doubt: Array
    suspects: list[int]
    suggestions: list[Suggestion]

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
        data = replace(data, in_base_frame=True, notes=(*data.notes, note))
    chosen = np.arange(len(data)) if fit_rows is None else np.unique(fit_rows)
    chosen = chosen[evenly(len(chosen), MAX_FITTED_ROWS)]
    fitted, spared = data.take(chosen), data.take(np.setdiff1d(np.arange(len(data)), chosen))
    predictor = _predictor(description, fitted, fit, geometry)
    fitter = Fitter(predictor, fitted)
    nominal = fitter.nominal()
    full = fitter.full(nominal)
    final = fitter.pruned(full)
    result = predictor.described(final.guess, final.posterior.free)
    if result.loops:  # a file that no command can load must not be written
        Model(result, rigid=True)

    channels, weights = fitter.regression.channels, final.posterior.beliefs.weights
    suspects = fitted.rows[(weights < _SUSPECT**-4).any(axis=1)]
    validation, rows, residuals = _validate(fitter, spared, [nominal, final])
    if len(spared):
        wild = np.max([surprise(residuals[1], channel) for channel in channels], axis=0) > _SUSPECT
        suspects = np.union1d(suspects, rows[wild])
    errors = [Errors.of(channel, rows, residuals, suspects) for channel in channels]
    shared, located = findings.inseparable(predictor, full), predictor.roles == "instrument"
    return Identification(
        description=result,
        data=data,
        fitted_rows=len(fitted),
        validation=validation,
        errors=[channel for channel in errors if len(channel.rows)],
        estimates=findings.estimates(predictor, full, final, shared),
        inseparable=shared,
        transmission={
            name: float(shift.std())
            for name, shift in zip(
                result.actuated, predictor.shifts(final.guess, data.q).T, strict=True
            )
            if shift.any()
        },
        base=final.guess.base if located.any() else None,
        base_doubt=findings.half_widths(full.posterior)[located],
        suspects=suspects.tolist(),
        suggestions=suggest(fitter, full, suggestions),
    )


def evenly(total: int, count: int) -> Array:
    """At most `count` indices spread evenly over `total`."""
    return np.linspace(0, total - 1, min(total, count)).round().astype(int)


def _seems_in_base_frame(description: Description, data: Measurements) -> bool:
    if data.kind != POSITIONS or data.in_base_frame or data.pose_count >= _FEWEST_POSES:
        return False
    with naming_rows(data):
        rigid = Statics(Model(description, rigid=True)).solve_many(data.q, data.load).tcp
    return not (np.abs(data.position - rigid[:, :3, 3]) > _SAME_FRAME * description.size).any()


def _predictor(
    description: Description, data: Measurements, fit: Sequence[str] | None, geometry: bool
) -> Predictor:
    varied = data.pose_count >= _FEWEST_POSES and data.kind != KNOWN_POINTS
    located = data.absolute and not data.in_base_frame
    words = list(fit or ([] if located and not varied else ["stiffness"]))
    words += ["sensors"] * (varied and not fit) + ["tool"] * (varied and data.absolute)
    words += ["geometry", "transmission"] * geometry
    if "payload" in words:
        description = unknowns.with_payload(description)
    sought = unknowns.choose(description, data, words)
    if located:
        sought += unknowns.frame_unknowns(description, "instrument")
    if data.rotation is not None:
        sought += unknowns.frame_unknowns(description, "target")
    if "transmission" in words:
        bearing = bearing_joints(description)
        turning = [
            name for name in description.actuated if description.joints[name].kind == "revolute"
        ]
        sought += unknowns.transmission_unknowns([name for name in turning if name in bearing])
    if not sought:
        raise InputError(f"this robot and these measurements have nothing under {', '.join(words)}")
    return Predictor(description, sought)


def _validate(
    fitter: Fitter, spared: Measurements, fits: list[Fit]
) -> tuple[str, Array, list[Array]]:
    """How the fits are judged, on which rows, and the residuals of each there."""
    if len(spared):
        problems = [
            fitter.predictor.linearise(fit.guess, spared, derivatives=False) for fit in fits
        ]
        return "held-out rows", spared.rows, [problem.residual for problem in problems]
    if fitter.data.pose_count < _FEWEST_FOLDS:
        return "fitted rows", fitter.data.rows, [fit.problem.residual for fit in fits]
    folds = np.random.default_rng(0).permutation(fitter.data.pose_count)[fitter.data.poses] % _FOLDS
    leave_out = fitter.regression.cross_validate
    residuals = [leave_out(fit.problem, fit.guess.values, fit.posterior, folds) for fit in fits]
    return "cross-validation", fitter.data.rows, residuals
