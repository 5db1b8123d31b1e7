"""Three series of ever finer rules. Each gives estimates that know how they are to be checked."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from hgcore._checks import Array
from hgcore.hermite._rules import LARGEST_LATTICE
from hgcore.problems.dynamics._engine import CHANGE, remaining_change, units
from hgcore.problems.dynamics.flow_map._lines import NODES_PER_LINE, LineSums, along_lines
from hgcore.problems.dynamics.flow_map._map import FlowMap, Moments
from hgcore.problems.dynamics.flow_map._nodes import Rule, gauss, gauss_size, lattice, turned
from hgcore.problems.dynamics.flow_map._scouts import Scouts
from hgcore.solvers._refinement import Proposal, Settings

OTHER, MISSED = "change with other nodes and steps", "weight that the rule misses"
_SCATTER, _PANELS = "scatter between lattices", "error of the panels"
_COUNTS, _COUNTS_IN_MANY = (3, 4, 6, 8, 11, 16, 23, 32, 45, 64, 90), (2, 3, 4, 5, 6, 8, 10, 13, 16)
# Gauss's rules end where a lattice would be cheaper: at this many nodes times the tolerance, within these limits.
_GAUSS_WORTH, _GAUSS_NODES = 30.0, (2e4, 1e6)
# Lines hold all their values at once. Beyond these sizes the map is rough everywhere, which suits a lattice.
_ON_ONE_LINE, _ON_EACH_LINE, _LINE_ENTRIES = 100_000, 2500, 12_000_000
# With 8 replicas, an error passes 4 standard errors once in 200 times.
_REPLICAS, _STANDARD_ERRORS = 8, 4.0
_LATTICE_ENTRIES = 1 << 24


@dataclass(frozen=True, eq=False)
class Estimate:
    """Signs of error are for each checkpoint."""

    moments: Moments
    signs: dict[str, Array]
    check: Callable[[], dict[str, Array]]
    method: str
    trajectories: int
    degree: int = 0


@dataclass(frozen=True, eq=False, kw_only=True)
class Step(Proposal):
    estimate: Callable[[], Estimate]


@dataclass(eq=False)
class Work:
    """What the series share with the engine, which keeps it up to date between their steps.

    Attributes:
        rows: The checkpoints that were asked for, are not settled, and could be.
        signs: Those of the latest estimate, with its check if it has had one.
    """

    flow_map: FlowMap
    scouts: Scouts
    settings: Settings
    rows: Array
    signs: dict[str, Array]

    def least(self, name: str) -> float:
        """That sign, at the easiest time that is left."""
        return float(self.signs[name][self.rows].min()) if name in self.signs else 0.0


class _Changes:
    """The error that is left in a sequence of moments."""

    def __init__(self, flow_map: FlowMap) -> None:
        self._map = flow_map
        self._last: Moments | None = None
        self._change: Array | None = None

    def after(self, moments: Moments) -> Array:
        last, before, self._last = self._last, self._change, moments
        if last is None:
            return np.full(len(moments.mean), math.inf)
        self._change = self._map.distance(moments, last)
        return remaining_change(self._change, before)


def _scatter(flow_map: FlowMap, whole: Moments, replicas: list[Moments]) -> Array:
    figures = np.array([[part.mean - whole.mean, flow_map.std(part)] for part in replicas])
    errors = figures.std(axis=0, ddof=1).max(axis=0) / units(whole.mean, flow_map.std(whole))
    return np.asarray(_STANDARD_ERRORS * errors.max(axis=1) / math.sqrt(len(replicas)))


def _first_look(flow_map: FlowMap) -> Estimate:
    """A first step runs whatever the budget, so it must be cheap."""
    nodes, weights = lattice(flow_map.rank, 128, 0)
    signs = {_SCATTER: np.full(len(flow_map.times), math.inf)}
    return Estimate(
        flow_map.moments(nodes, weights), signs, lambda: {OTHER: signs[_SCATTER]}, "one small lattice", len(weights)
    )


def gauss_series(work: Work) -> Iterator[Step]:
    """The polynomial that interpolates at Gauss's nodes has exactly the rule's mean and covariance."""
    flow_map, rank, changes = work.flow_map, work.flow_map.rank, _Changes(work.flow_map)

    def estimate(count: int) -> Estimate:
        nodes, weights = gauss(rank, count)
        moments = flow_map.moments(nodes, weights)

        def check() -> dict[str, Array]:
            # Turning moves every node but the middle one of an odd count, and does nothing in one direction.
            other = flow_map.moments(*turned(gauss(rank, count + 1 if rank == 1 or count % 2 else count)), 10)
            missed = work.scouts.missed_by_gauss(count, moments.mean, flow_map.std(moments))
            return {OTHER: 2 * flow_map.distance(moments, other), MISSED: missed}

        method = f"the flow map's Hermite expansion of degree {count - 1}"
        return Estimate(moments, {CHANGE: changes.after(moments)}, check, method, len(weights), count - 1)

    most = np.clip(_GAUSS_WORTH / work.settings.tolerance, *_GAUSS_NODES)
    if rank * math.log(4) > math.log(most):
        yield Step(frame="moving", resolution=1, unit="rough lattice", estimate=partial(_first_look, flow_map))
        return
    for count in _COUNTS if rank < 5 else _COUNTS_IN_MANY:
        # No polynomial will follow a tail that outweighs the bulk, or a map that degree 22 has not begun to follow.
        if gauss_size(rank, count) > most or work.least(MISSED) > 1:
            return
        if count > 23 and work.least(CHANGE) > 1:
            return
        yield Step(frame="moving", resolution=count - 1, series=gauss_series, estimate=partial(estimate, count))


class _Lines:
    def __init__(self, work: Work) -> None:
        self._work, self._map, self._changes = work, work.flow_map, _Changes(work.flow_map)
        self._direction, self._target = work.scouts.roughest(work.rows), work.settings.tolerance / 2
        entries = min(_LINE_ENTRIES, work.settings.budget.memory / 64)
        self.most = int(entries / (self._map.flow.size * len(self._map.times)))

    def _summed(self, across: Rule, rows: Array, target: float, is_check: bool = False) -> LineSums:
        most = min(self.most, _ON_ONE_LINE if self._map.rank == 1 else _ON_EACH_LINE * len(across[1]))
        return along_lines(self._map, self._direction, across, rows, target, 2 * most if is_check else most, is_check)

    def aim(self) -> None:
        """At the rare part, if there is one: lines that meet a separatrix squarely differ least from each other."""
        rank = self._map.rank
        across = gauss(rank - 1, 4) if rank <= 3 else lattice(rank - 1, 31, 0)
        pull = self._summed(across, self._work.rows, 0.03).pull
        if np.linalg.norm(pull) > 1.5:
            self._direction = pull / np.linalg.norm(pull)

    def estimate(self, count: int) -> Estimate:
        """Across the lines, Gauss's rule in up to two directions, and lattices in more."""
        flow_map, others, rows = self._map, self._map.rank - 1, self._work.rows
        if _PANELS in self._work.signs:
            # What fewer lines could not resolve, more will not.
            rows = rows[self._work.signs[_PANELS][rows] <= self._work.settings.tolerance]
        if others <= 2:
            rules, other_rule = [gauss(others, count)], partial(gauss, others, count + 1)
        else:
            rules = [lattice(others, count, seed) for seed in range(_REPLICAS)]
            other_rule = partial(lattice, others, 4 * count, _REPLICAS)
        sums = [self._summed(rule, rows, self._target) for rule in rules]
        moments = Moments.pooled([part.moments for part in sums])
        signs = {_PANELS: np.mean([part.errors for part in sums], axis=0)}
        if others > 2:
            signs[_SCATTER] = _scatter(flow_map, moments, [part.moments for part in sums])
        elif others:
            signs[CHANGE] = self._changes.after(moments)

        def check() -> dict[str, Array]:
            other = self._summed(other_rule(), rows, self._target, is_check=True)
            found = {OTHER: 1.5 * flow_map.distance(moments, other.moments)}
            if others:
                # Along the lines the panels reach the edge, and across them only as far as their feet do.
                across = np.linalg.svd(self._direction[None])[2][1:] @ self._work.scouts.directions.T
                feet = np.abs(across.T @ np.hstack([rule[0] for rule in rules])).max(axis=1)
                reach = feet / np.maximum((across * across).sum(axis=0), 1e-12)
                std = flow_map.std(moments)
                found[MISSED] = self._work.scouts.missed_beyond(reach, moments.mean, std, self._direction)
            return found

        return Estimate(moments, signs, check, "adaptive quadrature of the flow map", sum(part.nodes for part in sums))


