"""The product with assembled blocks of rows, in this process or on a worker."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array, vstack

from hgcore._checks import Array
from hgcore._threads import in_threads

# Up to this many vectors, SciPy is faster on one at a time.
_FEW_VECTORS = 3
# Fewer multiply-adds than this are done before a second thread wakes.
_THREADED_WORK = 4e5


def real_product(matrix: csr_array, vectors: Array) -> Array:
    """SciPy would copy a real matrix to complex on every product with a complex vector."""
    if vectors.dtype.kind == "c" and matrix.dtype.kind != "c":
        pairs = np.ascontiguousarray(vectors).reshape(len(vectors), -1).view(float)
        return np.asarray((matrix @ pairs).view(complex).reshape(-1, *vectors.shape[1:]))
    return np.asarray(matrix @ vectors)


def block_product(blocks: list[csr_array], vectors: Array) -> Array:
    """With the matrix whose rows are these blocks. The result is laid out as the vectors are."""
    if vectors.ndim == 2 and 1 < vectors.shape[1] <= _FEW_VECTORS and vectors.flags.f_contiguous:
        return np.array([block_product(blocks, vector) for vector in vectors.T]).T
    edges = np.cumsum([0, *(block.shape[0] for block in blocks)])
    out = np.empty_like(vectors, np.result_type(blocks[0].dtype, vectors.dtype))
    by_rows = np.ascontiguousarray(vectors)

    def multiply(k: int) -> None:
        out[edges[k] : edges[k + 1]] = real_product(blocks[k], by_rows)

    if sum(block.nnz for block in blocks) * vectors.size < _THREADED_WORK * len(vectors):
        for k in range(len(blocks)):
            multiply(k)
    else:
        in_threads(multiply, range(len(blocks)))
    return out


def rows_of(blocks: list[csr_array], states: Array) -> Iterator[csr_array]:
    """The rows of these sorted states, block by block."""
    edges = np.cumsum([0, *(block.shape[0] for block in blocks)])
    shares = np.split(states, np.searchsorted(states, edges[1:-1]))
    return (block[share - edge] for block, share, edge in zip(blocks, shares, edges, strict=False) if len(share))


def leading_rows(blocks: list[csr_array], count: int) -> csr_array:
    return vstack(list(rows_of(blocks, np.arange(count))), format="csr")
