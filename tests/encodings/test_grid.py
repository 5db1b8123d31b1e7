import math

import numpy as np
import pytest
from scipy.linalg import expm

import hgcore as hg
from hgcore import a, adag, number, p, q
from hgcore.backends._own_gates import OwnGates
from hgcore.backends._verify import check_backend
from hgcore.circuits import BosonCounter, MatrixUnit, Options, from_json, to_json
from hgcore.circuits._operators import operator_block
from support.faults import remove_gates

DISPLACED = 2 * number() + 0.7 * q(0)
HENON_HEILES = (p(0) ** 2 + p(1) ** 2 + q(0) ** 2 + q(1) ** 2) / 2 + 0.11 * (q(0) ** 2 * q(1) - q(1) ** 3 / 3)
# The operator, the modes and the points.
CASES = {
    "momentum": (p(0), 1, 32),
    "two points": (q(0) * p(0) + number(), 1, 2),
    "displaced": (DISPLACED, 1, 16),
    "ladders": (adag(0) ** 2 * a(0) - 2j, 1, 8),
    "mixed": (p(0) * q(0) ** 2 * p(0), 1, 4),
    "form": (0.5j + q([1, -2j, 0.3]) - p({0: 0.3, 2: 2}), 3, 4),
    "low rank": (q(hg.Vector.uniform(3)) * p([1, -1, 2j]), 3, 4),
    "hopping": (hg.hopping(3, 1 + 2j) + hg.one_body({1: 0.5}, 3), 3, 4),
    "looked up": ((1 + q([1, 2])) ** 2 * (1 + p(0)) + q([1, 2]) * p(1), 2, 2),
    "constant": (-1j + 0 * q(0), 2, 4),
    "zero": (0 * q(0), 1, 4),
}


def grid(modes, cutoff, points=16):
    return hg.GridEncoding(hg.HermiteBasis(modes, cutoff), points)


def on_registers(block):
    size = 2**block.encoding.num_qubits
    return block.normalization * np.array([block.simulate(x)[:size] for x in np.eye(size, 2**block.num_qubits)]).T


def on_basis(block):
    columns = [block.apply(x).amplitudes[0] for x in np.eye(block.encoding.basis.dimension)]
    return block.normalization * np.array(columns).T


@pytest.mark.parametrize("name", CASES)
def test_gates_and_matrices_hold_the_grid_operator(name):
    operator, modes, points = CASES[name]
    verdict = hg.verify(hg.block_encode(operator, grid(modes, 1, points)))
    assert verdict.verified
    assert "and matrices" in verdict.method


@pytest.mark.parametrize("name", ["displaced", "form", "two points"])
def test_digits_without_rotations_hold_it_too(name):
    operator, modes, points = CASES[name]
    circuit = operator_block(operator, grid(modes, 1, points), options=Options("t"))
    assert check_backend(OwnGates(circuit), sparse=True).verified


def test_a_vector_that_many_terms_share_is_applied_once_for_each_factor():
    def toffolis(operator):
        return hg.block_encode(operator, grid(64, 1)).resources().toffoli

    form = q(np.arange(1, 65))
    assert toffolis(sum(form**k / k for k in range(1, 9))) < 1.1 * toffolis(form**8)


def test_the_operator_is_that_of_the_documented_q_and_p():
    x = math.sqrt(2 * math.pi / 8) * (np.arange(8) - 3.5)
    fourier = np.exp(-1j * np.outer(x, x)) / math.sqrt(8)
    position, momentum = np.diag(x), fourier.conj().T * x @ fourier
    oscillator = (position @ position + momentum @ momentum - np.eye(8)) / 2
    dilation = (position @ momentum + momentum @ position) / 2
    for operator, wanted in [(number(), oscillator), (adag(0) * a(0), oscillator), (q(0) * p(0) - 0.5j, dilation)]:
        assert np.allclose(on_registers(OwnGates(operator_block(operator, grid(1, 2, 8)))), wanted, atol=1e-12)


@pytest.mark.parametrize(("cutoff", "points"), [(1, 2), (2, 4), (12, 16), (200, 256)])
def test_the_isometry_is_orthonormal_up_to_the_highest_cutoff(cutoff, points):
    columns = grid(1, cutoff, points).isometry().toarray()
    assert np.allclose(columns.T @ columns, np.eye(cutoff + 1), atol=1e-13)
    assert grid(1, 0, points).reference_basis().cutoff == cutoff
    with pytest.raises(hg.InputError, match="more points"):
        grid(1, cutoff + 1, points)


@pytest.mark.parametrize("seed", range(6))
def test_the_discretization_error_is_a_bound(seed):
    random = np.random.default_rng(seed)
    forms = [x[0] + q(x[1:3]) + p(x[3:]) for x in random.standard_normal((3, 10)).view(complex)]
    operator = [math.prod(forms), HENON_HEILES, forms[0] * number() + hg.hopping(2, 1j)][seed % 3]
    encoding = hg.GridEncoding(hg.HermiteBasis(2, 3, [1, 1.5] if seed > 2 else None), 8)
    difference = on_basis(hg.block_encode(operator, encoding)) - hg.galerkin(operator, encoding.basis)
    error = np.linalg.norm(difference, 2)
    assert error <= encoding.discretization_error(operator) < 300 * error


