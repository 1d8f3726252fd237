"""Checks a description against schema.json, and explains what is wrong."""

from __future__ import annotations

import functools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jsonschema

from flexkin_ros.description.settings import SECTIONS
from flexkin_ros.errors import DescriptionError, unknown

FORMAT = 1


@functools.cache
def _validator() -> Any:
    schema = json.loads(Path(__file__).with_name("schema.json").read_text(encoding="utf-8"))
    schema["properties"] |= {name: section.schema() for name, section in SECTIONS.items()}
    return jsonschema.Draft7Validator(schema)


def check_document(document: Any) -> None:
    """Raise DescriptionError, naming the key, unless `document` follows the schema."""
    if not isinstance(document, Mapping):
        raise DescriptionError("a description is a YAML mapping, such as `urdf: arm.urdf`")
    version = document.get("format", FORMAT)
    if isinstance(version, int) and version > FORMAT:
        raise DescriptionError(f"format {version} needs a newer flexkin; this one reads {FORMAT}")
    # A misspelt key also shows as a missing one, and the misspelling is the more useful report.
    error = min(
        _validator().iter_errors(document),
        key=lambda error: error.validator != "additionalProperties",
        default=None,
    )
    if error is not None:
        where = ".".join(map(str, error.absolute_path))
        raise DescriptionError(f"{where}: {_explain(error)}" if where else _explain(error))


def _explain(error: Any) -> str:
    value = error.instance
    if error.validator == "additionalProperties":
        valid = error.schema["properties"]
        return unknown("key", next(key for key in value if key not in valid), valid)
    if error.validator == "enum":
        return unknown("value", value, map(str, error.validator_value))
    if error.validator == "exclusiveMinimum" and error.validator_value == 0:
        return f"must be positive, got {value}"
    if error.validator == "type" and isinstance(value, str) and "," in value:
        return f"{value[:60]!r} is not a {error.validator_value}; decimals take a point"
    if error.validator == "type" and value is None:
        return "has no value"
    return str(error.message)[:300]
