import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2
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
