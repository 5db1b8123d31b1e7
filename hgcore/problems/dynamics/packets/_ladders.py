"""Creation and annihilation on the coefficients of a packet."""

import math
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from hgcore._checks import Array, require_memory
from hgcore._deadline import checkpoint
from hgcore.hermite._basis import HermiteBasis, indexing


@lru_cache(maxsize=16)
def lowering(basis: HermiteBasis) -> csr_array:
    """The matrices of a_0, a_1, ..., one below the other."""
    count, shape = basis.dimension, (basis.modes * basis.dimension, basis.dimension)
    if not basis.cutoff:
        return csr_array(shape)
    require_memory(60 * shape[0], "the packet's basis is too large", "use fewer variables")
    up, held, roots = indexing(basis).raising
    rows = count * np.arange(basis.modes)[:, None] + np.arange(up.shape[1])
    return csr_array((roots[held].ravel(), (rows.ravel(), up.ravel().astype(np.int64))), shape=shape)


@lru_cache(maxsize=16)
def raising(basis: HermiteBasis) -> csr_array:
    """The matrices of a†_0, a†_1, ..., side by side."""
    return csr_array(lowering(basis).T)


def lowered(basis: HermiteBasis, vector: Array) -> Array:
    """Row j is a_j ψ."""
    return np.asarray(lowering(basis) @ vector).reshape(basis.modes, basis.dimension)


def padded(vector: Array, count: int) -> Array:
    """On a basis of another cutoff."""
    other = np.zeros(count, vector.dtype)
    other[: len(vector)] = vector[:count]
    return other


def substituted(basis: HermiteBasis, vector: Array, matrix: Array) -> Array:
    """P(Mᵀ a†) h_0, from P(a†) h_0. It keeps each degree."""
    if basis.modes == 1 or not basis.cutoff:
        return np.asarray(vector * matrix[0, 0] ** np.arange(len(vector)))
    tables, result = indexing(basis), vector.astype(np.result_type(vector, matrix))
    up, held, roots = tables.raising
    block = np.ones((1, 1), result.dtype)
    for degree in range(1, basis.cutoff + 1):
        low, first, last = (tables.up_to(degree - k) for k in (2, 1, 0))
        require_memory(64 * (last - first) ** 2, "the packet's basis is too large", "use fewer variables")
        checkpoint(basis.modes * (last - first) ** 2)
        rows = basis.occupations[first:last].astype(np.int64)
        # Each state is reached through its fullest mode, which keeps the recurrence stable.
        modes = rows.argmax(axis=1)
        parents = tables.ranks(rows - np.eye(basis.modes, dtype=np.int64)[modes]) - low
        before, block = block[:, parents] / np.sqrt(rows.max(axis=1)), np.zeros((last - first,) * 2, result.dtype)
        for j in range(basis.modes):
            block[up[j, low:first] - first] += roots[held[j, low:first], None] * before * matrix[j, modes]
        result[first:last] = block @ vector[first:last]
    return result


def contracted(basis: HermiteBasis, vector: Array, linear: Array, quadratic: Array) -> Array:
    """exp(linear·a + a·quadratic·a / 2) ψ, whose series end. Coefficients at the level of rounding are passed over."""
    stack, result = lowering(basis), vector.astype(complex)
    term = result
    for k in range(1, basis.cutoff // 2 + 1 if np.abs(quadratic).max() > 1e-15 else 0):
        twice = (stack @ (quadratic @ lowered(basis, term)).T).reshape(basis.modes, -1, basis.modes)
        term = np.einsum("jnj->n", twice) / (2 * k)
        result = result + term
    term = result
    for k in range(1, basis.cutoff + 1 if np.abs(linear).max() > 1e-15 else 0):
        term = linear @ lowered(basis, term) / k
        result = result + term
        if not np.abs(term).max() > 1e-200:
            break
    return result


@lru_cache(maxsize=32)
def _rung(size: int, degree: int) -> tuple[csr_array, csr_array]:
    """All the a_j, from the states up to that degree to those below it; and all the a†_j, back."""
    basis = HermiteBasis(size, degree)
    rows = basis.dimension * np.arange(size)[:, None] + np.arange(math.comb(size + degree - 1, size))
    down = lowering(basis)[rows.ravel()].astype(complex)
    return down, csr_array(down.T)


def form_applied(form: Array, vector: Array, degree: int, wanted: int) -> Array:
    """A form in (a, a†, 1) on states up to one degree, as far as another. In many variables the top degree is most."""
    size = len(form) // 2
    result = padded(form[-1] * vector, math.comb(size + wanted, size))
    if high := min(degree, wanted + 1):
        down = _rung(size, high)[0]
        below = form[:size] @ (down @ vector[: down.shape[1]]).reshape(size, -1)
        result[: len(below)] += below
    if high := min(degree + 1, wanted):
        up = _rung(size, high)[1]
        result[: up.shape[0]] += up @ np.outer(form[size:-1], vector[: up.shape[1] // size]).ravel()
    return result


class LinearForms:
    """Sparse matrices of forms in (a, a†, 1), whose coefficients can be replaced at little cost."""

    def __init__(self, basis: HermiteBasis, count: int) -> None:
        stack, size, states = lowering(basis).tocoo(), basis.modes, np.arange(basis.dimension)
        modes, rows = np.divmod(stack.row, basis.dimension)
        places = np.concatenate([rows, stack.col, states]), np.concatenate([stack.col, rows, states])
        pattern = csr_array((np.arange(1, len(places[0]) + 1), places), shape=(len(states),) * 2)
        require_memory(32 * count * pattern.nnz, "the packet's basis is too large", "use fewer variables")
        self._kinds = np.concatenate([modes, size + modes, np.full(len(states), 2 * size)])[pattern.data - 1]
        self._roots = np.concatenate([stack.data, stack.data, np.ones(len(states))])[pattern.data - 1]
        self._matrices = [pattern.astype(complex) for _ in range(count)]

    def matrices(self, forms: Array) -> list[csr_array]:
        """One for each row. They are overwritten by the next call."""
        for matrix, form in zip(self._matrices, forms, strict=True):
            np.multiply(form[self._kinds], self._roots, out=matrix.data)
        return self._matrices
