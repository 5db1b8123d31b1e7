"""A problem's quantum algorithm on a simulator, beside the Galerkin answer at the same cutoff."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from hgcore._checks import available_memory, count_text, fraction, whole
from hgcore._display import Table
from hgcore._errors import HGError, InputError, TooLargeError
from hgcore._progress import progress
from hgcore.algebra._polynomial import Polynomial
from hgcore.algorithms._choice import choose_encoding
from hgcore.algorithms._evolution import evolve, evolve_imaginary
from hgcore.algorithms._ground import prepare_ground_state
from hgcore.algorithms._readout import Readout
from hgcore.algorithms._report import Report
from hgcore.algorithms._states import prepare_state
from hgcore.algorithms._task import NO_ALGORITHM, Task, task_of
from hgcore.backends._base import BlockEncoding
from hgcore.backends._encode import block_encode
from hgcore.backends._registry import load_backend
from hgcore.circuits._catalog import load_encoding
from hgcore.circuits._encoding import Encoding, projects
from hgcore.hermite._averages import normalized
from hgcore.hermite._galerkin import projected_terms
from hgcore.hermite._sampling import generator
from hgcore.hermite._state import HermiteState, coefficients_in
from hgcore.problems._base import FramedProblem, Problem
from hgcore.problems._hooks import checked_moments
from hgcore.problems.posterior._solving import DensityProblem
from hgcore.solvers._eigen import eigenstates
from hgcore.solvers._krylov import propagate
from hgcore.solvers._matrices import GalerkinMatrix

_WORK = 5e11  # gates times amplitudes: about ten minutes of lightning.qubit
_GATES = 1_500_000
_BYTES_PER_AMPLITUDE = 320  # a simulator's copies, and the readout's
_DENSE_STATES = 2000
_QUICK_ENTRIES = 1_000_000  # of the padded matrix of a Hamiltonian: seconds on the dense backend
_SEARCH_SECONDS = 3  # a cutoff that takes longer to find is too large to simulate
_ROUNDING = 1e-8  # a smaller leakage is that of the phases
_SHOWN = 8  # coordinates, each of which takes a readout circuit


@dataclass(frozen=True)
class _Row:
    quantity: str
    quantum: float
    standard_error: float
    classical: float


@dataclass(frozen=True)
class _Outcome:
    """Of one circuit. A ground state has no time."""

    time: float | None
    qubits: int
    gates: int
    fidelity: float
    success_probability: float
    leakage: float
    details: dict[str, Any]
    estimates: list[_Row]

    def table(self, has_shots: bool) -> Table:
        cells = [
            [
                row.quantity,
                f"{row.quantum:.6f}",
                f"{row.standard_error:.1e}" if has_shots else "-",
                f"{row.classical:.6f}",
            ]
            for row in self.estimates
        ]
        notes = [
            f"fidelity {self.fidelity:.8f}, success probability {self.success_probability:.4f}",
            f"{self.qubits} qubits, {count_text(self.gates)} gates, {self.details['queries']:,} queries",
        ]
        if self.leakage > _ROUNDING:
            notes.append(f"{self.leakage:.1e} of the state's norm lay above the cutoff, and was not read out")
        if self.time is None:
            notes.append(f"bounds: {self.details['bounds']}")
        title = "Ground state" if self.time is None else f"t = {self.time:g}"
        return Table(title, ["quantity", "quantum", "standard error", "classical"], cells, notes)


def run(
    problem: Problem[Any],
    *,
    cutoff: int | None = None,
    frame: str | None = None,
    backend: str = "dense",
    encoding: str = "symmetric",
    shots: int | None = None,
    seed: int | None = None,
    error: float = 1e-2,
) -> Report:
    """Prepares the problem's ground state, or evolves it to each of its times, on a simulator: `hgcore run`.

    Print the result for the measured values beside the classical ones; `to_dict()` gives the command's JSON.

    Args:
        cutoff: By default the problem's, or else the one that the classical solver chooses.
        frame: As for `Problem.solve`.
        encoding: "symmetric", "occupation", "sorted", "grid", or the name of a plugin's.
        shots: Per readout circuit; by default the probabilities are exact.
        seed: Makes the shots repeatable.
        error: Of the prepared state.
    """
    source, random, error = load_backend(backend).source, generator(seed), fraction(error, "error")
    load_encoding(encoding)
    if shots is not None:
        shots = whole(shots, "shots", 1)
    task = task_of(problem, frame, cutoff, _SEARCH_SECONDS)
    if task.kind == "general":
        raise InputError(f"this problem cannot be run: {NO_ALGORITHM}")
    if isinstance(problem, DensityProblem):
        task = _trimmed(task, is_free=cutoff is None and problem.cutoff is None and source != "gates")
    with progress("building the circuits"):
        registers, own_notes = choose_encoding(encoding, task, error)
        circuits, excess = _circuits(task, registers, backend, error)
        if excess:
            raise _refusal(task, excess, encoding, backend, error)
    notes = [*task.problem.notes, *own_notes]
    basis, times = registers.basis, task.problem.times
    if task.kind == "ground":
        start, answers = None, [eigenstates(task.operator, basis).vectors[:, 0]]
    else:
        coefficients = coefficients_in(basis, task.problem.initial_state(basis))
        matrix = GalerkinMatrix(projected_terms(task.operator, basis), basis)
        answers = list(propagate(matrix, coefficients, times, 1e-11))
        start = prepare_state(coefficients, registers, backend).apply().state
    outcomes = []
    labels: list[float | None] = [None] if task.kind == "ground" else list(times)
    with progress("running", len(circuits)) as advance:
        for circuit, answer, time in zip(circuits, answers, labels, strict=True):
            readout = Readout(circuit, start, shots=shots, seed=int(random.integers(2**62)))
            outcomes.append(_outcome(task, time, circuit, readout, HermiteState(basis, answer)))
            advance()
    heading = [
        f"From {source}, on the {backend} backend: {task}, {encoding} encoding.",
        *notes,
        "The classical column is the Galerkin answer at the same cutoff; solve gives the converged one.",
    ]
    data: dict[str, Any] = {"backend": backend, "encoding": encoding, "source": source, "cutoff": task.cutoff}
    data |= {"shots": shots, "notes": notes}
    tables = [outcome.table(shots is not None) for outcome in outcomes]
    return Report(data | {"results": [asdict(outcome) for outcome in outcomes]}, ["\n".join(heading), *tables])


def _trimmed(task: Task, is_free: bool) -> Task:
    """A density's task without its last modes, if nothing acts on them, and at a cutoff that can be simulated.

    The solver's own cutoff is that of a projected state, which is cheap to raise classically; `is_free` allows a lower.
    """
    framed, cutoff, notes = task.problem, task.cutoff, list(task.problem.notes)
    assert isinstance(framed, FramedProblem)
    shown = list(framed.coordinates().values())[:_SHOWN]
    modes = max(1, *(operator.modes for operator in [task.operator, *shown]))
    if modes < framed.modes:
        notes.append(f"Only the first {modes:,} of the {framed.modes:,} modes are simulated; the rest are idle.")

    def is_quick(cutoff: int) -> bool:
        padded = cutoff + task.operator.degree // 2
        return math.comb(modes + cutoff, modes) * math.comb(modes + padded, modes) <= _QUICK_ENTRIES

    while is_free and cutoff > 1 and not is_quick(cutoff):
        cutoff -= 1
    if cutoff < task.cutoff:
        notes.append(f"The cutoff was lowered from {task.cutoff} to {cutoff} to keep the simulation quick.")
    return Task(replace(framed, modes=modes, cutoff=cutoff, notes=notes), task.operator, cutoff)


def _states(encoding: Encoding) -> int:
    """The size of a backend's matrices. Blocks that do not project on the cutoff act on all states of the qubits."""
    return encoding.basis.dimension if projects(encoding) else 2**encoding.num_qubits


