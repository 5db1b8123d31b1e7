"""The total-degree Hermite basis, with combinatorial ranking."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hgcore._checks import Array, count_text, finite_array, require_memory, whole
from hgcore._errors import InputError, TooLargeError
from hgcore._threads import in_threads, spans
from hgcore._values import Value
from hgcore.algebra._vectors import mode_count

MAX_CUTOFF = 50_000
_ADVICE = "use a lower cutoff or fewer modes, or count its circuit with hgcore estimate"


class HermiteBasis(Value):
    """The Hermite functions h_α of `modes` variables with |α| ≤ `cutoff`.

    States are ordered by total degree, then by falling occupation of mode 0, mode 1, and so on. So the
    vacuum is state 0, and a lower cutoff is a leading slice. Nothing is enumerated until it is needed.

    Args:
        weights: One per mode, each at least 1, for the weighted cutoff Σ w_j α_j ≤ `cutoff` of
            Bravyi et al. Such a basis is for the classical solvers only.
    """

    modes: int
    cutoff: int
    weights: tuple[float, ...] | None = None

    def __init__(self, modes: int, cutoff: int, weights: Sequence[float] | Array | None = None) -> None:
        modes, cutoff = mode_count(modes), whole(cutoff, "cutoff")
        vars(self).update(modes=modes, cutoff=cutoff, weights=None)
        if cutoff > MAX_CUTOFF:
            raise TooLargeError(f"the cutoff is limited to {MAX_CUTOFF:,}")
        if weights is not None:
            costs = finite_array(weights, "weights")
            if costs.shape != (modes,) or costs.min() < 1:
                raise InputError(f"weights must be {modes} numbers, one per mode, each at least 1")
            vars(self)["weights"] = tuple(costs.tolist()) if costs.max() > 1 else None

    def __repr__(self) -> str:
        weights = f", weights={self.weights}" if self.weights else ""
        return f"HermiteBasis(modes={self.modes}, cutoff={self.cutoff}{weights})"

    @cached_property
    def dimension(self) -> int:
        """The number of states: C(modes + cutoff, cutoff) without weights."""
        return len(self._kept) if self.weights else self._up_to(self.cutoff)

    @cached_property
    def occupations(self) -> Array:
        """The multi-indices α, one row per state."""
        from hgcore.hermite._kernels import fill_occupations

        self._require(8 * self.modes)
        rows = np.zeros((self.dimension, self.modes), np.int64)
        fill_occupations(self._table, self._kept, rows)
        rows.flags.writeable = False
        return rows

    def index(self, occupation: Sequence[int] | Array) -> Any:
        """The position of a multi-index, or of each row of an array of them."""
        rows = finite_array(occupation, "an occupation")
        if rows.shape[-1:] != (self.modes,) or (rows < 0).any() or (rows % 1).any():
            raise InputError(f"an occupation must be {self.modes} whole numbers, none negative")
        if np.any(rows @ self._costs > self._limit):
            raise InputError(f"an occupation lies above the cutoff {self.cutoff}")
        ranks = self._ranks(rows.astype(np.int64))
        found = np.searchsorted(self._kept, ranks) if self.weights else ranks
        return found if rows.ndim > 1 else int(found)

    def _up_to(self, degree: int) -> int:
        return math.comb(self.modes + degree, degree) if degree >= 0 else 0

    def _require(self, bytes_per_state: float, advice: str = _ADVICE) -> None:
        what = f"cutoff {self.cutoff} on {self.modes} modes needs {count_text(self.dimension)} basis states"
        require_memory(self.dimension * math.ceil(bytes_per_state), what, advice)

    def _ranks(self, rows: Array) -> Array:
        suffixes = np.cumsum(rows[..., ::-1], axis=-1)[..., ::-1]
        return np.asarray(np.diff(self._table, axis=1)[suffixes, np.arange(self.modes)].sum(axis=-1))

    @property
    def _costs(self) -> Array:
        return np.array(self.weights) if self.weights else np.ones(self.modes)

    @property
    def _limit(self) -> float:
        return self.cutoff + 1e-9

    @cached_property
    def _table(self) -> Array:
        if self._up_to(self.cutoff) >= 2**62:
            raise TooLargeError(f"cutoff {self.cutoff} on {self.modes} modes is past 64-bit ranks; {_ADVICE}")
        require_memory(24 * (self.cutoff + 1) * self.modes, f"{self.modes} modes are too many to list", _ADVICE)
        table = np.zeros((self.cutoff + 1, self.modes + 1), np.int64)
        below = np.ones(self.modes + 1, np.int64)
        for total in range(1, self.cutoff + 1):
            table[total, 1:] = np.cumsum(below[:0:-1])
            below = np.cumsum(below)
        return table

    @cached_property
    def _kept(self) -> Array:
        """The ranks that a weighted basis keeps; empty when it keeps them all."""
        if not self.weights:
            return np.zeros(0, np.int64)
        level, last, ranks = np.zeros((1, self.modes), np.int64), np.zeros(1, np.int64), []
        while len(level):
            ranks.append(self._ranks(level))
            fits = (level @ self._costs)[:, None] + self._costs <= self._limit
            parents, last = np.nonzero(fits & (np.arange(self.modes) >= last[:, None]))
            require_memory(40 * len(last) * self.modes, "the weighted basis has too many states", _ADVICE)
            level = level[parents]
            level[np.arange(len(last)), last] += 1
        return np.concatenate(ranks)

    @cached_property
    def _levels(self) -> Array:
        """Each state's total degree; with weights, its weighted degree rounded up."""
        if self.weights:
            return np.asarray(np.ceil(self.occupations @ self._costs - 1e-9), dtype=np.int64)
        self._require(8)
        degrees = range(self.cutoff + 1)
        return np.repeat(degrees, np.diff([0, *map(self._up_to, degrees)]))

    def _reach(self, order: int) -> int:
        """How many leading states can be nonzero after `order` annihilations."""
        return self.dimension if self.weights else self._up_to(self.cutoff - order)

    @cached_property
    def _raising(self) -> tuple[Array, Array, Array]:
        """(up, held, roots): a†_j takes state i to state up[j, i], with amplitude roots[held[j, i]]."""
        from hgcore.hermite._kernels import fill_raising

        shape = self.modes, self._reach(1)
        self._require(10 * shape[0] * shape[1] / self.dimension)
        up = np.zeros(shape, np.uint32 if self.dimension < 2**32 else np.uint64)
        held, table, kept = np.zeros(shape, np.uint16), self._table, self._kept
        in_threads(lambda span: fill_raising(table, kept, *span, up, held), spans(0, shape[1], 20_000))
        return up, held, np.sqrt(np.arange(self.cutoff + 2.0))

    def _embedded(self, coefficients: Array, source: "HermiteBasis") -> Array:
        """Coefficients on a basis of lower cutoff, as coefficients on this one."""
        padded = np.zeros((self.dimension, *coefficients.shape[1:]), coefficients.dtype)
        padded[self.index(source.occupations) if self.weights else slice(source.dimension)] = coefficients
        return padded


def require_basis(basis: object) -> HermiteBasis:
    if not isinstance(basis, HermiteBasis):
        raise InputError(f"expected a HermiteBasis, not {type(basis).__name__}")
    return basis
