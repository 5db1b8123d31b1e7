"""The series in time: explicit steps until stability limits them, then implicit ones."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore.problems.dynamics.moving._hierarchy import Hierarchy
from hgcore.problems.dynamics.moving._scales import Scales

# Implicit steps need a dense Jacobian by differences.
_MOST_IMPLICIT = 1400
# Dormand and Prince's method is stable while step · rate is below 3.3. So many steps near that show stiffness.
_STABLE, _STIFF_STEPS = 2.0, 8
# A Hermite coefficient of degree 3 or 4 above this means that the series has run away.
_RUNAWAY = 100.0
# The moments are at rest when they are within so many standard deviations of their last values.
_AT_REST = 0.02


@dataclass(frozen=True, eq=False)
class Run:
    """The states at the checkpoints that were reached.

    Attributes:
        rest: The time after which the mean and the spread hardly changed.
        cost: Roughly its seconds, from a count, so that it is the same on every machine.
    """

    hierarchy: Hierarchy
    states: list[Array]
    undefined: list[float]
    rest: float
    cost: float

    def moments(self, count: int) -> tuple[Array, Array]:
        size = self.hierarchy.size
        mean, covariance = np.full((count, size), math.nan), np.full((count, size, size), math.nan)
        for k, state in enumerate(self.states):
            mean[k], covariance[k] = self.hierarchy.moments(state)
        return mean + self.hierarchy.origin, covariance


class Stepper:
    """Errors are measured in the spread of the moment, which may grow or shrink by many orders."""

    def __init__(
        self,
        hierarchy: Hierarchy,
        scales: Scales,
        accuracy: float,
        *,
        may_run_away: bool = True,
        is_dense: bool = False,
    ) -> None:
        self._hierarchy, self._scales, self._may_run_away = hierarchy, scales, may_run_away
        ladders = hierarchy.ladders
        # The solver takes a root mean square, in which the few moments must not drown.
        self._accuracies = accuracy * np.where(ladders.degrees <= 2, ladders.dimension**-0.5, ladders.degrees - 2.0)
        self._floor, self._widest = scales.floor / hierarchy.unit / 10, np.zeros(hierarchy.size)
        self._shape = slice(ladders.count(2), ladders.count(4))
        self._stiff_steps, self._is_stiff, self._length = 0, False, scales.first_step
        self.time, self.state, self.cost = 0.0, hierarchy.first, 0.0
        self.solver: Any = None
        self._slopes: Array | None = None
        # If it is dense, the interpolant of each step.
        self.pieces: list[Any] = []
        self._is_dense, self._is_still = is_dense, False

    def _rates(self, time: float, state: Array) -> Array:
        checkpoint()
        self.cost += self._hierarchy.cost
        return self._hierarchy.rates(time, state)

    def _sizes(self) -> Array:
        std = np.sqrt(np.abs(self._hierarchy.variances(self.state)))
        self._widest = np.maximum(self._widest, std)
        # The floor serves a start at a point, and then must not hide a spread that decays.
        floor = np.where(self._widest > self._floor, self._hierarchy.finest * self._widest, self._floor)
        return self._hierarchy.ladders.scales(np.maximum(std, floor))

    def _watch_stiffness(self, tolerances: Array) -> None:
        """Hairer's test: the last two stages are taken at one time, so their difference shows the fastest rate."""
        solver, dimension = self.solver, len(self.state)
        apart = (solver.B - np.append(solver.A[5], 0)) @ solver.K[:6]
        if np.linalg.norm((solver.K[6] - solver.K[5]) / tolerances) > _STABLE * np.linalg.norm(apart / tolerances):
            self._stiff_steps += 1
        steps_left = (self._scales.end - self.time) / solver.step_size
        if self._stiff_steps >= _STIFF_STEPS and dimension <= _MOST_IMPLICIT and steps_left > 60 + 2 * dimension:
            self._is_stiff, self.solver = True, None

    def _jacobian(self, time: float, state: Array) -> Array:
        """A solver that starts at a checkpoint takes over the last one, until Newton's method fails with it."""
        if self.solver is None and self._slopes is not None:
            return self._slopes
        here, steps = self._rates(time, state), 1e-6 * self._sizes() + 1e-9 * np.abs(state) + 1e-300
        self._slopes = np.array([self._rates(time, state + step) - here for step in np.diag(steps)]).T / steps
        return self._slopes

    def _has_stopped(self, tolerances: Array) -> bool:
        """Whether nothing will change until the end. Newton's method would only stumble over rounding there."""
        if not self._is_stiff or self._is_dense or self._scales.longest_step < math.inf or self.solver is None:
            return False
        left = self._scales.end - self.time
        if not (np.abs(self.solver.f) * left < tolerances / 10).all():
            return False
        return bool(np.linalg.eigvals(self._jacobian(self.time, self.state)).real.max() * left < 1)

    def step(self, stop: float) -> bool:
        """One step towards that time. False if the series has failed."""
        from scipy.integrate import RK45, Radau

        sizes = self._sizes()
        if self._may_run_away and not (np.abs(self.state[self._shape]) <= _RUNAWAY * sizes[self._shape]).all():
            return False
        sizes[self._shape.start :] += np.abs(self.state[self._shape.start :])
        tolerances = self._accuracies * sizes + 1e-290
        try:
            if self._is_still or self._has_stopped(tolerances):
                self.time, self._is_still = stop, True
                return True
            if self.solver is None or self.solver.status != "running":
                first = min(self._length, stop - self.time)
                options = {"rtol": 1e-13, "first_step": first, "max_step": self._scales.longest_step}
                kind, extra = (Radau, {"jac": self._jacobian}) if self._is_stiff else (RK45, {})
                self.solver = None
                self.solver = kind(self._rates, self.time, self.state, stop, **options, **extra)
                self.solver.current_jac = False
            self.solver.atol = tolerances
            self.solver.step()
        except ValueError:  # From the factorization of a Jacobian that is not finite.
            return False
        solver = self.solver
        if solver.status == "failed" or not np.isfinite(solver.y).all():
            return False
        self.time, self.state, self._length = solver.t, solver.y, solver.h_abs
        if self._is_dense:
            self.pieces.append(solver.dense_output())
        if self._is_stiff:
            self.cost += 3e-4 + 5e-11 * len(sizes) ** 3
        else:
            self._watch_stiffness(tolerances)
        return bool((self._hierarchy.variances(self.state) >= -(self._floor**2)).all())


def integrate(stepper: Stepper, hierarchy: Hierarchy, scales: Scales, times: Array, most_cost: float) -> Run:
    states, undefined, history = [hierarchy.first], [0.0], []
    for stop in np.union1d(times[1:], scales.breaks[scales.breaks < times[-1]]):
        is_sound = True
        while is_sound and stepper.time < stop:
            is_sound = stepper.cost < most_cost and stepper.step(float(stop))
            std = np.sqrt(np.abs(hierarchy.variances(stepper.state)))
            history.append([stepper.time, *stepper.state[hierarchy.ladders.levels[1]], *std])
        if not is_sound:
            break
        if stop in times:
            states.append(stepper.state)
            undefined.append(hierarchy.undefined)
    rest = 0.0
    if history:
        table = np.array(history)
        moving = (abs(table - table[-1])[:, 1:] > _AT_REST * np.tile(table[-1, -hierarchy.size :], 2)).any(axis=1)
        rest = float(table[min(np.flatnonzero(moving).max(initial=-1) + 1, len(table) - 1), 0])
    return Run(hierarchy, states, undefined, rest, stepper.cost)
