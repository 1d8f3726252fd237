"""What shapes a move: the description's `planner` section."""

from __future__ import annotations

from dataclasses import dataclass

from flexkin_ros.description.data import Description
from flexkin_ros.description.settings.section import TINY, Section, payload_setting, setting

MOTIONS = ("line", "joint")
COMPENSATIONS = ("off", "goal", "path", "dynamic")
_SPEED = 0.25  # m/s
_RUN_UP = 0.25  # s from rest to that speed
_BLEND = 0.003  # of the robot's size
_RANGE = {"minimum": TINY, "maximum": 1e6}


@dataclass(frozen=True, kw_only=True)
class PlannerSettings(Section):
    motion: str = setting("line", "The shape of a move", choices=MOTIONS)
    compensation: str = setting("path", "Which deflection is compensated", choices=COMPENSATIONS)
    speed: float = setting(float, "The TCP's limit", "m/s", **_RANGE)
    acceleration: float = setting(float, "The TCP's limit", "m/s²", **_RANGE)
    blend: float = setting(float, "By how much a via point may be missed", "m", **_RANGE)
    robustness: float = setting(
        0.0, "Share by which the stiffness may be off, for a dynamic move to end still", maximum=0.5
    )
    position_only: bool = setting(False, "Ignore the orientation of goals")
    payload: float = payload_setting()

    @classmethod
    def of(cls, description: Description) -> PlannerSettings:
        """The description's settings, with cautious defaults."""
        section = description.settings("planner")
        speed = section.get("speed", min(_SPEED, description.size / 2))
        defaults = cls(speed=speed, acceleration=speed / _RUN_UP, blend=_BLEND * description.size)
        return defaults.changed(section)
