"""A problem's quantum algorithm on a simulator, beside the Galerkin answer at the same cutoff."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from hgcore._checks import Array, count_text, fraction, whole
from hgcore._display import Table
from hgcore._errors import InputError, TooLargeError
from hgcore._progress import progress
from hgcore.algebra._polynomial import Polynomial
from hgcore.algorithms._dispatch import kind_of
from hgcore.algorithms._kinds import GroundState, Kind
from hgcore.algorithms._level_runs import read_levels
from hgcore.algorithms._levels import Levels
from hgcore.algorithms._precision import Wish
from hgcore.algorithms._readout import Readout
from hgcore.algorithms._report import Report
from hgcore.algorithms._simulation import Simulation
from hgcore.algorithms._states import prepare_state
from hgcore.algorithms._task import Task, task_of
from hgcore.backends._base import BlockEncoding
from hgcore.backends._registry import load_backend
from hgcore.circuits._catalog import load_encoding
from hgcore.hermite._averages import normalized
from hgcore.hermite._sampling import generator
from hgcore.hermite._state import HermiteState, coefficients_in
from hgcore.problems._base import FramedProblem, Problem
from hgcore.problems._hooks import checked_moments
from hgcore.problems.posterior._solving import DensityProblem

_QUICK_ENTRIES = 1_000_000  # of the padded matrix of a Hamiltonian: seconds on the dense backend
_SEARCH_SECONDS = 2  # a cutoff that takes longer to find is too large to simulate
_ROUNDING = 1e-8  # a smaller leakage is that of the phases
_LEAST_AMPLITUDE = 1e-12  # of success
_SHOWN = 8  # coordinates, each of which takes a readout circuit


@dataclass(frozen=True)
class _Row:
    quantity: str
    quantum: float
    standard_error: float
    classical: float
    vacuum: float | None


@dataclass(frozen=True)
class _Outcome:
    """Of one circuit. A ground state has no time."""

    time: float | None
    qubits: int
    gates: int
    fidelity: float
    vacuum_fidelity: float
    success_probability: float
    success_amplitude: float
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
                "-" if row.vacuum is None else f"{row.vacuum:.6f}",
            ]
            for row in self.estimates
        ]
        notes = [
            f"fidelity {self.fidelity:.8f} (the vacuum's is {self.vacuum_fidelity:.8f}), success probability "
            f"{self.success_probability:.4f}",
            f"{self.qubits} qubits, {count_text(self.gates)} gates, {self.details['queries']:,} queries",
        ]
        if self.leakage > _ROUNDING:
            notes.append(f"{self.leakage:.1e} of the state's norm lay above the cutoff, and was not read out")
        if self.time is None:
            notes.append(f"bounds: {self.details['bounds']}")
        else:
            notes.append(f"success amplitude {self.success_amplitude:.3g}")
        title = "Ground state" if self.time is None else f"t = {self.time:g}"
        return Table(title, ["quantity", "quantum", "standard error", "classical", "vacuum"], cells, notes)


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
    minimize: str = "qubits",
    precision: float | None = None,
) -> Report:
    """Prepares the problem's ground state, or evolves it to each of its times, on a simulator: `hgcore run`.

    With `levels` above 1 it also reads each level by phase estimation.
    Print the result for the measured values beside the classical ones; `to_dict()` gives the command's JSON.

    Args:
        cutoff: By default the problem's, or else the one that the classical solver chooses.
        frame: As for `Problem.solve`; or "solved", the one that the solver chooses when it has no cutoff.
        encoding: "symmetric", "occupation", "sorted", "grid", or the name of a plugin's.
        shots: Per readout circuit; by default the probabilities are exact.
        seed: Makes the shots repeatable.
        error: Of the prepared state; and the resolution of levels, relative to their energy scale.
            An evolution is made finer where its means need that to meet the tolerance.
        minimize: "qubits", or "t" for the wider circuits that `estimate` counts.
        precision: As for `block_encode`. With None it is 0 for "qubits", and for "t" as coarse as `error` allows.
    """
    source, random, error = load_backend(backend).source, generator(seed), fraction(error, "error")
    load_encoding(encoding)
    if shots is not None:
        shots = whole(shots, "shots", 1)
    Wish(minimize, precision)
    simulation = Simulation(backend, encoding, error, minimize, precision)
    simulation.screen(problem, frame, cutoff)
    task = task_of(problem, frame, cutoff, _SEARCH_SECONDS)
    kind = kind_of(task)
    if isinstance(problem, DensityProblem):
        task = _trimmed(task, is_free=cutoff is None and problem.cutoff is None and source != "gates")
    kind = replace(kind, task=task)
    levels: dict[str, Any] = {}
    tables: list[Table] = []
    if isinstance(kind, Levels):
        levels, table, own_notes = read_levels(kind, simulation, shots, random)
        tables, classical = [table], kind.classical_inputs
        try:
            outcomes, _ = _outcomes(GroundState(task), simulation, shots, random)
            classical += GroundState.classical_inputs
        except (InputError, TooLargeError) as fault:
            outcomes, own_notes = [], [*own_notes, f"The ground state was not prepared: {fault}."]
    else:
        (outcomes, own_notes), classical = _outcomes(kind, simulation, shots, random), kind.classical_inputs
    inputs, listed = task.classical_inputs(classical)
    notes = [*task.problem.notes, *own_notes, *listed]
    heading = [
        f"From {source}, on the {backend} backend: {task}, {encoding} encoding.",
        *notes,
        "The classical column is the Galerkin answer at the same cutoff; solve gives the converged one.",
        "The vacuum column is what the frame gives with no circuit at all.",
    ]
    data: dict[str, Any] = {"backend": backend, "encoding": encoding, "source": source, "cutoff": task.cutoff}
    data |= {"shots": shots, "minimize": minimize, "classical_inputs": inputs, "notes": notes} | levels
    tables += [outcome.table(shots is not None) for outcome in outcomes]
    return Report(data | {"results": [asdict(outcome) for outcome in outcomes]}, ["\n".join(heading), *tables])


def _outcomes(
    kind: Kind, simulation: Simulation, shots: int | None, random: np.random.Generator
) -> tuple[list[_Outcome], list[str]]:
    """One for each stop, and notes on their encoding."""
    with progress("building the circuits"):
        circuits, notes = simulation.circuits(kind)
    registers = circuits[0].encoding
    basis = registers.basis
    answers, start = kind.states(basis), kind.start(basis)
    if start is not None:
        notes = [*notes, *_in_time(kind, circuits, answers)]
        start = prepare_state(start, registers, simulation.backend).apply().state.coefficients
    outcomes = []
    with progress("running", len(circuits)) as advance:
        for circuit, answer, time in zip(circuits, answers, kind.stops, strict=True):
            readout = Readout(circuit, start, shots=shots, seed=int(random.integers(2**62)))
            outcomes.append(_outcome(kind.task, time, circuit, readout, HermiteState(basis, answer)))
            advance()
    return outcomes, notes


def _in_time(kind: Kind, circuits: list[BlockEncoding], answers: list[Array]) -> list[str]:
    """Notes on an evolution's cost and readout. Refuses one whose success is lost in rounding."""
    problem, last = kind.task.problem, circuits[-1]
    notes = kind.remarks(last)
    least = min(np.linalg.norm(x) / circuit.normalization for x, circuit in zip(answers, circuits, strict=True))
    if least < _LEAST_AMPLITUDE:
        raise TooLargeError(
            " ".join([f"the success amplitude, {least:.1e}, is too small to simulate.", *notes])
            + " Try a shorter time, a lower cutoff or another frame; or estimate, which only counts"
        )
    if problem.moments(HermiteState(last.encoding.basis, normalized(answers[-1]))) is not None:
        if isinstance(problem, FramedProblem) and problem.reading:
            notes.append(f"The state is the {problem.reading}.")
        notes.append(
            "The means are the problem's own, not those of |ψ|². They were computed from the simulator's "
            "state, with no readout circuit and no shots."
        )
    if last.source != "gates" and last.details.get("construction") == "lchs":
        notes.append("Where its sum of evolutions is long, a backend of matrices may apply the exponential itself.")
    return notes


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


