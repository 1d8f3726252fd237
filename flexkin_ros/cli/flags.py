"""Command-line flags for the settings that a description can hold."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from typing import Any

from flexkin_ros.cli import common
from flexkin_ros.description.settings import Section


def flag_names(section: type[Section]) -> tuple[str, ...]:
    """The settings of a section that a description can hold."""
    return tuple(name for name, declared in section.declared().items() if declared.stored)


def add_flags(
    parser: argparse.ArgumentParser, section: type[Section], names: Iterable[str] | None = None
) -> None:
    """Add a flag for each of `names`, or for every setting. One that is not given is None."""
    for name in flag_names(section) if names is None else names:
        declared = section.declared()[name]
        options: dict[str, Any] = {"default": None}
        if declared.kind is bool:
            options["action"] = "store_true"
        elif declared.choices:
            options["choices"] = declared.choices
        else:
            options["type"] = common.number if declared.kind is float else declared.kind
            options["metavar"] = declared.unit.upper().replace(" ", "") or "N"
        meaning = declared.meaning[0].lower() + declared.meaning[1:]
        flag = f"--{name.replace('_', '-')}"
        parser.add_argument(flag, help=f"{meaning} (default: the description's)", **options)
