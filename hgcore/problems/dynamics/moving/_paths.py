"""Sample paths, which know nothing of the frame: plain ones for the bulk, and split ones for rare escapes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from hgcore._checks import Array
from hgcore.models._fields import degree_in_space, values_at
from hgcore.problems.dynamics._equations import Flow
from hgcore.problems.dynamics.moving._scales import Scales, slopes_at

# A step is this share of the fastest time scale, unless decay alone would then need more than the most steps.
_STEP, _FEWEST_STEPS, _MOST_STEPS = 0.2, 32, 500
_PATHS = 4096
# Split paths need shorter steps: far out, a long one carries nearly all of them back past several shells.
_SPLIT_STEP = 0.06
# The shells, in standard deviations, each of which keeps its number of split paths however little weight it has.
_SHELLS = np.array([1.5, 2, 2.5, *np.arange(3, 7, 0.35), 7.3, 7.8, 8.4, 9, 10, 11, 12.5, 14, 17, 20, 25, 35, 50, 100])
_IN_THE_CORE, _IN_ALL_SHELLS, _FEWEST_IN_A_SHELL = 300, 160, 10
# The start's tails are sampled evenly out to here.
_START_REACH = 8.5
# A path that leaves for infinity is counted at this many standard deviations.
LOST = 1e3


class Walker:
    """Heun's method, implicit in the drift's mean slope, so that a stiff variable keeps its right spread.

    It has weak order 2 for noise that does not depend on the state, and order 1 otherwise.
    """

    def __init__(self, flow: Flow, scales: Scales, times: Array) -> None:
        assert flow.diffusion is not None
        self.flow, self.scales, self.times, self.diffusion = flow, scales, times, flow.diffusion
        self._is_additive = not degree_in_space(flow.diffusion)

    def slopes(self, mean: Array, std: Array, time: float) -> Array:
        return slopes_at(self.flow.drift, mean, np.maximum(std, 1e-3 * self.scales.floor + 1e-9 * abs(mean)), time)

    def length(self, slopes: Array, time: float, share: float = _STEP) -> float:
        rates, begin = np.linalg.eigvals(slopes), self.times[0]
        time, end = time - begin, self.times[-1] - begin
        fastest = max(abs(rates).max(), share * _FEWEST_STEPS / end)
        # Steps that grow from a short one damp each stiff transient in passing.
        relaxed = max(share / fastest, min(end / _MOST_STEPS, time / 8))
        turning = max(abs(rates[abs(rates.imag) > -rates.real]).max(initial=0), 1e-300)
        early = max(time, self.times[1] - begin) / 8
        return float(min(relaxed, _STEP / turning, self.scales.longest_step / 4, early))

    def is_too_fast(self, rate: float) -> bool:
        """Whether its steps pass over that time scale."""
        return bool(rate * (self.times[-1] - self.times[0]) > _MOST_STEPS / 2)

    def stops(self) -> Iterator[tuple[float, bool]]:
        """The times that steps must end on, and whether each is a checkpoint."""
        breaks = self.scales.breaks
        for stop in np.union1d(self.times[1:], breaks[(breaks > self.times[0]) & (breaks < self.times[-1])]):
            yield float(stop), stop in self.times

    def step(self, x: Array, time: float, length: float, slopes: Array, normals: Array) -> Array:
        damping = np.linalg.inv(np.eye(len(x)) - length / 2 * slopes)
        before = values_at(self.flow.drift, x, time)
        middle = x[:, :1] if self._is_additive else x + damping @ before * (length / 2)
        squares = np.fmax(values_at(self.diffusion, middle, time + length / 2), 0)
        move = damping @ (length * before + np.sqrt(length * squares) * normals)
        after = values_at(self.flow.drift, x + move, time + length)
        return np.asarray(x + move + (length / 2 * damping) @ (after - before - slopes @ move))


def _next_time(time: float, length: float, stop: float) -> float:
    count = math.ceil((stop - time) / length)
    return stop if count <= 1 else time + (stop - time) / count


@dataclass(frozen=True, eq=False)
class Bulk:
    """At each checkpoint: the moments, the spread of a pair's mean, the change with steps twice as long, the paths."""

    mean: Array
    std: Array
    kurtosis: Array
    pair_std: Array
    step_error: Array
    lost: Array
    samples: list[Array]
    count: int = _PATHS


def _statistics(x: Array) -> Array:
    kept = x[:, np.isfinite(x).all(axis=0)]
    if not kept.size:
        return np.full((3, len(x)), math.nan)
    mean = kept.mean(axis=1)
    squares = (kept - mean[:, None]) ** 2
    variance = squares.mean(axis=1)
    return np.array([mean, np.sqrt(variance), ((squares / (variance[:, None] + 1e-300)) ** 2).mean(axis=1)])


