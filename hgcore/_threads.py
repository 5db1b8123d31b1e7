"""The thread pool that runs the kernels. They release the GIL, so plain threads fill the cores.

Numba's own parallel layers are avoided: they compile several times slower, spin against the BLAS
threads, and are not all safe inside Dask's worker threads or after a fork.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, TypeVar, cast

Item = TypeVar("Item")
Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])

_lock = threading.Lock()
_limit: Any = None
_users = 0


@cache
def thread_count() -> int:
    stated = os.environ.get("NUMBA_NUM_THREADS", "")
    if stated.isdigit() and int(stated):
        return int(stated)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process id, since a fork inherits the pool but not its threads."""
    return ThreadPoolExecutor(thread_count(), "hgcore")


def in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    tasks = list(items)
    if len(tasks) < 2 or thread_count() < 2:
        return [work(task) for task in tasks]
    results: dict[int, Result] = {}
    queue = iter(enumerate(tasks))

    def drain() -> None:
        for number, task in queue:
            results[number] = work(task)

    # The caller works too: waking two sleeping threads often puts both on one core.
    helpers = [_pool(os.getpid()).submit(drain) for _ in range(min(thread_count(), len(tasks)) - 1)]
    try:
        drain()
    finally:
        deque(queue, maxlen=0)  # Empties the queue, so that after an error no thread starts another task.
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[number] for number in range(len(tasks))]


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401 - Numba calls SciPy's BLAS, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Idle BLAS threads spin, and take the cores from ours. Safe to enter from several threads."""
    global _limit, _users
    with _lock:
        if not _users:
            _limit = _blas().limit(limits=1, user_api="blas")
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.restore_original_limits()


def spans(start: int, stop: int, least: int) -> list[tuple[int, int]]:
    """Contiguous ranges of at least `least` items, several per thread."""
    count = max(1, min(8 * thread_count(), (stop - start) // least))
    edges = [start + (stop - start) * k // count for k in range(count + 1)]
    return [(edges[k], edges[k + 1]) for k in range(count)]


@cache
def _forgiving_cache() -> Any:
    from numba.core.caching import FunctionCache

    class ForgivingCache(FunctionCache):  # type: ignore[misc]
        """Numba tries the folder once, at import; the disk may be full or gone when a kernel compiles."""

        def load_overload(self, signature: Any, context: Any) -> Any:
            with suppress(OSError):
                return super().load_overload(signature, context)
            return None

        def save_overload(self, signature: Any, compiled: Any) -> None:
            with suppress(OSError):
                super().save_overload(signature, compiled)

    return ForgivingCache


def kernel(function: Function) -> Function:
    """Compiles on first use, with the on-disk cache as long as it can be written."""
    import numba

    compiled = numba.njit(nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})(function)
    # This is what cache=True does, which offers no choice of class. It raises when no folder is writable.
    with suppress(RuntimeError, OSError):
        vars(compiled).update(_cache=_forgiving_cache()(function))
    return cast(Function, compiled)
