"""Polynomials that stand in for other functions, where a circuit needs them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm

from hgcore._checks import Array
from hgcore._errors import InputError
from hgcore.algebra._real import RealPolynomial
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._projection import tensor_grid
from hgcore.hermite._rules import normal_points
from hgcore.models._fields import degree_in_space, values_at
from hgcore.models._gaussian import lower_factor
from hgcore.models._graph import Graph
from hgcore.models._structure import polynomials, sparsity

# A higher degree costs a circuit dearly, and runs wild just outside the region that it was fitted in.
MOST_DEGREE = 10
_MOST_TERMS = 500
_TEST_POINTS = 4051


class Surrogate(NamedTuple):
    """One polynomial in z for each output. `error` is the largest root mean square error, over the output's spread."""

    polynomials: list[RealPolynomial]
    error: float


def _hermite_table(u: Array, degree: int) -> list[Array]:
    table = [np.ones(u.shape), u]
    for n in range(1, degree):
        table.append((u * table[n] - math.sqrt(n) * table[n - 1]) / math.sqrt(n + 1))
    return table


def _design(u: Array, rows: Array) -> Array:
    table = np.array(_hermite_table(u, int(rows.max())))
    return np.asarray(table[rows, np.arange(len(u))].prod(axis=1).T)


def _nodes(count: int) -> tuple[Array, Array]:
    if count > 3:
        points = normal_points(count, _TEST_POINTS, 1)
        return points, np.full(points.shape[1], 1 / points.shape[1])
    axis, weights = roots_hermitenorm({1: 60, 2: 30, 3: 16}[count])
    return tensor_grid(axis, count), tensor_grid(weights / weights.sum(), count).prod(axis=0)


def _composed(rows: Array, coefficients: Array, forms: list[RealPolynomial]) -> RealPolynomial:
    tables = []
    for form in forms:
        table = [RealPolynomial.of(1), form]
        for n in range(1, int(rows.max())):
            table.append((form * table[n] - table[n - 1] * math.sqrt(n)) / math.sqrt(n + 1))
        tables.append(table)
    kept = np.abs(coefficients) > 1e-12 * np.abs(coefficients).max()
    return RealPolynomial.sum(
        math.prod((table[n] for table, n in zip(tables, row, strict=True)), start=RealPolynomial.of(value))
        for row, value in zip(rows[kept], coefficients[kept], strict=True)
    )


def _fitted(
    graph: Graph, time: float, center: Array, matrix: Array, width: float, accuracy: float, most: int
) -> tuple[RealPolynomial, float]:
    """Of one output, in as many directions as it has variables."""
    used = np.unique(sparsity(graph, np.arange(graph.inputs) < len(center)).indices)
    root = lower_factor(matrix[used])

    def values(u: Array) -> Array:
        points = np.repeat(center[:, None], u.shape[1], axis=1)
        points[used] += width * root @ u
        return np.asarray(values_at(graph, points, time)[0])

    (nodes, weights), tests = _nodes(len(used)), normal_points(len(used), _TEST_POINTS, 0)
    known, truth = values(nodes), values(tests)
    is_known, is_tested = np.isfinite(known), np.isfinite(truth)
    if weights @ is_known < 0.5:
        raise InputError("a function is not defined in most of the frame, so no polynomial can stand for it")
    roots, best = np.sqrt(weights[is_known]), None
    for degree in range(1, most + 1):
        if best is not None and (best[2] <= accuracy or math.comb(len(used) + degree, degree) > _MOST_TERMS):
            break
        rows = HermiteBasis(len(used), degree).occupations
        found = np.linalg.lstsq(_design(nodes[:, is_known], rows) * roots[:, None], known[is_known] * roots)[0]
        misfit = _design(tests[:, is_tested], rows) @ found - truth[is_tested]
        error = float(np.sqrt(np.mean(misfit**2)) / max(truth[is_tested].std(), 1e-300))
        if best is None or error < best[2] / 1.2:
            best = rows, found, error
    assert best is not None
    forms = [RealPolynomial.affine(0, row) for row in np.linalg.solve(root, matrix[used]) / width]
    return _composed(best[0], best[1], forms), best[2]


def surrogate(
    graph: Graph,
    time: float,
    center: Array,
    matrix: Array,
    width: float = 1.0,
    accuracy: float = 1e-4,
    most: int = MOST_DEGREE,
) -> Surrogate:
    """A graph of [x, t] at one time, in z with x = center + matrix · z. It is exact for polynomials.

    Others are fitted by least squares for z normal with that `width`, at the lowest degree that meets the `accuracy`.
    """
    images = [RealPolynomial.affine(*row) for row in zip(center, matrix, strict=True)]
    if degree_in_space(graph) < math.inf:
        return Surrogate(polynomials(graph, [*images, RealPolynomial.of(time)]), 0.0)
    found, worst = [], 0.0
    for output in (graph.select(slice(k, k + 1)) for k in range(len(graph.outputs))):
        if degree_in_space(output) < math.inf:
            found += polynomials(output, [*images, RealPolynomial.of(time)])
            continue
        polynomial, error = _fitted(output, time, center, matrix, width, accuracy, most)
        found.append(polynomial)
        worst = max(worst, error)
    return Surrogate(found, worst)
