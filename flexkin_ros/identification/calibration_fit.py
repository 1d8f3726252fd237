"""Gauss-Newton for a self-calibration, and the choice of the unknowns that the log shows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.errors import ConvergenceError
from flexkin_ros.identification.findings import CONFIDENCE, Estimate
from flexkin_ros.identification.log_model import LogModel
from flexkin_ros.identification.sensor_errors import GAIN, OFFSET, PAYLOAD, SENSOR_ROLES, SHAPE
from flexkin_ros.identification.unknowns import Unknown
from flexkin_ros.identification.window_regression import WindowRegression
from flexkin_ros.identification.windows import Windows
from flexkin_ros.identification.writing import stiffness_of

_STEPS = 15
_RETIMED_STEPS = 3  # after these the rates are held, so that the fit has one answer
_SETTLED = 0.5  # standard deviations that a last step may still move an unknown
_LEAST_NOISE = 0.01  # of a signal's stated uncertainty, in a window's mean
_CLEAR = 0.999  # the confidence that a rare error needs
_LIKELY = 0.5  # the confidence that a gain needs: it is seldom exact
_CLASS_EDGES = (0.1, 0.9)  # of the moving share of a window: at rest, in between, moving
_SOFTENING = 3.0  # the most that one step may multiply a compliance by
_NARROW = 0.2  # of a compliance: an interval this narrow determines it, whatever the priors add


@dataclass(frozen=True, eq=False)
class CalibrationFit:
    """The final `values`, in which only the `free` unknowns differ from the description.

    `centres`, `deviations` and `determined` are of the fit in which all others were free too, and
    so is `correction_stds`, the standard deviation of the correction to each signal.
    `misses` are the final ones of the log's `readings`.
    """

    unknowns: tuple[Unknown, ...]
    values: Array
    free: Array
    centres: Array
    deviations: Array
    determined: Array
    correction_stds: Array
    readings: Array
    misses: Array
    quantile: float

    def estimate(self, k: int) -> Estimate:
        """An unknown as the report shows it."""
        unknown = self.unknowns[k]
        value = self.values[k]
        known = bool(self.determined[k])
        width = self.quantile * self.deviations[k] if known else np.inf
        lower = max(min(self.centres[k] - width, value), unknown.lower)
        upper = max(self.centres[k] + width, value)
        numbers = [unknown.mean, value, lower, upper]
        if unknown.role == "stiffness":
            numbers = [stiffness_of(unknown, c) for c in (unknown.mean, value, upper, lower)]
            numbers[3] = numbers[3] if known else np.inf
        status = "fitted" if known else "shared"
        if not self.free[k]:
            status = "kept"
        nominal, value, lower, upper = map(float, numbers)
        return Estimate(unknown.name, unknown.unit, nominal, value, lower, upper, status, known)


def moving_shares(description: Description, model: LogModel, windows: Windows) -> Array:
    """By window and signal: how much the robot moves, or for an effort, its own motor."""
    shares = []
    for kind in model.kinds:
        instrument = description.instruments.get(kind.name)
        share = windows.moving.max(axis=1)
        if instrument and instrument.kind == "effort":
            share = windows.moving[:, description.actuated.index(instrument.joint)]
        shares += [share] * len(kind.signals)
    return np.transpose(shares)


class Calibrator:
    """Fits a log model to the windows and signals that are `used`."""

    def __init__(self, description: Description, model: LogModel, windows: Windows) -> None:
        self._description = description
        self._model = model
        self._windows = windows
        self._roles = np.array([unknown.role for unknown in model.unknowns])
        self._classes = np.digitize(moving_shares(description, model, windows), _CLASS_EDGES)
        stated = [signal.uncertainty for kind in model.kinds for signal in kind.signals]
        self._floors = _LEAST_NOISE * np.array(stated)
        self.nominal = np.array([max(unknown.mean, unknown.lower) for unknown in model.unknowns])

    def fit(self, used: Array, free: Array) -> CalibrationFit:
        """Fit the `free` unknowns, and then drop those that the log does not show.

        That is backward elimination, in stages. Raises ConvergenceError.
        """
        unknowns = self._model.unknowns
        moves = self._windows.moves
        roles = self._roles
        problem = self._converge(self.nominal, used, free, _RETIMED_STEPS)

        # A rotary encoder's gain is exact by design, and over a small range mimics eccentricity.
        turning = [name for name, sensor in self._description.sensors.items() if sensor.angular]
        owners = np.array([unknown.owner for unknown in unknowns])
        is_rare = (roles == GAIN) & np.isin(owners, turning)
        free = problem.pruned(free, self._sets(is_rare), moves, _CLEAR)
        centres = problem.learn(free)
        deviations = problem.deviations(free, moves)
        quantile = float(
            special.stdtrit(len(set(moves[used.any(axis=1)])) - 1, (1 + CONFIDENCE) / 2)
        )
        springs = roles == "stiffness"
        narrow = springs & free & (quantile * deviations < _NARROW * centres)
        determined = problem.determined(free) | narrow
        correction_stds = problem.correction_stds(free, np.isin(roles, SENSOR_ROLES))

        free = problem.pruned(free, self._sets(roles == "backlash"), moves, _CLEAR)
        free = problem.pruned(free, self._sets(springs & ~determined), moves, _CLEAR)
        others = ~np.isin(roles, [OFFSET, GAIN, PAYLOAD])
        free = problem.pruned(free, self._sets(others), moves, CONFIDENCE)
        free = problem.pruned(free, self._sets(roles == GAIN), moves, _LIKELY)
        # An offset goes last, and only where nothing is left that would stand in for it.
        alone = (roles == OFFSET) & ~np.isin(owners, owners[free & (roles == SHAPE)])
        free = problem.pruned(free, self._sets(alone), moves, CONFIDENCE)
        values = self._converge(problem.values(free), used, free, 1).values(free)
        self._model.settle(values, retime=False)
        misses = self._model.misses(values)[0]
        return CalibrationFit(
            unknowns=unknowns,
            values=values,
            free=free,
            centres=centres,
            deviations=deviations,
            determined=determined,
            correction_stds=correction_stds,
            readings=self._model.log.data.readings,
            misses=misses,
            quantile=quantile,
        )

    def _converge(self, values: Array, used: Array, free: Array, retimed: int) -> WindowRegression:
        """The problem, linearised within a negligible step of its solution."""
        model = self._model
        windows = self._windows
        springs = self._roles == "stiffness"
        for count in range(_STEPS):
            model.settle(values, retime=count < retimed)
            misses, jacobian = model.misses(values)
            means = np.where(used, windows.of_rows(misses), np.nan)
            problem = WindowRegression(
                model.unknowns, values, means, jacobian, self._classes, self._floors
            )
            next_values = problem.learn(free)
            allowed = _SETTLED * problem.deviations(free, windows.moves)
            if count + 1 >= retimed and (np.abs(next_values - values) <= allowed)[free].all():
                return problem
            softest = np.maximum(_SOFTENING * values, problem.prior_std / _SOFTENING)
            values = np.where(springs, np.minimum(next_values, softest), next_values)
        raise ConvergenceError(
            "the calibration does not settle. Check the signs and units of the columns, and that "
            "the description is of this robot"
        )

    def _sets(self, chosen: Array) -> list[Array]:
        """The chosen unknowns' indices, with a sine and its cosine together."""
        families = np.array([unknown.family for unknown in self._model.unknowns])
        return [np.flatnonzero(families == family) for family in np.unique(families[chosen])]
