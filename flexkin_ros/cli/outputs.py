"""The check of `-o` and `--plot` that comes before a long job."""

from __future__ import annotations

import argparse
from pathlib import Path

from flexkin_ros.description.data import Description
from flexkin_ros.errors import InputError
from flexkin_ros.tables import check_output


def check_outputs(
    options: argparse.Namespace, description: Description, *inputs: Path | str | None
) -> None:
    """Raise InputError if either cannot be written, or would replace an input or the other."""
    for path in filter(None, (options.output, options.plot)):
        check_output(path, [description.path, description.urdf_path, *inputs])
    if options.output and options.plot and options.output.resolve() == options.plot.resolve():
        raise InputError(f"-o and --plot both name {options.plot}")


def check_description_name(path: Path) -> None:
    """Raise InputError unless a description that is written there would be opened as one."""
    if path.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"cannot write {path}: a description's name ends in .yaml")
