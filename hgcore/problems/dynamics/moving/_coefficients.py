"""The drift and the squared noise in normal order: their Taylor coefficients, averaged over the frame's Gaussian."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, lru_cache
from itertools import combinations_with_replacement, groupby

import numpy as np

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore._errors import TooLargeError
from hgcore.algebra._real import RealPolynomial, powers
from hgcore.hermite._projection import tensor_grid
from hgcore.hermite._rules import normal_points
from hgcore.models._graph import Graph
from hgcore.models._kernels import SUM
from hgcore.models._structure import polynomials, row_degrees, sparsity
from hgcore.problems.dynamics.moving._series_kernels import LINK

# The variables of a monomial, in order and with repeats.
Monomial = tuple[int, ...]
# A fit with more terms costs more at each step than the series that it serves.
_MOST_TERMS = 1000
# One that could not rise in degree would let the cutoffs agree on its error, so it is refused.
_TOO_RICH = "a function that is no polynomial has too many variables for that cutoff"


@lru_cache(maxsize=4096)
def splits(monomial: Monomial) -> list[tuple[Monomial, Monomial, int]]:
    """The terms of the binomial theorem: each way to write it as a product, and how often that occurs."""
    found: list[tuple[Monomial, Monomial, int]] = [((), (), 1)]
    for j, run in groupby(monomial):
        power = len(list(run))
        found = [
            (left + (j,) * k, right + (j,) * (power - k), count * math.comb(power, k))
            for left, right, count in found
            for k in range(power + 1)
        ]
    return found


def _monomials(variables: Iterable[int], degree: int) -> list[Monomial]:
    listed = list(variables)
    return [one for d in range(degree + 1) for one in combinations_with_replacement(listed, d)]


@lru_cache(maxsize=16)
def _fit(count: int, degree: int, is_exact: bool) -> tuple[Array, Array, Array, Array]:
    """Standard normal nodes, their weights, the monomials there, and the least-squares map to their coefficients."""
    if not count:
        return np.zeros((0, 1)), np.ones(1), np.ones((1, 1)), np.ones((1, 1))
    if math.comb(count + degree, degree) > _MOST_TERMS:
        raise TooLargeError(_TOO_RICH)
    monomials, reach = _monomials(range(count), degree), 4.5 + degree / 6
    if count > 3:
        nodes = 1.2 * normal_points(count, 6 * len(monomials) + 100, 0)
        nodes = np.hstack([nodes, -nodes])
        weights = np.exp(-(nodes**2).sum(axis=0) * (1 - 1.2**-2) / 2)
    else:
        along = degree + 3 if is_exact else {1: 160 + 7 * degree, 2: 20 + 2 * degree, 3: 10 + degree}[count]
        nodes = tensor_grid(np.linspace(-1, 1, along) * (2 if is_exact else reach), count)
        nodes = nodes if is_exact else nodes[:, (nodes**2).sum(axis=0) <= reach**2 * 1.001]
        weights = np.exp(-(nodes**2).sum(axis=0) / 2)
    roots = np.sqrt(weights / weights.sum())
    checkpoint(10 * len(roots) * len(monomials) ** 2)
    design = np.array([nodes[list(one)].prod(axis=0) * roots for one in monomials]).T
    sizes = np.linalg.norm(design, axis=0)
    return (
        nodes,
        roots**2,
        design / roots[:, None],
        np.linalg.pinv(design / sizes, rcond=1e-14) * roots / sizes[:, None],
    )


def _summands(graph: Graph, row: int, weight: float, is_whole: Array) -> Iterator[tuple[int, float]]:
    """Rows and weights; the row -1 is the constant 1. Each summand depends on fewer variables than the sum."""
    if is_whole[row] or graph.operations[row] != SUM:
        yield row, weight
        return
    yield -1, weight * graph.offsets[row]
    for entry in range(graph.starts[row], graph.starts[row + 1]):
        yield from _summands(graph, int(graph.operands[entry]), weight * graph.weights[entry], is_whole)


class _Fitted:
    """A summand that is projected on polynomials about the mean, again at each time."""

    def __init__(self, graph: Graph, degree: int, is_exact: bool) -> None:
        self.graph = graph
        self.used = np.unique(sparsity(graph, np.arange(graph.inputs) < graph.inputs - 1).indices)
        self.monomials = _monomials(self.used.tolist(), degree)
        self._exponents = np.array([[one.count(j) for j in self.used] for one in self.monomials], float)
        self._nodes, self._weights, self._design, self._map = _fit(len(self.used), degree, is_exact)
        self._middle, self._values = self._weights.argmax(), np.zeros(len(self._weights))
        self.undefined = 0.0

    def misfit(self) -> float:
        """The root mean square error of the last projection."""
        return math.sqrt(self._weights @ (self._design @ (self._map @ self._values) - self._values) ** 2)

    def __call__(self, point: Array, std: Array, unit: Array) -> Array:
        width = std[self.used]
        points = np.repeat(point[:, None], len(self._weights), axis=1)
        points[self.used] += (unit[self.used] * width)[:, None] * self._nodes
        values = self.graph(points)[0]
        level = values[self._middle]
        values = values - level
        if not (is_known := np.isfinite(values)).all():
            self.undefined = max(self.undefined, float(self._weights @ ~is_known))
            values[~is_known] = 0
        found, self._values = self._map @ values, values
        found[0] += level
        return np.asarray(found / np.maximum((np.where(width > 0, width, 1) ** self._exponents).prod(axis=1), 1e-250))


class Coefficients:
    """E[∂^γ g_i] / γ! for each output g_i of a graph of [x, t], in the variables y of x = origin + unit · y.

    Args:
        factors: Each output is multiplied by its own.
        degree: Of the polynomials that stand for other functions.

    Attributes:
        links: The products that lead from the mean, the covariance and the sources to the coefficients.
        places: Where the coefficient (i, γ) then stands among the `numbers`.
        is_steady: Whether the sources are the same at all times and for every degree.
    """

    def __init__(self, graph: Graph, factors: Array, origin: Array, unit: Array, degree: int) -> None:
        self.origin, self.unit, self._outputs = origin, unit, len(factors)
        is_time = np.arange(graph.inputs) == graph.inputs - 1
        degrees = row_degrees(graph, ~is_time)
        is_whole = (degrees < math.inf) & (row_degrees(graph, is_time) == 0)
        uses: dict[int, list[tuple[int, float]]] = defaultdict(list)
        for i, output in enumerate(graph.outputs.tolist()):
            for row, weight in _summands(graph, output, factors[i], is_whole):
                if weight:
                    uses[row].append((i, weight))
        constants = uses.pop(-1, [])
        steady, others = [row for row in uses if is_whole[row]], [row for row in uses if not is_whole[row]]

        def part(rows: list[int]) -> Graph:
            return replace(graph, outputs=np.array(rows)).select(slice(None))

        images = [RealPolynomial.variable(j) * float(unit[j]) + float(origin[j]) for j in range(len(unit))]
        # Each source is a monomial, the outputs that it is added to, and whether it is centred on the mean.
        sources: list[tuple[Monomial, list[tuple[int, float]], bool]] = [((), constants, False)]
        values = [1.0]
        exact = polynomials(part(steady), [*images, RealPolynomial.of(0)]) if steady else []
        for row, polynomial in zip(steady, exact, strict=True):
            for key, value in polynomial.terms.items():
                sources.append((tuple(j for j, power in powers(key) for _ in range(power)), uses[row], False))
                values.append(value)
        self._fitted, self.is_steady = [], not others
        for row in others:
            is_exact = bool(degrees[row] < math.inf)
            fitted = _Fitted(part([row]), int(degrees[row]) if is_exact else degree, is_exact)
            self._fitted.append(fitted)
            sources += [(one, uses[row], True) for one in fitted.monomials]
        self._uses = [uses[row] for row in others]
        # The mean and the covariance stand before the sources, and the moments and the coefficients after them.
        self._one = len(unit) * (len(unit) + 1)
        self._fits = slice(self._one + len(values), self._one + len(sources))
        self._length = self._fits.stop
        self._link(sources)
        self._numbers = np.zeros(self._length)
        self._numbers[self._one : self._fits.start] = values

    def _new_place(self) -> int:
        self._length += 1
        return self._length - 1

    def _link(self, sources: list[tuple[Monomial, list[tuple[int, float]], bool]]) -> None:
        size, links = len(self.unit), []

        @cache
        def moment(one: Monomial, is_centred: bool) -> int:
            """The place of the Gaussian's E[y^one], by Stein's recursion."""
            if not one:
                return self._one
            first, rest, place = one[0], one[1:], self._new_place()
            if not is_centred:
                links.append((place, first, moment(rest, False), 1.0))
            for j in dict.fromkeys(rest):
                k = rest.index(j)
                paired = moment(rest[:k] + rest[k + 1 :], is_centred)
                links.append((place, size + first * size + j, paired, rest.count(j)))
            return place

        places: dict[tuple[int, Monomial], int] = defaultdict(self._new_place)
        for source, (one, uses, is_centred) in enumerate(sources, self._one):
            checkpoint()
            # Short averages first, which keeps the recursion shallow.
            for kept, averaged, count in reversed(splits(one)):
                if is_centred and len(averaged) % 2:
                    continue
                average = moment(averaged, is_centred)
                links.extend((places[i, kept], source, average, count * weight) for i, weight in uses)
        self.links, self.places = np.array(links, LINK), dict(places)

    @property
    def undefined(self) -> float:
        """The most of the frame's weight that has lain where a function has no value."""
        return max((fitted.undefined for fitted in self._fitted), default=0.0)

    def misfits(self) -> Array:
        """For each output, a bound on what the polynomials of the last call missed."""
        found = np.zeros(self._outputs)
        for fitted, uses in zip(self._fitted, self._uses, strict=True):
            misfit = fitted.misfit()
            for i, weight in uses:
                found[i] += abs(weight) * misfit
        return found

    @property
    def cost(self) -> float:
        """Roughly the seconds of one evaluation."""
        return 3e-9 * len(self.links) + 4e-5 * len(self._fitted)

    def steady_numbers(self) -> Array:
        """The sources that never change, with room for the others and for what the kernels derive from them."""
        return self._numbers.copy()

    def numbers(self, time: float, mean: Array, variances: Array) -> Array:
        """With the sources that are fitted about that Gaussian."""
        numbers = self.steady_numbers()
        if self._fitted:
            point, std = np.append(self.origin + self.unit * mean, time), np.sqrt(np.abs(variances))
            numbers[self._fits] = np.concatenate([fitted(point, std, self.unit) for fitted in self._fitted])
        return numbers
