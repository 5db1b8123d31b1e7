"""An operator as a sum of pieces, each of which involves few variables."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hgcore._checks import Array
from hgcore.algebra._differential import differential_terms
from hgcore.algebra._expansions import Monomial
from hgcore.models._fields import degree_in_space, values_at
from hgcore.models._graph import Graph
from hgcore.models._kernels import SUM
from hgcore.models._operators import Operator
from hgcore.models._structure import sparsity

# Up to this many variables, a potential that couples them is kept whole, so that its ceiling cannot open a false well.
_WHOLE = 3


class Summand(NamedTuple):
    """A weight times a function, which is a graph of [x, t] or the variables of a monomial."""

    weight: complex
    function: Graph | Monomial

    @property
    def degree(self) -> float:
        return len(self.function) if isinstance(self.function, tuple) else degree_in_space(self.function)

    @property
    def is_polynomial(self) -> bool:
        return self.degree < math.inf

    @property
    def variables(self) -> set[int]:
        if isinstance(self.function, tuple):
            return set(self.function)
        inputs = self.function.inputs
        return set(sparsity(self.function, np.arange(inputs) < inputs - 1).indices.tolist())

    def __call__(self, points: Array) -> Array:
        weight = self.weight if self.weight.imag else self.weight.real
        if isinstance(self.function, tuple):
            return np.asarray(weight * points[list(self.function)].prod(axis=0))
        return np.asarray(weight * values_at(self.function, points, 0.0)[0])


@dataclass(frozen=True, eq=False)
class Piece:
    """∂^left c(x) ∂^right. The coefficient depends on the variables `inside` alone."""

    left: Monomial
    right: Monomial
    inside: tuple[int, ...]
    summands: list[Summand]

    @property
    def orders(self) -> Monomial:
        return self.left + self.right

    @property
    def variables(self) -> tuple[int, ...]:
        return tuple(sorted({*self.inside, *self.orders})) or (0,)

    def __call__(self, points: Array) -> Array:
        """The coefficient, at points that are columns."""
        return np.asarray(sum(summand(points) for summand in self.summands))


def split(operator: Operator) -> list[Piece]:
    found: list[tuple[Monomial, Monomial, Summand]] = [
        ((), orders, Summand(value, powers))
        for (powers, orders), value in differential_terms(operator.polynomial, operator.size).items()
    ]
    for term in operator.terms:
        for row, unit in zip(term.coefficient.outputs, (1, 1j), strict=True):
            found += [(term.left, term.right, one) for one in _summands(term.coefficient, int(row), unit)]
    couples = any(len(one.variables) > 1 and not one.is_polynomial for _, _, one in found)
    groups: dict[tuple[Monomial, Monomial, tuple[int, ...]], list[Summand]] = {}
    for left, right, one in found:
        is_whole = couples and operator.size <= _WHOLE and not left + right
        inside = range(operator.size) if is_whole else sorted(one.variables)
        groups.setdefault((left, right, tuple(inside)), []).append(one)
    return [Piece(*key, summands) for key, summands in groups.items()]


def _summands(graph: Graph, row: int, weight: complex) -> Iterator[Summand]:
    waiting = {row: weight}
    while waiting:
        row = max(waiting)
        weight = waiting.pop(row)
        if graph.operations[row] != SUM:
            yield Summand(weight, replace(graph, outputs=np.array([row])).select(slice(None)))
            continue
        if graph.offsets[row]:
            yield Summand(weight * graph.offsets[row], ())
        for entry in range(graph.starts[row], graph.starts[row + 1]):
            operand = int(graph.operands[entry])
            waiting[operand] = waiting.get(operand, 0) + weight * graph.weights[entry]


def potential(pieces: list[Piece], points: Array) -> Array:
    """The part with no derivative; infinite where it is undefined."""
    values = sum((piece(points).real for piece in pieces if not piece.orders), np.zeros(points.shape[1]))
    return np.where(np.isnan(values), np.inf, values)


def along(point: Array, variable: int, positions: Array) -> Array:
    """The points of a line through `point`, as columns."""
    points = np.repeat(point[:, None], len(positions), axis=1)
    points[variable] = positions
    return points
