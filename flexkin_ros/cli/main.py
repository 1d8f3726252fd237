"""Dispatches to a subcommand, and turns errors into one line and exit status 2.

Each subcommand is a module here with `add_arguments(parser)` and `run(options)`. The latter may
return an exit status.
"""

from __future__ import annotations

import argparse
import importlib
import os
import re
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from flexkin_ros import __version__
from flexkin_ros.errors import FlexkinError, InputError

COMMANDS = {
    "up": "start a robot's node graph, with no ROS installation needed",
    "check": "summarise a robot, say what is wrong with it, or start a description",
    "fk": "where the loaded tool is for given joint positions",
    "ik": "the joint positions that put the loaded tool on a target",
    "plan": "a compensated trajectory through goals",
    "estimate": "the tool's true pose from a log of encoders",
    "simulate": "plant, planner, controller and estimator in one process, to CSV",
    "analyze": "sag, natural frequencies, servo loops, and what to stiffen first",
    "identify": "fit stiffness and geometry to measurements",
    "export": "forward and inverse kinematics as dependency-free C",
    "reproduce": "rerun the experiments of the source papers",
}
_ERROR = 2
_INTERRUPTED = 130  # as in a shell, 128 and the number of the signal
_BROKEN_PIPE = 141
_TERMINATED = 143


class _Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.allow_abbrev = False  # a flag added later must not make an old call ambiguous
        # argparse would take -1e-3 and -0.1,0.2 for options.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf|nan)")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


def _parse(arguments: Sequence[str]) -> tuple[Any, argparse.Namespace]:
    """Import the chosen subcommand alone, so that none waits for another's libraries."""
    listing = "\n".join(f"  {name:<10} {summary}" for name, summary in COMMANDS.items())
    top = _Parser(
        prog="flexkin",
        description="Where a compliant robot's tool really is, and how to put it where you asked.",
        epilog=f"commands:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=f"flexkin {__version__}")
    top.add_argument("command", choices=COMMANDS, metavar="COMMAND", help="one of those below")
    name = top.parse_args(arguments[:1] or ["--help"]).command
    command = importlib.import_module(f"flexkin_ros.cli.{name}")
    parser = _Parser(prog=f"flexkin {name}", description=COMMANDS[name])
    command.add_arguments(parser)
    return command, parser.parse_intermixed_args(arguments[1:])


def _report(kind: str, message: object) -> None:
    text = "".join(c if c.isprintable() else " " for c in str(message))
    print(f"flexkin: {kind}: {text}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    if arguments is None:  # a process of its own
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # threads slow small matrices down
        # Exiting by an exception removes any half-written files.
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(_TERMINATED))
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _report("warning", message)
        try:
            command, options = _parse(sys.argv[1:] if arguments is None else arguments)
            status = command.run(options)
            sys.stdout.flush()
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _BROKEN_PIPE
        except (FlexkinError, OSError) as error:
            _report("error", error)
            return _ERROR
        except KeyboardInterrupt:
            return _INTERRUPTED
    return status or 0
