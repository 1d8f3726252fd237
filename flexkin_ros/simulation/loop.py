"""The whole graph in one process: plant, planner, controller and estimator, on one clock."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flexkin_ros.arrays import Array, Numbers, finite_vector, non_negative
from flexkin_ros.control.controller import Controller
from flexkin_ros.description.data import AXES, Description
from flexkin_ros.errors import ConvergenceError, InputError
from flexkin_ros.estimation.log import POSITION, RIGID, Block, LogEstimator, stack
from flexkin_ros.mechanics.model import PAYLOAD_MASS
from flexkin_ros.planning.planner import Plan, Planner
from flexkin_ros.poses import quaternion_of
from flexkin_ros.simulation.plant import Plant, Sample
from flexkin_ros.tables import Table

RATE = 250.0  # Hz
MAX_SAMPLES = 1_000_000  # in one move
PLANNED = [f"planned_{axis}" for axis in AXES]
TRUE = [f"true_{axis}" for axis in AXES]
TRUE_QUATERNION = [f"true_q{axis}" for axis in (*AXES, "w")]


@dataclass(frozen=True, eq=False)
class Run:
    """One move and the rest after it: named columns in SI units, with a row for each sample.

    The move ends at the time `arrival`. `stopped` says why the run ended early, or is empty.
    """

    columns: Block
    arrival: float
    stopped: str

    def distance(self, first: Sequence[str], second: Sequence[str] = TRUE) -> Array:
        """Between two of the positions, in m, for each row."""
        return np.linalg.norm(stack(self.columns, first) - stack(self.columns, second), axis=1)

    def summary(self) -> dict[str, float]:
        """In m: the true TCP's largest and last distance from the planned one, its largest swing
        about its mean after arrival, and the largest errors of the rigid and the estimated TCP."""
        error, resting = self.distance(PLANNED), self.columns["time"] >= self.arrival
        rest, swing = stack(self.columns, TRUE)[resting], math.nan
        if len(rest):
            swing = np.linalg.norm(rest - rest[len(rest) // 2 :].mean(axis=0), axis=1).max()
        return {
            "path_error": _largest(error),
            "residual_vibration": float(swing),
            "final_error": _largest(error[resting][-1:]),
            "rigid_error": _largest(self.distance(RIGID)),
            "estimate_error": _largest(self.distance(POSITION)),
        }


def _largest(values: Array) -> float:
    return float(np.fmax.reduce(values, initial=math.nan))


class ClosedLoop:
    """Carries out a planner's plans, from rest at `start` or home. Equal seeds give equal runs.

    Every part knows the planner's payload. The plant is made from `actual` if that is given, and
    carries its `plant.payload` too. `rate` is that of the samples and set-points, in Hz.
    """

    def __init__(
        self,
        planner: Planner,
        *,
        start: Numbers | None = None,
        rate: float = RATE,
        seed: int = 0,
        controller: str | None = None,
        actual: Description | None = None,
    ) -> None:
        if not 20 <= non_negative("rate", rate) <= 20_000:
            raise InputError(f"rate must be from 20 to 20000 Hz, got {rate:g}")
        if seed < 0:
            raise InputError(f"seed must be zero or more, got {seed}")
        description, self._payload = planner.description, planner.settings.payload
        self._joints, self._rate = description.actuated, rate
        self.plant = Plant(actual or description, seed=seed)
        self.plant.load[PAYLOAD_MASS] += self._payload
        self._controller = functools.partial(
            Controller, description, method=controller, payload=self._payload
        )
        self._estimator = LogEstimator(description)
        self.reset(start)

    def reset(self, start: Numbers | None = None) -> None:
        """Begin again at time zero, at rest at `start` or home."""
        self.plant.reset(None if start is None else finite_vector("start", start, self._joints))
        self.controller, self._count = self._controller(), 0
        self._tick(self.plant.sample())

    def execute(
        self, plan: Plan, dwell: float, progress: Callable[[float], object] | None = None
    ) -> Run:
        """Follow the plan and rest for `dwell` s. `progress` is told of each period, in s."""
        began, duration = self._count / self._rate, plan.trajectory.duration
        count = math.ceil((duration + non_negative("dwell", dwell)) * self._rate)
        if count > MAX_SAMPLES:
            raise InputError(f"a move and its dwell may take {MAX_SAMPLES} samples, not {count}")
        self.controller.follow(plan.trajectory, began)
        rows: list[Array] = []
        stopped = ""
        while len(rows) < count and not stopped:
            try:
                self.plant.advance(1 / self._rate)
            except ConvergenceError as error:
                stopped = str(error)
                break
            self._count += 1
            rows.append(self._tick(self.plant.sample()))
            if reason := self.controller.status.reason:
                stopped = f"the controller gave up at {self._count / self._rate:.3f} s: {reason}"
            if progress is not None:
                progress(1 / self._rate)
        names = ["time", *self.plant.names, "payload"]
        names += [f"{name}_{part}" for part in ("command", "effort") for name in self._joints]
        names += [*TRUE, *TRUE_QUATERNION]
        columns = dict(zip(names, np.reshape(rows, (-1, len(names))).T, strict=True))
        planned = plan.positions_at(columns["time"] - began)
        columns |= dict(zip(PLANNED, planned.T, strict=True))
        numbers = np.arange(self._count - len(rows), self._count) + 2
        columns |= self._estimator.estimate(Table(Path("simulation"), columns, numbers))
        return Run(columns, began + duration, stopped)

    def _tick(self, sample: Sample) -> Array:
        """Answer a sample with a set-point, and return the row that records both."""
        time, motors = self._count / self._rate, len(self._joints)
        command = self.controller.update(time, sample.positions[:motors], sample.positions[motors:])
        if command is not None:
            self.plant.command(*command)
        parts = [time], sample.positions, [self._payload], self.plant.kernel["setpoint"]
        return np.concatenate(
            [*parts, sample.efforts, sample.tcp[:3, 3], quaternion_of(sample.tcp)]
        )
