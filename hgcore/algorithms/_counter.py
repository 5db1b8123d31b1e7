"""A task's circuits on any number of modes and in any encoding, for counting."""

import math
from functools import partial
from typing import Any

from hgcore._checks import count_text
from hgcore._deadline import OutOfTimeError, checkpoint, deadline
from hgcore._errors import InputError, TooLargeError
from hgcore.algebra._factors import Factor, LinearForm
from hgcore.algebra._polynomial import Polynomial, SumOfSquares, affine, squares_of, substituted
from hgcore.algebra._vectors import ExplicitVector, Vector
from hgcore.algorithms._accuracy import Choice, Level
from hgcore.algorithms._answer import Setting, answer_of
from hgcore.algorithms._bounds import Bounds, active_part, find_bounds
from hgcore.algorithms._choice import choose_encoding
from hgcore.algorithms._comparison import Circuits
from hgcore.algorithms._level_costs import cost_of_levels, cost_of_lowest
from hgcore.algorithms._levels import Levels
from hgcore.backends._base import BlockEncoding
from hgcore.backends._encode import block_encode
from hgcore.circuits._block import binary
from hgcore.circuits._encoding import Encoding, offers
from hgcore.circuits._sums import has_gates
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._state import coefficients_in

# The largest classical solve that is made for the gap and the overlap.
_SOLVED_STATES = 20_000
# Nothing is simulated, so no circuit is too wide.
_WIDEST = 10**9
# An encoding that gives only its annihilators lists their gates, and has each term built from them.
_LISTED_QUBITS = 1000
# A lone block's precision, as a share of `error`, where no algorithm chooses one: enough for a thousand queries.
_LONE_PRECISION = 1e-3
_FORMULA = "C_P (m + d)^(d/2) log(1/error) / (gap overlap)"