def test_the_discretization_error_is_exact_for_one_mode_and_covers_a_power_of_a_form():
    for operator, modes, slack in [(DISPLACED + q(0) * p(0), 1, 1.001), (q([1, -2, 0.5]) ** 3, 3, 10)]:
        encoding = grid(modes, 3, 8)
        error = np.linalg.norm(on_basis(hg.block_encode(operator, encoding)) - hg.galerkin(operator, encoding.basis), 2)
        assert error <= encoding.discretization_error(operator) < slack * error


def test_the_discretization_error_falls_with_the_points():
    errors = [grid(2, 4, points).discretization_error(HENON_HEILES) for points in (8, 16, 32)]
    assert errors[0] > 1e-2 and errors[1] < 1e-4 and errors[2] < 1e-10


@pytest.mark.parametrize("kind", ["t", "phase", "ccx"])
def test_a_broken_gate_cannot_hide_under_the_discretization_error(kind, monkeypatch):
    block = hg.block_encode(p(0) ** 2 + 0.1 * q(0), grid(1, 5, 8))
    assert hg.verify(block).discretization_error > 0.1
    remove_gates(monkeypatch, kind)
    assert not hg.verify(block)


def test_an_understated_discretization_error_fails(monkeypatch):
    monkeypatch.setattr(hg.GridEncoding, "discretization_error", lambda self, operator: 1e-6)
    verdict = hg.verify(hg.block_encode(number(), grid(1, 4, 8)))
    assert [name for name, error in verdict.errors.items() if error > 1e-9] == ["beyond discretization"]


def test_idle_modes_do_not_stand_in_the_way_of_verifying():
    assert hg.verify(hg.block_encode(q({3: 1, 40: -2j}) * p(40), grid(64, 2, 4))).verified


def test_algorithms_agree_with_the_gates_leakage_included():
    encoding = grid(1, 2, 4)
    block = hg.block_encode(DISPLACED + 0.3 * q(0) ** 3, encoding)
    circuits = [
        (block @ hg.block_encode(a(0), encoding).adjoint() - 2j * block).circuit,
        hg.qsvt(block, [0.1, -0.4, 0.3]).circuit,
        hg.hadamard_test(block, imaginary=True).circuit,
        BosonCounter(encoding),
        MatrixUnit(encoding, (0,), (2,), (1,)),
    ]
    preparations = [
        hg.prepare_state({0: 1}, encoding),
        hg.prepare_state([0.6, 0.48j, 0.64], encoding),
        hg.prepare_ground_state(DISPLACED, encoding, 0.3, success=0.99),
    ]
    runs = [(circuit, [0.6, 0.48j, 0.64]) for circuit in circuits] + [(x.circuit, None) for x in preparations]
    for circuit, state in runs:
        matrices, gates = type(block)(circuit).apply(state), OwnGates(circuit).apply(state)
        assert np.allclose(matrices.amplitudes, gates.amplitudes, atol=1e-9)
        assert matrices.leakage == pytest.approx(gates.leakage, abs=1e-9)
    assert block.apply([0, 0, 1]).leakage > 0.01


def coherent_state(cutoff):
    """The ground state of 2n + 0.7q."""
    shift = -0.35 / math.sqrt(2)
    return np.array([math.exp(-(shift**2) / 2) * shift**n / math.sqrt(math.factorial(n)) for n in range(cutoff + 1)])


@pytest.mark.slow
def test_gates_alone_prepare_a_ground_state():
    outcome = hg.prepare_ground_state(DISPLACED, grid(1, 4), 1e-2, "cirq").apply()
    assert outcome.source == "gates"
    assert abs(np.vdot(outcome.state.coefficients, coherent_state(4))) ** 2 > 0.9998


def test_evolution_and_readout():
    encoding = grid(1, 6)
    evolution = hg.evolve(DISPLACED, encoding, 0.5, 1e-7)
    exact = expm(-0.5j * hg.galerkin(DISPLACED, hg.HermiteBasis(1, 20)).toarray())[:7, 0]
    assert np.allclose(evolution.normalization * evolution.apply().amplitudes[0], exact, atol=1e-5)
    readout = hg.Readout(hg.prepare_ground_state(DISPLACED, encoding, 1e-6))
    assert readout.expectation(q(0)).value == pytest.approx(-0.35, abs=1e-5)
    assert np.allclose(readout.number_distribution().value, coherent_state(6) ** 2, atol=1e-5)


def test_costs():
    block = hg.block_encode(HENON_HEILES, grid(2, 6))
    assert block.resources().t_gates < 1800
    assert block.normalization < 1.4 * np.linalg.norm(on_registers(block), 2)
    assert OwnGates(operator_block(HENON_HEILES, grid(2, 6), options=Options("t"))).resources().t_gates < 1200
    assert block.resources().gates == sum(1 for _ in block.circuit.gates())
    assert from_json(to_json(block.circuit)) == block.circuit

    def low_rank(modes):
        return hg.block_encode(number() + q(np.arange(1, modes + 1)) ** 4, grid(modes, 2)).resources()

    assert low_rank(64).gates < 4.4 * low_rank(16).gates


def test_refusals():
    for points in (12, 1, 2.5, "16"):
        with pytest.raises(hg.InputError, match="points"):
            grid(1, 0, points)
    for too_large in (lambda: grid(2**40, 2), lambda: grid(1, 2, 2**40), grid(40, 2).isometry):
        with pytest.raises(hg.TooLargeError):
            too_large()
    with pytest.raises(hg.TooLargeError, match="too many terms"):
        hg.block_encode(number() ** 3, grid(1024, 2))
