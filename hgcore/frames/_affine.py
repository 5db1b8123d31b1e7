"""How a Hermite state stands for a solution: its frame, its weight, and the statistics that follow."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np

from hgcore._checks import Array
from hgcore.algebra._polynomial import Polynomial, adag, p
from hgcore.algebra._real import RealPolynomial
from hgcore.hermite._basis import HermiteBasis, indexing
from hgcore.hermite._functions import hermite_functions, moment_integrals
from hgcore.hermite._projection import gaussian_coefficients, project
from hgcore.hermite._sampling import support_grid
from hgcore.hermite._state import HermiteState, averages
from hgcore.models._gaussian import Gaussian, log_normalizer, whitened


@dataclass(frozen=True, eq=False)
class AffineFrame:
    """x = center + matrix · z, and one of three readings of the state ψ(z).

    "amplitude": the density is |ψ|². "plain": it is ψ. "weighted": it is h_0 ψ, the ground-state transform
    about the frame's Gaussian, in which a moment of order k needs only the coefficients of degree k.
    Only a weighted chart may have a matrix that is not diagonal.
    """

    reading: str
    center: Array
    matrix: Array

    @property
    def size(self) -> int:
        return len(self.center)

    @property
    def is_as_written(self) -> bool:
        return not self.center.any() and np.array_equal(self.matrix, np.eye(self.size))

    @property
    def _factor(self) -> float:
        """The solution in x, over its reading in z."""
        return float(np.diag(self.matrix).prod() ** (-0.5 if self.reading == "amplitude" else -1))

    def images(self) -> list[RealPolynomial]:
        return [RealPolynomial.affine(*row) for row in zip(self.center, self.matrix, strict=True)]

    def derivative(self, mode: int) -> Polynomial:
        """What ∂/∂z of the solution does to ψ."""
        return -math.sqrt(2) * adag(mode) if self.reading == "weighted" else 1j * p(mode)

    def expand_gaussian(self, density: Gaussian, basis: HermiteBasis) -> Array:
        slopes, offset = np.hsplit(
            whitened(density, np.column_stack([self.matrix, self.center - density.mean])), [self.size]
        )
        power, weighted = 0.5 if self.reading == "amplitude" else 1.0, self.reading == "weighted"
        log_scale = power * (np.log(np.diag(self.matrix)).sum() - log_normalizer(density) - (offset**2).sum() / 2)
        return gaussian_coefficients(
            basis,
            power * slopes.T @ slopes - weighted * np.eye(self.size),
            -power * slopes.T @ offset[:, 0],
            log_scale + weighted * self.size * math.log(math.pi) / 4,
        )

    def expand(self, function: Callable[[Array], Array], basis: HermiteBasis) -> tuple[Array, float]:
        """The coefficients of a function of x, and the share of its squared norm that they miss."""
        coefficients, norm = project(lambda z: function(self.center[:, None] + self.matrix @ z) / self._factor, basis)
        return coefficients, abs(1 - float(np.linalg.norm(coefficients)) ** 2 / norm) if norm else 1.0

    def solution(self, state: HermiteState, points: Array) -> Array:
        z = (points - self.center) @ np.linalg.inv(self.matrix).T
        weight = np.exp(-(z**2).sum(axis=-1) / 2) / math.pi ** (self.size / 4) if self.reading == "weighted" else 1
        return np.asarray(self._factor * weight * state(z))

    def moments(self, state: HermiteState) -> tuple[float, Array, Array]:
        """The mass, and the mean and covariance of x."""
        if self.reading == "amplitude":
            mass, (mean, covariance) = float(np.linalg.norm(state.coefficients)) ** 2, averages(state).position_moments
        else:
            mass, first, second = (_weighted_sums if self.reading == "weighted" else _plain_sums)(state)
            mean = first / mass
            covariance = second / mass - np.outer(mean, mean)
        return float(mass), self.center + self.matrix @ mean, self.matrix @ covariance @ self.matrix.T

    def marginal(self, state: HermiteState, variable: int) -> Callable[[Array], Array]:
        """The normalized density of one x."""
        scale, cutoff = float(np.linalg.norm(self.matrix[variable])), state.basis.cutoff
        if self.reading == "amplitude":
            density = state.marginal(variable)
            return lambda x: density(((x - self.center[variable]) / scale)[..., None]) / scale
        if self.reading == "weighted":
            series = _along(state, self.matrix[variable] / scale) / state.coefficients[0].real
        else:
            rows, masses = state.basis.occupations, moment_integrals(cutoff, 0)[:, 0]
            weights = state.coefficients.real * np.delete(masses[rows], variable, axis=1).prod(axis=1)
            series = np.bincount(rows[:, variable], weights, cutoff + 1)
            series = series / (series @ masses)

        def evaluate(x: Array) -> Array:
            functions = hermite_functions(cutoff, (x - self.center[variable]) / scale)
            return np.asarray(
                np.tensordot(series, functions, 1) * (functions[0] if self.reading == "weighted" else 1) / scale
            )

        return evaluate

    def negative_mass(self, state: HermiteState) -> float:
        """The most that any variable's marginal has below zero."""
        worst = [0.0]
        for j in range(self.size if self.reading != "amplitude" else 0):
            x = self.center[j] + np.linalg.norm(self.matrix[j]) * support_grid(
                state.basis.cutoff, 200 + 4 * state.basis.cutoff
            )
            worst.append(float(np.maximum(-self.marginal(state, j)(x), 0).sum() * (x[1] - x[0])))
        return float(np.max(worst))


