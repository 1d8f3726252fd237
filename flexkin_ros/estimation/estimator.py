"""The virtual sensor: readings in, the tool's pose out."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.description.settings import EstimatorSettings
from flexkin_ros.errors import ConvergenceError
from flexkin_ros.estimation.load_kernel import load_kernel
from flexkin_ros.estimation.modal_kernel import modal_kernel
from flexkin_ros.estimation.time_kernel import time_kernel
from flexkin_ros.estimation.tracked import (
    COMPLIANCE,
    FORCE,
    STUCK_SPREAD,
    Belief,
    dry_friction,
)
from flexkin_ros.mechanics.closure import Closure
from flexkin_ros.mechanics.kernel import Kernel
from flexkin_ros.mechanics.model import Model
from flexkin_ros.sensing.joints import motor_scale
from flexkin_ros.sensing.kinds import kinds_of, owners_of

NO_FIT = "no pose of the robot fits these readings; check their units, signs and zeros"
_FEW_PASSES = 4
_UNCHECKED_SAMPLES = 7  # that get one pass, between two that get a second
_WARM_PASSES = 25
_COLD_PASSES = 400
_COLD_RELAXATIONS = (1.0, 0.3)
_SHARE_FROM_FREQUENCY = 0.1  # share of the compliance's error that the frequency may correct
_GEAR_ERROR = 2.5e-3  # rad by which a link may be off its motor for reasons that the model lacks
_LEAST_RINGING = 1.0  # m/s²


@dataclass(frozen=True, eq=False)
class Estimate:
    """Views of the latest estimate, which every later sample overwrites. Base frame, SI units.

    `covariance` is that of the TCP's position; the modal method leaves it NaN. `deflections` has a
    row for each beam, as in `Model.deflections`. `misfit` is each signal's residual in its own
    standard deviations, and `surprise` the chi-square of all, with a degree of freedom for each.
    """

    tcp: Array
    covariance: Array
    deflections: Array
    coordinates: Array
    misfit: Array
    surprise: Array


class Estimator:
    """Fits the model to one sample's readings, warm-started from the last. Not thread-safe.

    Before each `fit`, either `rest` or `move` says what the robot is doing. `load` is the known
    load, and may be written to. `signals` names the readings; NaN leaves one out. `tolerance` is
    the step, in rad, at which iteration stops.
    """

    def __init__(
        self,
        description: Description,
        settings: EstimatorSettings | None = None,
        *,
        tolerance: float = 1e-6,
    ) -> None:
        settings = settings or EstimatorSettings.of(description)
        self.method = settings.method
        self.kinds = kinds_of(description)
        self.signals = tuple(signal.name for kind in self.kinds for signal in kind.signals)
        self.owners = owners_of(self.kinds)
        self._accelerometers = [k for k, kind in enumerate(self.owners) if kind.senses_motion]
        self._tolerances = _link_errors(description) | dict(description.settings("tolerances"))
        # An encoder reads the servo's give, so here the motor is wherever the encoder says.
        joints = {n: replace(j, servo_stiffness=None) for n, j in description.joints.items()}
        description = replace(description, joints=joints)
        if self.method == "loads":
            self.model = Model(description, variables=list(self._tolerances))
            self.kernel = load_kernel(self.model, self.kinds, tolerance)
        else:
            cubic = {n: replace(b, modes=None, elements=1) for n, b in description.beams.items()}
            self.model = Model(replace(description, beams=cubic))
            self.kernel = modal_kernel(self.model, settings.ends)
        kernel = self.kernel
        self.load = kernel["load"]
        self.gate = math.inf  # χ² from which a sample outweighs the past
        self.trust = 1.0  # a factor on every signal's weight
        self.current = Estimate(
            tcp=kernel["tcp"],
            covariance=kernel["covariance"],
            deflections=kernel["deflections"],
            coordinates=kernel["state"][: self.model.count],
            misfit=kernel["misfit"],
            surprise=kernel["surprise"].reshape(()),
        )
        self._closure = Closure(self.model, self.model.nominal)
        self._start = kernel.state.copy()
        self._is_moving = False
        self._error = kernel["error"]
        self._contraction = 1.0  # of the error, from one pass to the next
        self._unchecked_left = 0
        self.configure(settings)

    @functools.cached_property
    def time_kernel(self) -> Kernel:
        """Built at first use: readings without stamps never need it."""
        kernel = time_kernel(self.model)
        kernel["priors"][:] = self._priors
        return kernel

    @property
    def uses_time(self) -> bool:
        """Whether motion can change what it finds."""
        has_something_to_find = self.model.count > self.model.elastic.start
        return (
            self.method == "loads"
            and self._settings.use_stamps
            and (has_something_to_find or bool(self.model.description.instruments))
        )

    @property
    def wrench(self) -> Array:
        """On the TCP beyond the known load, in N and N m. The modal method leaves it NaN."""
        if self.method != "loads":
            return np.full(6, np.nan)
        kernel = self.kernel
        weight = kernel["extra_payload"][0] * np.array(self.model.description.gravity)
        return np.concatenate([kernel["tracked"][FORCE] + weight, kernel["unknown"][:3]])

    @property
    def inertia(self) -> Array:
        """After a `move`: the TCP's deflection per unit of its acceleration, 3x3 in s²."""
        return (1 + self.kernel["tracked"][COMPLIANCE]) * self.time_kernel["inertia"]

    @property
    def parameter_errors(self) -> Array:
        """The last sample's estimate of the error in each of the model's variables."""
        if self.method != "loads":
            return np.zeros(0)
        return self.kernel["unknown"][self.kernel["unknown"].size - len(self._tolerances) :].copy()

    def compile(self, wait: bool = False) -> None:
        """Build and compile the kernels now: doing so later would stall a stream."""
        self.kernel.compile(wait)
        if self.uses_time:
            self.time_kernel.compile(wait)

    def configure(self, settings: EstimatorSettings) -> None:
        """Take the priors of these settings."""
        learnt = settings.stiffness_error * self._stiffness_learning()
        self._priors = settings.force, settings.acceleration, settings.stiffness_error, learnt
        self._settings = settings
        if self.method != "loads":
            return
        prior = self.kernel["prior"]
        self._beam_priors = prior[3 : len(prior) - len(self._tolerances)]
        prior[:3] = settings.moment
        prior[len(prior) - len(self._tolerances) :] = list(self._tolerances.values())
        self.kernel["unknown"][:] = 0
        self._belief_at_rest = Belief.at_rest(settings.force, settings.stiffness_error, learnt)
        self._motion_at_rest = np.zeros(self.kernel["motion"].size)
        self._motion_at_rest[: self.model.actuated.stop] = STUCK_SPREAD * dry_friction(self.model)
        if "time_kernel" in vars(self):
            self.time_kernel["priors"][:] = self._priors
        self.rest()

    def rest(self) -> None:
        """The next sample has no past, so the robot is taken to stand still."""
        self._is_moving = False
        if self.method == "loads":
            self._beam_priors[:] = self._settings.acceleration
            self.kernel["belief"][:] = self._belief_at_rest
            self.kernel["gate"][0] = math.inf
            self.kernel["motion"][:] = self._motion_at_rest

    def move(
        self,
        step: float,
        q: Array,
        rate: Array,
        acceleration: Array,
        transfer: Array,
        readings: Array,
    ) -> None:
        """The next sample comes `step` s after the last one fitted, with this motion of the motors.

        `transfer` is the share of the force on the TCP, in N, that the payload has taken over.
        """
        kernel = self.kernel
        time = self.time_kernel
        for name in ("state", "tracked", "evidence", "load", "extra_payload"):
            time[name][:] = kernel[name]
        time["q"][:] = q
        time["q_rate"][:] = rate
        time["q_acceleration"][:] = acceleration
        time["step"][0] = step
        time["fresh"][0] = not self._is_moving
        if self._accelerometers:
            time["senses_motion"][0] = not np.isnan(readings[self._accelerometers]).all()
        time["transfer"][:] = transfer
        time.step()
        self._is_moving = True
        self.current.coordinates[:] = time["start"]
        kernel["belief"][:] = time["belief"]
        kernel["motion"][:] = time["motion"]
        kernel["gate"][0] = self.gate
        if self._settings.ringing:
            ringing = self._settings.ringing * time["activity"][0] + _LEAST_RINGING
            self._beam_priors[:] = min(ringing, self._settings.acceleration)

    def fit(self, q: Array, readings: Array) -> float:
        """Estimate into `current`. Returns the readings' chi-square: infinity if no pose fits."""
        kernel = self.kernel
        kernel["q"][:] = q
        readings = readings[: kernel["measured"].size]  # the modal method has positions alone
        if math.isnan(sum(readings.tolist())):
            absent = np.isnan(readings)
            kernel["measured"][:] = np.where(absent, 0, readings)
            kernel["weight"][:] = self.trust * ~absent
        else:
            kernel["measured"][:] = readings
            kernel["weight"][:] = self.trust
        # A few passes cannot reach another assembly mode, so they need no check.
        if self._few_passes() or self._converge(_WARM_PASSES) or self._start_again():
            return float(self.current.surprise)
        kernel.state[:] = self._start
        return math.inf

    def update(self, q: Array, readings: Array) -> Estimate:
        """`fit` for a robot at rest. Raises ConvergenceError."""
        self.rest()
        if math.isinf(self.fit(q, readings)):
            raise ConvergenceError(NO_FIT)
        return self.current

    def _stiffness_learning(self) -> float:
        """The share of the compliance's error that may be learnt while running.

        It takes a force and the deflection that it causes. From deflections alone it would only
        trade against the force, and spoil that. Without them, the frequency tells a little.
        """
        description = self.model.description
        kinds = {instrument.kind for instrument in description.instruments.values()}
        if description.sensors or "strain" in kinds:
            return float(bool(kinds - {"strain"}))
        return _SHARE_FROM_FREQUENCY

    def _few_passes(self) -> bool:
        """Whether these converge. In motion one pass usually does, and a second only shows that.

        Each pass shrinks the error by about the same factor. That factor is measured now and then,
        and in between it tells whether one pass is enough.
        """
        kernel = self.kernel
        if not self._is_moving or self.model.backlash_joints:  # play makes the factor erratic
            self._unchecked_left = 0
            return kernel.solve(_FEW_PASSES)
        if kernel.solve(1):
            return True
        first_error = float(self._error[0])
        if self._unchecked_left and first_error * self._contraction <= 1:
            self._unchecked_left -= 1
            return True
        converged = kernel.solve(1)
        self._contraction = float(self._error[0]) / first_error
        self._unchecked_left = _UNCHECKED_SAMPLES if converged else 0
        return converged or kernel.solve(_FEW_PASSES - 2)

    def _converge(self, passes: int) -> bool:
        return self.kernel.solve(passes) and self._closure.holds(self.kernel["loops"])

    def _start_again(self) -> bool:
        """From home, and then with shorter steps, which soft robots need."""
        kernel = self.kernel
        try:
            for relaxation in _COLD_RELAXATIONS:
                kernel["relaxation"][0] = relaxation
                kernel.state[:] = self._start
                if self._converge(_COLD_PASSES):
                    return True
            return False
        finally:
            kernel["relaxation"][0] = 1


def _link_errors(description: Description) -> dict[str, float]:
    """An encoder beyond a gear shows play and transmission error too, which no load explains."""
    scale = dict(zip(description.actuated, motor_scale(description).tolist(), strict=True))
    sensed = (s.joint for s in description.sensors.values() if s.kind == "joint")
    return {f"{joint}.zero": _GEAR_ERROR * scale[joint] for joint in sensed if joint in scale}
