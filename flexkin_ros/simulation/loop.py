"""The whole graph in one process: the plant, and the nodes' runtime, on one clock."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flexkin_ros.arrays import Array, Numbers, finite_vector, non_negative
from flexkin_ros.description.data import AXES, Description
from flexkin_ros.errors import ConvergenceError, InputError
from flexkin_ros.estimation.log import POSITION, RIGID, Block, LogEstimator, stack
from flexkin_ros.mechanics.model import PAYLOAD_MASS
from flexkin_ros.planning.planner import Plan, Planner
from flexkin_ros.poses import quaternion_of
from flexkin_ros.runtime.executive import Executive
from flexkin_ros.runtime.follower import Follower
from flexkin_ros.runtime.goals import Goal, Outcome
from flexkin_ros.runtime.requests import Ready
from flexkin_ros.runtime.routes import DirectRoute
from flexkin_ros.sensing.intake import Intake
from flexkin_ros.sensing.joints import REST_WINDOW
from flexkin_ros.sensing.names import NO_PREFIX
from flexkin_ros.sensing.sample import SECOND
from flexkin_ros.simulation.plant import Plant, Sample
from flexkin_ros.tables import Table

RATE = 250.0  # Hz
MAX_SAMPLES = 1_000_000  # in one move
PLANNED = [f"planned_{axis}" for axis in AXES]
TRUE = [f"true_{axis}" for axis in AXES]
TRUE_QUATERNION = [f"true_q{axis}" for axis in (*AXES, "w")]

_EPOCH = 1000 * SECOND  # the stamp of time zero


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
        error = self.distance(PLANNED)
        resting = self.columns["time"] >= self.arrival
        rest = stack(self.columns, TRUE)[resting]
        swing = math.nan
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
        self._planner = planner
        self._description = planner.description
        self._payload = planner.settings.payload
        self._method = controller
        self._rate = rate
        self.plant = Plant(actual or self._description, seed=seed)
        self.plant.load[PAYLOAD_MASS] += self._payload
        self._estimator = LogEstimator(self._description)
        self.reset(start)

    def reset(self, start: Numbers | None = None) -> None:
        """Begin again at time zero, at rest at `start` or home."""
        description = self._description
        self.plant.reset(
            start if start is None else finite_vector("start", start, description.actuated)
        )
        self.follower = Follower(description, method=self._method, payload=self._payload)
        self.executive = Executive(self._planner, DirectRoute(self.follower), delivery=0.0)
        self._intake = Intake(description, NO_PREFIX, commands=True)
        resting = self.plant.sample()
        for count in range(-math.ceil(REST_WINDOW * self._rate) - 2, 1):  # it has been at rest
            self._count = count
            self._tick(resting)

    def execute(
        self, plan: Plan, dwell: float, progress: Callable[[float], object] | None = None
    ) -> Run:
        """Follow the plan and rest for `dwell` s. `progress` is told of each period, in s."""
        began = self._count / self._rate
        duration = plan.trajectory.duration
        count = math.ceil((duration + non_negative("dwell", dwell)) * self._rate)
        if count > MAX_SAMPLES:
            raise InputError(f"a move and its dwell may take {MAX_SAMPLES} samples, not {count}")
        goal = Goal(Ready(plan))
        self.executive.begin_now(goal)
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
            if goal.outcome not in (None, Outcome.SUCCEEDED):
                stopped = f"the move failed at {self._count / self._rate:.3f} s: {goal.reason}"
            if progress is not None:
                progress(1 / self._rate)
        return Run(self._columns(rows, plan, began), began + duration, stopped)

    def _columns(self, rows: list[Array], plan: Plan, began: float) -> Block:
        joints = self._description.actuated
        names = ["time", *self.plant.names, "payload"]
        names += [f"{name}_{part}" for part in ("command", "effort") for name in joints]
        names += [*TRUE, *TRUE_QUATERNION, *self.plant.signals]
        columns = dict(zip(names, np.reshape(rows, (-1, len(names))).T, strict=True))
        planned = plan.positions_at(columns["time"] - began)
        columns |= dict(zip(PLANNED, planned.T, strict=True))
        numbers = np.arange(self._count - len(rows), self._count) + 2
        return columns | self._estimator.estimate(Table(Path("simulation"), columns, numbers))

    def _tick(self, reading: Sample) -> Array:
        """Answer a reading with a set-point, and return the row that records both."""
        time = self._count / self._rate
        stamp = _EPOCH + round(time * SECOND)
        names = *self.plant.names, *self.plant.signals
        values = [*reading.positions.tolist(), *reading.instruments.tolist()]
        for sample in self._intake.take(names, values, stamp, stamp):
            if (set_point := self.follower.observe(sample)) is not None:
                self.plant.command(set_point.position, set_point.velocity)
            self.executive.take_report(self.follower.report)
            self.executive.observe(sample)
        parts = [time], reading.positions, [self._payload], self.plant.kernel["setpoint"]
        return np.concatenate(
            [
                *parts,
                reading.efforts,
                reading.tcp[:3, 3],
                quaternion_of(reading.tcp),
                reading.instruments,
            ]
        )
