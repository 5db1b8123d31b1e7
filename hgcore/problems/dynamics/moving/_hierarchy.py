"""The Galerkin equations of a Hermite series about a Gaussian that moves with the mean m and the covariance C.

A cutoff in total degree is the same in every frame x = m + A z with A Aᵀ = C, so no A is chosen. The unknowns are the
quasi-moments q of E exp(k·(x - m)) = exp(kᵀC k / 2) Σ q_α k^α / α!. On that series x - m is the sum of a lowering
operator ∂/∂k and a raising operator C k, and

    q' = Σ_j k_j (f_j - m'_j) q + ½ Σ_j k_j² D_j q - ½ kᵀC'k q.

Nothing is inverted, so a start at a point needs no care. In normal order no product leaves the cutoff.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import gammaln

from hgcore._checks import Array, require_memory
from hgcore.hermite._basis import HermiteBasis, indexing
from hgcore.models._graph import Graph
from hgcore.problems.dynamics._equations import Ensemble
from hgcore.problems.dynamics.moving._coefficients import Coefficients, Monomial, splits

# Polynomials are expanded about 0, which keeps the digits of a decay, unless the start is so many spreads away.
_FAR = 300


class Ladders:
    """The index tables of one cutoff."""

    def __init__(self, size: int, cutoff: int) -> None:
        self.size, self.cutoff, self.basis = size, cutoff, HermiteBasis(size, cutoff)
        tables = indexing(self.basis)
        self.count, self.dimension = tables.up_to, self.basis.dimension
        up, held, _ = tables.raising
        self.up, self.factors = up.astype(np.intp), held.astype(float)
        self._raisers: dict[int, csr_array] = {}
        # Each state but the vacuum, as its `parents` raised in its `modes`.
        self.parents, self.modes = np.zeros((2, self.dimension), np.intp)
        for j in range(size):
            self.parents[self.up[j]], self.modes[self.up[j]] = np.arange(self.up.shape[1]), j
        self.levels = [slice(self.count(d - 1), self.count(d)) for d in range(cutoff + 1)]
        self.root_factorials = np.exp(gammaln(self.basis.occupations + 1).sum(axis=1) / 2)
        self.degrees = tables.levels

    def raiser(self, degree: int) -> csr_array:
        """Σ_j k_j w_j, from the w_j of at most that degree, one after the other."""
        if degree not in self._raisers:
            count = self.count(degree)
            places = self.up[:, :count].ravel(), np.arange(self.size * count)
            shape = self.count(degree + 1), self.size * count
            self._raisers[degree] = csr_array((self.factors[:, :count].ravel(), places), shape=shape)
        return self._raisers[degree]

    def shifts(self, monomials: Iterable[Monomial], count: int) -> Array:
        """For each δ, the place of α + δ for the first states α; one past the last state if it is above the cutoff."""
        listed = list(monomials)
        table = np.full((len(listed), count), self.dimension)
        for row, one in zip(table, listed, strict=True):
            places = np.arange(min(count, self.count(self.cutoff - len(one))))
            for j in one:
                places = self.up[j, places]
            row[: len(places)] = places
        return table

    def scales(self, std: Array) -> Array:
        """√α! std^α, the size of a quasi-moment whose Hermite coefficient is 1."""
        products = np.ones(self.dimension)
        for level in self.levels[1:]:
            products[level] = products[self.parents[level]] * std[self.modes[level]]
        return np.asarray(products * self.root_factorials)

    def substituted(self, series: Array, matrix: Array) -> Array:
        """The quasi-moments of matrix · x from those of x."""
        found, rows = [series[:1]], series[None]
        for degree, level in enumerate(self.levels[1:], 1):
            count, parents = self.count(self.cutoff - degree), self.parents[level] - self.levels[degree - 1].start
            lowered = np.zeros((len(parents), count))
            for j in range(self.size):
                lowered += matrix[self.modes[level], j, None] * rows[:, self.up[j, :count]][parents]
            found.append(lowered[:, 0])
            rows = lowered
        return np.concatenate(found)


class _Stage(NamedTuple):
    """The terms with r raising operators. Each row is an output and a monomial of those."""

    weights: csr_array
    keys: Array
    counts: Array
    # Where each row goes in the stage before, and the variable of the raising operator that takes it there.
    parents: Array
    slots: Array
    modes: Array


class _Product:
    """g_i(x) q up to a degree, for each output of a function, by Horner's rule in the raising operators."""

    def __init__(self, coefficients: Coefficients, ladders: Ladders, degree: int) -> None:
        self.coefficients, self._ladders, self._degree = coefficients, ladders, degree
        lowerings: dict[Monomial, int] = {}
        rows: list[dict[tuple[int, Monomial], int]] = [{(i, ()): i for i in range(ladders.size)}]
        entries: list[list[tuple[int, int, int, int]]] = [[]]
        for key, (i, one) in enumerate(coefficients.keys):
            for raised, lowered, count in splits(one):
                if len(raised) > degree or len(lowered) > ladders.cutoff:
                    continue
                while len(rows) <= len(raised):
                    rows.append({})
                    entries.append([])
                for r in range(len(raised) + 1):
                    row = rows[r].setdefault((i, raised[:r]), len(rows[r]))
                entries[len(raised)].append((row, lowerings.setdefault(lowered, len(lowerings)), key, count))
        work = len(lowerings) * ladders.count(degree) + ladders.size**2 * ladders.count(degree - 1)
        require_memory(40 * work, "the series has too many terms", "use fewer variables")
        self._shifts = ladders.shifts(lowerings, ladders.count(degree))
        self._stages = [self._stage(rows, entries[r], r) for r in range(len(rows))]
        products = sum(len(own) * ladders.count(degree - r) for r, own in enumerate(entries))
        self.cost = coefficients.cost + 3e-5 * len(rows) + 2e-9 * work + 5e-10 * products

    def _stage(
        self, rows: list[dict[tuple[int, Monomial], int]], entries: list[tuple[int, int, int, int]], r: int
    ) -> _Stage:
        own, columns, keys, counts = np.array(sorted(entries), int).reshape(-1, 4).T
        shape = len(rows[r]), len(self._shifts)
        weights = csr_array((np.ones(len(own)), columns, np.searchsorted(own, np.arange(shape[0] + 1))), shape=shape)
        parents = np.array([rows[r - 1][i, one[:-1]] for i, one in rows[r] if r], int)
        taken = np.zeros(len(rows[r - 1]), int)
        slots = np.zeros_like(parents)
        for place, parent in enumerate(parents):
            slots[place] = taken[parent]
            taken[parent] += 1
        modes = np.array([one[-1] for _, one in rows[r] if r], int)
        return _Stage(weights, keys, counts.astype(float), parents, slots, modes)

    def __call__(self, time: float, mean: Array, covariance: Array, padded: Array) -> Array:
        ladders, values, lowered = self._ladders, self.coefficients(time, mean, covariance), padded[self._shifts]
        carried: Array | float = 0.0
        for r in reversed(range(len(self._stages))):
            stage, count = self._stages[r], ladders.count(self._degree - r)
            stage.weights.data[:] = values[stage.keys] * stage.counts
            sums = stage.weights @ lowered[:, :count] + carried
            if r:
                shape = self._stages[r - 1].weights.shape[0], stage.slots.max() + 1
                grouped, mixing = np.zeros((*shape, count)), np.zeros((shape[0], ladders.size, shape[1]))
                grouped[stage.parents, stage.slots] = sums
                mixing[stage.parents, :, stage.slots] = covariance[stage.modes]
                carried = (ladders.raiser(self._degree - r) @ (mixing @ grouped).reshape(shape[0], -1).T).T
        return np.asarray(sums)


