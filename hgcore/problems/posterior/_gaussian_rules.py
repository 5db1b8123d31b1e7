"""Rules under a standard normal in any number of variables, for the directions that were not expanded."""

import math
from collections import Counter
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import ndtri

from hgcore._checks import Array, require_memory
from hgcore.hermite._rules import gauss_hermite, lattice_size, uniform_points

# In more variables than this a lattice gains little on random points.
_LATTICE_VARIABLES = 32


def exact_count(size: int, degree: int) -> int:
    """A bound on the number of nodes of `exact_rule`."""
    return int(min((degree // 2 + 1) ** size, math.comb(2 * size + degree // 2, degree // 2)))


def exact_rule(size: int, degree: int) -> tuple[Array, Array]:
    """Nodes and weights for polynomials of that degree: Gauss's product rule, or Smolyak's if that is smaller."""
    level, count = degree // 2, exact_count(size, degree)
    require_memory(24 * size * count, "the polynomial has too many variables for its degree", "average over sample()")
    if not level or count == (level + 1) ** size:
        nodes, logs = gauss_hermite(size, level + 1) if level else (np.zeros((size, 1)), np.zeros(1))
        return nodes, np.exp(logs)
    all_nodes, all_weights = [], []
    for total in range(max(0, level - size + 1), level + 1):
        for raised in combinations_with_replacement(range(size), total):
            nodes, weights = np.zeros((size, 1)), np.ones(1)
            for axis, extra in Counter(raised).items():
                [line], logs = gauss_hermite(1, extra + 1)
                nodes = np.repeat(nodes, len(line), axis=1)
                nodes[axis], weights = np.tile(line, len(weights)), np.outer(weights, np.exp(logs)).ravel()
            all_nodes.append(nodes)
            all_weights.append(weights * (-1) ** (level - total) * math.comb(size - 1, level - total))
    return np.hstack(all_nodes), np.concatenate(all_weights)


def even_normals(groups: int, size: int, count: int, random: np.random.Generator) -> Array:
    """(group, variable, point): about `count` evenly spread points for each group, shifted independently."""
    if not size or count < 7 or size > _LATTICE_VARIABLES:
        return random.standard_normal((groups, size, max(count, 1) if size else 1))
    shifted = (uniform_points(size, lattice_size(count), 0) + random.random((groups, size, 1))) % 1
    return np.asarray(ndtri(np.maximum(shifted, 1e-16)))
