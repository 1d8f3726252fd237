"""What the planner sends to a controller, and the way that it takes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from flexkin_ros.planning.trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class Dispatch:
    """A trajectory for a controller, with a column for each of `joints`.

    `stamp` is its time zero on the samples' clock, in ns, or zero for "on arrival". A stop needs
    no trajectory for this package's controller, which brakes by itself.
    """

    trajectory: Trajectory | None
    joints: tuple[str, ...]
    stamp: int = 0
    is_stop: bool = False


class Route(Protocol):
    """The way to a controller. One that `answers` calls `Executive.answered` for each dispatch."""

    answers: bool

    def send(self, dispatch: Dispatch) -> bool:
        """Send a dispatch. Returns False if no controller is there to take it."""

    def cancel(self) -> bool:
        """Have the controller halt by itself. False if it cannot be asked to."""
