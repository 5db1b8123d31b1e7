"""Frames y = T(z) of constant Jacobian: affine, and triangular with polynomial bends."""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement, permutations

import numpy as np

from hgcore._checks import Array
from hgcore.algebra._real import RealPolynomial, monomial_key
from hgcore.frames._polynomial import PolynomialFrame
from hgcore.problems.inverse._modes import LaplaceFit
from hgcore.problems.inverse._points import gaussian_rule
from hgcore.problems.inverse._target import Target

_DENSE_VARIABLES = 6


def fixed_frame(target: Target, name: str) -> PolynomialFrame:
    """The paper's whitening by the prior, or the coordinates as written."""
    prior, rows = target.reduction.prior, np.arange(target.size)
    if name == "prior":
        return PolynomialFrame(name, rows, np.zeros(target.size), math.sqrt(2) * target.reduction.root)
    return PolynomialFrame(name, rows, -prior.mean / prior.std, np.diag(1 / prior.std))


def orderings(neighbours: Array) -> list[list[int]]:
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


def fit_frame(
    target: Target, mode: LaplaceFit, neighbours: Array, order: Sequence[int], degree: int
) -> PolynomialFrame | None:
    """Minimizes E[V(T(z))] - log det T' under the Gaussian, by Gauss-Newton steps from Laplace's frame."""
    size, start = target.size, PolynomialFrame.of_gaussian("", mode.center, mode.root, order)
    nodes, weights = gaussian_rule(size, 64 if target.model.cost > 1e-5 else 256 if size <= 3 else 1024)
    z = nodes / math.sqrt(2)
    owners, monomials = list[int](), list[tuple[int, ...]]()
    for k, parents in enumerate(_parents(neighbours, order)):
        own = [(), (k,), *((j,) for j in (range(k) if size <= _DENSE_VARIABLES else parents))]
        own += [m for d in range(2, degree + 1) for m in combinations_with_replacement(parents, d)]
        owners, monomials = owners + [k] * len(own), monomials + own
    if len(owners) > min(600, len(weights) * size // 4) and degree > 1:
        return None
    owner = np.array(owners)
    features = np.array([z[list(monomial)].prod(axis=0) for monomial in monomials])
    diagonal = np.array([monomial == (k,) for k, monomial in zip(owners, monomials, strict=True)])
    values = np.array([start.linear[k, m[0]] if len(m) == 1 else 0.0 for k, m in zip(owners, monomials, strict=True)])
    coordinate = np.array(order)[owner]
    spread = (coordinate == np.arange(size)[:, None]).astype(float)

    def points(parameters: Array) -> Array:
        return np.asarray(mode.center[:, None] + spread * parameters @ features)

    def objective(parameters: Array) -> float:
        if parameters[diagonal].min() <= 0:
            return math.inf
        return float(weights @ target.potential(points(parameters)) - np.log(parameters[diagonal]).sum())

    # Laplace's frame can be far too wide for a flat mode, or reach where the model is undefined.
    best, values = min(
        ((objective(values * 0.5**k), values * 0.5**k) for k in (0, 1, 3, 6, 12)), key=lambda pair: pair[0]
    )
    for _ in range(60 if best < math.inf else 0):
        steps = target.step * values[diagonal][np.argsort(order)]
        gradients, hessians = target.local(points(values), np.repeat(steps[:, None], len(weights), axis=1))
        units = steps[coordinate]
        gradient = (features * gradients.T[coordinate]) @ weights
        hessian = np.vstack(
            [features[owner == k] * weights @ (features * hessians[:, j].T[coordinate]).T for k, j in enumerate(order)]
        )
        barrier = np.where(diagonal, units / np.where(diagonal, values, 1), 0)
        hessian += np.diag(barrier**2 + 1e-12 * np.diag(hessian) + 1e-200)
        move = np.linalg.solve(hessian, barrier - gradient) * units
        trials = ((objective(values + length * move), length) for length in 0.4 ** np.arange(8))
        found, length = next((trial for trial in trials if trial[0] < best), (best, 0))
        gain, best, values = best - found, found, values + length * move
        if gain < 1e-5:
            break
    center, linear = mode.center[list(order)], np.zeros((size, size))
    bends: list[dict[int, float]] = [{} for _ in range(size)]
    for k, monomial, value in zip(owners, monomials, values.tolist(), strict=True):
        if not monomial:
            center[k] += value
        elif len(monomial) == 1:
            linear[k, monomial[0]] = value
        elif abs(value) > 1e-5 * values[diagonal][k]:
            bends[k][monomial_key(np.bincount(monomial))] = value
    if degree > 1 and not any(RealPolynomial(bend).degree == degree for bend in bends):
        return None
    name = "affine" if degree == 1 else "polynomial"
    return PolynomialFrame(
        name, np.array(order), center, linear, tuple(map(RealPolynomial, bends)) if degree > 1 else ()
    )
