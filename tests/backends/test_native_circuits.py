"""Blocks as a user places them: combined, projected by their wires' roles, and drawn, in each framework."""

import re

import cirq
import numpy as np
import pennylane as qp
import pytest
from matplotlib import pyplot
from scipy.linalg import expm

import hgcore as hg
from hgcore.circuits import wire_names
from support.operators import GATE_BACKENDS, Kronecker, encoding

BASIS = hg.HermiteBasis(2, 2)
ENCODINGS = {
    "symmetric": (hg.SymmetricEncoding(BASIS), 2),
    "sorted": (hg.SortedEncoding(BASIS), 2),
    "occupation": (hg.OccupationEncoding(BASIS), 2),
    "grid": (hg.GridEncoding(BASIS, 8), 3),
}


def final_state(backend, width, *placed):
    """After each block on its wires, from all zeros, with an axis for each wire."""
    if backend == "cirq":
        qubits = cirq.LineQubit.range(width)
        circuit = cirq.Circuit(block.on(wires) for block, wires in placed)
        state = cirq.Simulator(dtype=np.complex128).simulate(circuit, qubit_order=qubits).final_state_vector
        return state.reshape((2,) * width)

    @qp.qnode(qp.device("lightning.qubit", wires=width))
    def qnode():
        for block, wires in placed:
            block.on(wires)
        return qp.state()

    return qnode().reshape((2,) * width)


def applied(block, start, backend):
    """The block's result on a prepared state, times its normalization: a row for each value of the outputs."""
    load = hg.prepare_state(start, block.encoding, backend)
    width = max(block.num_qubits, load.num_qubits)
    wires = range(width - block.num_qubits, width)
    state = final_state(backend, width, (load, range(width - load.num_qubits, width)), (block, wires))
    roles = block.roles(wires)
    kept = state[tuple(slice(None) if k in roles.outputs + roles.registers else 0 for k in range(width))]
    return block.normalization * kept.reshape(2 ** len(roles.outputs), -1)


@pytest.mark.parametrize("backend", GATE_BACKENDS)
@pytest.mark.parametrize(
    "kind", [hg.SymmetricEncoding, pytest.param(hg.OccupationEncoding, marks=pytest.mark.slow)], ids=["sym", "occ"]
)
def test_sums_products_and_adjoints(backend, kind):
    registers, space, start = kind(hg.HermiteBasis(1, 1)), Kronecker(1, 2), np.array([0.6, 0.8j])
    first = hg.block_encode(1j * hg.adag(0) + 0.5, registers, backend)
    second = hg.block_encode(hg.number(), registers, backend)
    matrix = 1j * space.a[0].T + 0.5 * space.one
    expected = (2j * matrix @ space.n - matrix.conj().T + space.n) @ start
    [found] = applied(2j * first @ second - first.adjoint() + second, start, backend)
    assert np.allclose(found, registers.isometry() @ expected)


@pytest.mark.parametrize("backend", GATE_BACKENDS)
def test_a_problems_start_is_loaded_and_evolved(backend):
    class Driven(hg.Problem):
        modes, times = 1, (0.4,)

        def operator(self, frame=None):
            return -1j * hg.q(0)

        def initial_state(self, basis, frame=None):
            return np.array([0.6, 0.8j])

    problem, registers = Driven(), encoding(1, 1)
    block = hg.evolve(1j * problem.operator(), registers, 0.4, 1e-3, backend)
    [found] = applied(block, problem.initial_state(registers.basis), backend)
    assert np.linalg.norm(found - expm(-0.4j * Kronecker(1, 2).q[0]) @ [0.6, 0.8j]) < 1e-3


def test_the_outputs_of_a_hadamard_test_and_of_a_stack_are_no_flags():
    registers, start = encoding(1, 1), np.array([0.6, 0.8])
    block = hg.block_encode(hg.number(), registers, "pennylane")
    test = hg.hadamard_test(block)
    [output] = test.roles().outputs
    load = hg.prepare_state(start, registers, "pennylane")
    width = test.num_qubits
    state = final_state("pennylane", width, (load, range(width - load.num_qubits, width)), (test, range(width)))
    zero, one = (np.sum(abs(state.take(value, output)) ** 2) for value in (0, 1))
    assert block.normalization * (zero - one) == pytest.approx(0.64)

    hamiltonian = hg.posterior_hamiltonian(0.3 * hg.q(0) ** 2)
    stack = hg.block_encode(hamiltonian, registers, "pennylane", "squares")
    assert stack.roles().outputs
    energy = start @ hg.galerkin(hamiltonian, registers.basis) @ start
    assert np.linalg.norm(applied(stack, start, "pennylane")) ** 2 == pytest.approx(energy)


@pytest.mark.parametrize("backend", ["dense", "cirq"])
def test_roles_keep_the_given_labels_and_check_them(backend):
    block = hg.block_encode(hg.q(0), encoding(2, 2), backend)
    labels = [f"w{k}" for k in reversed(range(block.num_qubits))]
    work, flags, outputs, registers = block.roles(labels)
    assert (work + flags + registers, len(work), outputs) == (labels, block.work_qubits, [])
    assert flags
    assert registers == ["w3", "w2", "w1", "w0"]
    with pytest.raises(hg.InputError, match="distinct wires"):
        block.roles(labels[1:])


def expected_names(block, width):
    return [
        *(f"work[{k}]" for k in range(block.work_qubits)),
        *(f"flag[{k}]" for k in range(block.resources().qubits - block.work_qubits - 2 * width - 1)),
        "out[0]",
        *(f"reg{register}[{k}]" for register in range(2) for k in range(width)),
    ]


def drawn_names(diagram):
    return re.findall(r":(ctrl|\w+\[\d+\])", str(diagram))


@pytest.mark.parametrize(("registers", "width"), ENCODINGS.values(), ids=ENCODINGS)
def test_pennylanes_drawings_name_each_wire(registers, width):
    block = hg.hadamard_test(hg.block_encode(hg.q(0), registers, "pennylane"))
    names, wires = expected_names(block, width), range(block.num_qubits)
    assert drawn_names(qp.draw(block.on, wire_order=wires)(wires[::-1])) == names[::-1]
    assert drawn_names(qp.draw(lambda: qp.ctrl(qp.adjoint(block.on(wires), lazy=False), "c"), wires)()) == names
    figure, axes = qp.draw_mpl(block.on, wire_order=wires)(wires[::-1])
    rows = {text.get_text(): round(text.get_position()[1]) for text in axes.texts}
    pyplot.close(figure)
    assert [rows[name] for name in names] == list(wires[::-1])


@pytest.mark.parametrize(("registers", "width"), ENCODINGS.values(), ids=ENCODINGS)
def test_cirqs_diagrams_name_each_wire(registers, width):
    block = hg.hadamard_test(hg.block_encode(hg.q(0), registers, "cirq"))
    names, wires = expected_names(block, width), range(block.num_qubits)
    assert drawn_names(cirq.Circuit(block.on(wires[::-1]))) == names[::-1]
    assert drawn_names(cirq.Circuit(cirq.inverse(block.on(wires)).controlled_by(cirq.LineQubit(-1)))) == names


def test_a_control_is_named_after_the_work_qubits():
    circuit = hg.block_encode(hg.q(0), encoding(1, 1)).circuit.controlled().inverse()
    names = wire_names(circuit)
    assert len(names) == circuit.num_qubits
    assert (names[circuit.work_qubits], names[circuit.work_qubits + 1], names[-1]) == ("ctrl", "flag[0]", "reg0[0]")
