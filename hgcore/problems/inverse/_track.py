"""One frame, solved at rising cutoffs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hgcore._checks import Array
from hgcore._deadline import OutOfTimeError, checkpoint
from hgcore._errors import ConvergenceError
from hgcore.algebra._modes import position_terms
from hgcore.algebra._real import RealPolynomial
from hgcore.algebra._witten import WittenPotential
from hgcore.frames._polynomial import PolynomialFrame
from hgcore.hermite._basis import HermiteBasis, indexing, require_states
from hgcore.hermite._galerkin import multiplication_matrix
from hgcore.hermite._state import HermiteState
from hgcore.problems.inverse._modes import LaplaceFit
from hgcore.problems.inverse._surrogate import Surrogate
from hgcore.solvers._eigen import Eigenstates, checked, lowest, lowest_above
from hgcore.solvers._matrices import SMALL, GalerkinMatrix, on_cluster
from hgcore.solvers._refinement import Level

ENERGY = "ground energy"
DENSE_STATES = 6000
_SCALE_STEP = 0.85
_SCALED_STATES = 1000
_TUNNELLING = 0.05


@dataclass(eq=False)
class GalerkinLevel(Level):
    """The state at one cutoff, with the signs of its error. It mixes the lowest levels with `weights`."""

    frame: PolynomialFrame
    potential: RealPolynomial
    scale: float
    levels: Eigenstates
    weights: Array

    @property
    def basis(self) -> HermiteBasis:
        return self.levels.basis

    @cached_property
    def state(self) -> HermiteState:
        return HermiteState(self.basis, self.levels.vectors[:, : len(self.weights)] @ self.weights)

    @property
    def energy(self) -> float:
        return float(self.weights**2 @ self.levels.values[: len(self.weights)])

    def gap(self, level: int = 1) -> float:
        values = self.levels.values
        return float(values[level] - values[0]) if level < len(values) else 2.0

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        return self.frame.moments(self.state)

    def log_density(self, points: Array) -> Array:
        with np.errstate(divide="ignore"):
            values = np.abs(self.state(self.frame.inverse(points).T))
            return np.asarray(2 * np.log(values) - self.frame.log_jacobian)

    def distance(self, other: "GalerkinLevel") -> float:
        (mean, covariance), (other_mean, other_covariance) = self.moments, other.moments
        std, other_std = np.sqrt(np.diag(covariance)), np.sqrt(np.diag(other_covariance))
        return float((np.maximum(abs(mean - other_mean), abs(std - other_std)) / std).max())


def _mixture(
    levels: Eigenstates, frame: PolynomialFrame, potential: RealPolynomial, modes: Sequence[LaplaceFit]
) -> Array:
    """High barriers split the levels of separate modes by less than the truncation moves them, and the
    lowest is then any one mode. Of those levels, this takes the mixture that follows exp(-V/2)."""
    count = int(np.count_nonzero(levels.values[:-1] < _TUNNELLING * levels.values[-1]))
    if count < 2:
        return np.ones(1)
    moves = np.hstack([np.zeros((len(frame.center), 1)), np.eye(len(frame.center)), -np.eye(len(frame.center))])
    z = frame.inverse(np.hstack([mode.center[:, None] + mode.root @ moves for mode in modes]))
    heights, values = potential(z), np.array([levels.state(k)(z.T) for k in range(count)]).T
    weights = np.linalg.lstsq(values, np.exp((heights.min() - heights) / 2), rcond=1e-8)[0]
    return np.asarray(weights / np.linalg.norm(weights)) if weights.any() else np.ones(1)


class Track:
    """`modes` are those that the frame is meant to cover, if it is meant to cover several."""

    def __init__(
        self,
        frame: PolynomialFrame,
        potential: RealPolynomial,
        surrogate: Surrogate | None,
        modes: Sequence[LaplaceFit],
        must_answer: bool,
    ) -> None:
        self._must_answer = must_answer
        self.frame, self.potential, self.surrogate, self._modes = frame, potential, surrogate, modes
        self.size = len(frame.center)
        if not all(map(math.isfinite, potential.terms.values())):
            raise ConvergenceError("the potential overflows in this frame")
        self.levels_tried: list[GalerkinLevel] = []

    @cached_property
    def _witten(self) -> WittenPotential:
        return WittenPotential(self.potential, self.size)

    @property
    def least_cutoff(self) -> float:
        """The mean number of bosons of the farthest mode to be covered."""
        return max(
            (float((self.frame.inverse(mode.center[:, None]) ** 2).sum()) / 2 for mode in self._modes), default=0
        )

    def is_dense(self, basis: HermiteBasis) -> bool:
        limit = SMALL if on_cluster() else DENSE_STATES if self.size <= 3 else 2000
        return self.size <= 5 and basis.dimension <= limit and (2 * self.potential.degree) ** self.size < 10**6

    def _solve(self, basis: HermiteBasis, scale: float, tolerance: float) -> GalerkinLevel:
        well, count = self._witten.scaled(scale), min(1 + max(len(self._modes), 1), basis.dimension)
        tolerances = np.full(count, min(1e-4, max(tolerance / 300, 1e-11)))
        tolerances[max(count - 1, 1) :] = 1e-2
        if self.is_dense(basis):
            checkpoint(basis.dimension**3 / 2)
            matrix = multiplication_matrix(well, basis)
            matrix.flat[:: len(matrix) + 1] += 2 * indexing(basis).levels
            try:
                levels = lowest_above(matrix, basis, -0.1, count, tolerances)
            except ConvergenceError as fault:
                if isinstance(fault, OutOfTimeError) or (self.levels_tried and not self._must_answer):
                    raise
                # There is nothing else to report yet. The signs of error will show what this is worth.
                levels = checked(basis, matrix.__matmul__, np.linalg.eigh(matrix)[1][:, :count])
        else:
            require_states(basis, 400)
            terms = position_terms(well, basis.cutoff)
            terms |= {((j,), (j,)): 2 + terms.get(((j,), (j,)), 0) for j in range(self.size)}
            start = self.levels_tried[-1].levels if self.levels_tried else None
            levels = lowest(GalerkinMatrix(terms, basis), count, tolerances, start)
        frame, potential = self.frame.scaled(scale), self.potential.scaled(scale)
        return GalerkinLevel(frame, potential, scale, levels, _mixture(levels, frame, potential, self._modes))

    def _misfit(self, level: GalerkinLevel) -> float:
        """The energy that should be zero, for each mode's level. Shrinking the frame must not shrink it."""
        return float(np.abs(level.levels.values[: max(len(self._modes), 1)]).sum()) / level.scale**2

    def _rescaled(self, first: GalerkinLevel, tolerance: float) -> GalerkinLevel:
        """Walks the overall scale downhill in energy."""
        level = first
        for step in (_SCALE_STEP, 1 / _SCALE_STEP):
            for _ in range(2 if self.levels_tried else 4):
                try:
                    trial = self._solve(level.basis, level.scale * step, tolerance)
                except OutOfTimeError:
                    return level
                except ConvergenceError:
                    break
                if not self._misfit(trial) < 0.95 * self._misfit(level):
                    break
                level = trial
            if level is not first:
                break
        return level

    def climb(self, cutoff: int, tolerance: float) -> GalerkinLevel:
        basis = HermiteBasis(self.size, cutoff)
        level = self._solve(basis, self.levels_tried[-1].scale if self.levels_tried else 1.0, tolerance)
        free = self.frame.name not in ("none", "prior")
        if free and basis.dimension <= _SCALED_STATES and self._misfit(level) > tolerance / 100:
            level = self._rescaled(level, tolerance)
        level.signs = {
            ENERGY: abs(level.energy) / min(max(level.gap(len(level.weights)), 1e-300), 2.0),
            "change between cutoffs": level.distance(self.levels_tried[-1]) if self.levels_tried else math.inf,
            "weight near the cutoff": float(level.state.number_distribution()[max(cutoff - 1, 1) :].sum()),
        }
        if self.surrogate:
            level.signs["surrogate"] = self.surrogate.error
        self.levels_tried.append(level)
        return level
