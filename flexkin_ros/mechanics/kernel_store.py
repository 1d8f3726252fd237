"""Keeps built kernels in the cache, so that a second start need not derive them again.

A record is filed under everything that can shape its kernel: the builder's arguments, each source
file of this package, and the libraries' versions. Where that cannot be established, the kernel is
simply built. A record appears by renaming and carries a checksum, so a partial one is never read.
"""

from __future__ import annotations

import contextlib
import fcntl
import functools
import hashlib
import io
import json
import pickle
import sys
import time
import types
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ParamSpec

import casadi as ca
import numpy as np

from flexkin_ros import started
from flexkin_ros.errors import FlexkinError
from flexkin_ros.files import atomic_path
from flexkin_ros.mechanics import compiler
from flexkin_ros.mechanics.kernel import Kernel, kernel_mode
from flexkin_ros.mechanics.model import Model

_MAX_RECORDS = 200
_CLOCK_TICK = 0.02  # s by which a file's time may lag the clock
_LONGEST_WAIT = 10.0  # s for another process, which may have been suspended
_RETRY_PERIOD = 0.02  # s
_TRUSTED = ("flexkin_ros", "numpy", "builtins", "functools", "pathlib")
_Arguments = ParamSpec("_Arguments")


def stored(build: Callable[_Arguments, Kernel]) -> Callable[_Arguments, Kernel]:
    """Decorates a function whose kernel, initial values included, depends only on its arguments."""

    @functools.wraps(build)
    def recall(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> Kernel:
        key = None if kernel_mode() == "interpreted" else _key(recall, arguments, keywords)
        if key is None:
            return build(*arguments, **keywords)
        path = compiler.cache_directory() / f"{key}.kernel"
        if (kernel := _load(path)) is not None:
            return kernel
        with _turn_to_derive(path):
            if (kernel := _load(path)) is None:  # unless another process has just derived it
                kernel = build(*arguments, **keywords)
                with contextlib.suppress(OSError, FlexkinError):
                    _save(path, kernel)
        return kernel

    return recall


def _load(path: Path) -> Kernel | None:
    try:
        header, _, function = zlib.decompress(path.read_bytes()).partition(b"\n")
        return Kernel.from_record(json.loads(header), function.decode())
    except (OSError, ValueError, zlib.error):
        return None


@contextlib.contextmanager
def _turn_to_derive(path: Path) -> Iterator[None]:
    """Wait while another process derives the same kernel, as a graph's nodes do at their start."""
    marker = path.with_suffix(".deriving")
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # with a read-only cache, each derives its own
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            deadline = time.monotonic() + _LONGEST_WAIT
            while not _take(stack, marker) and time.monotonic() < deadline:
                time.sleep(_RETRY_PERIOD)
        yield


def _take(stack: contextlib.ExitStack, marker: Path) -> bool:
    """Hold the marker until the stack closes, unless another process does."""
    try:
        stack.enter_context(compiler.locked(marker, fcntl.LOCK_EX | fcntl.LOCK_NB))
    except BlockingIOError:
        return False
    stack.callback(marker.unlink, missing_ok=True)
    return True


def _save(path: Path, kernel: Kernel) -> None:
    content = f"{json.dumps(kernel.record())}\n{kernel.serialized}".encode()
    with atomic_path(path) as scratch:
        scratch.write_bytes(zlib.compress(content, 1))
    records = sorted(path.parent.glob("*.kernel"), key=lambda record: record.stat().st_mtime)
    for oldest in records[:-_MAX_RECORDS]:
        oldest.unlink()


class _Fingerprint(pickle.Pickler):
    """Writes arguments out by value. It refuses code that the key does not cover."""

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, Model):
            return value.recipe, value.home, value.nominal
        if isinstance(value, (set, frozenset)):  # their order differs between processes
            return sorted(value)
        owner = value if isinstance(value, (type, types.FunctionType)) else type(value)
        if owner.__module__.partition(".")[0] not in _TRUSTED:
            raise pickle.PicklingError(owner)
        return None


def _key(*call: object) -> str | None:
    code = _code_state()
    if code is None:
        return None
    stream = io.BytesIO()
    pickler = _Fingerprint(stream)
    pickler.fast = True  # equal values give equal bytes, whichever of them are the same object
    try:
        pickler.dump((code, sys.version, ca.__version__, np.__version__, call))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError):
        return None
    return hashlib.sha256(stream.getvalue()).hexdigest()[:32]


def _code_state() -> list[tuple[str, int, int]] | None:
    """Each source file's size and time of change, or None if one changed after the import."""
    try:
        files = [(str(path), path.stat()) for path in _source_files()]
    except OSError:
        return None
    settled = started.IMPORTED_AT - _CLOCK_TICK
    if not files or any(status.st_ctime > settled for _, status in files):
        return None
    return [(name, status.st_size, status.st_ctime_ns) for name, status in files]


@functools.cache
def _source_files() -> list[Path]:
    return sorted(Path(started.__file__).parent.rglob("*.py"))
