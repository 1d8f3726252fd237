"""Compiles C sources in the background into a per-user cache that processes share."""

from __future__ import annotations

import atexit
import contextlib
import ctypes
import fcntl
import functools
import hashlib
import logging
import os
import queue
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from pathlib import Path

_DIGEST_BYTES = 32
_BUSY = "busy"  # a file in the cache, on which each running build holds a shared lock
_RETRY_PERIOD = 0.05  # s, while another process builds the same kernel
_SPLITTER = Path(__file__).with_name("splitting.py")
_log = logging.getLogger(__name__)


@functools.cache
def flags() -> tuple[str, ...]:
    """The compiler's flags. Higher optimisation takes longer, and gains nothing on such code."""
    # Without contraction, compiled and interpreted kernels round alike.
    common = ("-Og", "-ffp-contract=off", "-fno-math-errno", "-fPIC", "-shared", "-pipe")
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as processors:
        if "avx" in next((line for line in processors if line.startswith("flags")), "").split():
            return (*common, "-mavx")  # three-operand instructions save a fifth of the time
    return common


def cache_directory() -> Path:
    """$FLEXKIN_CACHE, or `flexkin` in the user's cache folder."""
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(os.environ.get("FLEXKIN_CACHE") or Path(base, "flexkin")).absolute()


def core_count() -> int:
    """The processor cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def find_compiler() -> list[str] | None:
    """The command of the system's C compiler: $CC, or cc, gcc or clang."""
    try:
        named = shlex.split(os.environ.get("CC", ""))
    except ValueError:  # an unbalanced quote names no program
        return None
    for command in [named] if named else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    return None


def load_cached(key: str) -> ctypes.CDLL | None:
    """The cached library for `key`, or None if it is absent or damaged."""
    path = cache_directory() / f"{key}.so"
    try:
        content = path.read_bytes()
        # Loading a truncated library kills the process, so each ends in its own digest.
        if hashlib.sha256(content[:-_DIGEST_BYTES]).digest() == content[-_DIGEST_BYTES:]:
            return ctypes.CDLL(str(path))
    except OSError:
        pass
    return None


def compile_later(key: str, source: str) -> Future[ctypes.CDLL | None]:
    """Queue a build. Its result is None if it fails."""
    return _worker(os.getpid()).submit(key, source)


def is_building() -> bool:
    """Whether any process is compiling a kernel into the cache."""
    try:
        with (cache_directory() / _BUSY).open() as busy:
            fcntl.flock(busy, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


@contextlib.contextmanager
def locked(path: Path, operation: int) -> Iterator[None]:
    """Hold a `flock` on a file. Raises BlockingIOError where LOCK_NB finds it taken."""
    with path.open("w") as file:
        fcntl.flock(file, operation)
        try:
            yield
        finally:  # closing would not release it, if a forked child shares the descriptor
            fcntl.flock(file, fcntl.LOCK_UN)


def _claim(stack: contextlib.ExitStack, key: str) -> bool:
    """Reserve the build of `key` until the stack closes. False if another process has it."""
    cache = cache_directory()
    try:
        cache.mkdir(mode=0o700, parents=True, exist_ok=True)
        stack.enter_context(locked(cache / _BUSY, fcntl.LOCK_SH))
        stack.enter_context(locked(cache / f"{key}.lock", fcntl.LOCK_EX | fcntl.LOCK_NB))
    except BlockingIOError:
        return False
    except OSError:
        pass  # a read-only cache: build for this process alone
    return True


@functools.cache
def _worker(_pid: int) -> _Worker:
    """One for each process: threads do not survive a fork."""
    return _Worker()


class _Worker:
    """Runs one compiler at a time, and never keeps the program from ending."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[tuple[str, str, Future]] = queue.SimpleQueue()
        self._process: subprocess.Popen[str] | None = None
        self._scratch = Path(tempfile.mkdtemp(prefix="flexkin-"))
        self._pid = os.getpid()
        self._closed = False
        threading.Thread(target=self._serve, name="flexkin-compiler", daemon=True).start()
        atexit.register(self._close)

    def submit(self, key: str, source: str) -> Future[ctypes.CDLL | None]:
        future: Future[ctypes.CDLL | None] = Future()
        self._jobs.put((key, source, future))
        return future

    def _serve(self) -> None:
        while not self._closed:
            key, source, future = self._jobs.get()
            try:
                library = self._build_once(key, source)
            except OSError as error:
                if not self._closed:
                    _log.warning("a kernel stays interpreted: %s", error)
                future.set_result(None)
                continue
            if library is None:  # meanwhile, this process can build another kernel
                self._jobs.put((key, source, future))
                time.sleep(_RETRY_PERIOD)
            else:
                future.set_result(library)

    def _build_once(self, key: str, source: str) -> ctypes.CDLL | None:
        """The library, or None while another process is building it. Raises OSError."""
        cache = cache_directory()
        with contextlib.ExitStack() as stack:
            if not _claim(stack, key):
                return None
            if library := load_cached(key):
                return library
            built = self._compile(key, source)
            content = built.read_bytes()
            with contextlib.suppress(OSError):
                partial = cache / f"{key}.{self._scratch.name}"
                partial.write_bytes(content + hashlib.sha256(content).digest())
                partial.replace(cache / f"{key}.so")
            return load_cached(key) or ctypes.CDLL(str(built))

    def _compile(self, key: str, source: str) -> Path:
        built = self._scratch / f"{key}.so"
        with tempfile.TemporaryDirectory(dir=self._scratch, ignore_cleanup_errors=True) as folder:
            self._run([sys.executable, "-I", "-S", str(_SPLITTER), folder], source)
            files = sorted(map(str, Path(folder).glob("*.c")))
            self._run([*(find_compiler() or ["cc"]), *flags(), *files, "-o", str(built), "-lm"])
        return built

    def _run(self, command: list[str], text: str = "") -> None:
        """Run a command at low priority, with `text` as its input. Raises OSError if it fails."""
        # The shell ends its whole process group when this process closes the pipe, even by dying.
        watched = '(read _ <&"$0"; kill 0) >/dev/null 2>&1 & exec nice "$@"'
        lifeline, held = os.pipe()
        try:
            self._process = subprocess.Popen(
                ["bash", "-c", watched, str(lifeline), *command],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                pass_fds=[lifeline],
                start_new_session=True,
                env={**os.environ, "TMPDIR": str(self._scratch)},
                text=True,
            )
            _, complaint = self._process.communicate(text)
        finally:
            os.close(lifeline)
            os.close(held)
        if self._process.returncode:
            raise OSError(f"{command[0]} failed: {complaint.strip()[-300:]}")

    def _close(self) -> None:
        if os.getpid() != self._pid:
            return
        self._closed = True
        if self._process and self._process.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
        shutil.rmtree(self._scratch, ignore_errors=True)
