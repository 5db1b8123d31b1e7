"""A function expanded in the Hermite basis, and what can be read from it classically."""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from hgcore._checks import Array, finite_array, require_memory, whole
from hgcore._errors import InputError
from hgcore._threads import in_threads
from hgcore.algebra._modes import mode_terms
from hgcore.algebra._polynomial import Polynomial, as_polynomial
from hgcore.hermite._averages import Averages, SelectedAverages, normalized
from hgcore.hermite._basis import HermiteBasis, SelectedBasis, distinct_parts, indexing, require_basis, require_states
from hgcore.hermite._functions import hermite_functions
from hgcore.hermite._kernels import evaluate_tile
from hgcore.hermite._sampling import draw

# Points evaluated at once: by matrix products, by one thread, and by one call of the kernel, within the cache.
_PLANE_POINTS = 8192
_THREAD_POINTS = 2048
_TILE_POINTS = 128
# Products of functions held at once for a selected basis.
_TILE_ENTRIES = 2**19
# Beyond this squared radius every function of a basis that fits in memory is below rounding.
_SQUARED_RADIUS = 1300


class HermiteState:
    """ψ = Σ c_α h_α. Statistics are those of the density |ψ|² / ‖ψ‖²."""

    def __init__(self, basis: HermiteBasis, coefficients: Any) -> None:
        self.basis = basis if isinstance(basis, SelectedBasis) else require_basis(basis)
        self.coefficients = finite_array(coefficients, "coefficients", allow_complex=True)
        if self.coefficients.shape != (basis.dimension,):
            raise InputError(
                f"the basis has {basis.dimension} states, but the coefficients have shape {self.coefficients.shape}"
            )
        self.coefficients.flags.writeable = False

    def __repr__(self) -> str:
        return f"HermiteState({self.basis}, norm {np.linalg.norm(self.coefficients):.6g})"

    def __call__(self, points: Any) -> Array:
        """ψ at points whose last axis is the modes."""
        where = as_points(points, self.basis.modes)
        flat = where.reshape(-1, self.basis.modes)
        if isinstance(self.basis, SelectedBasis):
            per_point = max(self.basis.dimension, self.basis.modes * (self.basis.cutoff + 1))
            pieces = in_threads(self._by_products, np.array_split(flat, 1 + len(flat) * per_point // _TILE_ENTRIES))
        elif self.basis.modes <= 2:
            square = split_by_modes(self, [0])[1]
            pieces = [self._on_plane(square, part) for part in np.array_split(flat, 1 + len(flat) // _PLANE_POINTS)]
        else:
            pieces = in_threads(self._in_space, np.array_split(flat, 1 + len(flat) // _THREAD_POINTS))
        return np.concatenate(pieces).reshape(where.shape[:-1])

    def _by_products(self, points: Array) -> Array:
        values = hermite_functions(self.basis.cutoff, points.T)
        products = np.ones((self.basis.dimension, len(points)))
        for mode, degrees in enumerate(self.basis.occupations.T):
            products *= values[degrees, mode]
        return np.asarray(self.coefficients @ products)

    def _on_plane(self, square: Array, points: Array) -> Array:
        values = hermite_functions(self.basis.cutoff, points.T)
        mixed = square.T @ values[: len(square), 0]
        if self.basis.modes == 1:
            return np.asarray(mixed[0])
        return np.asarray((mixed * values[: len(mixed), 1]).sum(axis=0))

    def _in_space(self, points: Array) -> Array:
        near = (points**2).sum(axis=1) < _SQUARED_RADIUS
        values = hermite_functions(self.basis.cutoff, np.where(near, points.T, 0)).transpose(1, 0, 2)
        ratios = values / values[:, :1]
        sums = np.zeros(len(points), self.coefficients.dtype)
        tables = indexing(self.basis)
        for first in range(0, len(points), _TILE_POINTS):
            tile = slice(first, first + _TILE_POINTS)
            evaluate_tile(tables.table, tables.kept, self.coefficients, ratios[:, :, tile].copy(), sums[tile])
        return np.asarray(sums * values[:, 0].prod(axis=0) * near)

    def expectation(self, operator: Polynomial) -> complex:
        """<ψ|L|ψ> / <ψ|ψ>."""
        return averages(self).of_terms(mode_terms(as_polynomial(operator), self.basis.modes, self.basis.cutoff))

    def number_distribution(self) -> Array:
        """The probability of each total degree 0 ... cutoff. On a weighted basis the degree is the weighted one."""
        probabilities = np.abs(normalized(self.coefficients)) ** 2
        is_selected = isinstance(self.basis, SelectedBasis)
        degrees = self.basis.occupations.sum(axis=1) if is_selected else indexing(self.basis).levels
        return np.bincount(degrees, probabilities, self.basis.cutoff + 1)

    def reduced_matrix(self, *modes: int) -> Array:
        """Γ[k, l] = Σ c_k conj(c_l) over the other modes.

        Its rows follow `HermiteBasis(len(modes), cutoff)`.
        """
        modes = check_modes(modes, self.basis.modes)
        kept, matrix = split_by_modes(self, list(modes))
        small = HermiteBasis(len(modes), self.basis.cutoff)
        require_states(small, 16 * small.dimension, "use fewer modes")
        spread = np.zeros((small.dimension, matrix.shape[1]), matrix.dtype)
        spread[indexing(small).ranks(kept)] = matrix / np.linalg.norm(self.coefficients)
        return spread @ spread.conj().T

    def marginal(self, *modes: int) -> "Marginal":
        """The density of one or more coordinates."""
        matrix = self.reduced_matrix(*modes)
        return Marginal(HermiteBasis(len(modes), self.basis.cutoff), matrix)

    def sample(self, count: int, seed: int | None = None) -> Array:
        """Independent draws from |ψ|², one row each, by sampling one coordinate after another."""
        return draw(self.basis, normalized(self.coefficients)[None], np.ones(1), whole(count, "count"), seed)


class Marginal:
    """The density Σ Γ[k, l] h_k(x) h_l(x) of a few coordinates, from their reduced Hermite matrix.

    Attributes:
        matrix: Γ.
        standard_error: The standard error of each entry's real part, when Γ was measured with shots.
    """

    def __init__(self, basis: HermiteBasis, matrix: Array, standard_error: Array | None = None) -> None:
        self.basis = require_basis(basis)
        self.matrix = finite_array(matrix, "matrix", allow_complex=True)
        errors = np.zeros(self.matrix.shape) if standard_error is None else standard_error
        self.standard_error = finite_array(errors, "standard_error")
        if self.matrix.shape != (basis.dimension,) * 2:
            raise InputError(f"the basis has {basis.dimension} states, but the matrix has shape {self.matrix.shape}")
        if self.standard_error.ndim and self.standard_error.shape != self.matrix.shape:
            raise InputError(f"standard_error must have the matrix's shape, not {self.standard_error.shape}")

    def _functions(self, points: Any) -> Array:
        where = as_points(points, self.basis.modes)
        values = hermite_functions(self.basis.cutoff, np.moveaxis(where, -1, 0))
        return np.asarray(values[self.basis.occupations, np.arange(self.basis.modes)].prod(axis=1))

    def __call__(self, points: Any) -> Array:
        """The density at points whose last axis is the coordinates (plain numbers for one coordinate)."""
        values = self._functions(points)
        return np.asarray((values * np.tensordot(self.matrix.real, values, 1)).sum(axis=0))

    def error_bar(self, points: Any) -> Array:
        """The standard error of the density; each entry and its mirror image are one measurement."""
        squares = self._functions(points) ** 2
        variances = self.standard_error**2 * (2 - np.eye(len(self.matrix)))
        return np.asarray(np.sqrt((squares * np.tensordot(variances, squares, 1)).sum(axis=0)))

    def sample(self, count: int, seed: int | None = None) -> Array:
        """Draws, one row each. Negative eigenvalues of a noisy Γ are set to zero first."""
        weights, states = np.linalg.eigh(self.matrix.real)
        return draw(self.basis, states.T, np.maximum(weights, 0), whole(count, "count"), seed)


def check_modes(modes: Sequence[int], count: int) -> tuple[int, ...]:
    chosen = tuple(whole(mode, "a mode") for mode in modes)
    if not chosen or len(set(chosen)) < len(chosen) or max(chosen) >= count:
        raise InputError(f"give one or more distinct modes from 0 to {count - 1}, not {chosen}")
    return chosen


def as_points(points: Any, modes: int) -> Array:
    where = finite_array(points, "points")
    if modes == 1 and (where.ndim < 2 or where.shape[-1] != 1):
        return where[..., None]
    if where.shape[-1:] != (modes,):
        raise InputError(f"the last axis of the points must have length {modes}, not shape {where.shape}")
    return where


def coefficients_in(basis: HermiteBasis, state: HermiteState | Any) -> Array:
    """The checked, nonzero coefficients of a state, of a vector, or for None of the vacuum."""
    require_states(basis, 16)
    if isinstance(state, HermiteState) and state.basis != basis:
        raise InputError(f"the state is in {state.basis}, but {basis} is needed")
    if state is None:
        state = np.eye(1, basis.dimension)[0]
    if not isinstance(state, HermiteState):
        state = HermiteState(basis, state)
    if not state.coefficients.any():
        raise InputError("the state is zero")
    return state.coefficients


def split_by_modes(state: HermiteState, modes: Sequence[int]) -> tuple[Array, Array]:
    """The occupations of `modes`, and the coefficients as a matrix of those by the other modes'."""
    rows = state.basis.occupations
    kept, first = distinct_parts(state.basis, rows[:, modes])
    others, second = distinct_parts(state.basis, np.delete(rows, modes, axis=1))
    require_memory(16 * len(kept) * len(others), "the marginal is too large", "use fewer modes")
    matrix = np.zeros((len(kept), len(others)), state.coefficients.dtype)
    matrix[first, second] = state.coefficients
    return kept, matrix


# The lowered vectors can be large, so they live only as long as their state.
_AVERAGES: WeakKeyDictionary[HermiteState, Averages] = WeakKeyDictionary()


def averages(state: HermiteState) -> Averages:
    """The state's expectation values. Every call gives the same object, so what one average lowers serves the next."""
    found = _AVERAGES.get(state)
    if found is None:
        kind = SelectedAverages if isinstance(state.basis, SelectedBasis) else Averages
        found = _AVERAGES[state] = kind(state.basis, state.coefficients)
    return found
