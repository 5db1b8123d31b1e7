"""Timing, memory, and the chain Hamiltonian that several benchmarks share."""

import multiprocessing
import resource
import statistics
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import hgcore as hg


def timed(work: Callable[[], Any], repeats: int = 5, warm: bool = True) -> tuple[float, Any]:
    """The median time, and the result."""
    if warm:
        work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def peak_memory(work: Callable[[], Any]) -> int:
    """The most bytes that the work holds at once, arrays made by compiled kernels included."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def alone(work: Callable[..., Any], *arguments: Any) -> Any:
    """In a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(work, *arguments).result()


def matrix_bytes(matrix: Any) -> int:
    return matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes


def require(condition: Any, what: str) -> None:
    if not condition:
        raise SystemExit(f"the two sides disagree: {what}")


def chain(modes: int) -> hg.Polynomial:
    squares = [hg.q(j) ** 2 for j in range(modes)]
    return 2 * hg.number() + sum(x * x for x in squares) + sum(squares[j] * squares[j + 1] for j in range(modes - 1))
