"""Arguments and output that the subcommands share."""

from __future__ import annotations

import argparse
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from flexkin_ros.description.data import Description
from flexkin_ros.description.loading import load_description
from flexkin_ros.errors import InputError
from flexkin_ros.plotting import check_plot_path

_XACRO_WORD = re.compile(r"\w[\w.-]*:=")
_LAUNCHER = "flexkin up"  # its NAME:=VALUE words are launch arguments


def add_robot(parser: argparse.ArgumentParser) -> None:
    """Add ROBOT and --tcp, and take NAME:=VALUE words anywhere as arguments of its xacro."""
    meaning = "a preset, or a YAML, URDF or xacro file"
    if parser.prog != _LAUNCHER:
        meaning += "; words like NAME:=VALUE are xacro arguments"
        _accept_xacro_args(parser)
    parser.add_argument("robot", metavar="ROBOT", help=meaning)
    parser.add_argument("--tcp", metavar="LINK", help="the tool link, instead of the description's")


def _accept_xacro_args(parser: argparse.ArgumentParser) -> None:
    """The words are taken out before parsing, or any list of numbers would swallow them."""
    parse_rest = parser.parse_intermixed_args

    def parse(words: Sequence[str]) -> argparse.Namespace:
        options = parse_rest([word for word in words if not _XACRO_WORD.match(word)])
        options.xacro_args = dict(word.split(":=", 1) for word in words if _XACRO_WORD.match(word))
        return options

    parser.set_defaults(xacro_args={})
    parser.parse_intermixed_args = parse  # type: ignore[method-assign, assignment]


def add_json(parser: argparse.ArgumentParser) -> None:
    """Add --json."""
    parser.add_argument("--json", action="store_true", help="print JSON, in SI units")


def add_payload(parser: argparse.ArgumentParser) -> None:
    """Add --payload, in kg."""
    parser.add_argument("--payload", type=number, default=0.0, metavar="KG", help="mass at the TCP")


def add_plot(parser: argparse.ArgumentParser) -> None:
    """Add --plot, whose path is checked at once."""
    parser.add_argument("--plot", type=_plot_path, metavar="FILE", help="write a PNG, SVG or PDF")


def description_of(options: argparse.Namespace) -> Description:
    """Load the robot that the arguments of `add_robot` name."""
    return load_description(options.robot, options.tcp, xacro_args=options.xacro_args)


def number(text: str) -> float:
    """An argparse type for one finite number."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"'{text}' is not a finite number")
    return value


def numbers(what: str, words: Iterable[str]) -> list[float]:
    """Finite numbers, separated by spaces or by commas."""
    try:
        return [number(item) for word in words for item in word.replace(",", " ").split()]
    except argparse.ArgumentTypeError as error:
        raise InputError(f"{what}: {error}") from None


def print_json(result: Any) -> None:
    """Print strict JSON: arrays become lists, and what is not finite becomes null."""
    print(json.dumps(_plain(result), indent=2, allow_nan=False))


def format_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Aligned columns for the terminal."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _plot_path(text: str) -> Path:
    try:
        check_plot_path(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return Path(text)


def _plain(value: Any) -> Any:
    if isinstance(value, (np.ndarray, np.generic)):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value
