"""Gauss-Newton in stages: the frames alone, then the robot, then its transmission errors.

The steps use the equilibrium's exact derivatives (prediction.py), and compliances are bounded at
zero. The noise and the widths of weak normal priors are learnt from the data, and outliers lose
weight with the fourth power of their miss (regression.py). A transmission error has 64 harmonics,
tapered above the 24th (unknowns.py).

A spring stays as described if frames and offsets absorb 97 % of its effect, unless a second payload
shows it. So do placements that cancel in the rigid robot (visibility.py). Where unloaded links rest
anywhere in their play, generalised least squares gives the intervals (scatter.py).

Cross-validation keeps the whole fit's widths and weights, so held-out rows are the stricter test.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import ConvergenceError
from flexkin_ros.identification.alignment import first_guess
from flexkin_ros.identification.measurements import Measurements
from flexkin_ros.identification.prediction import SETUP_ROLES, Guess, Prediction, Predictor
from flexkin_ros.identification.pruning import idle_unknowns
from flexkin_ros.identification.regression import (
    Hyperparameters,
    Posterior,
    Regression,
)
from flexkin_ros.identification.scatter import Scatter, find_scatter
from flexkin_ros.identification.visibility import (
    HIDDEN,
    Redundancy,
    Visibility,
    unloaded_springs,
    visibility,
)
from flexkin_ros.mechanics.model import LOAD_WRENCH, PAYLOAD_MASS

_STEPS = 40
_LEARNING_STEPS = 15  # after these, the hyperparameters are held
_HALVINGS = 10  # of a step, in the line search
_FOLDS = 5  # of the cross-validation
_SCATTER_ROUNDS = 2
_LINEAR_ENOUGH = 0.02  # of the noise: how closely the last step must match its linear prediction
_NEGLIGIBLE = 0.1  # of the noise: what a step may still predict when a damped fit ends
_SHORT_STEP = 3e-3  # of the robot's size: the derivatives still hold after it
_STRONG_EVIDENCE = 5.0  # natural log of the odds that a transmission error needs
# A tool's offset can be far larger than a sag, so that a smaller visible share of it still matters.
_HIDDEN_TOOL = 0.003
# Up to this share an unknown is held too, unless what is seen of it is clear of the residual.
_BARELY_VISIBLE = 0.1
_CLEAR = 2.0  # the ratio by which one effect clearly exceeds another
_ALMOST_RIGID = 1e-4  # of a compliance
_FAR = 0.01  # rad, or that share of the robot's size: a miss that no calibration explains
_PRUNING_COST = 4  # the rise in chi-square that is accepted for each pruned unknown
_MOST_NAMES = 3  # in a message


@dataclass(frozen=True, eq=False)
class Fit:
    """A converged stage: its guess, the problem there, and the last step's posterior."""

    guess: Guess
    problem: Prediction
    posterior: Posterior


