"""`hgcore run`: the quantum algorithm on a simulator, beside the Galerkin answer at the same cutoff."""

from argparse import Namespace
from typing import Any

import numpy as np

from hgcore._checks import available_memory, count_text, fraction, whole
from hgcore._display import Table
from hgcore._errors import HGError, InputError, TooLargeError
from hgcore._progress import progress
from hgcore.algebra._polynomial import Polynomial
from hgcore.algorithms._evolution import evolve, evolve_imaginary
from hgcore.algorithms._ground import prepare_ground_state
from hgcore.algorithms._readout import Readout
from hgcore.algorithms._states import prepare_state
from hgcore.backends._base import BlockEncoding
from hgcore.backends._encode import block_encode
from hgcore.backends._registry import load_backend
from hgcore.cli._common import discretized, registers, show
from hgcore.cli._parser import DONE
from hgcore.hermite._averages import normalized
from hgcore.hermite._galerkin import projected_terms
from hgcore.hermite._sampling import generator
from hgcore.hermite._state import HermiteState
from hgcore.problems._base import Discretization
from hgcore.solvers._eigen import eigenstates
from hgcore.solvers._krylov import propagate
from hgcore.solvers._matrices import GalerkinMatrix

_WORK = 5e11  # gates times amplitudes: about ten minutes of lightning.qubit
_GATES = 1_500_000
_DENSE_STATES = 2000
_SEARCH_SECONDS = 3
_SHOWN = 8


def _excess(circuits: list[BlockEncoding]) -> str:
    """Its size, if that is too much to simulate."""
    counts = [circuit.resources() for circuit in circuits]
    qubits, gates = max(count.qubits for count in counts), sum(count.gates for count in counts)
    size = f"{qubits} qubits and {count_text(gates)} gates"
    if circuits[0].source != "gates":
        states = circuits[0].encoding.basis.dimension
        return f"{size}, or matrices of {count_text(states)} states" if states > _DENSE_STATES else ""
    return size if gates > _GATES or gates * 2**qubits > _WORK or 320 * 2**qubits > available_memory() else ""


def _circuits(problem: Discretization, cutoff: int, backend: str, error: float) -> tuple[list[BlockEncoding], str]:
    """One per time, or why they are too large."""
    encoding = registers(problem.modes, cutoff)
    if excess := _excess([block_encode(problem.operator, encoding, backend)]):
        return [], f"each query alone takes {excess}"
    if problem.task == "ground":
        circuits = [prepare_ground_state(problem.operator, encoding, error, backend)]
    elif problem.task == "unitary":
        circuits = [evolve(1j * problem.operator, encoding, time, error, backend) for time in problem.times]
    else:
        circuits = [evolve_imaginary(-problem.operator, encoding, time, error, backend) for time in problem.times]
    excess = _excess(circuits)
    return circuits, excess and f"the run takes {excess}"


def _refusal(problem: Discretization, cutoff: int, excess: str, options: Namespace) -> TooLargeError:
    def largest(backend: str) -> int:
        if load_backend(backend).source != "gates":
            return max(
                m for m in range(cutoff + 1) if registers(problem.modes, m).basis.dimension <= _DENSE_STATES or not m
            )
        try:
            return next(
                (m - 1 for m in range(1, cutoff) if _circuits(problem, m, backend, options.error)[1]),
                cutoff - 1,
            )
        except HGError:
            return 0

    fits = [
        f"--backend {name} --cutoff {m}" for name in dict.fromkeys([options.backend, "dense"]) if (m := largest(name))
    ]
    advice = ", or ".join([*fits, "hgcore estimate"])
    return TooLargeError(f"too large to simulate: at cutoff {cutoff} {excess}. What would fit: {advice}")


def _row(name: str, value: float, error: float, classical: float) -> dict[str, Any]:
    return {
        "quantity": name,
        "quantum": float(value),
        "standard_error": float(error),
        "classical": float(classical),
    }


