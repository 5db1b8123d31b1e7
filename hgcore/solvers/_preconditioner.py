"""Rough inverses of |H - λ|, which turn the eigensolver's residuals into its steps."""

import numpy as np
from scipy.sparse import csr_array

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore.solvers._sparse import leading_rows
from hgcore.solvers._sweeps import sweep

# Sweeps more than halve the iterations. They pay for their compilation above so many states, and for their single
# thread up to so many entries in a row.
_SWEPT_STATES = 10_000
_SWEPT_ENTRIES = 60
# Sweeps that change a step's weight by more than this factor have met a part of the matrix far below the level.
_TRUSTED_GAIN = 100


class Preconditioner:
    """Exact on the first states, whose block has these `values` and `vectors`.

    Absolute values and the `floor` keep it positive, so a level missed below is amplified, never projected out.
    """

    def __init__(self, values: Array, vectors: Array, diagonal: Array, floor: float, blocks: list[csr_array]) -> None:
        self._values, self._vectors, self._diagonal, self._floor = values, vectors, diagonal, floor
        self._head, size = len(values), len(diagonal)
        self._lowest_beyond = diagonal[self._head :].min()
        is_swept = size >= _SWEPT_STATES and 0 < sum(block.nnz for block in blocks) <= _SWEPT_ENTRIES * size
        self._blocks = blocks if is_swept else []
        self._coupling = leading_rows(blocks, self._head)[:, self._head :] if is_swept else None

    def _on_head(self, residuals: Array, levels: Array) -> Array:
        inverse = 1 / (np.abs(self._values[:, None] - levels) + self._floor)
        return np.asarray(self._vectors @ (inverse * (self._vectors.conj().T @ residuals)))

    def __call__(self, residuals: Array, levels: Array) -> Array:
        """By the diagonal beyond the first states."""
        steps = np.empty(residuals.shape, self._vectors.dtype, order="F")
        gaps = np.empty(len(steps))
        for k, level in enumerate(levels):
            np.abs(np.subtract(self._diagonal, level, out=gaps), out=gaps)
            np.divide(residuals[:, k], np.add(gaps, self._floor, out=gaps), out=steps[:, k])
        steps[: self._head] = self._on_head(residuals[: self._head], levels)
        return steps

    def improve(self, step: Array, residual: Array, level: float) -> None:
        """Overwrites one such step with that of symmetric Gauss-Seidel, where this is worth its cost."""
        if self._coupling is None or level >= self._lowest_beyond:
            return
        checkpoint()
        head, pivots = self._head, self._diagonal - (level - self._floor)
        swept = residual.copy()
        swept[:head] = step[:head]
        with np.errstate(all="ignore"):
            sweep(self._blocks, pivots, swept, lower=True, first=head)
            swept *= pivots
            sweep(self._blocks, pivots, swept, lower=False, first=head)
            left = residual[:head] - self._coupling @ swept[head:]
            swept[:head] = self._on_head(left[:, None], np.array([level]))[:, 0]
            gain = np.vdot(residual, swept).real / np.vdot(residual, step).real
        if 1 / _TRUSTED_GAIN < gain < _TRUSTED_GAIN:
            step[:] = swept
