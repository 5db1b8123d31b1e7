"""Evaluations of a costly model, spread over Dask workers. Dask is imported only once a client is given."""

import io
import math
import pickle
import threading
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore._errors import TooLargeError
from hgcore._threads import in_threads
from hgcore.solvers._cluster import POLL_SECONDS, RESTART_SECONDS, submit
from hgcore.solvers._matrices import current_cluster

Work = Callable[[Array], tuple[Array, ...]]

# Less work than this is done before a round trip through the scheduler would be.
_LEAST_SECONDS = 0.2
# Longer tasks spare the scheduler, but a task that has begun runs on past the deadline.
_SHORTEST_TASK, _LONGEST_TASK = 0.05, 1.0
_TASKS_PER_THREAD = 4
_ADVICE = "the model may crash or run out of memory, so try it without a cluster"

# For each model: the client it was sent to, and its future there.
_sent: WeakKeyDictionary[Any, tuple[Any, Any]] = WeakKeyDictionary()
_one_at_a_time = threading.Lock()


def mapped(
    work: Work, parts: list[Array], model: object, seconds: float, *, is_thread_safe: bool
) -> list[tuple[Array, ...]]:
    """What `work` gives for each part: from the current cluster if it takes enough `seconds` in all, else from here.

    `work` may refer to the model, which must not change: it travels once, however many calls follow. A model that
    cannot be pickled, or that the workers cannot import, is evaluated here.
    """
    client = current_cluster()
    if client is not None and len(parts) > 1 and seconds >= _LEAST_SECONDS:
        results = _on_workers(client, work, parts, model, seconds, is_thread_safe)
        if results is not None:
            return results
    return in_threads(work, parts) if is_thread_safe else [work(part) for part in parts]


def _packed(value: object, left_out: object = None) -> bytes | None:
    import cloudpickle  # type: ignore[import-untyped]

    class Packer(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, part: object) -> str | None:
            return "model" if part is left_out and part is not None else None

    # What cannot be pickled may raise anything.
    with suppress(Exception):
        Packer(stream := io.BytesIO()).dump(value)
        return stream.getvalue()
    return None


def _unpacked(packed: bytes, model: object = None) -> Any:
    """Only what `_packed` made in the same solve comes here, by the route of every Dask task."""

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, name: object) -> object:
            return model

    with suppress(Exception):
        return Unpacker(io.BytesIO(packed)).load()
    return None


def evaluate_parts(packed: bytes, model: object, is_thread_safe: bool) -> list[tuple[Array, ...]] | None:
    task = None if model is None else _unpacked(packed, model)
    if task is None:
        return None
    work, parts = task
    with nullcontext() if is_thread_safe else _one_at_a_time:
        return [work(part) for part in parts]


def _model_future(client: Any, model: object) -> Any:
    """A task, not scattered data: the scheduler keeps a task, so it can replace the copy of a lost worker."""
    holder, future = _sent.get(model, (None, None))
    if holder is not client or (future is not None and future.status in ("cancelled", "error")):
        packed = _packed(model)
        future = None if packed is None else submit(client, _unpacked, packed)
        _sent[model] = client, future
    return future


def _on_workers(
    client: Any, work: Work, parts: list[Array], model: object, seconds: float, is_thread_safe: bool
) -> list[tuple[Array, ...]] | None:
    checkpoint()
    shared = _model_future(client, model)
    if shared is None:
        return None
    balanced = min(_TASKS_PER_THREAD * sum(client.nthreads().values()), seconds / _SHORTEST_TASK)
    count = min(len(parts), math.ceil(max(balanced, seconds / _LONGEST_TASK)))
    edges = [len(parts) * k // count for k in range(count + 1)]
    packets = [_packed((work, parts[first:last]), model) for first, last in pairwise(edges)]
    if None in packets:
        return None
    tasks = [submit(client, evaluate_parts, packet, shared, is_thread_safe) for packet in packets]
    try:
        results = _awaited(client, tasks)
    except BaseException:
        client.cancel(tasks)
        raise
    if any(result is None for result in results):
        _sent[model] = client, None
        return None
    return [arrays for result in results for arrays in result]


def _awaited(client: Any, tasks: list[Any]) -> list[Any]:
    from distributed import KilledWorker, wait

    last_seen = time.monotonic()
    try:
        while True:
            with suppress(TimeoutError):
                wait(tasks, timeout=POLL_SECONDS)
                return list(client.gather(tasks))
            checkpoint()
            if client.nthreads():
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > RESTART_SECONDS:
                raise TooLargeError("every Dask worker was lost, and none came back; " + _ADVICE)
    except KilledWorker:
        raise TooLargeError("several Dask workers were lost while evaluating the same points; " + _ADVICE) from None
