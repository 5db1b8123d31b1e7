"""The thread pool that runs the kernels. They release the GIL, so plain threads fill the cores.

Numba's own parallel layers are avoided: they compile several times slower, spin against the BLAS
threads, and are not all safe inside Dask's worker threads or after a fork.
"""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar, cast

Item = TypeVar("Item")
Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])


@cache
def thread_count() -> int:
    stated = os.environ.get("NUMBA_NUM_THREADS", "")
    if stated.isdigit() and int(stated):
        return int(stated)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count(), "hgcore")


def in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    tasks = list(items)
    if len(tasks) < 2 or thread_count() < 2:
        return [work(task) for task in tasks]
    return list(_pool(os.getpid()).map(work, tasks))


def spans(start: int, stop: int, least: int) -> list[tuple[int, int]]:
    """Contiguous ranges of at least `least` items, several per thread."""
    count = max(1, min(8 * thread_count(), (stop - start) // least))
    edges = [start + (stop - start) * k // count for k in range(count + 1)]
    return [(edges[k], edges[k + 1]) for k in range(count)]


def kernel(function: Function) -> Function:
    """Compiles on first use, with the on-disk cache when there is somewhere to write it."""
    import numba

    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**options)(function))