class Fitter:
    """Fits a predictor's unknowns to data. Methods raise ConvergenceError.

    `held` marks the unknowns that the stages so far found hidden from the data, and
    `unloaded` those of them that have no effect at all. A `scatter` is
    applied to every problem.
    """

    def __init__(self, predictor: Predictor, data: Measurements) -> None:
        self.predictor = predictor
        self.data = data
        self.regression = Regression(predictor.unknowns, predictor.channels(data))
        self.held = np.zeros(len(predictor.unknowns), dtype=bool)
        self.unloaded = np.zeros_like(self.held)
        self._redundancy: Redundancy | None = None
        self.scatter: Scatter | None = None

    def nominal(self) -> Fit:
        """The robot as described, with only what places it for the instrument fitted."""
        roles = self.predictor.roles
        guess = first_guess(self.predictor, self.data)
        problem = self._linearise(guess)
        hyperparameters = self.regression.first_hyperparameters(problem.residual)
        shown = self.visibility(problem, hyperparameters)
        self.held = (roles == "tool") & (shown.share < _HIDDEN_TOOL)
        guess, problem = self._reset(self.held, guess, problem, shown)
        free = np.isin(roles, [*SETUP_ROLES, "tool"]) & self.data.absolute & ~self.held
        return self._converge(guess, problem, free, hyperparameters)

    def full(self, nominal: Fit) -> Fit:
        """Every unknown that the data see, and the transmission errors that they clearly show."""
        roles = self.predictor.roles
        channels = self.regression.channels
        guess = nominal.guess
        problem = nominal.problem
        # The nominal robot's misses are not noise, and would make the priors look too wide.
        hyperparameters = self.regression.first_hyperparameters(problem.residual)
        hidden = (roles != "tool") & (self.visibility(problem, hyperparameters).share < HIDDEN)
        hidden = self._except_shown_by_loads(hidden, guess, problem, hyperparameters)
        self.unloaded = unloaded_springs(self.predictor, problem, channels)
        self.held = self.held | hidden | self.unloaded
        if self.data.absolute and "geometry" in roles:
            self._redundancy = Redundancy.of(self.predictor, self._rigid(guess), channels)
            problem = replace(problem, jacobian=self._redundancy.hide(problem.jacobian))
        fit = self._converge(
            guess, problem, (roles != "transmission") & ~self.held, hyperparameters
        )
        fit = self._without_barely_visible(self._with_newly_loaded(fit))
        return self._with_transmission(fit)

    def generalised(self, fit: Fit) -> tuple[Fitter, Fit] | None:
        """A fitter that allows for links which do not keep to a side of their play, and its
        version of the `full` fit; None if there is no sign of such links."""
        if not self.predictor.has_play:
            return None
        other = copy.copy(self)
        for _ in range(_SCATTER_ROUNDS):
            problem = self.predictor.linearise(fit.guess, self.data)
            hyperparameters = fit.posterior.hyperparameters
            description = self.predictor.description
            scatter = find_scatter(description, problem, self.regression.channels, hyperparameters)
            if scatter is None:
                break
            other.scatter = scatter
            fit = other._converge(
                fit.guess, other._linearise(fit.guess), fit.posterior.free, hyperparameters
            )
        return (other, fit) if other.scatter else None

    def visibility(self, problem: Prediction, hyperparameters: Hyperparameters) -> Visibility:
        """How much of each unknown's effect the frames and offsets cannot absorb."""
        channels = self.regression.channels
        return visibility(
            problem.residual, problem.jacobian, self.predictor.roles, channels, hyperparameters
        )

    def _rigid(self, guess: Guess) -> Prediction:
        """The problem without the springs' deflection, and so without second-order effects."""
        springs = self.predictor.roles == "stiffness"
        rigid = replace(guess, values=np.where(springs, _ALMOST_RIGID, 1) * guess.values)
        return self.predictor.linearise(rigid, self.data)

    def _with_newly_loaded(self, fit: Fit) -> Fit:
        """Refit with the springs that only a fitted mass, off their axes, loads."""
        if not self.unloaded.any() or "mass" not in self.predictor.roles:
            return fit
        still = unloaded_springs(self.predictor, self._rigid(fit.guess), self.regression.channels)
        loaded = self.unloaded & ~still
        self.unloaded = self.unloaded & still
        self.held = self.held & ~loaded
        free = fit.posterior.free | loaded
        return self._converge(fit.guess, fit.problem, free, fit.posterior.hyperparameters)

    def _except_shown_by_loads(
        self, hidden: Array, guess: Guess, problem: Prediction, hyperparameters: Hyperparameters
    ) -> Array:
        """A change of load shows a spring at first order, however small beside its whole sag."""
        springs = hidden & (self.predictor.roles == "stiffness")
        load = self.data.load.copy()
        for part in (PAYLOAD_MASS, LOAD_WRENCH):
            load[:, part] = load[:, part].min(axis=0)
        if not springs.any() or np.array_equal(load, self.data.load):
            return hidden
        steady = self.predictor.linearise(guess, replace(self.data, load=load))
        varied = self.visibility(problem, hyperparameters).visible
        return hidden & ~(
            springs & (varied > _CLEAR * self.visibility(steady, hyperparameters).visible)
        )

    def _reset(
        self, chosen: Array, guess: Guess, problem: Prediction, shown: Visibility
    ) -> tuple[Guess, Prediction]:
        """Put the chosen unknowns back as described, and let the offsets take over their effect."""
        step = np.where(chosen, self.predictor.nominal().values - guess.values, 0)
        if not step.any():
            return guess, problem
        may_absorb = ~(chosen | self.held)
        guess = self.predictor.moved(guess, step - may_absorb * (shown.absorbed @ step))
        return guess, self._linearise(guess)

    def _without_barely_visible(self, fit: Fit) -> Fit:
        """Refit without the unknowns that moved the tool far to explain next to nothing."""
        hyperparameters = fit.posterior.hyperparameters
        shown = self.visibility(fit.problem, hyperparameters)
        change = np.abs(fit.guess.values - self.regression.mean)
        residual = (
            self._misfit(fit.problem.residual, hyperparameters).sum() / len(self.data)
        ) ** 0.5
        barely_visible = fit.posterior.free & (shown.share < _BARELY_VISIBLE)
        barely_visible &= change * shown.visible < _CLEAR * residual
        barely_visible &= change * shown.whole > _CLEAR * residual
        barely_visible = self._except_shown_by_loads(
            barely_visible, fit.guess, fit.problem, hyperparameters
        )
        if not barely_visible.any():
            return fit
        self.held = self.held | barely_visible
        guess, problem = self._reset(barely_visible, fit.guess, fit.problem, shown)
        return self._converge(guess, problem, fit.posterior.free & ~barely_visible, hyperparameters)

    def _with_transmission(self, fit: Fit) -> Fit:
        """Refit with the transmission error of each joint for which the evidence is strong."""
        is_transmission = self.predictor.roles == "transmission"
        if not is_transmission.any():
            return fit
        free = fit.posterior.free.copy()
        trial = self.regression.learn(
            fit.problem,
            fit.guess.values,
            free | is_transmission,
            fit.posterior.hyperparameters,
            convex_start=True,
        )
        places = np.cumsum(trial.free) - 1  # of each unknown in the covariance
        for own in self.predictor.owned("transmission").values():
            mean = (trial.step / trial.hyperparameters.prior_std)[own]
            covariance = trial.covariance[np.ix_(places[own], places[own])]
            # The Savage-Dickey ratio: the prior's density at zero over the posterior's.
            evidence = mean @ np.linalg.solve(covariance, mean) + np.linalg.slogdet(covariance)[1]
            free[own] = evidence / 2 > _STRONG_EVIDENCE
        if not free[is_transmission].any():
            return fit
        return self._converge(fit.guess, fit.problem, free, trial.hyperparameters)

    def pruned(self, fit: Fit) -> Fit:
        """Refit with the unknowns that only noise would move left as described."""
        hyperparameters = fit.posterior.hyperparameters
        nominal = self.predictor.nominal().values
        roles = self.predictor.roles
        for idle in idle_unknowns(roles, self.regression.mean, fit.guess.values, fit.posterior):
            if not idle.any():
                break
            guess = self.predictor.moved(fit.guess, np.where(idle, nominal - fit.guess.values, 0))
            try:
                problem = self._with_old_derivatives(guess, fit.problem)
                found = self._converge(guess, problem, fit.posterior.free & ~idle, hyperparameters)
            except ConvergenceError:
                continue
            old, new = (
                self._misfit(f.problem.residual, hyperparameters).sum() for f in (fit, found)
            )
            if new - old < _PRUNING_COST * (1 + idle.sum()):
                return found
        return fit

    def left_out(self, fit: Fit) -> Array:
        """How each row's residual changes when its fold of the poses is left out of the fit."""
        data = self.data
        folds = np.random.default_rng(0).permutation(data.pose_count)[data.poses] % _FOLDS
        after = self.regression.cross_validate(fit.problem, fit.guess.values, fit.posterior, folds)
        change = after - fit.problem.residual
        return self.scatter.undo(change) if self.scatter else change

    def _converge(
        self, guess: Guess, problem: Prediction, free: Array, hyperparameters: Hyperparameters
    ) -> Fit:
        """Gauss-Newton steps on the `free` unknowns, until one does as was predicted."""
        damping = 1.0
        previous = np.zeros(len(free))
        for count in range(_STEPS):
            if count < _LEARNING_STEPS:
                posterior = self.regression.learn(
                    problem, guess.values, free, hyperparameters, count == 0
                )
            else:  # priors that follow the guess can chase it for ever
                posterior = self.regression.solve(problem, guess.values, free, hyperparameters)
            hyperparameters = posterior.hyperparameters
            if not free.any():
                return Fit(guess, problem, posterior)
            # Springs that share one sag lie in a curved valley, across which full steps bounce.
            direction = posterior.step / hyperparameters.prior_std
            if count >= _LEARNING_STEPS and direction @ previous < 0:
                damping /= 2
            previous = direction
            predicted_change = problem.after(posterior.step) - problem.residual
            is_done = (
                damping == 1
                or self._misfit(predicted_change, hyperparameters).mean() ** 0.5 < _NEGLIGIBLE
            )
            damped = replace(posterior, step=damping * posterior.step)
            guess, problem, settled = self._advance(guess, problem, damped)
            if settled and is_done:
                return Fit(guess, problem, posterior)
        raise ConvergenceError(
            f"{self.data.source}: the fit does not settle. {self._advice(problem, posterior)}"
        )

    def _advice(self, problem: Prediction, posterior: Posterior) -> str:
        """The columns are only to blame if the robot is still far from the measurements."""
        channels = self.regression.channels
        misses = [np.nanmedian(np.abs(problem.residual[:, c.columns])) / c.scale for c in channels]
        if max(misses) > _FAR:
            return (
                "Check the order, signs and units of the columns, and that the description is of "
                "this robot"
            )
        moving = np.argsort(-np.abs(posterior.step) / posterior.hyperparameters.prior_std)[
            :_MOST_NAMES
        ]
        names = ", ".join(self.predictor.unknowns[k].name for k in moving)
        return (
            f"It is close to the measurements, but they leave {names} loose. Fit fewer "
            "parameters, or measure more poses and a second payload"
        )

    def _advance(
        self, guess: Guess, problem: Prediction, posterior: Posterior
    ) -> tuple[Guess, Prediction, bool]:
        """Take as much of the step as the linearisation holds for; say if it held to the noise."""
        hyperparameters = posterior.hyperparameters
        before = self._misfit(problem.residual, hyperparameters).mean() ** 0.5
        for share in 0.5 ** np.arange(_HALVINGS):
            step = share * posterior.step
            moved = self.predictor.moved(guess, step)
            try:
                next_problem = self._with_old_derivatives(moved, problem)
            except ConvergenceError:
                continue
            miss = (
                self._misfit(next_problem.residual - problem.after(step), hyperparameters).mean()
                ** 0.5
            )
            if miss <= max(before, _LINEAR_ENOUGH):
                settled = share == 1 and miss < _LINEAR_ENOUGH
                travel = np.nanmax(np.abs(next_problem.residual - problem.residual))
                if not settled or travel > _SHORT_STEP * min(self.predictor.description.size, 1):
                    next_problem = self._linearise(moved)
                return moved, next_problem, settled
        raise ConvergenceError(
            f"{self.data.source}: only a robot that buckles or comes apart would fit these "
            "measurements. Check their units, and the payload"
        )

    def _linearise(self, guess: Guess, derivatives: bool = True) -> Prediction:
        problem = self.predictor.linearise(guess, self.data, derivatives)
        if derivatives and self._redundancy:
            problem = replace(problem, jacobian=self._redundancy.hide(problem.jacobian))
        return self.scatter.apply(problem) if self.scatter else problem

    def _with_old_derivatives(self, guess: Guess, old: Prediction) -> Prediction:
        new = self._linearise(guess, derivatives=False)
        return replace(old, residual=new.residual)

    def _misfit(self, residual: Array, hyperparameters: Hyperparameters) -> Array:
        """Weighted squares in units of the noise, for everything that was measured."""
        parts = zip(
            self.regression.channels, hyperparameters.noise, hyperparameters.weights.T, strict=True
        )
        squares = np.hstack([w[:, None] * (residual[:, c.columns] / n) ** 2 for c, n, w in parts])
        return squares[np.isfinite(squares)]
