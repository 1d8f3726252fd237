"""Dynamic compensation without the optimiser: tuned smoothing and the forces of motion."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from flexkin_ros.arrays import Array
from flexkin_ros.mechanics.dynamics import inertial_kernel
from flexkin_ros.planning.tracer import Tracer

_PASSES = 2  # the second includes the inertia of the deflection itself
_DISTINCT_RATIO = 1.1  # one average also quiets the modes within this ratio of its frequency


def tuned_widths(widths: Sequence[float], frequencies: Array) -> list[float]:
    """Moving averages about as long as `widths` (s), or longer, that each cancel one mode.

    A width n / f has no gain at the frequency f (see `timing`). The first is tuned to the lowest of
    `frequencies` (Hz), and each further one to the next that is distinct.
    """
    if not frequencies.size:
        return list(widths)
    result = []
    frequency = frequencies[0]
    scale = max(1, 1 / (frequencies[0] * widths[0]))
    for width in widths:
        periods = max(1, math.floor(scale * width * frequency + 0.5))
        result.append(periods / frequency)
        frequency = min(frequencies[frequencies > _DISTINCT_RATIO * frequency], default=frequency)
    return result


class Inertia:
    """Dynamic compensation for the model of one tracer."""

    def __init__(self, tracer: Tracer) -> None:
        self._tracer = tracer
        self._kernel = inertial_kernel(tracer.model)

    def compensate(
        self,
        states: Array,
        is_point: bool,
        load: Array,
        differentiate: Callable[[Array], tuple[Array, Array]],
    ) -> Array:
        """The states in which the moving robot's TCP is where it would rest in `states`.

        Each state balances the force -(M x'' + C(x, x') x') as if it were static, which holds well
        below the lowest mode.
        `differentiate` gives the rate and acceleration of rows. The forces are those of the motion
        found so far, so the second pass includes the inertia of the deflection itself.
        """
        tracer = self._tracer
        count = self._tracer.model.count
        targets = tracer.poses(states, load)
        self._kernel["load"][:] = load
        for _ in range(_PASSES):
            rate, acceleration = differentiate(states[:, :count])
            feed = {"x": states[:, :count], "rate": rate, "acceleration": acceleration}
            forces = self._kernel.run(feed, ["inertial"])["inertial"]
            states = tracer.reach_all(targets, is_point, states, load, forces)
        return states
