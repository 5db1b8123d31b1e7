"""The paper's Hermitian form: ρ exp(V/2) evolves by exp(-t H_V), at the same cost for any time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hgcore._checks import Array
from hgcore._errors import ConvergenceError
from hgcore.frames._affine import AffineFrame
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._state import HermiteState
from hgcore.problems.dynamics._engine import (
    CHANGE,
    MASS,
    NEGATIVE,
    Engine,
    Path,
    moment_distance,
    remaining_change,
    spread,
)
from hgcore.problems.dynamics._equations import Equation, Flow
from hgcore.problems.dynamics._snapshots import AffineSnapshot, GaussianSnapshot, Snapshot
from hgcore.problems.dynamics.reversible._chart import Chart, MappedSnapshot
from hgcore.problems.dynamics.reversible._landscape import Landscape, is_reversible
from hgcore.problems.dynamics.reversible._modes import MOST_STATES, Modes, rising_orders, tables
from hgcore.problems.dynamics.reversible._region import Region, flooded, grid
from hgcore.problems.dynamics.reversible._volumes import Volumes, extrapolated
from hgcore.solvers._refinement import Proposal

_ROUNDING = float(np.finfo(float).eps)
# Nodes along each axis of the start, by its rank. They reach 9 standard deviations.
_START_NODES = {0: 1, 1: 3001, 2: 151}
# The weight of the start's tail that may be cut off, over the tolerance.
_CUT = 1e-4
# How much higher in V the check's box reaches.
_BEYOND = 6.0
# A check that is less sure of itself than this has shown nothing.
_ROUGHEST_CHECK = 0.03


@dataclass(frozen=True, eq=False)
class _Start:
    """The start as masses at points, without its tail on the walls. `level` is the height that it counts as having."""

    points: Array
    masses: Array
    heights: Array
    level: float
    lost: float


def _cut_start(landscape: Landscape, tolerance: float) -> _Start:
    start = landscape.flow.initial
    z = grid([np.linspace(-9, 9, _START_NODES[start.rank])] * start.rank) if start.rank else np.zeros((0, 1))
    z = z[:, (z**2).sum(axis=0) <= 81]
    logs = -(z**2).sum(axis=0) / 2
    masses = np.exp(logs) / np.exp(logs).sum()
    points = landscape.interval.coordinate(start.mean[:, None] + start.factor @ z)
    is_inside, heights = np.isfinite(points).all(axis=0), np.full(len(masses), math.inf)
    heights[is_inside] = np.nan_to_num(landscape.heights(points[:, is_inside]), nan=math.inf, posinf=math.inf)
    # What weighs most in ρ exp(V/2) for its mass goes first, and with it all that is negligible anyway.
    order = np.argsort(-heights)
    is_cut = (heights == math.inf) | (masses < _CUT * tolerance / len(masses))
    is_cut[order[np.cumsum(masses[order]) < _CUT * tolerance]] = True
    lost, kept = float(masses[is_cut].sum()), ~is_cut
    if lost > tolerance:
        raise ConvergenceError("part of the start lies where the noise has vanished or the drift is not defined")
    return _Start(points[:, kept], masses[kept] / (1 - lost), heights[kept], float((heights + logs)[kept].max()), lost)


def _moments(positions: Array, masses: Array) -> tuple[Array, Array]:
    """Of each row of masses."""
    mean = masses @ positions.T / masses.sum(axis=1)[:, None]
    offsets = positions - mean[:, :, None]
    return mean, (offsets * masses[:, None]) @ offsets.swapaxes(1, 2) / masses.sum(axis=1)[:, None, None]


def _snapshot(modes: Modes, masses: Array) -> Snapshot:
    values = (masses / np.sqrt(modes.weights)).reshape(modes.counts)
    for count in modes.counts:
        values = np.tensordot(values, tables(count - 1, count)[0], (0, 0))
    basis = HermiteBasis(values.ndim, sum(modes.counts) - values.ndim)
    coefficients = np.zeros(basis.dimension)
    coefficients[basis.index(grid([np.arange(count) for count in modes.counts]).T)] = values.ravel()
    state, charts, interval = HermiteState(basis, coefficients), modes.charts, modes.region.landscape.interval
    if len(charts[0].spots) or not interval.is_whole:
        return MappedSnapshot(interval, charts[0], state)
    center, scales = np.array([[chart.center, chart.scale] for chart in charts]).T
    return AffineSnapshot(AffineFrame("plain", center, np.diag(scales)), state)


class ReversibleEngine(Engine[Flow]):
    """One basis over all that the start can reach by the last time, which detailed balance bounds."""

    exhausted = "the wells need more Hermite functions than can be diagonalized, or the start lies too high above them"

    @staticmethod
    def applies(equation: Equation) -> bool:
        return isinstance(equation, Flow) and equation.size in MOST_STATES and is_reversible(equation)

    @cached_property
    def _landscape(self) -> Landscape:
        return Landscape(self.equation)

    @cached_property
    def _start(self) -> _Start:
        return _cut_start(self._landscape, self.settings.tolerance)

    @cached_property
    def _first_time(self) -> float:
        asked = self.schedule.times[self.schedule.asked]
        return float(asked[asked > 0].min(initial=self.schedule.end or 1))

    def _covering(self, beyond: float) -> tuple[Region, list[Chart]]:
        """ρ exp(V) never passes its first maximum, so the flux over a height falls as exp(-V)."""
        start, landscape, tolerance = self._start, self._landscape, self.settings.tolerance
        # In one variable, a margin costs little.
        ceiling = start.level + 2 * math.log(1 / tolerance) + (8 if landscape.size == 1 else 2) + beyond
        least = start.heights.max() + 4 + beyond
        region = flooded(landscape, start.points, max(ceiling, least))
        ceiling += math.log1p(region.fastest * self.schedule.end)
        if ceiling > least:
            region = flooded(landscape, start.points, ceiling)
        mean, covariance = _moments(start.points, start.masses[None])
        variance = covariance[0, 0, 0] + 2 * landscape.mobility(mean.T)[0, 0] * self._first_time
        return region, region.charts(tolerance, [(mean[0, 0], math.sqrt(variance))])

    def propose(self) -> Iterator[Proposal]:
        tolerance, start = self.settings.tolerance, self._start
        self._region, self._charts = self._covering(0)
        heaviest = (np.log(start.masses / start.masses.max()) + (start.heights - self._region.floor) / 2).max()
        if heaviest > math.log(tolerance / _ROUNDING):
            raise ConvergenceError("the start lies so high above the deepest well that ρ exp(V/2) loses all its digits")
        self._paths: list[Path] = []
        self._change: Array | None = None
        accuracy = tolerance * math.exp(-max(heaviest, 0)) / math.sqrt(1 + self._region.fastest * self.schedule.end)
        for orders in rising_orders(self._region.spans(self._charts), accuracy, MOST_STATES[self.equation.size]):
            self._orders = orders
            yield Proposal(frame="affine", resolution=int(orders.max()), memory=40.0 * orders.prod() ** 2)
            if len(self._paths) > 1 and not self._can_improve(self._paths[-1]):
                return

    def _can_improve(self, path: Path) -> bool:
        """Whether at some unsettled time the largest sign of error is one that more basis states would shrink."""
        asked, errors = self.schedule.asked, path.errors
        shrinking = np.nan_to_num(np.maximum(path.in_time[CHANGE], path.in_time[NEGATIVE]), nan=math.inf)
        return bool(((errors > self.settings.tolerance) & ((shrinking > errors / 10) | (errors > 1)))[asked].any())

    def evolve(self, proposal: Proposal) -> Path:
        start, times, initial = self._start, self.schedule.times, self.equation.initial
        modes = Modes(self._region, self._charts, self._orders)
        amplitudes = modes.coefficients(start.points, start.masses, start.heights) @ modes.vectors
        decayed = amplitudes[:, None] * np.exp(-modes.rates[:, None] * times)
        masses = modes.root * (modes.root + modes.at_nodes(modes.vectors @ decayed))
        positions = self._landscape.positions(modes.nodes)
        mean, covariance = _moments(positions, masses)
        mean[0], covariance[0] = initial.mean, initial.covariance
        std = spread(covariance)
        change = np.full(len(times), math.inf)
        if self._paths:
            step = moment_distance(mean, std, self._paths[-1].mean, self._paths[-1].std)
            change, self._change = np.fmin(10 * step, remaining_change(step, self._change)), step
        # The lost tail could at worst be at the farthest of the start's points and the wells.
        places = self._landscape.positions(np.hstack([start.points, self._region.wells[0]]))
        reach = np.maximum(places.max(axis=1) - mean, mean - places.min(axis=1)) / std
        # A rate's root is only known to rounding, which tells if the time is long enough.
        slipped = np.abs(decayed).T @ (np.sqrt(modes.rates) * 2 * modes.rounding + modes.rounding**2) * times
        signs = {
            CHANGE: change,
            NEGATIVE: np.maximum(-masses, 0).sum(axis=1) / 2,
            "weight cut from the start": start.lost * (1 + reach.max(axis=1) ** 2 / 2),
            "rounding": _ROUNDING * (np.linalg.norm(amplitudes) + np.abs(mean / std).max(axis=1))
            + np.minimum(slipped, modes.rounding**2 * times + 2 * modes.rounding * np.sqrt(times)),
        }
        for values in signs.values():
            values[0] = 0

        def snapshot(k: int) -> Snapshot:
            return _snapshot(modes, masses[k]) if k else GaussianSnapshot(initial.mean, initial.covariance, False)

        path = Path(
            mean=mean,
            covariance=covariance,
            in_time=signs,
            readings={MASS: masses.sum(axis=1)},
            snapshot=snapshot,
            cutoff=proposal.resolution,
            frame="affine",
            source="the modes of the Hermitian H_V, from its factors in a Hermite basis over all the wells in reach",
        )
        self._paths.append(path)
        return path

    def _on_grid(self, volumes: Volumes) -> Array:
        """The means and the standard deviations at each checkpoint."""
        start, times = self._start, self.schedule.times
        positions = self._landscape.positions(volumes.nodes)
        first = volumes.deposited(start.points, start.masses) / volumes.root
        # With the moments' own vectors in the space, its error is squared.
        offsets = positions - (positions @ volumes.root**2)[:, None]
        vectors = np.vstack([first, offsets * volumes.root, offsets**2 * volumes.root])
        span = max(times[-1], times[1]) / times[1]
        shifts = np.geomspace(12 / times[1], 6 / times[-1], 1 + math.ceil(math.log(span, 30)))
        rates, modes = volumes.modes(vectors, shifts, 12 if len(positions) == 1 else 4)
        masses = volumes.root * (volumes.root + (modes @ first * np.exp(-times[:, None] * rates)) @ modes)
        mean, covariance = _moments(positions, masses)
        return np.array([mean, spread(covariance)])

    @cached_property
    def _reference(self) -> tuple[Array, Array]:
        return extrapolated(*self._covering(_BEYOND), self._on_grid)

    def check_path(self, path: Path) -> dict[str, Array]:
        apart = np.zeros(len(self.schedule.times))
        if self.schedule.end:
            (mean, std), own = self._reference
            doubt = (own / path.std).max(axis=(0, 2))
            unexplained = 2 * (moment_distance(path.mean, path.std, mean, std) - 2 * doubt)
            apart[1:] = np.maximum(np.maximum(unexplained, doubt - _ROUGHEST_CHECK), 0)[1:]
        return {"difference from finite volumes": apart}
