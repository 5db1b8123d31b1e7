import numpy as np
import pennylane as qp
import pytest
from pennylane import numpy as trainable

import hgcore as hg
import hgcore_pennylane
from support.operators import encoding

REGISTERS = encoding(1, 2)
OPERATOR = (0.3 + 1j) * hg.adag(0) - 0.5
PROBE = np.array([0.6, 0.48j, -0.64])


@pytest.fixture(params=[False, True], ids=["plain", "graph"])
def graph(request):
    if request.param:
        qp.decomposition.enable_graph()
    yield
    qp.decomposition.disable_graph()


def run(device, wires, body):
    start = np.pad(REGISTERS.isometry() @ PROBE, (0, 2 ** len(wires) - 4))

    @qp.qnode(qp.device(device, wires=wires))
    def circuit():
        qp.StatePrep(start, wires)
        body()
        return qp.state()

    return circuit()


def expected(operator):
    return REGISTERS.isometry() @ hg.galerkin(operator, REGISTERS.basis) @ PROBE


@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit"])
@pytest.mark.parametrize("operator", [OPERATOR, -1 + 0 * OPERATOR])
def test_plain_adjoint_and_controlled_forms_on_shuffled_labels(device, operator, graph):
    block = hg.block_encode(operator, REGISTERS, "pennylane")
    wires = [7, "b", 0, "a", -1, 3, 2, "z", 11, 5, 1][: block.num_qubits]
    scale = block.normalization
    assert np.allclose(scale * run(device, wires, lambda: block.on(wires))[:4], expected(operator))
    assert np.allclose(
        scale * run(device, wires, lambda: qp.adjoint(block.on(wires)))[:4], expected(operator.adjoint())
    )

    def controlled():
        qp.Hadamard("c")
        qp.ctrl(block.on, "c")(wires)

    off, on = 2**0.5 * run(device, ["c", *wires], controlled).reshape(2, -1)[:, :4]
    assert np.allclose(off, REGISTERS.isometry() @ PROBE)
    assert np.allclose(scale * on, expected(operator))


@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit"])
@pytest.mark.parametrize("lazy", [True, False])
def test_whole_powers(device, lazy, graph):
    block = hg.block_encode(OPERATOR, REGISTERS, "pennylane")
    wires = list(range(block.num_qubits))

    def after(*powers):
        return run(device, wires, lambda: [qp.pow(block.on(wires), z, lazy=lazy) for z in powers])[:4]

    assert np.allclose(block.normalization * after(-1), expected(OPERATOR.adjoint()))
    assert np.allclose(block.normalization * after(3, -2.0, 0), expected(OPERATOR))


@pytest.mark.parametrize(
    ("operator", "name"),
    [
        (hg.adag(0), "Create"),
        (hg.a(0), "Annihilate"),
        (hg.q(0), "LinearForm"),
        (hg.number(), "NumberBlock"),
        (hg.q(0) ** 2, "PolynomialBlock"),
    ],
)
def test_templates_are_named_valid_and_hold_no_matrix(operator, name, graph):
    block = hg.block_encode(operator, REGISTERS, "pennylane")
    op = block.on(range(block.num_qubits))
    assert isinstance(op, getattr(hgcore_pennylane, name))
    assert not op.has_matrix
    for checked in [op, *op.decomposition()]:
        if isinstance(checked, hgcore_pennylane.HermiteTemplate):
            qp.ops.functions.assert_valid(checked)


def test_draw_and_specs():
    block = hg.block_encode(hg.adag(0), REGISTERS, "pennylane")

    @qp.qnode(qp.device("default.qubit"))
    def circuit():
        block.on(range(block.num_qubits))
        return qp.probs(0)

    assert "Create" in qp.draw(circuit)()
    assert qp.specs(circuit, level="top")()["resources"].gate_types == {"Create": 1}
    assert qp.specs(circuit, level="device")()["resources"].num_gates == block.resources().gates


@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit"])
def test_pennylanes_own_qsvt_accepts_the_block(device, graph):
    operator = hg.number()
    block = hg.block_encode(operator, REGISTERS, "pennylane")
    wires = list(range(block.num_qubits))

    def chebyshev_3():
        projectors = [
            qp.PCPhase(phase, dim=1, wires=wires[block.work_qubits : -2]) for phase in (0, np.pi / 2, np.pi / 2, 0)
        ]
        qp.QSVT(block.on(wires), projectors)

    # On default.qubit PennyLane multiplies out the matrix of a QSVT, so the block must be small.
    x = hg.galerkin(operator, REGISTERS.basis).toarray() / block.normalization
    assert np.allclose(run(device, wires, chebyshev_3)[:4], REGISTERS.isometry() @ (3 * x - 4 * x @ x @ x) @ PROBE)


@pytest.mark.parametrize(
    ("device", "method"),
    [("default.qubit", "backprop"), ("lightning.qubit", "adjoint"), ("lightning.qubit", "parameter-shift")],
)
def test_the_gradient_through_a_hadamard_test(device, method):
    block = hg.block_encode(2 * hg.number() + 0.7 * hg.q(0), encoding(1, 1), "pennylane")
    test = hg.hadamard_test(block)

    @qp.qnode(qp.device(device), diff_method=method)
    def energy(angle):
        qp.RY(angle, test.num_qubits - 1)
        test.on(range(test.num_qubits))
        return qp.expval(qp.Z(test.num_qubits - 2))

    # E = 1 - cos θ + 0.7 sin θ / √2
    slope = qp.grad(energy)(trainable.array(0.4, requires_grad=True))
    assert block.normalization * slope == pytest.approx(np.sin(0.4) + 0.7 * np.cos(0.4) / 2**0.5)


def test_blocks_that_differ_deep_in_a_long_vector_are_told_apart():
    vectors = np.ones((2, 2000))
    vectors[0, 1000], vectors[1, 1001] = 2, 2
    blocks = [hg.block_encode(hg.adag(vector), encoding(2000, 1), "pennylane") for vector in vectors]
    first, second = (block.on(range(block.num_qubits)) for block in blocks)
    assert first.hash != second.hash
    assert not qp.equal(first, second)


def test_a_quantum_function_becomes_a_vector():
    def prepare():
        qp.Rot(0.1, 0.2, 0.3, "a")
        qp.CRX(0.5, ["a", "b"])
        qp.Y("b")

    state = qp.matrix(prepare, wire_order=["a", "b"])()[:, 0]
    assert np.allclose(hgcore_pennylane.vector(prepare, ["a", "b"], norm=2).entries(4), 2 * state)
