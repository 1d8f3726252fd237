"""`flexkin export`: forward and inverse kinematics as a C header and source."""

from __future__ import annotations

import argparse
from contextlib import ExitStack
from pathlib import Path

from flexkin_ros.cli import common
from flexkin_ros.errors import InputError
from flexkin_ros.export.c_code import BANNER, c_files, default_name
from flexkin_ros.files import atomic_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_robot(parser)
    parser.add_argument(
        "-o", "--output", type=Path, default=Path(), metavar="FOLDER", help="here by default"
    )
    parser.add_argument("--name", help="prefix of the files and symbols; the robot's by default")
    common.add_json(parser)


def run(options: argparse.Namespace) -> None:
    description = common.description_of(options)
    if options.output.is_file():
        raise InputError(f"{options.output} is a file; -o takes the folder for both files")
    name = default_name(description) if options.name is None else options.name
    files = {options.output / file: text for file, text in c_files(description, name).items()}
    for path in files:
        if path.is_file() and not path.read_bytes().startswith(BANNER.encode()):
            raise InputError(f"{path} exists and is not an export; choose another -o or --name")
    options.output.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:  # neither file is replaced until both are written
        for path, text in files.items():
            stack.enter_context(atomic_path(path)).write_text(text, encoding="ascii")
    header, source = files
    if options.json:
        common.print_json({"name": name, "header": header, "source": source})
    else:
        print(f"Wrote {header} and {source}. Compile as C99 and link with -lm.")
