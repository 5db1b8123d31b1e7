"""One frame, solved at rising cutoffs."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hgcore._checks import Array
from hgcore._errors import ConvergenceError
from hgcore.algebra._modes import mode_terms
from hgcore.algebra._polynomial import number, q
from hgcore.algebra._scalar import Scalar
from hgcore.algebra._witten import WittenPotential
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._galerkin import multiplication_matrix
from hgcore.hermite._state import HermiteState
from hgcore.problems.inverse._frames import Frame
from hgcore.problems.inverse._surrogate import Surrogate
from hgcore.solvers._budget import Budget
from hgcore.solvers._eigen import Eigenstates, lowest, lowest_above
from hgcore.solvers._matrices import SMALL, GalerkinMatrix, on_cluster

DENSE_STATES = 6000
_SCALE_STEP = 0.85
_SCALED_STATES = 1000


def frame_moments(state: HermiteState, frame: Frame) -> tuple[Array, Array]:
    """The mean and covariance of y, exactly."""
    shift, spread = state._position_moments
    mean, covariance = frame.linear @ shift, frame.linear @ spread @ frame.linear.T
    bent = [k for k, bend in enumerate(frame.bends) if bend.terms]
    if bent:
        lifts = np.array([state._mean_of(frame.bends[k]) for k in bent])
        cross = [
            [state._mean_of(frame.bends[k] * Scalar.variable(j)) for j in range(len(shift))] for k in bent
        ]
        own = [[state._mean_of(frame.bends[k] * frame.bends[j]) for j in bent] for k in bent]
        mixed = (np.array(cross) - np.outer(lifts, shift)) @ frame.linear.T
        mean[bent] += lifts
        covariance[bent] += mixed
        covariance[:, bent] += mixed.T
        covariance[np.ix_(bent, bent)] += np.array(own) - np.outer(lifts, lifts)
    back = np.argsort(frame.order)
    return (frame.center + mean)[back], covariance[np.ix_(back, back)]


@dataclass(eq=False)
class Rung:
    """The ground state at one cutoff, with the signs of its error."""

    frame: Frame
    potential: Scalar
    scale: float
    levels: Eigenstates
    signs: dict[str, float] = field(default_factory=dict)

    @cached_property
    def state(self) -> HermiteState:
        return self.levels.state()

    @property
    def energy(self) -> float:
        return float(self.levels.values[0])

    @property
    def gap(self) -> float:
        return float(self.levels.values[1] - self.energy) if len(self.levels.values) > 1 else 2.0

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        return frame_moments(self.state, self.frame)

    @property
    def error(self) -> float:
        return float(np.nan_to_num(np.max(list(self.signs.values())), nan=math.inf, posinf=math.inf))

    def log_density(self, points: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(
                2 * np.log(np.abs(self.state(self.frame.inverse(points).T))) - self.frame.log_jacobian
            )

    def distance(self, other: "Rung") -> float:
        (mean, covariance), (other_mean, other_covariance) = self.moments, other.moments
        std = np.sqrt(np.diag(covariance))
        return float(
            (np.maximum(abs(mean - other_mean), abs(std - np.sqrt(np.diag(other_covariance)))) / std).max()
        )


class Track:
    def __init__(self, frame: Frame, potential: Scalar, surrogate: Surrogate | None, rescales: bool) -> None:
        self.frame, self.potential, self.surrogate, self._rescales = frame, potential, surrogate, rescales
        self.size = len(frame.center)
        if not all(map(math.isfinite, potential.terms.values())):
            raise ConvergenceError("the potential overflows in this frame")
        self._witten = WittenPotential(potential, self.size)
        self.rungs: list[Rung] = []

    def is_dense(self, basis: HermiteBasis) -> bool:
        limit = SMALL if on_cluster() else DENSE_STATES if self.size <= 3 else 2000
        return (
            self.size <= 5 and basis.dimension <= limit and (2 * self.potential.degree) ** self.size < 10**6
        )

    def _solve(self, basis: HermiteBasis, scale: float, tolerance: float, budget: Budget | None) -> Rung:
        potential, count = self._witten.scaled(scale), min(2, basis.dimension)
        tolerances = np.array([min(1e-4, max(tolerance / 300, 1e-11)), 1e-2])[:count]
        if self.is_dense(basis):
            matrix = multiplication_matrix(potential, basis)
            matrix.flat[:: len(matrix) + 1] += 2 * basis._levels
            levels = lowest_above(matrix, basis, -0.1, count, tolerances)
        else:
            basis._require(400)
            operator = 2 * number() + potential.operator([q(j) for j in range(self.size)])
            start = self.rungs[-1].levels if self.rungs else None
            levels = lowest(
                GalerkinMatrix(mode_terms(operator, self.size, basis.cutoff), basis),
                count,
                tolerances,
                start,
                budget,
            )
        return Rung(self.frame.scaled(scale), self.potential.scaled(scale), scale, levels)

    def climb(self, cutoff: int, tolerance: float, budget: Budget | None) -> Rung:
        """Solves at the next cutoff. While that is cheap, it walks the scale downhill in ground energy."""
        basis = HermiteBasis(self.size, cutoff)
        rung = self._solve(basis, self.rungs[-1].scale if self.rungs else 1.0, tolerance, budget)
        if self._rescales and basis.dimension <= _SCALED_STATES and abs(rung.energy) > tolerance / 100:
            for step in (_SCALE_STEP, 1 / _SCALE_STEP):
                before = rung
                for _ in range(2 if self.rungs else 4):
                    try:
                        trial = self._solve(basis, rung.scale * step, tolerance, budget)
                    except ConvergenceError:
                        break
                    if not abs(trial.energy) < 0.95 * abs(rung.energy):
                        break
                    rung = trial
                if rung is not before:
                    break
        rung.signs = {
            "ground energy": abs(rung.energy) / min(max(rung.gap, 1e-300), 2.0),
            "change between cutoffs": rung.distance(self.rungs[-1]) if self.rungs else math.inf,
            "weight near the cutoff": float(rung.state.number_distribution()[max(cutoff - 1, 1) :].sum()),
        }
        if self.surrogate:
            rung.signs["surrogate"] = self.surrogate.error
        self.rungs.append(rung)
        return rung
