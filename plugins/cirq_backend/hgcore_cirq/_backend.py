"""The Cirq block encoding."""

from collections.abc import Iterator
from typing import Any

import cirq
import numpy as np

from hgcore import InputError
from hgcore.backends import BlockEncoding
from hgcore_cirq._gates import HermiteGate, gate


def _standard(op: cirq.Operation) -> Iterator[cirq.Operation]:
    """Cirq's own decomposition, until none of our gates is left inside."""
    if isinstance(getattr(op.gate, "sub_gate", op.gate), HermiteGate):
        for child in cirq.decompose_once(op):
            yield from _standard(child)
    else:
        yield op


class CirqBlockEncoding(BlockEncoding):
    """Simulates in double precision. Whole numbers among the wires stand for line qubits."""

    def operation(self, wires: list[Any]) -> cirq.Operation:
        qubits = [cirq.LineQubit(int(wire)) if isinstance(wire, int | np.integer) else wire for wire in wires]
        if not all(isinstance(qubit, cirq.Qid) for qubit in qubits):
            raise InputError("the wires of a Cirq operation must be cirq qubits or whole numbers")
        return gate(self.circuit).on(*qubits)

    def _modified(self, adjoint: bool, controlled: bool) -> cirq.Operation:
        controls = int(controlled)
        op: cirq.Operation = self.operation(list(range(controls, controls + self.num_qubits)))
        op = cirq.inverse(op) if adjoint else op
        return op.controlled_by(cirq.LineQubit(0)) if controlled else op

    def simulate(self, state: np.ndarray, *, adjoint: bool = False, controlled: bool = False) -> np.ndarray:
        circuit = cirq.Circuit(_standard(self._modified(adjoint, controlled)))
        simulator = cirq.Simulator(dtype=np.complex128, split_untangled_states=False)
        order = cirq.LineQubit.range(int(controlled) + self.num_qubits)
        start = np.array(state, dtype=complex)
        return simulator.simulate(circuit, qubit_order=order, initial_state=start).final_state_vector

    def standard_gates(
        self, *, adjoint: bool = False, controlled: bool = False
    ) -> Iterator[tuple[np.ndarray, tuple[int, ...]]]:
        position = {qubit: qubit.x for qubit in cirq.LineQubit.range(int(controlled) + self.num_qubits)}
        for op in _standard(self._modified(adjoint, controlled)):
            yield cirq.unitary(op), tuple(position[qubit] for qubit in op.qubits)  # type: ignore[index]
