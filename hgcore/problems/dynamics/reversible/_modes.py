"""The modes of H_V = Σ D_j†D_j in a Hermite basis, with D_j = √a_j (∂_j + ∂_j V / 2).

A rate is the square of a singular value of the stacked factors, so rounding leaves rates of 1e-20 their leading digits.
The ground state exp(-V/2) is known and is no part of the basis, which is made orthogonal to it: mass is conserved.
"""

import math
from collections.abc import Iterator
from functools import cached_property, reduce

import numpy as np
from scipy.linalg import eigh, svd

from hgcore._checks import Array, require_memory
from hgcore._deadline import checkpoint
from hgcore.hermite._functions import hermite_functions, quadrature
from hgcore.problems.dynamics.reversible._chart import Chart
from hgcore.problems.dynamics.reversible._region import Region, grid

# The box ends at this share of the last Hermite function's turning point.
FILL = 0.92
# In two variables, modes under this share of the fastest rate are worked out again from the factors.
_SLOW = 1e-4
# Between the simplex, 1, which suits one round well, and the whole rectangle, which costs twice the states.
_FULLNESS = 1.25
MOST_STATES = {1: 900, 2: 3600}


def kept_states(orders: Array) -> Array:
    """As columns."""
    states = grid([np.arange(order + 1) for order in orders])
    return np.asarray(states[:, ((states / orders[:, None]) ** _FULLNESS).sum(axis=0) <= 1 + 1e-9])


def rising_orders(spans: Array, accuracy: float, most_states: int) -> Iterator[Array]:
    """From a little under what the narrowest well needs for that accuracy."""
    orders = np.maximum(0.2 * spans * math.sqrt(math.log(1 / min(accuracy, 0.01))), 10)
    growth, has_begun = 1.4 if len(spans) == 1 else 1.22, False

    def fits(orders: Array) -> bool:
        return bool(orders.prod() < 4 * most_states and kept_states(np.ceil(orders)).shape[1] <= most_states)

    if len(spans) == 1:
        orders = np.clip(1.5 * orders, 32, most_states / growth**3)
    # The need is only a guess, so two levels are tried even if they fall somewhat short of it.
    for _ in range(5):
        orders = orders if fits(growth * orders) else 0.9 * orders
    while fits(growth * orders) or (fits(orders) and has_begun):
        has_begun = True
        yield np.ceil(orders).astype(int)
        orders = growth * orders


def tables(order: int, count: int) -> tuple[Array, Array]:
    """The Hermite functions and their derivatives at `count` nodes, in rows, times the roots of the weights."""
    nodes, weights = quadrature(count)
    values = hermite_functions(order, nodes).T * np.sqrt(weights)[:, None]
    slopes = -nodes[:, None] * values
    slopes[:, 1:] += np.sqrt(2 * np.arange(1, order + 1)) * values[:, :-1]
    return values, slopes


def weak_form(weights: Array, lefts: list[Array], rights: list[Array], states: Array) -> Array:
    """Σ weights · left_α · right_β over a grid of nodes, for functions that are products over the axes."""
    pairs = math.prod(left.shape[1] ** 2 for left in lefts)
    require_memory(24 * pairs, "the basis is too large", "ask for less accuracy")
    checkpoint(4 * pairs * len(lefts[-1]))
    total = weights.reshape([len(left) for left in lefts])
    for left, right in zip(lefts, rights, strict=True):
        total = np.tensordot(total, left[:, :, None] * right[:, None, :], (0, 0))
    return np.asarray(total[tuple(index for row in states for index in (row[:, None], row))])


