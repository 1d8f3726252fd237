"""A node's settings as ROS parameters that describe themselves and refuse bad values."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter

from flexkin_ros.description.settings import Section
from flexkin_ros.errors import FlexkinError, InputError, near_miss, unknown
from flexkin_ros.nodes.settings import NODE_SECTIONS, declared_parameters

_Section = TypeVar("_Section", bound=Section)


class Bound(Generic[_Section]):
    """A section whose fields are parameters. `value` is the checked section now.

    `check` may refuse a change by raising a FlexkinError. `apply` is called once none has.
    """

    def __init__(self, value: _Section) -> None:
        self.value = value
        self.fields = {entry.parameter or name: name for name, entry in value.declared().items()}
        self.check: Callable[[_Section], object] = lambda _: None
        self.apply: Callable[[_Section], object] = lambda _: None

    def changed(self, parameters: dict[str, Any]) -> _Section:
        """The section with these parameters' values in it. Raises InputError for a bad one."""
        declared = self.value.declared()
        own = {name: field for name, field in self.fields.items() if name in parameters}
        checked = {f: declared[f].checked(name, parameters[name]) for name, f in own.items()}
        return self.value.changed(checked)


class Parameters:
    """Changes a node's parameters all at once, or not at all.

    `on_payload` is called with each new payload that a user sets, in kg.
    """

    def __init__(self, node: Node, kind: str) -> None:
        self._node = node
        self._bound: list[Bound[Any]] = []
        self._imposing = False
        self.on_payload: Callable[[float], object] = lambda _: None
        _check_given_names(node, kind)
        node.add_on_set_parameters_callback(self._change)

    def bind(self, defaults: _Section) -> Bound[_Section]:
        """Declare a section's fields, and take the values given at the start. Raises InputError."""
        bound = Bound(defaults)
        declared = defaults.declared()
        given = {}
        for name, field in bound.fields.items():
            descriptor = ParameterDescriptor(
                description=declared[field].description,
                additional_constraints=declared[field].constraint,
                read_only=not declared[field].live,
                dynamic_typing=True,  # so that `payload:=2` is as good as `payload:=2.0`
            )
            given[name] = self._node.declare_parameter(name, getattr(defaults, field), descriptor)
        bound.value = bound.changed({name: entry.value for name, entry in given.items()})
        self._bound.append(bound)
        return bound

    def given(self, name: str) -> Any:
        """The value that the node was started with, or None, before `bind` has declared it."""
        entry = self._node._parameter_overrides.get(name)
        return None if entry is None else entry.value

    def impose(self, name: str, value: Any) -> None:
        """Take a value that another node has accepted, whatever this one's own check says."""
        self._imposing = True
        try:
            self._node.set_parameters([Parameter(name, value=value)])
        finally:
            self._imposing = False

    def _change(self, changes: list[Parameter]) -> SetParametersResult:
        values = {change.name: change.value for change in changes}
        touched = [bound for bound in self._bound if bound.fields.keys() & values.keys()]
        try:
            sections = [bound.changed(values) for bound in touched]
            for bound, section in zip(touched, sections, strict=True):
                if not self._imposing:
                    bound.check(section)
        except FlexkinError as error:
            return SetParametersResult(successful=False, reason=str(error))
        for bound, section in zip(touched, sections, strict=True):
            bound.value = section
            bound.apply(section)
        if touched and "payload" in values and not self._imposing:
            self.on_payload(float(values["payload"]))
        return SetParametersResult(successful=True)


def _check_given_names(node: Node, kind: str) -> None:
    """Refuse unknown parameters. A file may serve many nodes, so there only near misses count."""
    own = declared_parameters(kind)
    ours = {name for other in NODE_SECTIONS for name in declared_parameters(other)}
    typed = "--params-file" not in sys.argv
    for name in node._parameter_overrides:
        if name in ours or name.startswith("qos_overrides."):
            continue
        if typed or near_miss(name, own):
            raise InputError(unknown("parameter", name, own))
        node.get_logger().info(f"the parameter '{name}' is not one of flexkin's, and is not used")
