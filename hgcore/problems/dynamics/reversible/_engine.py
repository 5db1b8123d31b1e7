"""The paper's Hermitian form: ρ exp(V/2) evolves by exp(-t H_V), at the same cost for any time."""

import math
from collections.abc import Callable, Iterator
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
from hgcore.problems.dynamics.reversible._chart import Chart, Interval, MappedSnapshot
from hgcore.problems.dynamics.reversible._fall import LANDED, Fall
from hgcore.problems.dynamics.reversible._landscape import Landscape, is_reversible
from hgcore.problems.dynamics.reversible._modes import MOST_STATES, Modes, rising_orders, tables
from hgcore.problems.dynamics.reversible._region import Region, flooded, grid
from hgcore.problems.dynamics.reversible._start import Masses, cut_start, moments
from hgcore.problems.dynamics.reversible._volumes import Volumes, extrapolated, three_grids
from hgcore.solvers._refinement import Proposal

_ROUNDING = float(np.finfo(float).eps)
_LEAK = "error of the slow rates"
# A slow rate may be all error if it is under this many times the error of the ground state's.
_LEAK_MARGIN = 100
# How much higher in V the check's box reaches.
_BEYOND = 6.0
# A check that is less sure of itself than this, and than the tolerance, has shown nothing; by the number of variables.
_ROUGHEST_CHECK = {1: 2e-3, 2: 2e-2}


def _safe_amplification(tolerance: float) -> float:
    """The most that leaves rounding under the tolerance."""
    return math.log(tolerance / _ROUNDING)


def _in_charts(interval: Interval, charts: list[Chart], coefficients: Array) -> Snapshot:
    """Of the density whose Hermite coefficients have an axis for each variable."""
    basis = HermiteBasis(coefficients.ndim, sum(coefficients.shape) - coefficients.ndim)
    vector = np.zeros(basis.dimension)
    vector[basis.index(grid([np.arange(count) for count in coefficients.shape]).T)] = coefficients.ravel()
    if any(len(chart.spots) for chart in charts) or not interval.is_whole:
        return MappedSnapshot(interval, charts, HermiteState(basis, vector))
    center, scales = np.array([[chart.center, chart.scale] for chart in charts]).T
    return AffineSnapshot(AffineFrame("plain", center, np.diag(scales)), HermiteState(basis, vector))


