"""Sample paths, which know nothing of the frame: plain ones for the bulk, and split ones for rare escapes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgeev, dgesv

from hgcore._checks import Array
from hgcore._errors import ConvergenceError
from hgcore.models._fields import degree_in_space, depends_on_time
from hgcore.models._one_tile import quick_values
from hgcore.problems.dynamics._equations import Flow
from hgcore.problems.dynamics.moving._path_kernels import (
    fill_cells,
    fill_correction,
    fill_moments,
    fill_normals,
    fill_push,
    mark_within,
    resampled,
)
from hgcore.problems.dynamics.moving._scales import Scales, slopes_at

# A step is this share of the fastest time scale, unless decay alone would then need more than the most steps.
_STEP, _FEWEST_STEPS, _MOST_STEPS = 0.2, 32, 500
_PATHS = 4096
# Normal numbers are drawn so many at a time, which still fit the processor's cache.
_BLOCK = 50_000
# Split paths need shorter steps: far out, a long one carries nearly all of them back past several shells.
_SPLIT_STEP = 0.06
# The shells, in standard deviations, each of which keeps its number of split paths however little weight it has.
_SHELLS = np.array([1.5, 2, 2.5, *np.arange(3, 7, 0.35), 7.3, 7.8, 8.4, 9, 10, 11, 12.5, 14, 17, 20, 25, 35, 50, 100])
# Their edges are multiples of this, so that a table can stand for a search.
_GRAIN = 0.05
_SHELL_OF_GRAIN = np.searchsorted(_SHELLS, np.arange(_GRAIN / 2, _SHELLS[-1] + _GRAIN, _GRAIN))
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
        self._steady_noise: Array | None = None
        if self._is_additive and not depends_on_time(flow.diffusion):
            self._steady_noise = self._noise(flow.initial.mean[:, None], 0.0)
        self._identity, self._narrowest = np.eye(flow.size), 1e-3 * scales.floor

    def _noise(self, x: Array, time: float) -> Array:
        if self._steady_noise is not None:
            return self._steady_noise
        return np.sqrt(np.fmax(quick_values(self.diffusion, x, time), 0))

    def slopes(self, mean: Array, std: Array, time: float) -> Array:
        return slopes_at(self.flow.drift, mean, np.maximum(std, self._narrowest + 1e-9 * abs(mean)), time)

    def length(self, slopes: Array, time: float, share: float = _STEP) -> float:
        # LAPACK is called directly here and below, as NumPy's wrappers cost several times a small matrix's work.
        real, imaginary, *_ = dgeev(slopes, compute_vl=0, compute_vr=0)
        rates, begin = list(map(complex, real.tolist(), imaginary.tolist())), self.times.item(0)
        time, end = time - begin, self.times.item(-1) - begin
        fastest = max(*map(abs, rates), share * _FEWEST_STEPS / end)
        # Steps that grow from a short one damp each stiff transient in passing.
        relaxed = max(share / fastest, min(end / _MOST_STEPS, time / 8))
        turning = max([1e-300, *(abs(rate) for rate in rates if abs(rate.imag) > -rate.real)])
        early = max(time, self.times.item(1) - begin) / 8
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
        *_, damping, is_singular = dgesv(self._identity - length / 2 * slopes, self._identity)
        if is_singular:
            raise ConvergenceError("the sample paths grow too fast for their steps")
        before, push = quick_values(self.flow.drift, x, time), np.empty(x.shape)
        middle = x[:, :1] if self._is_additive else x + (length / 2 * damping) @ before
        fill_push(length, before, self._noise(middle, time + length / 2), normals, push)
        move = damping @ push
        moved = x + move
        # The correction is damping · (after - before - slopes · move) · length / 2, in which
        # damping · slopes · length / 2 = damping - 1 spares a product.
        fill_correction(length, before, quick_values(self.flow.drift, moved, time + length), move, moved, push)
        moved += np.matmul(damping, push, out=move)
        return np.asarray(moved)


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


class _Normals:
    """Standard normal numbers. They are drawn in blocks, as it is slow to hand a generator to a kernel."""

    def __init__(self, random: np.random.Generator) -> None:
        self._random, self._left = random, np.empty(0)

    def __call__(self, rows: int, count: int) -> Array:
        if (kept := len(self._left)) < rows * count:
            block = np.empty(max(_BLOCK, rows * count))
            block[:kept] = self._left
            fill_normals(self._random, block[kept:])
            self._left = block
        taken, self._left = self._left[: rows * count], self._left[rows * count :]
        return taken.reshape(rows, count)

    def antithetic(self, rows: int) -> Array:
        half = self(rows, _PATHS // 2)
        return np.concatenate([half, -half], axis=1)


def _moments(x: Array, weights: Array | None = None) -> Array:
    """The means and the standard deviations; without weights, of the paths that are finite."""
    found = np.empty((2, len(x)))
    weights = np.isfinite(x).all(axis=0).astype(float) if weights is None else weights
    fill_moments(np.ascontiguousarray(x), weights, found[0], found[1])
    return found


def _statistics(fine: Array, coarse: Array) -> tuple[Array, Array, Array, Array, Array, float]:
    """The figures of `Bulk` at one time."""
    weights = np.isfinite(fine).all(axis=0).astype(float)
    mean, std = moments = _moments(fine, weights)
    # The squares have mean 1, so their variance is the kurtosis less 1.
    kurtosis = 1 + _moments(((fine - mean[:, None]) * (1 / (std[:, None] + 1e-150))) ** 2, weights)[1] ** 2
    pair_std = _moments(fine[:, : _PATHS // 2] + fine[:, _PATHS // 2 :])[1] / 2
    return mean, std, kurtosis, pair_std, abs(moments - _moments(coarse)).max(axis=0), 1 - weights.sum() / _PATHS


def bulk(walker: Walker) -> Bulk:
    """Antithetic paths, at two lengths of step with the same noise."""
    start, normals, time = walker.flow.initial, _Normals(np.random.default_rng(1)), 0.0
    fine = coarse = start.mean[:, None] + start.factor @ normals.antithetic(start.rank)
    found, samples = [_statistics(fine, coarse)], [fine]
    for stop, is_checkpoint in walker.stops():
        while time < stop:
            mean, std = _moments(fine[:, :256])
            slopes = walker.slopes(mean, std, time)
            later = _next_time(time, 2 * walker.length(slopes, time), stop)
            first, second, half = normals.antithetic(len(fine)), normals.antithetic(len(fine)), (later - time) / 2
            fine = walker.step(walker.step(fine, time, half, slopes, first), time + half, half, slopes, second)
            coarse, time = walker.step(coarse, time, 2 * half, slopes, (first + second) * math.sqrt(0.5)), later
        if is_checkpoint:
            found.append(_statistics(fine, coarse))
            samples.append(fine)
    mean, std, kurtosis, pair_std, step_error, lost = (np.array(column) for column in zip(*found, strict=True))
    return Bulk(mean, std, kurtosis, pair_std, step_error, lost, samples)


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
    ratios = np.exp(z * z / 2).sum(axis=0) * math.sqrt(2 * math.pi) / (2 * _START_REACH * start.rank)
    weights = 1 / (1 + ratios)
    return start.mean[:, None] + start.factor @ z, weights / weights.sum()


def _cells(x: Array, weights: Array, mean: Array, std: Array, floor: Array, *, with_axes: bool) -> tuple[Array, int]:
    """The cell of each path, and the number of directions that they are measured along."""
    if with_axes:
        apart = x - mean[:, None]
        x = directions(apart * weights @ apart.T / weights.sum(), floor, with_axes=True) @ apart
        middle, unit = np.zeros(len(x)), np.ones(len(x))
    else:
        middle, unit = mean, np.maximum(std, floor)
    cells = np.empty(len(weights), np.int64)
    fill_cells(x, middle, _GRAIN * unit, _SHELL_OF_GRAIN, np.empty(len(weights)), cells)
    return cells, len(x)


def _copies(cells: Array, rows: int, weights: Array, least: float, random: np.random.Generator) -> tuple[Array, Array]:
    """Splits and thins the paths, without bias, to an equal number in each shell of each direction."""
    in_a_shell = max(_IN_ALL_SHELLS // (2 * rows), _FEWEST_IN_A_SHELL)
    wanted = np.full(2 * rows * (_SHELL_OF_GRAIN[-1] + 1), in_a_shell)
    wanted[0] = _IN_THE_CORE
    return resampled(cells, weights, wanted, least, random.random())


def _near(x: Array, mean: Array, unit: Array) -> Array:
    """Which paths have not left for infinity, after a step that began with that mean."""
    is_near = np.empty(x.shape[1], bool)
    mark_within(x, mean, LOST * unit, is_near)
    if not is_near.all():
        # The whole ensemble may have moved that far.
        movement = np.nan_to_num(abs(np.median(x[:, :_IN_THE_CORE], axis=1) - mean))
        mark_within(x, mean, LOST * (unit + movement), is_near)
    return is_near


def tails(walker: Walker, least: float, points: Array | None = None, *, with_axes: bool) -> list[Tail]:
    """The weighted ensemble of Huber and Kim (1996), which follows probabilities down to `least`.

    It finds the ways out by itself, whether they lead to a well, a cycle or infinity. It begins with the
    flow's start, unless `points` are given.
    """
    random, time, lost = np.random.default_rng(2), float(walker.times[0]), 0.0
    if points is None:
        x, weights = _start_with_tails(walker.flow, random)
    else:
        x, weights = np.ascontiguousarray(points), np.full(points.shape[1], 1 / points.shape[1])
    found, normals, finest = [Tail(x, weights, 0.0)], _Normals(random), 1e-6 * walker.scales.floor
    for stop, is_checkpoint in walker.stops():
        while time < stop and lost < 0.5:
            mean, std = _moments(x, weights)
            floor = finest + 1e-13 * abs(mean)
            cells, rows = _cells(x, weights, mean, std, floor, with_axes=with_axes)
            chosen, weights = _copies(cells, rows, weights, least, random)
            slopes = walker.slopes(mean, std, time)
            later = _next_time(time, walker.length(slopes, time, _SPLIT_STEP), stop)
            x = walker.step(x.take(chosen, axis=1), time, later - time, slopes, normals(len(x), len(chosen)))
            time, is_near = later, _near(x, mean, std + walker.scales.unit)
            if not is_near.all():
                lost, x, weights = lost + weights[~is_near].sum(), x.compress(is_near, axis=1), weights[is_near]
        if is_checkpoint:
            found.append(Tail(x, weights, lost))
    return found
