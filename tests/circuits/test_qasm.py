import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2
from qiskit.circuit.library import PhaseGate
from qiskit.quantum_info import Statevector

import hgcore as hg
from support.operators import encoding


def flattened(circuit):
    flat = QuantumCircuit(circuit.num_qubits)
    for step in circuit.data:
        wires = [circuit.find_bit(qubit).index for qubit in step.qubits]
        if step.operation.name.startswith("hg_"):
            flat.compose(flattened(step.operation.definition), wires, inplace=True)
        else:
            flat.append(step.operation, wires)
    return flat


@pytest.mark.parametrize("operator", [1j * hg.adag([1, 2j]) + hg.number() - 0.5, -1])
def test_qiskit_loads_it_with_the_same_action_and_phase(operator):
    registers = encoding(2, 2)
    block, isometry = hg.block_encode(operator, registers, "cirq"), registers.isometry()
    probe = np.exp(1j * np.arange(6)) / 6**0.5
    start = np.pad(isometry @ probe, (0, 2**block.num_qubits - 16))
    circuit = flattened(qasm2.loads(block.to_qasm(), strict=True)).reverse_bits()
    found = Statevector(start).evolve(circuit).data[:16]
    assert np.allclose(
        block.normalization * found, isometry @ hg.galerkin(operator, registers.basis) @ probe, atol=1e-12
    )


def test_the_phase_is_the_same_for_a_reader_whose_rz_is_u1():
    block = hg.block_encode(hg.adag([1, 2j]), encoding(2, 1))
    assert any(gate.kind == "rz" for gate, _ in block.circuit.gates())
    assert "rz(" not in block.to_qasm()
    # A reader that follows qelib1.inc to the letter.
    literal = qasm2.CustomInstruction("rz", 1, 1, PhaseGate)
    for instructions in ([], [literal]):
        circuit = flattened(qasm2.loads(block.to_qasm(), custom_instructions=instructions)).reverse_bits()
        assert np.allclose(block.normalization * Statevector(circuit).data[:3], [0, 1, 2j], atol=1e-12)
