"""In one variable the stationary density is exp(2 ∫ f / D) / D, between two places where the noise ends."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre
from scipy.special import expit

from hgcore._checks import Array
from hgcore._errors import InputError
from hgcore.models._fields import values_at
from hgcore.models._graph import Graph
from hgcore.problems.dynamics._equations import Flow

_SIDE = np.geomspace(1e-15, 1e15, 30_001)
_SCAN = np.concatenate([-_SIDE[::-1], [0], _SIDE])
_MOST_INTERVALS = 12
# V is held as a Legendre series on each panel. Panels are halved until it is this accurate wherever V is within
# `_DEPTH` of its least value, beyond which there is no weight.
_ORDER, _ACCURACY, _DEPTH, _MOST_PANELS, _MOST_HALVINGS = 16, 1e-11, 80.0, 20_000, 60
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
_TRANSFORM = legendre.legvander(_NODES, _ORDER - 1) * _WEIGHTS[:, None] * (np.arange(_ORDER) + 0.5)
# A density has an integral if towards each end its logarithm falls at least this fast in u.
_LEAST_DECAY = 1e-3


def _at(graph: Graph | None, x: Array) -> Array:
    assert graph is not None
    return np.asarray(values_at(graph, x.reshape(1, -1), 0).reshape(x.shape))


def _narrowed(lower: float, upper: float, choose: Callable[[Array], int]) -> float:
    """Zooms in on the point that `choose` picks from each grid, and rounds off what rounding alone could explain."""
    for _ in range(14):
        grid = np.linspace(lower, upper, 65)
        k = choose(grid)
        lower, upper = grid[max(k - 1, 0)], grid[min(k + 1, 64)]
    return 0.0 if abs(lower) < _SIDE[0] else float(f"{lower:.14g}")


def _intervals(flow: Flow) -> list[tuple[float, float]]:
    """The stretches in which the noise is positive."""

    def is_inside(x: Array) -> Array:
        return np.asarray((_at(flow.diffusion, x) > 0) & ~np.isnan(_at(flow.drift, x)))

    inside, squares = is_inside(_SCAN), _at(flow.diffusion, _SCAN)
    changes = np.flatnonzero(inside[1:] != inside[:-1])[: 2 * _MOST_INTERVALS]
    ends = {_narrowed(_SCAN[k], _SCAN[k + 1], lambda x: int(np.diff(is_inside(x)).argmax())) for k in changes}
    beside = np.maximum(squares[:-2], squares[2:])
    is_dip = (squares[1:-1] <= np.minimum(squares[:-2], squares[2:])) & (squares[1:-1] < 0.7 * beside) & inside[1:-1]
    for k in sorted(np.flatnonzero(is_dip), key=lambda k: abs(_SCAN[k]))[: 2 * _MOST_INTERVALS]:
        lowest = _narrowed(_SCAN[k], _SCAN[k + 2], lambda x: int(_at(flow.diffusion, x).argmin()))
        if _at(flow.diffusion, np.array([lowest]))[0] < 1e-9 * beside[k]:
            ends.add(lowest)
    pairs = pairwise([-math.inf, *sorted(ends), math.inf])
    return [(a, b) for a, b in pairs if is_inside(_Chart(a, b).point(np.array([0.1]))).all()]


@dataclass(frozen=True)
class _Chart:
    """An increasing map from the whole line of u onto an interval, in which powers of x become exponentials."""

    lower: float
    upper: float

    @property
    def _ends(self) -> list[float]:
        return [end for end in (self.lower, self.upper) if math.isfinite(end)]

    @property
    def span(self) -> tuple[float, float]:
        """Of u: as near to a finite end as floating point tells x from it, and far towards an infinite one."""
        if not self._ends:
            return -75.0, 75.0
        length = self.upper - self.lower if len(self._ends) == 2 else 1
        depths = [-math.log(max(1e-9 * abs(x), 1e-40) / length) for x in (self.lower, self.upper) if math.isfinite(x)]
        return -depths[0] if math.isfinite(self.lower) else -40.0, depths[-1] if math.isfinite(self.upper) else 40.0

    def point(self, u: Array) -> Array:
        if len(self._ends) == 2:
            length = self.upper - self.lower
            return np.asarray(np.where(u < 0, self.lower + length * expit(u), self.upper - length * expit(-u)))
        if not self._ends:
            return np.asarray(_SIDE[0] * np.sinh(u))
        return np.asarray(self.lower + np.exp(u) if math.isfinite(self.lower) else self.upper - np.exp(-u))

    def slope(self, u: Array) -> Array:
        if len(self._ends) == 2:
            return np.asarray((self.upper - self.lower) * expit(u) * expit(-u))
        if not self._ends:
            return np.asarray(_SIDE[0] * np.cosh(u))
        return np.asarray(np.exp(u if math.isfinite(self.lower) else -u))

    def inverse(self, x: Array) -> Array:
        if not self._ends:
            return np.asarray(np.arcsinh(x / _SIDE[0]))
        above = np.log(x - self.lower) if math.isfinite(self.lower) else 0
        return np.asarray(above - (np.log(self.upper - x) if math.isfinite(self.upper) else 0))


class LinePotential:
    """V = log D - 2 ∫ f / D on one interval, to rounding. `error` bounds what its panels could not resolve."""

    def __init__(self, flow: Flow, lower: float, upper: float) -> None:
        self._flow, self._chart, self.bounds = flow, _Chart(lower, upper), (lower, upper)
        edges = np.linspace(*self._chart.span, 400)
        for _ in range(_MOST_HALVINGS):
            misses = self._integrate(edges)
            is_rough = (misses > _ACCURACY) & (self._heights.min(axis=1) - misses < _DEPTH)
            if not is_rough.any() or len(edges) > _MOST_PANELS:
                break
            edges = np.union1d(edges, ((edges[1:] + edges[:-1]) / 2)[is_rough])
        self.error = float((misses * np.exp(-np.maximum(self._heights.min(axis=1) - misses, 0)))[is_rough].sum())

    def _integrate(self, edges: Array) -> Array:
        """Sets the series, and at the nodes the heights: minus the log density of u. Returns each panel's error."""
        half = np.diff(edges)[:, None] / 2
        u = edges[:-1, None] + half * (1 + _NODES)
        x, slope = self._chart.point(u), self._chart.slope(u)
        squares = np.clip(_at(self._flow.diffusion, x), 1e-300, 1e300)
        rates = np.clip(np.nan_to_num(-2 * _at(self._flow.drift, x) / squares * slope), -1e200, 1e200)
        series = rates * half @ _TRANSFORM
        self._edges, self._u, self._series = edges, u, legendre.legint(series, lbnd=-1, axis=1)
        within, rises = self._series @ legendre.legvander(_NODES, _ORDER).T + np.log(squares / slope), 2 * series[:, 0]
        # The sums run outwards from the lowest panel, as the ends are so high that they would swamp it.
        lowest = int(abs(rises).argmin())
        for _ in range(20):
            self._bases = np.concatenate([-np.cumsum(rises[:lowest][::-1])[::-1], [0], np.cumsum(rises[lowest:-1])])
            heights = self._bases[:, None] + within
            before, lowest = lowest, int(heights.min(axis=1).argmin())
            if lowest == before:
                break
        self._heights = heights - heights.min()
        self._masses = np.exp(-self._heights) * half * _WEIGHTS
        return np.asarray(np.maximum(abs(series[:, -2:]).sum(axis=1) - 1e-13 * abs(series).max(axis=1), 0))

    @property
    def has_integral(self) -> bool:
        u, heights = self._u.ravel(), self._heights.ravel()
        inner = np.interp([u[0] + 3, u[-1] - 3], u, heights)
        # Panels stay unresolved when a drift that oscillates leaves weight at every distance.
        return self.error < 1 and bool((heights[[0, -1]] > np.minimum(inner + 3 * _LEAST_DECAY, _DEPTH)).all())

    @property
    def median(self) -> float:
        sums = np.cumsum(self._masses)
        return float(self._chart.point(self._u.ravel()[np.searchsorted(sums, sums[-1] / 2)]))

    def moments(self) -> tuple[float, float] | None:
        """The mean and the standard deviation; None if the ends of the table have a part in them."""
        x, weights = self._chart.point(self._u), self._masses / self._masses.sum()
        mean = float((weights * x).sum())
        squares = weights * (x - mean) ** 2
        if squares[[0, -1]].sum() > 1e-13 * squares.sum():
            return None
        return mean, math.sqrt(squares.sum())

    def __call__(self, points: Array) -> Array:
        """Past the table the integral goes on as a straight line in u, which is a power of x."""
        x = np.asarray(points, float)[0]
        u, edges = self._chart.inverse(x), self._edges
        near = np.clip(np.nan_to_num(u), edges[0], edges[-1])
        k = np.clip(np.searchsorted(edges, near) - 1, 0, len(edges) - 2)
        length, series = edges[k + 1] - edges[k], np.moveaxis(self._series[k], -1, 0)
        within = legendre.legval(2 * (near - edges[k]) / length - 1, series, tensor=False)
        integral = self._bases[k] + within + (u - near) * series.sum(axis=0) / length
        values = integral + np.log(_at(self._flow.diffusion, np.asarray(x)))
        return np.where(np.isfinite(values), values, math.inf)


def line_potential(flow: Flow, name: str) -> LinePotential:
    intervals = _intervals(flow)
    if not intervals:
        raise InputError(
            "there is no stationary density, as the noise is nowhere positive; give times to follow a start"
        )
    if len(intervals) > _MOST_INTERVALS:
        raise InputError(
            "the noise vanishes at many places, so the stationary density depends on the start; give times"
        )
    found = [line for line in (LinePotential(flow, *ends) for ends in intervals) if line.has_integral]
    if not found:
        raise InputError(
            f"there is no stationary density: {name} spreads without end, runs off, or collects where the noise "
            "vanishes; give times to follow a start"
        )
    if len(found) > 1:
        listed = " and ".join(f"({line.bounds[0]:g}, {line.bounds[1]:g})" for line in found)
        raise InputError(f"there is a stationary density in each of {listed}; give times and a start in one of them")
    return found[0]
