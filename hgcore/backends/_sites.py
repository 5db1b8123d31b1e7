"""Verifying a sum over the sites of a long ring, by its matrix elements between states on a few of them.

A term that only creates spreads over all N labels, and so does the inverse preparation in one that only annihilates.
Every gate still runs, but past each even superposition only the empty label and the chosen sites are followed.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from hgcore._checks import Array
from hgcore.algebra._factors import Term
from hgcore.algebra._polynomial import Polynomial
from hgcore.algebra._sites import has_sums, separated, translates
from hgcore.algebra._vectors import UniformVector
from hgcore.algebra._wick import Accumulator
from hgcore.backends._base import BlockEncoding
from hgcore.backends._own_gates import OwnGates
from hgcore.backends._probes import on_listed_modes
from hgcore.backends._reference import active_modes
from hgcore.backends._sparse import SparseVector
from hgcore.circuits._block import Block, Controlled, Gate, Inverse, binary
from hgcore.circuits._encoded import EncodedBlock
from hgcore.circuits._operators import OperatorBlock, frozen
from hgcore.circuits._preparation import VectorState

_WHOLE_RING = 6  # up to this many sites, all of them are tried
_SECOND_PLACE_CUTOFF = 2  # up to this cutoff there is time for a random place, beside the one where the ring closes
_HIDING = 1e7  # a constant this many times a coefficient hides that term from a check to nine digits
SPREAD_NOTE = (
    "Terms that only create or only annihilate spread over all sites. Their matrix elements were checked on a few "
    "sites, from the gates of to_qasm in hgcore's own simulator."
)


def is_long_ring(circuit: EncodedBlock) -> bool:
    encoding = circuit.encoding
    is_unlisted = isinstance(circuit, OperatorBlock) and encoding.sums_over_sites and has_sums(dict(circuit.terms))
    return is_unlisted and encoding.basis.modes > _WHOLE_RING


def spreads(circuit: EncodedBlock) -> bool:
    if not isinstance(circuit, OperatorBlock) or not is_long_ring(circuit):
        return False
    return any(not (summed.creators and summed.annihilators) for summed in separated(dict(circuit.terms))[0])


def on_some_sites(block: BlockEncoding, amplitudes: int) -> dict[str, float]:
    circuit = block.circuit
    assert isinstance(circuit, OperatorBlock)
    errors = _matrix_elements(block, amplitudes)
    sums, others = separated(circuit.operator.terms)
    if abs(constant := others.get((), 0)) > _HIDING * min(map(abs, sums.values())):
        rest = replace(circuit, terms=frozen(circuit.operator - constant))
        errors["without the constant"] = float(np.max(list(_matrix_elements(OwnGates(rest), amplitudes).values())))
    return errors


def _matrix_elements(block: BlockEncoding, amplitudes: int) -> dict[str, float]:
    circuit, basis = block.circuit, block.encoding.basis
    assert isinstance(circuit, OperatorBlock)
    count = basis.modes
    sums, others = separated(circuit.operator.terms)
    places = [count - 1]
    if basis.cutoff <= _SECOND_PLACE_CUTOFF:
        places.append(int(np.random.default_rng(0).integers(count)))
    offsets = {offset for summed in sums for offset in summed.creators + summed.annihilators}
    seeds, modes = active_modes([Polynomial(others)], count, {(j + k) % count for j in places for k in offsets})

    # The translates that act on the seeds, or whose adjoints do.
    reached = set(modes.tolist())
    terms: Accumulator[Term] = Accumulator()
    terms.add(others.items())
    for summed, value in sums.items():
        firsts = [side[0] for side in (summed.creators, summed.annihilators) if side]
        sites = sorted({(seed - first) % count for seed in seeds.tolist() for first in firsts})
        terms.add(translates(summed, sites), value)
        reached.update((j + k) % count for j in sites for k in summed.creators + summed.annihilators)
    reference, modes = [Polynomial(terms.result())], np.array(sorted(reached))
    if not spreads(circuit):
        return on_listed_modes(block, reference, seeds, modes, amplitudes)
    own = OwnGates(circuit)
    labels = [0, *(seeds + 1).tolist()]
    return on_listed_modes(own, reference, seeds, modes, amplitudes, partial(_run, own, labels, amplitudes))


def _run(block: OwnGates, labels: list[int], limit: int, state: SparseVector, adjoint: bool, controlled: bool) -> None:
    form = block.circuit.inverse() if adjoint else block.circuit
    wires = list(range(int(controlled), int(controlled) + block.num_qubits))
    if controlled:
        form = form.controlled()
        wires.insert(block.work_qubits, 0)
    even = VectorState(UniformVector(block.encoding.basis.modes, 1.0), block.encoding.basis.modes.bit_length())
    for part, places in _parts(form, tuple(wires[block.work_qubits - form.work_qubits :]), even):
        if isinstance(part, Gate):
            state.apply(part.matrix(), places, limit)
            continue
        gates = [(gate.matrix(), tuple(places[k] for k in inner)) for gate, inner in part.gates()]
        controls, register = list(places[part.work_qubits : -even.width]), list(places[-even.width :])
        is_on = state.bits[controls].all(axis=0)
        on, off = (SparseVector(state.bits[:, chosen], state.values[chosen]) for chosen in (is_on, ~is_on))
        ends = np.zeros((len(state.bits), len(labels)), bool)
        ends[controls] = True
        ends[register] = np.array([binary(label, even.width) for label in labels]).T
        _run_towards(on, gates, ends, register, limit)
        for matrix, qubits in gates if len(off.values) else ():
            off.apply(matrix, qubits, limit)
        state.bits, state.values = np.hstack([on.bits, off.bits]), np.append(on.values, off.values)


def _parts(block: Block, wires: tuple[int, ...], whole: Block) -> Iterator[tuple[Block, tuple[int, ...]]]:
    """The gates, except that `whole` and its inverse and controlled forms stay in one piece."""
    plain = block
    while isinstance(plain, Inverse | Controlled):
        plain = plain.block
    if isinstance(block, Gate) or plain == whole:
        yield block, wires
        return
    for part, places in block.steps():
        yield from _parts(part, tuple(wires[k] for k in places), whole)


def _run_towards(
    state: SparseVector, gates: list[tuple[Array, tuple[int, ...]]], ends: Array, register: list[int], limit: int
) -> None:
    """Applies the gates, and keeps just the amplitudes that leave the register as in one of the strings `ends`.

    The last gates only permute strings, so the ends are traced back through them. Before those, a qubit that no
    further gate touches must already agree with an end.
    """
    mixing = [k for k, (matrix, _) in enumerate(gates) if np.count_nonzero(np.abs(matrix) > 1e-12) > len(matrix)]
    cut = max(mixing, default=-1) + 1
    wanted = SparseVector(ends, np.ones(ends.shape[1]))
    for matrix, qubits in reversed(gates[cut:]):
        wanted.apply(matrix.conj().T, qubits)
    last_touch = {qubit: k for k, (_, qubits) in enumerate(gates[:cut]) for qubit in qubits if qubit in register}
    for k, (matrix, qubits) in enumerate(gates):
        if not len(state.values):
            return
        state.apply(matrix, qubits, limit)
        if k in last_touch.values() or k == cut - 1:
            settled = [qubit for qubit in register if last_touch.get(qubit, -1) <= k]
            kept = (state.bits[settled, :, None] == wanted.bits[settled, None, :]).all(axis=0).any(axis=1)
            state.bits, state.values = state.bits[:, kept], state.values[kept]
