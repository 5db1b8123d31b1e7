"""The law of one quantity, from weighted nodes at each of which it is Gaussian or certain."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, ndtr, ndtri

from hgcore._checks import Array

_BINS = 8192
# The quantity is smoothed in arcsinh(x / (this many spreads)), which leaves the bulk alone and draws heavy tails in.
_BULK = 2.0
# Weight this small, in all, is left off.
_NEGLIGIBLE = 1e-13
_GOLDEN = (math.sqrt(5) - 1) / 2
# Up to this skewness and excess kurtosis, the expansion of Cornish and Fisher is good to 1e-3 standard deviations.
_SKEW, _KURTOSIS = 0.15, 0.08


class Marginal(Protocol):
    def cdf(self, x: float) -> float: ...
    def density(self, x: Array) -> Array: ...
    def quantile(self, levels: Array) -> Array: ...


def bell(z: Array) -> Array:
    return np.asarray(np.exp(-np.square(np.clip(z, -40, 40)) / 2) / math.sqrt(2 * math.pi))


def weighted_quantiles(values: Array, weights: Array, levels: Sequence[float]) -> Array:
    order = np.argsort(values)
    sums = np.cumsum(weights[order])
    return np.asarray(np.interp(levels, (sums - weights[order] / 2) / sums[-1], values[order]))


@dataclass(frozen=True, eq=False)
class Tabulated:
    knots: Array
    densities: Array
    sums: Array

    def cdf(self, x: float) -> float:
        return float(np.interp(x, self.knots, self.sums, left=0, right=1))

    def density(self, x: Array) -> Array:
        return np.asarray(np.interp(x, self.knots, self.densities, left=0, right=0))

    def quantile(self, levels: Array) -> Array:
        return np.asarray(np.interp(levels, self.sums, self.knots))


@dataclass(frozen=True, eq=False)
class Gaussians:
    weights: Array
    mean: Array
    std: Array

    def cdf(self, x: float) -> float:
        return float(ndtr((x - self.mean) / self.std) @ self.weights)

    def density(self, x: Array) -> Array:
        parts = np.array_split(x.ravel(), 1 + x.size * len(self.mean) // 2**18)
        values = [bell((part[:, None] - self.mean) / self.std) @ (self.weights / self.std) for part in parts]
        return np.concatenate(values).reshape(x.shape)

    def quantile(self, levels: Array) -> Array:
        found = [mixture_quantiles(self.weights, self.mean[None], self.std[None], level) for level in levels.flat]
        return np.reshape(found, levels.shape)


def mixture_quantiles(weights: Array, mean: Array, std: Array, level: float) -> Array:
    """Of one mixture of Gaussians for each row: Newton's method on the normal score, inside a bracket."""
    if level > 0.5:
        return -mixture_quantiles(weights, -mean, std, 1 - level)
    score = ndtri(level)
    own = mean + score * std
    low, high, middle, scale = own.min(axis=1), own.max(axis=1), own[:, weights.argmax()], std[:, weights.argmax()]
    x, rows = middle.copy(), np.flatnonzero(high > low)
    for _ in range(200):
        if not len(rows):
            break
        z = (x[rows, None] - mean[rows]) / std[rows]
        found, density = ndtri(np.minimum(ndtr(z) @ weights, 1)), bell(z) / std[rows] @ weights
        low[rows], high[rows] = np.where(found < score, [x[rows], high[rows]], [low[rows], x[rows]])
        newton = x[rows] + (score - found) * bell(found) / density
        # Heavy tails make brackets of many orders of magnitude.
        angle = np.arcsinh((np.array([low[rows], high[rows]]) - middle[rows]) / scale[rows]).mean(axis=0)
        is_inside = (newton >= low[rows]) & (newton <= high[rows])
        x[rows] = np.where(is_inside, newton, middle[rows] + scale[rows] * np.sinh(angle))
        rows = rows[~(is_inside & (np.abs(found - score) < 1e-4))]
    return np.asarray(x)


@dataclass(frozen=True, eq=False)
class Blend:
    """Parts that may lie any number of their widths apart."""

    shares: Array
    parts: list[Marginal]

    def cdf(self, x: float) -> float:
        return float(self.shares @ [part.cdf(x) for part in self.parts])

    def density(self, x: Array) -> Array:
        return np.asarray(sum(share * part.density(x) for share, part in zip(self.shares, self.parts, strict=True)))

    def quantile(self, levels: Array) -> Array:
        own = np.array([part.quantile(np.append(levels, [0.25, 0.75])) for part in self.parts])
        accuracy = max(1e-7 * float((own[:, -1] - own[:, -2]).min()), 1e-300)

        def solved(level: float, low: float, high: float) -> float:
            if self.cdf(low) >= level or self.cdf(high) <= level:
                return low if self.cdf(low) >= level else high
            return float(brentq(lambda x: self.cdf(x) - level, low, high, xtol=accuracy, maxiter=1000, disp=False))

        found = [solved(level, own[:, k].min(), own[:, k].max()) for k, level in enumerate(levels.flat)]
        return np.reshape(found, levels.shape)


