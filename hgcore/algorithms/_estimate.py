"""The logical resources of a problem's quantum algorithm, by counting."""

import math
from dataclasses import dataclass, field
from typing import Any

from hgcore._checks import count_text, fraction
from hgcore._display import Table
from hgcore._errors import InputError
from hgcore._progress import progress
from hgcore.algebra._factors import Factor, LinearForm
from hgcore.algebra._polynomial import Polynomial, SumOfSquares, affine, squares_of, substituted
from hgcore.algebra._vectors import ExplicitVector, Vector, mode_count
from hgcore.algorithms._bounds import active_part, find_bounds
from hgcore.algorithms._evolution import evolve, evolve_imaginary
from hgcore.algorithms._ground import prepare_ground_state
from hgcore.algorithms._report import Report
from hgcore.algorithms._task import NO_ALGORITHM, Task, registers, task_of
from hgcore.backends._base import BlockEncoding
from hgcore.backends._encode import block_encode
from hgcore.circuits._block import binary
from hgcore.circuits._resources import Resources
from hgcore.encodings.symmetric._encoding import SymmetricEncoding
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._state import coefficients_in
from hgcore.problems._base import Problem

# The largest classical solve that is made for the gap and the overlap.
_SOLVED_STATES = 20_000
# Nothing is simulated, so no circuit is too wide.
_WIDEST = 10**9
_FORMULA = "C_P (m + d)^(d/2) log(1/error) / (gap overlap)"
_TITLES = {
    "algorithm": "whole algorithm",
    "padded_algorithm": "whole algorithm, the paper's padding",
    "block": "one block encoding",
    "padded_block": "one block encoding, the paper's padding",
}
_HEADER = ["", "normalization", "queries", "qubits", "Toffolis", "rotations", "T gates"]


@dataclass(frozen=True)
class _Algorithms:
    """The circuits under their keys in `_TITLES`, and what the paper's formula gives."""

    circuits: dict[str, BlockEncoding]
    notes: list[str]
    paper: dict[str, Any] = field(default_factory=dict)


def estimate(
    problem: Problem[Any],
    *,
    cutoff: int | None = None,
    frame: str | None = None,
    modes: int | None = None,
    error: float = 1e-3,
    synthesis_error: float = 1e-3,
) -> Report:
    """Counts the qubits and gates of the problem's algorithm and of one query to it: `hgcore estimate`.

    Print the result for a table; `to_dict()` gives the command's JSON.

    Args:
        cutoff: By default the problem's, or else the one that the classical solver chooses.
        frame: As for `Problem.solve`.
        modes: Spread the problem over this many modes, such as 2**40.
        error: Of the prepared state.
        synthesis_error: Of all rotations together.
    """
    error, synthesis_error = fraction(error, "error"), fraction(synthesis_error, "the synthesis error")
    task = task_of(problem, frame, cutoff)
    own = task.problem.modes
    modes = own if modes is None else mode_count(modes)
    if modes < own:
        raise InputError(f"modes must be at least the problem's {own}")
    operator = task.operator if modes == own else _spread(task.operator, modes)
    encoding = registers(modes, task.cutoff)
    with progress("counting"):
        build = _preparation if task.kind == "ground" else _evolution
        algorithms = build(task, operator, encoding, error)
        circuits = algorithms.circuits | {
            "block": block_encode(operator, encoding),
            "padded_block": block_encode(operator, encoding, method="padded"),
        }
        counts = {key: circuit.resources(synthesis_error) for key, circuit in circuits.items()}
    notes = [*task.problem.notes, *algorithms.notes]
    if operator is not task.operator:
        notes.append(f"The problem's {own} modes were placed along dense Walsh vectors.")
    notes.append(f"The paper's registers take m ceil(log2(N + 1)) = {encoding.num_qubits:,} qubits.")

    headline = counts.get("algorithm", counts["block"])
    data = headline.to_dict()
    data |= {"source": "counting", "modes": modes, "cutoff": task.cutoff, "degree": operator.degree, "error": error}
    for key, circuit in circuits.items():
        data[key] = counts[key].to_dict() | {"normalization": circuit.normalization} | circuit.details
    data |= {"paper": algorithms.paper | {"qubits": encoding.num_qubits}, "notes": notes}
    rows = [_row(_TITLES[key], circuit, counts[key]) for key, circuit in circuits.items()]
    return Report(data, [Table(f"{modes:,} modes, {task}", _HEADER, rows, notes), headline])


def _row(title: str, circuit: BlockEncoding, count: Resources) -> list[str]:
    normalization = circuit.details.get("block_normalization", circuit.normalization)
    figures = (circuit.details.get("queries", 1), count.qubits, count.toffoli, count.rotations, count.t_gates)
    return [title, f"{normalization:.5g}", *map(count_text, figures)]


def _evolution(task: Task, operator: Polynomial, encoding: SymmetricEncoding, error: float) -> _Algorithms:
    kind, time = task.kind, task.problem.times[-1]
    if kind == "general":
        return _Algorithms({}, [f"Only the block encoding is counted: {NO_ALGORITHM}."])
    step, factor = (evolve, 1j) if kind == "unitary" else (evolve_imaginary, -1)
    circuits = {
        "algorithm": step(factor * operator, encoding, time, error),
        "padded_algorithm": step(factor * operator, encoding, time, error, method="padded"),
    }
    return _Algorithms(circuits, [f"The algorithm evolves to t = {time:g}; the initial state is not counted."])


def _preparation(task: Task, operator: Polynomial, encoding: SymmetricEncoding, error: float) -> _Algorithms:
    small, basis, _ = active_part(task.operator, HermiteBasis(task.problem.modes, task.cutoff))
    falling = (HermiteBasis(basis.modes, m) for m in range(task.cutoff, -1, -1))
    solved = next(lower for lower in falling if lower.dimension <= _SOLVED_STATES)
    bounds = find_bounds(small, solved, lambda: coefficients_in(solved, None), None, None, None)
    known: dict[str, Any] = {"energy": (bounds.lowest, bounds.highest), "gap": bounds.gap, "overlap": bounds.overlap}
    ours = prepare_ground_state(operator, encoding, error, max_qubits=_WIDEST, **known)
    padded = prepare_ground_state(operator, encoding, error, method="padded", max_qubits=_WIDEST, **known)
    queries = padded.details["block_normalization"] / (bounds.gap * bounds.overlap) * math.log(1 / error)
    notes = [
        f"The algorithm prepares the ground state to {error:g}, by the method: {ours.details['method']}.",
        f"Gap {bounds.gap:.4g} and overlap {bounds.overlap:.4g} come from a classical solve at cutoff {solved.cutoff}.",
        f"The paper's formula, {_FORMULA}, gives {count_text(queries)} queries.",
    ]
    circuits = {"algorithm": ours, "padded_algorithm": padded}
    return _Algorithms(circuits, notes, {"queries": queries, "formula": _FORMULA})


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