def _measure(problem: Discretization, readout: Readout, exact: HermiteState) -> list[dict[str, Any]]:
    def observed(name: str, operator: Polynomial) -> dict[str, Any]:
        offset = operator.terms.get((), 0j).real
        found = readout.expectation(operator - offset)
        return _row(name, found.value.real + offset, found.standard_error.real, exact.expectation(operator).real)

    rows = [observed("energy", problem.operator)] if problem.task == "ground" else []
    coordinates = list(problem.coordinates().items())[:_SHOWN]
    if problem.means is None:
        rows += [observed(f"mean of {name}", operator) for name, operator in coordinates]
    else:
        amplitudes = readout.state.coefficients
        pairs = zip(
            coordinates,
            problem.means(HermiteState(exact.basis, amplitudes.real)),
            problem.means(exact),
            strict=False,
        )
        rows += [
            _row(f"mean of {name} (from the simulator's state)", ours, 0, theirs) for (name, _), ours, theirs in pairs
        ]
    counts, wanted = readout.number_distribution(), exact.number_distribution()
    return rows + [
        _row(f"P(n = {k})", counts.value[k], counts.standard_error[k], wanted[k]) for k in range(len(wanted))
    ]


def run(options: Namespace) -> int:
    source, random = load_backend(options.backend).source, generator(options.seed)
    fraction(options.error, "--error")
    shots = options.shots if options.shots is None else whole(options.shots, "--shots", 1)
    problem, cutoff, origin = discretized(options, _SEARCH_SECONDS)
    if problem.obstacle:
        raise InputError(f"this problem cannot be run: {problem.obstacle}")
    with progress("building the circuits"):
        circuits, excess = _circuits(problem, cutoff, options.backend, options.error)
        if excess:
            raise _refusal(problem, cutoff, excess, options)
    encoding, start = circuits[0].encoding, None
    if problem.start is None:
        answers = [eigenstates(problem.operator, encoding.basis).vectors[:, 0]]
    else:
        coefficients = problem.start(encoding.basis)
        matrix = GalerkinMatrix(projected_terms(problem.operator, encoding.basis), encoding.basis)
        answers = list(propagate(matrix, coefficients, problem.times, 1e-11))
        start = prepare_state(coefficients, encoding, options.backend).apply().state
    results, tables = [], []
    with progress("running", len(circuits)) as advance:
        for circuit, answer, time in zip(circuits, answers, problem.times or [None], strict=True):
            readout, exact = (
                Readout(circuit, start, shots=shots, seed=int(random.integers(2**62))),
                HermiteState(encoding.basis, answer),
            )
            fidelity = float(abs(np.vdot(normalized(exact.coefficients), readout.state.coefficients)) ** 2)
            rows, counts = _measure(problem, readout, exact), circuit.resources()
            results.append(
                {"time": time, "qubits": counts.qubits, "gates": counts.gates, "fidelity": fidelity}
                | {
                    "success_probability": readout.success_probability,
                    "details": circuit.details,
                    "estimates": rows,
                }
            )
            cells = [
                [
                    row["quantity"],
                    f"{row['quantum']:.6f}",
                    f"{row['standard_error']:.1e}" if shots else "-",
                    f"{row['classical']:.6f}",
                ]
                for row in rows
            ]
            notes = [
                f"fidelity {fidelity:.8f}, success probability {readout.success_probability:.4f}",
                f"{counts.qubits} qubits, {count_text(counts.gates)} gates, {circuit.details['queries']:,} queries",
                *([f"bounds: {circuit.details['bounds']}"] if time is None else []),
            ]
            title = "Ground state" if time is None else f"t = {time:g}"
            tables.append(Table(title, ["quantity", "quantum", "standard error", "classical"], cells, notes))
            advance()
    heading = (
        f"From {source}, on the {options.backend} backend: {origin}.\n"
        "The classical column is the Galerkin answer at the same cutoff; hgcore solve gives the converged one."
    )
    show(
        options,
        {"backend": options.backend, "source": source, "cutoff": cutoff, "shots": shots, "results": results},
        heading,
        *tables,
    )
    return DONE
