"""What shapes a move: the description's `planner` section, and changes to it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from flexkin_ros.arrays import non_negative
from flexkin_ros.description.data import Description
from flexkin_ros.errors import InputError, unknown

MOTIONS = ("line", "joint")
COMPENSATIONS = ("off", "goal", "path", "dynamic")
_SPEED = 0.25  # m/s
_RUN_UP = 0.25  # s from rest to that speed
_BLEND = 0.003  # of the robot's size


@dataclass(frozen=True)
class Settings:
    """`speed` (m/s) and `acceleration` (m/s²) bound the TCP, which passes within `blend` (m) of
    each via point. `payload` is in kg. Raises InputError."""

    speed: float
    acceleration: float
    blend: float
    motion: str = "line"
    compensation: str = "path"
    position_only: bool = False
    payload: float = 0.0

    def __post_init__(self) -> None:
        for name, valid in (("motion", MOTIONS), ("compensation", COMPENSATIONS)):
            if getattr(self, name) not in valid:
                raise InputError(unknown(name, getattr(self, name), valid))
        for name in ("speed", "acceleration", "blend"):
            if not 1e-9 <= non_negative(name, getattr(self, name)) <= 1e6:
                raise InputError(f"{name} must be from 1e-9 to 1e6, got {getattr(self, name)}")
        non_negative("payload", self.payload)

    def changed(self, changes: Mapping[str, Any]) -> Settings:
        """A checked copy. A value of None changes nothing."""
        names = [field.name for field in fields(self)]
        for name in changes:
            if name not in names:
                raise InputError(unknown("planner setting", name, names))
        return replace(self, **{k: value for k, value in changes.items() if value is not None})


def settings_of(description: Description) -> Settings:
    """The description's settings, with cautious defaults."""
    section = description.settings("planner")
    speed = section.get("speed", min(_SPEED, description.size / 2))
    return Settings(speed, speed / _RUN_UP, _BLEND * description.size).changed(section)
