"""What a simulated robot's sensors read, of every kind, with their delays and noise."""

from __future__ import annotations

from collections import deque

import casadi as ca
import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.mechanics.kernel import Kernel
from flexkin_ros.mechanics.model import LOAD_WRENCH, PAYLOAD_MASS, Model
from flexkin_ros.mechanics.symbolic import column, zeros
from flexkin_ros.sensing.kinds import Situation, kinds_of


def instrument_kernel(model: Model) -> Kernel:
    """The exact `readings` of the description's instruments, in the order of their signals.

    Inputs: the coordinates `x`, their `rate` and `acceleration`, the `load`, the motors' `efforts`
    without dry friction, and `drive_effort` with it.
    """
    motors = model.actuated.stop
    rate, acceleration = (ca.SX.sym(name, model.count) for name in ("rate", "acceleration"))
    efforts, drive_effort = (ca.SX.sym(name, motors) for name in ("efforts", "drive_effort"))
    situation = Situation(
        model=model,
        frozen=model.x,
        rate=rate,
        acceleration=acceleration,
        efforts=efforts,
        friction=drive_effort - efforts,
        friction_uncertainty=zeros(motors),
        stiction=zeros(motors),
        wrench=model.load[LOAD_WRENCH],
        payload=model.load[PAYLOAD_MASS],
    )
    kinds = kinds_of(model.description)[len(model.description.sensors) :]
    return model.kernel(
        {"readings": column(kind.readings(situation) for kind in kinds)},
        rate=rate,
        acceleration=acceleration,
        efforts=efforts,
        drive_effort=drive_effort,
    )


class Lag:
    """A delay line: each reading is interpolated to its own delay, in s, in the past."""

    def __init__(self, delays: Array) -> None:
        self._groups = [(delay, delays == delay) for delay in np.unique(delays) if delay]
        self._longest = float(np.abs(delays).max(initial=0))
        self._past: deque[tuple[float, Array]] = deque()

    def clear(self) -> None:
        """Forget the past readings."""
        self._past.clear()

    def delayed(self, time: float, readings: Array) -> Array:
        """Record the exact `readings` at `time`, in s, and return them as they are delayed."""
        past = self._past
        if not self._groups:
            return readings
        if past and time <= past[-1][0]:
            past.pop()
        past.append((time, readings))
        while len(past) > 2 and past[1][0] <= time - self._longest:
            past.popleft()
        if len(past) == 1:
            return readings
        times = np.array([then for then, _ in past])
        found = readings.copy()
        for delay, signals in self._groups:
            due = max(time - delay, times[0])
            after = int(np.clip(np.searchsorted(times, due), 1, len(times) - 1))
            share = (due - times[after - 1]) / (times[after] - times[after - 1])
            first = past[after - 1][1][signals]
            second = past[after][1][signals]
            found[signals] = first + share * (second - first)
        return found
