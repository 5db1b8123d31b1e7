"""The total-degree Hermite basis, with combinatorial ranking."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from hgcore._checks import Array, finite_array, whole
from hgcore._errors import InputError, TooLargeError
from hgcore._values import Value
from hgcore.algebra._vectors import mode_count
from hgcore.hermite._indexing import ADVICE, Indexing, distinct_rows

MAX_CUTOFF = 50_000  # Occupations are held in 16 bits.


class HermiteBasis(Value):
    """The Hermite functions h_α of `modes` variables with |α| ≤ `cutoff`.

    States are ordered by total degree, then by falling occupation of mode 0, mode 1, and so on. So the
    vacuum is state 0, and a lower cutoff is a leading slice. Nothing is enumerated until it is needed.

    Args:
        weights: One per mode, each at least 1, for the weighted cutoff Σ w_j α_j ≤ `cutoff` of
            Bravyi et al. The occupation and sorted encodings take such a basis.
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
        return indexing(self).dimension

    @cached_property
    def occupations(self) -> Array:
        """The multi-indices α, one row per state."""
        return indexing(self).occupations

    def index(self, occupation: Sequence[int] | Array) -> Any:
        """The position of a multi-index, or of each row of an array of them."""
        rows = finite_array(occupation, "an occupation")
        if rows.shape[-1:] != (self.modes,) or (rows < 0).any() or (rows % 1).any():
            raise InputError(f"an occupation must be {self.modes} whole numbers, none negative")
        tables = indexing(self)
        if np.any(rows @ tables.costs > tables.limit):
            raise InputError(f"an occupation lies above the cutoff {self.cutoff}")
        ranks = tables.ranks(rows.astype(np.int64))
        found = np.searchsorted(tables.kept, ranks) if self.weights else ranks
        return found if rows.ndim > 1 else int(found)


class SelectedBasis(HermiteBasis):
    """Listed Hermite functions, in the order of the total-degree basis. `cutoff` is their highest total degree.

    It holds states. Matrices and encodings need every function below a cutoff, and refuse it.
    """

    listed: Array | None = None

    def __init__(self, occupations: Array) -> None:
        rows = _whole_rows(occupations)
        if rows.ndim != 2 or not rows.size:
            raise InputError("occupations must be one or more rows, with a number for each mode")
        super().__init__(rows.shape[1], int(rows.sum(axis=1).max()))
        listed = _sorted_rows(rows)[0]
        if len(listed) < len(rows):
            raise InputError("an occupation is listed twice")
        listed.flags.writeable = False
        vars(self)["listed"] = listed

    def __repr__(self) -> str:
        return f"SelectedBasis({self.dimension} states, modes={self.modes}, cutoff={self.cutoff})"

    @cached_property
    def dimension(self) -> int:
        return len(self.occupations)

    @cached_property
    def occupations(self) -> Array:
        assert self.listed is not None
        return self.listed

    def index(self, occupation: Sequence[int] | Array) -> Any:
        rows = _whole_rows(occupation)
        if rows.shape[-1:] != (self.modes,):
            raise InputError(f"an occupation must be {self.modes} whole numbers, none negative")
        distinct, which = _sorted_rows(np.vstack([self.occupations, rows.reshape(-1, self.modes)]))
        if len(distinct) > self.dimension:
            raise InputError("an occupation is not among the selected states")
        found = which[self.dimension :].reshape(rows.shape[:-1])
        return found if rows.ndim > 1 else int(found)


def mode_codes(modes: int) -> Array:
    """Fixed random R_j, for the key Σ α_j R_j modulo 2⁶⁴ of a state."""
    return np.random.default_rng(0).integers(-(2**63), 2**63 - 1, modes)


def _whole_rows(occupations: Sequence[int] | Array) -> Array:
    rows = finite_array(occupations, "an occupation")
    if (rows < 0).any() or (rows % 1).any() or (rows > MAX_CUTOFF).any():
        raise InputError(f"an occupation must be whole numbers from 0 to {MAX_CUTOFF:,}")
    return rows.astype(np.int64)


def distinct_parts(basis: HermiteBasis, rows: Array) -> tuple[Array, Array]:
    """The different rows among some columns of the basis's occupations, in order, and which of them each row is."""
    return _sorted_rows(rows) if isinstance(basis, SelectedBasis) else distinct_rows(rows, basis.cutoff)


def _sorted_rows(rows: Array) -> tuple[Array, Array]:
    """`distinct_rows` without ranks, which overflow where only a selected basis can go."""
    digits = np.column_stack([rows.sum(axis=1), MAX_CUTOFF - rows]).astype(">u4", order="C")
    _, heads, which = np.unique(digits.view(f"V{4 * digits.shape[1]}")[:, 0], return_index=True, return_inverse=True)
    return rows[heads], which


def require_basis(basis: object) -> HermiteBasis:
    if not isinstance(basis, HermiteBasis):
        raise InputError(f"expected a HermiteBasis, not {type(basis).__name__}")
    if isinstance(basis, SelectedBasis):
        raise InputError(f"this needs every state up to a cutoff, not a {basis}; solve with a cutoff to get them")
    return basis


def require_states(basis: HermiteBasis, bytes_per_state: float, advice: str = ADVICE) -> None:
    """Refuses work that would not fit in memory at so many bytes for each state."""
    indexing(basis).require(bytes_per_state, advice)


def embedded(coefficients: Array, source: HermiteBasis, basis: HermiteBasis) -> Array:
    """Coefficients on a basis of lower cutoff, as coefficients on this one."""
    padded = np.zeros((basis.dimension, *coefficients.shape[1:]), coefficients.dtype)
    if basis.weights:
        padded[basis.index(source.occupations)] = coefficients
    else:
        padded[: source.dimension] = coefficients
    return padded


# The tables can be large, so they live only as long as their basis.
_INDEXINGS: WeakKeyDictionary[HermiteBasis, Indexing] = WeakKeyDictionary()


def indexing(basis: HermiteBasis) -> Indexing:
    """The tables that rank, list and raise the states. Each is built on first use, and equal bases share them."""
    found = _INDEXINGS.get(require_basis(basis))
    if found is None:
        found = _INDEXINGS[basis] = Indexing(basis.modes, basis.cutoff, basis.weights)
    return found
