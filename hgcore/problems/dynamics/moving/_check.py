"""The signs of error that sample paths give: of the bulk, and of weight too far out for the series to know of."""

import math
from functools import cached_property

import numpy as np

from hgcore._checks import Array
from hgcore.models._graph import Graph
from hgcore.problems.dynamics._engine import Path, units
from hgcore.problems.dynamics._equations import Flow
from hgcore.problems.dynamics.moving._boundaries import negative_noise
from hgcore.problems.dynamics.moving._paths import LOST, Bulk, Tail, Walker, bulk, directions, tails
from hgcore.problems.dynamics.moving._scales import Scales, slopes_at

PATHS, ESCAPE, OUTSIDE = "check against sample paths", "weight that escapes the frame", "noise whose square is negative"
# Standard errors that a difference may have by chance, among many variables and times.
_CHANCE = 4.5
# Paths whose steps cost more standard deviations than this check nothing.
_COARSEST = 0.25
# Split paths give a small probability within a factor of a few. The larger margin is for weight half as far again
# as the series reaches: what is nearer is mostly a smooth tail, which the series has accounted for.
_NEAR_MARGIN, _FAR_MARGIN = 1.5, 10.0
# An ensemble at rest is followed for so many of its slowest relaxation times. The flux is steady in the last half.
_RELAXATIONS = 10.0
# After so many of its fastest time scales, rare crossings along a thin axis have had time to add up.
_LONG = 30.0
# The lightest split path, over the tolerance. One step's escapes must be resolved, though each counts LOST² times.
_LIGHTEST = 1e-11
FARTHEST_REACH = 10.0
# Stiff variables are followed closely at so many times, from the paths within so many standard deviations.
_BURSTS, _CORE = 3, 3.5


def reach(cutoff: int) -> float:
    """The standard deviations within which a series feels the drift: a little beyond its polynomials' last zero."""
    return min(2 * math.sqrt(cutoff) + 1, FARTHEST_REACH)


class Check:
    """The paths are drawn once, and serve every cutoff. A series only tells when the ensemble has come to rest."""

    def __init__(self, flow: Flow, scales: Scales, times: Array, path: Path, rest: float, tolerance: float) -> None:
        self.count = int(np.isfinite(path.mean + path.std).all(axis=1).cumprod().sum())
        self._times, last = times[: self.count], self.count - 1
        widths = np.maximum(path.std[last], 1e-3 * scales.floor)
        rates = np.linalg.eigvals(slopes_at(flow.drift, path.mean[last], widths, times[last]))
        slowest, horizon = -rates.real.max(), times[last]
        if slowest > 0 and not flow.depends_on_time:
            horizon = min(horizon, rest + _RELAXATIONS / slowest)
        followed = np.append(self._times[self._times < horizon], horizon)
        self._rows = np.minimum(np.arange(self.count), len(followed) - 1)
        self._growth = 1 + np.maximum(self._times - horizon, 0) * max(slowest, 0) / (_RELAXATIONS / 2)
        self._with_axes = bool(abs(rates).max() * times[last] > _LONG)
        self._least = _LIGHTEST * tolerance / self._growth[-1]
        self._walker = Walker(flow, scales, followed)

    @cached_property
    def _bulk(self) -> Bulk:
        return bulk(self._walker)

    @cached_property
    def _tails(self) -> list[Tail]:
        return tails(self._walker, self._least, with_axes=self._with_axes)

    def _padded(self, signs: Array, path: Path) -> Array:
        return np.append(signs, np.full(len(path.mean) - self.count, math.inf))

    def difference(self, path: Path, kurtosis: Array | None = None) -> Array:
        """What the paths' own error cannot explain. Give an exact `kurtosis` if their sample may miss its tails."""
        found, rows, mean, std = self._bulk, self._rows, path.mean[: self.count], path.std[: self.count]
        unit = np.maximum(units(mean, std), 1e-10 * abs(mean))
        steps = found.step_error[rows] / unit
        fourth = np.fmax(found.kurtosis[rows], 3 if kurtosis is None else kurtosis[: self.count])
        # An antithetic pair counts as one path.
        chance = _CHANCE * math.sqrt(2 / found.count)
        paired = 1 if kurtosis is not None else np.minimum(found.pair_std[rows] / unit + 0.05, 1)
        means = abs(mean - found.mean[rows]) / unit - chance * paired
        spreads = abs(std - found.std[rows]) / unit - chance * np.sqrt(fourth - 1) / 2
        signs = np.maximum(np.maximum(means, spreads) - 2 * steps, 0)
        if kurtosis is None:
            signs = np.maximum(np.where(steps > _COARSEST, steps, signs), found.lost[rows, None])
        return self._padded(np.append(0, signs.max(axis=1)[1:]), path)

    def outside(self, path: Path, diffusion: Graph) -> Array:
        walker = self._walker
        return self._padded(negative_noise(walker.flow, diffusion, self._bulk.samples, walker.times)[self._rows], path)

    def _effect(self, tail: Tail, mean: Array, covariance: Array, beyond: float) -> float:
        floor = np.where(covariance.diagonal() > 0, 0, math.inf)
        z = directions(covariance, floor, with_axes=self._with_axes) @ (tail.points - mean[:, None])
        distance, own = abs(z).max(axis=0) / beyond, abs(z[: len(mean)])
        weights = tail.weights * np.where(distance > 1.5, _FAR_MARGIN, np.where(distance > 1, _NEAR_MARGIN, 0))
        return float((np.maximum(own**2 / 2, own) @ weights).max() + tail.lost * LOST**2 / 2)

    @cached_property
    def _fast_flux(self) -> float:
        """The effect of escapes, per unit of time, in the variables that are too stiff for the long steps.

        They are followed with short steps for a short while, from the core of the bulk at a few times.
        """
        walker, fluxes = self._walker, [0.0]
        for k in np.unique(np.linspace(1, len(walker.times) - 1, _BURSTS).astype(int)):
            time, sample, mean, std = walker.times[k], self._bulk.samples[k], self._bulk.mean[k], self._bulk.std[k]
            core = sample[:, (abs(sample - mean[:, None]) <= _CORE * std[:, None]).all(axis=0)]
            rate = abs(np.linalg.eigvals(walker.slopes(mean, std, time))).max() if core.size else 0
            if walker.is_too_fast(rate):
                duration = _LONG / rate
                burst = Walker(walker.flow, walker.scales, max(time, duration) - np.array([duration, 0]))
                tail = tails(burst, self._least * duration / walker.times[-1], core, with_axes=self._with_axes)[-1]
                covariance = np.atleast_2d(np.cov(sample[:, np.isfinite(sample).all(axis=0)]))
                fluxes.append(self._effect(tail, mean, covariance, FARTHEST_REACH) / (duration / 2))
        return max(fluxes)

    def escape(self, path: Path, beyond: float) -> Array:
        """What the weight beyond so many standard deviations does to a mean or a standard deviation."""
        signs = np.zeros(self.count)
        for k in range(1, self.count):
            signs[k] = self._effect(self._tails[self._rows[k]], path.mean[k], path.covariance[k], beyond)
        return self._padded(signs * self._growth + self._fast_flux * self._times, path)
