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
