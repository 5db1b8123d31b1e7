"""Phase estimation of each level on a simulator, beside the Galerkin levels."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from hgcore._checks import Array, count_text
from hgcore._display import Table
from hgcore._errors import InputError
from hgcore._progress import progress
from hgcore.algorithms._levels import Levels
from hgcore.algorithms._simulation import Simulation
from hgcore.algorithms._trials import Trial, groups, trial_states
from hgcore.backends._base import BlockEncoding
from hgcore.circuits._phase_estimation import PhaseEstimation
from hgcore.hermite._basis import HermiteBasis
from hgcore.solvers._eigen import eigenstates

# Levels are copies of one if they differ by less than this in the operator's scale: far more than a solve's error.
_SAME = 1e-8
_HEADER = ["level", "quantum", "resolution", "classical", "copies", "trial terms", "trial overlap", "share"]


@dataclass(frozen=True)
class _Reading:
    """`overlap` is the trial state's weight on the level, and `share` that of the outcomes near their median."""

    quantum: float
    resolution: float
    classical: float
    multiplicity: int
    trial_terms: int
    overlap: float
    share: float

    def cells(self) -> list[str]:
        energies = [f"{self.quantum:.7g}", f"{self.resolution:.1e}", f"{self.classical:.7g}"]
        return [*energies, str(self.multiplicity), str(self.trial_terms), f"{self.overlap:.3f}", f"{self.share:.3f}"]


def _solved(kind: Levels, basis: HermiteBasis) -> list[tuple[float, Trial]]:
    """The Galerkin levels with their trials. The solve goes on until it has every copy of the last."""
    wanted, width = kind.task.problem.levels, _SAME * kind.scale
    if wanted > basis.dimension:
        raise InputError(f"{wanted} levels were asked of {basis.dimension} basis states; raise the cutoff")
    count = wanted
    while True:
        count = min(2 * count, basis.dimension)
        found = eigenstates(kind.task.operator, basis, count)
        if count == basis.dimension or groups(found.values, width)[-1].start >= wanted:
            trials = trial_states(basis, found.values, found.vectors, width)
            return list(zip(found.values.tolist(), trials, strict=True))[:wanted]


def _probabilities(phases: BlockEncoding, state: Array) -> Array:
    """With the flags at zero. A backend may offer them without the amplitudes, which at many bits do not fit."""
    if offered := getattr(phases, "phase_probabilities", None):
        return np.asarray(offered(state))
    return np.asarray((np.abs(phases.apply(state).amplitudes) ** 2).sum(axis=1))


def _median(
    circuit: PhaseEstimation, chances: Array, shots: int | None, random: np.random.Generator
) -> tuple[float, float]:
    """The median energy, and the share of the outcomes within the resolution of it."""
    outcomes = np.flatnonzero(chances)
    energies, shares = circuit.energies(outcomes), chances[outcomes] / chances.sum()
    if shots is not None:
        shares = random.multinomial(shots, shares) / shots
    order = np.argsort(energies, kind="stable")
    median = energies[order[np.searchsorted(np.cumsum(shares[order]), 0.5)]]
    return float(median), float(shares[np.abs(energies - median) <= circuit.resolution].sum())


def read_levels(
    kind: Levels, simulation: Simulation, shots: int | None, random: np.random.Generator
) -> tuple[dict[str, Any], Table, list[str]]:
    """The keys `levels` and `phase_estimation`, their table, and notes on the encoding."""
    with progress("building the circuits"):
        [phases], own_notes = simulation.circuits(kind)
    circuit, readings = phases.circuit, []
    assert isinstance(circuit, PhaseEstimation)
    solved = _solved(kind, phases.encoding.basis)
    with progress("estimating phases", len(solved)) as advance:
        for value, trial in solved:
            median, share = _median(circuit, _probabilities(phases, trial.coefficients), shots, random)
            energy, copies = median + phases.details["offset"], trial.multiplicity
            readings.append(_Reading(energy, circuit.resolution, value, copies, trial.terms, trial.weight, share))
            advance()
    counts = phases.resources()
    notes = [
        "Each level is the median outcome from its trial state; the share is of the outcomes within the resolution.",
        "The trial states are classical inputs: the largest coefficients of each Galerkin eigenvector.",
        f"{counts.qubits} qubits, {count_text(counts.gates)} gates, {circuit.queries:,} queries, {circuit.bits} bits",
    ]
    if circuit.resolution > simulation.error * kind.scale:
        notes.append("The resolution is coarser than was asked: no more bits can be simulated.")
    rows = [[str(place), *reading.cells()] for place, reading in enumerate(readings)]
    data = {
        "levels": [asdict(reading) for reading in readings],
        "phase_estimation": {"qubits": counts.qubits, "gates": counts.gates, **phases.details},
    }
    return data, Table("Levels by phase estimation", _HEADER, rows, notes), own_notes
