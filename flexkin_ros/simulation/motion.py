"""Runs a robot's flexible dynamics from rest, under given motor positions or efforts."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from flexkin_ros.arrays import Array
from flexkin_ros.mechanics.dynamics import Actuation, MotorProblem, step_kernel
from flexkin_ros.mechanics.kernel import Kernel
from flexkin_ros.mechanics.kernel_store import stored
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Equilibrium, Statics

SINGULAR_MARGIN = 0.02  # of the home pose's distance from a parallel singularity
_OBSERVED = ("x", "rate", "efforts", "tcp", "encoders", "readings", "deflections")


@dataclass(frozen=True, eq=False)
class History:
    """The state after each step. `stopped` is why the run ended early, or empty."""

    parts: Mapping[str, Array]
    stopped: str

    def __getitem__(self, name: str) -> Array:
        return self.parts[name]


@stored
def _motion_kernel(
    model: Model, actuate: Callable[[MotorProblem], Actuation], iterations: int
) -> Kernel:
    outputs = {
        "tcp": model.tcp.matrix,
        "encoders": model.encoders,
        "readings": model.readings,
        "deflections": model.deflections,
        "loops": model.passive_jacobian,
    }
    return step_kernel(model, actuate, outputs, iterations)


class Motion:
    """A model that moves under one law of actuation. `kernel` holds its state and inputs."""

    def __init__(
        self, model: Model, actuate: Callable[[MotorProblem], Actuation], iterations: int = 2
    ) -> None:
        self.model = model
        self.kernel = _motion_kernel(model, actuate, iterations)

    @functools.cached_property
    def statics(self) -> Statics:
        """The same model's statics, which are built only when they are first needed."""
        return Statics(self.model)

    def rest_at(self, q: Array) -> Equilibrium:
        """Start from static equilibrium under the kernel's `load` and `variable`."""
        kernel = self.kernel
        count = self.model.count
        self.statics.values[:] = kernel["variable"]
        equilibrium = self.statics.solve(q, kernel["load"])
        kernel.state[:] = 0
        kernel["x"][:] = equilibrium.state[:count]
        kernel["reactions"][:] = equilibrium.state[count:]
        return equilibrium

    def run(self, feed: Mapping[str, Array], step: float, *also: str) -> History:
        """Take a step, in s, for each row of inputs in `feed`; `also` names more parts to keep.

        The history ends before the first state that is singular or cannot be trusted.
        """
        self.kernel["step"][:] = step
        parts = self.kernel.run(feed, (*_OBSERVED, *also, "loops", "error"))
        is_trusted = parts.pop("error")[:, 0] <= 1
        margin = self.statics.closure.margin(parts.pop("loops"))
        good = is_trusted & (margin > SINGULAR_MARGIN)
        if good.all():
            return History(parts, "")
        end = int(good.argmin())
        return History({name: part[:end] for name, part in parts.items()}, why_stopped(margin[end]))


def why_stopped(margin: float) -> str:
    """Why a state with this singularity margin is not to be trusted."""
    if margin <= SINGULAR_MARGIN:
        return "the robot reached a singularity"
    return "the robot buckled, or its motion grew without bound"
