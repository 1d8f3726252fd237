"""Moving averages of another planner's trajectory, in joint space or along its own path."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.interpolate import PchipInterpolator

from flexkin_ros.arrays import Array
from flexkin_ros.planning.timing import Schedule, Timetable, derivatives
from flexkin_ros.planning.tracer import Tracer
from flexkin_ros.planning.trajectory import Trajectory
from flexkin_ros.planning.vetting import DENSE

_SAMPLES_PER_WINDOW = 200  # of the given trajectory, besides its own points
_MOST_SAMPLES = 1_000_000
_LEAST_STEP = 1e-12  # keeps the distance along the path rising while the robot waits


class PathAveraging:
    """Averages `given` over each of `widths` (s). Raises InputError if that is too long a move."""

    def __init__(self, tracer: Tracer, given: Trajectory, widths: Sequence[float]) -> None:
        is_sampled = given.given == 1 and np.diff(given.times).max() < DENSE
        self._given = _rounded(given) if is_sampled else given
        count = min(math.ceil(_SAMPLES_PER_WINDOW * given.duration / sum(widths)), _MOST_SAMPLES)
        self._times = np.union1d(given.times, np.linspace(0, given.duration, count + 1))
        self._schedule = Schedule(Timetable(self._times), 1.0, widths)
        self._q = self._given.sample(self._times)[0]
        steps = np.diff(self._q, axis=0) * tracer.needed / tracer.inverse.scale
        self._distance = np.cumsum(np.insert(np.linalg.norm(steps, axis=1) + _LEAST_STEP, 0, 0))

    def of_joints(self) -> Trajectory:
        """The averaged joint positions. They keep to the limits, but cut the path's bends."""
        return self._through(self._schedule.follow(self._q))

    def along_path(self) -> Trajectory:
        """The given path at the averaged pace. A broken line keeps its corners."""
        times = self._schedule.times
        q = self.on_path(times)
        return Trajectory(times, q) if self._given.given == 1 else self._through(q)

    def on_path(self, times: Array) -> Array:
        """The rows of the given path that the averaged distance along it reaches at `times`."""
        averaged = self._through(self._schedule.follow(self._distance[:, None]))
        covered = averaged.sample(times)[0][:, 0]
        return self._given.sample(np.interp(covered, self._distance, self._times))[0]

    def _through(self, rows: Array) -> Trajectory:
        times = self._schedule.times
        return Trajectory(times, rows, *derivatives(times, rows))


def _rounded(samples: Trajectory) -> Trajectory:
    """A curve through closely spaced positions, whose corners would only shake the robot."""
    rates = PchipInterpolator(samples.times, samples.positions)(samples.times, 1)
    return Trajectory(samples.times, samples.positions, rates)
