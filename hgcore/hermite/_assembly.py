"""Exact sparse assembly of Π_m L Π_m from normal-ordered monomials."""

from collections.abc import Sequence
from itertools import chain

import numpy as np
from scipy.sparse import csr_array

from hgcore._checks import Array, count_text, require_memory
from hgcore._threads import in_threads, spans
from hgcore.algebra._expansions import Monomial
from hgcore.algebra._modes import ModeTerms
from hgcore.hermite._basis import HermiteBasis, indexing
from hgcore.hermite._kernels import assemble_rows
from hgcore.hermite._tiles import assemble_tiles, tile_scratch

# Up to here tiles of rows, which list all the modes, beat a merge over each row's occupied ones.
_FEW_MODES = 32
_ROUNDING = 4e-15
# The least work worth a task of its own: rows to count, and entries to write.
_ROWS_PER_TASK = 5000
_ENTRIES_PER_TASK = 50_000
# The estimate of the entries counts this many runs of this many rows. More are slower, and closer.
_SAMPLES = 128
_SAMPLE_ROWS = 16
# Above this many rows, even counting them is preceded by an estimate of the memory.
_MANY_ROWS = 10**6
_ADVICE = "use galerkin_operator, a lower cutoff, or hgcore estimate"


def coefficient_array(terms: ModeTerms) -> Array:
    """Real where it can be: an imaginary part at the rounding level of its real part is dropped."""
    values = np.array(list(terms.values()), dtype=complex)
    is_real = np.all(np.abs(values.imag) <= _ROUNDING * np.abs(values.real))
    return values.real.copy() if is_real else values


def _padded(monomials: Sequence[Monomial], filler: int) -> Array:
    """One row each, with at least one filler at its end."""
    lengths = np.fromiter(map(len, monomials), np.int64, len(monomials))
    rows = np.full((len(monomials), lengths.max() + 1), filler)
    rows[np.arange(rows.shape[1]) < lengths[:, None]] = np.fromiter(chain.from_iterable(monomials), np.int64)
    return rows


def _repeats(rows: Array) -> Array:
    """How often each entry has already occurred in its sorted row."""
    seen = np.zeros_like(rows)
    for k in range(1, rows.shape[1]):
        seen[:, k] = (seen[:, k - 1] + 1) * (rows[:, k] == rows[:, k - 1])
    return seen


def _occurrences(rows: Array, within: Array) -> Array:
    """How often each entry occurs in the same row of `within`."""
    return np.asarray(sum((rows == column[:, None] for column in within.T), np.zeros_like(rows)))


def _starts(lengths: Array) -> Array:
    return np.concatenate([[0], np.cumsum(lengths)])


def _first_of_runs(rows: Array) -> Array:
    return np.flatnonzero(np.concatenate([[True], (rows[1:] != rows[:-1]).any(axis=1)]))


