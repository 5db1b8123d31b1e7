"""Where a function has its weight, found on points that depend on no frame."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import numpy as np
from scipy.special import logsumexp

from hgcore._checks import Array
from hgcore._errors import InputError
from hgcore.hermite._rules import normal_points

Function = Callable[[Array], Array]

_NEAREST, _FARTHEST = 1e-13, 1e13
# Lumps nearer than this many times the sum of their spreads are one part. Two Gaussians then meet at 1e-9.
_APART = 9
_MOST_LUMPS = 48
# Beyond this many variables, samples tell less about a lump's spread than its sections do.
_SAMPLED_SIZE = 12
_OFFSETS = np.geomspace(_NEAREST / 100, _FARTHEST, 200)
_NO_DECAY = "it does not decay, so it has no Hermite expansion"


@dataclass(frozen=True, eq=False)
class Part:
    """A lump of a function u: the mean and the standard deviations of |u|² over it, and the log of its ∫ |u|².

    Attributes:
        factor: A lower triangular root of the covariance of |u|².
    """

    mean: Array
    std: Array
    log_weight: float
    factor: Array

    def distances(self, points: Array) -> Array:
        """In standard deviations, of points that are columns."""
        return np.asarray(np.linalg.norm(np.linalg.inv(self.factor) @ (points - self.mean[:, None]), axis=0))


@dataclass(frozen=True, eq=False)
class Survey:
    """The lumps that lie apart from each other, the heaviest first; and whether u is real and of one sign.

    Attributes:
        reach: The function overflows, or was not tried, where a variable is larger than this.
        is_complete: False if there were more lumps than are followed.
    """

    parts: list[Part]
    is_positive: bool
    reach: float = _FARTHEST
    is_complete: bool = True


def within(function: Function, reach: float) -> Function:
    """The function, taken as zero beyond the reach."""

    def guarded(points: Array) -> Array:
        is_near = np.abs(points).max(axis=0) <= reach
        if is_near.all():
            return function(points)
        near = function(points[:, is_near]) if is_near.any() else np.zeros(0)
        values = np.zeros(len(is_near), near.dtype)
        values[is_near] = near
        return values

    return guarded


@lru_cache(maxsize=4)
def cloud(size: int, nearest: float, farthest: float) -> Array:
    """Points at all distances in that range, as columns. Many lie on the axes and diagonals, as spots often do."""
    if size == 1:
        radii = np.geomspace(nearest, farthest, 8000)
        return np.concatenate([radii, -1.001 * radii])[None]
    random, count = np.random.default_rng(0), min(40_000, 400_000 // size)
    directions, kinds = random.standard_normal((size, count)), np.arange(count) % 8
    directions[:, kinds == 0] = np.sign(directions[:, kinds == 0]) * (random.random((size, 1 + (count - 1) // 8)) < 0.7)
    directions[:, kinds == 1] *= np.arange(size)[:, None] == random.integers(size, size=(kinds == 1).sum())
    directions[:, kinds == 2] *= (nearest / farthest) ** (0.7 * random.random((size, (kinds == 2).sum())))
    directions[:, 3::64] = np.sign(directions[0, 3::64])
    directions[0, ~directions.any(axis=0)] = 1
    return np.asarray(directions / np.abs(directions).max(axis=0) * np.geomspace(nearest, farthest, count))


def _logs(values: Array) -> Array:
    """Values about to underflow have lost their digits, and count as zero."""
    sizes = np.abs(values)
    return np.log(sizes, out=np.full(sizes.shape, -math.inf), where=sizes > 1e-305)


def _reach(function: Function, points: Array) -> float:
    """A formula such as exp(-x²) cosh(x) overflows long after it has decayed."""
    radii = np.abs(points).max(axis=0)

    def fails(radius: float) -> bool:
        try:
            return not np.isfinite(within(function, radius)(points)).all()
        except InputError:
            return True

    if not fails(_FARTHEST):
        return _FARTHEST
    tried = np.geomspace(_NEAREST, _FARTHEST, 256).tolist()
    reach = tried[max(bisect_left(tried, True, key=fails) - 2, 0)]
    logs = _logs(within(function, reach)(points)) if not fails(reach) else np.full(len(radii), -math.inf)
    edge = logs[radii > reach / 1.3].max()
    if edge > logs.max() - 20 and edge > logs[radii < reach / 3].max(initial=-math.inf) + 20 > -math.inf:
        raise InputError(_NO_DECAY)
    if not edge < logs.max() - 20:
        function(points)
        raise InputError("it is not finite everywhere")
    return float(reach)


def _section(function: Function, point: Array, axis: int) -> tuple[float, float]:
    """The highest place along an axis that no deep valley parts from the point, and the lump's width there."""
    points = np.repeat(point[:, None], 2 * len(_OFFSETS) + 1, axis=1)
    points[axis] += np.concatenate([[0], _OFFSETS, -_OFFSETS])
    logs = _logs(function(points))
    sides, places = logs[1:].reshape(2, -1), points[axis, 1:].reshape(2, -1)
    is_past = np.maximum.accumulate(sides < np.maximum(np.maximum.accumulate(sides, axis=1), logs[0]) - 3, axis=1)
    if not is_past[:, -2].all():
        raise InputError(_NO_DECAY)
    ends = places[[0, 1], is_past.argmax(axis=1)]
    inside = np.where(is_past, -math.inf, sides)
    best = places.flat[inside.argmax()] if inside.max() > logs[0] + 1e-3 else point[axis]
    return float(best), float(ends[0] - ends[1]) / 8


