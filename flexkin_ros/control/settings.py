"""The controller's settings that may change while it runs."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

from flexkin_ros.arrays import non_negative
from flexkin_ros.errors import InputError, unknown

_MOST = {"gain": 1000.0, "derivative_gain": 10.0, "max_correction": 1.0, "timeout": 60.0}


@dataclass(frozen=True)
class Settings:
    """`payload` is the known one, in kg. `gain` (1/s) is the rate at which the correction closes,
    and `derivative_gain` (s) its lead. `max_correction` bounds it, in rad or m. Feedback is stale
    after `timeout` s."""

    payload: float = 0.0
    gain: float = 40.0
    derivative_gain: float = 0.0
    max_correction: float = 0.05
    timeout: float = 0.25

    def changed(self, **values: float) -> Settings:
        """A copy with new values. Raises InputError."""
        names, checked = [field.name for field in fields(self)], {}
        for name, value in values.items():
            if name not in names:
                raise InputError(unknown("setting", name, names))
            checked[name] = non_negative(name, value)
            if name in _MOST and checked[name] > _MOST[name]:
                raise InputError(f"{name} must be at most {_MOST[name]:g}, got {value}")
        if checked.get("timeout") == 0:
            raise InputError("timeout must be more than zero")
        return replace(self, **checked)
