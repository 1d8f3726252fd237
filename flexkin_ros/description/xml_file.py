"""Bounded XML: no entities, no deep nesting, and xacro expanded in a process with limits."""

from __future__ import annotations

import contextlib
import json
import math
import re
import subprocess
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from flexkin_ros.description.text import MAX_DEPTH, read_text
from flexkin_ros.errors import DescriptionError

MAX_BYTES = 4 * 1024 * 1024
MAX_ELEMENTS = 100_000
MAX_XACRO_SECONDS = 5  # of CPU
MAX_XACRO_MEMORY = 512 * 2**20

_XACRO_WAIT = 120  # s, for a process that waits without computing
_XACRO_PROGRAM = f"""
import json, sys
sys.path[:] = json.loads(sys.argv[1])
from {__name__} import _print_expanded
_print_expanded(sys.argv[2], int(sys.argv[3]), json.loads(sys.argv[4]))
"""


def read_xml(path: Path) -> tuple[str, Element]:
    """A file's text, without its XML declaration, and its root. Raises DescriptionError."""
    text = without_declaration(read_text(path, MAX_BYTES))
    try:
        return text, parse_xml(text)
    except DescriptionError as error:
        raise DescriptionError(f"{path}: {error}") from error


def without_declaration(text: str) -> str:
    """Drop the XML declaration, which may name an encoding that no longer applies."""
    return re.sub(r"\A\ufeff?\s*<\?xml\s[^>]*\?>", "", text)


def parse_xml(text: str) -> Element:
    """The tree of elements and their attributes. Raises DescriptionError."""
    builder, parser = TreeBuilder(), expat.ParserCreate()
    open_tags: list[str] = []
    count = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal count
        count += 1
        open_tags.append(tag)
        if len(open_tags) > MAX_DEPTH:
            raise DescriptionError(f"nested deeper than the limit of {MAX_DEPTH}")
        if count > MAX_ELEMENTS:
            raise DescriptionError(f"more than the limit of {MAX_ELEMENTS} XML elements")
        builder.start(tag, attributes)

    def refuse(name: str, *_: object) -> None:
        raise DescriptionError(f"declares '{name}'; XML entities and defaults are not allowed")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: builder.end(open_tags.pop())
    parser.EntityDeclHandler = parser.AttlistDeclHandler = refuse
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise DescriptionError(f"not valid XML: {error}") from error
    return builder.close()


def expand_xacro(path: Path, xacro_args: Mapping[str, Any]) -> str:
    """The text that a xacro file expands to. Its macros are a program, which may never end."""
    words = {name: _xacro_word(value) for name, value in xacro_args.items()}
    arguments = [json.dumps(list(map(str, sys.path))), str(path), str(MAX_XACRO_SECONDS)]
    command = [sys.executable, "-c", _XACRO_PROGRAM, *arguments, json.dumps(words)]
    with contextlib.suppress(subprocess.TimeoutExpired):
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_XACRO_WAIT
        )
        if done.returncode == 0:
            return done.stdout.decode()
        if done.returncode > 0:
            last_line = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise DescriptionError(f"{path}: xacro: {last_line[:500]}")
    raise DescriptionError(f"{path}: xacro runs past the limit of {MAX_XACRO_SECONDS} s")


def _xacro_word(value: Any) -> str:
    """A value as it would be typed after `name:=`."""
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else str(value)


def _print_expanded(path: str, seconds: int, words: dict[str, str]) -> None:
    """The body of the xacro process."""
    try:
        import xacro
    except ImportError:
        sys.exit("these files need `pip install xacro`")
    _limit_this_process(seconds)
    parse = xacro.parse

    def parse_checked(_: None, filename: str) -> Any:
        return parse(read_xml(Path(filename))[0])

    xacro.parse = parse_checked  # included files get the same decoding and limits
    try:
        with contextlib.redirect_stdout(sys.stderr):
            xacro.init_stacks(path)
            document = parse_checked(None, path)
            xacro.process_doc(document, mappings=words)
        text = document.documentElement.toxml().encode()
    except Exception as error:  # xacro evaluates the file's expressions, which may raise anything
        memory = f"needs more than the limit of {MAX_XACRO_MEMORY >> 20} MiB"
        exhausted = MemoryError in (type(error), type(getattr(error, "exc", None)))
        sys.exit(memory if exhausted else " ".join(str(error).split()))
    if len(text) > MAX_BYTES:
        sys.exit(f"expands past the limit of {MAX_BYTES // 1024} KiB")
    sys.stdout.buffer.write(text)


def _limit_this_process(seconds: int) -> None:
    with contextlib.suppress(ImportError, OSError, ValueError):  # not every system has limits
        import resource

        resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(time.process_time()) + seconds,) * 2)
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + MAX_XACRO_MEMORY,) * 2)
