"""Node parameters that describe themselves and refuse bad values."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter

from flexkin_ros.errors import FlexkinError, InputError, unknown


@dataclass(frozen=True)
class _Rule:
    kind: type
    choices: Sequence[str]
    minimum: float
    maximum: float
    on_change: Callable[[Any], object] | None

    @property
    def text(self) -> str:
        if self.choices:
            return f"one of {', '.join(self.choices)}"
        if self.kind in (bool, str):
            return "true or false" if self.kind is bool else "text"
        top = f" to {self.maximum:g}" if self.maximum < math.inf else " up"
        return f"a {'whole ' * (self.kind is int)}number from {self.minimum:g}{top}"

    def check(self, name: str, value: Any) -> Any:
        if value is False and "off" in self.choices:  # YAML reads a bare `off` as false
            return "off"
        if self.choices and value not in self.choices:
            raise InputError(unknown(name, value, self.choices))
        if self.kind is float and type(value) is int:
            value = float(value)
        fits = type(value) is self.kind
        if fits and self.kind in (int, float):
            fits = math.isfinite(value) and self.minimum <= value <= self.maximum
        if not fits:
            raise InputError(f"{name} must be {self.text}, got {value!r}")
        return value


class Parameters:
    """Declares a node's parameters; `parameters[name]` is the checked value now."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._rules: dict[str, _Rule] = {}
        self._values: dict[str, Any] = {}
        node.add_on_set_parameters_callback(self._change)

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def declare(
        self,
        name: str,
        default: Any,
        meaning: str,
        *,
        choices: Sequence[str] = (),
        minimum: float = 0.0,
        maximum: float = math.inf,
        on_change: Callable[[Any], object] | None = None,
    ) -> Any:
        """Return the starting value, which has the default's type. Raises InputError.

        The parameter is read-only without `on_change`, which is called with each later value and
        may refuse it by raising a FlexkinError.
        """
        rule = _Rule(type(default), choices, minimum, maximum, on_change)
        descriptor = ParameterDescriptor(
            description=meaning,
            additional_constraints=rule.text,
            read_only=on_change is None,
            dynamic_typing=True,  # so that `payload:=2` is as good as `payload:=2.0`
        )
        value = self._node.declare_parameter(name, default, descriptor).value
        self._values[name], self._rules[name] = rule.check(name, value), rule
        return self._values[name]

    def _change(self, changes: list[Parameter]) -> SetParametersResult:
        ours = [change for change in changes if change.name in self._rules]
        try:
            values = {c.name: self._rules[c.name].check(c.name, c.value) for c in ours}
            for name, value in values.items():
                if on_change := self._rules[name].on_change:
                    on_change(value)
                self._values[name] = value
        except FlexkinError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)
