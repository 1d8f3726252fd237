"""Compiled kernels, the interpreter, and the cache that processes share."""

import multiprocessing
import os
import shlex
import subprocess
import sys

import casadi as ca
import numpy as np
import pytest
from support import ROOT

from flexkin_ros import InputError
from flexkin_ros.mechanics.compiler import find_compiler
from flexkin_ros.mechanics.kernel import Kernel
from flexkin_ros.mechanics.splitting import split

needs_compiler = pytest.mark.skipif(find_compiler() is None, reason="needs a C compiler")


def square_root():
    x, square = ca.SX.sym("x"), ca.SX.sym("square")
    kernel = Kernel(
        state={"x": (x, (x + square / x) / 2)},
        inputs={"square": square},
        outputs={"powers": ca.blockcat([[1, x], [x**2, x**3]])},
        error=ca.fabs(x * x - square) * 1e12,
    )
    kernel["x"][:] = 1
    return kernel


def assert_works(kernel):
    rows = kernel.run(
        {"square": np.array([4.0, 9])}, ["powers"], limit=50, solve=True, restart=True
    )
    assert rows["powers"] == pytest.approx(np.array([[[1, 2], [4, 8]], [[1, 3], [9, 27]]]))
    kernel["square"][:] = np.nan
    assert not kernel.solve(50)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FLEXKIN_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("FLEXKIN_KERNELS", "auto")
    return tmp_path / "cache"


def in_another_process():
    script = (
        "import test_kernels as t; k = t.square_root(); assert k.compile(True); t.assert_works(k)"
    )
    path = os.pathsep.join(
        [
            str(ROOT / "test/mechanics"),
            str(ROOT / "test"),
            str(ROOT),
            os.environ.get("PYTHONPATH", ""),
        ]
    )
    return subprocess.Popen([sys.executable, "-c", script], env={**os.environ, "PYTHONPATH": path})


@needs_compiler
def test_a_first_start_is_interpreted_and_the_next_is_compiled(cache):
    first = square_root()
    assert not first.compiled
    assert_works(first)
    assert square_root().compile(wait=True)
    second = square_root()
    assert second.compiled
    assert_works(second)


@needs_compiler
def test_processes_share_one_build_and_mend_a_corrupt_one(cache):
    assert [process.wait(120) for process in [in_another_process() for _ in range(3)]] == [0] * 3
    (library,) = cache.glob("*.so")
    whole = library.read_bytes()
    library.write_bytes(whole[: len(whole) // 2])
    assert not square_root().compiled
    assert in_another_process().wait(120) == 0
    assert square_root().compiled


@needs_compiler
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_forked_during_a_build_gets_machine_code(cache, tmp_path, monkeypatch):
    started = tmp_path / "started"
    os.mkfifo(started)
    script = f'[ -p "$0" ] && echo >"$0" && rm "$0"; sleep 0.3; exec {find_compiler()[0]} "$@"'
    monkeypatch.setenv("CC", shlex.join(["sh", "-c", script, str(started)]))
    kernel = square_root()
    kernel.compile()
    started.read_text()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: os._exit(not kernel.compile(wait=True)), daemon=True
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0


@needs_compiler
def test_the_cache_may_be_the_working_folder(cache, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FLEXKIN_CACHE", ".")
    assert square_root().compile(wait=True)
    assert square_root().compiled


@needs_compiler
def test_a_cache_that_cannot_be_written_still_gives_machine_code(cache):
    cache.write_text("a file where the folder should be")
    kernel = square_root()
    assert kernel.compile(wait=True)
    assert_works(kernel)


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false", '"gcc'])
def test_a_missing_or_failing_compiler_leaves_the_interpreter(cache, monkeypatch, compiler):
    monkeypatch.setenv("CC", compiler)
    kernel = square_root()
    assert not kernel.compile(wait=True)
    assert_works(kernel)


def test_an_unknown_mode_lists_the_valid_ones(monkeypatch):
    monkeypatch.setenv("FLEXKIN_KERNELS", "fast")
    with pytest.raises(InputError, match="auto, interpreted, compiled"):
        square_root()


@needs_compiler
def test_a_kernel_compiled_in_parts_rounds_like_the_interpreter(cache):
    x = ca.SX.sym("x", 40)
    mixed = x
    for _ in range(3):  # values that live across several parts
        mixed = ca.fmax(ca.DM(np.random.default_rng(0).normal(size=(40, 40))) @ mixed, x**2) / 9
    kernel = Kernel(state={"x": (x, ca.sin(mixed))}, inputs={}, outputs={"sum": ca.sum1(mixed)})
    results = []
    for _ in range(2):
        kernel["x"][:] = np.linspace(-1, 1, 40)
        kernel.step(3)
        results.append(kernel.buffer.copy())
        assert kernel.compile(wait=True)
    np.testing.assert_array_equal(*results)


def test_generated_code_is_cut_up_unless_its_form_is_unknown():
    x = ca.SX.sym("x", 40)
    generator = ca.CodeGenerator("kernel")
    generator.add(ca.Function("f", [x], [x * ca.sum1(ca.sin(x @ x.T)).T, x]))
    source = generator.dump()
    assert "".join(split(source)).count("double *restrict w) {") >= 3
    strange = source.replace("  return 0;\n", "  while (0);\n  return 0;\n")
    assert list(split(strange)) == [strange]
