"""Gauss-Seidel sweeps: solves with a triangle of an assembled matrix, under another diagonal."""

import numpy as np
from scipy.sparse import csr_array

from hgcore._checks import Array
from hgcore._threads import kernel


@kernel
def _sweep_block(
    pointers: Array, columns: Array, entries: Array, top: int, first: int, step: int, pivots: Array, vector: Array
) -> None:
    count, skipped = len(pointers) - 1, max(first - top, 0)
    for turn in range(count - skipped):
        local = skipped + turn if step > 0 else count - 1 - turn
        row = np.uint64(top + local)
        begin, end = np.uint64(pointers[np.uint64(local)]), np.uint64(pointers[np.uint64(local + 1)])
        value, one = vector[row], np.uint64(1)
        if step > 0:
            while begin < end and np.uint64(columns[begin]) < row:
                value -= entries[begin] * vector[np.uint64(columns[begin])]
                begin += one
        else:
            while begin < end and np.uint64(columns[end - one]) > row:
                end -= one
                value -= entries[end] * vector[np.uint64(columns[end])]
        vector[row] = value * (1 / pivots[row])


def sweep(blocks: list[csr_array], pivots: Array, vector: Array, *, lower: bool, first: int = 0) -> None:
    """Overwrites the vector with (D + L)⁻¹ or (D + U)⁻¹ times it, where D holds the pivots.

    L and U are the strict triangles of the matrix whose rows are the blocks. Rows before `first` stay as they are.
    """
    tops = np.cumsum([0, *(block.shape[0] for block in blocks[:-1])]).tolist()
    step = 1 if lower else -1
    for rows, top in list(zip(blocks, tops, strict=True))[::step]:
        _sweep_block(rows.indptr, rows.indices, rows.data, top, first, step, pivots, vector)