class Hierarchy:
    """In the variables y of x = origin + unit · y.

    The quasi-moments of degrees 1 and 2 vanish, so a state holds m and C in their places.
    """

    def __init__(self, drift: Graph, diffusion: Graph | None, start: Ensemble, unit: Array, cutoff: int) -> None:
        self.unit, self.size = unit, len(unit)
        self.origin = np.where(abs(start.mean) > _FAR * unit, start.mean, 0)
        # Rounding hides a spread that has shrunk to this share of what it was.
        self.finest = np.where(self.origin == 0, 1e-15, 5e-8)
        self.ladders = ladders = Ladders(self.size, cutoff)

        def product(graph: Graph, order: int) -> _Product:
            return _Product(Coefficients(graph, unit**-order, self.origin, unit, cutoff), ladders, cutoff - order)

        self._drift, self._noise = product(drift, 1), None if diffusion is None else product(diffusion, 2)
        self._parts = [part for part in (self._drift, self._noise) if part is not None]
        self.cost = 5e-5 + 1e-8 * ladders.up.size + sum(part.cost for part in self._parts)
        self._means, self._pairs = ladders.levels[1], ladders.up[:, ladders.levels[1]]
        self.first = np.zeros(ladders.dimension)
        self.first[self._means] = (start.mean - self.origin) / unit
        self.first[self._pairs] = start.covariance / np.outer(unit, unit)

    @property
    def undefined(self) -> float:
        return max(part.coefficients.undefined for part in self._parts)

    def roughness(self, time: float, state: Array) -> float:
        """What the polynomials miss of the drift and the noise, over the sizes of those.

        It is orthogonal to the series, so no cutoff sees it, and it acts on the moments through its square.
        """
        mean, covariance, series = state[self._means], state[self._pairs], self.series(state)
        std = np.sqrt(abs(self.variances(state))) + 1e-300
        usual = (abs(self._drift(time, mean, covariance, series)[:, self._means]) / std).max(axis=1) + std / time
        shares = [self._drift.coefficients.misfits() / usual]
        if self._noise is not None:
            level = abs(self._noise(time, mean, covariance, series)[:, 0]) + std * usual + 1e-300
            shares.append(self._noise.coefficients.misfits() / level)
        return float(np.max(shares))

    def variances(self, state: Array) -> Array:
        """Of y."""
        return np.asarray(state[self._pairs.diagonal()])

    def moments(self, state: Array) -> tuple[Array, Array]:
        """The mean of x less the origin, and the covariance of x. From a state's rates, their rates."""
        return self.unit * state[self._means], state[self._pairs] * np.outer(self.unit, self.unit)

    def series(self, state: Array) -> Array:
        """The quasi-moments of y, and a zero after them."""
        padded = np.append(state, 0.0)
        padded[: self.ladders.count(2)] = 0
        padded[0] = 1
        return padded

    def rates(self, time: float, state: Array) -> Array:
        ladders, mean, covariance, series = self.ladders, state[self._means], state[self._pairs], self.series(state)
        fluxes = self._drift(time, mean, covariance, series)
        velocity, count = fluxes[:, 0].copy(), ladders.count(ladders.cutoff - 2)
        spreading = fluxes[:, self._means] + fluxes[:, self._means].T
        places, factors = (np.arange(self.size)[:, None], ladders.up[:, :count]), ladders.factors[:, :count]
        if self._noise is not None:
            squares = self._noise(time, mean, covariance, series)
            spreading += np.diag(squares[:, 0])
            fluxes[places] += factors * squares / 2
        raised = np.zeros(fluxes.shape)
        raised[places] = factors * series[:count]
        fluxes -= velocity[:, None] * series[: fluxes.shape[1]] + spreading @ raised / 2
        rates = ladders.raiser(ladders.cutoff - 1) @ fluxes.ravel()
        rates[self._means], rates[self._pairs] = velocity, spreading
        return np.asarray(rates)