@lru_cache(maxsize=4)
def _samples(size: int) -> tuple[Array, Array]:
    """Points around a lump of unit spread, and the log of the volume that each stands for."""
    widths = 1 + np.array([0.1, 0.5, 1.5]) / math.sqrt(size)
    z = np.hstack([width * normal_points(size, 521 if size == 1 else 2017, k) for k, width in enumerate(widths)])
    drawn = logsumexp(-(z * z).sum(axis=0) / 2 / widths[:, None] ** 2 - size * np.log(widths[:, None]), axis=0)
    return z, size * math.log(2 * math.pi) / 2 - drawn - math.log(z.shape[1] / len(widths))


def _lump(function: Function, point: Array) -> Part:
    """Climbs along the axes, and then lets weighted samples settle on the moments."""
    mean, std, size = point.copy(), np.ones(len(point)), len(point)
    for _ in range(8):
        before = mean.copy()
        for j in range(size):
            mean[j], std[j] = _section(function, mean, j)
        if (abs(mean - before) <= 0.3 * std).all():
            break
    factor, (z, volumes) = np.diag(std), _samples(size)
    log_weight = 2 * _logs(function(mean[:, None]))[0] + np.log(math.sqrt(2 * math.pi) * std).sum()
    settled = 0
    for _ in range(60 if size <= _SAMPLED_SIZE else 0):
        logs = 2 * _logs(function(mean[:, None] + factor @ z)) + volumes
        if logs.max() == -math.inf:
            break
        weights = np.exp(logs - logs.max())
        log_weight = logs.max() + math.log(weights.sum()) + np.log(np.diag(factor)).sum()
        weights /= weights.sum()
        shift = z @ weights
        # Few effective samples must not collapse the spread.
        covariance = (z - shift[:, None]) * weights @ (z - shift[:, None]).T + (weights @ weights) ** 2 * np.eye(size)
        step = np.linalg.cholesky(covariance + 1e-6 * np.eye(size))
        mean, factor = mean + factor @ shift, factor @ step
        if np.abs(factor).max() > min(1e5 * std.max(), _FARTHEST / 30):
            raise InputError(_NO_DECAY)
        settled += max(np.abs(shift).max(), np.abs(step - np.eye(size)).max()) < 0.03 * size
        if settled == 2:
            break
    return Part(mean, np.linalg.norm(factor, axis=1), float(log_weight), factor)


