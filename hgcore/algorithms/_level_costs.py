"""The cost of levels, each the median of a few runs of phase estimation."""

import math

import numpy as np

from hgcore._errors import TooLargeError
from hgcore.algebra._polynomial import Polynomial
from hgcore.algorithms._accuracy import Accuracy, Level
from hgcore.algorithms._answer import CONFIDENCE, Answer, Setting, median_runs, rounded_down, within
from hgcore.algorithms._levels import Levels, bits_for, phase_estimation
from hgcore.algorithms._trials import trial_states
from hgcore.circuits._encoded import EncodedBlock
from hgcore.circuits._phase_estimation import TAIL
from hgcore.circuits._states import FockState

# Shares of the error that truncation leaves. The last is the width within which levels are taken as one.
_READOUT, _PRECISION, _SAME = 0.9, 0.09, 0.005
# A block within δ leaves a weight of at most 1/k² farther than kδ from a level. This is k.
_MARGIN = 10
# Synthesis may move the state by this much, in the trial and again in the walk, and a chance by twice that.
_DRIFT = 0.001
# The chance that a run misses the level that its state is in.
_MISS = TAIL + 1 / _MARGIN**2 + 4 * _DRIFT
_COARSEST = 0.1  # of the errors offered to `run`
_NEGLIGIBLE = 1e-14


def _block(
    operator: Polynomial, allowed: float, finest: float, setting: Setting
) -> tuple[EncodedBlock, dict[str, float]]:
    """And the parts of the error. Synthesis has none, since it is counted as a chance to miss."""
    block = within(operator, setting, _PRECISION * finest / _MARGIN)
    precision = allowed * _MARGIN * block.error / finest
    return block, {"precision": precision, "synthesis": 0.0, "readout": (_READOUT + _SAME) * allowed}


def cost_of_lowest(level: Level, allowed: float, setting: Setting) -> Answer:
    """The least of several medians, each from the vacuum. Runs leave an eigenstate as it is, so they share a start.

    Half of the chance to fail is that no start falls into the level, and half that some start's median misses.
    """
    if level.weight < _NEGLIGIBLE:
        raise TooLargeError("the vacuum has no overlap with the lowest level")
    finest, failure = allowed * level.unit, (1 - CONFIDENCE) / 2
    block, split = _block(setting.operator, allowed, finest, setting)
    circuit, start = phase_estimation(block, bits_for(block, _READOUT * finest)), FockState(setting.encoding, ())
    starts = 1 if level.weight > 1 - failure else math.ceil(math.log(failure) / math.log1p(-level.weight))
    runs = median_runs(1 - _MISS, failure / starts)
    cost = setting.t_gates([start], _DRIFT) + runs * setting.t_gates([circuit], _DRIFT / runs)
    # The state that `run` prepares is off in energy by at most ε² times the width of the spectrum.
    error = min(math.sqrt(_READOUT * finest / (2 * block.normalization)), _COARSEST)
    return Answer(
        "phase estimation",
        split,
        {"error": rounded_down(error)},
        t_gates=starts * cost,
        qubits=max(circuit.num_qubits, start.num_qubits),
        repetitions=starts,
        readings=starts * runs,
        queries=starts * runs * circuit.queries,
        longest_circuit=cost,
        success_amplitude=math.sqrt(level.weight),
        notes=["The level is read from the walk, starting at the vacuum."],
    )


def cost_of_levels(kind: Levels, accuracy: Accuracy, allowed: float, setting: Setting) -> Answer:
    """Each run has a fresh trial state. It hits if that falls into its level, and not into the window's tail."""
    levels = [wanted for wanted in accuracy.wanted if isinstance(wanted, Level)]
    finest, failure = allowed * min(level.unit for level in levels), (1 - CONFIDENCE) / len(levels)
    values = np.array([level.value for level in levels])
    trials = trial_states(accuracy.basis, values, np.column_stack(accuracy.states), _SAME * finest)
    block, split = _block(setting.operator - kind.offset, allowed, finest, setting)
    error = rounded_down(min(_READOUT * finest / kind.scale, _COARSEST))
    answer = Answer("phase estimation", split, {"error": error})
    for level, trial in zip(levels, trials, strict=True):
        if trial.basis.occupations[np.flatnonzero(trial.coefficients)].max() > setting.encoding.basis.cutoff:
            raise TooLargeError("the encoding cannot hold the trial state of every level")
        circuit = phase_estimation(block, bits_for(block, _READOUT * allowed * level.unit))
        # To two digits, so that the count does not follow the last bits of a classical solve.
        weight = math.floor(round(100 * trial.weight, 3)) / 100
        runs = median_runs(weight - _MISS, failure)
        # A sum of Fock states is tried until its own flags are zero, before the walk begins.
        start = trial.block(setting.encoding)
        tries = math.ceil(round(start.normalization**2, 6))
        cost = tries * setting.t_gates([start], _DRIFT / start.normalization) + setting.t_gates([circuit], _DRIFT)
        answer.t_gates += runs * cost
        answer.qubits = max(answer.qubits, circuit.num_qubits, start.num_qubits)
        answer.repetitions += runs
        answer.readings += runs
        answer.queries += runs * circuit.queries
        answer.longest_circuit = max(answer.longest_circuit, cost)
        answer.success_amplitude = min(answer.success_amplitude, math.sqrt(weight))
    answer.notes.append(
        "Each level is the median of its runs. Its trial state is a classical input: the largest coefficients of the "
        f"Galerkin eigenvector, at most {max(trial.terms for trial in trials):,} Fock state(s)."
    )
    if any(trial.multiplicity > 1 for trial in trials):
        answer.notes.append("A degenerate level is read once for each copy, from independent trial states.")
    return answer
