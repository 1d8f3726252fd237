"""The public class of the estimator, for programs that do not go through ROS or a log file."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from flexkin_ros.arrays import Array, finite_vector, non_negative
from flexkin_ros.description.settings import EstimatorSettings
from flexkin_ros.errors import InputError
from flexkin_ros.estimation.tracker import Tracker
from flexkin_ros.robot import Robot, description_of
from flexkin_ros.sensing.delays import DelayLine
from flexkin_ros.sensing.intake import Intake
from flexkin_ros.sensing.kinds import signals_of
from flexkin_ros.sensing.names import NO_PREFIX
from flexkin_ros.sensing.sample import SECOND, Sample


@dataclass(frozen=True, eq=False)
class Estimate:
    """Where the tool is, in the base frame and SI units.

    `tcp` is a 4x4 pose, and `covariance` the 3x3 covariance of its position. `force` is what acts
    on the TCP beyond the known payload's weight. The modal method leaves those two NaN.
    `deflections` gives each beam's tip deflection along its local z. `left_out` names the sensors
    that contradict the rest. A `suspect` estimate rests on readings that contradict the model.
    `payload` is the whole mass at the TCP: the known one, and any more that samples with a `time`
    have shown.
    """

    tcp: Array
    covariance: Array
    force: Array
    deflections: dict[str, float]
    left_out: tuple[str, ...] = ()
    suspect: bool = False
    payload: float = math.nan


class VirtualSensor:
    """Estimates a robot's TCP from its encoders, sample by sample. Not thread-safe.

    `payload` is the known mass in kg. `method` and the modal method's `ends` default to the
    description's.
    """

    def __init__(
        self,
        robot: Robot,
        payload: float = 0.0,
        *,
        method: str | None = None,
        ends: str | None = None,
    ) -> None:
        description = description_of(robot)
        self._description = description
        changes = {"payload": non_negative("payload", payload), "method": method, "ends": ends}
        self._tracker = Tracker(description, EstimatorSettings.of(description).changed(changes))
        self._intake = Intake(description, NO_PREFIX)
        self._names = {*description.actuated, *description.held, *self._tracker.estimator.signals}
        self._delays = DelayLine(
            [signal.delay for signal in signals_of(description)], extrapolate=True
        )
        self._time: float | None = None
        self._stamp = SECOND

    def update(self, readings: Mapping[str, float], time: float | None = None) -> Estimate:
        """Estimate from readings by name. A sensor may be absent or NaN, and so may a gripper.

        Other names are ignored. Without a `time`, in s, the robot is taken to stand still. With
        one, its motion and the earlier readings count too. Raises InputError, or ConvergenceError
        if no pose fits.
        """
        motors = self._description.needed
        if missing := [name for name in motors if name not in readings]:
            raise InputError(f"the readings lack {', '.join(missing)}")
        finite_vector("the motors' readings", [readings[name] for name in motors], motors)
        names = [name for name in self._names if name in readings]
        try:
            values = np.array([readings[name] for name in names], dtype=float).tolist()
        except (TypeError, ValueError) as error:
            raise InputError(f"the sensors' readings must be numbers: {error}") from error
        sample = self._intake.without_history(names, values)
        if sample is None:
            raise InputError("the motors' readings are too large to be positions")
        found = self._tracker.update(sample if time is None else self._timed(sample, time))
        along_z = found.deflections[:, 0].tolist()
        return Estimate(
            tcp=found.tcp.copy(),
            covariance=found.covariance.copy(),
            force=self._tracker.estimator.wrench[:3],
            deflections=dict(zip(self._description.beams, along_z, strict=True)),
            left_out=tuple(self._tracker.left_out),
            suspect=self._tracker.suspect,
            payload=self._tracker.total_payload,
        )

    def _timed(self, sample: Sample, time: float) -> Sample:
        """The sample with its stamp, and with the sensors' delays taken out of its readings."""
        now = float(finite_vector("time", [time], ["time"])[0])
        last = self._time
        self._time = now
        first = last is None or now < last
        step = 0.0 if last is None or first else now - last
        self._stamp += round(step * SECOND)
        return self._delays.take([sample._replace(stamp=self._stamp, step=step, first=first)])[0]
