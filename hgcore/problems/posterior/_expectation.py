"""The average of any function of the parameters."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hgcore._checks import Array
from hgcore._errors import InputError, TooLargeError
from hgcore.models._graph import Graph
from hgcore.models._recording import BlackBox, record
from hgcore.models._structure import linear_front, row_degrees
from hgcore.problems.posterior._gaussian_rules import exact_count, exact_rule
from hgcore.problems.posterior._law import Forms, Law
from hgcore.problems.posterior._state_law import StateLaw

# Points for a function that is no polynomial, and the seconds and entries that they may take.
_POINTS, _LEAST_POINTS, _SECONDS, _ENTRIES = 1 << 19, 1 << 10, 1.0, 1 << 25
_LONGEST_SECONDS = 300.0


def _scattered(law: Law, function: Graph | BlackBox, forms: Forms) -> Array:
    count = max(_LEAST_POINTS, min(_POINTS, int(_SECONDS / function.cost), _ENTRIES // max(1, len(forms.constants))))
    sums = [_weighted(function(points), weights) for points, weights in law.scatter(forms, count)]
    return np.asarray(np.sum(sums, axis=0))


def _weighted(values: Array, weights: Array) -> Array:
    """A function may overflow or be undefined where there is next to no weight."""
    return np.asarray(np.where(np.isfinite(values) | (np.abs(weights) > 1e-16), values, 0) @ weights)


def _by_rule(law: Law, polynomial: Graph, forms: Forms) -> Array:
    total = np.zeros(len(polynomial.outputs))
    first = law.rule._replace(points=law.rule.points[:, :1], weights=np.ones(1))
    [(_, _, root)] = law.gaussians(first, forms)
    is_moving = root[0].any(axis=1)
    degree = int(row_degrees(polynomial, is_moving)[polynomial.outputs].max())
    count = exact_count(root.shape[2], degree)
    if count * len(law.rule.weights) > _LONGEST_SECONDS / (polynomial.cost + 1e-10 * root.size):
        raise TooLargeError("the polynomial has too many variables for its degree; average it over sample()")
    normals, shares = exact_rule(root.shape[2], degree)
    for weights, mean, root in law.gaussians(law.rule, forms, count):
        points = (mean + root @ normals).transpose(1, 0, 2).reshape(polynomial.inputs, len(weights) * len(shares))
        total += _weighted(polynomial(points), np.outer(weights, shares).ravel())
    return total


def _of_graph(law: Law, graph: Graph) -> Array:
    front = linear_front(graph)
    forms, inner = law.forms(front.forms), front.inner
    if not inner.inputs:
        return graph.at(np.zeros(graph.inputs))
    forms = forms._replace(constants=forms.constants + front.offsets)
    is_polynomial = row_degrees(inner, np.ones(inner.inputs))[inner.outputs] < math.inf
    values = np.empty(len(inner.outputs))
    if is_polynomial.any():
        polynomial = inner.select(is_polynomial)
        exact = law.average(polynomial, forms) if isinstance(law, StateLaw) else _by_rule(law, polynomial, forms)
        values[is_polynomial] = exact
    if not is_polynomial.all():
        values[~is_polynomial] = _scattered(law, inner.select(~is_polynomial), forms)
    for lacking, least in ((np.isnan(law.mean), 1), (~np.isfinite(law.std), 2)):
        if lacking.any():
            values[is_polynomial & (row_degrees(graph, lacking)[graph.outputs] >= least)] = math.nan
    return values


def expectation(law: Law, function: Callable[[Any], Any], typical: Array) -> Any:
    try:
        model = record(function, typical, "the function")
    except TooLargeError:
        model = BlackBox(function, typical, "the function", "it has many parameters")
    if isinstance(model, Graph):
        values = _of_graph(law, model)
    elif law.size**2 > _ENTRIES:
        raise InputError(
            f"a function of {law.size:,} parameters must be written with NumPy's functions and no branches; "
            "average any other over sample()"
        )
    else:
        values = _scattered(law, model, law.forms(law.units(np.arange(law.size))))
    return values if len(values) != 1 or np.ndim(function(typical.copy())) else float(values[0])
