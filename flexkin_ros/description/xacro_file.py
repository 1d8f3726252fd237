"""Expands a xacro file in a process with limits, since its macros are a program."""

from __future__ import annotations

import contextlib
import json
import math
import subprocess
import sys
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flexkin_ros.description.packages import find_package
from flexkin_ros.description.xml_file import MAX_BYTES, read_xml
from flexkin_ros.errors import DescriptionError, FlexkinWarning, unknown

MAX_XACRO_SECONDS = 5  # of CPU
MAX_XACRO_MEMORY = 512 * 2**20

_WAIT = 120  # s, for a process that waits without computing
_PROGRAM = f"""
import json, sys
sys.path[:] = json.loads(sys.argv[1])
from {__name__} import _print_expanded
_print_expanded(*json.loads(sys.argv[2]))
"""


def expand_xacro(path: Path, xacro_args: Mapping[str, Any]) -> str:
    """The text that a xacro file expands to. Warns of an argument that it never looks at."""
    words = {name: _argument_text(value) for name, value in xacro_args.items()}
    job = json.dumps([str(path), words, MAX_XACRO_SECONDS])
    command = [sys.executable, "-c", _PROGRAM, json.dumps(list(map(str, sys.path))), job]
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_WAIT)
    except subprocess.TimeoutExpired:
        done = None
    if done is None or done.returncode < 0:
        raise DescriptionError(f"{path}: xacro runs past the limit of {MAX_XACRO_SECONDS} s")
    if done.returncode:
        last_line = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise DescriptionError(f"{path}: xacro: {last_line[:500]}")
    text, used = json.loads(done.stdout)
    for name in words:
        if name not in used:
            problem = f"{path}: {unknown('xacro argument', name, used)}"
            warnings.warn(problem, FlexkinWarning, stacklevel=2)
    return text


def _argument_text(value: Any) -> str:
    """A value as it would be typed after `name:=`."""
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else str(value)


class _Arguments(dict[str, str]):
    """Notes which arguments the file declares or reads, and which one it misses."""

    def __init__(self, words: Mapping[str, str]) -> None:
        super().__init__(words)
        self.used: set[str] = set()
        self.missing: str | None = None

    def __contains__(self, name: object) -> bool:
        self.used.add(str(name))
        return super().__contains__(name)

    def __getitem__(self, name: str) -> str:
        self.missing = None if name in self else name
        return super().__getitem__(name)


def _print_expanded(path: str, words: dict[str, str], seconds: int) -> None:
    """The body of the xacro process."""
    try:
        import xacro
        from xacro import substitution_args
    except ImportError:
        sys.exit("these files need `pip install xacro`")
    _limit_this_process(seconds)
    parse = xacro.parse

    def parse_checked(_: None, filename: str) -> Any:
        return parse(read_xml(Path(filename))[0])

    def find(package: str) -> str:
        return str(find_package(package, Path(path)).absolute())

    xacro.parse = parse_checked  # included files get the same decoding and limits
    substitution_args._eval_find = substitution_args._eval_dict["find"] = find
    arguments = _Arguments(words)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            xacro.init_stacks(path)
            document = parse_checked(None, path)
            xacro.process_doc(document, mappings=arguments)
        text = document.documentElement.toxml()
    except Exception as error:  # xacro evaluates the file's expressions, which may raise anything
        sys.exit(_explain(error, arguments.missing))
    if len(text.encode()) > MAX_BYTES:
        sys.exit(f"expands past the limit of {MAX_BYTES // 1024} KiB")
    print(json.dumps([text, sorted(arguments.used)]))


def _explain(error: Exception, missing: str | None) -> str:
    if missing is not None:
        return f"the argument '{missing}' has no value; give {missing}:=VALUE, or `xacro_args`"
    cause = error
    while isinstance(inner := getattr(cause, "exc", None), Exception):  # xacro wraps its errors
        cause = inner
    if isinstance(cause, MemoryError):
        return f"needs more than the limit of {MAX_XACRO_MEMORY >> 20} MiB"
    return " ".join(str(cause if isinstance(cause, DescriptionError) else error).split())


def _limit_this_process(seconds: int) -> None:
    with contextlib.suppress(ImportError, OSError, ValueError):  # not every system has limits
        import resource

        resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(time.process_time()) + seconds,) * 2)
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + MAX_XACRO_MEMORY,) * 2)
