"""Row blocks of a Galerkin matrix kept on Dask workers. Nothing imports this without a client."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hgcore._checks import Array, optional
from hgcore._errors import InputError
from hgcore.hermite._assembly import Assembler
from hgcore.solvers._matrices import real_product

_BLOCK_ENTRIES = 2e7


def require_client(client: Any) -> None:
    if not isinstance(client, optional("distributed", "dask").Client):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}")
    if not client.nthreads():
        raise InputError("the Dask cluster has no workers")


def assemble_block(assembler: Assembler, first: int, last: int) -> csr_array:
    return assembler.rows(first, last)


def multiply_blocks(vectors: Array, *blocks: csr_array) -> list[Array]:
    return [real_product(block, vectors) for block in blocks]


class ClusterMatrix:
    """Blocks are results of tasks, never scattered data, so the scheduler rebuilds a lost worker's share.

    The vectors travel inside each product's task for the same reason.
    """

    def __init__(self, client: Any, assembler: Assembler, entries: float) -> None:
        self._client = client
        workers, size = list(client.nthreads()), assembler.basis.dimension
        count = min(size, max(4 * len(workers), math.ceil(entries / _BLOCK_ENTRIES)))
        tables = client.submit(_identity, assembler, pure=False)
        # Rows differ in length by degree, so neighbouring blocks go to different workers.
        self._blocks = [
            client.submit(
                assemble_block,
                tables,
                *span,
                pure=False,
                workers=[workers[k % len(workers)]],
                allow_other_workers=True,
            )
            for k, span in enumerate(pairwise(size * edge // count for edge in range(count + 1)))
        ]

    def __matmul__(self, vectors: Array) -> Array:
        import warnings

        from distributed import wait

        wait(self._blocks)
        holders = self._client.who_has(self._blocks)
        shares: dict[str | None, list[int]] = {}
        for k, block in enumerate(self._blocks):
            shares.setdefault(min(holders.get(block.key, ()), default=None), []).append(k)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            tasks = [
                self._client.submit(
                    multiply_blocks,
                    vectors,
                    *(self._blocks[k] for k in share),
                    pure=False,
                    workers=worker and [worker],
                    allow_other_workers=worker is not None,
                )
                for worker, share in shares.items()
            ]
        parts = zip(shares.values(), self._client.gather(tasks), strict=True)
        pieces = {k: piece for share, part in parts for k, piece in zip(share, part, strict=True)}
        return np.concatenate([pieces[k] for k in range(len(self._blocks))])


def _identity(value: Assembler) -> Assembler:
    return value
