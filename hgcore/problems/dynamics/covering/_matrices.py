"""Galerkin matrices of any operator, on a product of scaled Hermite bases."""

import math
from collections.abc import Iterator
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, kron
from scipy.special import erfc

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore.hermite._functions import hermite_functions, quadrature
from hgcore.models._operators import Term
from hgcore.problems.dynamics.covering._problem import Problem, along_axes, mesh
from hgcore.problems.dynamics.covering._stepping import Discretization

_NEGLIGIBLE = 3e-14  # of a coefficient's or a matrix's largest entry: the rounding of the quadrature
_MOST_PRODUCTS = 12  # into which a coefficient is split at one axis
_MOST_ENTRIES = 6e6
# Entries in a row, above which sums over the nodes are quicker than the sparse matrix.
_FULL_ROW = 70
_UNRESOLVED = 1e-4  # the share of a start's norm in the last functions, above which it is smoothed
# The share of the functions that is not damped, and the last one's rate over that at which the drift crosses the basis.
_UNDAMPED, _DAMPING = 0.6, 6


def _products(values: Array) -> Iterator[list[Array] | None]:
    """Functions of one axis each, whose products add up to the values; None if that takes too many."""
    if values.ndim == 1:
        yield [values]
        return
    rest, floor = values.reshape(len(values), -1), _NEGLIGIBLE * np.abs(values).max()
    for _ in range(_MOST_PRODUCTS):
        i, j = np.unravel_index(np.abs(rest).argmax(), rest.shape)
        if abs(rest[i, j]) <= floor:
            return
        column = rest[:, j] / rest[i, j]
        for others in _products(rest[i].reshape(values.shape[1:])):
            yield others and [column, *others]
        rest = rest - np.outer(column, rest[i])
    yield None


