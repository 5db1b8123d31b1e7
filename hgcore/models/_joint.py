"""A density over unbounded coordinates, as a graph: exp(-V) with V = ‖residuals‖²/2 + rest."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hgcore._checks import Array
from hgcore.models._graph import Graph
from hgcore.models._recording import External, flattened
from hgcore.models._symbolic import Symbolic, applied, symbolic, variables
from hgcore.models._tape import Tape


@dataclass(frozen=True, eq=False)
class Calls:
    """The external functions of a model. Their values follow the coordinates among the inputs of its graphs.

    Attributes:
        arguments: From the coordinates to the arguments of all the functions, one after another.
        counts: How many arguments each function takes.
    """

    arguments: Graph
    functions: tuple[External, ...]
    counts: tuple[int, ...]

    @property
    def cost(self) -> float:
        return sum(function.cost for function in self.functions)

    def completed(self, points: Array) -> Array:
        if not self.functions:
            return points
        parts = np.split(self.arguments(points), np.cumsum(self.counts)[:-1])
        return np.vstack([points, *(function(part) for function, part in zip(self.functions, parts, strict=True))])


@dataclass(frozen=True, eq=False)
class Joint:
    """The coordinates y are scaled so that a prior, where there is one, is roughly a standard normal.

    Attributes:
        terms: From y and the external values to the residuals and, last, the rest.
        parameters: From y to the user's parameters.
        names: Of the coordinates, for messages.
        is_plain: Which coordinates are their parameter, shifted and scaled, and affect no other.
        has_prior: Which coordinates have a proper prior.
        is_least_squares: Whether the data enter through residuals alone.
        is_normalized: Whether the integral of exp(-V) is the evidence.
    """

    terms: Graph
    parameters: Graph
    calls: Calls
    names: Callable[[int], str]
    is_plain: Array
    has_prior: Array
    is_least_squares: bool
    is_normalized: bool

    @property
    def size(self) -> int:
        return self.parameters.inputs

    @cached_property
    def notes(self) -> list[str]:
        return [note for function in self.calls.functions for note in function.notes]


class JointBuilder:
    """Collects coordinates and terms. Values may be numbers or traced arrays throughout."""

    def __init__(self) -> None:
        self.tape = Tape()
        self.is_least_squares = self.is_normalized = True
        self._coordinates: list[Array] = []
        self._parameters: list[Array] = []
        self._blocks: list[tuple[str, bool, bool]] = []
        self._residuals: list[Array] = [np.zeros(0, np.int64)]
        self._rest: list[Any] = [0.0]
        self._calls: list[tuple[External, Array, Array]] = []

    @property
    def has_calls(self) -> bool:
        return bool(self._calls)

    @property
    def inputs(self) -> Symbolic:
        """The coordinates and the external values so far."""
        return Symbolic(self.tape, self._inputs(True))

    def coordinates(self, count: int) -> Symbolic:
        """New coordinates. `name` must say next which parameters they stand for."""
        created = variables(self.tape, count)
        self._coordinates.append(created.rows.copy())
        return created

    def name(self, name: str, parameters: Symbolic, *, is_plain: bool, has_prior: bool) -> None:
        self._parameters.append(parameters.rows.ravel())
        self._blocks.append((name, is_plain, has_prior))

    def add(self, terms: Any) -> None:
        """Adds their sum to V."""
        self._rest.append(np.sum(terms))

    def add_normal(self, difference: Any, std: Any) -> Symbolic:
        """Adds the negative log densities of normal variables, and returns their residuals."""
        residuals = symbolic(self.tape, difference / std)
        self._residuals.append(residuals.rows.ravel())
        self.add(np.log(std) * (residuals.size / np.size(std)))
        self.add(residuals.size * math.log(2 * math.pi) / 2)
        return residuals

    def call(self, function: Graph | External, arguments: Any) -> Symbolic:
        """The function's values. An external one's arguments must not depend on the values of another."""
        given = flattened(self.tape, arguments)
        if isinstance(function, Graph):
            return applied(function, given)
        values = variables(self.tape, function.size)
        self._calls.append((function, given.rows, values.rows.copy()))
        return values

    def _inputs(self, with_calls: bool) -> Array:
        called = [values for _, _, values in self._calls] if with_calls else []
        return np.concatenate([np.zeros(0, np.int64), *self._coordinates, *called])

    def graph(self, outputs: Any) -> Graph:
        """From the coordinates and the external values to any values of the model."""
        return self.tape.graph(flattened(self.tape, outputs).rows, self._inputs(True))

    def typical(self, value: Any, coordinate: float = 0.0) -> Array:
        """A value that depends on parameters alone, with every coordinate at the same number."""
        if not isinstance(value, Symbolic):
            return np.asarray(value, float)
        graph = self.tape.graph(value.rows, self._inputs(True))
        return graph.at(np.full(graph.inputs, coordinate)).reshape(value.shape)

    def joint(self) -> Joint:
        rest = np.sum(flattened(self.tape, self._rest))
        terms = self.graph([Symbolic(self.tape, np.concatenate(self._residuals)), rest])
        own, sizes = self._inputs(False), [len(rows) for rows in self._coordinates]
        arguments = np.concatenate([np.zeros(0, np.int64), *(given for _, given, _ in self._calls)])
        calls = Calls(
            self.tape.graph(arguments, own),
            tuple(function for function, _, _ in self._calls),
            tuple(len(given) for _, given, _ in self._calls),
        )
        stems, is_plain, has_prior = zip(*self._blocks, strict=True)
        return Joint(
            terms,
            self.tape.graph(np.concatenate(self._parameters), own),
            calls,
            _Names(stems, np.cumsum([0, *sizes])),
            np.repeat(is_plain, sizes),
            np.repeat(has_prior, sizes),
            self.is_least_squares,
            self.is_normalized,
        )


@dataclass(frozen=True, eq=False)
class _Names:
    stems: tuple[str, ...]
    starts: Array

    def __call__(self, coordinate: int) -> str:
        block = int(np.searchsorted(self.starts, coordinate, side="right")) - 1
        first, last = self.starts[block : block + 2]
        return self.stems[block] if last - first == 1 else f"{self.stems[block]}[{coordinate - first}]"
