"""The independent check: importance sampling of the true density. It never supplies a moment.

The same points are weighted once by the true density and once by the state's. Only the difference is used,
so the sampling noise shrinks with the state's error instead of setting a floor under it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import gammaincinv, ndtri

from hgcore._checks import Array
from hgcore.frames._polynomial import PolynomialFrame
from hgcore.problems.inverse._modes import LaplaceFit, laplace_fits
from hgcore.problems.inverse._points import uniform_points
from hgcore.problems.inverse._target import Target

_REPLICAS = 8
_PATCHES = 8


def _freedom(size: int) -> int:
    return 4 if size <= 4 else size


@lru_cache(maxsize=64)
def _student_points(size: int, count: int) -> Array:
    """(size, replica, count) heavy-tailed points; each replica is shifted on its own."""
    uniform = np.stack([uniform_points(size + 1, count, 10 + k) for k in range(_REPLICAS)], axis=1)
    half = _freedom(size) / 2
    return np.asarray(ndtri(uniform[1:]) / np.sqrt(gammaincinv(half, uniform[0]) / half))


@dataclass(frozen=True, eq=False)
class _Source:
    """A Student t density around a fit, in y or in a frame's z."""

    fit: LaplaceFit
    count: int
    frame: PolynomialFrame | None = None

    def points(self) -> Array:
        standard = _student_points(len(self.fit.center), self.count)
        flat = self.fit.center[:, None] + self.fit.root @ standard.reshape(len(standard), -1)
        return (self.frame(flat) if self.frame else flat).reshape(standard.shape)

    def log_density(self, points: Array) -> Array:
        size, freedom = len(points), _freedom(len(points))
        distances = self.fit.distances(self.frame.inverse(points) if self.frame else points)
        constant = math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2) - size / 2 * math.log(freedom * math.pi)
        volume = self.fit.log_volume + (self.frame.log_jacobian if self.frame else 0)
        return np.asarray(
            constant + math.log(self.count) - volume - (freedom + size) / 2 * np.log1p(distances / freedom)
        )


@dataclass(frozen=True, eq=False)
class Sample:
    """Points (K, n), replica by replica, with the log of the true density and of the density drawn from."""

    points: Array
    log_true: Array
    log_drawn: Array

    def weights(self, log_density: Array | None = None) -> Array:
        logs = (self.log_true if log_density is None else log_density) - self.log_drawn
        weights = np.exp(logs - max(logs.max(), -1e300))
        return np.asarray(weights / max(weights.sum(), 1e-300))

    def moments(self) -> tuple[Array, Array]:
        """The true density's mean, and a factor of its covariance."""
        weights = self.weights()
        mean = self.points @ weights
        return mean, (self.points - mean[:, None]) * np.sqrt(weights)

    def compare(self, log_density: Array, mean: Array, covariance: Array, mixed: bool) -> tuple[float, float]:
        """The largest error of that density's means and standard deviations, and with three standard errors added.

        With `mixed`, in any direction; otherwise along the coordinates.
        """
        scales = np.sqrt(np.diag(covariance))
        white = (self.points - mean[:, None]) / scales[:, None]
        if mixed:
            white = np.linalg.solve(
                np.linalg.cholesky(covariance / np.outer(scales, scales) + 1e-15 * np.eye(len(mean))), white
            )
        white = np.clip(white, -1e100, 1e100).reshape(len(mean), _REPLICAS, -1).transpose(1, 0, 2)
        true, own = (self.weights(logs).reshape(_REPLICAS, 1, -1) * _REPLICAS for logs in (None, log_density))
        excess, masses = white * (true - own), (true - own).sum(axis=2)
        first = excess.sum(axis=2)
        second = excess @ white.transpose(0, 2, 1) - masses[:, :, None] * np.eye(len(mean))
        # The unit is the smaller of the two standard deviations.
        unit = math.sqrt(np.clip(1 + (np.diag(second.mean(axis=0)) - first.mean(axis=0) ** 2).min(), 1e-12, 1))
        sizes = []
        for sigmas in (0, 3):
            shift, stretch = (
                np.abs(x.mean(axis=0)) + sigmas * x.std(axis=0, ddof=1) / _REPLICAS**0.5 for x in (first, second)
            )
            moved = float(np.linalg.norm(shift) if mixed else shift.max())
            widened = float(np.linalg.norm(stretch, 2) if mixed else np.diag(stretch).max())
            sizes.append(max(moved, math.sqrt(1 + widened + moved**2) - 1) / unit)
        return sizes[0], sizes[1]

    def log_integral(self, log_density: Array) -> tuple[float, float]:
        """log ∫ exp(-V) and its standard error, with a normalized density as the control variate."""
        top = float((self.log_true - self.log_drawn).max())
        true, own = (
            np.exp(logs - self.log_drawn).reshape(_REPLICAS, -1).sum(axis=1)
            for logs in (self.log_true - top, log_density)
        )
        options = [true, true - (own - 1) * true.mean()]
        best = min(options, key=np.std) if abs(own.mean() - 1) < 0.1 else true
        return top + math.log(best.mean()), float(best.std(ddof=1) / best.mean() / _REPLICAS**0.5)