def _snapshot(modes: Modes, masses: Array) -> Snapshot:
    values = (masses / np.sqrt(modes.weights)).reshape(modes.counts)
    for count in modes.counts:
        values = np.tensordot(values, tables(count - 1, count)[0], (0, 0))
    return _in_charts(modes.region.landscape.interval, modes.charts, values)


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
    def _asked(self) -> Array:
        return np.asarray(self.schedule.times[self.schedule.asked])

    def _covering(self, start: Masses, beyond: float = 0) -> tuple[Region, list[Chart]]:
        """ρ exp(V) never passes its first maximum, so the flux over a height falls as exp(-V)."""
        landscape, digits = self._landscape, math.log(1 / self.settings.tolerance)
        # In one variable, a margin costs little.
        level = start.level() + beyond + (10 if landscape.size == 1 else 2)
        ceiling = max(level + 2 * digits, start.heights.max() + 4 + beyond)
        region = flooded(landscape, start.points, ceiling)
        if (passable := level + digits + 2 + math.log1p(region.fastest * self.schedule.end)) > ceiling:
            region = flooded(landscape, start.points, passable)
        mean, covariance = moments(start.points, start.masses[None])
        first_time = self._asked[self._asked > 0].min(initial=self.schedule.end or math.inf)
        variance = covariance[0, 0, 0] + 2 * landscape.mobility(mean.T)[0, 0] * first_time
        return region, region.charts(self.settings.tolerance, [(mean[0, 0], math.sqrt(variance))])

    def _prepare(self) -> None:
        """Finds the start of the Hermitian form, after a fall if need be, and the region over it."""
        tolerance = self.settings.tolerance
        self._start = cut_start(self._landscape, tolerance)
        self._region, self._charts = self._covering(self._start)
        self._fall: Fall | None = None
        # A far tail on a steep wall costs basis states too, even if it weighs little.
        floor = self._region.floor
        height = max(self._start.amplification(floor), (self._start.heights.max() - floor) / 8)
        if self.equation.size == 1 and self.schedule.end and height > max(LANDED, _safe_amplification(tolerance) - 8):
            self._fall = Fall(self._region, self._charts[0], self._start, self._asked, tolerance)
            self._start = self._fall.landing
            self._region, self._charts = self._covering(self._start)
        self._needs_modes = self._start.amplification(self._region.floor) < _safe_amplification(tolerance)
        if self._fall is not None and self._fall.time == self.schedule.end:
            self._needs_modes = False
        if not self._needs_modes and (self._fall is None or not len(self._fall.early)):
            raise ConvergenceError("the start lies so high above the deepest well that ρ exp(V/2) loses all its digits")

    def propose(self) -> Iterator[Proposal]:
        self._prepare()
        self._paths: list[Path] = []
        self._change: Array | None = None
        accuracy, region = self.settings.tolerance, self._region
        spans = region.spans(self._charts)
        if self._needs_modes:
            accuracy *= math.exp(-self._start.amplification(region.floor))
            accuracy /= math.sqrt(1 + region.fastest * self.schedule.end)
        if self._fall is not None:
            spans = np.maximum(spans, 1.5 * self._fall.span)
        for orders in rising_orders(spans, accuracy, MOST_STATES[self.equation.size]):
            self._orders = orders
            yield Proposal(frame="affine", resolution=int(orders.max()), memory=40.0 * orders.prod() ** 2)
            if len(self._paths) > 1 and not self._can_improve(self._paths[-1]):
                return

    def _can_improve(self, path: Path) -> bool:
        """Whether at some unsettled time the largest sign of error is one that more basis states would shrink."""
        asked, errors = self.schedule.asked, path.errors
        shrinking = np.nan_to_num(
            np.max([path.in_time[name] for name in (CHANGE, NEGATIVE, _LEAK)], axis=0), nan=math.inf
        )
        is_open = (errors > self.settings.tolerance) & ((shrinking > errors / 10) | (errors > 1))
        if self._fall is not None and not self._needs_modes:
            is_open &= self.schedule.times <= self._fall.time
        return bool(is_open[asked].any())

    @property
    def _late(self) -> tuple[Array, Array]:
        """The checkpoints that the modes give, and the time that they have had by each."""
        elapsed = self.schedule.times - (0 if self._fall is None else self._fall.time)
        rows = np.flatnonzero((elapsed > 0) & self._needs_modes)
        return rows, elapsed[rows]

    def _fill(self, path: Path, rows: Array, positions: Array, masses: Array) -> None:
        path.mean[rows], path.covariance[rows] = moments(positions, masses)
        path.readings[MASS][rows] = masses.sum(axis=1)
        path.in_time[NEGATIVE][rows] = np.maximum(-masses, 0).sum(axis=1) / 2

    def _by_modes(self, path: Path, start: Masses) -> Callable[[int], Snapshot]:
        (rows, elapsed), modes = self._late, Modes(self._region, self._charts, self._orders)
        amplitudes = modes.coefficients(start.points, start.masses, start.heights) @ modes.vectors
        decayed = amplitudes[:, None] * np.exp(-modes.rates[:, None] * elapsed)
        masses = modes.root * (modes.root + modes.at_nodes(modes.vectors @ decayed))
        self._fill(path, rows, self._landscape.positions(modes.nodes), masses)
        # A rate's root is only known to rounding, which tells if the time is long enough.
        slip = modes.rounding**2 * elapsed + 2 * modes.rounding * np.sqrt(elapsed)
        alive = np.exp(-(np.maximum(math.sqrt(modes.rates[0]) - modes.rounding, 0) ** 2) * elapsed / 2)
        path.in_time["rounding"][rows] = _ROUNDING * np.linalg.norm(amplitudes) + slip * alive
        # Two cutoffs that both let a barrier leak agree on an equilibrium that has not come yet.
        unsettled = np.exp(-max(modes.rates[0] - _LEAK_MARGIN * modes.ground_rate, 0) * elapsed)
        path.in_time[_LEAK][rows] = np.minimum(modes.ground_rate * elapsed, 1) * unsettled
        return lambda k: _snapshot(modes, masses[rows.tolist().index(k)])

    def evolve(self, proposal: Proposal) -> Path:
        start, fall, times, initial = self._start, self._fall, self.schedule.times, self.equation.initial
        snapshots: dict[int, Callable[[int], Snapshot]] = {}
        snapshots[0] = lambda _: GaussianSnapshot(initial.mean, initial.covariance, False)
        path = Path(
            mean=np.full((len(times), *initial.mean.shape), math.nan),
            covariance=np.full((len(times), *initial.covariance.shape), math.nan),
            in_time={name: np.zeros(len(times)) for name in (NEGATIVE, _LEAK, "rounding")},
            readings={MASS: np.ones(len(times))},
            snapshot=lambda k: snapshots[k](k),
            cutoff=proposal.resolution,
            frame="affine",
            source="the modes of the Hermitian H_V, from its factors in a Hermite basis over all the wells in reach",
        )
        path.mean[0], path.covariance[0] = initial.mean, initial.covariance
        lost = start.lost
        if fall is not None:
            chart, vectors, masses, start = fall.in_basis(proposal.resolution)
            rows = np.searchsorted(times, fall.early)
            self._fill(path, rows, fall.positions, masses)
            early = dict(zip(rows.tolist(), vectors, strict=True))
            snapshots |= dict.fromkeys(early, lambda k: _in_charts(self._landscape.interval, [chart], early[k]))
            after = f", then {path.source}" if self._needs_modes else ""
            path.source = f"the plain density in a Hermite basis until t = {fall.time:.3g}{after}"
            lost += fall.lost
        if len(self._late[0]):
            snapshots |= dict.fromkeys(self._late[0].tolist(), self._by_modes(path, start))
        self._add_signs(path, lost)
        self._paths.append(path)
        return path

    def _add_signs(self, path: Path, lost: float) -> None:
        mean, std, signs = path.mean, path.std, path.in_time
        signs[CHANGE] = np.full(len(mean), math.inf)
        if self._paths:
            step = moment_distance(mean, std, self._paths[-1].mean, self._paths[-1].std)
            signs[CHANGE], self._change = np.fmin(10 * step, remaining_change(step, self._change)), step
        # The lost tail could at worst be at the farthest of the start's points and the wells.
        places = self._landscape.positions(np.hstack([self._start.points, self._region.wells[0]]))
        reach = np.maximum(places.max(axis=1) - mean, mean - places.min(axis=1)) / std
        signs["weight cut from the start"] = lost * (1 + reach.max(axis=1) ** 2 / 2)
        signs["rounding"] += _ROUNDING * np.abs(mean / std).max(axis=1)
        for values in signs.values():
            values[0] = 0

    def _on_grid(self, number: int, volumes: Volumes) -> Array:
        """The means and the standard deviations at each checkpoint, on one of the three grids."""
        start, (rows, elapsed), times = self._start, self._late, self.schedule.times
        figures = np.full((2, len(times), self.equation.size), math.nan)

        def fill(rows: Array, nodes: Array, masses: Array) -> None:
            mean, covariance = moments(self._landscape.positions(nodes), masses)
            figures[:, rows] = mean, spread(covariance)

        if self._fall is not None:
            early, start = self._fall.on_grid(number)
            if early:
                fill(np.searchsorted(times, self._fall.early), early[0].points, np.array([x.masses for x in early]))
        if len(rows):
            fill(rows, volumes.nodes, volumes.evolved(start.points, start.masses, elapsed))
        return figures

    @cached_property
    def _reference(self) -> tuple[Array, Array]:
        grids = three_grids(*self._covering(self._start, _BEYOND))
        return extrapolated(*(self._on_grid(number, volumes) for number, volumes in enumerate(grids)))

    def check_path(self, path: Path) -> dict[str, Array]:
        (mean, std), own = self._reference
        doubt = (own / path.std).max(axis=(0, 2))
        unexplained = 2 * (moment_distance(path.mean, path.std, mean, std) - 2 * doubt)
        apart = np.maximum(np.maximum(unexplained, doubt - _ROUGHEST_CHECK[self.equation.size]), 0)
        apart[0] = 0
        return {"difference from finite volumes": apart}