def _excess(circuits: list[BlockEncoding]) -> str:
    """Their size, if that is too much to simulate."""
    counts = [circuit.resources() for circuit in circuits]
    qubits, gates = max(count.qubits for count in counts), sum(count.gates for count in counts)
    size = f"{qubits} qubits and {count_text(gates)} gates"
    if circuits[0].source != "gates":
        states = _states(circuits[0].encoding)
        return f"{size}, or matrices of {count_text(states)} states" if states > _DENSE_STATES else ""
    too_slow = gates > _GATES or gates * 2**qubits > _WORK
    too_wide = _BYTES_PER_AMPLITUDE * 2**qubits > available_memory()
    return size if too_slow or too_wide else ""


def _circuits(task: Task, encoding: Encoding, backend: str, error: float) -> tuple[list[BlockEncoding], str]:
    """One per time, or why they are too large."""
    operator, times = task.operator, task.problem.times
    if excess := _excess([block_encode(operator, encoding, backend)]):
        return [], f"each query alone takes {excess}"
    if task.kind == "ground":
        circuits = [prepare_ground_state(operator, encoding, error, backend)]
    elif task.kind == "unitary":
        circuits = [evolve(1j * operator, encoding, time, error, backend) for time in times]
    else:
        circuits = [evolve_imaginary(-operator, encoding, time, error, backend) for time in times]
    if excess := _excess(circuits):
        return [], f"the run takes {excess}"
    return circuits, ""


