"""`hgcore estimate`: logical resources by counting."""

import math
from argparse import Namespace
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
from hgcore.backends._base import BlockEncoding
from hgcore.backends._encode import block_encode
from hgcore.circuits._block import binary
from hgcore.cli._common import discretized, registers, show
from hgcore.cli._parser import DONE
from hgcore.encodings._symmetric import SymmetricEncoding
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._state import coefficients_in
from hgcore.problems._base import Discretization

_SOLVED_STATES = 20_000
_WIDEST = 10**9


def spread(operator: Polynomial, modes: int) -> Polynomial:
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


def _algorithms(
    problem: Discretization, operator: Polynomial, encoding: SymmetricEncoding, error: float
) -> tuple[dict[str, BlockEncoding], list[str], dict[str, Any]]:
    """The whole algorithm, ours and padded, with notes and the paper's formula."""
    cutoff, methods = encoding.basis.cutoff, ("normal", "padded")
    if problem.obstacle:
        return {}, [f"Only the block encoding is counted: {problem.obstacle}."], {}
    if problem.task != "ground":
        step, factor = (evolve, 1j) if problem.task == "unitary" else (evolve_imaginary, -1)
        circuits = {
            method: step(factor * operator, encoding, problem.times[-1], error, method=method) for method in methods
        }
        return (
            circuits,
            [f"The algorithm evolves to t = {problem.times[-1]:g}; the initial state is not counted."],
            {},
        )
    small, basis, _ = active_part(problem.operator, HermiteBasis(problem.modes, cutoff))
    solved = next(b for m in range(cutoff, -1, -1) if (b := HermiteBasis(basis.modes, m)).dimension <= _SOLVED_STATES)
    bounds = find_bounds(small, solved, lambda: coefficients_in(solved, None), None, None, None)
    known: dict[str, Any] = {
        "energy": (bounds.lowest, bounds.highest),
        "gap": bounds.gap,
        "overlap": bounds.overlap,
    }
    circuits = {
        method: prepare_ground_state(operator, encoding, error, method=chosen, max_qubits=_WIDEST, **known)
        for method, chosen in zip(methods, ("auto", "padded"), strict=True)
    }
    queries = circuits["padded"].details["block_normalization"] / (bounds.gap * bounds.overlap) * math.log(1 / error)
    notes = [
        f"The algorithm prepares the ground state to {error:g}, by the method: {circuits['normal'].details['method']}.",
        f"Gap {bounds.gap:.4g} and overlap {bounds.overlap:.4g} come from a classical solve at cutoff {solved.cutoff}.",
        f"The paper's formula, C_P (m + d)^(d/2) log(1/error) / (gap overlap), gives {count_text(queries)} queries.",
    ]
    return circuits, notes, {"queries": queries, "formula": "C_P (m + d)^(d/2) log(1/error) / (gap overlap)"}


def estimate(options: Namespace) -> int:
    error, synthesis = (
        fraction(options.error, "--error"),
        fraction(options.synthesis_error, "--synthesis-error"),
    )
    problem, cutoff, origin = discretized(options)
    modes = problem.modes if options.modes is None else mode_count(options.modes)
    if modes < problem.modes:
        raise InputError(f"--modes must be at least the problem's {problem.modes}")
    operator = problem.operator if modes == problem.modes else spread(problem.operator, modes)
    encoding = registers(modes, cutoff)
    with progress("counting"):
        wholes, notes, paper = _algorithms(problem, operator, encoding, error)
        blocks = {method: block_encode(operator, encoding, method=method) for method in ("normal", "padded")}
        listed = {
            "algorithm": ("whole algorithm", wholes.get("normal")),
            "padded_algorithm": ("whole algorithm, the paper's padding", wholes.get("padded")),
            "block": ("one block encoding", blocks["normal"]),
            "padded_block": ("one block encoding, the paper's padding", blocks["padded"]),
        }
        counted = {key: (title, c, c.resources(synthesis)) for key, (title, c) in listed.items() if c is not None}
    if operator is not problem.operator:
        notes.append(f"The problem's {problem.modes} modes were placed along dense Walsh vectors.")
    main = next(iter(counted.values()))[2]
    rows = [
        [title, f"{c.details.get('block_normalization', c.normalization):.5g}"]
        + [count_text(x) for x in (c.details.get("queries", 1), r.qubits, r.toffoli, r.rotations, r.t_gates)]
        for title, c, r in counted.values()
    ]
    header = ["", "normalization", "queries", "qubits", "Toffolis", "rotations", "T gates"]
    notes.append(f"The paper's registers take m ceil(log2(N + 1)) = {encoding.num_qubits:,} qubits.")
    data = main.to_dict() | {
        "source": "counting",
        "modes": modes,
        "cutoff": cutoff,
        "degree": operator.degree,
        "error": error,
    }
    data |= {key: r.to_dict() | {"normalization": c.normalization} | c.details for key, (_, c, r) in counted.items()}
    data |= {"paper": paper | {"qubits": encoding.num_qubits}, "notes": notes}
    show(options, data, Table(f"{modes:,} modes, {origin}", header, rows, notes), main)
    return DONE