def shapes(weights: Array, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
    """For each row's mixture: the skewness, the excess kurtosis, and whether both are slight."""
    offsets = mean - (mean @ weights)[:, None]
    squares = offsets * offsets
    second = (squares + variance) @ weights
    skew = offsets * (squares + 3 * variance) @ weights / second**1.5
    kurtosis = (squares * (squares + 6 * variance) + 3 * variance * variance) @ weights / second**2 - 3
    return skew, kurtosis, (np.abs(skew) < _SKEW) & (np.abs(kurtosis) < _KURTOSIS)


def cornish_fisher(z: Array, skew: Array, kurtosis: Array) -> Array:
    """The standardized quantile at the normal score z."""
    return np.asarray(z + skew * (z * z - 1) / 6 + kurtosis * (z**3 - 3 * z) / 24 - skew**2 * (2 * z**3 - 5 * z) / 36)


def nearly_gaussian(mean: float, std: float, skew: Array, kurtosis: Array, bounds: Array) -> Tabulated:
    z = np.linspace(-6, 6, _BINS)
    x = cornish_fisher(z, skew, kurtosis)
    knots, densities = mean + std * x, bell(z) / np.gradient(x, z) / std
    return Tabulated(np.clip(knots, *bounds), densities, ndtr(z))


def _unbounded(x: Array, low: float, high: float) -> Array:
    if math.isinf(low) and math.isinf(high):
        return x
    above = 0.0 if math.isinf(low) else np.log(np.maximum(x - low, np.spacing(abs(low))))
    below = 0.0 if math.isinf(high) else np.log(np.maximum(high - x, np.spacing(abs(high))))
    return np.asarray(above - below)


def _bounded(v: Array, low: float, high: float) -> tuple[Array, Array]:
    """The inverse of `_unbounded`, and its derivative."""
    if math.isinf(low) and math.isinf(high):
        return v, np.ones(len(v))
    if math.isinf(low) or math.isinf(high):
        distance = np.exp(np.clip(v if math.isinf(high) else -v, -700, 700))
        return (low + distance if math.isinf(high) else high - distance), distance
    above, below = (high - low) * expit(v), (high - low) * expit(-v)
    return np.where(v < 0, low + above, high - below), np.maximum(above * expit(-v), 1e-300)


def _filtered(places: Array, weights: Array) -> tuple[Array, Array, float]:
    """The weight in each bin, with and without its noise; and the size of that noise.

    The spectrum of a smooth density falls until it meets the error of the rule. It is kept whole up to there, so the
    kernel is of infinite order (Politis 2003).
    """
    nearest = np.rint(places).astype(np.intp)
    offset = places - nearest
    splines = {-1: (0.5 - offset) ** 2 / 2, 0: 0.75 - offset**2, 1: (0.5 + offset) ** 2 / 2}
    raw = np.sum([np.bincount(nearest + shift, weights * share, _BINS) for shift, share in splines.items()], axis=0)
    k = np.arange(_BINS // 2 + 1)
    spectrum = np.fft.rfft(raw) / np.sinc(k / _BINS) ** 3
    power, starts = np.cumsum(np.abs(spectrum[::-1]) ** 2)[::-1], k[3 : _BINS // 4]
    ends = starts * 3 // 2 + 4
    noises = np.sqrt(np.maximum(power[starts] - power[ends], 0) / (ends - starts)) + 1e-9
    best = int((noises * np.sqrt(starts)).argmin())
    taper = np.clip((k - starts[best]) / (ends[best] - starts[best]), 0, 1)
    return np.fft.irfft(spectrum * np.cos(math.pi / 2 * taper) ** 2), raw, float(noises[best])


def _tail_sums(smooth: Array, raw: Array, noise: float) -> Array:
    """From the left. Where noise would swamp the smooth sums, the nodes are counted."""
    sums, counted = np.cumsum(smooth) - smooth / 2, np.cumsum(raw) - raw / 2
    first = int(np.searchsorted(counted, min(30 * noise, 0.01)))
    sums[:first] = counted[:first] * max(sums[first], 0) / counted[first]
    return np.asarray(sums)


def _reach_bound(distances: Array, densities: Array, sums: Array, noise: float) -> float:
    """Next to a bound the Jacobian magnifies noise, so the density becomes a power, in place. Returns its limit."""
    first = int(np.argmax(sums >= np.clip(3 * math.sqrt(noise), 1e-5, 0.01)))
    power = densities[first] * distances[first] / sums[first] - 1
    if power > 0.5:
        # A density that vanishes at the bound keeps ahead of the noise for longer.
        first = int(np.argmax(sums >= np.clip(100 * noise, 1e-6, sums[first])))
        power = max(densities[first] * distances[first] / sums[first] - 1, 0.5)
    if not distances[first] > 0:
        return float(densities[first])
    if abs(power) < 0.1:
        # It has a limit, and goes on to it along its chord.
        further = int(np.argmax(sums >= 3 * sums[first]))
        slope = (densities[further] - densities[first]) / max(distances[further] - distances[first], 1e-300)
        densities[:first] = np.maximum(densities[first] + slope * (distances[:first] - distances[first]), 0)
        return float(densities[0])
    tail = densities[first] * np.maximum(distances[:first] / distances[first], 1e-300) ** power
    densities[:first] = tail if power < 2 else np.minimum(densities[:first], tail)
    return 0.0 if power > 0 else float(densities[0])


def smoothed(values: Array, weights: Array, bounds: Array) -> Marginal:
    """From the nodes of a lattice, whose weights sum to 1."""
    low, high = bounds
    v = _unbounded(values, low, high)
    stride = 1 + len(v) // 20_000 * 2
    left, middle, right = weighted_quantiles(v[::stride], weights[::stride], [0.16, 0.5, 0.84])
    scale = _BULK * (right - left) / 2
    t = np.arcsinh((v - middle) / scale)
    if not scale > 0 or not np.ptp(t) > 0:
        place = values[[weights.argmax()]]
        return Gaussians(np.ones(1), place, np.spacing(np.abs(place)) + 1e-300)
    # The margins keep one end from wrapping round to the other.
    step = 1.25 * float(np.ptp(t)) / _BINS
    grid = t.min() + step * (np.arange(_BINS) - _BINS // 10)
    smooth, raw, noise = _filtered((t - grid[0]) / step, weights)
    below, above = _tail_sums(smooth, raw, noise), _tail_sums(smooth[::-1], raw[::-1], noise)[::-1]
    inside = slice(_BINS // 10 - 1, _BINS * 9 // 10 + 2)
    grid, below, above = grid[inside], below[inside], above[inside]
    knots, slopes = _bounded(middle + scale * np.sinh(grid), low, high)
    densities = np.maximum(smooth[inside], 0) / (step * scale * np.cosh(grid) * slopes)
    sums = np.maximum.accumulate(np.clip(np.where(below < 0.5, below, 1 - above), 0, 1))
    first, last = (knots[0], 0.0), (knots[-1], 0.0)
    if math.isfinite(low):
        first = low, _reach_bound(knots - low, densities, below, noise)
    if math.isfinite(high):
        last = high, _reach_bound(high - knots[::-1], densities[::-1], above[::-1], noise)
    return Tabulated(np.r_[first[0], knots, last[0]], np.r_[first[1], densities, last[1]], np.r_[0, sums, 1])


def of_nodes(weights: Array, mean: Array, variance: Array, bounds: Array, dimension: int) -> Marginal:
    """From a lattice in `dimension` variables, at whose nodes the quantity has that mean and variance."""
    used = (weights > _NEGLIGIBLE * weights.sum() / len(weights)) & np.isfinite(mean + variance)
    weights, mean, std = weights[used] / weights[used].sum(), mean[used], np.sqrt(variance[used])
    if not std.any():
        return smoothed(mean, weights, bounds)
    spread = np.ptp(weighted_quantiles(mean, weights, [0.16, 0.84])) / 2
    spacing = spread * np.clip(3 * (weights @ weights) ** (1 / max(dimension, 1)), 0.1, 0.7)
    if weights @ (std < spacing) < 1e-4:
        return Gaussians(weights, mean, np.maximum(std, 1e-300))
    # Gaussians that do not overlap would give a comb. Each becomes a trapezoidal rule, shifted unlike its neighbours'.
    z = np.arange(-5, 5) + (np.arange(len(mean)) * _GOLDEN % 1)[:, None]
    shares = bell(z) * weights[:, None]
    return smoothed((mean[:, None] + std[:, None] * z).ravel(), shares.ravel() / shares.sum(), bounds)