def _largest_cutoff(task: Task, name: str, backend: str, error: float) -> int:
    """That the backend can simulate, up to the task's own; 0 if there is none."""
    has_matrices = load_backend(backend).source != "gates"
    try:
        for cutoff in range(1, task.cutoff + 1):
            lower = replace(task, cutoff=cutoff)
            encoding, _ = choose_encoding(name, lower, error)
            if _states(encoding) > _DENSE_STATES if has_matrices else _circuits(lower, encoding, backend, error)[1]:
                return cutoff - 1
    except HGError:
        return 0
    return task.cutoff


def _refusal(task: Task, excess: str, encoding: str, backend: str, error: float) -> TooLargeError:
    largest = {name: _largest_cutoff(task, encoding, name, error) for name in dict.fromkeys([backend, "dense"])}
    fits = [f"backend {name} with cutoff {cutoff}" for name, cutoff in largest.items() if cutoff > 0]
    advice = ", or ".join([*fits, "estimate, which only counts"])
    return TooLargeError(f"too large to simulate: at cutoff {task.cutoff} {excess}. What would fit: {advice}")


def _outcome(task: Task, time: float | None, circuit: BlockEncoding, readout: Readout, exact: HermiteState) -> _Outcome:
    fidelity = float(abs(np.vdot(normalized(exact.coefficients), readout.state.coefficients)) ** 2)
    rows = [_observed("energy", task.operator, readout, exact)] if time is None else []
    rows += _means(task.problem, readout, exact)
    measured, wanted = readout.number_distribution(), exact.number_distribution().tolist()
    for k, classical in enumerate(wanted):
        rows.append(_Row(f"P(n = {k})", float(measured.value[k]), float(measured.standard_error[k]), classical))
    counts = circuit.resources()
    chance, leakage = readout.success_probability, readout.leakage
    return _Outcome(time, counts.qubits, counts.gates, fidelity, chance, leakage, circuit.details, rows)


def _observed(name: str, operator: Polynomial, readout: Readout, exact: HermiteState) -> _Row:
    """A constant term is added afterwards, since measuring it would only add noise."""
    offset = operator.terms.get((), 0j).real
    found = readout.expectation(operator - offset)
    value, standard_error = float(found.value.real + offset), float(found.standard_error.real)
    return _Row(name, value, standard_error, exact.expectation(operator).real)


def _means(problem: Problem[Any], readout: Readout, exact: HermiteState) -> list[_Row]:
    coordinates = problem.coordinates()
    shown = list(coordinates)[:_SHOWN]
    if problem.moments(exact) is None:
        return [_observed(f"mean of {name}", coordinates[name], readout, exact) for name in shown]
    # Such means are no expectation values, so no readout circuit gives them.
    simulated = HermiteState(exact.basis, readout.state.coefficients)
    quantum, classical = (checked_moments(problem.moments(state), len(coordinates))[0] for state in (simulated, exact))
    return [
        _Row(f"mean of {name} (from the simulator's state)", float(quantum[j]), 0.0, float(classical[j]))
        for j, name in enumerate(shown)
    ]
