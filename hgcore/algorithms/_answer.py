"""The cost of a whole answer: every mean by amplitude estimation.

It reads a phase from M - 1 controlled steps of a unitary. It is within 2π/M with a chance of 8/π² (Brassard, Høyer,
Mosca and Tapp 2002), and a median of several readings raises that chance. The steps are circuits that hgcore builds;
how often they are repeated is worked out here.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from hgcore._checks import Array
from hgcore._errors import TooLargeError
from hgcore.algebra._polynomial import Polynomial
from hgcore.algorithms._accuracy import Accuracy, Mean
from hgcore.algorithms._kinds import Kind
from hgcore.algorithms._precision import Wish
from hgcore.backends._base import BlockEncoding
from hgcore.circuits._block import Block, Gate
from hgcore.circuits._columns import state_preparation
from hgcore.circuits._encoded import EncodedBlock
from hgcore.circuits._encoding import Encoding, Options, sub_basis
from hgcore.circuits._operators import operator_block
from hgcore.circuits._preparation import SparseState
from hgcore.circuits._projectors import Reflection
from hgcore.circuits._readout import HadamardTestBlock
from hgcore.circuits._resources import count_resources
from hgcore.circuits._states import FockState

CONFIDENCE = 0.95
# Shares of the error that truncation leaves. The readout's cost is inverse to its share, the others' logarithmic.
_STATE, _OBSERVABLE, _SYNTHESIS, _READOUT = 0.08, 0.01, 0.009, 0.9
# Synthesis may move the state of one whole reading by this much, and so its chance of a hit by twice that.
_DRIFT = 0.005
_HIT = 8 / math.pi**2 - 2 * _DRIFT
_COARSEST, _FINEST = 0.1, 1e-13  # errors of a state; below the second, rounding outweighs it
_LISTED_STRINGS = 2000
_NEGLIGIBLE = 1e-14
UNLISTED = (
    "The start has too many bit strings in this encoding to list, so it is counted as amplitudes on an index "
    "register: a lower bound for that part."
)


@dataclass
class Answer:
    """Totals over all readings. `split` is in the units of the tolerance, and `run` has keywords for `hgcore.run`."""

    method: str
    split: dict[str, float]
    run: dict[str, Any]
    t_gates: int = 0
    qubits: int = 0
    repetitions: int = 0
    readings: int = 0
    queries: int = 0
    longest_circuit: int = 0
    success_amplitude: float = 1.0
    notes: list[str] = field(default_factory=list)


class Setting(NamedTuple):
    """How a task is counted in one encoding. `placed` moves an operator to the modes that are counted."""

    encoding: Encoding
    operator: Polynomial
    placed: Callable[[Polynomial], Polynomial]
    circuit: Callable[..., BlockEncoding]
    minimize: str
    convention: str

    def t_gates(self, blocks: list[Block], error: float) -> int:
        """Of the blocks in turn, which share the synthesis error."""
        return sum(count_resources(block, error / len(blocks), self.convention).t_gates for block in blocks)


@cache
def median_runs(hit: float, failure: float) -> int:
    """The fewest, an odd number, whose median misses with at most the chance `failure`."""

    def miss(runs: int) -> float:
        return sum(math.comb(runs, hits) * hit**hits * (1 - hit) ** (runs - hits) for hits in range(runs // 2 + 1))

    return next(runs for runs in count(1, 2) if miss(runs) <= failure)


def phase_bits(resolution: float) -> int:
    """For a phase within this many radians."""
    return max(1, math.ceil(math.log2(2 * math.pi / resolution)))


def state_error(allowed: float, spread: float, reach: float) -> float:
    """The ε with 2 · spread · ε + reach · ε² = allowed.

    With X shifted to mean 0 in ψ, the state cos θ ψ + sin θ χ has the mean sin 2θ Re<χ|X|ψ> + sin²θ <χ|X|χ>.
    The first term is at most 2 sin θ ‖Xψ‖, and the second sin²θ ‖X‖.
    """
    return allowed / (spread + math.sqrt(spread**2 + reach * allowed)) if spread or reach else math.inf


def rounded_down(value: float) -> float:
    """To two digits, so that it can be typed, and does not follow the last bits of a classical solve."""
    exponent = math.floor(math.log10(value)) - 1
    return float(f"{math.floor(value / 10**exponent)}e{exponent}")


def loading(state: Array) -> Block:
    """The amplitudes on an index register, which is the least that can hold them."""
    unit = state / np.linalg.norm(state)
    unit = unit if np.abs(unit.imag).max() > _NEGLIGIBLE else unit.real
    return SparseState(max(1, (len(unit) - 1).bit_length()), tuple(range(len(unit))), unit)


def within(operator: Polynomial, setting: Setting, allowed: float) -> EncodedBlock:
    def make(options: Options) -> EncodedBlock:
        return operator_block(operator, setting.encoding, "normal", options)

    return Wish(setting.minimize).block(make, lambda _: allowed)


def _start(kind: Kind, accuracy: Accuracy, encoding: Encoding) -> tuple[list[Block], list[str]]:
    if kind.start(accuracy.basis) is None:
        return [], []
    modes = np.arange(accuracy.basis.modes)
    basis = sub_basis(encoding.basis, modes)
    start = kind.start(basis)
    assert start is not None
    present = np.flatnonzero(np.abs(start) > _NEGLIGIBLE * np.linalg.norm(start))
    if len(present) == 1:
        return [FockState(encoding, tuple(np.repeat(modes, basis.occupations[present[0]]).tolist()))], []
    try:
        encoding.strings(modes, _LISTED_STRINGS)
    except TooLargeError:
        return [loading(start)], [UNLISTED]
    return [state_preparation(encoding, modes, start / np.linalg.norm(start))], []


def answer_of(kind: Kind, accuracy: Accuracy, allowed: float, setting: Setting) -> Answer:
    """The means, with an error of at most `allowed` beyond the Galerkin answer's, in all of them at once.

    A Hadamard test after a preparation of amplitude s gives its two results the amplitudes s (cos φ, sin φ), where
    cos 2φ is the mean over the observable's normalization α. Each amplitude is estimated; if together they are off by
    η, the mean is off by at most 2 α arcsin(η / s).
    """
    means = [wanted for wanted in accuracy.wanted if isinstance(wanted, Mean)]
    norms = [float(np.linalg.norm(state)) for state in accuracy.states]
    finest: dict[int, float] = {}
    for mean in means:
        finest[id(mean.observable)] = min(finest.get(id(mean.observable), math.inf), mean.unit)
    observables = {id(mean.observable): mean.observable for mean in means if mean.observable is not None}
    blocks = {
        key: within(setting.placed(observable), setting, _OBSERVABLE * allowed * finest[key])
        for key, observable in observables.items()
    }

    def normalization(mean: Mean) -> float:
        """A ratio of overlaps moves with the amplitudes as an observable of twice its gradient's norm would."""
        return 2 * mean.spread if mean.observable is None else float(blocks[id(mean.observable)].normalization)

    error = min(
        norms[mean.stop]
        * min(state_error(_STATE * allowed * mean.unit, mean.spread, normalization(mean) + mean.offset), _COARSEST)
        for mean in means
    )
    if error < _FINEST:
        raise TooLargeError(f"the state would have to be right to {error:.1e}, which is lost in rounding")
    error = rounded_down(error)
    # The last time needs the finest block, and the others share it.
    last = setting.circuit(kind.stops[-1], error)
    precision = last.details["precision"]
    circuits = [*(setting.circuit(stop, error, precision=precision) for stop in kind.stops[:-1]), last]
    coarse = kind.block_share if circuits[-1].details["block_error"] else 0.0
    held = _OBSERVABLE if any(block.error for block in blocks.values()) else 0.0
    shares = {kind.step: (1 - coarse) * _STATE, "precision": coarse * _STATE + held}
    shares |= {"synthesis": _SYNTHESIS, "readout": _READOUT}
    split = {name: share * allowed for name, share in shares.items()}
    answer = Answer("amplitude estimation", split, {"error": error, "precision": precision})
    start, answer.notes = _start(kind, accuracy, setting.encoding)
    readings = 2 * median_runs(_HIT, (1 - CONFIDENCE) / (2 * accuracy.asked))
    for mean in means:
        circuit, scale = circuits[mean.stop], 2 * normalization(mean) / mean.unit
        if not scale:
            continue
        amplitude = kind.amplitude(circuit, norms[mean.stop], error)
        # A step turns by twice the amplitude's angle, and the two amplitudes share the error.
        bits = phase_bits(2 * amplitude * math.sin(min(_READOUT * allowed / scale, 1)) / math.sqrt(2))
        steps = 2**bits - 1
        synthesis = min(amplitude * math.sin(min(_SYNTHESIS * allowed / scale, 1)), _DRIFT / (2 * steps + 1 + bits))
        test: Block
        if mean.observable is None:
            test = loading(np.linspace(1, 2, accuracy.basis.dimension)).controlled()
            width = circuit.circuit.size + 1
        else:
            test = HadamardTestBlock(setting.encoding, blocks[id(mean.observable)], outcome=0)
            width = circuit.circuit.size + test.flags
        parts = [*start, circuit.circuit, test]
        reflections: list[Block] = [Reflection(width + 1), Reflection(circuit.circuit.flags + 2)]
        reading = (2 * steps + 1) * setting.t_gates(parts, synthesis) + steps * setting.t_gates(reflections, synthesis)
        reading += bits * setting.t_gates([Gate("rz", 1.0)], synthesis)
        answer.t_gates += readings * reading
        answer.qubits = max(answer.qubits, 1 + width + max(part.work_qubits for part in parts + reflections))
        answer.repetitions += readings * (2 * steps + 1)
        answer.readings += readings
        answer.queries += readings * (2 * steps + 1) * circuit.details["queries"]
        answer.longest_circuit = max(answer.longest_circuit, reading)
        answer.success_amplitude = min(answer.success_amplitude, amplitude)
    if accuracy.asked > len(means):
        for total in ("t_gates", "repetitions", "readings", "queries"):
            setattr(answer, total, getattr(answer, total) * accuracy.asked // len(means))
        answer.notes.append(f"{len(means)} of the {accuracy.asked:,} means were measured; the rest are taken as alike.")
    if means[0].observable is None:
        answer.notes.append(
            "These means are ratios of overlaps, for which hgcore has no readout circuit. Their sensitivity to the "
            "state is found to first order, and each overlap is counted as the loading of one more state."
        )
    return answer
