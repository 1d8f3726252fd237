"""A symbolic step, iterated on one preallocated buffer, compiled where that is possible.

$FLEXKIN_KERNELS picks how kernels run. `auto` interprets them and switches each busy one to
machine code once a background build is ready. `interpreted` never compiles. `compiled` waits.
"""

from __future__ import annotations

import ctypes
import functools
import hashlib
import math
import os
import platform
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from typing import Any

import casadi as ca
import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import InputError, unknown
from flexkin_ros.mechanics import compiler

_MODES = ("auto", "interpreted", "compiled")
_BUSY_OPERATIONS = 3_000_000  # about 10 ms in the interpreter
_CALL_OPERATIONS = 1000  # what Python adds to each interpreted step
_MAX_SIMPLIFIED_OPERATIONS = 100_000  # merging repeats takes over a second beyond this size

_DRIVER = """
#include <string.h>
int flexkin_iterate(double *w, int limit, int stop) {
  double next[STATE + 1], work[WORK + 1];
  const double *arg[1] = {w};
  double *res[2] = {next, w + OUTPUTS};
  for (int i = 0; i < limit; ++i) {
    flexkin_step(arg, res, 0, work, 0);
    memcpy(w, next, STATE * sizeof *w);
    if (stop && !(w[ERROR] > 1)) break;
  }
  return w[ERROR] <= 1;
}
void flexkin_run(double *w, int limit, int stop, const double *start, int rows,
                 const int *fed, int n_fed, const double *in,
                 const int *kept, int n_kept, double *out) {
  while (rows--) {
    if (start) memcpy(w, start, STATE * sizeof *w);
    for (int k = 0; k < n_fed; ++k) w[fed[k]] = *in++;
    flexkin_iterate(w, limit, stop);
    for (int k = 0; k < n_kept; ++k) *out++ = w[kept[k]];
  }
}
"""


