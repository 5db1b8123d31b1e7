"""The product with Π_m L Π_m that stores no matrix: gather a^β ψ, mix by the coefficients, scatter."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from hgcore._checks import Array
from hgcore._threads import in_threads, single_blas_thread, thread_count
from hgcore.algebra._modes import ModeTerms
from hgcore.hermite._assembly import coefficient_array
from hgcore.hermite._basis import HermiteBasis, indexing, require_states
from hgcore.hermite._kernels import apply_tiles

_TILE_ENTRIES = 1 << 15  # larger tiles save calls, until they leave the cache
_THREADED_COST = 2e6  # in multiply-adds: a cheaper product is done before a second thread wakes
_GEMM_SPEED = 3  # how many dense multiply-adds take the time of a sparse one
_GATHER_COST = 20  # in multiply-adds of the mixing step


def _panels(block: csr_array, edges: Array) -> tuple[Array, Array]:
    """The coefficients as dense panels, for each bound on the degree; no entries if they are too sparse."""
    count = len(edges) - 1
    widths = [int(block[edges[p] : edges[p + 1]].indices.max(initial=0)) + 1 for p in range(count)]
    panels = np.zeros((count, count, 4), np.int64)
    pieces = [np.zeros(0, block.dtype)]
    offset = 0
    if np.diff(edges) @ widths <= _GEMM_SPEED * block.nnz:
        for order in range(count):
            for p in range(order + 1):
                columns = min(widths[p], edges[order + 1])
                panels[order, p] = edges[p], edges[p + 1], columns, offset
                pieces.append(block[edges[p] : edges[p + 1], :columns].toarray().ravel())
                offset += len(pieces[-1])
    return panels, np.concatenate(pieces)


class MatrixFree(LinearOperator):  # type: ignore[misc]
    """Works through tiles of the states μ that remain after annihilation, so a tile stays in cache."""

    def __init__(self, terms: ModeTerms, basis: HermiteBasis) -> None:
        self._terms = {key: x for key, x in terms.items() if max(map(len, key)) <= basis.cutoff}
        self._basis = basis if basis.cutoff else HermiteBasis(1, 0)
        values = coefficient_array(self._terms)
        require_states(basis, values.itemsize * (2 + thread_count()))
        super().__init__(values.dtype, (basis.dimension, basis.dimension))
        sides = {side for key in self._terms for side in key}
        prefixes = {side[:k] for side in sides for k in range(len(side) + 1)}
        monomials = sorted(prefixes | {()}, key=lambda monomial: (len(monomial), monomial))
        place = {monomial: k for k, monomial in enumerate(monomials)}
        self._monomials = (
            np.array([place[m[:-1]] for m in monomials]),
            np.array([m[-1] if m else 0 for m in monomials]),
        )
        rows, columns = (np.array([place[key[side]] for key in self._terms], np.int32) for side in (0, 1))
        block = csr_array((values, (rows, columns)), shape=(len(monomials),) * 2)
        block.sort_indices()
        self._block = block.indptr.astype(np.int64), block.indices.astype(np.uint32), block.data
        degrees = np.array([len(m) for m in monomials])
        self._dense = _panels(block, np.searchsorted(degrees, np.arange(degrees[-1] + 2)))
        self._plan(degrees, np.maximum(rows, columns))

    def _plan(self, degrees: Array, later: Array) -> None:
        """Cuts each level into tiles and deals them to the threads; `cost` is in multiply-adds."""
        reach = indexing(self._basis).reach
        top = int(degrees[-1])
        tiles, costs = [], []
        speed = _GEMM_SPEED if len(self._dense[1]) else 1
        for order in range(top + 1):
            count = int(np.searchsorted(degrees, order, side="right"))
            start = reach(order + 1) if order < top else 0
            stop = reach(order)
            # A multiple of 16 states, for the vector units.
            width = int(np.clip(_TILE_ENTRIES // count // 16 * 16, 48, 256))
            firsts = np.arange(start, stop, width)
            widths = np.minimum(width, stop - firsts)
            tiles.append(np.column_stack(np.broadcast_arrays(firsts, widths, count, order)))
            costs.append((widths + 16.0) * np.count_nonzero(later < count) / speed + widths * _GATHER_COST * count)
        every = np.concatenate(tiles)
        cost = np.cumsum(np.concatenate(costs))
        self.cost = float(cost[-1])
        shares = thread_count() if self.cost > _THREADED_COST else 1
        middles = cost - np.concatenate(costs) / 2
        cuts = np.searchsorted(middles, self.cost * np.arange(1, shares) / shares)
        self._shares = [share for share in np.split(every, cuts) if len(share)]

    def _apply(self, vector: Array) -> Array:
        raising = indexing(self._basis).raising

        def run(tiles: Array) -> Array:
            size = int((tiles[:, 1] * tiles[:, 2]).max())
            out = np.zeros_like(vector)
            scratch = np.empty(size, raising[0].dtype), np.empty(size), *np.empty((2, size), self.dtype)
            apply_tiles(raising, self._monomials, self._block, self._dense, tiles, vector, scratch, out)
            return out

        with single_blas_thread():
            first, *others = in_threads(run, self._shares)
        for other in others:
            first += other
        return first

    def _matvec(self, vector: Array) -> Array:
        flat = np.ravel(vector)
        if np.iscomplexobj(flat) and self.dtype.kind != "c":
            return self._matvec(flat.real) + 1j * self._matvec(flat.imag)
        return self._apply(np.require(flat, self.dtype, ["C", "W"]))

    @cached_property
    def _conjugate(self) -> "MatrixFree":
        return MatrixFree({(right, left): x.conjugate() for (left, right), x in self._terms.items()}, self._basis)

    def _adjoint(self) -> "MatrixFree":
        return self._conjugate
