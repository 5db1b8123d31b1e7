"""The form in which a solver holds a Galerkin matrix: assembled, matrix-free, or on a cluster."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack

from hgcore._checks import Array, available_memory
from hgcore._deadline import checkpoint
from hgcore._threads import spans
from hgcore.algebra._modes import ModeTerms
from hgcore.hermite._assembly import Assembler
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._product import MatrixFree
from hgcore.solvers._cluster import ClusterMatrix, require_client
from hgcore.solvers._sparse import block_product

# Up to this many states a dense eigensolver beats an iteration, and a cluster only adds delay.
SMALL = 400
# Up to this many entries, assembling is too quick to be worth weighing against the matrix-free product.
_ALWAYS_ASSEMBLED = 10**6
# The least entries in a block of rows that a thread multiplies.
_BLOCK_ENTRIES = 2e5
# Measured costs, in multiply-adds of the matrix-free mixing step.
_ENTRY_COST = 4
_ASSEMBLY_COST = 200
_EXPECTED_PRODUCTS = 100

_client: ContextVar[Any] = ContextVar("client", default=None)


@contextmanager
def using_cluster(client: Any) -> Iterator[None]:
    """Within this block, large matrices and costly models go to the workers of a `dask.distributed.Client`."""
    if client is not None:
        require_client(client)
    token = _client.set(client)
    try:
        yield
    finally:
        _client.reset(token)


def current_cluster() -> Any:
    return _client.get()


def on_cluster() -> bool:
    return _client.get() is not None


class GalerkinMatrix:
    def __init__(self, terms: ModeTerms, basis: HermiteBasis) -> None:
        self.terms, self.basis, self.size = terms, basis, basis.dimension
        self._assembler = Assembler(terms, basis)
        self.dtype = self._assembler.dtype
        self._blocks: list[csr_array] = []

    @cached_property
    def _product(self) -> Callable[[Array], Array]:
        entries = self._assembler.estimated_entries()
        if on_cluster() and self.size > SMALL:
            remote = ClusterMatrix(_client.get(), self._assembler, entries)
            return lambda vectors: remote @ np.ascontiguousarray(vectors)
        if entries > _ALWAYS_ASSEMBLED:
            free = MatrixFree(self.terms, self.basis)
            fits = entries * (self.dtype.itemsize + 4) < available_memory() / 2
            assembled_cost = entries * (_ENTRY_COST + _ASSEMBLY_COST / _EXPECTED_PRODUCTS)
            if not fits or free.cost < assembled_cost:
                return lambda vectors: np.asarray(free @ vectors)
        least_rows = max(1, int(self.size * _BLOCK_ENTRIES / max(entries, 1)))
        blocks = []
        for span in spans(0, self.size, least_rows):
            checkpoint()
            blocks.append(self._assembler.rows(*span))
        self._blocks = blocks
        return lambda vectors: block_product(blocks, vectors)

    def __matmul__(self, vectors: Array) -> Array:
        checkpoint()
        return self._product(vectors)

    def blocks(self) -> list[csr_array]:
        """The blocks of rows, assembled now if need be; none if the matrix is not to be held in this process."""
        _ = self._product
        return self._blocks

    def assembled(self) -> csr_array | None:
        """The matrix, if earlier products already hold it in this process."""
        return vstack(self._blocks, format="csr") if self._blocks else None

    def diagonal(self) -> Array:
        return self._diagonal

    @cached_property
    def _diagonal(self) -> Array:
        terms = {key: value for key, value in self.terms.items() if key[0] == key[1]}
        return np.asarray(Assembler(terms, self.basis).rows(0, self.size).diagonal())

    def leading(self, count: int) -> Array:
        """The dense block of the first `count` states."""
        return np.asarray(self._assembler.rows(0, count)[:, :count].toarray())