class Assembler:
    """The tables from which any range of rows is assembled.

    A monomial a†^(γ+ε) a^(β+ε), with γ and β on different modes, joins row α to column α - γ + β. All
    monomials of one shift β - γ make a single entry, a sum over their diagonal parts ε. Shifts are
    listed by their need γ, so that a row visits only those whose creators it can supply.
    """

    def __init__(self, terms: ModeTerms, basis: HermiteBasis) -> None:
        self.basis = basis if basis.cutoff else HermiteBasis(1, 0)
        terms = {key: x for key, x in terms.items() if max(map(len, key)) <= basis.cutoff} or {((), ()): 0}
        values = coefficient_array(terms)
        none = self.basis.modes  # Pads the lists of modes, and sorts after them all.
        left, right = (_padded(side, none) for side in zip(*terms, strict=True))
        shared = _repeats(left) < _occurrences(left, right)
        diagonal = np.sort(np.where(shared, left, none))
        shared_on_right = _repeats(right) < _occurrences(right, left)
        left = np.sort(np.where(shared, none, left))
        right = np.sort(np.where(shared_on_right, none, right))
        moved = np.hstack([left, right])
        by_mode = np.argsort(moved, kind="stable")
        moved = np.take_along_axis(moved, by_mode, 1)
        signs = np.where(by_mode < left.shape[1], -1, 1) * (moved < none)
        orders = (diagonal < none).sum(axis=1)
        key = np.column_stack([signs.sum(axis=1), signs * (moved - none)])
        # With many modes a row looks up only the diagonal parts that start at one of its occupied modes.
        has_many_modes = self.basis.modes > _FEW_MODES
        leads = np.where(orders, diagonal[:, 0], -1) if has_many_modes else np.zeros_like(orders)
        ranked = np.lexsort([orders, leads, *key.T[::-1]])
        heads = _first_of_runs(key[ranked])

        diagonal = diagonal[ranked]
        present = diagonal < none
        offsets = _repeats(diagonal) + _occurrences(diagonal, left[ranked])
        factors = np.column_stack([diagonal[present], offsets[present]])
        self._diagonals = _starts(orders[ranked]), factors, orders[ranked], leads[ranked], values[ranked]

        moved, signs, left = (rows[ranked[heads]] for rows in (moved, signs, left))
        offsets = np.where(signs > 0, _repeats(moved) + 1, -_repeats(moved))
        steps = np.column_stack([rows[signs != 0] for rows in (moved, signs, offsets)])
        starts = _starts(np.abs(signs).sum(axis=1))
        degrees = signs.sum(axis=1)
        self._shifts = starts, steps, degrees, np.append(heads, len(values)), *self._suffix_changes(moved, signs)
        mode_costs = np.append(indexing(self.basis).costs, 0)
        needs = self._list_needs(left, (signs * mode_costs[moved]).sum(axis=1))
        # Unsigned indices spare the kernel its checks for negative ones.
        self._needs = tuple(x.astype(np.uint32) if x.dtype.kind == "i" else x for x in needs)
        self.dtype = values.dtype

    def _suffix_changes(self, moved: Array, signs: Array) -> tuple[Array, Array]:
        """With few modes: what each shift adds to the suffix sums, and the range of modes where that is not zero."""
        modes = self.basis.modes if self.basis.modes <= _FEW_MODES else 0
        changes = np.zeros((len(moved), modes), np.int32)
        for j in range(modes):
            changes[:, j] = (signs * (moved >= j)).sum(axis=1)
        changed, places = changes != 0, np.arange(modes)
        firsts = np.where(changed, places, modes).min(axis=1, initial=modes)
        return changes, np.column_stack([firsts, (changed * (places + 1)).max(axis=1, initial=0)])

    def _list_needs(self, creators: Array, costs: Array) -> tuple[Array, ...]:
        ranked = np.lexsort([costs, *creators.T[::-1]])
        heads = _first_of_runs(creators[ranked])
        nodes = creators[ranked[heads]]
        need = np.stack([nodes, (_repeats(nodes) + 1) * (nodes < self.basis.modes)], axis=2)
        skip = np.empty(nodes.shape, np.int64)
        for depth in range(nodes.shape[1]):
            changes = np.append(_first_of_runs(nodes[:, : depth + 1]), len(nodes))
            skip[:, depth] = changes[np.searchsorted(changes, np.arange(len(nodes)), side="right")]
        first_node = np.searchsorted(nodes[:, 0], np.arange(self.basis.modes + 1))
        return need, skip, np.append(heads, len(ranked)), ranked, costs[ranked], first_node

    def _run(self, ranges: list[tuple[int, int]], first: int, pointers: Array, columns: Array, values: Array) -> int:
        """Returns how many zeros were written."""
        states = indexing(self.basis)
        is_tiled = states.modes <= _FEW_MODES
        basis = states.binomials if is_tiled else states.table, states.kept, states.costs, states.limit
        tables = basis, self._needs, self._shifts, self._diagonals

        def run(span: tuple[int, int]) -> int:
            out = pointers[span[0] - first :], columns, values
            if is_tiled:
                return assemble_tiles(*tables, *span, *out, tile_scratch(states.modes, self._needs, self.dtype))
            return assemble_rows(*tables, *span, *out)

        return sum(in_threads(run, ranges))

    def _count(self, first: int, last: int) -> Array:
        counts = np.zeros(last - first + 1, np.int64)
        self._run(spans(first, last, _ROWS_PER_TASK), first, counts, np.zeros(0, np.int32), np.zeros(0, self.dtype))
        return counts

    def estimated_entries(self) -> float:
        """From evenly spaced samples of rows."""
        size = self.basis.dimension
        if size <= 2 * _SAMPLES * _SAMPLE_ROWS:
            return float(self._count(0, size).sum())
        firsts = [(size - _SAMPLE_ROWS) * k // (_SAMPLES - 1) for k in range(_SAMPLES)]
        counts = [self._count(first, first + _SAMPLE_ROWS).sum() for first in firsts]
        return float(np.mean(counts) / _SAMPLE_ROWS * size)

    def _require(self, entries: float, rows: int) -> None:
        basis = self.basis
        what = (
            f"cutoff {basis.cutoff} on {basis.modes} modes needs {count_text(basis.dimension)} basis states "
            f"and {count_text(entries)} matrix entries"
        )
        index_bytes = 4 if entries < 2**31 else 8
        require_memory(entries * (self.dtype.itemsize + index_bytes) + 16 * rows, what, _ADVICE)

    def rows(self, first: int, last: int) -> csr_array:
        size = self.basis.dimension
        if last - first > _MANY_ROWS:
            self._require(self.estimated_entries() * (last - first) / size, last - first)
        pointers = self._count(first, last)
        np.cumsum(pointers, out=pointers)
        entries = int(pointers[-1])
        self._require(entries, last - first)
        kind = np.int32 if max(entries, size) < 2**31 else np.int64
        columns, values = np.empty(entries, kind), np.empty(entries, self.dtype)
        zeros = 0
        if entries:
            least = max(1, _ENTRIES_PER_TASK * (last - first) // entries)
            zeros = self._run(spans(first, last, least), first, pointers, columns, values)
        matrix = csr_array((values, columns, pointers.astype(kind)), shape=(last - first, size))
        if zeros:
            matrix.eliminate_zeros()
        matrix.has_canonical_format = True
        return matrix
