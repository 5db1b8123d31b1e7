"""Symmetry sectors: sets of states that a matrix joins to no others, as parities and the boson number make them.

They are read off the assembled matrix, so no symmetry needs a name. The eigensolver works in those that seem to hold
the lowest levels, and `rest_lies_above` then tests all the others at once.
"""

from collections import Counter

import numpy as np
from scipy.sparse import csr_array

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore.algebra._modes import ModeTerms
from hgcore.solvers._matrices import GalerkinMatrix
from hgcore.solvers._sparse import block_product, leading_rows, rows_of
from hgcore.solvers._sweeps import sweep

# Keeping more than this share of the states saves too little to pay for a copy of their rows.
_KEPT_SHARE = 0.5
# The longest chain of entries that is followed. A sector as thin as that is not worth a step in Python for each.
_DEPTH = 200
# At most the chance that a level of another sector passes unseen. Each factor of 5 costs about one product.
_MISS_CHANCE = 1e-7
# A test that takes more steps than this has met a level close to the ceiling, and gives up.
_TEST_STEPS = 80


class Sectors:
    """The part of a matrix on `states`, which it joins to no others."""

    def __init__(self, matrix: GalerkinMatrix, states: Array) -> None:
        self.basis, self.dtype, self.size, self.states = matrix.basis, matrix.dtype, len(states), states
        places = np.zeros(matrix.size, np.int32 if matrix.size < 2**31 else np.int64)
        places[states] = np.arange(self.size)
        self._blocks = [
            csr_array((rows.data, places[rows.indices], rows.indptr), shape=(rows.shape[0], self.size))
            for rows in rows_of(matrix.blocks(), states)
        ]
        self._diagonal = matrix.diagonal()[states]

    def __matmul__(self, vectors: Array) -> Array:
        checkpoint()
        return block_product(self._blocks, vectors)

    def blocks(self) -> list[csr_array]:
        return self._blocks

    def diagonal(self) -> Array:
        return self._diagonal

    def leading(self, count: int) -> Array:
        return np.asarray(leading_rows(self._blocks, count)[:, :count].toarray())


def may_split(terms: ModeTerms, modes: int) -> bool:
    """False if every mode can gain one boson while the others keep theirs, which joins all the states."""
    free: set[int] = set()
    for left, right in terms:
        if len(left) == len(right) + 1:
            gained = Counter(left) - Counter(right)
            if gained.total() == 1:
                free.update(gained)
    return len(free) < modes


def sectors_of(matrix: GalerkinMatrix, seeds: Array) -> Sectors | None:
    """Those of the states that `seeds` marks; None unless they are a small part of the assembled matrix."""
    kept, reached = seeds.copy(), np.flatnonzero(seeds)
    for _ in range(_DEPTH):
        if np.count_nonzero(kept) > _KEPT_SHARE * matrix.size:
            break
        if not len(reached):
            return Sectors(matrix, np.flatnonzero(kept))
        checkpoint()
        before = kept.copy()
        for rows in rows_of(matrix.blocks(), reached):
            kept[rows.indices] = True
        reached = np.flatnonzero(kept & ~before)
    return None


def rest_lies_above(matrix: GalerkinMatrix, sectors: Sectors, ceiling: float) -> bool:
    """Whether the other sectors are shown to have no level at or below the ceiling.

    With H - ceiling = L + D + U on them, A = √D (D + L)⁻¹ (H - ceiling) (D + U)⁻¹ √D has as many levels below zero,
    and is close to the identity. Conjugate gradients on A never shrink the residual's part along such a level while
    every curvature is positive. That part starts as a standard normal number, so a residual shorter than ε leaves a
    chance below ε that there is one.
    """
    blocks = matrix.blocks()
    pivots = matrix.diagonal().real - ceiling
    pivots[sectors.states] = pivots.max()
    if pivots.min() <= 0:
        return False
    roots = np.sqrt(pivots)
    residual = np.random.default_rng(0).standard_normal(matrix.size).astype(matrix.dtype)
    residual[sectors.states] = 0
    direction, upper, image = residual.copy(), np.empty_like(residual), np.empty_like(residual)
    squared = np.vdot(residual, residual).real
    # Far from positive, a sweep may overflow, which ends the test as a negative curvature does.
    with np.errstate(all="ignore"):
        for _ in range(_TEST_STEPS):
            checkpoint()
            # Eisenstat's form: as H - ceiling = (D + L) + (D + U) - D, the two sweeps make the product too.
            np.multiply(roots, direction, out=upper)
            sweep(blocks, pivots, upper, lower=False)
            np.subtract(direction, np.multiply(roots, upper, out=image), out=image)
            image *= roots
            sweep(blocks, pivots, image, lower=True)
            image += upper
            image *= roots
            curvature = np.vdot(direction, image).real
            if not 0 < curvature < np.inf:
                return False
            image *= squared / curvature
            residual -= image
            before, squared = squared, np.vdot(residual, residual).real
            if squared < _MISS_CHANCE**2:
                return True
            direction *= squared / before
            direction += residual
    return False
