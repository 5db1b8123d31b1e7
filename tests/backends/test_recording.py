"""A block is never left out of a framework's circuit in silence."""

import cirq
import numpy as np
import pennylane as qp
import pytest

import hgcore as hg
from support.operators import encoding

OPERATOR = 2 * hg.number() + 0.7j * hg.q(0)
COLUMN = np.array([0, 0.7j / 2**0.5])
PLACEMENTS = {
    "plain": lambda on, wires: on(wires),
    "adjoint": lambda on, wires: qp.adjoint(on(wires)),
    "inverse": lambda on, wires: qp.pow(on(wires), -1),
    "controlled": lambda on, wires: qp.ctrl(lambda: on(wires), len(wires))(),
}


@pytest.fixture
def capture():
    jax = pytest.importorskip("jax")
    single = not jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    qp.capture.enable()
    yield
    qp.capture.disable()
    jax.config.update("jax_enable_x64", not single)


def column(block, placement="plain"):
    wires = list(range(block.num_qubits))

    @qp.qnode(qp.device("default.qubit", wires=len(wires) + 1))
    def circuit():
        qp.X(len(wires))
        PLACEMENTS[placement](block.on, wires)
        return qp.state()

    return block.normalization * np.asarray(circuit())[1:4:2]


@pytest.mark.parametrize("placement", PLACEMENTS)
@pytest.mark.parametrize("backend", ["dense", "cirq"])
def test_a_block_of_another_backend_in_a_qnode_raises(backend, placement):
    with pytest.raises(hg.BackendError, match='backend="pennylane"'):
        column(hg.block_encode(OPERATOR, encoding(1, 1), backend), placement)


def test_a_tape_is_guarded_too():
    ours, other = (hg.block_encode(OPERATOR, encoding(1, 1), backend) for backend in ("pennylane", "dense"))
    with qp.tape.QuantumTape() as tape:
        ours.on(range(ours.num_qubits))
        with pytest.raises(hg.BackendError):
            other.on(range(other.num_qubits))
    assert len(tape.operations) == 1


@pytest.mark.parametrize("backend", ["dense", "cirq", "pennylane"])
def test_a_block_may_be_run_on_the_side_while_a_qnode_records(backend):
    block = hg.block_encode(OPERATOR, encoding(1, 1), backend)
    with qp.queuing.AnnotatedQueue() as queue:
        assert np.allclose(block.normalization * block.apply().amplitudes[0], COLUMN)
        assert hg.verify(block, sparse=True)
    assert not queue.queue
    assert not qp.capture.enabled()


@pytest.mark.parametrize("backend", ["dense", "pennylane"])
def test_a_block_of_another_backend_in_a_cirq_circuit_raises(backend):
    block = hg.block_encode(OPERATOR, encoding(1, 1), backend)
    with pytest.raises((TypeError, AttributeError)):
        cirq.Circuit(block.on(cirq.LineQubit.range(block.num_qubits)))


@pytest.mark.parametrize(("placement", "sign"), [("plain", 1), ("adjoint", -1), ("inverse", -1), ("controlled", 1)])
def test_templates_run_under_program_capture(capture, placement, sign):
    block = hg.block_encode(OPERATOR, encoding(1, 1), "pennylane")
    assert np.allclose(column(block, placement), sign * COLUMN)


def test_program_capture_leaves_other_uses_alone_and_is_guarded(capture):
    assert hg.verify(hg.block_encode(OPERATOR, encoding(1, 1), "pennylane")).verified
    other = hg.block_encode(OPERATOR, encoding(1, 1), "cirq")
    assert isinstance(other.on(range(other.num_qubits)), cirq.Operation)
    with pytest.raises(hg.BackendError):
        column(other)


HERMITIAN = 2 * hg.number() + 0.7 * hg.q(0)
ONE_MODE = hg.HermiteBasis(1, 1)
KINDS = {
    "sum": lambda: block_of(OPERATOR) - 0.5j * block_of(hg.number()),
    "product": lambda: block_of(hg.q(0)) @ block_of(OPERATOR).adjoint(),
    "walk": lambda: hg.walk(block_of(HERMITIAN)),
    "sorted": lambda: block_of(OPERATOR, hg.SortedEncoding(ONE_MODE)),
    "occupation": lambda: block_of(OPERATOR, hg.OccupationEncoding(ONE_MODE)),
    "grid": lambda: block_of(hg.q(0) + 1j * hg.p(0), hg.GridEncoding(hg.HermiteBasis(1, 0), 4)),
}


def block_of(operator, registers=None):
    return hg.block_encode(operator, registers or encoding(1, 1), "pennylane")


def unitary_of(block):
    """From the description's own gates, which neither PennyLane nor its capture touches."""
    size = block.num_qubits
    unitary = np.eye(2**size, dtype=complex).reshape((2,) * size + (-1,))
    for gate, wires in block.circuit.gates():
        front = np.moveaxis(unitary, wires, range(len(wires)))
        after = gate.matrix() @ front.reshape(2 ** len(wires), -1)
        unitary = np.moveaxis(after.reshape(front.shape), range(len(wires)), wires)
    return unitary.reshape(2**size, -1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_block_with_its_modifiers_under_program_capture(capture, kind):
    block = KINDS[kind]()
    wires = list(range(1, block.num_qubits + 1))

    @qp.qnode(qp.device("default.qubit", wires=len(wires) + 1))
    def circuit():
        qp.Hadamard(0)
        qp.pow(block.on(wires), 2)
        qp.X(wires[-1])
        qp.ctrl(qp.adjoint(block.on(wires)), 0)
        return qp.state()

    unitary = unitary_of(block)
    off = (unitary @ unitary[:, 0]).reshape(-1, 2)[:, ::-1].ravel()
    assert np.allclose(2**0.5 * np.asarray(circuit()), np.concatenate([off, unitary.conj().T @ off]))


def test_a_captured_program_keeps_each_block_as_one_operation(capture):
    import jax

    block = block_of(OPERATOR)
    wires = list(range(block.num_qubits))

    def shifted(shift):
        block.on([shift + wire for wire in wires])

    def program():
        qp.for_loop(2)(shifted)()
        qp.adjoint(lambda: block.on(wires))()

    captured = jax.make_jaxpr(program)()
    operations = qp.tape.plxpr_to_tape(captured.jaxpr, captured.consts).operations
    assert [op.name for op in operations] == ["PolynomialBlock", "PolynomialBlock", "Adjoint(PolynomialBlock)"]
    assert [int(op.wires[0]) for op in operations] == [0, 1, 0]