def _outcome(task: Task, time: float | None, circuit: BlockEncoding, readout: Readout, exact: HermiteState) -> _Outcome:
    fidelity = float(abs(np.vdot(normalized(exact.coefficients), readout.state.coefficients)) ** 2)
    rows = [_observed("energy", task.operator, readout, exact)] if time is None else []
    rows += _means(task.at(time), readout, exact)
    measured, wanted = readout.number_distribution(), exact.number_distribution().tolist()
    for k, classical in enumerate(wanted):
        rows.append(
            _Row(f"P(n = {k})", float(measured.value[k]), float(measured.standard_error[k]), classical, float(not k))
        )
    counts, in_vacuum = circuit.resources(), float(abs(normalized(exact.coefficients)[0]) ** 2)
    chance, leakage = readout.success_probability, readout.leakage
    return _Outcome(
        time,
        counts.qubits,
        counts.gates,
        fidelity,
        in_vacuum,
        chance,
        math.sqrt(chance),
        leakage,
        circuit.details,
        rows,
    )


def _observed(name: str, operator: Polynomial, readout: Readout, exact: HermiteState) -> _Row:
    """A constant term is added afterwards, since measuring it would only add noise."""
    offset = operator.terms.get((), 0j).real
    found = readout.expectation(operator - offset)
    value, standard_error = float(found.value.real + offset), float(found.standard_error.real)
    return _Row(
        name, value, standard_error, exact.expectation(operator).real, _vacuum(exact).expectation(operator).real
    )


def _vacuum(like: HermiteState) -> HermiteState:
    return HermiteState(like.basis, coefficients_in(like.basis, None))


def _means(problem: Problem[Any], readout: Readout, exact: HermiteState) -> list[_Row]:
    coordinates = problem.coordinates()
    shown = list(coordinates)[:_SHOWN]
    if problem.moments(exact) is None:
        return [_observed(f"mean of {name}", coordinates[name], readout, exact) for name in shown]
    # Such means are no expectation values, so no readout circuit gives them.
    simulated = HermiteState(exact.basis, readout.state.coefficients)
    quantum, classical = (checked_moments(problem.moments(state), len(coordinates))[0] for state in (simulated, exact))
    with np.errstate(all="ignore"):
        empty = checked_moments(problem.moments(_vacuum(exact)), len(coordinates))[0].tolist()
    vacuum = [mean if math.isfinite(mean) else None for mean in empty]
    return [
        _Row(f"mean of {name} (from the simulator's state)", float(quantum[j]), 0.0, float(classical[j]), vacuum[j])
        for j, name in enumerate(shown)
    ]
