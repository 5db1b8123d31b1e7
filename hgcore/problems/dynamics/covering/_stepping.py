"""The evolution of a discretized linear equation, however stiff it is and however long it runs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore._errors import ConvergenceError
from hgcore.models._operators import Term
from hgcore.problems.dynamics.covering._problem import Problem
from hgcore.solvers._exponentials import Band, Scaled, by_krylov_steps, by_squaring, scaled

# The most states in two or three variables for which squaring a dense matrix beats Krylov steps.
_DENSE_STATES = 500
_MOST_BAND_ENTRIES = 5e7
# The matrix's norm times the time, above which implicit steps pay, in one variable and in more.
_STIFF = (2e3, 1e5)


class Pace(NamedTuple):
    """The time in which a smooth solution changes; and marks, no two of which a step of a driven equation passes."""

    moment: float
    marks: Array


class Discretization(ABC):
    """The equation on a product of bases. A vector has the last variable's index running fastest."""

    def __init__(self, problem: Problem, shape: tuple[int, ...]) -> None:
        self.problem, self.shape, self.size = problem, shape, math.prod(shape)
        self.dtype = np.dtype(float if problem.is_real else complex)

    @abstractmethod
    def matrix(self, terms: list[Term], time: float) -> Any:
        """Sparse; in one variable it may be dense. None if it would be too full."""

    @abstractmethod
    def apply(self, terms: list[Term], time: float, vector: Array) -> Array:
        """Without a matrix."""

    @abstractmethod
    def forcing(self, time: float) -> Array:
        """Of a problem with a source."""

    @cached_property
    def steady(self) -> Any:
        return self.matrix(self.problem.steady, 0.0)

    def __matmul__(self, vector: Array) -> Array:
        return np.asarray(self.steady @ vector)

    def rate(self, time: float, vector: Array) -> Array:
        found = self @ vector
        if self.problem.driven:
            found = found + self.apply(self.problem.driven, time, vector)
        return found if self.problem.source is None else found + self.forcing(time)


def dense(matrix: Any) -> Array:
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())


def _jacobian(system: Discretization) -> Callable[[float, Array], Any] | None:
    """If the equation is stiff, and implicit steps can take it."""
    problem = system.problem
    if system.steady is None or (driven := system.matrix(problem.driven, problem.end / math.pi)) is None:
        return None
    if abs(system.steady + driven).sum(axis=0).max() * problem.end < _STIFF[problem.size > 1]:
        return None
    form = dense if problem.size == 1 else csr_array
    return lambda time, _: form(system.steady + system.matrix(problem.driven, time))


def _by_steps(system: Discretization, start: Array, times: Array, accuracy: float, marks: Array) -> Iterator[Scaled]:
    from scipy.integrate import DOP853, Radau

    problem, floor = system.problem, 0.0
    if problem.source is not None:
        pushes = np.array([system.forcing(t) for t in [0, *marks[:: 1 + len(marks) // 16]]])
        start, floor = start.astype(np.result_type(start, pushes)), 1e-6 * np.abs(pushes).max() * times[times > 0][0]
    # Each mode's error is relative to the whole solution, whose size may change by any factor.
    options = {"rtol": max(accuracy, 1e-13), "atol": accuracy * max(np.abs(start).max(), floor, 1e-200) / 10}
    if np.isrealobj(start) and (jacobian := _jacobian(system)):
        solver = Radau(system.rate, 0, start, times[-1], jac=jacobian, **options)
    else:
        solver = DOP853(system.rate, 0, start, times[-1], **options)
    for time in times:
        while solver.t < time:
            checkpoint()
            ahead = np.searchsorted(marks, solver.t, "right") + 1
            solver.max_step = marks[ahead] - solver.t if ahead < len(marks) else times[-1] / 8
            if ahead <= len(marks) and marks[ahead - 1] - solver.t > times[-1] / 1000:
                solver.max_step = marks[ahead - 1] - solver.t
            solver.atol = accuracy * max(np.abs(solver.y).max(), floor, 1e-200) / 10
            solver.step()
            if solver.status == "failed" or not np.abs(solver.y).max() < 1e150:
                raise ConvergenceError(f"the time steps failed at t = {solver.t:.3g}")
        yield scaled(solver.y if solver.t == time else solver.dense_output()(time))


def evolution(system: Discretization, start: Array, times: Array, accuracy: float, pace: Pace) -> Iterator[Scaled]:
    """The solution at increasing times."""
    problem, start = system.problem, start.ravel().astype(np.result_type(start, system.dtype))
    if not times[-1]:
        yield scaled(start)
    elif problem.driven or problem.source is not None:
        yield from _by_steps(system, start, times, accuracy, pace.marks)
    elif problem.size == 1 or (system.size <= _DENSE_STATES and system.steady is not None):
        states, logs = by_squaring(dense(system.steady), start, times)
        yield from map(scaled, states.T, logs)
    else:
        band = None if system.steady is None else Band(system.steady, system.shape)
        band = band if band and band.entries < _MOST_BAND_ENTRIES else None
        entries = 5 * system.size + (0 if system.steady is None else system.steady.nnz)
        shift = min(times[-1] / 20, pace.moment)
        yield from by_krylov_steps(system.__matmul__, start, times, accuracy, band=band, entries=entries, shift=shift)
