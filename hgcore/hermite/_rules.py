"""Quadrature rules in many variables: Gauss-Hermite products, and randomly shifted lattices with heavy tails."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from hgcore._checks import Array, require_memory

# Primes near the powers of two, for lattices.
_PRIMES = (7, 13, 31, 61, 127, 257, 521, 1009, 2017, 4051, 8191, 16381, 32401, 65537, 131041, 259201, 525001, 1053697)
LARGEST_LATTICE = _PRIMES[-1]
# The most entries in a table of control variates.
_MOST_CALIBRATED = 4e7
_WIDENINGS, _HEAVINESSES = (1, 1.3, 1.8, 2.5), (0, 0.2, 0.45)


@lru_cache(maxsize=64)
def gauss_hermite(size: int, count: int, floor: float = 0.0) -> tuple[Array, Array]:
    """The product rule of `count` nodes an axis under the standard normal, without nodes of weight below `floor`.

    Nodes are columns. The weights come as logarithms.
    """
    axis, weights = roots_hermitenorm(count)
    used = weights > 0
    axis, logs = axis[used], np.log(weights[used] / weights.sum())
    nodes, log_weights = np.zeros((0, 1)), np.zeros(1)
    for _ in range(size):
        require_memory(32 * size * len(log_weights) * count, "the quadrature rule is too large", "use fewer variables")
        sums = log_weights[:, None] + logs
        old, new = np.nonzero(sums >= math.log(floor) if floor else np.isfinite(sums))
        nodes, log_weights = np.vstack([nodes[:, old], axis[new]]), sums[old, new]
    return nodes, log_weights


def lattice_size(count: float) -> int:
    """The number of points of the lattice nearest to that count."""
    return min(_PRIMES, key=lambda prime: abs(math.log(prime / count)))


def _powers(base: int, prime: int) -> Array:
    powers = np.ones(1, np.int64)
    while len(powers) < prime - 1:
        powers = np.append(powers, powers * pow(base, len(powers), prime) % prime)
    return powers[: prime - 1]


@lru_cache(maxsize=64)
def _generating_vector(size: int, prime: int) -> Array:
    """Component by component, each minimizing the worst-case error, by the FFT of Nuyens and Cools (2006)."""
    factors = {q for p in range(1, math.isqrt(prime) + 1) if (prime - 1) % p == 0 for q in (p, (prime - 1) // p)}
    root = next(g for g in range(2, prime) if all(pow(g, (prime - 1) // q, prime) != 1 for q in factors if q > 1))
    powers = _powers(root, prime)
    kernel = 2 * math.pi**2 * ((powers / prime) ** 2 - powers / prime + 1 / 6)
    spectrum, product, chosen = np.fft.rfft(kernel), np.ones(prime - 1), []
    for k in range(size):
        errors = np.fft.irfft(spectrum * np.fft.rfft(product).conj(), prime - 1)
        chosen.append(int(errors.argmin()) if k else 0)
        product *= 1 + min(0.5, 1 / size) * np.roll(kernel, -chosen[-1])
    return np.asarray(powers[chosen])


def uniform_points(size: int, count: int, seed: int) -> Array:
    """A randomly shifted lattice of about `count` points in the unit cube, one point per column.

    Where the integrand vanishes towards the cube's faces, its error falls faster than that of Sobol points.
    """
    prime = lattice_size(count)
    points = np.outer(_generating_vector(size, prime), np.arange(prime)) % prime / prime
    return np.asarray(np.clip((points + np.random.default_rng(seed).random((size, 1))) % 1, 1e-16, None))


def normal_points(size: int, count: int, seed: int) -> Array:
    return np.asarray(ndtri(uniform_points(size, count, seed)))


def calibrated(z: Array, log_volumes: Array) -> Array:
    """The volumes, changed a little so that they integrate a standard normal times any quadratic exactly.

    These are control variates: for a density that is nearly Gaussian, only its departure is left to chance.
    They cause a bias, which is below the scatter only with enough points. Fewer keep their volumes.
    """
    size, count = z.shape
    first, second = np.triu_indices(size)
    if not (1 + size + len(first)) ** 2 / 2 <= count <= _MOST_CALIBRATED / len(first):
        return log_volumes
    weights = np.exp(log_volumes - (z * z).sum(axis=0) / 2 - size * math.log(2 * math.pi) / 2)
    controls = np.vstack([np.ones(count), z, z[first] * z[second]]) * weights
    lacking = np.concatenate([[1], np.zeros(size), first == second]) - controls.sum(axis=1)
    controls -= controls.mean(axis=1, keepdims=True)
    changes = np.linalg.lstsq(controls @ controls.T, lacking)[0] @ controls
    return np.asarray(log_volumes + np.log1p(changes)) if changes.min() > -0.9 else log_volumes


@dataclass(frozen=True)
class HeavyTails:
    """Independent variables scale · sinh(heaviness · L) / heaviness, for logistic L.

    Their tails are those of a Student t with 1 / heaviness degrees of freedom, and both their quantiles and their
    density have closed forms. Each parameter is a number, or a column with an entry for each variable.
    """

    scale: float | Array
    heaviness: float | Array

    def points(self, size: int, count: int, seed: int) -> Array:
        uniform = uniform_points(size, count, seed)
        return np.asarray(self.scale * np.sinh(self.heaviness * np.log(uniform / (1 - uniform))) / self.heaviness)

    def log_density(self, points: Array) -> Array:
        return np.asarray(self.log_densities(points).sum(axis=0))

    def log_densities(self, points: Array) -> Array:
        """Of each variable by itself."""
        stretched = self.heaviness * points / self.scale
        logistic = np.abs(np.arcsinh(stretched)) / self.heaviness
        return np.asarray(-logistic - np.log((1 + np.exp(-logistic)) ** 2 * np.sqrt(1 + stretched**2) * self.scale))

    def adapted(self, points: Array, influences: Array, least: "HeavyTails") -> "HeavyTails":
        """For each variable, the tails that would have given these points' influences the least variance.

        None is lighter than `least`: what the points have not shown must not be looked at less.
        """
        squares = (influences / influences.max()) ** 2
        points, squares = points[:, squares > 1e-12], squares[squares > 1e-12]
        options = [(wider, heavier) for wider in _WIDENINGS for heavier in _HEAVINESSES]
        table = np.array([(np.max(least.scale) * a, max(np.max(least.heaviness), b)) for a, b in options])
        own = self.log_densities(points)
        variances = [np.exp(own - HeavyTails(*option).log_densities(points)) @ squares for option in table]
        chosen = table[np.argmin(variances, axis=0)]
        return HeavyTails(chosen[:, :1], chosen[:, 1:])
