"""The virtual sensor: encoder readings in, the tool's pose out."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from flexkin_ros.arrays import Array, non_negative
from flexkin_ros.description.data import Description
from flexkin_ros.description.settings.estimator import METHODS
from flexkin_ros.errors import ConvergenceError, InputError, unknown
from flexkin_ros.estimation.load_kernel import load_kernel
from flexkin_ros.estimation.modal_kernel import modal_kernel
from flexkin_ros.mechanics.closure import Closure
from flexkin_ros.mechanics.model import Model

NO_FIT = "no pose of the robot fits these readings; check their units, signs and zeros"
_FEW_PASSES, _WARM_PASSES, _COLD_PASSES = 3, 25, 400
_COLD_RELAXATIONS = (1.0, 0.3)
_PRIORS = {"force": 30.0, "moment": 0.0, "acceleration": 30.0}


@dataclass(frozen=True, eq=False)
class Estimate:
    """One sample's estimate, or one with a first axis for many. Base frame, SI units.

    `covariance` is that of the TCP's position. `wrench` is the force and moment on the TCP beyond
    the known load; it includes the tool's inertia. The modal method gives neither, and leaves
    them NaN. `deflections` has a row for each beam, as in `Model.deflections`.
    `misfit` is each sensor's residual in its own standard deviations, and `surprise` the
    chi-square of all readings, with a degree of freedom for each sensor in use.
    """

    tcp: Array
    covariance: Array
    wrench: Array
    deflections: Array
    coordinates: Array
    misfit: Array
    surprise: Array


class Estimator:
    """Estimates the TCP sample by sample, each warm-started from the last. Not thread-safe.

    `method` and `ends` default to the description's `estimator` section. `load` is the known load
    and may be written to. A reading of NaN leaves that sensor out of that sample. `tolerance`
    is the step, in rad, at which iteration stops.
    """

    def __init__(
        self,
        description: Description,
        *,
        method: str | None = None,
        ends: str | None = None,
        tolerance: float = 1e-6,
    ) -> None:
        settings = description.settings("estimator")
        self.method = method or settings.get("method", "loads")
        if self.method not in METHODS:
            raise InputError(unknown("method", self.method, METHODS))
        self.sensors = tuple(description.sensors)
        self._tolerances = description.settings("tolerances")
        # An encoder reads the servo's give, so here the motor is wherever the encoder says.
        joints = {n: replace(j, servo_stiffness=None) for n, j in description.joints.items()}
        description = replace(description, joints=joints)
        if self.method == "loads":
            self.model = Model(description, variables=list(self._tolerances))
            self.kernel = load_kernel(self.model, tolerance)
        else:
            cubic = {n: replace(b, modes=None, elements=1) for n, b in description.beams.items()}
            self.model = Model(replace(description, beams=cubic))
            self.kernel = modal_kernel(self.model, ends or settings.get("ends", "clamped-free"))
        self.load = self.kernel["load"]
        self.priors = dict(_PRIORS)
        self.set_priors(**{key: settings[key] for key in _PRIORS if key in settings})
        self._weights = np.array([1 / s.uncertainty for s in description.sensors.values()])
        self._closure = Closure(self.model, self.model.nominal)
        self._start = self.kernel.state.copy()

    def set_priors(self, **priors: float) -> None:
        """Set standard deviations: the TCP's `force` (N) and `moment` (N m), and the beams'
        `acceleration` (m/s²)."""
        for name in priors:
            if name not in _PRIORS:
                raise InputError(unknown("prior", name, _PRIORS))
        self.priors.update({name: non_negative(name, value) for name, value in priors.items()})
        if self.method == "loads":
            prior = self.kernel["prior"]
            prior[:] = self.priors["acceleration"]
            prior[:3], prior[3:6] = self.priors["force"], self.priors["moment"]
            prior[len(prior) - len(self._tolerances) :] = list(self._tolerances.values())
            self.kernel["unknown"][:] = 0

    @property
    def parameter_errors(self) -> Array:
        """The last sample's estimate of the error in each of the description's `tolerances`."""
        if self.method != "loads":
            return np.zeros(0)
        return self.kernel["unknown"][self.kernel["unknown"].size - len(self._tolerances) :].copy()

    def update(self, q: Array, readings: Array) -> Estimate:
        """Estimate from the motor encoders and the `sensors`. Raises ConvergenceError."""
        self.advance(q, readings)
        return self._estimate({name: self.kernel[name].copy() for name in self._parts})

    @functools.cached_property
    def current(self) -> Estimate:
        """Views of the latest estimate, which every later sample overwrites."""
        return self._estimate({name: self.kernel[name] for name in self._parts})

    def advance(self, q: Array, readings: Array) -> None:
        """`update` with no copies: the result is in `current`."""
        kernel = self.kernel
        kernel["q"][:] = q
        if math.isnan(sum(readings.tolist())):
            absent = np.isnan(readings)
            kernel["measured"][:] = np.where(absent, 0, readings)
            kernel["weight"][:] = self._weights * ~absent
        else:
            kernel["measured"][:], kernel["weight"][:] = readings, self._weights
        # A few passes cannot reach another assembly mode, so they need no check.
        if not (kernel.solve(_FEW_PASSES) or self._converge(_WARM_PASSES) or self._start_again()):
            kernel.state[:] = self._start
            raise ConvergenceError(NO_FIT)

    def surprise(self, q: Array, readings: Array) -> float:
        """`advance`, and return the chi-square of the readings: infinity if no pose fits."""
        try:
            self.advance(q, readings)
        except ConvergenceError:
            return math.inf
        return float(self.current.surprise)

    def update_many(self, q: Array, readings: Array) -> tuple[Estimate, Array]:
        """`update` for each row, and which rows succeeded; the others are NaN."""
        absent = np.isnan(readings)
        feed = {
            "q": q,
            "measured": np.where(absent, 0, readings),
            "weight": self._weights * ~absent,
        }
        parts = (*self._parts, "loops", "error")
        rows = {name: np.full((len(q), *self.kernel[name].shape), np.nan) for name in parts}
        good, done, batch = np.zeros(len(q), dtype=bool), 0, 256
        while done < len(q):
            chunk = {name: values[done : done + batch] for name, values in feed.items()}
            ran = self.kernel.run(chunk, parts, limit=_WARM_PASSES, solve=True)
            fine = (ran["error"][:, 0] <= 1) & (self._closure.margin(ran["loops"]) > 0)
            count = len(fine) if fine.all() else int(fine.argmin())
            for name in parts:
                rows[name][done : done + count] = ran[name][:count]
            good[done : done + count], done = True, done + count
            batch = min(2 * batch, 256) if fine.all() else 1
            if not fine.all():  # rows after a failure began from a bad state, so they run again
                for name, values in feed.items():
                    self.kernel[name][:] = values[done]
                if self._start_again():
                    good[done] = True
                    for name in parts:
                        rows[name][done] = self.kernel[name]
                else:
                    self.kernel.state[:] = self._start
                done += 1
        return self._estimate(rows), good

    @property
    def _parts(self) -> tuple[str, ...]:
        shared = ("tcp", "covariance", "deflections", "state", "misfit", "surprise")
        return (*shared, "unknown") if self.method == "loads" else shared

    def _estimate(self, parts: dict[str, Array]) -> Estimate:
        state = parts["state"]
        wrench = (
            parts["unknown"][..., :6]
            if "unknown" in parts
            else np.full((*state.shape[:-1], 6), np.nan)
        )
        return Estimate(
            tcp=parts["tcp"],
            covariance=parts["covariance"],
            wrench=wrench,
            deflections=parts["deflections"],
            coordinates=state[..., : self.model.count],
            misfit=parts["misfit"],
            surprise=parts["surprise"][..., 0],
        )

    def _converge(self, passes: int) -> bool:
        return self.kernel.solve(passes) and self._closure.holds(self.kernel["loops"])

    def _start_again(self) -> bool:
        """From home, and then with shorter steps, which soft robots need."""
        relaxation = self.kernel["relaxation"]
        try:
            for relaxation[0] in _COLD_RELAXATIONS:
                self.kernel.state[:] = self._start
                if self._converge(_COLD_PASSES):
                    return True
            return False
        finally:
            relaxation[0] = 1
