"""`flexkin reproduce`: rerun the papers' experiments, and tabulate their figures against ours."""

from __future__ import annotations

import argparse
import importlib
import pkgutil
import sys
from dataclasses import asdict, astuple
from pathlib import Path

from flexkin_ros import reproduce
from flexkin_ros.cli import common
from flexkin_ros.description.presets import presets
from flexkin_ros.errors import InputError, unknown
from flexkin_ros.files import atomic_path
from flexkin_ros.reproduce.comparison import Comparison


def _papers() -> list[str]:
    modules = {module.name for module in pkgutil.iter_modules(reproduce.__path__)}
    return [name for name in presets() if name in modules]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "papers", nargs="*", metavar="PAPER", help=f"any of {', '.join(_papers())}; all by default"
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("reproduced"),
        metavar="FOLDER",
        help="for the plots and tables (default: %(default)s)",
    )
    common.add_json(parser)


def run(options: argparse.Namespace) -> None:
    for name in options.papers:
        if name not in _papers():
            raise InputError(unknown("paper", name, _papers()))
    options.output.mkdir(parents=True, exist_ok=True)
    results = {}
    for name in options.papers or _papers():
        paper = importlib.import_module(f"{reproduce.__name__}.{name}")
        rows = paper.run(options.output)
        results[name] = [asdict(row) for row in rows]
        table = _markdown(paper.TITLE, rows)
        with atomic_path(options.output / f"{name}.md") as scratch:
            scratch.write_text(table, encoding="utf-8")
        if not options.json:
            print(table, flush=True)
    if options.json:
        common.print_json(results)
    print(f"Plots and tables are in {options.output}", file=sys.stderr)


def _markdown(title: str, rows: list[Comparison]) -> str:
    lines = [("Experiment", "Paper", "flexkin", "Why they differ"), ("---",) * 4]
    lines += map(astuple, rows)
    return f"## {title}\n\n" + "".join(f"| {' | '.join(cells)} |\n" for cells in lines)
