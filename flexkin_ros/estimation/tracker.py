"""The estimator behind its sensor screen: what nodes, logs, the simulator and Python all run."""

from __future__ import annotations

import math

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.description.settings import EstimatorSettings
from flexkin_ros.errors import ConvergenceError
from flexkin_ros.estimation.estimator import NO_FIT, Estimate, Estimator
from flexkin_ros.mechanics.model import PAYLOAD_MASS
from flexkin_ros.sensing.joints import Turns
from flexkin_ros.sensing.sample import Sample
from flexkin_ros.sensing.screen import Screen

_PROBED = 16  # after so many failures in a row, only every such sample is tried


class Tracker:
    """Estimates the TCP for a stream of samples. Not thread-safe."""

    def __init__(self, description: Description, settings: EstimatorSettings) -> None:
        self.estimator = Estimator(description, method=settings.method, ends=settings.ends)
        self.screen = Screen(len(self.estimator.sensors))
        self.configure(settings)
        self.readings = np.full(len(self.estimator.sensors), np.nan)  # those in use
        self._turns = Turns(description)
        self._has_cranks = bool(description.loops) and bool(self._turns.endless.any())
        self._failures = 0  # in a row

    @property
    def left_out(self) -> list[str]:
        return [self.estimator.sensors[k] for k in self.screen.left_out]

    @property
    def suspect(self) -> bool:
        """Whether the readings contradict the model, and too few are left to say which is right."""
        left_out = len(self.screen.left_out)
        outvoted = left_out and left_out >= np.isfinite(self.readings).sum()
        return self.screen.blames_model or bool(outvoted)

    def configure(self, settings: EstimatorSettings) -> None:
        self.settings = settings
        self.estimator.load[PAYLOAD_MASS] = settings.payload
        self.estimator.set_priors(
            force=settings.force, moment=settings.moment, acceleration=settings.acceleration
        )

    def near_turn(self, q: Array, coordinates: Array) -> Array:
        """`q` in the turn of a model's coordinates: a loop must not be led through a false one."""
        return q + self._turns.shift(q, coordinates[: len(q)]) if self._has_cranks else q

    def update(self, sample: Sample) -> Estimate:
        """Views of the estimate, which the next call overwrites. Raises ConvergenceError."""
        estimator = self.estimator
        step = math.inf if sample.first else sample.step
        self._failures += 1
        # A failure costs hundreds of passes, so a long run of them is only probed.
        if sample.stamp and self._failures > _PROBED and self._failures % _PROBED:
            raise ConvergenceError(NO_FIT)
        q = self.near_turn(sample.q, estimator.current.coordinates)
        if sample.held.size:
            estimator.load[estimator.model.held] = sample.held
        surprise = self.screen.check(sample.readings, lambda r: estimator.surprise(q, r), step)
        self.readings = self.screen.kept(sample.readings)
        if math.isinf(surprise):
            raise ConvergenceError(NO_FIT)
        self._failures = 0
        return estimator.current