def joined(parts: list[Part]) -> Part:
    """The moments of lumps together."""
    logs = np.array([part.log_weight for part in parts])
    shares = np.exp(logs - logsumexp(logs))
    mean = shares @ np.array([part.mean for part in parts])
    columns = [
        math.sqrt(share) * np.column_stack([part.factor, part.mean - mean])
        for share, part in zip(shares, parts, strict=True)
    ]
    factor = np.asarray(np.linalg.qr(np.hstack(columns).T, mode="r")).T
    factor = factor * np.sign(np.diag(factor))
    return Part(mean, np.linalg.norm(factor, axis=1), float(logsumexp(logs)), factor)


def _separation(one: Part, other: Part) -> float:
    """The distance over the sum of the two spreads along it."""
    first, second = one.distances(other.mean[:, None])[0], other.distances(one.mean[:, None])[0]
    return float(first * second / (first + second)) if first else 0.0


def _merged(lumps: list[Part]) -> list[Part]:
    labels = np.arange(len(lumps))
    for i, j in combinations(range(len(lumps)), 2):
        if _separation(lumps[i], lumps[j]) < _APART:
            labels[labels == labels[j]] = labels[i]
    parts = [joined([lumps[k] for k in np.flatnonzero(labels == label)]) for label in np.unique(labels)]
    return sorted(parts, key=lambda part: -part.log_weight)


def _unexplained(function: Function, lumps: list[Part], points: Array, logs: Array) -> tuple[Array, Array]:
    """The points that are on no lump's tail: there, the function is higher somewhere on the way to the lump."""
    distances = np.array([lump.distances(points) for lump in lumps])
    is_left = (distances.min(axis=0) > 5 + math.sqrt(len(points))) & (logs > -math.inf)
    centers = np.array([lump.mean for lump in lumps]).T[:, distances.argmin(axis=0)]
    for share in (0.47, 0.61, 0.73, 0.83):
        if is_left.any():
            inner = centers[:, is_left] + share * (points - centers)[:, is_left]
            is_left[is_left] = _logs(function(inner)) < logs[is_left]
    return points[:, is_left], logs[is_left]


def _is_positive(values: Array) -> bool:
    return not np.iscomplexobj(values) and bool(values.min() >= -1e-12 * values.max())


def survey(function: Function, size: int) -> Survey:
    """A function that is zero wherever it was tried has no parts. One that does not decay is refused."""
    points = np.hstack([cloud(size, _NEAREST, _FARTHEST), cloud(size, 0.1, 3000)])
    reach = _reach(function, points)
    function = within(function, reach)
    values = function(points)
    logs, radii, is_positive = _logs(values), np.abs(points).max(axis=0), _is_positive(values)
    if logs.max() == -math.inf:
        return Survey([], True, reach)
    shells = 2 * logs + size * np.log(radii)
    if shells[radii > _FARTHEST / 10].max() > shells.max() - 7:
        raise InputError(_NO_DECAY)
    lumps: list[Part] = []
    for _ in range(_MOST_LUMPS):
        seed = points[:, logs.argmax()]
        lump = _lump(function, seed)
        is_new = all(_separation(lump, known) > 0.3 for known in lumps)
        if is_new:
            lumps.append(lump)
            is_positive &= _is_positive(function(lump.mean[:, None] + lump.factor @ _samples(size)[0]))
        else:
            # A ripple on a known lump's tail: its neighbours would lead there too.
            is_far = np.linalg.norm((points - seed[:, None]) / lump.std[:, None], axis=0) > (
                np.linalg.norm((seed - lump.mean) / lump.std) / 3
            )
            points, logs = points[:, is_far], logs[is_far]
        if is_new and len(lumps) == 1:
            around = lump.mean[:, None] + lump.factor @ cloud(size, 3, 5000)
            points, logs = np.hstack([points, around]), np.append(logs, _logs(function(around)))
        points, logs = _unexplained(function, lumps, points[:, logs > -math.inf], logs[logs > -math.inf])
        if not len(logs):
            break
    return Survey(_merged(lumps), is_positive, reach, not len(logs))
