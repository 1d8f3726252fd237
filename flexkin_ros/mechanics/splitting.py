"""Cuts the one long function that CasADi generates into many short ones, in several files.

A C compiler's register allocation takes time with the square of a function's length, and its
memory grows with the file's. In parts, both stay in proportion. The operations and their order do
not change, so neither does the rounding.

It runs as a program, `splitting.py FOLDER < source`, so that it holds no lock of the process that
wants the kernel. It therefore imports only the standard library.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from pathlib import Path

PART_STATEMENTS = 1000
FILE_PARTS = 30

_BODY = re.compile(r"^static int casadi_f0\(.*\{\n((?:  .*\n)*?)  return 0;\n", re.MULTILINE)
_ASSIGNMENT = re.compile(r"  (?:(a\d+)|if \(res\[\d\]!=0\) res\[(\d)\](\[\d+\]))=(.*);")
_INPUT = re.compile(r"arg\[0\]\? arg\[0\](\[\d+\]) : 0")
_VARIABLE = re.compile(r"\b(a\d+)\b")
_HELPER = re.compile(r"^(?=casadi_real casadi_\w+\()", re.MULTILINE)
_SIGNATURE = (
    '__attribute__((visibility("hidden"))) void part{}(const double *restrict in,'
    " double *restrict out0, double *restrict out1, double *restrict w)"
)

# Its target, and its expression as text and variables in turn.
_Statement = tuple[str, list[str]]


def split(source: str) -> Iterator[str]:
    """C files that together do what `source` does. One in an unknown form is left whole."""
    body = _BODY.search(source)
    statements = _statements(body[1]) if body else None
    if body is None or not statements:
        yield source
        return
    starts = range(0, len(statements), PART_STATEMENTS)
    live: set[str] = set()
    parts = [_part(k, statements[k : k + PART_STATEMENTS], live) for k in reversed(starts)][::-1]
    preamble = source[: body.start()]
    helpers = _HELPER.sub("static inline ", preamble.partition("/* Configuration")[0])
    for first in range(0, len(parts), FILE_PARTS):
        yield helpers + "".join(parts[first : first + FILE_PARTS])
    size = 1 + max(int(target[1:]) for target, _ in statements if target.startswith("a"))
    yield "".join(
        [
            preamble,
            *(f"{_SIGNATURE.format(k)};\n" for k in starts),
            source[body.start() : body.start(1)],
            f"  double shared[{size}];\n",
            *(f"  part{k}(arg[0], res[0], res[1], shared);\n" for k in starts),
            source[body.end(1) :],
        ]
    )


def _statements(body: str) -> list[_Statement] | None:
    """None if any line is neither a declaration nor a plain assignment."""
    statements = []
    for line in body.splitlines():
        if line.startswith("  casadi_real a"):
            continue
        if (match := _ASSIGNMENT.fullmatch(line)) is None:
            return None
        variable, output, index, expression = match.groups()
        if given := _INPUT.fullmatch(expression):
            expression = f"in{given[1]}"
        statements.append((variable or f"out{output}{index}", _VARIABLE.split(expression)))
    return statements


def _part(number: int, statements: list[_Statement], live: set[str]) -> str:
    """One function. What passes between parts goes through the array `w`.

    `live` holds the variables that later parts read, and is left holding those that this one needs.
    """
    last_writes = {target: k for k, (target, _) in enumerate(statements)}
    stored = {last_writes[name] for name in live.intersection(last_writes)}
    live.difference_update(last_writes)
    written: set[str] = set()
    lines = [_SIGNATURE.format(number) + " {"]
    for k, (target, words) in enumerate(statements):
        for place in range(1, len(words), 2):
            if words[place] not in written:
                live.add(words[place])
                words[place] = _slot(words[place])
        is_new = target.startswith("a") and target not in written
        written.add(target)
        lines.append(f"{'double ' * is_new}{target}={''.join(words)};")
        if k in stored:
            lines.append(f"{_slot(target)}={target};")
    return "\n".join([*lines, "}\n"])


def _slot(variable: str) -> str:
    return f"w[{int(variable[1:])}]"


if __name__ == "__main__":
    for count, text in enumerate(split(sys.stdin.read())):
        Path(sys.argv[1], f"{count:04}.c").write_text(text)