def line_series(work: Work) -> Iterator[Step]:
    """For a map that nearly jumps. In more than two directions it pays only for a rare part or for many digits."""
    rank, tolerance = work.flow_map.rank, work.settings.tolerance
    if rank > 2 and not (work.scouts.sees_rare_part(work.rows) or (rank == 3 and tolerance < 1e-4)):
        return
    lines = _Lines(work)
    if rank > 1:
        lines.aim()
    # A single line is tried again only with tighter steps.
    for count in (1, 1) if rank == 1 else (*_COUNTS[1:], 128, 180) if rank <= 3 else (13, 61, 257, 1009):
        size = gauss_size(rank - 1, count) if rank <= 3 else count
        if size * NODES_PER_LINE > lines.most or work.least(_PANELS) > tolerance:
            return
        # The map is rough across the lines as well.
        if count > 16 and work.least(CHANGE) > max(30 * tolerance, 0.03):
            return
        step = partial(lines.estimate, count)
        yield Step(frame="moving", resolution=math.ceil(size), unit="lines", series=line_series, estimate=step)


def lattice_series(work: Work) -> Iterator[Step]:
    """For many directions, and for maps that are rough everywhere."""
    flow_map, rank, tolerance = work.flow_map, work.flow_map.rank, work.settings.tolerance

    def estimate(count: int) -> Estimate:
        replicas, reaches, total = [], [], 0
        for seed in range(_REPLICAS):
            nodes, weights = lattice(rank, count, seed)
            replicas.append(flow_map.moments(nodes, weights))
            reaches.append([np.abs(direction @ nodes).max() for direction in work.scouts.directions])
            total += len(weights)
        moments = Moments.pooled(replicas)

        def check() -> dict[str, Array]:
            others = [flow_map.moments(*lattice(rank, 2 * count, _REPLICAS + seed), 10) for seed in range(2)]
            missed = work.scouts.missed_beyond(np.max(reaches, axis=0), moments.mean, flow_map.std(moments))
            return {OTHER: flow_map.distance(moments, Moments.pooled(others)), MISSED: missed}

        signs = {_SCATTER: _scatter(flow_map, moments, replicas)}
        return Estimate(moments, signs, check, "lattice rules on the flow map", total)

    count = 512
    while count <= min(LARGEST_LATTICE, _LATTICE_ENTRIES / rank):
        began = time.monotonic()
        yield Step(
            frame="moving",
            resolution=_REPLICAS * count,
            unit="trajectories",
            series=lattice_series,
            memory=64 * rank * count,
            estimate=partial(estimate, count),
        )
        # The next size must leave time for its check. The error falls like 1 / count at best, unless the map is smooth.
        affordable = work.settings.budget.remaining / (2.2 * (time.monotonic() - began))
        shortfall = work.least(_SCATTER) / tolerance
        if affordable < 2 or (count >= 8192 and shortfall > 10 * affordable):
            return
        count *= 4 if shortfall > 2 and affordable > 4 else 2
