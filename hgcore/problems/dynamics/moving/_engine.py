"""A noisy flow as a Gaussian that moves with it, times a Hermite series."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hgcore._checks import Array
from hgcore._errors import TooLargeError
from hgcore.models._fields import degree_in_space
from hgcore.problems.dynamics._engine import (
    CHANGE,
    NEGATIVE,
    TAIL,
    Engine,
    Path,
    Schedule,
    moment_distance,
    remaining_change,
    spread,
    units,
)
from hgcore.problems.dynamics._equations import Equation, Flow
from hgcore.problems.dynamics._snapshots import AffineSnapshot, Snapshot
from hgcore.problems.dynamics.moving._boundaries import unguarded
from hgcore.problems.dynamics.moving._check import ESCAPE, FARTHEST_REACH, OUTSIDE, PATHS, Check, reach
from hgcore.problems.dynamics.moving._coefficients import Coefficients
from hgcore.problems.dynamics.moving._densities import density, marginal_series
from hgcore.problems.dynamics.moving._hierarchy import Hierarchy, expansion
from hgcore.problems.dynamics.moving._scales import scales_of
from hgcore.problems.dynamics.moving._stepping import Run, Stepper, integrate
from hgcore.solvers._refinement import Proposal, Settings

_LAST_CUTOFF = 24
# From this many variables on, each degree costs so much that none is skipped.
_MANY = 12
# Up to this many variables other engines follow. The seconds, by count, that this one may then use in all.
_FEW, _ALLOWANCE = 3, {1: 0.06, 2: 0.15, 3: 0.75}
# In one and two variables it may also evaluate its rates only so often. A series that needs more is far from a
# Gaussian, and the other engines then give better densities.
_EVALUATIONS = {1: 600, 2: 1500}
# A series that last changed by less than this is doing well, and may use so many times as much.
_CLOSE, _EXTENSION = 0.03, 6
# The time steps' share of the tolerance.
_STEP_SHARE = 1e-2
# A time is given up when so many cutoffs in a row have not cut its change to this share.
_PATIENCE, _PROGRESS = 3, 0.6
# The change before last counts in full once it is more than the inverse of this times the one before it.
_SWING = 4
# Where the moments close, a further series serves the densities alone: its most states, degree and seconds.
_DENSITY_STATES, _DENSITY_CUTOFF, _DENSITY_COST = 3000, 10, 0.3


@dataclass(eq=False, kw_only=True)
class MovingPath(Path):
    run: Run


def _rounding(mean: Array, std: Array, hierarchy: Hierarchy) -> Array:
    widest = np.maximum.accumulate(std)
    shrunk = np.where(widest > 0, hierarchy.finest * widest / std, 0) ** 2
    return np.asarray(np.maximum(shrunk, np.finfo(float).eps * abs(mean) / units(mean, std)).max(axis=1))


class MovingEngine(Engine[Flow]):
    """For an ensemble that stays one lump. The cutoffs judge its shape, and sample paths whether it is all there."""

    exhausted = "the ensemble is too far from one Gaussian lump for a series in a moving frame"

    def __init__(self, equation: Flow, schedule: Schedule, settings: Settings) -> None:
        super().__init__(equation, schedule, settings)
        self._scales = scales_of(equation, float(schedule.times[:2][-1]) or 1.0, schedule.end)
        self._diffusion = unguarded(equation, self._scales)
        # The equations of the mean and the covariance then involve nothing else.
        self._is_closed = degree_in_space(equation.drift) <= 1 and degree_in_space(self._diffusion) <= 2
        self._is_polynomial = degree_in_space(equation.drift) + degree_in_space(self._diffusion) < math.inf
        self._allowance = _ALLOWANCE.get(equation.size, math.inf)
        # As a share of what is allowed.
        self._spent = 0.0
        self._paths: list[MovingPath] = []
        self._changes: list[Array] = []
        self._check: Check | None = None
        self._coefficients: Coefficients | None = None
        self._is_open = np.isin(np.arange(len(schedule.times)), schedule.asked)
        self._is_too_large = False

    @staticmethod
    def applies(equation: Equation) -> bool:
        return isinstance(equation, Flow) and equation.noise is not None and equation.start is not None

    def propose(self) -> Iterator[Proposal]:
        size = self.equation.size
        for cutoff in range(2, 3 if self._is_closed else _LAST_CUTOFF + 1, 1 if size >= _MANY else 2):
            memory = 8 * (30 + size + len(self.schedule.times)) * math.comb(size + cutoff, size)
            yield Proposal(frame="moving", resolution=cutoff, memory=memory)
            if self._is_too_large or memory > self.settings.budget.memory or not self._is_promising():
                return

    @property
    def _allowed(self) -> float:
        is_close = bool(self._changes) and self._changes[-1][self._is_open].max(initial=0) < _CLOSE
        return _EXTENSION if is_close else 1

    def _is_promising(self) -> bool:
        # It takes three cutoffs to judge a time.
        if self._spent >= self._allowed and len(self._changes) > 2:
            return False
        # In more variables a series often recovers from running away at a low cutoff; here it shows wells or a ring.
        if self.equation.size < _FEW and self._paths and not self._is_open[1 : len(self._paths[-1].run.states)].any():
            return not self.schedule.end and len(self._paths) < 3
        patience = _PATIENCE + (self.equation.size > _FEW)
        if len(self._changes) <= patience:
            return bool(self._is_open.any())
        changes = np.array(self._changes)
        recent, before = changes[-patience:].min(axis=0), changes[:-patience].min(axis=0)
        is_falling = (recent < _PROGRESS * np.minimum(before, 1)) | (changes[-1] < self.settings.tolerance)
        return bool((is_falling & self._is_open).any())

    def _run(self, cutoff: int, accuracy: float, most_cost: float) -> Run:
        flow, scales = self.equation, self._scales
        if self._coefficients is None or not self._coefficients.is_steady:
            self._coefficients = expansion(flow.drift, self._diffusion, flow.initial, scales.unit, cutoff)
        hierarchy = Hierarchy(self._coefficients, flow.initial, cutoff)
        stepper = Stepper(hierarchy, scales, max(accuracy, 1e-13), may_run_away=not self._is_closed)
        return integrate(stepper, hierarchy, scales, self.schedule.times, min(most_cost, self.settings.budget.seconds))

    def _change(self, cutoff: int, mean: Array, std: Array) -> Array:
        """Against the last two cutoffs that reached each time, since a low one may have run away."""
        means = np.array([*(path.mean for path in self._paths), mean])
        stds = np.array([*(path.std for path in self._paths), std])
        # For each time, the last three cutoffs that reached it, the latest first; -1 where there are fewer.
        reached = np.where(np.isfinite(stds[:-1]).all(axis=2), np.arange(len(self._paths))[:, None], -1)
        lower = np.sort(np.vstack([np.full((3, len(mean)), -1), reached]), axis=0)[:-4:-1]
        rows = np.vstack([np.full(len(mean), len(self._paths)), lower]), np.arange(len(mean))
        means, stds = means[rows], stds[rows]
        changes, before, earlier = moment_distance(means[:-1], stds[:-1], means[1:], stds[1:])
        signs = remaining_change(changes, before)
        # A series that gains slowly swings about its limit, and hardly changes where it turns.
        swing = before * np.minimum(_SWING * before / (earlier + 1e-300), 1.5)
        signs = np.where(lower[2] >= 0, np.fmax(signs, swing), signs)
        if self.equation.size >= _MANY and cutoff % 2:
            # By symmetry an odd degree may change nothing.
            signs = np.fmax(signs, 2 * before)
        signs, changes = np.where(lower[1] >= 0, signs, math.inf), np.where(lower[0] >= 0, changes, math.inf)
        self._changes.append(changes)
        return signs

    def _roughness(self, run: Run) -> Array:
        times, found = self.schedule.times, np.zeros(len(self.schedule.times))
        for k, state in enumerate(run.states[1:], 1):
            found[k] = run.hierarchy.roughness(times[k], state)
        return np.maximum.accumulate(found)

    def evolve(self, proposal: Proposal) -> MovingPath:
        count, cutoff = len(self.schedule.times), proposal.resolution
        accuracy = min(_STEP_SHARE * self.settings.tolerance, 3e-5)
        if self._is_closed:
            run = self._run(2, accuracy / 30, math.inf)
            mean, covariance = run.moments(count)
            rough = self._run(2, accuracy, math.inf).moments(count)
            signs = {"change with other steps": moment_distance(mean, spread(covariance), rough[0], spread(rough[1]))}
        else:
            try:
                # The steps differ between cutoffs, so that the change shows their error too.
                run = self._run(cutoff, accuracy * 2 / cutoff, _EXTENSION / 2 * self._allowance)
            except TooLargeError:
                self._is_too_large = True
                raise
            most = _EVALUATIONS.get(self.equation.size, math.inf)
            self._spent += max(run.cost / self._allowance, run.evaluations / most)
            mean, covariance = run.moments(count)
            signs = {CHANGE: self._change(cutoff, mean, spread(covariance))}
            if not self._is_polynomial:
                signs["detail that the polynomials miss"] = self._roughness(run) ** 2 / cutoff
        if any(run.undefined):
            signs["weight where a function has no value"] = np.append(run.undefined, [1] * (count - len(run.states)))
        signs["rounding"] = _rounding(mean, spread(covariance), run.hierarchy)
        path = self._path(run, mean, covariance, signs)
        self._paths.append(path)
        return path

    def _path(self, run: Run, mean: Array, covariance: Array, signs: dict[str, Array]) -> MovingPath:
        how = (
            "moment equations, which close"
            if self._is_closed
            else "a Hermite series about a Gaussian that moves with it"
        )
        return MovingPath(
            mean=mean,
            covariance=covariance,
            in_time=signs,
            snapshot=lambda k: density(run.hierarchy, run.states[k], mean[k], covariance[k])[0],
            cutoff=run.hierarchy.ladders.cutoff,
            frame="moving",
            source=f"the ensemble's {how}" if self._is_closed else f"the density as {how}",
            run=run,
        )

    def _series_for_densities(self) -> Run:
        size = self.equation.size
        cutoff = max(m for m in range(2, _DENSITY_CUTOFF + 1) if m <= 2 or math.comb(size + m, m) <= _DENSITY_STATES)
        return self._run(cutoff, 1e-6, _DENSITY_COST)

    def _add_densities(self, path: MovingPath, run: Run) -> None:
        snapshots: dict[int, Snapshot] = {}
        own, joint, negative = np.zeros((3, len(path.mean)))
        for k in self.schedule.asked[self.schedule.asked < len(path.run.states)].tolist():
            source = run if k < len(run.states) else path.run
            snapshot, own[k], joint[k] = density(source.hierarchy, source.states[k], path.mean[k], path.covariance[k])
            if isinstance(snapshot, AffineSnapshot):
                negative[k] = snapshot.frame.negative_mass(snapshot.state)
            snapshots[k] = snapshot
        path.snapshot, path.cutoff = snapshots.__getitem__, run.hierarchy.ladders.cutoff
        path.readings |= {TAIL: np.minimum(joint, 1) ** 2, NEGATIVE: negative}
        if max(own.max(), joint.max()) > self.settings.tolerance:
            path.notes.append(
                f"the densities lag behind the moments (a sign of error is {min(own.max(), 1):.0e} for the marginals"
                + (
                    f", and {min(max(joint.max(), own.max()), 1):.0e} for the joint density)"
                    if self.equation.size > 1
                    else ")"
                )
            )

    def _kurtosis(self, run: Run) -> Array:
        """Infinite where it is not known."""
        found = np.full((len(self.schedule.times), self.equation.size), math.inf)
        for k, state in enumerate(run.states if run.hierarchy.ladders.cutoff >= 4 else ()):
            found[k] = 3 + math.sqrt(24) * marginal_series(run.hierarchy, state)[4]
        return found

    def check_path(self, path: Path) -> dict[str, Array]:
        assert isinstance(path, MovingPath)
        tolerance, times = self.settings.tolerance, self.schedule.times
        series = self._series_for_densities() if self._is_closed else path.run
        self._add_densities(path, series)
        # Paths are not worth drawing for an answer that another engine will replace.
        wanted = self.schedule.asked if self.equation.size <= _FEW else np.arange(len(times))
        if not (path.errors[wanted[wanted > 0]] < max(0.3, tolerance)).any():
            return {PATHS: np.where(times > 0, math.inf, 0)}
        if self._check is None or self._check.count < len(path.run.states):
            self._check = Check(self.equation, self._scales, times, path, path.run.rest, tolerance)
        check = self._check
        signs = {OUTSIDE: check.outside(path, self._diffusion)}
        if self._is_closed:
            return signs | {PATHS: check.difference(path, self._kurtosis(series))}
        signs |= {PATHS: check.difference(path), ESCAPE: check.escape(path, reach(path.cutoff))}
        # No cutoff can mend these.
        is_lost = np.max([signs[OUTSIDE], signs[PATHS], check.escape(path, FARTHEST_REACH)], axis=0) > tolerance
        self._is_open &= ~is_lost & (np.max([path.errors, *signs.values()], axis=0) > tolerance)
        return signs
