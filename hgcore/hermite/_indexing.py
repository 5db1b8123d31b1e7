"""The tables by which the states of a basis are ranked, listed and raised. See `_kernels` for the ranking."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hgcore._checks import Array, count_text, require_memory
from hgcore._errors import TooLargeError
from hgcore._threads import in_threads, spans

ADVICE = "use a lower cutoff or fewer modes, or count its circuit with hgcore estimate"
# Keeps a state whose weighted degree exceeds the cutoff only by rounding.
_SLACK = 1e-9


@dataclass(eq=False)
class Indexing:
    modes: int
    cutoff: int
    weights: tuple[float, ...] | None

    @cached_property
    def dimension(self) -> int:
        return len(self.kept) if self.weights else self.up_to(self.cutoff)

    def require(self, bytes_per_state: float, advice: str = ADVICE) -> None:
        what = f"cutoff {self.cutoff} on {self.modes} modes needs {count_text(self.dimension)} basis states"
        require_memory(self.dimension * math.ceil(bytes_per_state), what, advice)

    @cached_property
    def occupations(self) -> Array:
        from hgcore.hermite._kernels import fill_occupations

        self.require(8 * self.modes)
        rows = np.zeros((self.dimension, self.modes), np.int64)
        fill_occupations(self.table, self.kept, rows)
        rows.flags.writeable = False
        return rows

    def up_to(self, degree: int) -> int:
        """The number of states of at most this degree, without weights."""
        return math.comb(self.modes + degree, degree) if degree >= 0 else 0

    def ranks(self, rows: Array) -> Array:
        """The place of each multi-index in the basis without weights."""
        suffixes = np.cumsum(rows[..., ::-1], axis=-1)[..., ::-1]
        return np.asarray(self.binomials[suffixes, np.arange(self.modes)].sum(axis=-1))

    @property
    def costs(self) -> Array:
        return np.array(self.weights) if self.weights else np.ones(self.modes)

    @property
    def limit(self) -> float:
        return self.cutoff + _SLACK

    @cached_property
    def table(self) -> Array:
        if self.up_to(self.cutoff) >= 2**62:
            raise TooLargeError(f"cutoff {self.cutoff} on {self.modes} modes is past 64-bit ranks; {ADVICE}")
        require_memory(24 * (self.cutoff + 1) * self.modes, f"{self.modes} modes are too many to list", ADVICE)
        table = np.zeros((self.cutoff + 1, self.modes + 1), np.int64)
        below = np.ones(self.modes + 1, np.int64)
        for total in range(1, self.cutoff + 1):
            table[total, 1:] = np.cumsum(below[:0:-1])
            below = np.cumsum(below)
        return table

    @cached_property
    def binomials(self) -> Array:
        """binomials[s, j] is what the suffix sum s of mode j adds to a rank."""
        return np.diff(self.table, axis=1)

    @cached_property
    def kept(self) -> Array:
        """The ranks that a weighted basis keeps; empty when it keeps them all."""
        if not self.weights:
            return np.zeros(0, np.int64)
        level = np.zeros((1, self.modes), np.int64)
        last = np.zeros(1, np.int64)  # Raising no mode below a state's last reaches each state once.
        ranks = []
        while len(level):
            ranks.append(self.ranks(level))
            fits = (level @ self.costs)[:, None] + self.costs <= self.limit
            parents, last = np.nonzero(fits & (np.arange(self.modes) >= last[:, None]))
            require_memory(40 * len(last) * self.modes, "the weighted basis has too many states", ADVICE)
            level = level[parents]
            level[np.arange(len(last)), last] += 1
        return np.concatenate(ranks)

    @cached_property
    def levels(self) -> Array:
        """Each state's total degree; with weights, its weighted degree rounded up."""
        if self.weights:
            return np.asarray(np.ceil(self.occupations @ self.costs - _SLACK), dtype=np.int64)
        self.require(8)
        degrees = range(self.cutoff + 1)
        return np.repeat(degrees, np.diff([0, *map(self.up_to, degrees)]))

    def reach(self, order: int) -> int:
        """How many leading states can be nonzero after `order` annihilations."""
        return self.dimension if self.weights else self.up_to(self.cutoff - order)

    @cached_property
    def raising(self) -> tuple[Array, Array, Array]:
        """(up, held, roots): a†_j takes state i to state up[j, i], with amplitude roots[held[j, i]]."""
        from hgcore.hermite._kernels import fill_raising

        shape = self.modes, self.reach(1)
        self.require(10 * shape[0] * shape[1] / self.dimension)
        up = np.zeros(shape, np.uint32 if self.dimension < 2**32 else np.uint64)
        held = np.zeros(shape, np.uint16)
        table, kept = self.table, self.kept
        in_threads(lambda span: fill_raising(table, kept, *span, up, held), spans(0, shape[1], 20_000))
        return up, held, np.sqrt(np.arange(self.cutoff + 2.0))


def distinct_rows(rows: Array, cutoff: int) -> tuple[Array, Array]:
    """The different multi-indices in the order of the basis, and which of them each row is."""
    ranks = Indexing(rows.shape[1], cutoff, None).ranks(rows) if rows.shape[1] else np.zeros(len(rows))
    _, heads, which = np.unique(ranks, return_index=True, return_inverse=True)
    return rows[heads], which
