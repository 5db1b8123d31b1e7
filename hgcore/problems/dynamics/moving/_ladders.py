"""The states of a series up to a total degree, and the steps between them."""

import math

import numpy as np

from hgcore._checks import Array
from hgcore.hermite._basis import HermiteBasis, indexing
from hgcore.problems.dynamics.moving._series_kernels import fill_scales, lower_rows


class Ladders:
    """The index tables of one cutoff."""

    def __init__(self, size: int, cutoff: int) -> None:
        self.size, self.cutoff, self.basis = size, cutoff, HermiteBasis(size, cutoff)
        tables = indexing(self.basis)
        self.dimension, self.degrees = self.basis.dimension, tables.levels
        self.up, held, _ = tables.raising
        self.factors = held.astype(float)
        # Each state but the vacuum, as its `parents` raised in its `modes`.
        self.parents, self.modes = np.zeros((2, self.dimension), np.intp)
        for j in range(size):
            self.parents[self.up[j]], self.modes[self.up[j]] = np.arange(self.up.shape[1]), j
        self._roots = np.sqrt(self.factors[self.modes, self.parents])
        self.levels = [slice(self.count(d - 1), self.count(d)) for d in range(cutoff + 1)]
        self.root_factorials = self.scales(np.ones(size))

    def count(self, degree: int) -> int:
        """The number of states of at most that degree."""
        return math.comb(self.size + degree, degree) if degree >= 0 else 0

    def scales(self, std: Array) -> Array:
        """√α! std^α, the size of a quasi-moment whose Hermite coefficient is 1."""
        found = np.empty(self.dimension)
        fill_scales(self.parents, self.modes, self._roots, std, found)
        return found

    def substituted(self, series: Array, matrix: Array) -> Array:
        """The quasi-moments of matrix · x from those of x."""
        found, rows = [series[:1]], np.ascontiguousarray(series[None])
        for degree, level in enumerate(self.levels[1:], 1):
            count, parents = self.count(self.cutoff - degree), self.parents[level] - self.levels[degree - 1].start
            lowered = np.empty((len(parents), count))
            lower_rows(rows, parents, matrix[self.modes[level]], self.up, lowered)
            found.append(lowered[:, 0])
            rows = lowered
        return np.concatenate(found)
