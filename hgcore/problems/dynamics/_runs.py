"""One evolution in one chart at one cutoff, and the signs of its error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from hgcore._checks import Array
from hgcore._deadline import OutOfTimeError
from hgcore._errors import ConvergenceError
from hgcore.frames._affine import AffineFrame
from hgcore.hermite._basis import HermiteBasis, embedded
from hgcore.hermite._state import HermiteState
from hgcore.problems.dynamics._engine import spread
from hgcore.solvers._krylov import propagate
from hgcore.solvers._matrices import GalerkinMatrix

CHANGE, TAIL, NEGATIVE = "change between cutoffs", "weight near the cutoff", "negative density"


@dataclass(eq=False)
class Evolution:
    """Arrays are over the checkpoints: the times asked for, and more in between."""

    chart: AffineFrame
    basis: HermiteBasis
    mean: Array
    covariance: Array
    signs: dict[str, Array]
    states: dict[int, HermiteState] = field(default_factory=dict)
    errors: Array = field(default_factory=lambda: np.zeros(0))
    failure: str = ""

    def distance(self, other: "Evolution", in_norm: bool) -> Array:
        std = spread(self.covariance)
        apart: Array = (np.maximum(abs(self.mean - other.mean), abs(std - spread(other.covariance))) / std).max(axis=1)
        for k in self.states.keys() & other.states.keys() if in_norm else ():
            mine = self.states[k].coefficients
            theirs = embedded(other.states[k].coefficients, other.basis, self.basis)
            apart[k] = np.maximum(apart[k], np.linalg.norm(mine - theirs) / np.linalg.norm(mine))
        return apart


def evolve_once(
    chart: AffineFrame,
    matrix: GalerkinMatrix,
    start: Array,
    checkpoints: Array,
    asked: Array,
    accuracy: float,
) -> Evolution:
    count, size, basis = len(checkpoints), chart.size, matrix.basis
    signs = {name: np.full(count, math.nan) for name in ("mass", "norm", NEGATIVE, TAIL)}
    run = Evolution(chart, basis, np.full((count, size), math.nan), np.full((count, size, size), math.nan), signs)
    try:
        for k, vector in enumerate(propagate(matrix, start, checkpoints, accuracy)):
            if not (norm := np.linalg.norm(vector)):
                break
            state = HermiteState(basis, vector)
            with np.errstate(all="ignore"):
                signs["mass"][k], run.mean[k], run.covariance[k] = chart.moments(state)
                signs[NEGATIVE][k] = chart.negative_mass(state) if k in asked else 0
            signs["norm"][k], signs[TAIL][k] = (
                norm,
                state.number_distribution()[max(basis.cutoff - 1, 1) :].sum(),
            )
            if k in asked:
                run.states[k] = HermiteState(basis, vector)
    except OutOfTimeError:
        raise
    except ConvergenceError as fault:
        run.failure = str(fault)
    return run


def change_between(runs: Sequence[Evolution], in_norm: bool) -> Array:
    """From the last cutoff at least 2 lower, since parity can hide a step of 1.

    Slow convergence adds what a geometric series still has to come. The step before counts a little too, so
    that two cutoffs which agree by accident are not believed.
    """
    *earlier, last = runs
    lower = [run for run in earlier if run.basis.cutoff <= last.basis.cutoff - 2]
    if not lower:
        return np.full(len(last.mean), math.inf)
    if lower[-1] is not earlier[-1]:
        return np.asarray(np.maximum(last.distance(lower[-1], in_norm), 2 * last.distance(earlier[-1], in_norm)))
    change = last.distance(lower[-1], in_norm)
    if len(lower) == 1:
        return 10 * change
    before = lower[-1].distance(lower[-2], in_norm)
    ratio = np.minimum(change / (before + 1e-11), 0.85)
    return np.asarray(np.maximum(2 * change * np.maximum(1, 1.5 * ratio / (1 - ratio)), before / 4))
