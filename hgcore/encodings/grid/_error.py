"""A bound on ‖V† B V - the Galerkin matrix‖, from matrices of one mode."""

import itertools
import math
from collections import Counter, defaultdict

import numpy as np

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore.algebra._vectors import ExplicitVector
from hgcore.encodings.grid._ordering import GridTerm
from hgcore.encodings.grid._points import fourier_matrix, level_states, positions

_ROUNDING = 1e-14  # of the matrices here and of the isometry, relative to a term's norm on the grid


class _Monomials:
    """q^a p^b between the levels up to `top`, on the grid and exactly."""

    def __init__(self, points: int, top: int) -> None:
        self._points, self._top = points, top
        self._found: dict[tuple[int, int], tuple[Array, float, float]] = {}

    def one(self, a: int, b: int) -> tuple[Array, float, float]:
        """The difference of the two matrices, its norm, and the larger of their norms."""
        if (a, b) not in self._found:
            checkpoint()
            x, fourier = positions(self._points)[:, None], fourier_matrix(self._points)
            states = level_states(self._points, self._top)
            grid = (x**a * states).T @ (fourier.conj().T @ (x**b * (fourier @ states)))
            lower = np.diag(np.sqrt(np.arange(1, self._top + a + b + 1) / 2), 1)
            columns = np.eye(len(lower), self._top + 1, dtype=complex)
            for factor in [1j * (lower.T - lower)] * b + [lower.T + lower] * a:
                columns = factor @ columns
            exact = columns[: self._top + 1]
            self._found[a, b] = grid - exact, _norm(grid - exact), max(_norm(grid), _norm(exact))
        return self._found[a, b]

    def product(self, powers: list[tuple[int, int]]) -> float:
        """The error of a product over different modes, by changing one factor at a time."""
        error, size = 0.0, 1.0
        for a, b in powers:
            _, own_error, own_size = self.one(a, b)
            error, size = error * own_size + size * own_error, size * own_size
        return error

    def spread(self, a: int, b: int, u: Array, w: Array) -> float:
        """The error of q(u)^a p(w)^b for entries that are not negative: that of `product`, summed over the monomials.

        By the multinomial theorem it is a coefficient in a product of one series for each mode.
        """
        sizes, errors = np.zeros((2, 1 << (len(u) - 1).bit_length(), a + 1, b + 1))
        sizes[:, 0, 0] = 1
        for i, j in itertools.product(range(a + 1), range(b + 1)):
            if i or j:
                _, error, size = self.one(i, j)
                share = u**i / float(math.factorial(i)) * w**j / float(math.factorial(j))
                errors[: len(u), i, j], sizes[: len(u), i, j] = error * share, size * share
        while len(sizes) > 1:
            errors = _times(errors[::2], sizes[1::2]) + _times(sizes[::2], errors[1::2])
            sizes = _times(sizes[::2], sizes[1::2])
        return float(errors[0, a, b]) * math.factorial(a) * math.factorial(b)


def _times(first: Array, second: Array) -> Array:
    """Row by row, the product of two truncated series in two variables."""
    _, rows, columns = first.shape
    result = np.zeros_like(first)
    for i, j in itertools.product(range(rows), range(columns)):
        result[:, i:, j:] += first[:, i, j, None, None] * second[:, : rows - i, : columns - j]
    return result


def _envelope(vectors: list[ExplicitVector], modes: Array) -> Array:
    """On each of the modes, the largest of the vectors' entries."""
    return np.asarray(np.max([np.zeros(len(modes)), *(np.abs(vector.at(modes)) for vector in vectors)], axis=0))


def _norm(matrix: Array) -> float:
    return float(np.linalg.norm(matrix, 2))


def error_bound(terms: list[GridTerm], vectors: tuple[ExplicitVector, ...], points: int, top: int) -> float:
    """The basis lies within the product of each mode's levels up to `top`, and a restriction lowers a norm.

    Terms on one mode are summed first, so that their errors can cancel. For a single mode the bound is the error.
    """
    monomials = _Monomials(points, top)
    lengths = [float(np.abs(vector.values).sum()) for vector in vectors]
    edge = float(positions(points)[-1])
    alone: defaultdict[int, list[tuple[complex, int, int, bool]]] = defaultdict(list)
    bound = 0.0
    for weight, left, right, positions_first in terms:
        used = left + right
        size = abs(weight) * math.prod(lengths[k] for k in used)
        bound += _ROUNDING * size * edge ** len(used)
        if any(len(vectors[k].modes) > 1 for k in used):
            checkpoint()
            touched = np.unique(np.concatenate([vectors[k].modes for k in set(used)]))
            u, w = (_envelope([vectors[k] for k in set(side)], touched) for side in (left, right))
            bound += abs(weight) * monomials.spread(len(left), len(right), u, w)
            continue
        a, b = (Counter(int(vectors[k].modes[0]) for k in side) for side in (left, right))
        modes = sorted(a | b)
        if len(modes) == 1:
            value = weight * math.prod(complex(vectors[k].values[0]) for k in used)
            alone[modes[0]].append((value, len(left), len(right), positions_first))
        else:
            bound += size * monomials.product([(a[mode], b[mode]) for mode in modes])
    for parts, count in Counter(map(tuple, alone.values())).items():
        difference = np.zeros((top + 1, top + 1), complex)
        for value, i, j, positions_first in parts:
            own = monomials.one(i, j)[0]
            difference += value * (own.conj().T if positions_first else own)
        bound += count * _norm(difference)
    return bound
