"""The frames of constant Jacobian that are worth trying for a density: stated ones, and regressions on its cloud."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement, permutations

import numpy as np

from hgcore._checks import Array
from hgcore.algebra._real import RealPolynomial, monomial_key
from hgcore.frames._polynomial import PolynomialFrame
from hgcore.models._structure import sparsity
from hgcore.problems.posterior._potential import exact_potential
from hgcore.problems.posterior._reference import Reference

# Up to this many variables, each may depend linearly on all the earlier ones.
_DENSE_VARIABLES = 6
_MOST_FEATURES = 200
# A bend of less than this share of its variable's spread is the cloud's noise, and would only raise the degree.
_LEAST_BEND = 0.03
# Cubic bends are tried only if V then stays within this degree.
_LAST_DEGREE = 26


def stated_frame(reference: Reference, name: str) -> PolynomialFrame:
    """The paper's whitening by the prior, or the variables as written."""
    reduction, rows = reference.scaling, np.arange(reference.size)
    if name == "prior":
        return PolynomialFrame(name, rows, np.zeros(reference.size), math.sqrt(2) * reduction.root)
    return PolynomialFrame(name, rows, -reduction.prior.mean / reduction.prior.std, np.diag(1 / reduction.prior.std))


def _neighbours(reference: Reference) -> Array:
    """Which coordinates meet in a term of V."""
    joint, size = reference.statement.joint, reference.size
    if reference.degree is None:
        return np.ones((size, size), bool)
    rest = joint.terms.select(slice(-1, None))
    exponents = exact_potential(rest, [RealPolynomial.variable(j) for j in range(size)]).arrays(size)[0]
    pattern = sparsity(joint.terms, np.ones(size, bool))[:-1].astype(np.int64)
    return np.asarray((pattern.T @ pattern).toarray() + exponents.T @ exponents > 0)


def _orderings(neighbours: Array) -> list[list[int]]:
    """Every order of a few variables. For more, hubs first, which keeps a sparse model sparse."""
    size = len(neighbours)
    if size <= 3:
        return [list(order) for order in permutations(range(size))]
    graph, left, order = neighbours.copy(), list(range(size))[::-1], list[int]()
    while left:
        leaf = min(left, key=lambda j: graph[j, left].sum())
        left.remove(leaf)
        graph |= np.outer(graph[leaf], graph[leaf])
        order.insert(0, leaf)
    return [order, order[::-1] if neighbours.all() else [order[1], order[0], *order[2:]]]


def _parents(neighbours: Array, order: Sequence[int]) -> list[list[int]]:
    """The earlier variables that each one meets, once the later ones are integrated out."""
    graph = neighbours[np.ix_(order, order)].copy()
    parents = []
    for k in reversed(range(len(order))):
        parents.append(np.flatnonzero(graph[k, :k]).tolist())
        graph[:k, :k] |= np.outer(graph[k, :k], graph[k, :k])
    return parents[::-1]


def _regressed(reference: Reference, neighbours: Array, order: Sequence[int], degree: int) -> PolynomialFrame:
    """Each coordinate's weighted regression on the earlier variables; what is left of it is its own variable."""
    cloud, size = reference.whole_cloud, reference.size
    cloud = cloud[cloud.weights > 1e-12]
    weights, points = cloud.weights, cloud.points[list(order)]
    center, linear, z, bends = points @ weights, np.zeros((size, size)), np.zeros(points.shape), []
    for k, parents in enumerate(_parents(neighbours, order)):
        straight = list(range(k)) if size <= _DENSE_VARIABLES else parents
        bent = [m for d in range(2, degree + 1) for m in combinations_with_replacement(parents, d)]
        bent, offsets = bent if len(bent) <= _MOST_FEATURES else [], points[k] - center[k]
        while True:
            features = np.array([np.ones(len(weights)), *z[straight], *(z[list(m)].prod(axis=0) for m in bent)])
            values = np.linalg.lstsq(features * weights @ features.T, features @ (weights * offsets), rcond=1e-13)[0]
            left = offsets - values @ features
            spread, first = math.sqrt(weights @ left**2), 1 + len(straight)
            matters = np.abs(values[first:]) * np.sqrt(features[first:] ** 2 @ weights) > _LEAST_BEND * spread
            if matters.all():
                break
            bent = [monomial for monomial, kept in zip(bent, matters, strict=True) if kept]
        center[k] += values[0]
        linear[k, straight], linear[k, k] = values[1:first], math.sqrt(2) * spread
        z[k] = left / linear[k, k]
        keys = [monomial_key(np.bincount(monomial)) for monomial in bent]
        bends.append(RealPolynomial(dict(zip(keys, values[first:].tolist(), strict=True))))
    if degree == 1:
        return PolynomialFrame("affine", np.array(order), center, linear)
    return PolynomialFrame("polynomial", np.array(order), center, linear, tuple(bends))


def affine_frame(reference: Reference) -> PolynomialFrame:
    neighbours = _neighbours(reference)
    return _regressed(reference, neighbours, _orderings(neighbours)[0], 1)


def bent_frames(reference: Reference) -> Iterator[PolynomialFrame]:
    """Those of lower degree first."""
    neighbours = _neighbours(reference)
    for degree in (2, 3) if 3 * (reference.degree or 2) <= _LAST_DEGREE else (2,):
        for order in _orderings(neighbours):
            frame = _regressed(reference, neighbours, order, degree)
            if any(bend.degree == degree for bend in frame.bends):
                yield frame
