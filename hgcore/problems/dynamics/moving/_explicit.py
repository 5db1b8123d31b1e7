"""Dormand and Prince's explicit steps of order 5, with SciPy's tables and its control of the length."""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore.problems.dynamics.moving._hierarchy import Hierarchy
from hgcore.problems.dynamics.moving._series_kernels import combine_stages, fill_stages, judge_step

# The share of the longest step that the error allows, and the most that a step may shrink and grow.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 10.0
# The deadline is looked at between stages that take longer than this many seconds.
_LONG_STAGE = 1e-3


class _Tableau(NamedTuple):
    """The seventh stage is taken at the step's result, and is the first of the next step.

    Attributes:
        checks: The stages' weights in the error, and in the difference between the states of the last two.
        dense: Their weights in the interpolant, for each power of the time.
    """

    nodes: list[float]
    weights: Array
    checks: Array
    dense: Array


@cache
def _tableau() -> _Tableau:
    from scipy.integrate import RK45

    weights = np.zeros((7, 7))
    weights[:6, :5], weights[6, :6] = RK45.A, RK45.B
    return _Tableau([*RK45.C.tolist(), 1.0], weights, np.array([RK45.E, weights[6] - weights[5]]), RK45.P)


class Step(NamedTuple):
    """Where a step ended. Its `stiffness` is its length times the fastest rate."""

    time: float
    state: Array
    next_length: float
    stiffness: float


@dataclass(frozen=True, eq=False)
class Piece:
    """The state within one step, as a polynomial in the share of the step. Its ends are named as SciPy's are."""

    t_min: float
    t_max: float
    coefficients: Array

    def __call__(self, time: float) -> Array:
        share = (time - self.t_min) / (self.t_max - self.t_min)
        return np.asarray(share ** np.arange(len(self.coefficients)) @ self.coefficients)


class DormandPrince:
    """Each step must begin where the last one ended."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._hierarchy, self._tableau, self._work = hierarchy, _tableau(), hierarchy.workspace()
        self._stages, self.evaluations = np.empty((7, len(hierarchy.first))), 0
        self._is_quick = hierarchy.coefficients.is_steady and hierarchy.cost < _LONG_STAGE

    def _attempt(self, time: float, state: Array, length: float) -> Array:
        hierarchy, weights, stages, trial = self._hierarchy, self._tableau.weights, self._stages, np.empty(len(state))
        self.evaluations += 6
        if self._is_quick:
            checkpoint()
            numbers = hierarchy.coefficients.steady_numbers()
            fill_stages(hierarchy.tables, numbers, self._work, weights, length, state, stages, trial)
            return trial
        for stage in range(1, 7):
            checkpoint()
            combine_stages(weights, stage, length, state, stages, trial)
            stages[stage] = hierarchy.rates(time + self._tableau.nodes[stage] * length, trial, self._work)
        return trial

    def step(self, time: float, state: Array, length: float, stop: float, tolerances: Array) -> Step | None:
        """Tries that length first, and goes no further than the stop. None if no step is short enough."""
        stages, least, most_factor = self._stages, 10 * math.ulp(time), _MOST_FACTOR
        stages[0] = stages[6] if self.evaluations else self._hierarchy.rates(time, state, self._work)
        length = max(length, least)
        while length >= least:
            later = min(time + length, stop)
            length = later - time
            trial = self._attempt(time, state, length)
            error, stiffness = judge_step(self._tableau.checks, length, trial, stages, tolerances)
            factor = _SAFETY * (error + 1e-300) ** -0.2 if math.isfinite(error) else 0.0
            if error < 1:
                return Step(later, trial, length * min(factor, most_factor), stiffness)
            length, most_factor = length * max(factor, _LEAST_FACTOR), 1.0
        return None

    def piece(self, time: float, state: Array, later: float) -> Piece:
        """Of the last step, which began at that time and state."""
        return Piece(time, later, np.vstack([state, (later - time) * self._tableau.dense.T @ self._stages]))