class Counter:
    """One attempt has the `error`, and the answer adds `allowed` to the cutoff's. Encodings share classical solves."""

    def __init__(self, choice: Choice, modes: int, error: float, allowed: float, minimize: str, convention: str):
        self._task, self._kind, self._accuracy = choice.task, choice.kind, choice.accuracy
        self._modes, self._error, self._allowed = modes, error, allowed
        self._minimize, self._convention = minimize, convention
        self.operator = self._placed(choice.task.operator)
        self._solves: dict[HermiteBasis, Bounds] = {}

    def _placed(self, operator: Polynomial) -> Polynomial:
        return operator if self._modes == self._task.problem.modes else _spread(operator, self._modes)

    def circuits_in(self, name: str) -> Circuits:
        encoding, notes = choose_encoding(name, self._task, self._error, self._modes)
        if not has_gates(encoding):
            raise InputError(f"the {name} encoding gives no gates to count")
        if not offers(encoding, "operator_gates") and encoding.num_qubits > _LISTED_QUBITS:
            raise TooLargeError(f"{count_text(encoding.num_qubits)} qubits are too many to count from annihilators")
        attempt = self.attempt(encoding)
        precision = _LONE_PRECISION * self._error if self._minimize == "t" else 0.0
        if attempt is not None:
            precision = attempt.details["precision"]
        block = block_encode(self.operator, encoding, minimize=self._minimize, precision=precision)
        block.details = {"precision": precision, "block_error": block.circuit.error}
        if self._kind is None or self._accuracy is None:
            return Circuits(block, attempt, notes)
        circuit = partial(self._circuit, encoding)
        setting = Setting(encoding, self.operator, self._placed, circuit, self._minimize, self._convention)
        try:
            if isinstance(self._kind, Levels):
                answer = cost_of_levels(self._kind, self._accuracy, self._allowed, setting)
            elif isinstance(lowest := self._accuracy.wanted[0], Level):
                answer = cost_of_lowest(lowest, self._allowed, setting)
            else:
                answer = answer_of(self._kind, self._accuracy, self._allowed, setting)
            return Circuits(block, attempt, notes, answer)
        except TooLargeError as fault:
            return Circuits(block, attempt, notes, reason=str(fault))

    def circuits_within(self, seconds: float, name: str) -> Circuits:
        try:
            with deadline(seconds):
                return self.circuits_in(name)
        except OutOfTimeError:
            raise TooLargeError("it is slow to count beside the others; choose it as the encoding") from None

    def attempt(self, encoding: Encoding, **options: Any) -> BlockEncoding | None:
        """At the last state."""
        return None if self._kind is None else self._circuit(encoding, self._kind.stops[-1], self._error, **options)

    def _circuit(self, encoding: Encoding, stop: float | None, error: float, **options: Any) -> BlockEncoding:
        assert self._kind is not None
        checkpoint()
        options.setdefault("minimize", self._minimize)
        if "gap" in self._kind.classical_inputs:
            bounds, _ = self._bounds(encoding)
            options |= {"energy": (bounds.lowest, bounds.highest), "gap": bounds.gap, "overlap": bounds.overlap}
            options["max_qubits"] = _WIDEST
        if "shift" in self._kind.classical_inputs:
            options["placed"] = self._placed
        return self._kind.circuit(self.operator, encoding, stop, error, **options)

    def _bounds(self, encoding: Encoding) -> tuple[Bounds, int]:
        """And the cutoff at which they were solved for."""
        cutoff = encoding.reference_basis().cutoff
        small, basis, _ = active_part(self._task.operator, HermiteBasis(self._task.problem.modes, cutoff))
        falling = (HermiteBasis(basis.modes, m) for m in range(cutoff, -1, -1))
        solved = next(lower for lower in falling if lower.dimension <= _SOLVED_STATES)
        if solved not in self._solves:
            self._solves[solved] = find_bounds(small, solved, lambda: coefficients_in(solved, None), None, None, None)
        return self._solves[solved], solved.cutoff

    def explained(self, circuits: dict[str, BlockEncoding]) -> tuple[dict[str, Any], list[str]]:
        """What the paper's formula gives, and notes on the algorithm."""
        if self._kind is None:
            return {}, ["Only the block encoding is counted."]
        if isinstance(self._kind, Levels):
            resolution = circuits["algorithm"].details["resolution"]
            return {}, [f"One attempt is one run of phase estimation, to {resolution:.2g}, without its trial state."]
        if "gap" not in self._kind.classical_inputs:
            time = self._task.problem.times[-1]
            first = f"One attempt evolves to t = {time:g}; it leaves out the initial state and the readout."
            return {}, [first, *self._kind.remarks(circuits["algorithm"])]
        ours, padded = circuits["algorithm"], circuits["padded_algorithm"].details
        bounds, cutoff = self._bounds(ours.encoding)
        queries = padded["block_normalization"] / (padded["gap"] * padded["overlap"]) * math.log(1 / self._error)
        return {"queries": queries, "formula": _FORMULA}, [
            f"One attempt prepares the ground state to {self._error:g}, by the method: {ours.details['method']}.",
            f"Gap {bounds.gap:.4g} and overlap {bounds.overlap:.4g} come from a classical solve at cutoff {cutoff}.",
            f"The paper's formula, {_FORMULA}, gives {count_text(queries)} queries.",
        ]


def _spread(operator: Polynomial, modes: int) -> Polynomial:
    """Mode k becomes the k-th Walsh vector, so that the same problem involves nearly every mode."""
    bits = modes.bit_length() - 1
    if operator.modes > 2**bits or not bits:
        return operator

    def image(factor: Factor) -> Polynomial:
        if not isinstance(factor, LinearForm):
            return Polynomial({(factor,): 1})
        parts = []
        for vector, x, y in factor.parts:
            assert isinstance(vector, ExplicitVector)
            for mode, value in zip(vector.modes.tolist(), vector.values.tolist(), strict=True):
                walsh = Vector.product([[1, (-1) ** bit] for bit in binary(mode, bits)]).unit()[1]
                parts.append((walsh, x * value, y * value))
        return affine(factor.constant, parts)

    return SumOfSquares(substituted(operator, image), (substituted(row, image) for row in squares_of(operator)))