class Kernel:
    """Maps (state, inputs) to (next state, outputs, error), all in one buffer.

    `state` maps names to (symbol, next value). `kernel[name]` is a writable view of any named
    part, and `kernel.state` and `kernel.outputs` view those groups whole. A solver passes an
    `error` that is at most 1 once converged. Not safe to share between threads.
    """

    _text = ""

    def __init__(
        self,
        *,
        inputs: Mapping[str, ca.SX],
        outputs: Mapping[str, ca.SX],
        state: Mapping[str, tuple[ca.SX, ca.SX]] | None = None,
        error: ca.SX | float = 0.0,
    ) -> None:
        state = state or {}
        symbols = {name: symbol for name, (symbol, _) in state.items()}
        results = {**outputs, "error": error}
        parts = {name: ca.SX(part) for name, part in {**symbols, **inputs, **results}.items()}
        if len(parts) != len(state) + len(inputs) + len(results):
            raise ValueError("a kernel's parts need distinct names")
        given = _flatten([*symbols.values(), *inputs.values()])
        following = _flatten(following for _, following in state.values())
        values = [following, _flatten(results.values())]
        if ca.n_nodes(ca.vertcat(*values)) < _MAX_SIMPLIFIED_OPERATIONS:
            values = ca.cse(values)
        self.function = ca.Function("flexkin_step", [given], values)
        shapes = {name: list(part.shape) for name, part in parts.items()}
        self._lay_out(shapes, following.numel(), given.numel())
        self._start(self.function.n_instructions())

    def record(self) -> dict[str, Any]:
        """Plain data from which, with `serialized`, an equal kernel can be made."""
        return {
            "layout": self._layout,
            "buffer": self.buffer.tolist(),
            "operations": self._operations,
            "digest": self._digest,
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any], serialized: str) -> Kernel:
        """The recorded kernel. Its function is decoded only if it has to be interpreted."""
        kernel = cls.__new__(cls)
        kernel._text = serialized
        kernel._digest = record["digest"]
        kernel._lay_out(*record["layout"])
        kernel.buffer[:] = record["buffer"]
        kernel._start(record["operations"])
        return kernel

    @functools.cached_property
    def function(self) -> ca.Function:
        return ca.Function.deserialize(self.serialized)

    @property
    def serialized(self) -> str:
        """The function as text. It is megabytes long, so a built kernel does not keep it."""
        return self._text or str(self.function.serialize())

    @functools.cached_property
    def _digest(self) -> str:
        return hashlib.sha256(self.serialized.encode()).hexdigest()

    def _lay_out(self, shapes: Mapping[str, list[int]], states: int, given: int) -> None:
        """The buffer begins with `states` numbers of state, and its outputs follow `given`."""
        self._layout = shapes, states, given
        self.buffer = np.zeros(sum(map(math.prod, shapes.values())))
        self.slices: dict[str, slice] = {}
        self._views: dict[str, Array] = {}
        end = 0
        for name, (rows, columns) in shapes.items():
            self.slices[name] = slice(end, end + rows * columns)
            shape = (rows,) if columns == 1 else (rows, columns)
            self._views[name] = self.buffer[self.slices[name]].reshape(shape)
            end += rows * columns
        self.state = self.buffer[:states]
        self.outputs = self.buffer[given:]
        self._given = self.buffer[:given]
        self._address = ctypes.c_void_p(self.buffer.ctypes.data)

    def _start(self, operations: int) -> None:
        """Take the cached machine code if there is any, and the interpreter otherwise."""
        self._library: ctypes.CDLL | None = None
        self._iterate: Callable[..., int] = self._interpret
        self._build: Future[ctypes.CDLL | None] | None = None
        self._builder = os.getpid()
        self._operations = operations
        self._spent = 0
        self._key = self._look_up()
        if not self.compiled:
            self._next = np.zeros(self.state.size)
            self._interpreter, self._evaluate = self.function.buffer()
            self._interpreter.set_arg(0, self._given.data)
            self._interpreter.set_res(0, self._next.data)
            self._interpreter.set_res(1, self.outputs.data)

    def __getitem__(self, name: str) -> Array:
        return self._views[name]

    @property
    def compiled(self) -> bool:
        """Whether calls run as machine code now."""
        return self._library is not None

    @property
    def is_building(self) -> bool:
        """Whether its machine code has been ordered, and is not ready yet."""
        return self._build is not None and not self._build.done()

    def solve(self, limit: int) -> bool:
        """Iterate until converged, at most `limit` times. NaN never counts as converged."""
        return self._iterate(self._address, limit, 1) == 1

    def step(self, count: int = 1) -> None:
        """Iterate exactly `count` times."""
        self._iterate(self._address, count, 0)

    def run(
        self,
        feed: Mapping[str, Array],
        record: Iterable[str],
        *,
        limit: int = 1,
        solve: bool = False,
        restart: bool = False,
    ) -> dict[str, Array]:
        """For each row of the arrays in `feed`, `step` or `solve`, and keep the parts in `record`.

        With `restart`, every row begins from the present state instead of the last row's.
        """
        names = list(record)
        rows = len(next(iter(feed.values())))
        columns = [np.reshape(v, (rows, self[name].size)) for name, v in feed.items()]
        given = np.ascontiguousarray(np.hstack(columns), dtype=float)
        fed = self._indices(feed)
        kept = self._indices(names)
        table = np.empty((rows, kept.size))
        start = self.state.copy()
        done = 0
        while done < rows and self._library is None:
            if restart:
                self.state[:] = start
            self.buffer[fed] = given[done]
            self._interpret(None, limit, solve)
            table[done] = self.buffer[kept]
            done += 1
        if self._library is not None and done < rows:
            self._library.flexkin_run(
                *(self._address, limit, int(solve), start.ctypes if restart else None, rows - done),
                *(fed.ctypes, fed.size, given[done:].ctypes),
                *(kept.ctypes, kept.size, table[done:].ctypes),
            )
        ends = np.cumsum([self[name].size for name in names])
        return {
            name: table[:, end - self[name].size : end].reshape(rows, *self[name].shape)
            for name, end in zip(names, ends, strict=True)
        }

    def compile(self, wait: bool = False) -> bool:
        """Start the build now, however little the kernel has run. Returns `compiled`."""
        if self._builder != os.getpid():  # the thread that was building did not survive a fork
            self._build = None
            self._builder = os.getpid()
        if self._key and self._build is None and self._library is None:
            generator = ca.CodeGenerator("kernel", {"casadi_int": "int"})
            generator.add(self.function)
            sizes = {
                "STATE": self.state.size,
                "OUTPUTS": self.buffer.size - self.outputs.size,
                "ERROR": self.buffer.size - 1,
                "WORK": self.function.sz_w(),
            }
            macros = "".join(f"#define {name} {size}\n" for name, size in sizes.items())
            self._build = compiler.compile_later(self._key, generator.dump() + macros + _DRIVER)
        if self._build is not None and (wait or self._build.done()):
            self._adopt(self._build.result())
            self._key = self._build = None
        return self.compiled

    def _look_up(self) -> str | None:
        """Use the cached build if there is one; return the key to build under otherwise."""
        mode = kernel_mode()
        if mode == "interpreted":
            return None
        recipe = (self._digest, _DRIVER, *compiler.flags(), platform.machine())
        self._key = hashlib.sha256("\n".join(recipe).encode()).hexdigest()[:32]
        self._adopt(compiler.load_cached(self._key))
        if self.compiled or compiler.find_compiler() is None:
            return None
        if mode == "compiled":
            self.compile(wait=True)
        return self._key

    def _adopt(self, library: ctypes.CDLL | None) -> None:
        if library is not None:
            self._library = library
            self._iterate = library.flexkin_iterate

    def _interpret(self, _address: object, limit: int, stop: int) -> int:
        for _ in range(limit):
            self._evaluate()
            self.state[:] = self._next
            self._spent += self._operations + _CALL_OPERATIONS
            if stop and not self.buffer[-1] > 1:
                break
        if self._key and self._spent > _BUSY_OPERATIONS:
            self.compile()
        return int(self.buffer[-1] <= 1)

    def _indices(self, names: Iterable[str]) -> Array:
        every = np.arange(self.buffer.size, dtype=np.intc)
        return np.concatenate([every[self.slices[name]] for name in names])


def kernel_mode() -> str:
    """$FLEXKIN_KERNELS, checked."""
    mode = os.environ.get("FLEXKIN_KERNELS") or "auto"
    if mode not in _MODES:
        raise InputError(unknown("FLEXKIN_KERNELS", mode, _MODES))
    return mode


def _flatten(parts: Iterable[ca.SX]) -> ca.SX:
    """One dense column, with matrices row by row as numpy stores them."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *(ca.vec(ca.SX(part).T) for part in parts)))
