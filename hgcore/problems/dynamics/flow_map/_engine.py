"""An ensemble of an ODE, from trajectories at the nodes of quadrature rules for its start."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hgcore._checks import Array
from hgcore.problems.dynamics._engine import Engine, Path, Schedule, units
from hgcore.problems.dynamics._equations import Flow
from hgcore.problems.dynamics.flow_map._map import FINEST, FlowMap
from hgcore.problems.dynamics.flow_map._scouts import Scouts
from hgcore.problems.dynamics.flow_map._series import (
    OTHER,
    Estimate,
    Step,
    Work,
    gauss_series,
    lattice_series,
    line_series,
)
from hgcore.problems.dynamics.flow_map._snapshot import FlowSnapshot
from hgcore.solvers._refinement import Proposal, Settings

_ROUNDING = "rounding, against so narrow an ensemble"
_FAILED, _EDGE = "weight of trajectories that failed", "weight beyond the edge of the ensemble"
# The share of the tolerance that one step's error may take, and that of a whole trajectory's.
_STEP_SHARE, _TRAJECTORY_SHARE = 0.05, 0.1
_LOOSEST, _PILOTS = 1e-6, 8
# With more of the ensemble lost than this, the moments of the rest say nothing.
_MOST_LOST = 0.05
# A rule of this many trajectories is checked as soon as it settles any time, in case the budget ends in a later one.
_COSTLY = 300


@dataclass(eq=False, kw_only=True)
class _Path(Path):
    """`is_inherited` marks the checkpoints that an earlier rule settled."""

    estimate: Estimate
    is_inherited: Array


class FlowMapEngine(Engine[Flow]):
    """Gauss's rules, then adaptive lines, then lattices: each takes the times that those before it left."""

    exhausted = "no rule over the start's trajectories reached the tolerance at a workable size"

    def __init__(self, equation: Flow, schedule: Schedule, settings: Settings) -> None:
        super().__init__(equation, schedule, settings)
        self._map = FlowMap(equation, schedule.times, float(np.clip(1e-3 * settings.tolerance, FINEST, _LOOSEST)))
        self._work: Work | None = None
        self._latest: _Path | None = None
        self._settled: _Path | None = None

    def propose(self) -> Iterator[Proposal]:
        if not self._map.rank:
            for accuracy in (max(self._map.accuracy / 1e4, FINEST), FINEST):
                self._map.accuracy = accuracy
                yield Step(frame="moving", resolution=0, estimate=self._alone)
            return
        work = self._work = Work(self._map, self._calibrated(), self.settings, self.schedule.asked, {})
        for series in (gauss_series, line_series, lattice_series):
            work.signs = {}
            for step in series(work):
                yield step
                self._take_stock(work, is_last=False)
                if not len(work.rows):
                    return
            self._take_stock(work, is_last=True)
            if not len(work.rows):
                return

    def _alone(self) -> Estimate:
        start = np.zeros((0, 1)), np.ones(1)
        moments = self._map.moments(*start)

        def check() -> dict[str, Array]:
            return {OTHER: 2 * self._map.distance(moments, self._map.moments(*start, 30))}

        return Estimate(moments, {}, check, "one trajectory", 1)

    def _calibrated(self) -> Scouts:
        """Tightens the steps as far as the ensemble's narrowness and the growth of errors ask."""
        flow_map, tolerance, asked = self._map, self.settings.tolerance, self.schedule.asked
        pilots = np.random.default_rng(0).standard_normal((flow_map.rank, _PILOTS))
        # A mildly stiff flow is cheaper at tight steps, which keep it with the explicit method of high order.
        if flow_map.steps(pilots, 1000) < flow_map.steps(pilots, 10):
            flow_map.accuracy = max(flow_map.accuracy / 1000, FINEST)
        while True:
            scouts, used = Scouts(flow_map), flow_map.accuracy
            narrowness = flow_map.narrowness(scouts.center, scouts.spread)[asked]
            is_possible = FINEST * narrowness <= tolerance
            needed = _STEP_SHARE * tolerance / narrowness[is_possible].max(initial=1)
            errors = np.abs(flow_map(pilots) - flow_map(pilots, 100)).mean(axis=2) / units(scouts.center, scouts.spread)
            wanted = used * _TRAJECTORY_SHARE * tolerance / np.maximum(errors.max(axis=1)[asked][is_possible], 1e-300)
            # Where chaos has parted the pilots no step is short enough, and none need be: the statistics are checked.
            has_not_parted = errors.max(axis=1)[asked][is_possible] < 0.1
            needed = max(min(needed, wanted[has_not_parted].min(initial=1)), FINEST)
            if needed > used / 2:
                return scouts
            flow_map.accuracy = max(needed / 2, FINEST)

    def _limits(self, estimate: Estimate, std: Array, accuracy: float) -> dict[str, Array]:
        """The signs of error that more nodes do not lower."""
        mean, lost = estimate.moments.mean, estimate.moments.lost_share
        rounding = accuracy * self._map.narrowness(mean, std)
        # A spread that is mostly noise may be any number of orders too large.
        signs = {_ROUNDING: np.where(rounding < 0.3, rounding, math.inf)}
        if self._work is not None:
            signs[_EDGE], lost = self._work.scouts.beyond_edge(mean, std), np.maximum(lost, self._work.scouts.lost)
        return {_FAILED: self._map.harm(lost, mean, std)} | signs

    def _is_hopeful(self, estimate: Estimate, scouts: Scouts) -> Array:
        """A rule may have missed a part that the scouts saw, so their spread counts where it is far wider."""
        std = self._map.std(estimate.moments)
        limits = self._limits(estimate, np.where(scouts.spread < 2 * std, std, scouts.spread), FINEST)
        is_resolved = np.max(list(estimate.signs.values()), axis=0) < 0.1
        return np.asarray(
            np.max(list(limits.values()), axis=0) <= np.where(is_resolved, 1, 4) * self.settings.tolerance
        )

    def _take_stock(self, work: Work, is_last: bool) -> None:
        """Drops the times that are settled or hopeless. The loop itself checks only a path that settles them all."""
        path, tolerance = self._latest, self.settings.tolerance
        if path is None:
            return
        is_met = path.errors <= tolerance
        rows = work.rows[(self._is_hopeful(path.estimate, work.scouts) | is_met)[work.rows]]
        is_due = is_last or is_met[rows].all() or path.estimate.trajectories >= _COSTLY
        if not path.checked and is_met[rows].any() and is_due:
            path.signs, path.checked = path.signs | self.check(path), True
        work.signs = path.in_time
        if path.checked and path is not self._settled:
            self._settled, rows = path, rows[path.errors[rows] > tolerance]
            if (path.in_time[OTHER][rows] > tolerance).any():
                self._map.accuracy = max(self._map.accuracy / 4, FINEST)
        if (path.in_time[_ROUNDING][rows] > tolerance).any():
            self._map.accuracy = max(self._map.accuracy / 10, FINEST)
        work.rows = rows

    def evolve(self, proposal: Proposal) -> Path:
        assert isinstance(proposal, Step)
        flow, times, estimate, accuracy = self.equation, self.schedule.times, proposal.estimate(), self._map.accuracy
        moments, is_random = estimate.moments, ~self._map.is_certain
        signs = self._limits(estimate, self._map.std(moments), accuracy) | estimate.signs
        is_void = moments.lost_share > _MOST_LOST
        mean = np.where(is_void[:, None], math.nan, moments.mean)
        covariance = np.where(is_random[:, :, None] & is_random[:, None], moments.covariance, 0)
        covariance[is_void] = math.nan
        mean[0], covariance[0] = flow.initial.mean, flow.initial.covariance
        path = self._latest = _Path(
            mean=mean,
            covariance=covariance,
            in_time={name: np.where(times > 0, values, 0) for name, values in signs.items()},
            snapshot=lambda k: FlowSnapshot(flow.drift, flow.initial, float(times[k]), accuracy),
            cutoff=estimate.degree,
            frame="moving",
            source=estimate.method + (f", from {estimate.trajectories:,} trajectories" if self._map.rank else ""),
            estimate=estimate,
            is_inherited=times == 0,
        )
        if self._map.first_failure < math.inf:
            path.notes.append(
                f"some trajectories blow up, leave the drift's domain or cannot be followed, from about "
                f"t = {self._map.first_failure:.3g} on; the moments are those of the others"
            )
        if self._settled is not None:
            self._inherit(path, self._settled)
        return path

    def _inherit(self, path: _Path, earlier: _Path) -> None:
        rows = path.is_inherited = earlier.errors <= self.settings.tolerance
        path.mean[rows], path.covariance[rows] = earlier.mean[rows], earlier.covariance[rows]
        for name in path.in_time | earlier.in_time:
            path.in_time[name] = np.where(rows, earlier.in_time.get(name, 0), path.in_time.get(name, 0))
        if rows[self.schedule.asked[self.schedule.asked > 0]].any():
            path.cutoff = max(path.cutoff, earlier.cutoff)
            path.source += ", and coarser rules where they suffice"

    def finalists(self, levels: Sequence[Path]) -> list[Path]:
        """With the last one that was checked, in case no time is left for the best."""
        (best,) = super().finalists(levels)
        return [best] if self._settled is None or self._settled is best else [best, self._settled]

    def check_path(self, path: Path) -> dict[str, Array]:
        assert isinstance(path, _Path)
        found, moments = path.estimate.check(), path.estimate.moments
        # The check's own trajectories may have blown up.
        found[_FAILED] = self._limits(path.estimate, self._map.std(moments), FINEST)[_FAILED]
        return {name: np.where(path.is_inherited, path.in_time.get(name, 0), x) for name, x in found.items()}
