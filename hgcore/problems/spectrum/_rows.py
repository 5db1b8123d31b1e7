"""An operator on a list of states: its matrix there, and its second-order reach beyond."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from hgcore._checks import Array, require_memory
from hgcore._deadline import checkpoint
from hgcore._threads import in_threads, spans, thread_count
from hgcore.algebra._expansions import Monomial
from hgcore.algebra._modes import ModeTerms
from hgcore.hermite._basis import mode_codes

# Entries made by one call of the kernel. More take memory and delay the deadline; fewer repeat the walk over the terms.
_PART_ENTRIES = 3_000_000
# Below this many entries a second thread costs more than it saves.
_THREAD_ENTRIES = 100_000
# Residuals held at once, so that they stay in the cache.
_TILE_ENTRIES = 100_000
_ADVICE = "ask for fewer levels or a looser tolerance"


def _padded(monomials: list[Monomial]) -> Array:
    width = max(1, *map(len, monomials))
    return np.array([(*monomial, *[-1] * (width - len(monomial))) for monomial in monomials], np.int64)


class Moves:
    """The terms, grouped by the change that they make to the occupations. Move 0 is the diagonal.

    A move lowers the modes `lowered`, multiplies by a polynomial in the occupations, and raises the modes `raised`.
    Its terms run from `starts[move]`; each has a coefficient and the modes `shared` by its creators and annihilators.
    `skips` leads past the terms with the same first mode, and `blocks` bounds the moves that lower the same modes.
    """

    def __init__(self, terms: ModeTerms, modes: int) -> None:
        grouped: dict[tuple[Monomial, Monomial], list[tuple[Monomial, complex]]] = {((), ()): [((), 0)]}
        for (left, right), value in terms.items():
            both: Monomial = ()
            if not set(left).isdisjoint(right):
                common = Counter(left) & Counter(right)
                both = tuple(common.elements())
                left, right = (tuple((Counter(side) - common).elements()) for side in (left, right))
            grouped.setdefault((right, left), []).append((both, value))
        changes = sorted(grouped)
        listed = [term for change in changes for term in sorted(grouped[change], key=lambda term: term[0])]
        self.modes, self.count = modes, len(changes) - 1
        self.lowered, self.raised = (_padded([change[side] for change in changes]) for side in (0, 1))
        self.starts = np.cumsum([0, *(len(grouped[change]) for change in changes)])
        self.shared = _padded([both for both, _ in listed])
        values = np.array([value for _, value in listed], complex)
        self.values = values if values.imag.any() else values.real.copy()
        edges = np.union1d(self.starts, 1 + np.flatnonzero(np.diff(self.shared[:, 0])))
        self.skips = np.repeat(edges[1:], np.diff(edges))
        different = 2 + np.flatnonzero(np.diff(self.lowered[1:], axis=0).any(axis=1))
        self.blocks = np.unique([1, *different, len(changes)])
        self._codes = np.append(mode_codes(modes), 0)
        steps = self._codes[self.raised].sum(axis=1) - self._codes[self.lowered].sum(axis=1)
        self.arrays = self.lowered, self.raised, steps, self.blocks, self.starts, self.shared, self.skips, self.values

    def keys(self, states: Array) -> Array:
        return np.asarray(states @ self._codes[:-1])

    def distinct(self, states: Array) -> Array:
        """In the order in which they first appear."""
        return np.asarray(states[np.sort(np.unique(self.keys(states), return_index=True)[1])])

    def diagonal(self, states: Array) -> Array:
        from hgcore.problems.spectrum._row_kernels import fill_diagonal

        diagonal = np.empty(len(states))
        fill_diagonal(states, self.starts[1], self.shared, self.skips, self.values, diagonal)
        return diagonal

    def applied(self, states: Array, moves: Array) -> Array:
        """Each state after its own move."""
        moved = np.pad(states, ((0, 0), (0, 1)))
        for step, modes in (-1, self.lowered), (1, self.raised):
            for column in modes[moves].T:
                moved[np.arange(len(moved)), column] += step
        return moved[:, :-1].copy()

    def reach(self, states: Array) -> float:
        """About how many entries the columns of these states have, from a sample of them."""
        sample = states[:: 1 + len(states) // 32]
        lowered = self.lowered[self.blocks[:-1]]
        repeats = (lowered[:, :, None] == lowered[:, None, :]).sum(axis=2)
        possible = ((sample[:, lowered] >= repeats) | (lowered < 0)).all(axis=2)
        return float((possible @ np.diff(self.blocks)).mean() * len(states))


@dataclass(frozen=True, eq=False)
class Outside:
    """What the states beyond a basis do to its levels.

    Attributes:
        lowering: The second-order effective Hamiltonian among the levels, with its sign reversed.
        norms: The squared norm of each level's residual.
        lost: The sum of the squares that screening left out of it.
        depths: How far below each level the diagonal entry of an outside state lies.
        weights: Of the heaviest outside states, in falling order. `origins` and `moves` lead to them.
    """

    lowering: Array
    norms: Array
    lost: Array
    depths: Array
    weights: Array
    origins: Array
    moves: Array


class Rows:
    """The operator on one list of states."""

    def __init__(self, moves: Moves, states: Array) -> None:
        from hgcore.problems.spectrum._row_kernels import fill_table

        self._moves, self._states, self._keys = moves, states, moves.keys(states)
        self._table = _empty_table(3 * len(states))
        fill_table(self._keys, self._table)
        self.entries = moves.reach(states)

    def _columns(self, span: slice, part: int, parts: int, least: Array, room: float) -> tuple[Any, Array, list[Array]]:
        from hgcore.problems.spectrum._row_kernels import connect

        states, size = self._states[span], int(room) + 64
        while True:
            require_memory(100 * size * thread_count(), "the rows of the selected states are too long", _ADVICE)
            pointers, lost = np.zeros(len(states) + 1, np.int32), np.zeros(len(states))
            rows, entries = np.empty(size, np.int32), np.empty(size, self._moves.values.dtype)
            most = size if parts else 0
            found = np.empty(most, np.int32), np.empty(most, np.int32), np.empty(most)
            columns = pointers, rows, entries, lost
            given = states, self._keys[span], self._table, self._moves.arrays
            count = connect(*given, part, parts, least, _empty_table(most + 1), columns, found)
            if count >= 0:
                break
            size *= 2
        shape = count if parts else len(self._states), len(states)
        matrix = sparse.csc_array((entries[: pointers[-1]].copy(), rows[: pointers[-1]].copy(), pointers), shape)
        return matrix, lost, [array[:count] for array in found]

    def off_diagonal(self) -> list[Any]:
        """The matrix without its diagonal, as blocks of rows."""
        size = len(self._states)
        length = min(self.entries / size, size)

        def block(span: tuple[int, int]) -> Any:
            columns = self._columns(slice(*span), 0, 0, np.zeros(0), 1.2 * length * (span[1] - span[0]))[0]
            return columns.T.conj(copy=False)

        ranges = spans(0, size, 1 + int(_THREAD_ENTRIES * size / (self.entries + 1)))
        return [part for batch in _batches(ranges) for part in in_threads(block, batch)]

    def outside(self, levels: Array, vectors: Array, needs: Array, least: Array, most: int) -> Outside:
        """Sums over the outside states, one share of their keys at a time, and keeps the `most` heaviest.

        Args:
            needs: What a unit of each level's energy weighs.
            least: For each state of the basis, the squared entry below which its column is screened.
        """
        from hgcore.problems.spectrum._row_kernels import weigh

        parts = 1
        if self.entries > _THREAD_ENTRIES:
            parts = thread_count() * math.ceil(self.entries / _PART_ENTRIES / thread_count())
        vectors, count = np.ascontiguousarray(vectors), len(levels)
        squares = np.abs(vectors) ** 2

        def share(part: int) -> Outside:
            columns, lost, found = self._columns(slice(None), part, parts, least, 1.2 * self.entries / parts)
            origins, moves, diagonal = found
            matrix, weights = columns.tocsr(), np.empty(len(diagonal))
            lowering, norms, depths = np.zeros((count, count), vectors.dtype), np.zeros(count), np.zeros(count)
            height = 1 + _TILE_ENTRIES // count
            for first in range(0, len(diagonal), height):
                tile = slice(first, first + height)
                residuals = (matrix[tile] if len(diagonal) > height else matrix) @ vectors
                weigh(residuals, diagonal[tile], levels, needs, weights[tile], norms, depths)
                lowering += residuals.conj().T @ residuals
            best = _heaviest(weights, most)
            return Outside(lowering, norms, lost @ squares, depths, weights[best], origins[best], moves[best])

        shares = [found for batch in _batches(list(range(parts))) for found in in_threads(share, batch)]
        weights = np.concatenate([found.weights for found in shares])
        best = _heaviest(weights, most)
        best = best[np.argsort(-weights[best], kind="stable")]
        return Outside(
            np.sum([found.lowering for found in shares], axis=0),
            np.sum([found.norms for found in shares], axis=0),
            np.sum([found.lost for found in shares], axis=0),
            np.max([found.depths for found in shares], axis=0),
            weights[best],
            np.concatenate([found.origins for found in shares])[best],
            np.concatenate([found.moves for found in shares])[best],
        )


def _batches(tasks: list[Any]) -> Any:
    """One task for each thread at a time, since only the calling thread knows the deadline."""
    for first in range(0, len(tasks), thread_count()):
        checkpoint()
        yield tasks[first : first + thread_count()]


def _heaviest(weights: Array, most: int) -> Array:
    return np.argpartition(-weights, most)[:most] if len(weights) > most else np.arange(len(weights))


def _empty_table(size: int) -> Array:
    return np.zeros((1 << (size + size // 8).bit_length(), 2), np.int64)
