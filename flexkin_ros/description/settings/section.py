"""How a setting is declared and checked."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import Any, TypeVar

from flexkin_ros.errors import InputError, unknown

TINY = 1e-9  # as a minimum, it means "more than zero"

_JSON_TYPES = {float: "number", int: "integer", bool: "boolean", str: "string"}
_Self = TypeVar("_Self", bound="Section")


@dataclass(frozen=True)
class Setting:
    """The type, meaning and valid values of one setting.

    `live` says that it may change while a node runs, and `stored` that a description may hold it.
    `parameter` is the name of its ROS parameter, where that differs from its own.
    """

    kind: type
    meaning: str
    unit: str = ""
    choices: Sequence[str] = ()
    minimum: float = 0.0
    maximum: float = math.inf
    live: bool = True
    stored: bool = True
    parameter: str = ""

    @property
    def description(self) -> str:
        return f"{self.meaning}, {self.unit}." if self.unit else f"{self.meaning}."

    @property
    def constraint(self) -> str:
        """The valid values, in words."""
        if self.choices:
            return f"one of {', '.join(self.choices)}"
        if self.kind is bool:
            return "true or false"
        if self.kind is str:
            return "text"
        number = "a whole number" if self.kind is int else "a number"
        if self.maximum < math.inf:
            return f"{number} from {self.minimum:g} to {self.maximum:g}"
        return f"{number} from {self.minimum:g} up"

    def checked(self, name: str, value: Any) -> Any:
        """The value as this setting's type. Raises InputError."""
        if value is False and "off" in self.choices:  # YAML reads a bare `off` as false
            return "off"
        if self.choices and value not in self.choices:
            raise InputError(unknown(name, value, self.choices))
        if not self._admits(value):
            raise InputError(f"{name} must be {self.constraint}, got {value!r}")
        return self.kind(value)

    def schema(self) -> dict[str, Any]:
        """Its JSON schema. A maximum is checked on use, so that any stored description opens."""
        entry: dict[str, Any] = {"description": self.description}
        if self.choices:
            return {**entry, "enum": list(self.choices)}
        entry["type"] = _JSON_TYPES[self.kind]
        if self.kind in (int, float):
            entry |= {"exclusiveMinimum": 0} if self.minimum == TINY else {"minimum": self.minimum}
        return entry

    def _admits(self, value: Any) -> bool:
        if self.kind in (bool, str):
            return isinstance(value, self.kind)
        family = numbers.Integral if self.kind is int else numbers.Real
        if isinstance(value, bool) or not isinstance(value, family):
            return False
        return math.isfinite(value) and self.minimum <= float(value) <= self.maximum


def setting(default: Any, meaning: str, unit: str = "", **rules: Any) -> Any:
    """Declare a field of a Section. A type as `default` says that the robot decides the value."""
    if isinstance(default, type):
        return field(default=MISSING, metadata={Setting: Setting(default, meaning, unit, **rules)})
    declared = Setting(type(default), meaning, unit, **rules)
    return field(default=default, metadata={Setting: declared})


@dataclass(frozen=True)
class Section:
    """The checked settings of one part. Subclasses declare each field with `setting`."""

    def __post_init__(self) -> None:
        for name, declared in self.declared().items():
            object.__setattr__(self, name, declared.checked(name, getattr(self, name)))

    @classmethod
    def declared(cls) -> dict[str, Setting]:
        return {entry.name: entry.metadata[Setting] for entry in fields(cls)}

    @classmethod
    def schema(cls) -> dict[str, Any]:
        """The JSON schema of the description's section."""
        stored = {name: entry.schema() for name, entry in cls.declared().items() if entry.stored}
        return {"type": "object", "additionalProperties": False, "properties": stored}

    def changed(self: _Self, changes: Mapping[str, Any]) -> _Self:
        """A checked copy. A value of None changes nothing. Raises InputError."""
        declared = self.declared()
        for name in changes:
            if name not in declared:
                raise InputError(unknown("setting", name, declared))
        given = {name: value for name, value in changes.items() if value is not None}
        return replace(self, **given)


def payload_setting() -> Any:
    """The known payload. It belongs to a job and not to the robot, so no description holds it."""
    return setting(0.0, "Known mass at the TCP", "kg", stored=False)
