"""What the benchmarks share: timing, a fresh process for each contender, and tables."""

import multiprocessing
import os
import re
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

DATA = Path(os.environ.get("FLEXKIN_TEST_DATA", Path(__file__).resolve().parents[2] / "shared"))
PEER_COLUMNS = ("Work", "flexkin", "Peer", "Ratio", "Answers", "Peak MB")


class Result(NamedTuple):
    value: Any
    megabytes: float


def reference(name: str) -> Path:
    path = DATA / "reference" / name
    if not path.exists():
        raise FileNotFoundError(f"needs reference/{name}; set FLEXKIN_TEST_DATA")
    return path


def read_columns(name: str, *columns: str) -> np.ndarray:
    table = np.genfromtxt(reference(name), delimiter=",", names=True)
    return np.column_stack([table[column] for column in columns])


def best_time(work: Callable[[], object], seconds: float = 1.0) -> float:
    """CPU seconds per call: the best of ten batches that take about `seconds` in all."""
    started = time.process_time()
    work()
    calls = max(1, int(seconds / 10 / max(time.process_time() - started, 2e-6)))
    batches = []
    for _ in range(10):
        started = time.process_time()
        for _ in range(calls):
            work()
        batches.append((time.process_time() - started) / calls)
    return min(batches)


def peak_megabytes(pid: int | str = "self") -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 1024


def _measured(work: Callable, *arguments: object) -> Result:
    return Result(work(*arguments), peak_megabytes())


def isolated(work: Callable, *arguments: object) -> Result:
    """Run in a new interpreter, so that the peak memory is the work's own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, work, *arguments).result()


def side_by_side(*contenders: Callable, rounds: int = 3) -> list[Result]:
    """Each one's quickest round, judged by the first item that it returns.

    They take turns, since a shared machine's speed drifts from one second to the next.
    """
    runs = [[isolated(contender) for contender in contenders] for _ in range(rounds)]
    return [min(own, key=lambda result: result.value[0]) for own in zip(*runs, strict=True)]


def require(agreement: bool, what: str) -> None:
    if not agreement:
        raise SystemExit(f"the answers disagree: {what}")


def duration(seconds: float) -> str:
    unit, size = ("s", 1) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{seconds / size:.3g} {unit}"


def memory(*results: Result) -> str:
    return " / ".join(f"{result.megabytes:.0f}" for result in results)


def print_table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    header = list(header)
    for cells in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, cells)), "|")
    print(flush=True)
