import cirq
import numpy as np
import pytest

import hgcore as hg
import hgcore_cirq
from support.operators import encoding

REGISTERS = encoding(1, 2)


@pytest.mark.parametrize(
    ("operator", "name"), [(1j * hg.adag(0), "Create"), (hg.number(), "NumberBlock"), (-1, "PolynomialBlock")]
)
def test_gates_implement_consistent_protocols(operator, name):
    block = hg.block_encode(operator, REGISTERS, "cirq")
    op = block.on(cirq.LineQubit.range(block.num_qubits))
    assert isinstance(op.gate, getattr(hgcore_cirq, name))
    cirq.testing.assert_implements_consistent_protocols(op.gate, global_vals={"hgcore_cirq": hgcore_cirq})
    assert name in str(cirq.Circuit(op))


def test_inverse_and_control_on_unsorted_qubits_in_the_simulator():
    operator = (0.3 + 1j) * hg.adag(0) - 0.5
    block, control = hg.block_encode(operator, REGISTERS, "cirq"), cirq.NamedQubit("control")
    qubits = [cirq.GridQubit(7 * k % 5, -k) for k in range(block.num_qubits)]
    isometry, probe = REGISTERS.isometry(), np.array([0.6, 0.48j, -0.64])
    start = np.pad(isometry @ probe, (0, 2 ** (block.num_qubits + 1) - 4))
    circuit = cirq.Circuit(cirq.X(control), cirq.inverse(block.on(qubits)).controlled_by(control))
    result = cirq.Simulator(dtype=np.complex128).simulate(circuit, qubit_order=[control, *qubits], initial_state=start)
    found = block.normalization * result.final_state_vector.reshape(2, -1)[1, :4]
    assert np.abs(found - isometry @ hg.galerkin(operator.adjoint(), REGISTERS.basis) @ probe).max() < 1e-12


@pytest.mark.parametrize(
    "build",
    [
        lambda: hg.block_encode(
            hg.q([1, 2j]) * hg.p(hg.Vector.uniform(5)) + hg.hopping(5), encoding(5, 2), "cirq", "padded"
        ),
        lambda: hg.prepare_ground_state(2 * hg.number() + hg.q([1, 2, 3]), encoding(3, 2), 0.1, "cirq"),
        lambda: hg.evolve(hg.q(0), REGISTERS, 0.1, 0.1, "cirq"),
    ],
)
def test_json_round_trips_nested_gates(build):
    block = build()
    op = block.on(range(block.num_qubits))
    circuit = cirq.Circuit(op, cirq.decompose_once(op)[:8])
    again = cirq.read_json(json_text=cirq.to_json(circuit))
    assert again == circuit
    assert cirq.decompose_once(next(iter(again.all_operations()))) == cirq.decompose_once(op)


def test_cirqs_own_qasm_export_keeps_a_controlled_phase():
    from qiskit import qasm2
    from qiskit.quantum_info import Statevector

    block, control = hg.block_encode(1j, encoding(1, 0), "cirq"), cirq.LineQubit(-1)
    circuit = cirq.Circuit(cirq.H(control), block.on(range(block.num_qubits)).controlled_by(control))
    state = Statevector(qasm2.loads(cirq.qasm(circuit), custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS)).data
    assert state[1] / state[0] == pytest.approx(1j)


def test_a_circuit_becomes_a_vector():
    qubits = cirq.LineQubit.range(3)
    circuit = cirq.testing.random_circuit(qubits, 6, 0.9, random_state=1) + cirq.CZ(*qubits[:2]) ** 0.3
    state = circuit.final_state_vector(qubit_order=qubits)
    assert np.allclose(hgcore_cirq.vector(circuit, qubits).entries(8), state)