def bulk(walker: Walker) -> Bulk:
    """Antithetic paths, at two lengths of step with the same noise."""
    start, random, time = walker.flow.initial, np.random.default_rng(1), 0.0

    def normals(rows: int) -> Array:
        half = random.standard_normal((rows, _PATHS // 2))
        return np.hstack([half, -half])

    fine = coarse = start.mean[:, None] + start.factor @ normals(start.rank)
    found, samples = [(_statistics(fine), _statistics(coarse), 0.0)], [fine]
    for stop, is_checkpoint in walker.stops():
        while time < stop:
            mean, std, _ = np.nan_to_num(_statistics(fine[:, :256]))
            slopes = walker.slopes(mean, std, time)
            later = _next_time(time, 2 * walker.length(slopes, time), stop)
            first, second, half = normals(len(fine)), normals(len(fine)), (later - time) / 2
            fine = walker.step(walker.step(fine, time, half, slopes, first), time + half, half, slopes, second)
            coarse, time = walker.step(coarse, time, 2 * half, slopes, (first + second) / math.sqrt(2)), later
        if is_checkpoint:
            found.append((_statistics(fine), _statistics(coarse), 1 - np.isfinite(fine).all(axis=0).mean()))
            samples.append(fine)
    short, long, lost = (np.array(column) for column in zip(*found, strict=True))
    pairs = np.array([_statistics(np.mean(np.hsplit(x, 2), axis=0))[1] for x in samples])
    return Bulk(short[:, 0], short[:, 1], short[:, 2], pairs, abs(short - long)[:, :2].max(axis=1), lost, samples)


def directions(covariance: Array, floor: Array, *, with_axes: bool) -> Array:
    """Rows that measure standard deviations along each variable, and if asked along the thin principal axes."""
    std = np.maximum(np.sqrt(abs(covariance.diagonal())), floor)
    if not with_axes:
        return np.diag(1 / std)
    values, axes = np.linalg.eigh(np.nan_to_num(covariance / np.outer(std, std)))
    is_thin = (values < 0.3) & (values > 1e-10)
    return np.vstack([np.diag(1 / std), (axes[:, is_thin] / np.sqrt(values[is_thin])).T / std])


@dataclass(frozen=True, eq=False)
class Tail:
    """Weighted paths at one time, and the weight of those that have left for infinity."""

    points: Array
    weights: Array
    lost: float


def _start_with_tails(flow: Flow, random: np.random.Generator) -> tuple[Array, Array]:
    """Half of the points are Gaussian. Each of the others is spread evenly along one direction."""
    start, count = flow.initial, _PATHS
    z = random.standard_normal((start.rank, count))
    if not start.rank:
        return np.repeat(start.mean[:, None], count, axis=1), np.full(count, 1 / count)
    spread = np.arange(count // 2)
    z[spread % start.rank, spread] = random.uniform(-_START_REACH, _START_REACH, len(spread))
    ratios = np.exp(logsumexp(z * z / 2, axis=0)) * math.sqrt(2 * math.pi) / (2 * _START_REACH * start.rank)
    weights = 1 / (1 + ratios)
    return start.mean[:, None] + start.factor @ z, weights / weights.sum()


def _copies(z: Array, weights: Array, least: float, random: np.random.Generator) -> tuple[Array, Array]:
    """Splits and thins the paths, without bias, to an equal number in each shell of each direction."""
    leading = abs(z).argmax(axis=0)
    farthest = z[leading, np.arange(len(leading))]
    shells = np.searchsorted(_SHELLS, abs(farthest))
    cells = np.where(shells, (2 * leading + (farthest > 0)) * (len(_SHELLS) + 1) + shells, 0)
    wanted = np.where(shells, max(_IN_ALL_SHELLS // (2 * len(z)), _FEWEST_IN_A_SHELL), _IN_THE_CORE)
    each = np.maximum(np.bincount(cells, weights)[cells] / wanted, least)
    # A path near its shell's weight is left alone, as needless copies only add noise.
    each = np.where((weights > each / 2) & (weights < 2 * each), weights, each)
    order = np.argsort(cells.astype(np.int32), kind="stable")
    counts = np.diff(np.floor(np.cumsum((weights / each)[order]) + random.random()), prepend=0).astype(int)
    chosen = np.repeat(order, counts)
    return chosen, each[chosen]


def tails(walker: Walker, least: float, points: Array | None = None, *, with_axes: bool) -> list[Tail]:
    """The weighted ensemble of Huber and Kim (1996), which follows probabilities down to `least`.

    It finds the ways out by itself, whether they lead to a well, a cycle or infinity. It begins with the
    flow's start, unless `points` are given.
    """
    random, time, lost = np.random.default_rng(2), float(walker.times[0]), 0.0
    if points is None:
        x, weights = _start_with_tails(walker.flow, random)
    else:
        x, weights = points, np.full(points.shape[1], 1 / points.shape[1])
    found = [Tail(x, weights, 0.0)]
    for stop, is_checkpoint in walker.stops():
        while time < stop and lost < 0.5:
            mean = x @ weights / weights.sum()
            apart = x - mean[:, None]
            covariance = apart * weights @ apart.T / weights.sum()
            floor = 1e-6 * walker.scales.floor + 1e-13 * abs(mean)
            z = directions(covariance, floor, with_axes=with_axes) @ apart
            chosen, weights = _copies(z, weights, least, random)
            std = np.sqrt(covariance.diagonal())
            slopes = walker.slopes(mean, std, time)
            later = _next_time(time, walker.length(slopes, time, _SPLIT_STEP), stop)
            x = walker.step(x[:, chosen], time, later - time, slopes, random.standard_normal((len(x), len(chosen))))
            middle = np.median(x[:, :_IN_THE_CORE], axis=1)
            reach = LOST * (std + walker.scales.unit + np.nan_to_num(abs(middle - mean)))
            is_kept = (abs(x - mean[:, None]) <= reach[:, None]).all(axis=0)
            time, lost, x, weights = later, lost + weights[~is_kept].sum(), x[:, is_kept], weights[is_kept]
        if is_checkpoint:
            found.append(Tail(x, weights, lost))
    return found
