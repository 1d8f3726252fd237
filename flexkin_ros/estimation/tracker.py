"""The estimator over time, behind its sensor screen: what nodes, logs and Python all run."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.description.settings import EstimatorSettings
from flexkin_ros.errors import ConvergenceError
from flexkin_ros.estimation.agreement import Agreement
from flexkin_ros.estimation.approach import Approach
from flexkin_ros.estimation.estimator import NO_FIT, Estimate, Estimator
from flexkin_ros.estimation.payload import PayloadFilter
from flexkin_ros.estimation.rates import RateFilter
from flexkin_ros.estimation.tracked import ACCELERATION, FORCE
from flexkin_ros.mechanics.model import PAYLOAD_MASS
from flexkin_ros.sensing.joints import Turns
from flexkin_ros.sensing.sample import Sample
from flexkin_ros.sensing.screen import Screen

_PROBED = 16  # after so many failures in a row, only every such sample is tried
_LONGEST_STEP = 0.025  # s: samples further apart say nothing of a vibration, and stand alone
_SHORTEST_STEP = 0.3  # of the usual one
_STEP_LEARNING = 0.2  # of each step's difference from the usual one
_UNEVEN_TIME = 0.2  # s for which samples stand alone after a burst
_KNOCK = 10.0  # χ² by which sensors of position must contradict the past to outweigh it
_SCATTER_TIME = 0.2  # s over which their χ² is averaged
_LEAST_SCATTER = 0.01  # χ²
_LIFTED = 0.1  # of the force's prior: the least upward force that counts
_LIFTED_DEVIATIONS = 3.0  # and as many of its own standard deviations
_SLOW_STEP = 0.005  # s between updates of what changes slowly
_NEW_PAYLOAD = 0.01  # share by which the known payload must change to restart the filter
_NOTHING = np.zeros(3)


class Tracker:
    """Estimates the TCP for a stream of samples. Not thread-safe.

    `readings` are the last sample's, with NaN for those that were not used.
    """

    def __init__(self, description: Description, settings: EstimatorSettings) -> None:
        self.estimator = estimator = Estimator(description, settings)
        self.screen = Screen([len(kind.signals) for kind in estimator.kinds])
        self.agreement = Agreement(len(estimator.signals))
        self.payload = PayloadFilter()
        self.readings = np.full(len(estimator.signals), np.nan)
        self.timed = False  # whether the last estimate used the past
        self._gravity = np.array(description.gravity)
        self._turns = Turns(description)
        self._has_cranks = bool(description.loops) and bool(self._turns.continuous.any())
        self._approach = Approach(estimator.model) if estimator.model.backlash_joints else None
        self._has_past = False  # whether the next sample may build on the last
        self._failures = 0  # in a row
        self._time = self._slow_due = 0.0  # s
        self._usual_step = self._uneven_for = 0.0  # s
        self._positions = len(description.sensors)
        self._scatter = 0.0  # their mean χ² that no load explains
        kinds = {instrument.kind for instrument in description.instruments.values()}
        self._efforts_alone = not description.sensors and bool(kinds & {"effort", "torque"})
        self._transfer = _NOTHING
        self.settings = settings
        self._motion = RateFilter(len(description.actuated), settings.motion_bandwidth)
        self.configure(settings)

    @property
    def left_out(self) -> list[str]:
        """The names of the sensors that contradict the model and the others."""
        return [self.estimator.kinds[k].name for k in self.screen.left_out]

    @property
    def suspect(self) -> bool:
        """Whether the readings contradict the model, with too few left to say which is right."""
        left_out = len(self.screen.left_out)
        outvoted = left_out and left_out >= len(self.screen.present(self.readings))
        return self.screen.blames_model or self.agreement.is_poor or bool(outvoted)

    @property
    def worst_sensor(self) -> str:
        """The name of the one whose signal fits worst."""
        misfit = self.agreement.misfit if self.agreement.is_poor else self.estimator.current.misfit
        return self.estimator.owners[int(np.abs(misfit).argmax())].name

    @property
    def total_payload(self) -> float:
        """The known payload and what has been found beyond it, in kg."""
        return float(self.estimator.load[PAYLOAD_MASS]) + self.payload.extra

    def configure(self, settings: EstimatorSettings) -> None:
        """Take new settings. The next sample is estimated without the past."""
        if settings.motion_bandwidth != self.settings.motion_bandwidth:
            self._motion = RateFilter(self.estimator.model.actuated.stop, settings.motion_bandwidth)
        self.settings = settings
        self.estimator.configure(settings)
        self.set_payload(settings.payload)
        self._has_past = False

    def set_payload(self, payload: float) -> None:
        """The known payload, in kg. What was found beyond the last one no longer holds."""
        load = self.estimator.load
        if abs(payload - load[PAYLOAD_MASS]) > _NEW_PAYLOAD * payload:
            self._forget()
        load[PAYLOAD_MASS] = payload

    def near_turn(self, q: Array, coordinates: Array) -> Array:
        """`q` in the turn of a model's coordinates: a loop must not be led through a false one."""
        return q + self._turns.shift(q, coordinates[: len(q)]) if self._has_cranks else q

    def update(self, sample: Sample, veto: Callable[[Array], bool] | None = None) -> Estimate:
        """Views of the estimate, which the next call overwrites. Raises ConvergenceError.

        `veto` may say of any readings that they cannot all be true.
        """
        estimator = self.estimator
        self._failures += 1
        # A failure costs hundreds of passes, so a long run of them is only probed.
        if sample.stamp and self._failures > _PROBED and self._failures % _PROBED:
            raise ConvergenceError(NO_FIT)
        q = self.near_turn(sample.q, estimator.current.coordinates)
        if sample.held.size:
            estimator.load[estimator.model.held] = sample.held
        if not sample.is_repeat:
            self._advance(sample, q)

        def judge(readings: Array) -> float:
            return math.inf if veto is not None and veto(readings) else estimator.fit(q, readings)

        step = math.inf if sample.first else sample.step
        blamed = set(self.screen.left_out)
        surprise = self.screen.check(sample.readings, judge, step)
        # One sensor may glitch, but several at once more likely mean a violent impact.
        blames_several = self._positions and len(set(self.screen.left_out) - blamed) > 1
        if self.timed and (blames_several or math.isinf(surprise)):
            self.timed = False  # the past may be what does not fit
            estimator.rest()
            surprise = self.screen.check(sample.readings, judge)
            self._has_past = False
        self.readings = self.screen.kept(sample.readings)
        if math.isinf(surprise):
            self._has_past = False
            raise ConvergenceError(NO_FIT)
        self._failures = 0
        if not sample.first and estimator.method == "loads" and estimator.signals:
            self._slow_due += sample.step
            if self._slow_due >= _SLOW_STEP:
                self._learn(self._slow_due)
                self._slow_due = 0.0
        return estimator.current

    def judge_at_rest(self) -> None:
        """The robot is known to stand still, so the last sample's misfit is a lasting one."""
        self._learn(_SLOW_STEP, averaged=False)

    def _forget(self) -> None:
        self._has_past = False
        self.payload.reset()
        self._transfer = _NOTHING
        if self.estimator.method == "loads":
            self.estimator.kernel["extra_payload"][0] = 0.0

    def _advance(self, sample: Sample, q: Array) -> None:
        """Tell the estimator what the robot is doing."""
        estimator = self.estimator
        if sample.first:
            self._forget()
            self.agreement = Agreement(len(estimator.signals))
            self._slow_due = self._usual_step = self._uneven_for = 0.0
            estimator.trust = 1.0
            self._scatter = 0.0
            estimator.gate = math.inf
        if self._approach is not None:
            self._approach.follow(estimator.load, q, estimator.current.coordinates, sample.first)
        is_close = self._has_past and sample.step <= _LONGEST_STEP
        self._has_past = True
        self.timed = is_close and self._stamps_are_even(sample.step) and estimator.uses_time
        if not self.timed:
            self._motion.reset()
            self._motion.update(0.0, q)
            self._time = 0.0
            estimator.rest()
            return
        self._time += sample.step
        rate, acceleration = self._motion.update(self._time, q)
        estimator.move(sample.step, q, rate, acceleration, self._transfer, sample.readings)
        self._transfer = _NOTHING

    def _is_lifted(self) -> bool:
        """Whether the estimated force says that the tool weighs less than nothing."""
        kernel = self.estimator.kernel
        prior = self.settings.force
        gravity = float(np.linalg.norm(self._gravity))
        if not gravity:
            return False
        up = -self._gravity / gravity
        lift = float(kernel["tracked"][FORCE] @ up) - self.total_payload * gravity
        deviation = prior * math.sqrt(abs(float(up @ kernel["force_share"] @ up)))
        return lift > max(_LIFTED * prior, _LIFTED_DEVIATIONS * deviation)

    def _stamps_are_even(self, step: float) -> bool:
        """Stamps that come in bursts say when a message was sent, and not when it was measured."""
        self._uneven_for -= step
        if step < _SHORTEST_STEP * self._usual_step:
            self._uneven_for = _UNEVEN_TIME
        if step <= _LONGEST_STEP:
            self._usual_step += (step - self._usual_step) * _STEP_LEARNING
        return self._uneven_for <= 0

    def _learn(self, step: float, averaged: bool = True) -> None:
        """Update what changes slowly: the sensors' agreement, their scatter, and the payload."""
        estimator = self.estimator
        kernel = estimator.kernel
        used = int(np.count_nonzero(kernel["weight"]))
        self.agreement.observe(step, kernel["steady_misfit"] / estimator.trust, used, averaged)
        estimator.trust = 1 / self.agreement.factor
        if self._positions:
            # Sensors that are better than stated show a knock sooner.
            scatter = kernel["misfit"][: self._positions]
            share = min(step / _SCATTER_TIME, 1)
            self._scatter += (float(scatter @ scatter) - self._scatter) * share
            estimator.gate = _KNOCK * min(max(self._scatter, _LEAST_SCATTER), 1.0)
        if self._efforts_alone:
            self.agreement.observe_lift(step, self._is_lifted(), averaged)
        if self.suspect:
            return
        specific_force = self._gravity
        if self.timed:
            acceleration = estimator.time_kernel["carried"] + kernel["tracked"][ACCELERATION]
            specific_force = specific_force - acceleration
        prior = self.settings.force
        covariance = prior**2 * kernel["force_share"]
        known = float(estimator.load[PAYLOAD_MASS])
        change = self.payload.learn(
            step, kernel["tracked"][FORCE], covariance, prior, specific_force, known
        )
        kernel["extra_payload"][0] = self.payload.extra
        self._transfer = change * self._gravity
        kernel["tracked"][FORCE] -= self._transfer
