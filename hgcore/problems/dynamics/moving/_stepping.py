"""The series in time: explicit steps until stability limits them, then implicit ones."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore.problems.dynamics.moving._explicit import DormandPrince
from hgcore.problems.dynamics.moving._hierarchy import Hierarchy
from hgcore.problems.dynamics.moving._scales import Scales
from hgcore.problems.dynamics.moving._series_kernels import fill_tolerances, follow_spread

# Implicit steps need a dense Jacobian by differences.
_MOST_IMPLICIT = 1400
# Roughly the seconds of SciPy's own work: for an implicit step, for a call of the rates, and for a factorization over
# the cube of the dimension.
_STEP_SECONDS, _CALL_SECONDS, _FACTOR_SECONDS = 3e-4, 8e-6, 8e-11
# What the implicit method usually needs to reach the end.
_IMPLICIT_STEPS, _JACOBIANS = 60, 12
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
    evaluations: int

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
        self._shape = ladders.count(2), ladders.count(4)
        self._stiff_steps, self._length = 0, scales.first_step
        self.time, self.state = 0.0, hierarchy.first
        self._explicit, self._implicit_cost = DormandPrince(hierarchy), 0.0
        self._is_stiff, self._implicit_evaluations = False, 0
        self._solver: Any = None
        self._slopes: Array | None = None
        # If it is dense, the interpolant of each step.
        self.pieces: list[Any] = []
        self._is_dense, self._is_still = is_dense, False
        self._std, self._tolerances = np.empty(hierarchy.size), np.empty(ladders.dimension)
        self._measure()

    @property
    def evaluations(self) -> int:
        """Of the rates."""
        return self._explicit.evaluations + self._implicit_evaluations

    @property
    def cost(self) -> float:
        return self.evaluations * self._hierarchy.cost + self._implicit_cost

    def _measure(self) -> bool:
        """Sets the next step's tolerances. False if a variance has become negative."""
        hierarchy, state = self._hierarchy, self.state
        places = hierarchy.variance_places
        is_sound = follow_spread(state, places, self._floor, hierarchy.finest, self._widest, self._std)
        self._sizes = hierarchy.ladders.scales(self._std)
        self._largest = fill_tolerances(state, self._sizes, self._accuracies, self._shape, self._tolerances)
        return is_sound

    def _is_implicit_cheaper(self, steps_left: float) -> bool:
        dimension, rates = len(self.state), self._hierarchy.cost
        calls = (_JACOBIANS * dimension + 6 * _IMPLICIT_STEPS) * (rates + _CALL_SECONDS)
        algebra = _IMPLICIT_STEPS * (_STEP_SECONDS + 2 * _FACTOR_SECONDS * dimension**3)
        return dimension <= _MOST_IMPLICIT and 6 * steps_left * rates > calls + algebra

    def _explicit_step(self, stop: float) -> bool:
        length = min(self._length, self._scales.longest_step)
        step = self._explicit.step(self.time, self.state, length, stop, self._tolerances)
        if step is None:
            return False
        if self._is_dense:
            self.pieces.append(self._explicit.piece(self.time, self.state, step.time))
        steps_left = (self._scales.end - step.time) / (step.time - self.time)
        self.time, self.state, self._length = step.time, step.state, step.next_length
        self._stiff_steps += step.stiffness > _STABLE
        self._is_stiff = self._stiff_steps >= _STIFF_STEPS and self._is_implicit_cheaper(steps_left)
        return True

    def _rates(self, time: float, state: Array) -> Array:
        checkpoint()
        self._implicit_evaluations += 1
        self._implicit_cost += _CALL_SECONDS
        return self._hierarchy.rates(time, state)

    def _jacobian(self, time: float, state: Array) -> Array:
        """A solver that starts at a checkpoint takes over the last one, until Newton's method fails with it."""
        if self._solver is None and self._slopes is not None:
            return self._slopes
        here, steps = self._rates(time, state), 1e-6 * self._sizes + 1e-9 * np.abs(state) + 1e-300
        self._slopes = np.array([self._rates(time, state + step) - here for step in np.diag(steps)]).T / steps
        return self._slopes

    def _has_stopped(self) -> bool:
        """Whether nothing will change until the end. Newton's method would only stumble over rounding there."""
        if self._is_dense or self._scales.longest_step < math.inf or self._solver is None:
            return False
        left = self._scales.end - self.time
        if not (np.abs(self._solver.f) * left < self._tolerances / 10).all():
            return False
        return bool(np.linalg.eigvals(self._jacobian(self.time, self.state)).real.max() * left < 1)

    def _implicit_step(self, stop: float) -> bool:
        from scipy.integrate import Radau

        try:
            if self._is_still or self._has_stopped():
                self.time, self._is_still = stop, True
                return True
            if self._solver is None or self._solver.status != "running":
                first = min(self._length, stop - self.time)
                options = {"rtol": 1e-13, "first_step": first, "max_step": self._scales.longest_step}
                self._solver = None
                self._solver = Radau(self._rates, self.time, self.state, stop, jac=self._jacobian, **options)
                self._solver.current_jac = False
            self._solver.atol, self._solver.nlu = self._tolerances, 0
            self._solver.step()
        except ValueError:  # From the factorization of a Jacobian that is not finite.
            return False
        solver = self._solver
        if solver.status == "failed" or not np.isfinite(solver.y).all():
            return False
        self.time, self.state, self._length = float(solver.t), solver.y, solver.h_abs
        if self._is_dense:
            self.pieces.append(solver.dense_output())
        self._implicit_cost += _STEP_SECONDS + _FACTOR_SECONDS * solver.nlu * len(self.state) ** 3
        return True

    def step(self, stop: float) -> bool:
        """One step towards that time. False if the series has failed."""
        if self._may_run_away and self._largest > _RUNAWAY:
            return False
        has_stepped = self._implicit_step(stop) if self._is_stiff else self._explicit_step(stop)
        return has_stepped and self._measure()


def _rest(times: list[float], moments: Array) -> float:
    """From the means and then the variances after each step."""
    means, variances = np.hsplit(moments, 2)
    std = np.sqrt(abs(variances))
    is_moving = (np.maximum(abs(means - means[-1]), abs(std - std[-1])) > _AT_REST * std[-1]).any(axis=1)
    return times[min(int(np.flatnonzero(is_moving).max(initial=-1)) + 1, len(times) - 1)]


def integrate(stepper: Stepper, hierarchy: Hierarchy, scales: Scales, times: Array, most_cost: float) -> Run:
    states, undefined, checkpoints = [hierarchy.first], [0.0], set(times[1:].tolist())
    watched, reached, history = np.append(np.arange(1, hierarchy.size + 1), hierarchy.variance_places), [], []
    for stop in sorted(checkpoints.union(scales.breaks[scales.breaks < times[-1]].tolist())):
        is_sound = True
        while is_sound and stepper.time < stop:
            is_sound = stepper.cost < most_cost and stepper.step(stop)
            reached.append(stepper.time)
            history.append(stepper.state[watched])
        if not is_sound:
            break
        if stop in checkpoints:
            states.append(stepper.state)
            undefined.append(hierarchy.coefficients.undefined)
    rest = _rest(reached, np.array(history)) if history else 0.0
    return Run(hierarchy, states, undefined, rest, stepper.cost, stepper.evaluations)