def fitted(reading: str, center: Array, std: Array, factors: Sequence[float] = (1,)) -> list[AffineFrame]:
    """Charts whose vacuum is a density of that spread, times each factor."""
    width = std * (1 if reading == "plain" else math.sqrt(2))
    return [AffineFrame(reading, center, np.diag(factor * width)) for factor in factors]


def envelope(means: Array, stds: Array) -> tuple[Array, Array, Array]:
    """The middle of a moving density, a spread that covers it at all times, and its narrowest spread."""
    center = (means.min(axis=0) + means.max(axis=0)) / 2
    return center, np.sqrt(((means - center) ** 2 / 4 + stds**2).max(axis=0)), stds.min(axis=0)


def as_written(reading: str, size: int) -> list[AffineFrame]:
    return [AffineFrame(reading, np.zeros(size), np.eye(size))]


def _weighted_sums(state: HermiteState) -> tuple[float, Array, Array]:
    coefficients, size = state.coefficients.real, state.basis.modes
    if not state.basis.cutoff:
        return coefficients[0], np.zeros(size), coefficients[0] * np.eye(size) / 2
    up, held, roots = indexing(state.basis).raising
    ones, present = up[:, 0], roots[held[:, 0]]
    pairs = coefficients[up[:, ones]] * roots[held[:, ones]] * present if state.basis.cutoff > 1 else 0
    return (
        coefficients[0],
        coefficients[ones] * present / math.sqrt(2),
        (pairs + coefficients[0] * np.eye(size)) / 2,
    )


@lru_cache(maxsize=2)
def _functionals(basis: HermiteBasis) -> tuple[Array, Array]:
    """The states that have moments up to the second, and ∫ z_i z_j h_α with z_0 = 1."""
    rows = np.flatnonzero((basis.occupations % 2).sum(axis=1) <= 2)
    integrals, table = (
        moment_integrals(basis.cutoff, 2),
        np.empty((basis.modes + 1, basis.modes + 1, len(rows))),
    )
    for i, j in combinations_with_replacement(range(basis.modes + 1), 2):
        exponents = np.bincount([i, j], minlength=basis.modes + 1)[1:]
        table[i, j] = table[j, i] = integrals[basis.occupations[rows], exponents].prod(axis=1)
    return rows, table


def _plain_sums(state: HermiteState) -> tuple[float, Array, Array]:
    rows, table = _functionals(state.basis)
    sums = table @ state.coefficients.real[rows]
    return sums[0, 0], sums[0, 1:], sums[1:, 1:]


def _along(state: HermiteState, direction: Array) -> Array:
    """<0| a(e)^k |ψ> / √k!, the coefficients of the marginal along e."""
    basis, vector = state.basis, state.coefficients.real
    series, used = [vector[0]], np.flatnonzero(direction)
    for k in range(1, basis.cutoff + 1):
        up, held, roots = indexing(basis).raising
        count = indexing(basis).reach(k)
        vector = direction[used] @ (vector[up[used, :count]] * roots[held[used, :count]]) / math.sqrt(k)
        series.append(vector[0])
    return np.array(series)
