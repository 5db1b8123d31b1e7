"""Logarithms taken from how a value is written, which stay exact where the value itself rounds to 0 or 1."""

from dataclasses import replace
from typing import Any

import numpy as np

from hgcore._checks import Array
from hgcore.models._graph import Graph
from hgcore.models._joint import JointBuilder
from hgcore.models._kernels import DIVIDE, EXP, SUM
from hgcore.models._symbolic import Symbolic, applied


def _operands(graph: Graph, rows: Array | None, operation: int, count: int) -> Array | None:
    """One row for each place, if all these rows are that operation on `count` operands."""
    if rows is None or (graph.operations[rows] != operation).any() or (np.diff(graph.starts)[rows] != count).any():
        return None
    return np.asarray(graph.operands[graph.starts[rows] + np.arange(count)[:, None]])


def _traced(builder: JointBuilder, graph: Graph, rows: Array) -> Symbolic:
    return applied(replace(graph, outputs=rows.ravel()).select(slice(None)), builder.inputs)


def logarithm(builder: JointBuilder, value: Symbolic) -> Any:
    """Of exp(x) it is x."""
    graph = builder.graph(value)
    exponents = _operands(graph, graph.outputs, EXP, 1)
    return np.log(value) if exponents is None else _traced(builder, graph, exponents)


def log_odds(builder: JointBuilder, chance: Symbolic) -> Symbolic | None:
    """The x of 1/(1 + exp(-x)) or exp(x)/(1 + exp(x)); None for a probability that is written otherwise."""
    graph = builder.graph(chance)
    if (quotient := _operands(graph, graph.outputs, DIVIDE, 2)) is None:
        return None
    above, below = quotient
    if (added := _operands(graph, below, SUM, 1)) is None or (exponent := _operands(graph, added[0], EXP, 1)) is None:
        return None
    if (graph.offsets[below] != 1).any() or (graph.weights[graph.starts[below]] != 1).any():
        return None
    if _operands(graph, above, SUM, 0) is not None and (graph.offsets[above] == 1).all():
        return -_traced(builder, graph, exponent)  # type: ignore[no-any-return]
    if (other := _operands(graph, above, EXP, 1)) is None or not _are_alike(graph, other[0], exponent[0]):
        return None
    return _traced(builder, graph, exponent)


def _are_alike(graph: Graph, first: Array, second: Array) -> bool:
    """Whether the two lists of rows are the same instructions on the same inputs."""
    counts = np.diff(graph.starts)
    while (differ := first != second).any():
        first, second = np.divmod(np.unique(first[differ] * len(graph) + second[differ]), len(graph))
        if (first < graph.inputs).any() or any(
            (x[first] != x[second]).any() for x in (graph.operations, counts, graph.offsets)
        ):
            return False
        sizes = counts[first]
        within = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        left, right = (np.repeat(graph.starts[rows], sizes) + within for rows in (first, second))
        if (graph.weights[left] != graph.weights[right]).any():
            return False
        first, second = graph.operands[left], graph.operands[right]
    return True
