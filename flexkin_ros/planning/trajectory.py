"""Joint positions over time, interpolated as ros2_control's joint_trajectory_controller does."""

from __future__ import annotations

import bisect
import math

import numpy as np

from flexkin_ros.arrays import Array, Numbers, finite_array
from flexkin_ros.errors import InputError


class Trajectory:
    """Points at strictly increasing `times` (s), with a row of `positions` (rad or m) for each.

    Between points it is linear, cubic if `velocities` are given, and quintic if `accelerations`
    are too. `given` counts which of the three were; the others are filled in from that curve.
    Outside `times` it rests at the nearer end. Raises InputError.
    """

    def __init__(
        self,
        times: Numbers,
        positions: Numbers,
        velocities: Numbers | None = None,
        accelerations: Numbers | None = None,
    ) -> None:
        self.times = finite_array("times", times)
        self.positions = finite_array("positions", positions)
        if self.times.ndim != 1 or not self.times.size:
            raise InputError("a trajectory needs a list of one or more times")
        if self.positions.ndim != 2 or len(self.positions) != len(self.times):
            raise InputError(f"positions need a row for each of the {len(self.times)} times")
        if (late := np.flatnonzero(np.diff(self.times) <= 0)).size:
            raise InputError(f"times must increase, but point {late[0] + 2} does not")
        given = [self.positions]
        for name, values in (("velocities", velocities), ("accelerations", accelerations)):
            if values is None:
                break
            given.append(finite_array(name, values))
            if given[-1].shape != self.positions.shape:
                raise InputError(f"{name} need the shape of positions, {self.positions.shape}")
        with np.errstate(all="ignore"):
            self._coefficients = _coefficients(self.times, given)
        if not np.isfinite(self._coefficients).all():
            raise InputError("the trajectory's points are too close in time, or too far apart")
        self._times: list[float] = self.times.tolist()
        self.given = len(given)
        if self.given < 3:
            given += self.sample(self.times)[len(given) :]
        self.velocities = given[1]
        self.accelerations = given[2]

    @property
    def duration(self) -> float:
        """The time of the last point, in s."""
        return self._times[-1]

    def at(self, time: float) -> tuple[Array, Array, Array]:
        """Position, rate and acceleration at one time."""
        times = self._times
        if not times[0] <= time < times[-1]:
            q = self.positions[0 if time < times[0] else -1].copy()
            return q, np.zeros(len(q)), np.zeros(len(q))
        index = bisect.bisect_right(times, time) - 1
        q, rate, acceleration = np.array(_powers(time - times[index])) @ self._coefficients[index]
        return q, rate, acceleration

    def sample(self, times: Array) -> tuple[Array, Array, Array]:
        """Position, rate and acceleration, with a row for each of many times."""
        inside = np.clip(times, self.times[0], self.times[-1])
        index = np.searchsorted(self.times, inside, side="right") - 1
        powers = np.array(_powers(inside - self.times[index])).transpose(2, 0, 1)
        q, rate, acceleration = (powers @ self._coefficients[index]).swapaxes(0, 1)
        moving = (inside == times)[:, None]
        return q, rate * moving, acceleration * moving

    def shifted(self, offset: Array) -> Trajectory:
        """The same motion, `offset` rad or m further along each joint."""
        if not offset.any():
            return self
        rows = self.positions + offset, self.velocities, self.accelerations
        return Trajectory(self.times, *rows[: self.given])

    def fine_times(self, parts: int = 4) -> Array:
        """`times`, with each interval cut into `parts`: where to look for peaks."""
        count = len(self.times)
        return np.interp(np.arange((count - 1) * parts + 1) / parts, np.arange(count), self.times)


def _powers(t: float | Array) -> list[list[float | Array]]:
    """1, t, ... t^5, and their first and second derivatives."""
    zero = 0 * t
    one = zero + 1
    t2 = t * t
    t3 = t2 * t
    t4 = t2 * t2
    return [
        [one, t, t2, t3, t4, t4 * t],
        [zero, one, 2 * t, 3 * t2, 4 * t3, 5 * t4],
        [zero, zero, 2 * one, 6 * t, 12 * t2, 20 * t3],
    ]


def _coefficients(times: Array, given: list[Array]) -> Array:
    """The coefficients of 1, t, ... t⁵ for each joint, from each point on.

    Each piece is the Hermite polynomial that meets the given values at both of its ends.
    """
    result = np.zeros((len(times), 6, given[0].shape[1]))
    for order, values in enumerate(given):
        result[:, order] = values / math.factorial(order)
    step = np.diff(times)[:, None]
    slope = np.diff(given[0], axis=0) / step
    pieces = result[:-1]
    if len(given) == 1:
        pieces[:, 1] = slope
        return result
    v0 = given[1][:-1]
    v1 = given[1][1:]
    if len(given) == 2:
        pieces[:, 2] = (3 * slope - 2 * v0 - v1) / step
        pieces[:, 3] = (v0 + v1 - 2 * slope) / step**2
        return result
    # The speed that the acceleration at either end gains in half a step.
    a0 = given[2][:-1] * step / 2
    a1 = given[2][1:] * step / 2
    pieces[:, 3] = (10 * slope - 6 * v0 - 4 * v1 - 3 * a0 + a1) / step**2
    pieces[:, 4] = (-15 * slope + 8 * v0 + 7 * v1 + 3 * a0 - 2 * a1) / step**3
    pieces[:, 5] = (6 * slope - 3 * v0 - 3 * v1 - a0 + a1) / step**4
    return result
