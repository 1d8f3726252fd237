"""Gauss-Newton in stages: the frames alone, then the robot, then its transmission errors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import ConvergenceError
from flexkin_ros.identification.alignment import align, target_rotation
from flexkin_ros.identification.measurements import Measurements, naming_rows
from flexkin_ros.identification.prediction import Guess, Predictor
from flexkin_ros.identification.regression import (
    Beliefs,
    Linearisation,
    Posterior,
    Regression,
    conditional_deviations,
)

_STEPS, _HALVINGS = 40, 10
_LINEAR_ENOUGH = 0.02  # of the noise: how closely the last step must do what it promised
_SHORT_STEP = 3e-3  # of the robot's size: the derivatives still hold after it
_STRONG_EVIDENCE = 5.0  # natural log of the odds that a transmission error needs
_UNSEEN = 0.1  # the data's information on an unknown, as a share of its prior's


@dataclass(frozen=True, eq=False)
class Fit:
    """A converged stage: its guess, the problem there, and the last step's posterior."""

    guess: Guess
    problem: Linearisation
    posterior: Posterior


class Fitter:
    """Fits a predictor's unknowns to data. Methods raise ConvergenceError."""

    def __init__(self, predictor: Predictor, data: Measurements) -> None:
        self.predictor, self.data = predictor, data
        self.regression = Regression(predictor.unknowns, predictor.channels(data))

    def nominal(self) -> Fit:
        """The robot as described, with only what places it for the instrument fitted."""
        predictor, data, roles = self.predictor, self.data, self.predictor.roles
        guess = predictor.nominal()
        if data.absolute:
            with naming_rows(data):
                tcp = predictor.solve(guess, data.q, data.load).tcp
            point = [
                k for k, u in enumerate(predictor.unknowns) if u.role == "tool" and u.unit == "m"
            ]
            base, tool = align(data, tcp, predictor.description.size, len(point) == 3)
            guess = replace(guess, base=base, target=target_rotation(data, tcp, base))
            guess.values[point] += tool[: len(point)]
        problem = predictor.linearise(guess, data)
        free = np.isin(roles, ["instrument", "target", "tool"]) & data.absolute
        return self._converge(guess, problem, free, self.regression.first_beliefs(problem.residual))

    def full(self, nominal: Fit) -> Fit:
        """Every unknown, but of the transmission errors only those that the data clearly show."""
        waves = self.predictor.roles == "transmission"
        # The nominal robot's misses are not noise, and would make the priors look too wide.
        beliefs = self.regression.first_beliefs(nominal.problem.residual)
        fit = self._converge(nominal.guess, nominal.problem, ~waves, beliefs)
        if not waves.any():
            return fit
        everything = np.ones_like(waves)
        trial = self.regression.learn(
            fit.problem, fit.guess.values, everything, fit.posterior.beliefs, True
        )
        families = np.array([unknown.family for unknown in self.predictor.unknowns])
        free = ~waves
        for joint in dict.fromkeys(families[waves]):
            own = waves & (families == joint)
            mean, covariance = (
                (trial.step / trial.beliefs.spread)[own],
                trial.covariance[np.ix_(own, own)],
            )
            # The Savage-Dickey ratio: the prior's density at zero over the posterior's.
            evidence = mean @ np.linalg.solve(covariance, mean) + np.linalg.slogdet(covariance)[1]
            free[own] = evidence / 2 > _STRONG_EVIDENCE
        if not free[waves].any():
            return fit
        return self._converge(fit.guess, fit.problem, free, trial.beliefs)

    def pruned(self, fit: Fit) -> Fit:
        """Refit with the unknowns that only noise would move left as described."""
        beliefs, nominal = fit.posterior.beliefs, self.predictor.nominal().values
        for idle in self._idle(fit):
            if not idle.any():
                break
            guess = self.predictor.moved(fit.guess, np.where(idle, nominal - fit.guess.values, 0))
            try:
                problem = self._with_old_derivatives(guess, fit.problem)
                found = self._converge(guess, problem, fit.posterior.free & ~idle, beliefs)
            except ConvergenceError:
                continue
            old, new = (self._misfit(f.problem.residual, beliefs).sum() for f in (fit, found))
            if new - old < 4 * (1 + idle.sum()):
                return found
        return fit

    def _idle(self, fit: Fit) -> tuple[Array, Array]:
        """An eager and a cautious choice of unknowns to leave alone."""
        posterior, free, roles = fit.posterior, fit.posterior.free, self.predictor.roles
        idle = np.zeros_like(free)
        idle[free] = np.diag(sum(posterior.information)) < _UNSEEN
        idle &= np.isin(roles, ["geometry", "tool", "mass", "sensor"])
        springs = roles == "stiffness"
        block = posterior.covariance[np.ix_(springs[free], springs[free])]
        spread, given = posterior.beliefs.spread[springs], self.regression.mean[springs]
        change = fit.guess.values[springs] - given
        # With the other springs known, so that two which share one sag both keep their part.
        doubt = conditional_deviations(block) * spread
        idle[springs] = (doubt > 0.1 * given) & (np.abs(change) < 2 * doubt)
        eager = idle.copy()  # nor should a described spring become nearly rigid on weak evidence
        eager[springs] |= (-change > given / 2) & (-change < 2.5 * np.diag(block) ** 0.5 * spread)
        # A tool that barely turns, as a gantry's, trades its offset with the instrument's place.
        deviation = np.zeros(len(free))
        deviation[free] = np.diag(posterior.covariance) ** 0.5 * posterior.beliefs.spread[free]
        eager |= (roles == "tool") & (abs(fit.guess.values - self.regression.mean) < 2 * deviation)
        return eager, idle

    def _converge(self, guess: Guess, problem: Linearisation, free: Array, beliefs: Beliefs) -> Fit:
        for count in range(_STEPS):
            posterior = self.regression.learn(problem, guess.values, free, beliefs, count == 0)
            beliefs = posterior.beliefs
            if not free.any():
                return Fit(guess, problem, posterior)
            guess, problem, settled = self._advance(guess, problem, posterior)
            if settled:
                return Fit(guess, problem, posterior)
        raise ConvergenceError(
            f"{self.data.source}: the fit does not settle. Check the order, signs and units of "
            "the columns, and that the description is of this robot"
        )

    def _advance(
        self, guess: Guess, problem: Linearisation, posterior: Posterior
    ) -> tuple[Guess, Linearisation, bool]:
        """Take as much of the step as the linearisation holds for; say if it held to the noise."""
        beliefs = posterior.beliefs
        before = self._misfit(problem.residual, beliefs).mean() ** 0.5
        for share in 0.5 ** np.arange(_HALVINGS):
            step = share * posterior.step
            moved = self.predictor.moved(guess, step)
            try:
                following = self._with_old_derivatives(moved, problem)
            except ConvergenceError:
                continue
            miss = self._misfit(following.residual - problem.after(step), beliefs).mean() ** 0.5
            if miss <= max(before, _LINEAR_ENOUGH):
                settled = share == 1 and miss < _LINEAR_ENOUGH
                travel = np.nanmax(np.abs(following.residual - problem.residual))
                if not settled or travel > _SHORT_STEP * min(self.predictor.description.size, 1):
                    following = self.predictor.linearise(moved, self.data)
                return moved, following, settled
        raise ConvergenceError(
            f"{self.data.source}: only a robot that buckles or comes apart would fit these "
            "measurements. Check their units, and the payload"
        )

    def _with_old_derivatives(self, guess: Guess, old: Linearisation) -> Linearisation:
        new = self.predictor.linearise(guess, self.data, derivatives=False)
        return Linearisation(new.residual, old.jacobian)

    def _misfit(self, residual: Array, beliefs: Beliefs) -> Array:
        """Weighted squares in units of the noise, for everything that was measured."""
        parts = zip(self.regression.channels, beliefs.noise, beliefs.weights.T, strict=True)
        squares = np.hstack([w[:, None] * (residual[:, c.columns] / n) ** 2 for c, n, w in parts])
        return squares[np.isfinite(squares)]
