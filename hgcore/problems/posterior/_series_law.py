"""The law of a density that is itself a Hermite series, and not the square of one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from hgcore._checks import Array
from hgcore.frames._affine import AffineFrame
from hgcore.hermite._functions import hermite_functions, quadrature
from hgcore.hermite._projection import tensor_grid
from hgcore.hermite._rules import normal_points
from hgcore.hermite._state import HermiteState
from hgcore.problems._marginal import Marginal, Tabulated
from hgcore.problems.posterior._law import Law, Weighted, thinned

_KNOTS, _GRID, _LATTICE = 4001, 241, 32_768
# A product rule is exact for polynomials. It is used while its nodes times the states stay below this.
_WORK = 1 << 28
# Draws are proposed this much wider than a weighted frame's Gaussian, in all the variables together.
_WIDENING = 1.6
# The share of the weight that may lie above the ceiling of the rejection sampler.
_CLIPPED = 1e-4


@dataclass(frozen=True, eq=False)
class SeriesLaw(Law):
    """The frame's reading is "plain", in two variables, or "weighted". Draws leave out where the series is negative."""

    frame: AffineFrame
    state: HermiteState
    reduction: None = None

    @cached_property
    def _moments(self) -> tuple[float, Array, Array]:
        return self.frame.moments(self.state)

    @property
    def inner_moments(self) -> tuple[Array, Array]:
        return self._moments[1], np.diag(self._moments[2])

    @property
    def inner_covariance(self) -> Array:
        return self._moments[2]

    @property
    def hidden(self) -> int:
        return 0

    @property
    def _reach(self) -> float:
        """In z. The basis has nothing further out."""
        return math.sqrt(2 * self.state.basis.cutoff + 1) + 3 if self.frame.reading == "plain" else 6.0

    def _placed(self, z: Array) -> Array:
        return np.asarray(self.frame.center[:, None] + self.frame.matrix @ z)

    def _proposed(self, normals: Array) -> Weighted:
        """From standard normal points: points in z, and the density over that of their proposal, up to a factor."""
        from scipy.special import erf

        if self.frame.reading == "plain":
            z = self._reach * erf(normals / math.sqrt(2))
            return Weighted(z, self.state(z.T).real)
        z = normals * _WIDENING ** (1 / self.frame.size) / math.sqrt(2)
        return Weighted(z, self.state(z.T).real * np.exp((normals * normals - z * z).sum(axis=0) / 2))

    @cached_property
    def _even(self) -> Weighted:
        """In z, with the series' own signs."""
        if self.frame.reading == "weighted":
            return self._proposed(normal_points(self.frame.size, _LATTICE, 0))
        axis, basis = np.linspace(-self._reach, self._reach, _GRID), self.state.basis
        square, functions = np.zeros((basis.cutoff + 1,) * 2), hermite_functions(basis.cutoff, axis)
        square[tuple(basis.occupations.T)] = self.state.coefficients.real
        z = np.array(np.meshgrid(axis, axis, indexing="ij")).reshape(2, -1)
        return Weighted(z, (functions.T @ square @ functions).ravel())

    @cached_property
    def rule(self) -> Weighted:
        (z, weights), basis = self._even, self.state.basis
        count = basis.cutoff // 2 + 4
        if self.frame.reading == "weighted" and count**basis.modes * basis.dimension <= _WORK:
            z, volumes = (tensor_grid(part, basis.modes) for part in quadrature(count))
            weights = volumes.prod(axis=0) * self.state(z.T).real * np.exp(-(z * z).sum(axis=0) / 2)
        return Weighted(self._placed(z), weights / weights.sum())

    @cached_property
    def pieces(self) -> list[Weighted]:
        z, weights = self._even
        kept = weights > 0
        return [Weighted(self._placed(z[:, kept]), weights[kept] / weights[kept].sum())]

    def given(self, points: Array, slopes: csr_array) -> tuple[Array, Array]:
        return slopes @ points, np.zeros((points.shape[1], slopes.shape[0], 0))

    def coordinates(self, count: int) -> Iterator[Weighted]:
        yield thinned(self.pieces[0], count, self.pieces[0].points[0])

    def inner_draws(self, count: int, random: np.random.Generator) -> Array:
        ratios = np.sort(np.maximum(self._even.weights, 0))
        ceiling = ratios[np.searchsorted(np.cumsum(ratios), (1 - _CLIPPED) * ratios.sum())]
        batches = [np.zeros((self.frame.size, 0))]
        while (lacking := count - sum(batch.shape[1] for batch in batches)) > 0:
            tries = min(int(1.1 * lacking * ceiling / ratios.mean()) + 16, _LATTICE)
            z, found = self._proposed(random.standard_normal((self.frame.size, tries)))
            batches.append(z[:, found > ceiling * random.random(tries)])
        return self._placed(np.hstack(batches)[:, :count])

    def _from_nodes(self, chosen: Array) -> list[Marginal]:
        return [self._tabulated(j) for j in chosen.tolist()]

    def _tabulated(self, j: int) -> Tabulated:
        knots = self.frame.center[j] + np.linalg.norm(self.frame.matrix[j]) * self._reach * np.linspace(-1, 1, _KNOTS)
        density = self.frame.marginal(self.state, j)(knots)
        sums = np.cumsum(density) - density / 2
        return Tabulated(knots, np.maximum(density, 0), np.maximum.accumulate(np.clip(sums / sums[-1], 0, 1)))

    def quantiles(self, count: int, levels: Array) -> Array:
        return np.array([self.quantile(j, levels) for j in range(count)])
