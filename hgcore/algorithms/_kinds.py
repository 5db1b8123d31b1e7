"""The kinds of task. Each gives `run` and `estimate` its circuits, and the Galerkin states that they should reach."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from hgcore._checks import Array
from hgcore.algebra._modes import asymmetry, mode_terms
from hgcore.algebra._polynomial import Polynomial
from hgcore.algorithms._evolution import _BLOCK_SHARE as EVOLUTION_BLOCK_SHARE
from hgcore.algorithms._evolution import evolve, evolve_imaginary
from hgcore.algorithms._ground import _BLOCK_SHARE as GROUND_BLOCK_SHARE
from hgcore.algorithms._ground import prepare_ground_state
from hgcore.algorithms._task import Task
from hgcore.backends._base import BlockEncoding
from hgcore.circuits._encoding import Encoding
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._galerkin import projected_terms
from hgcore.hermite._state import coefficients_in
from hgcore.solvers._eigen import eigenstates
from hgcore.solvers._krylov import propagate
from hgcore.solvers._matrices import GalerkinMatrix

NO_ALGORITHM = (
    "its generator is neither skew (unitary) nor Hermitian (reversible) in this frame, so it can be "
    "block-encoded but not evolved by QSVT"
)
# The asymmetry, relative to the largest coefficient, that rounding may leave.
_ROUNDING = 1e-11
_SUCCESS = 0.5


@dataclass(frozen=True)
class Kind(ABC):
    """An algorithm for a task, with one circuit for each of its `stops`."""

    task: Task

    # What the algorithm's own error is called, and the share of `error` that it leaves to the block's precision.
    step: ClassVar[str]
    block_share: ClassVar[float]
    # What it must be told, and here learns from a classical solve.
    classical_inputs: ClassVar[tuple[str, ...]] = ()

    @classmethod
    @abstractmethod
    def applies(cls, task: Task) -> bool: ...

    @property
    @abstractmethod
    def stops(self) -> Sequence[float | None]:
        """The times. A stationary state has the one stop None."""

    @abstractmethod
    def circuit(
        self, operator: Polynomial, encoding: Encoding, stop: float | None, error: float, **options: Any
    ) -> BlockEncoding:
        """`operator` is the task's, perhaps on other modes. The options are keywords of the algorithm."""

    def start(self, basis: HermiteBasis) -> Array | None:
        """The state that the circuits act on; None if they prepare their own."""
        return None

    @abstractmethod
    def states(self, basis: HermiteBasis) -> list[Array]:
        """The Galerkin answer at each stop, from a start of norm 1. A circuit's error is a distance from it."""

    @abstractmethod
    def amplitude(self, circuit: BlockEncoding, norm: float, error: float) -> float:
        """A lower bound on the amplitude of success, where the answer has this norm."""


class GroundState(Kind):
    step = "filter"
    block_share = GROUND_BLOCK_SHARE
    classical_inputs = ("energy", "gap", "overlap")

    @classmethod
    def applies(cls, task: Task) -> bool:
        return not len(task.problem.times)

    @property
    def stops(self) -> Sequence[float | None]:
        return [None]

    def circuit(
        self, operator: Polynomial, encoding: Encoding, stop: float | None, error: float, **options: Any
    ) -> BlockEncoding:
        return prepare_ground_state(operator, encoding, error, success=_SUCCESS, **options)

    def states(self, basis: HermiteBasis) -> list[Array]:
        return [eigenstates(self.task.operator, basis).vectors[:, 0]]

    def amplitude(self, circuit: BlockEncoding, norm: float, error: float) -> float:
        return math.sqrt(_SUCCESS)


class Evolution(Kind):
    """exp(tL), where `factor` times L is Hermitian."""

    step = "evolution"
    block_share = EVOLUTION_BLOCK_SHARE
    factor: ClassVar[complex]

    @classmethod
    def applies(cls, task: Task) -> bool:
        terms = mode_terms(task.operator, task.problem.modes)
        return asymmetry({key: cls.factor * value for key, value in terms.items()}) < _ROUNDING

    @property
    def stops(self) -> Sequence[float | None]:
        return list(self.task.problem.times)

    def start(self, basis: HermiteBasis) -> Array:
        return coefficients_in(basis, self.task.problem.initial_state(basis))

    def states(self, basis: HermiteBasis) -> list[Array]:
        start, matrix = self.start(basis), GalerkinMatrix(projected_terms(self.task.operator, basis), basis)
        return list(propagate(matrix, start / math.hypot(*abs(start)), self.task.problem.times, 1e-11))

    def amplitude(self, circuit: BlockEncoding, norm: float, error: float) -> float:
        return (norm - error) / circuit.normalization


class Unitary(Evolution):
    factor = 1j

    def circuit(
        self, operator: Polynomial, encoding: Encoding, stop: float | None, error: float, **options: Any
    ) -> BlockEncoding:
        assert stop is not None
        return evolve(1j * operator, encoding, stop, error, **options)


class Decay(Evolution):
    factor = -1

    def circuit(
        self, operator: Polynomial, encoding: Encoding, stop: float | None, error: float, **options: Any
    ) -> BlockEncoding:
        assert stop is not None
        return evolve_imaginary(-operator, encoding, stop, error, **options)