class ImportanceSampler:
    """Covers the modes found, the prior, and patches added wherever a first sample had too little weight."""

    def __init__(self, target: Target, modes: Sequence[LaplaceFit]) -> None:
        self._target = target
        cheap = target.model.cost < 2e-6
        self._unit = 32 if not cheap else 64 if target.size <= 2 else 128
        shares = [4 if k < 2 else 2 if k < 6 else 1 for k in range(len(modes))]
        self._sources = [_Source(mode, share * self._unit) for mode, share in zip(modes, shares, strict=True)]
        if target.has_prior:
            self._sources.append(_Source(LaplaceFit(np.zeros(target.size), target.reduction.root), 2 * self._unit))
        self._points = np.zeros((target.size, _REPLICAS, 0))
        self._log_true = self._log_drawn = np.zeros((_REPLICAS, 0))
        listed, self._sources = self._sources, []
        self._keep(listed)
        for _ in range(_PATCHES):
            if not (patches := self._patches()):
                break
            self._keep(patches)

    def _extended(self, sources: list[_Source]) -> tuple[Array, Array, Array]:
        def density(among: list[_Source], points: Array) -> Array:
            flat = points.reshape(len(points), -1)
            logs = np.array([source.log_density(flat) for source in among])
            top = logs.max(axis=0)
            return np.asarray(top + np.log(np.exp(logs - top).sum(axis=0))).reshape(_REPLICAS, -1)

        new = np.concatenate([source.points() for source in sources], axis=2)
        log_true = -self._target.potential(new.reshape(len(new), -1)).reshape(_REPLICAS, -1)
        drawn = (
            np.logaddexp(self._log_drawn, density(sources, self._points)),
            density(self._sources + sources, new),
        )
        return (
            np.concatenate([self._points, new], axis=2),
            np.hstack([self._log_true, log_true]),
            np.hstack(drawn),
        )

    def _keep(self, sources: list[_Source]) -> None:
        self._points, self._log_true, self._log_drawn = self._extended(sources)
        self._sources += sources

    @property
    def survey(self) -> Sample:
        return Sample(self._points.reshape(len(self._points), -1), self._log_true.ravel(), self._log_drawn.ravel())

    def _patches(self) -> list[_Source]:
        """New sources at the points that carry too much of a second moment alone."""
        sample = self.survey
        mean, factor = sample.moments()
        variances = (factor**2).sum(axis=1) + 1e-300
        influence = sample.weights() * (1 + ((sample.points - mean[:, None]) ** 2 / variances[:, None]).max(axis=0))
        worst = np.argsort(influence)[::-1][:16]
        worst = worst[influence[worst] > 4 / self._unit / _REPLICAS]
        if not len(worst):
            return []
        steps = self._target.step * np.linalg.norm(self._sources[0].fit.root, axis=1)
        patches: list[_Source] = []
        for fit in laplace_fits(self._target, sample.points[:, worst], np.repeat(steps[:, None], len(worst), axis=1)):
            if len(patches) < 3 and all(patch.fit.distances(fit.center[:, None])[0] > 4 for patch in patches):
                patches.append(_Source(fit, self._unit))
        return patches

    def sample(self, frame: PolynomialFrame, mean: Array, covariance: Array, effort: int = 1) -> Sample:
        """The survey, with more points where a state of these moments in z has its weight."""
        root = np.linalg.cholesky(covariance)
        count = effort * self._unit * (8 if self._target.size <= 3 else 32)
        sources = [
            _Source(LaplaceFit(mean, root), count, frame),
            _Source(LaplaceFit(mean, 1.6 * root), count // 4, frame),
        ]
        points, log_true, log_drawn = self._extended(sources)
        return Sample(points.reshape(len(points), -1), log_true.ravel(), log_drawn.ravel())