class Modes:
    """Functions are held at the nodes, times the roots of their weights, so that sums are integrals.

    Attributes:
        root, heights: The ground state, of norm 1; and V, which is infinite outside the region.
        rates, vectors: Of the other modes, the slowest first; the vectors are columns of Hermite coefficients.
        rounding: The error of a rate's root.
    """

    def __init__(self, region: Region, charts: list[Chart], orders: Array) -> None:
        self.region, self.orders, self.states = region, orders, kept_states(orders)
        self.charts = [chart.times(FILL * math.sqrt(2 * n + 1)) for chart, n in zip(charts, orders, strict=True)]
        self.counts = [2 * n + 8 if len(orders) == 1 else 3 * n // 2 + 8 for n in orders.tolist()]
        self._tables = [tables(n, count) for n, count in zip(orders.tolist(), self.counts, strict=True)]
        rules = [quadrature(count) for count in self.counts]
        nodes = grid([chart.inverse(rule[0]) for chart, rule in zip(self.charts, rules, strict=True)])
        self.weights = grid([rule[1] for rule in rules]).prod(axis=0)
        # Beyond the box the walls go on as they ended.
        self.nodes, landscape = region.clipped(nodes), region.landscape
        first, second = self._stretch(nodes)
        limit = 2 * region.steepest[:, None]
        slopes = np.clip(np.nan_to_num(landscape.slopes(self.nodes), nan=math.inf), -limit, limit)
        self._half_slopes = (slopes / first + second / first**2) / 2
        self._speeds = np.sqrt(landscape.mobility(self.nodes)) * first
        heights = np.where(region.holds(nodes), landscape.heights(self.nodes) - region.floor, math.inf)
        root = np.exp(-np.nan_to_num(heights, nan=math.inf) / 2) * np.sqrt(self.weights / first.prod(axis=0))
        self._norm = float(np.linalg.norm(root))
        self.root, self.heights = root / self._norm, heights + region.floor
        self.rates, self.vectors, self.rounding = self._solved()

    def _stretch(self, u: Array) -> Array:
        return np.array([chart.derivatives(row) for chart, row in zip(self.charts, u, strict=True)]).swapaxes(0, 1)

    def _factors(self, derived: int | None = None) -> list[Array]:
        return [pair[j == derived] for j, pair in enumerate(self._tables)]

    def at_nodes(self, vectors: Array, derived: int | None = None) -> Array:
        """One row for each column of coefficients; with `derived`, the derivative along that axis."""
        values = np.zeros((*(self.orders + 1), vectors.shape[1]))
        values[tuple(self.states)] = vectors
        for table in self._factors(derived):
            values = np.tensordot(values, table, (0, 1))
        return values.reshape(vectors.shape[1], -1)

    def _by_factors(self, vectors: Array) -> tuple[Array, Array]:
        """The roots of the rates and the modes within the span of orthonormal vectors."""
        checkpoint(10 * vectors.shape[1] ** 2 * self._speeds.size)
        values = self.at_nodes(vectors)
        parts = [
            speed * (self.at_nodes(vectors, j) + half * values)
            for j, (speed, half) in enumerate(zip(self._speeds, self._half_slopes, strict=True))
        ]
        _, roots, turn = svd(np.linalg.qr(np.hstack(parts).T, mode="r"), lapack_driver="gesdd", check_finite=False)
        return roots[::-1], vectors @ turn[::-1].T

    def _hamiltonian(self) -> Array:
        plain, squares = self._factors(), self._speeds**2
        total = weak_form((squares * self._half_slopes**2).sum(axis=0), plain, plain, self.states)
        for j, (own, other) in enumerate(zip(self.states, self.states[::-1], strict=True)):
            cross = weak_form(squares[j] * self._half_slopes[j], self._factors(j), plain, self.states)
            along = np.moveaxis(squares[j].reshape(self.counts), j, 0)[:, 0]
            kinetic = (along * self._tables[j][1].T) @ self._tables[j][1]
            total += cross + cross.T + kinetic[own[:, None], own] * (other[:, None] == other)
        return total

    @cached_property
    def _mirror(self) -> Array:
        """The unit v for which 1 - 2 v vᵀ takes the first basis state to the ground state's direction."""
        projected = reduce(
            lambda x, table: np.tensordot(x, table, (0, 0)), self._factors(), self.root.reshape(self.counts)
        )
        mirror = projected[tuple(self.states)]
        mirror[0] += np.linalg.norm(mirror)
        return np.asarray(mirror / np.linalg.norm(mirror))

    def _lifted(self, vectors: Array) -> Array:
        """From coordinates on the complement of the ground state."""
        padded = np.vstack([np.zeros(vectors.shape[1]), vectors])
        return np.asarray(padded - 2 * np.outer(self._mirror, self._mirror @ padded))

    def _solved(self) -> tuple[Array, Array, float]:
        count, eps = self.states.shape[1], float(np.finfo(float).eps)
        if len(self.orders) == 1:
            roots, vectors = self._by_factors(self._lifted(np.eye(count - 1)))
            return roots**2, vectors, 4 * eps * roots[-1]
        checkpoint(3 * count**3)
        matrix, mirror = self._hamiltonian(), self._mirror
        image = matrix @ mirror
        update = 2 * np.outer(mirror, image - (mirror @ image) * mirror)
        rates, vectors = eigh((matrix - update - update.T)[1:, 1:], driver="evd", check_finite=False)
        vectors, slow = self._lifted(vectors), int(np.clip(np.searchsorted(rates, _SLOW * rates[-1]), 4, 60))
        roots, vectors[:, :slow] = self._by_factors(vectors[:, :slow])
        rounding = 4 * eps * rates[-1] / math.sqrt(max(rates[slow], eps * rates[-1]))
        return np.append(roots**2, rates[slow:]), vectors, rounding

    @cached_property
    def ground_rate(self) -> float:
        """What the basis makes of the ground state's rate of 0. The slow rates are too high by about as much."""
        ground = np.eye(len(self._mirror), 1)[:, 0] - 2 * self._mirror[0] * self._mirror
        return float(self._by_factors(ground[:, None])[0][0] ** 2)

    def coefficients(self, points: Array, masses: Array, heights: Array) -> Array:
        """Of ρ exp(V/2), for masses at points where V has those heights."""
        scaled = masses * np.exp((heights - self.region.floor) / 2) * self._norm
        scaled = scaled * np.sqrt(self._stretch(points)[0].prod(axis=0))
        first, *others = (
            hermite_functions(n, chart(u))
            for n, chart, u in zip(self.orders.tolist(), self.charts, points, strict=True)
        )
        whole = (first * scaled) @ others[0].T if others else first @ scaled
        return np.asarray(whole[tuple(self.states)])
