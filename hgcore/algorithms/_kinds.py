"""The kinds of task. Each gives `run` and `estimate` its circuits, and the Galerkin states that they should reach."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from hgcore._checks import Array
from hgcore.algebra._modes import asymmetry, mode_terms
from hgcore.algebra._polynomial import Polynomial, SumOfSquares
from hgcore.algorithms._evolution import BLOCK_SHARE as EVOLUTION_BLOCK_SHARE
from hgcore.algorithms._evolution import evolve, evolve_imaginary
from hgcore.algorithms._ground import BLOCK_SHARE as GROUND_BLOCK_SHARE
from hgcore.algorithms._ground import prepare_ground_state
from hgcore.algorithms._shift import solved_range
from hgcore.algorithms._task import Task
from hgcore.backends._base import BlockEncoding
from hgcore.circuits._encoding import Encoding, offers
from hgcore.circuits._operators import frozen
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._galerkin import galerkin, projected_terms
from hgcore.hermite._state import coefficients_in
from hgcore.problems._base import FramedProblem
from hgcore.solvers._eigen import eigenstates
from hgcore.solvers._krylov import propagate
from hgcore.solvers._matrices import GalerkinMatrix

# The asymmetry, relative to the largest coefficient, that rounding may leave.
_ROUNDING = 1e-11
_SUCCESS = 0.5
_NO_SHIFT = 2e-7  # the doubt in a solved top of zero
_NOTABLE_GROWTH = 0.01  # of shift times time
_DIAGONALIZED_STATES = 2000  # H_V is too stiff for Krylov steps to be quick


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

    def remarks(self, circuit: BlockEncoding) -> list[str]:
        """On the cost of the last stop's circuit."""
        return []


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
    """exp(tL). `factor` times L is Hermitian, for a kind that needs it to be."""

    step = "evolution"
    block_share = EVOLUTION_BLOCK_SHARE
    factor: ClassVar[complex]

    @classmethod
    def applies(cls, task: Task) -> bool:
        terms = mode_terms(task.operator, task.problem.modes)
        return not task.moves and asymmetry({key: cls.factor * value for key, value in terms.items()}) < _ROUNDING

    @property
    def stops(self) -> Sequence[float | None]:
        return list(self.task.problem.times)

    def start(self, basis: HermiteBasis) -> Array:
        return coefficients_in(basis, self.task.problem.initial_state(basis))

    @cached_property
    def _solved(self) -> dict[HermiteBasis, list[Array]]:
        return {}

    def states(self, basis: HermiteBasis) -> list[Array]:
        if basis not in self._solved:
            start = self.start(basis)
            self._solved[basis] = self._evolved(basis, start / math.hypot(*abs(start)))
        return self._solved[basis]

    def _evolved(self, basis: HermiteBasis, start: Array) -> list[Array]:
        matrix = GalerkinMatrix(projected_terms(self.task.operator, basis), basis)
        return list(propagate(matrix, start, self.task.problem.times, 1e-11))

    def amplitude(self, circuit: BlockEncoding, norm: float, error: float) -> float:
        return (norm - error) / circuit.normalization

    def remarks(self, circuit: BlockEncoding) -> list[str]:
        shift, end = circuit.details.get("shift", 0.0), self.task.problem.times[-1]
        notes = []
        if "steps" in circuit.details:
            notes.append(
                f"The generator changes with time: to t = {end:g} the evolution is a product of "
                f"{circuit.details['steps']} exponentials, enough for this start by a classical solve."
            )
        if shift * end > _NOTABLE_GROWTH:
            notes.append(
                f"The cost grows exponentially with time, at the rate {shift:.3g}: that is the top of the generator's "
                f"Hermitian part, from {circuit.details['shift_from']}. At t = {end:g} it divides the success "
                f"amplitude by {math.exp(shift * end):.3g}."
            )
        return notes


class Unitary(Evolution):
    factor = 1j

    def circuit(
        self, operator: Polynomial, encoding: Encoding, stop: float | None, error: float, **options: Any
    ) -> BlockEncoding:
        assert stop is not None
        return evolve(1j * operator, encoding, stop, error, **options)


class Decay(Evolution):
    """By a Hermitian generator that needs no shift; through its factors, where they are known and can be stacked."""

    factor = -1

    @classmethod
    def applies(cls, task: Task) -> bool:
        if not super().applies(task):
            return False
        if _factors(task):
            return True
        found = solved_range(frozen(task.operator), HermiteBasis(task.problem.modes, task.cutoff))
        return found is None or (found.top <= _NO_SHIFT and found.top * task.problem.times[-1] >= -1)

    def circuit(
        self, operator: Polynomial, encoding: Encoding, stop: float | None, error: float, **options: Any
    ) -> BlockEncoding:
        assert stop is not None
        factors, hamiltonian = _factors(self.task), -operator
        stacks = len(factors) == encoding.basis.modes and encoding.basis.cutoff and offers(encoding, "stack_gates")
        if stacks and "method" not in options:
            hamiltonian, options = SumOfSquares(hamiltonian, factors), options | {"method": "squares"}
        circuit = evolve_imaginary(hamiltonian, encoding, stop, error, **options)
        circuit.details["method"] = options.get("method", "normal")
        return circuit

    def _evolved(self, basis: HermiteBasis, start: Array) -> list[Array]:
        if basis.dimension > _DIAGONALIZED_STATES or not _factors(self.task):
            return super()._evolved(basis, start)
        rates, vectors = np.linalg.eigh(galerkin(self.task.operator, basis).toarray())
        return [vectors @ (np.exp(rates * time) * (start @ vectors.conj())) for time in self.task.problem.times]


def _factors(task: Task) -> tuple[Polynomial, ...]:
    return task.problem.factors() if isinstance(task.problem, FramedProblem) else ()
