"""The solution itself in one fixed Hermite basis, placed by a survey on grids and checked against them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy.special import erfc

from hgcore._checks import Array
from hgcore._deadline import OutOfTimeError
from hgcore._errors import ConvergenceError
from hgcore.frames._affine import AffineFrame
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._state import HermiteState
from hgcore.problems.dynamics._engine import (
    CHANGE,
    MASS,
    NEGATIVE,
    NORM,
    TAIL,
    Engine,
    Path,
    Schedule,
    moment_distance,
    remaining_change,
    spread,
)
from hgcore.problems.dynamics._equations import Equation, Flow
from hgcore.problems.dynamics._snapshots import AffineSnapshot, GaussianSnapshot, Snapshot
from hgcore.problems.dynamics.covering._grid import Grid
from hgcore.problems.dynamics.covering._matrices import HermiteProduct
from hgcore.problems.dynamics.covering._problem import Problem, along_axes, mesh, moments
from hgcore.problems.dynamics.covering._stepping import evolution
from hgcore.problems.dynamics.covering._survey import MOST_POINTS, Run, Surveyor
from hgcore.solvers._exponentials import Scaled
from hgcore.solvers._refinement import Proposal, Settings

# In one, two and three variables: the growth of each axis from one basis or grid to the next, and the most states.
_GROWTH, _MOST_STATES = (1.3, 1.22, 1.15), (1600, 160_000, 400_000)
_MOST_FUNCTIONS = 1600
_SURVEY_SHARE = 0.45
# A grid whose own error is above both this and the tolerance explains no difference.
_TRUSTED_GRID = 1e-5
_LARGEST_LOG = 300.0
_GRID, _EDGE = "difference from a grid", "weight near the grid's edge"


@dataclass(eq=False, kw_only=True)
class _CoveringPath(Path):
    basis: HermiteProduct
    states: list[Scaled]


def _apart(first: Scaled, second: Scaled) -> float:
    """The norm of the difference, over that of the first."""
    (u, log_u), (v, log_v) = first, second
    if log_u == log_v == -math.inf:
        return 0.0
    return float(np.linalg.norm(u - v * np.exp(min(log_v - log_u, 50))) / np.linalg.norm(u))


def _on_axes(basis: HermiteProduct, axes: list[Array], states: list[Scaled]) -> Iterator[Scaled]:
    tables = [basis.functions(j, axis).T for j, axis in enumerate(axes)]
    return ((along_axes(tables, unit), log) for unit, log in states)


class CoveringEngine(Engine[Equation]):
    exhausted = "no basis that covers the solution reached the tolerance at a workable cutoff"

    def __init__(self, equation: Equation, schedule: Schedule, settings: Settings) -> None:
        super().__init__(equation, schedule, settings)
        self._problem = Problem(equation, schedule.end)
        self._paths: list[_CoveringPath] = []
        self._changes: list[Array] = []
        self._runs: list[Run] = []

    @staticmethod
    def applies(equation: Equation) -> bool:
        return equation.size <= len(_GROWTH) and not (isinstance(equation, Flow) and equation.noise is None)

    @cached_property
    def _surveyor(self) -> Surveyor:
        return Surveyor(self._problem, self.schedule, self.settings.tolerance)

    def propose(self) -> Iterator[Proposal]:
        size = self._problem.size
        self._runs = [self._surveyor.survey(_SURVEY_SHARE * self.settings.budget.remaining)]
        low, high, waves = self._surveyor.extent(self._runs[0])
        # The first n functions fill an ellipse in position and wave number, whose half axes multiply to 2n.
        self._center, self._scale = (low + high) / 2, np.sqrt((high - low) / 2 / waves)
        counts = np.minimum((high - low) * waves / 4 + 8, _MOST_FUNCTIONS / 2)
        counts /= max(1, 4 * counts.prod() / _MOST_STATES[size - 1]) ** (1 / size)
        while counts.prod() <= _MOST_STATES[size - 1] and counts.max() <= _MOST_FUNCTIONS:
            self._shape, states = tuple(int(count) for count in counts), counts.prod()
            memory = 100 * states**2 if size == 1 else 3000 * states
            yield Proposal(frame="covering", resolution=max(self._shape) - 1, memory=memory)
            counts = counts * _GROWTH[size - 1]

    def _states(self, basis: HermiteProduct) -> list[Scaled]:
        """As far as the truncation is stable. Each basis has finer time steps, so their error shows in the change."""
        accuracy, found = max(0.02 * self.settings.tolerance / 2 ** len(self._paths), 1e-13), []
        try:
            for unit, log in evolution(basis, basis.start(), self.schedule.times, accuracy, self._surveyor.pace):
                found.append((unit.reshape(basis.shape), log))
        except ConvergenceError as fault:
            if isinstance(fault, OutOfTimeError) or len(found) < 2:
                raise
        return found

    def evolve(self, proposal: Proposal) -> Path:
        problem, count = self._problem, len(self.schedule.times)
        basis = HermiteProduct(problem, self._center, self._scale, self._shape)
        states = self._states(basis)
        path = _CoveringPath(
            mean=np.full((count, problem.size), math.nan),
            covariance=np.full((count, problem.size, problem.size), math.nan),
            in_time={},
            readings={name: np.full(count, math.nan) for name in (MASS, NORM, NEGATIVE, TAIL)},
            snapshot=lambda k: self._snapshot(basis, states[k], k),
            cutoff=proposal.resolution,
            frame="affine",
            source=f"a fixed basis of {' × '.join(map(str, basis.shape))} Hermite functions over all that is reached",
            basis=basis,
            states=states,
        )
        self._measure(path)
        path.in_time[CHANGE] = self._change(path)
        if problem.flow is not None:
            path.in_time["loss of mass"] = np.abs(path.readings[MASS] - 1)
        if problem.ensemble is None:
            path.in_time["error in the start's weight"] = np.full(count, 2 * problem.start_error(*basis.support))
        else:
            path.mean[0], path.covariance[0] = problem.ensemble.mean, problem.ensemble.covariance
            path.readings[MASS][0], path.readings[NEGATIVE][0] = 1, 0
            for values in path.in_time.values():
                values[0] = 0
        if any(_LARGEST_LOG < abs(log) < math.inf for _, log in states):
            path.notes.append(
                "the size of u leaves the range from 1e-130 to 1e130, and the solution is held at that limit"
            )
        self._paths.append(path)
        return path

    def _measure(self, path: _CoveringPath) -> None:
        """Inside a smooth window that grows with the basis: the ripples beyond it would dominate a variance."""
        problem, basis = self._problem, path.basis
        steps = [np.linspace(-1.15, 1.15, 2 * count + 20) for count in basis.shape]
        axes = [at + reach * step for at, reach, step in zip(basis.center, basis.reach, steps, strict=True)]
        window = reduce(np.multiply.outer, [erfc((np.abs(step) - 0.95) / 0.05) / 2 for step in steps])
        cell, inner = math.prod(x[1] - x[0] for x in axes), tuple(slice(int(0.9 * n)) for n in basis.shape)
        for k, (values, log) in enumerate(_on_axes(basis, axes, path.states)):
            weights, size, unit = problem.weights(values) * window, np.exp(min(log, _LARGEST_LOG)), path.states[k][0]
            path.mean[k], path.covariance[k] = moments(axes, weights)
            path.readings[MASS][k] = weights.sum() * cell * size ** (1 + problem.is_amplitude)
            path.readings[NORM][k] = size * basis.scale.prod() ** (0.5 if problem.is_amplitude else 1)
            path.readings[NEGATIVE][k] = np.maximum(-weights, 0).sum() / abs(weights.sum())
            path.readings[TAIL][k] = max(0.0, 1 - np.linalg.norm(unit[inner]) ** 2)

    def _change(self, path: _CoveringPath) -> Array:
        if not self._paths:
            return np.full(len(path.mean), math.inf)
        last = self._paths[-1]
        change = moment_distance(path.mean, path.std, last.mean, last.std)
        if self._problem.flow is None:
            added = [(0, new - old) for new, old in zip(path.basis.shape, last.basis.shape, strict=True)]
            for k, (state, (unit, log)) in enumerate(zip(path.states, last.states, strict=False)):
                change[k] = np.maximum(change[k], _apart(state, (np.pad(unit, added), log)))
        self._changes.append(change)
        remaining = remaining_change(change, self._changes[-2] if len(self._changes) > 1 else None)
        return np.asarray(np.fmin(remaining, 10 * change))

    def _snapshot(self, basis: HermiteProduct, state: Scaled, k: int) -> Snapshot:
        problem, (unit, log) = self._problem, state
        if not k and problem.ensemble is not None:
            return GaussianSnapshot(problem.ensemble.mean, problem.ensemble.covariance, problem.is_amplitude)
        whole = HermiteBasis(problem.size, sum(basis.shape) - problem.size)
        size = np.exp(np.clip(log, -_LARGEST_LOG, _LARGEST_LOG)) * basis.scale.prod() ** (
            0.5 if problem.is_amplitude else 1
        )
        coefficients = np.zeros(whole.dimension, unit.dtype)
        coefficients[whole.index(mesh([np.arange(count) for count in basis.shape]).T)] = size * unit.ravel()
        frame = AffineFrame(problem.pde.reading, basis.center, np.diag(basis.scale))
        return AffineSnapshot(frame, HermiteState(whole, coefficients))

    def _against(self, path: _CoveringPath, run: Run) -> dict[str, Array]:
        problem, grid = self._problem, run.grid
        found = {name: np.full(len(path.mean), math.inf) for name in (_GRID, _EDGE)}
        inner = tuple(slice(2, -2) for _ in grid.shape)
        for k, (own, (values, log)) in enumerate(
            zip(_on_axes(path.basis, grid.axes, path.states), run.states, strict=False)
        ):
            weights = problem.weights(values)
            mean, covariance = moments(grid.axes, weights)
            found[_GRID][k] = moment_distance(path.mean[k], path.std[k], mean, spread(covariance))
            if problem.flow is None:
                found[_GRID][k] = max(found[_GRID][k], _apart((values, log), own))
            within = moments([axis[2:-2] for axis in grid.axes], (weights * ~grid.undefined)[inner])
            found[_EDGE][k] = moment_distance(mean, spread(covariance), within[0], spread(within[1]))
        if grid.overlooked.any():
            weight = reduce(np.minimum.outer, run.profiles)[grid.overlooked].max()
            found["weight at a feature finer than the grid"] = np.where(self.schedule.times > 0, weight, 0)
        if problem.ensemble is not None:
            found[_GRID][0] = found[_EDGE][0] = 0
        return found

    def _finer_run(self) -> Run | None:
        """On a larger box too. A grid that the survey left early is finished first."""
        grid, size = self._runs[-1].grid, self._problem.size
        counts, margin = 1.08 * _GROWTH[size - 1] * np.array(grid.shape), 0.04 * (grid.high - grid.low)
        if len(self._runs[-1].states) < len(self.schedule.times):
            counts, margin = np.array(grid.shape), np.zeros(size)
        if counts.prod() > 1.5 * MOST_POINTS[size - 1]:
            return None
        try:
            return self._surveyor.run(
                Grid(self._problem, grid.low - margin, grid.high + margin, counts), may_stop=False
            )
        except ConvergenceError:
            return None

    def check_path(self, path: Path) -> dict[str, Array]:
        """Grids get finer until one agrees, or until two agree with each other and not with the path."""
        assert isinstance(path, _CoveringPath)
        tolerance, asked = self.settings.tolerance, self.schedule.asked
        hopeful = asked[path.errors[asked] <= tolerance]
        while True:
            found, is_settled = self._against(path, self._runs[-1]), False
            if len(self._runs) > 1:
                # Between two grids the difference from the path falls by about the coarser one's error.
                own = np.abs(self._against(path, self._runs[-2])[_GRID] - found[_GRID])
                is_settled = bool((own[hopeful] < found[_GRID][hopeful] / 10)[found[_GRID][hopeful] > tolerance].any())
                is_explained = (found[_GRID] < _TRUSTED_GRID) & (found[_GRID] < own)
                found[_GRID] = np.where(is_explained, np.minimum(found[_GRID], path.in_time[CHANGE]), found[_GRID])
            if is_settled or all((values[hopeful] <= tolerance).all() for values in found.values()):
                break
            if (run := self._finer_run()) is None:
                break
            self._runs = [self._runs[-1], run]
        if self._surveyor.unseen:
            found["growth beyond the grid"] = np.where(self.schedule.times > 0, math.inf, 0)
        return found
