"""Row blocks of a Galerkin matrix kept on Dask workers. Dask is imported only once a client is given."""

import math
import warnings
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hgcore._checks import Array, optional
from hgcore._errors import InputError, TooLargeError
from hgcore.hermite._assembly import Assembler
from hgcore.solvers._sparse import real_product

_BLOCK_ENTRIES = 2e7  # Larger blocks mean fewer tasks, but more memory at once on a worker.
POLL_SECONDS = 0.5  # How soon a lost worker is noticed, against the load on the scheduler.
RESTART_SECONDS = 60  # How long to wait for a worker when all are gone.
_PLACEMENTS = 4  # A block that has outlived this many workers is probably what ends them.
_ADVICE = "they may lack the memory for their share of the matrix, so add workers or lower the cutoff"


def require_client(client: Any) -> None:
    if not isinstance(client, optional("distributed", "dask").Client):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}")
    if not client.nthreads():
        raise InputError("the Dask cluster has no workers")


def submit(client: Any, function: Callable[..., object], *arguments: object, workers: list[str] | None = None) -> Any:
    with warnings.catch_warnings():
        # The arguments travel inside the task: scattered data would die with its worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(function, *arguments, pure=False, workers=workers)


def assemble_block(assembler: Assembler, first: int, last: int) -> csr_array:
    return assembler.rows(first, last)


def multiply_blocks(vectors: Array, *blocks: csr_array) -> list[Array]:
    return [real_product(block, vectors) for block in blocks]


class ClusterMatrix:
    """Each block is pinned to one worker, as work stealing would let the first to start take most of the matrix.

    The scheduler waits for ever on a task pinned to a lost worker, so those blocks are reassigned here.
    """

    def __init__(self, client: Any, assembler: Assembler, entries: float) -> None:
        self._client = client
        self._tables = client.submit(_identity, assembler, pure=False)
        size = assembler.basis.dimension
        count = min(size, max(4 * len(client.nthreads()), math.ceil(entries / _BLOCK_ENTRIES)))
        self._spans = list(pairwise(size * edge // count for edge in range(count + 1)))
        self._blocks: dict[int, Any] = {}
        self._shares: dict[str, list[int]] = {}
        self._placements: Counter[int] = Counter()

    def _place(self) -> None:
        """Gives each block without a live worker to the least loaded, so neighbouring blocks go to different ones."""
        while not (live := self._client.nthreads()):
            try:
                self._client.wait_for_workers(1, timeout=RESTART_SECONDS)
            except TimeoutError:
                raise TooLargeError(f"every Dask worker was lost, and none came back; {_ADVICE}") from None
        self._shares = {worker: self._shares.get(worker, []) for worker in live}
        unplaced = set(range(len(self._spans))).difference(*self._shares.values())
        for k in sorted(unplaced):
            self._placements[k] += 1
            if self._placements[k] > _PLACEMENTS:
                raise TooLargeError(f"{_PLACEMENTS} Dask workers were lost while holding the same rows; {_ADVICE}")
            worker = min(self._shares, key=lambda name: len(self._shares[name]))
            self._shares[worker].append(k)
            self._blocks[k] = submit(self._client, assemble_block, self._tables, *self._spans[k], workers=[worker])

    def _try_product(self, vectors: Array) -> Array | None:
        """None if a worker was lost on the way."""
        shares = {worker: share for worker, share in self._shares.items() if share}
        tasks = [
            submit(self._client, multiply_blocks, vectors, *(self._blocks[k] for k in share), workers=[worker])
            for worker, share in shares.items()
        ]
        with ThreadPoolExecutor(1) as pool:
            gathering = pool.submit(self._client.gather, tasks)
            try:
                while not wait([gathering], timeout=POLL_SECONDS).done:
                    if not shares.keys() <= self._client.nthreads().keys():
                        return None
            finally:
                if not gathering.done():
                    self._client.cancel(tasks)
        parts = zip(shares.values(), gathering.result(), strict=True)
        pieces = {k: piece for share, part in parts for k, piece in zip(share, part, strict=True)}
        return np.concatenate([pieces[k] for k in range(len(self._spans))])

    def __matmul__(self, vectors: Array) -> Array:
        while True:
            self._place()
            product = self._try_product(vectors)
            if product is not None:
                return product


def _identity(value: Assembler) -> Assembler:
    return value
