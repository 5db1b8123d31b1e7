"""Moments by grid quadrature, and a result's distance from them."""

import numpy as np

_POINTS = {1: 40_001, 2: 901, 3: 161}


def quadrature(potential, size, reach=7.0, points=None):
    """Mean, standard deviation and log integral of exp(-potential) on a cube."""
    axis = np.linspace(-reach, reach, points or _POINTS[size])
    grid = np.meshgrid(*[axis] * size, indexing="ij", sparse=True)
    values = potential(grid) + 0 * sum(grid)
    weights = np.exp(values.min() - values)
    marginals = [weights.sum(axis=tuple(set(range(size)) - {j})) / weights.sum() for j in range(size)]
    mean = np.array([marginal @ axis for marginal in marginals])
    std = np.sqrt([marginal @ (axis - center) ** 2 for marginal, center in zip(marginals, mean, strict=True)])
    return mean, std, np.log(weights.sum() * (axis[1] - axis[0]) ** size) - values.min()


def worst_error(result, mean, std):
    return float(np.max(np.maximum(abs(result.mean - mean), abs(result.std - std)) / std))