class HermiteProduct(Discretization):
    """u = Σ c_α Π h_α_j((x_j - center_j) / scale_j), with α_j < shape_j. It is exact for polynomial coefficients."""

    def __init__(self, problem: Problem, center: Array, scale: Array, shape: tuple[int, ...]) -> None:
        super().__init__(problem, shape)
        self.center, self.scale, degree = center, scale, problem.pde.operator.degree
        is_exact = math.isfinite(degree) and problem.source is None
        self._rules = [quadrature(n + int(degree) if is_exact else n * (3 if len(shape) == 1 else 2)) for n in shape]
        if problem.may_jump:
            nodes = np.linspace(-1, 1, 5 * shape[0] + 100) * (math.sqrt(2 * shape[0]) + 5)
            self._rules = [(nodes, np.full(len(nodes), nodes[1] - nodes[0]))]
        self._points = mesh([at + width * rule[0] for at, width, rule in zip(center, scale, self._rules, strict=True)])
        self._tables: dict[tuple[int, int], Array] = {}
        self._values: dict[int, Array] = {}

    @property
    def reach(self) -> Array:
        """From the centre to the last function's turning point."""
        return np.asarray(self.scale * np.sqrt(2 * np.array(self.shape) + 1))

    def functions(self, axis: int, x: Array) -> Array:
        return hermite_functions(self.shape[axis] - 1, (x - self.center[axis]) / self.scale[axis])

    @property
    def support(self) -> tuple[Array, Array, Array]:
        """A spacing that resolves the functions, and the corners of a box outside which they vanish."""
        reach = self.reach + 5 * self.scale
        return 2 * self.scale**2 / reach, self.center - reach, self.center + reach

    def start(self) -> Array:
        found = self.problem.start_against([partial(self.functions, j) for j in range(len(self.shape))], *self.support)
        for axis, count in enumerate(self.shape if self.problem.diffuses else ()):
            rows = np.moveaxis(found, axis, -1)
            # A narrow start that is cut off sharply has far ripples, which a drift would bring in as weight.
            if np.linalg.norm(rows[..., int(0.85 * count) :]) > _UNRESOLVED * np.linalg.norm(rows):
                rows *= erfc((np.arange(count) / count - 0.62) / min(0.13, count**-0.5)) / 2
        return np.asarray(found / self.scale.prod())

    def _table(self, axis: int, order: int) -> Array:
        """[node, function]: a derivative, times the root of the node's weight."""
        if (axis, order) not in self._tables:
            nodes, weights = self._rules[axis]
            rows = hermite_functions(self.shape[axis] - 1 + order, nodes)
            for _ in range(order):
                roots = np.sqrt(np.arange(1, len(rows)) / 2)[:, None] / self.scale[axis]
                slopes = -roots * rows[1:]
                slopes[1:] += roots[:-1] * rows[:-2]
                rows = slopes
            self._tables[axis, order] = np.ascontiguousarray((rows * np.sqrt(weights)).T)
        return self._tables[axis, order]

    def _side(self, derivatives: tuple[int, ...]) -> list[Array]:
        return [self._table(j, derivatives.count(j)) for j in range(len(self.shape))]

    def _coefficient(self, term: Term, time: float) -> Array:
        """At the nodes, with the sign of integrating by parts."""
        if id(term) in self._values:
            return self._values[id(term)]
        values = (-1) ** len(term.left) * self.problem.sampled(term, self._points, time)
        values = values.reshape([len(nodes) for nodes, _ in self._rules])
        if any(term is other for other in self.problem.steady):
            self._values[id(term)] = values
        return np.asarray(values)

    def matrix(self, terms: list[Term], time: float) -> Any:
        is_dense = len(self.shape) == 1
        total = np.zeros((self.size,) * 2) if is_dense else csr_array((self.size,) * 2)
        for term in terms:
            for factors in _products(self._coefficient(term, time)):
                checkpoint()
                if factors is None:
                    return None
                sides = zip(self._side(term.left), factors, self._side(term.right), strict=True)
                blocks = [left.T * factor @ right for left, factor, right in sides]
                if is_dense:
                    total = total + blocks[0]
                    continue
                bands = [csr_array(np.where(abs(block) > _NEGLIGIBLE * abs(block).max(), block, 0)) for block in blocks]
                if math.prod(band.nnz for band in bands) > _MOST_ENTRIES:
                    return None
                total = total + reduce(partial(kron, format="csr"), bands)
        return total

    @cached_property
    def _damping(self) -> Array:
        """Of the last functions. What a drift carries to the cutoff would come back, and may grow on each round."""
        problem, total = self.problem, np.zeros(self.shape)
        inside = (np.abs(self._points - self.center[:, None]) < self.reach[:, None]).all(axis=0)
        carriers = [term for term in problem.terms if problem.is_real and len(term.left + term.right) == 1]
        if carriers:
            crossings = sum(
                np.abs(self._coefficient(term, problem.end / math.pi).ravel()[inside]).max()
                / self.reach[(term.left + term.right)[0]]
                for term in carriers
            )
            ramps = [np.maximum(np.arange(1, n + 1) / n - _UNDAMPED, 0) / (1 - _UNDAMPED) for n in self.shape]
            total = _DAMPING * crossings * reduce(np.add.outer, [ramp**4 for ramp in ramps])
        return total.ravel()

    @cached_property
    def steady(self) -> Any:
        matrix = self.matrix(self.problem.steady, 0.0)
        if len(self.shape) == 1:
            return matrix - np.diag(self._damping)
        return None if matrix is None else csr_array(matrix - diags_array(self._damping))

    def apply(self, terms: list[Term], time: float, vector: Array) -> Array:
        values = {right: along_axes(self._side(right), vector) for right in {term.right for term in terms}}
        fluxes: dict[tuple[int, ...], Array] = {}
        for term in terms:
            fluxes[term.left] = fluxes.get(term.left, 0) + self._coefficient(term, time) * values[term.right]
        return np.ravel(sum(along_axes([table.T for table in self._side(left)], fluxes[left]) for left in fluxes))

    def __matmul__(self, vector: Array) -> Array:
        if self.steady is None or (len(self.shape) > 1 and self.steady.nnz > _FULL_ROW * self.size):
            return np.asarray(self.apply(self.problem.steady, 0.0, vector) - self._damping * vector)
        return super().__matmul__(vector)

    @cached_property
    def _projectors(self) -> list[Array]:
        return [table.T * np.sqrt(weights) for table, (_, weights) in zip(self._side(()), self._rules, strict=True)]

    def forcing(self, time: float) -> Array:
        assert self.problem.source is not None
        return along_axes(self._projectors, self.problem.source(self._points, time)).ravel()
