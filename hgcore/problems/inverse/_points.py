"""Fixed sets of points under the standard Gaussian."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from hgcore._checks import Array
from hgcore.hermite._projection import tensor_grid


@lru_cache(maxsize=64)
def uniform_points(size: int, count: int, seed: int) -> Array:
    """Scrambled Sobol points, one column each; `count` is a power of two."""
    from scipy.stats import qmc

    return np.asarray(qmc.Sobol(size, seed=seed).random(count).T + 2.0**-31)


def normal_points(size: int, count: int, seed: int) -> Array:
    return np.asarray(ndtri(uniform_points(size, count, seed)))


@lru_cache(maxsize=16)
def gaussian_rule(size: int, count: int) -> tuple[Array, Array]:
    """About `count` nodes and their weights: Gauss-Hermite in few dimensions, else whitened Sobol pairs."""
    if size <= 4:
        nodes, weights = roots_hermitenorm(min(16, max(5, int(count ** (1 / size)))))
        return tensor_grid(nodes, size), tensor_grid(weights / weights.sum(), size).prod(axis=0)
    half = normal_points(size, 1 << (max(count // 2, 4 * size) - 1).bit_length(), 0)
    points = np.hstack([half, -half])
    points = np.linalg.solve(np.linalg.cholesky(points @ points.T / points.shape[1]), points)
    return points, np.full(points.shape[1], 1 / points.shape[1])
