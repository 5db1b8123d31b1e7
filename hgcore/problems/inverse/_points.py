"""Fixed sets of points under the standard Gaussian."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from hgcore._checks import Array
from hgcore.hermite._projection import tensor_grid


@lru_cache(maxsize=16)
def _lattice(size: int, count: int) -> Array:
    """The best of a few Korobov lattices, by the usual weighted worst-case error."""
    steps = np.arange(count)
    kernel = 1 + 2 * np.pi**2 * ((steps / count) ** 2 - steps / count + 1 / 6) / size

    def multiples(generator: int) -> Array:
        return np.outer([pow(generator, j, count) for j in range(size)], steps) & (count - 1)

    candidates = 2 * np.random.default_rng(0).integers(count // 2, size=24) + 1
    return multiples(min(candidates.tolist(), key=lambda g: kernel[multiples(g)].prod(axis=0).sum())) / count


def uniform_points(size: int, count: int, seed: int) -> Array:
    """A randomly shifted lattice, one point per column; `count` is a power of two.

    SciPy's Sobol points would do as well, but importing scipy.stats takes longer than most solves.
    """
    return np.asarray(np.clip((_lattice(size, count) + np.random.default_rng(seed).random((size, 1))) % 1, 1e-16, None))


def normal_points(size: int, count: int, seed: int) -> Array:
    return np.asarray(ndtri(uniform_points(size, count, seed)))


@lru_cache(maxsize=16)
def gaussian_rule(size: int, count: int) -> tuple[Array, Array]:
    """About `count` nodes and their weights: Gauss-Hermite in few dimensions, else whitened lattice pairs."""
    if size <= 4:
        nodes, weights = roots_hermitenorm(min(16, max(5, int(count ** (1 / size)))))
        return tensor_grid(nodes, size), tensor_grid(weights / weights.sum(), size).prod(axis=0)
    half = normal_points(size, 1 << (max(count // 2, 4 * size) - 1).bit_length(), 0)
    points = np.hstack([half, -half])
    points = np.linalg.solve(np.linalg.cholesky(points @ points.T / points.shape[1]), points)
    return points, np.full(points.shape[1], 1 / points.shape[1])
