"""Readout (Proposition 3): observables, the boson number, and marginals."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hgcore._checks import Array, flag, one_of, whole
from hgcore._errors import ConvergenceError, InputError
from hgcore._progress import progress
from hgcore.algebra._polynomial import Polynomial, as_polynomial
from hgcore.algorithms._qsvt import is_hermitian
from hgcore.algorithms._states import state_block
from hgcore.backends._base import BlockEncoding, Outcome
from hgcore.circuits._encoded import EncodedBlock
from hgcore.circuits._operators import operator_block
from hgcore.circuits._readout import BosonCounter, HadamardTestBlock, MatrixUnit
from hgcore.circuits._states import from_zeros
from hgcore.circuits._transforms import Amplified
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._sampling import generator
from hgcore.hermite._state import HermiteState, Marginal, check_modes

_MAX_DEPTH = 16  # the longest circuit has 2^depth + 1 queries
# The likelihood is searched on a grid that resolves its fastest oscillation, then on finer ones about the best point.
_POINTS_PER_QUERY = 200
_LEAST_POINTS = 2001
_FINE_POINTS = 4001
_SEARCHES = 3


@dataclass(frozen=True, eq=False)
class Estimate:
    """A measured number or array.

    Attributes:
        standard_error: Zero without shots. For a complex value, its two parts are those of the value's.
        source: "gates" or "matrices".
        shots: How many were taken of each circuit.
    """

    value: Any
    standard_error: Any
    source: str
    shots: int | None


def _best_angle(lengths: Array, seen: Array, exact: bool) -> float:
    """The θ whose sin²(Lθ) fit the frequencies: by least squares if they are exact, else by likelihood."""
    angles = np.linspace(0, math.pi / 2, _POINTS_PER_QUERY * lengths[-1] + _LEAST_POINTS)
    for _ in range(_SEARCHES):
        # Clear of 0 and 1, so that both logarithms are finite.
        chances = np.clip(np.sin(np.outer(angles, lengths)) ** 2, 1e-300, 1 - 1e-16)
        if exact:
            fit = -((chances - seen) ** 2).sum(axis=1)
        else:
            fit = np.log(chances) @ seen + np.log1p(-chances) @ (1 - seen)
        best = int(fit.argmax())
        angle = float(angles[best])
        below, above = max(best - 1, 0), min(best + 1, len(angles) - 1)
        angles = np.linspace(angles[below], angles[above], _FINE_POINTS)
    return angle


def hadamard_test(block: BlockEncoding, *, imaginary: bool = False) -> BlockEncoding:
    """The Hadamard test of a block, on the same backend.

    The test qubit is the last ancilla. Its <Z> is the real (or imaginary) part of <L> / block.normalization.
    """
    if not isinstance(block, BlockEncoding) or block.circuit.outputs:
        raise InputError("hadamard_test takes a block encoding with no output qubits")
    return type(block)(HadamardTestBlock(block.encoding, block.circuit, flag(imaginary, "imaginary")))


class Readout:
    """Measures the state that a circuit prepares, by further circuits on the same backend.

    The preparation is simulated once and its successful branch feeds every readout circuit, so `shots`
    counts successful preparations. Shots are drawn from each circuit's simulated outcome probabilities.

    Args:
        preparation: From `prepare_state`, `prepare_ground_state`, `evolve` and the like.
        initial: The state that it acts on, as for `BlockEncoding.apply`.
        shots: Per circuit; None for exact probabilities.
        seed: Makes the shots repeatable.
    """

    def __init__(
        self,
        preparation: BlockEncoding,
        initial: Any = None,
        *,
        shots: int | None = None,
        seed: int | None = None,
    ) -> None:
        if not isinstance(preparation, BlockEncoding) or preparation.circuit.outputs:
            raise InputError("Readout takes a circuit with no output qubits, such as the result of prepare_state")
        self._preparation = preparation
        self._encoding = preparation.encoding
        if isinstance(initial, Mapping):
            state_block(initial, self._encoding)
        elif initial is not None:
            preparation.coefficients(initial)
        self._initial = initial
        self._random = generator(seed)
        self.shots = None if shots is None else whole(shots, "shots", 1)
        if self.shots is not None and self.shots >= 2**62:
            raise InputError("shots must be below 2^62")

    @cached_property
    def _prepared(self) -> Outcome:
        start = self._preparation.coefficients(self._initial)
        return self._preparation.apply(start / np.linalg.norm(start))

    @property
    def state(self) -> HermiteState:
        """The prepared state, as only a simulator can show it."""
        return self._prepared.state

    @property
    def success_probability(self) -> float:
        """The exact chance that the preparation succeeds."""
        return self._prepared.probability

    @property
    def leakage(self) -> float:
        """The share of the prepared state's norm that lies above the cutoff, and that `state` leaves out.

        It is rounding error unless the encoding does not project on the cutoff.
        """
        return self._prepared.leakage / math.sqrt(self._prepared.probability)

    def _frequencies(self, circuit: EncodedBlock, state: HermiteState | None) -> Array:
        """Of each value of the outputs together with success."""
        outcome = type(self._preparation)(circuit).apply(state)
        # What a block takes above the cutoff is measured too. A Hadamard test sends half of it to each result.
        exact = np.linalg.norm(outcome.amplitudes, axis=1) ** 2 + outcome.leakage**2 / len(outcome.amplitudes)
        if self.shots is None:
            return np.asarray(exact)
        chances = np.append(exact, max(0.0, 1 - exact.sum()))
        return self._random.multinomial(self.shots, chances / chances.sum())[:-1] / self.shots

    def _spread(self, mean: Any, mean_square: Any) -> Any:
        """The added half count keeps an error bar from vanishing when every shot agrees."""
        if self.shots is None:
            return 0 * mean
        return np.sqrt((np.maximum(mean_square - mean**2, 0) + 0.5 / self.shots) / self.shots)

    def _test(self, block: EncodedBlock, imaginary: bool) -> tuple[float, float]:
        plus, minus = self._frequencies(HadamardTestBlock(self._encoding, block, imaginary), self.state)
        return float(plus - minus), float(self._spread(plus - minus, plus + minus))

    def _estimate(self, value: Any, error: Any) -> Estimate:
        return Estimate(value, error, self._preparation.source, self.shots)

    def expectation(self, observable: Polynomial, method: str = "hadamard", *, depth: int = 4) -> Estimate:
        """<ψ|L|ψ> for a structured polynomial; real if it is Hermitian.

        Args:
            method: "hadamard", or "amplitude" for maximum-likelihood amplitude estimation (Suzuki et al.),
                which runs the preparation and its inverse inside every circuit.
            depth: Amplitude estimation runs circuits of 1, 3, 5, 9, ... 2^depth + 1 queries, and its error
                falls as 2^-depth.
        """
        operator = as_polynomial(observable)
        block = operator_block(operator, self._encoding)
        plain = one_of(method, "method", ("hadamard", "amplitude")) == "hadamard"
        depth = whole(depth, "depth")
        if depth > _MAX_DEPTH:
            raise InputError(f"depth is limited to {_MAX_DEPTH}")

        def measure(imaginary: bool) -> tuple[float, float]:
            return self._test(block, imaginary) if plain else self._amplified_test(block, imaginary, depth)

        scale = block.normalization
        real, real_error = measure(imaginary=False)
        if is_hermitian(operator):
            return self._estimate(scale * real, scale * real_error)
        imaginary, imaginary_error = measure(imaginary=True)
        return self._estimate(scale * complex(real, imaginary), scale * complex(real_error, imaginary_error))

    def _amplified_test(self, block: EncodedBlock, imaginary: bool, depth: int) -> tuple[float, float]:
        first = [] if self._initial is None else [state_block(self._initial, self._encoding)]

        def chance(*last: EncodedBlock) -> tuple[float, float]:
            return self._amplitude(from_zeros(*first, self._preparation.circuit, *last), depth)

        plus, plus_error = chance(HadamardTestBlock(self._encoding, block, imaginary, outcome=0))
        minus, minus_error = chance(HadamardTestBlock(self._encoding, block, imaginary, outcome=1))
        success, success_error = chance()
        if not success:
            raise ConvergenceError("the preparation succeeded in none of the shots; take more")
        value = (plus - minus) / success
        return value, math.hypot(plus_error, minus_error, value * success_error) / success

    def _amplitude(self, circuit: EncodedBlock, depth: int) -> tuple[float, float]:
        """The circuit's chance of success sin²θ, from those of its amplifications, sin²(Lθ)."""
        lengths = np.array([1] + [2**k + 1 for k in range(1, depth + 1)])
        amplified = (Amplified(self._encoding, circuit, (math.pi / 2,) * (int(n) - 1), True) for n in lengths)
        seen = np.clip([self._frequencies(block, None)[0] for block in amplified], 0, 1)
        angle = _best_angle(lengths, seen, exact=self.shots is None)
        # The Fisher information of θ is 4 L² for each shot of L queries.
        spread = 0.0 if self.shots is None else 1 / math.sqrt(4 * self.shots * float(lengths @ lengths))
        return math.sin(angle) ** 2, abs(math.sin(2 * angle)) * spread + spread**2

    def number_distribution(self) -> Estimate:
        """The probability of 0 ... m bosons. Weight near m warns that the cutoff is too low."""
        seen = self._frequencies(BosonCounter(self._encoding), self.state)[: self._encoding.basis.cutoff + 1]
        return self._estimate(seen, self._spread(seen, seen))

    def _matrix_part(self, modes: tuple[int, ...], imaginary: bool) -> tuple[Array, Array]:
        modes = check_modes(modes, self._encoding.basis.modes)
        basis = HermiteBasis(len(modes), self._encoding.basis.cutoff)
        states = [tuple(row) for row in basis.occupations.tolist()]
        first_diagonal = 1 if imaginary else 0  # the main diagonal is real
        entries = list(zip(*np.triu_indices(len(states), first_diagonal), strict=True))
        values, errors = np.zeros((2, len(states), len(states)))
        with progress("reduced matrix", len(entries)) as advance:
            for row, column in entries:
                unit = MatrixUnit(self._encoding, modes, states[row], states[column])
                value, errors[row, column] = self._test(unit, imaginary)
                values[row, column] = value
                values[column, row] = -value if imaginary else value
                advance()
        return values, np.maximum(errors, errors.T)

    def reduced_matrix(self, *modes: int) -> Estimate:
        """Γ[k, l] = <M_kl> for the given modes, in the order of `HermiteBasis(len(modes), cutoff)`."""
        real, real_error = self._matrix_part(modes, imaginary=False)
        imaginary, imaginary_error = self._matrix_part(modes, imaginary=True)
        return self._estimate(real + 1j * imaginary, real_error + 1j * imaginary_error)

    def marginal(self, *modes: int) -> Marginal:
        """The density of one or two coordinates, which can be evaluated and sampled."""
        parts = self._matrix_part(modes, imaginary=False)
        return Marginal(HermiteBasis(len(modes), self._encoding.basis.cutoff), *parts)
