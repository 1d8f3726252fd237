"""Strict, bounded YAML: 1.2 numbers, text keys, no duplicates, no runaway aliases."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import yaml

from flexkin_ros.description.text import MAX_DEPTH, read_text
from flexkin_ros.errors import DescriptionError

MAX_BYTES = 256 * 1024
MAX_VALUES = 50_000
MAX_CHARACTERS = 1_000_000  # of keys and values, once aliases are expanded

_LARGEST = 1e100  # a larger number counts as infinite
_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
_FLOAT = re.compile(r"[-+]?([0-9][0-9_]*(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?\.(inf|nan)", re.IGNORECASE)
_PLAIN_TAG = re.compile(r"tag:yaml.org,2002:\w+")
_WORDS = {"true": True, "yes": True, "false": False, "no": False, "null": None, "~": None, "": None}
_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def read_yaml(path: Path) -> Any:
    """Return the plain data in a YAML file; raise DescriptionError with the line if it is bad."""
    text = read_text(path, MAX_BYTES)
    text = text.replace("\N{NO-BREAK SPACE}", " ").replace("\N{MINUS SIGN}", "-")
    try:
        _check_depth(text)
        root = yaml.compose(text, _Loader)
        return None if root is None else _Reader().value(root, 0)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        tab = "\t" in "".join(text.split("\n")[line - 1 : line])
        hint = "; indent with spaces, not tabs" if tab else ""
        problem = ", ".join(filter(None, (error.context, error.problem)))
        raise DescriptionError(f"{path}, line {line}: {problem}{hint}") from error
    except yaml.YAMLError as error:
        raise DescriptionError(f"{path}: {' '.join(str(error).split())}") from error


def _problem(text: str, mark: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=text, problem_mark=mark)


def _check_depth(text: str) -> None:
    """Composing recurses, so depth is checked on the flat stream of events first."""
    depth = 0
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            depth += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            depth -= 1
        if depth > MAX_DEPTH:
            raise _problem(f"nested deeper than the limit of {MAX_DEPTH}", event.start_mark)


class _Reader:
    """Turns YAML nodes into plain data, and counts what their aliases expand to."""

    def __init__(self) -> None:
        self._count = 0
        self._characters = 0

    def value(self, node: yaml.Node, depth: int) -> Any:
        self._count += 1
        if isinstance(node, yaml.ScalarNode):
            self._characters += len(node.value)
        if self._count > MAX_VALUES or depth > MAX_DEPTH or self._characters > MAX_CHARACTERS:
            limit = f"{MAX_VALUES} values, {MAX_CHARACTERS} characters or {MAX_DEPTH} levels"
            raise _problem(f"expands past the limit of {limit}", node.start_mark)
        if not _PLAIN_TAG.fullmatch(node.tag):  # `!degrees 90` must not pass for 90 rad
            raise _problem(f"the tag {node.tag[:40]} is not read; use SI units", node.start_mark)
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item, depth + 1) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, depth)
        return node.value if getattr(node, "style", None) else _scalar(node)

    def _mapping(self, node: yaml.MappingNode, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        for key, item in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise _problem("a key must be plain text", key.start_mark)
            if key.value in own:
                raise _problem(f"duplicate key '{key.value}'", key.start_mark)
            self._characters += len(key.value)
            own[key.value] = self.value(item, depth + 1)
        merged = own.pop("<<", [])
        inherited = {}
        for base in reversed(merged) if isinstance(merged, list) else [merged]:
            if not isinstance(base, dict):
                raise _problem("'<<' merges mappings only", node.start_mark)
            inherited.update(base)
        return inherited | own


def _scalar(node: yaml.Node) -> Any:
    text: str = node.value
    if _INTEGER.fullmatch(text):
        return int(text)
    number = float(text.replace("_", "")) if _FLOAT.fullmatch(text) else None
    if _NOT_FINITE.fullmatch(text) or (number is not None and abs(number) > _LARGEST):
        raise _problem(f"{text[:40]} is not a finite number", node.start_mark)
    return _WORDS.get(text.lower(), text) if number is None else number
