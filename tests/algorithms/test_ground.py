import numpy as np
import pennylane as qp
import pytest

import hgcore as hg
from hgcore import number, q
from support.operators import EXAMPLES, encoding, fidelity, ground_state, mild_misfit, mild_monomials

TILTED = 2 * number() + 3 * q(0)


def assert_prepares(state, registers, operator):
    kept = state[: 2**registers.num_qubits]
    success = np.linalg.norm(kept) ** 2
    assert success > 0.5
    assert fidelity(kept, registers.isometry() @ ground_state(operator, registers.basis)) / success > 0.9998


@pytest.mark.slow
def test_gates_alone_prepare_the_mild_posterior_on_lightning():
    operator, registers = hg.load_problem(EXAMPLES / "mild.toml").operator("prior"), encoding(2, 2)
    circuit = hg.prepare_ground_state(operator, registers, error=1e-2, backend="pennylane")

    @qp.qnode(qp.device("lightning.qubit", wires=circuit.num_qubits))
    def prepare():
        circuit.on(range(circuit.num_qubits))
        return qp.state()

    assert_prepares(prepare(), registers, mild_monomials())


def test_gates_alone_prepare_a_displaced_oscillator_in_cirq():
    import cirq

    operator, registers = 2 * number() + 0.7 * q(0), encoding(1, 3)
    circuit = hg.prepare_ground_state(operator, registers, error=1e-2, backend="cirq")
    qubits = cirq.LineQubit.range(circuit.num_qubits)
    result = cirq.Simulator(dtype=np.complex128).simulate(cirq.Circuit(circuit.on(qubits)), qubit_order=qubits)
    assert_prepares(result.final_state_vector, registers, operator)


@pytest.mark.parametrize("method", ["normal", "padded", "squares"])
def test_the_filter_reaches_the_mild_posterior_at_cutoff_12(method):
    operator, registers = hg.posterior_hamiltonian(mild_misfit()), encoding(2, 12)
    outcome = hg.prepare_ground_state(operator, registers, 1e-3, method=method).apply()
    assert outcome.source == "matrices"
    assert outcome.probability > 0.5
    assert fidelity(outcome.state, ground_state(mild_monomials(), registers.basis)) > 1 - 1e-6


@pytest.mark.parametrize(
    ("operator", "size", "options", "method"),
    [
        (TILTED, (1, 2), {"success": 0.95}, "normal"),
        (TILTED, (1, 2), {"initial": [1, -1, 0]}, "normal"),
        (2 * number() + q([0.6, 0.8, 0.1, 1, 2]), (5, 2), {}, "normal, in the active subspace"),
        (hg.posterior_hamiltonian((q(0) - 1) ** 2), (1, 2), {"method": "squares"}, "squares"),
        (
            hg.posterior_hamiltonian((q(0) + 0.5 * q(1) - 0.3) ** 2 / 3 + q(1) ** 2 / 4),
            (2, 1),
            {"method": "squares"},
            "squares",
        ),
    ],
)
def test_gates_and_matrices_agree_with_phase(operator, size, options, method):
    registers = encoding(*size)
    gates, matrices = (hg.prepare_ground_state(operator, registers, 1e-2, b, **options) for b in ("pennylane", "dense"))
    outcome = gates.apply()
    assert gates.details["method"] == method
    assert outcome.leakage < 1e-12
    assert outcome.probability > options.get("success", 0.5)
    assert np.allclose(outcome.amplitudes, matrices.apply().amplitudes, atol=1e-9)
    assert fidelity(outcome.state, ground_state(operator, registers.basis)) > 1 - 1e-4


@pytest.mark.parametrize("overlap", [0.02, 0.1, 0.4])
def test_amplification_needs_only_a_lower_bound(overlap):
    registers, operator = encoding(1, 12), 2 * number() + 5 * q(0)
    circuit = hg.prepare_ground_state(
        operator, registers, overlap=overlap / 2, energy=(-6.7, -5.8), gap=1.9, success=0.9
    )
    assert circuit.details["bounds"] == "given"
    assert circuit.apply().probability > 0.9
    assert fidelity(circuit.apply().state, ground_state(operator, registers.basis)) > 1 - 1e-6


def test_it_says_where_its_bounds_came_from():
    assert (
        hg.prepare_ground_state(TILTED, encoding(1, 4), gap=1.0).details["bounds"]
        == "energy, overlap from a classical solve"
    )


def test_at_2_to_the_40_modes_only_the_active_ones_are_solved():
    operator = 2 * number() + 0.5 * q(hg.Vector.uniform(2**40)) ** 2
    assert hg.prepare_ground_state(operator, encoding(2**40, 16)).details["gap"] == pytest.approx(2 * 1.5**0.5)


@pytest.mark.parametrize(
    ("operator", "options", "cause"),
    [
        (TILTED, {"gap": 10.0}, "bounds do not hold"),
        (TILTED, {"energy": 0.0}, "bounds do not hold"),
        (TILTED, {"overlap": 0.99}, "bounds do not hold"),
        (TILTED, {"method": "squares"}, "posterior_hamiltonian"),
        (TILTED, {"max_qubits": 3}, "narrowest"),
        (q(0) * hg.p(0), {}, "Hermitian"),
        ((number() - 1) ** 2, {}, "no overlap"),
        (number() * (number() - 1), {}, "degenerate"),
    ],
)
def test_refusals(operator, options, cause):
    with pytest.raises(hg.HGError, match=cause):
        hg.prepare_ground_state(operator, encoding(1, 4), **options)
