"""What the stages of planning hand back."""

from __future__ import annotations

from dataclasses import dataclass

from flexkin_ros.arrays import Array
from flexkin_ros.planning.trajectory import Trajectory


@dataclass(frozen=True)
class Forecast:
    """What the model says that the tool will do, in m.

    `stray` is its largest distance from the path, and `path_error` from where it should be at the
    same instant. `vibration` bounds its swing after arrival, and `vibration_if_off` does so with
    the stiffness wrong by the share `stiffness_error`.
    """

    stray: float
    path_error: float
    vibration: float
    vibration_if_off: float
    stiffness_error: float


@dataclass(frozen=True, eq=False)
class Outcome:
    """A trajectory, the pose meant for the TCP at each point, and what to tell the user.

    `nominal` is the trajectory before the optimiser shaped it, at the same times: how links move.
    """

    trajectory: Trajectory
    path: Array
    notes: tuple[str, ...] = ()
    forecast: Forecast | None = None
    nominal: Trajectory | None = None
