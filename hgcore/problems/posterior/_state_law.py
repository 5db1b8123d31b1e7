"""The law of a Hermite state in a frame of constant Jacobian, whose moments are exact."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtri

from hgcore._checks import Array
from hgcore.algebra._real import RealPolynomial, monomial_key, powers
from hgcore.frames._polynomial import PolynomialFrame
from hgcore.hermite._rules import HeavyTails
from hgcore.hermite._state import HermiteState, averages
from hgcore.models._graph import Graph
from hgcore.models._structure import polynomials
from hgcore.problems._marginal import bell
from hgcore.problems.posterior._density import tabulate
from hgcore.problems.posterior._law import Forms, Law, Weighted, thinned
from hgcore.problems.posterior._reduction import Reduction

_ROUNDING = 1e-13  # a slope this far below the largest is noise, and would only add a mode to integrate over
_ALL_SPREAD = 1 - 1e-12  # a variable with this share of its spread from the untouched prior is Gaussian
_NO_SPREAD = 1e-9  # and one with less than this share needs no smoothing by it
# The lattice's points in 1, 2 and more variables; fewer where their product with the basis would pass the work.
_POINTS, _LEAST_POINTS, _WORK = (2048, 16_384, 32_768), 4096, 1 << 29


@dataclass(frozen=True, eq=False)
class StateLaw(Law):
    """z has the density |state|², the frame takes z to y, and the reduction takes y to the parameters."""

    state: HermiteState
    frame: PolynomialFrame
    reduction: Reduction

    @property
    def _is_gaussian(self) -> bool:
        return not self.state.basis.cutoff and not self.frame.bends

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        return self.frame.moments(self.state)

    @property
    def inner_moments(self) -> tuple[Array, Array]:
        return self._moments[0], np.diag(self._moments[1])

    @property
    def inner_covariance(self) -> Array:
        return self._moments[1]

    @cached_property
    def _root(self) -> Array:
        """Of the covariance of y at a node. A Gaussian is one node."""
        if not self._is_gaussian:
            return np.zeros((self.reduction.size, 0))
        return np.asarray(self.frame.linear[np.argsort(self.frame.order)] / math.sqrt(2))

    @property
    def hidden(self) -> int:
        return int(self._root.shape[1])

    @cached_property
    def rule(self) -> Weighted:
        size = self.reduction.size
        if self._is_gaussian:
            return Weighted(self._moments[0][:, None], np.ones(1))
        count = min(_POINTS[min(size, 3) - 1], max(_LEAST_POINTS, _WORK // self.state.basis.dimension))
        tails = HeavyTails(0.8 if size <= 2 else 0.65 if size <= 4 else 0.56, 0.1 if size <= 4 else 0.02)
        shift, spread = averages(self.state).position_moments
        standard = tails.points(size, count, 0)
        z = shift[:, None] + np.linalg.cholesky(spread) @ standard
        weights = np.abs(self.state(z.T)) ** 2 * np.exp(-tails.log_density(standard))
        return Weighted(self.frame(z[:, weights > 0]), weights[weights > 0] / weights.sum())

    @property
    def pieces(self) -> list[Weighted]:
        return [self.rule]

    def given(self, points: Array, slopes: csr_array) -> tuple[Array, Array]:
        root = slopes @ self._root
        return slopes @ points, np.broadcast_to(root, (points.shape[1], *root.shape))

    def coordinates(self, count: int) -> Iterator[Weighted]:
        if self._is_gaussian:
            spokes = math.sqrt(self.hidden) * np.hstack([self._root, -self._root])
            nodes = Weighted(self.rule.points + spokes, np.full(2 * self.hidden, 0.5 / self.hidden))
        else:
            nodes = thinned(self.rule, count, (self.frame.inverse(self.rule.points) ** 2).sum(axis=0))
        yield nodes

    def inner_draws(self, count: int, random: np.random.Generator) -> Array:
        if self.state.basis.cutoff:
            return self.frame(self.state.sample(count, int(random.integers(2**62))).T)
        return self.frame(random.normal(0, math.sqrt(0.5), (self.reduction.size, count)))

    def _in_frame(self, slopes: Array) -> RealPolynomial:
        images = self.frame.images()
        return RealPolynomial.sum(images[j] * float(slopes[j]) for j in np.flatnonzero(slopes))

    def average(self, polynomial: Graph, forms: Forms) -> Array:
        """Of a polynomial in the forms, exactly."""
        size = self.reduction.size
        # What the data leave untouched is Gaussian: it adds variables that are in the vacuum.
        inputs = [
            self._in_frame(row) + RealPolynomial.affine(constant, np.append(np.zeros(size), math.sqrt(2) * more))
            for constant, row, more in zip(forms.constants, forms.slopes.toarray(), forms.noise, strict=True)
        ]
        outputs = polynomials(polynomial, inputs)
        return np.array([averages(self.state).of_function(_without_vacuum(output, size)) for output in outputs])

    @cached_property
    def _densities(self) -> dict[int, tuple[Array, Array] | None]:
        return {}

    def _tabulated(self, j: int) -> tuple[Array, Array] | None:
        """A grid and the marginal density on it; None for a Gaussian marginal."""
        if j not in self._densities:
            self._densities[j] = None if self._is_gaussian else self._tabulate(j)
        return self._densities[j]

    def _tabulate(self, j: int) -> tuple[Array, Array] | None:
        [constant], [slopes], noise = self.reduction.forms(np.eye(1, self.size, j))
        untouched = float(np.linalg.norm(noise))
        if untouched >= _ALL_SPREAD * self.std[j]:
            return None
        if untouched <= _NO_SPREAD * self.std[j]:
            untouched = 0.0
        slopes[np.abs(slopes) < _ROUNDING * np.abs(slopes).max()] = 0
        grid, density = tabulate(self.state, self._in_frame(slopes), untouched)
        return grid + constant, density

    def density(self, j: int, x: Array) -> Array:
        if table := self._tabulated(j):
            return np.asarray(np.interp(x, *table, left=0, right=0))
        return np.asarray(bell((x - self.mean[j]) / self.std[j]) / self.std[j])

    def quantile(self, j: int, levels: Array) -> Array:
        if table := self._tabulated(j):
            sums = np.cumsum(table[1]) - table[1] / 2
            return np.asarray(np.interp(levels, sums / sums[-1], table[0]))
        return np.asarray(self.mean[j] + self.std[j] * ndtri(levels))

    def quantiles(self, count: int, levels: Array) -> Array:
        """From the lattice, as tabulating each parameter would take longer than most solves."""
        if self._is_gaussian:
            return np.asarray(self.mean[:count, None] + self.std[:count, None] * ndtri(levels))
        return super().quantiles(count, levels)


def _without_vacuum(polynomial: RealPolynomial, size: int) -> RealPolynomial:
    """Averages over the variables from `size` on, each Gaussian of variance 1/2."""
    mask = monomial_key([255] * size)
    parts = []
    for key, value in polynomial.terms.items():
        moments = (0 if n % 2 else math.prod(range(1, n, 2)) / 2 ** (n // 2) for _, n in powers(key & ~mask))
        parts.append(RealPolynomial({key & mask: value * math.prod(moments)}))
    return RealPolynomial.sum(parts)
