"""The logical resources of a problem's quantum algorithm, by counting."""

import math
from typing import Any

from hgcore._checks import count_text, fraction
from hgcore._display import Table
from hgcore._errors import InputError, TooLargeError
from hgcore._progress import progress
from hgcore.algebra._factors import Factor, LinearForm
from hgcore.algebra._polynomial import Polynomial, SumOfSquares, affine, squares_of, substituted
from hgcore.algebra._vectors import ExplicitVector, Vector, mode_count
from hgcore.algorithms._bounds import Bounds, active_part, find_bounds
from hgcore.algorithms._choice import choose_encoding
from hgcore.algorithms._comparison import Circuits, compare
from hgcore.algorithms._evolution import evolve, evolve_imaginary
from hgcore.algorithms._ground import prepare_ground_state
from hgcore.algorithms._report import Report
from hgcore.algorithms._task import NO_ALGORITHM, Task, task_of
from hgcore.backends._base import BlockEncoding
from hgcore.backends._encode import block_encode
from hgcore.circuits._block import binary
from hgcore.circuits._catalog import load_encoding
from hgcore.circuits._encoding import Encoding, offers
from hgcore.circuits._resources import Resources
from hgcore.circuits._sums import has_gates
from hgcore.encodings.symmetric._encoding import SymmetricEncoding
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._state import coefficients_in
from hgcore.problems._base import Problem

# The largest classical solve that is made for the gap and the overlap.
_SOLVED_STATES = 20_000
# Nothing is simulated, so no circuit is too wide.
_WIDEST = 10**9
# An encoding that gives only its annihilators lists their gates, and has each term built from them.
_LISTED_QUBITS = 1000
_FORMULA = "C_P (m + d)^(d/2) log(1/error) / (gap overlap)"
_TITLES = {
    "algorithm": "whole algorithm",
    "padded_algorithm": "whole algorithm, the paper's padding",
    "block": "one block encoding",
    "padded_block": "one block encoding, the paper's padding",
}
_HEADER = ["", "normalization", "queries", "qubits", "Toffolis", "rotations", "T gates"]


def estimate(
    problem: Problem[Any],
    *,
    cutoff: int | None = None,
    frame: str | None = None,
    encoding: str = "symmetric",
    modes: int | None = None,
    error: float = 1e-3,
    synthesis_error: float = 1e-3,
) -> Report:
    """Counts the qubits and gates of the problem's algorithm and of one query to it: `hgcore estimate`.

    Print the result for a table; `to_dict()` gives the command's JSON.

    Args:
        cutoff: By default the problem's, or else the one that the classical solver chooses.
        frame: As for `Problem.solve`.
        encoding: The one to count in detail. All that fit are compared; the paper's padding is always symmetric.
        modes: Spread the problem over this many modes, such as 2**40.
        error: Of the prepared state.
        synthesis_error: Of all rotations together.
    """
    error, synthesis_error = fraction(error, "error"), fraction(synthesis_error, "the synthesis error")
    load_encoding(encoding)
    task = task_of(problem, frame, cutoff)
    own = task.problem.modes
    modes = own if modes is None else mode_count(modes)
    if modes < own:
        raise InputError(f"modes must be at least the problem's {own}")
    counter = _Counter(task, modes, error)
    paper = SymmetricEncoding(HermiteBasis(modes, task.cutoff))
    with progress("counting"):
        chosen = counter.circuits_in(encoding)
        built = {
            "algorithm": chosen.algorithm,
            "padded_algorithm": counter.algorithm(paper, "padded"),
            "block": chosen.block,
            "padded_block": block_encode(counter.operator, paper, method="padded"),
        }
        circuits = {key: circuit for key, circuit in built.items() if circuit is not None}
        counts = {key: circuit.resources(synthesis_error) for key, circuit in circuits.items()}
        compared, table = compare(
            lambda name: chosen if name == encoding else counter.circuits_in(name), synthesis_error
        )
    formula, notes = counter.explained(circuits)
    notes = [*task.problem.notes, *chosen.notes, *notes]
    if counter.operator is not task.operator:
        notes.append(f"The problem's {own} modes were placed along dense Walsh vectors.")
    notes.append(f"The paper's registers take m ceil(log2(N + 1)) = {paper.num_qubits:,} qubits.")

    headline = counts.get("algorithm", counts["block"])
    data = headline.to_dict() | {"source": "counting", "encoding": encoding, "modes": modes, "cutoff": task.cutoff}
    data |= {"degree": counter.operator.degree, "error": error}
    for key, circuit in circuits.items():
        data[key] = counts[key].to_dict() | {"normalization": circuit.normalization} | circuit.details
    data |= compared | {"paper": formula | {"qubits": paper.num_qubits}, "notes": notes}
    rows = [_row(_TITLES[key], circuit, counts[key]) for key, circuit in circuits.items()]
    title = f"{modes:,} modes, {task}, {encoding} encoding"
    return Report(data, [Table(title, _HEADER, rows, notes), headline, table])


def _row(title: str, circuit: BlockEncoding, count: Resources) -> list[str]:
    normalization = circuit.details.get("block_normalization", circuit.normalization)
    figures = (circuit.details.get("queries", 1), count.qubits, count.toffoli, count.rotations, count.t_gates)
    return [title, f"{normalization:.5g}", *map(count_text, figures)]


class _Counter:
    """Builds a task's circuits on so many modes, in any encoding. Encodings share their classical solves."""

    def __init__(self, task: Task, modes: int, error: float) -> None:
        self._task, self._kind, self._modes, self._error = task, task.kind, modes, error
        self.operator = task.operator if modes == task.problem.modes else _spread(task.operator, modes)
        self._solves: dict[HermiteBasis, Bounds] = {}

    def circuits_in(self, name: str) -> Circuits:
        encoding, notes = choose_encoding(name, self._task, self._error, self._modes)
        if not has_gates(encoding):
            raise InputError(f"the {name} encoding gives no gates to count")
        if not offers(encoding, "operator_gates") and encoding.num_qubits > _LISTED_QUBITS:
            raise TooLargeError(f"{count_text(encoding.num_qubits)} qubits are too many to count from annihilators")
        return Circuits(block_encode(self.operator, encoding), self.algorithm(encoding), notes)

    def algorithm(self, encoding: Encoding, method: str | None = None) -> BlockEncoding | None:
        operator, error = self.operator, self._error
        if self._kind == "general":
            return None
        if self._kind != "ground":
            step, factor = (evolve, 1j) if self._kind == "unitary" else (evolve_imaginary, -1)
            return step(factor * operator, encoding, self._task.problem.times[-1], error, method=method or "normal")
        bounds, _ = self._bounds(encoding)
        known: dict[str, Any] = {
            "energy": (bounds.lowest, bounds.highest),
            "gap": bounds.gap,
            "overlap": bounds.overlap,
        }
        return prepare_ground_state(operator, encoding, error, method=method or "auto", max_qubits=_WIDEST, **known)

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
        if self._kind == "general":
            return {}, [f"Only the block encoding is counted: {NO_ALGORITHM}."]
        if self._kind != "ground":
            time = self._task.problem.times[-1]
            return {}, [f"The algorithm evolves to t = {time:g}; the initial state is not counted."]
        ours, padded = circuits["algorithm"], circuits["padded_algorithm"].details
        bounds, cutoff = self._bounds(ours.encoding)
        queries = padded["block_normalization"] / (padded["gap"] * padded["overlap"]) * math.log(1 / self._error)
        return {"queries": queries, "formula": _FORMULA}, [
            f"The algorithm prepares the ground state to {self._error:g}, by the method: {ours.details['method']}.",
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
