from collections import Counter

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval
from scipy.linalg import expm
from scipy.special import jv

import hgcore as hg
from hgcore import number, p, q
from hgcore.backends import Backend
from hgcore.backends._own_gates import OwnGates
from hgcore.circuits import from_json, to_json
from hgcore.circuits._phases import WalkSignal, find_walk_angles, walk_response
from hgcore.circuits._projectors import ZeroTest
from hgcore.circuits._resources import tally
from hgcore.conformance._subject import Subject, against
from hgcore.conformance._walks import WALK_CHECKS, repeated
from support.operators import encoding, matrix, mild_misfit

GATES = Backend("gates", lambda: OwnGates)
ENCODINGS = ["symmetric", "occupation", "sorted", "grid"]
TILTED = 2 * number() + 0.7 * q(0) - 0.3 * p(0) + 0.2
MILD = hg.posterior_hamiltonian(mild_misfit())


def chebyshev(hermitian, degree):
    values, vectors = np.linalg.eigh(hermitian)
    return vectors * chebval(values, [0] * degree + [1]) @ vectors.conj().T


def distance(block, exact):
    found = np.array([block.apply(column).amplitudes[0] for column in np.eye(len(exact))]).T
    return np.linalg.norm(block.normalization * found - exact, 2)


@pytest.mark.parametrize("name", WALK_CHECKS)
@pytest.mark.parametrize(
    ("backend", "registers"),
    [
        *(("dense", name) for name in ENCODINGS),
        *((GATES, name) for name in ENCODINGS[:3]),
        pytest.param(GATES, "grid", marks=pytest.mark.slow),
        pytest.param("pennylane", "symmetric", marks=pytest.mark.slow),
        pytest.param("cirq", "occupation", marks=pytest.mark.slow),
    ],
)
def test_the_checks_of_conformance_pass(backend, registers, name):
    assert WALK_CHECKS[name](Subject.of(backend, registers)) < 1e-9


@pytest.mark.parametrize("backend", ["dense", GATES])
@pytest.mark.parametrize("steps", [1, 2, 3])
def test_powers_of_any_number_of_steps_hold_chebyshev_polynomials(backend, steps):
    registers = encoding(1, 2)
    block = hg.block_encode(TILTED, registers, backend)
    start, isometry = np.array([0.6, 0.48j, -0.64]), registers.isometry()
    answer = isometry @ chebyshev(matrix(TILTED, 1, 2) / block.normalization, 2 * steps) @ start
    for walk in (hg.walk(block, steps), hg.walk(block, steps).adjoint()):
        assert np.allclose(repeated(walk, isometry @ start, 2), answer, atol=1e-10)


def test_the_dense_walk_has_the_arccosines_of_the_levels_as_phases():
    block = hg.block_encode(TILTED, encoding(1, 2))
    walk = hg.walk(block)
    eigenvalues = np.linalg.eigvals(walk.on(range(walk.num_qubits)).matrix)
    for angle in np.arccos(np.linalg.eigvalsh(matrix(TILTED, 1, 2)) / block.normalization):
        assert np.abs(eigenvalues - np.exp(1j * angle)).min() < 1e-10
        assert np.abs(eigenvalues - np.exp(-1j * angle)).min() < 1e-10


def test_a_sum_of_a_block_and_its_adjoint_walks():
    registers = encoding(1, 2)
    lower = 1j * hg.block_encode(hg.a(0), registers, GATES)
    both = lower + lower.adjoint()
    exact = matrix(1j * hg.a(0) - 1j * hg.adag(0), 1, 2) / both.normalization
    assert against(hg.walk(both, 3), chebyshev(exact, 3), registers.isometry()) < 1e-10


def test_one_step_prepares_its_coefficients_only_once():
    block = hg.block_encode(MILD, encoding(2, 3))
    assert hg.walk(block).resources().rotations < 2 * tally(block.circuit.controlled()).rotations


def test_walk_refuses_what_is_not_hermitian_or_square():
    lower = hg.block_encode(hg.a(0), encoding(1, 2))
    for block in (lower, 1j * hg.block_encode(q(0), encoding(1, 2))):
        with pytest.raises(hg.InputError, match="Hermitian"):
            hg.walk(block)
    for block in (q(0), lower @ lower, hg.block_encode(MILD, encoding(2, 2), method="squares")):
        with pytest.raises(hg.InputError, match="block_encode"):
            hg.walk(block)
    with pytest.raises(hg.InputError, match="steps"):
        hg.walk(lower + lower.adjoint(), 0)


@pytest.mark.parametrize("minimize", ["qubits", "t"])
@pytest.mark.parametrize("name", ENCODINGS)
def test_counts_equal_those_of_the_decomposed_gates(name, minimize):
    registers = Subject.of("dense", name).encoding(1, 2)
    block = hg.block_encode(TILTED, registers, minimize=minimize, precision=0.01 * (minimize == "t"))
    evolution = hg.evolve(TILTED, registers, 2 / block.normalization, 1e-2, amplify=True, minimize=minimize)
    assert evolution.details["construction"] == "walk"
    for circuit in (hg.walk(block).circuit, hg.walk(block, 5).circuit.controlled(), evolution.circuit):
        kinds, counts = Counter(gate.kind for gate, _ in circuit.gates()), tally(circuit)
        assert counts.toffoli == kinds["ccx"] + kinds["cswap"]
        assert counts.rotations == kinds["ry"] + kinds["rz"] + kinds["phase"]
        assert sum(counts) == kinds.total()
        assert from_json(to_json(circuit)) == circuit


@pytest.mark.parametrize("bits", range(7))
def test_the_zero_test_flips_on_zeros_alone_with_one_toffoli_a_bit(bits):
    for spares in {max(bits - 2, 0), int(bits > 2)}:
        block = ZeroTest(bits, spares)
        assert tally(block).toffoli == max(bits - 1, 0)
        for value in range(2**bits):
            wires = [value >> k & 1 for k in range(bits)] + [0] * (spares + 1)
            for _, (*controls, target) in block.gates():
                wires[target] ^= all(wires[k] for k in controls)
            assert wires[-1] == (value == 0)


@pytest.mark.parametrize(("turn", "degree"), [(0.0, 2), (-3.0, 22), (400.0, 490)])
def test_the_angles_give_the_exponential_next_to_norm_one(turn, degree):
    orders, x = np.arange(degree + 1), np.linspace(-1, 1, 101)
    signal = WalkSignal((1 - 1e-10) * np.where(orders, 2, 1) * jv(orders, turn), 1e-11)
    found = walk_response(find_walk_angles(signal), -1j * np.exp(1j * np.arccos(x)))
    assert np.abs(found - np.exp(-1j * turn * x)).max() < 2e-10


def test_a_polynomial_that_reaches_one_is_refused():
    with pytest.raises(hg.ConvergenceError, match="reaches 1"):
        find_walk_angles(WalkSignal(np.array([0.5, 0, 0.7]), 1e-9))


@pytest.mark.parametrize(("time", "error"), [(-2.5, 1e-7), (1.0, 0.5)])
def test_gates_evolve_by_the_walk_within_the_error_phase_included(time, error):
    registers = hg.OccupationEncoding(hg.HermiteBasis(1, 2))
    block = hg.evolve(TILTED, registers, time, error, GATES, amplify=True)
    assert block.details["construction"] == "walk"
    assert against(block, expm(-1j * time * matrix(TILTED, 1, 2)), registers.isometry()) <= error


def test_normalization_one_costs_a_few_queries_and_no_phases_to_count(monkeypatch):
    monkeypatch.setattr("hgcore.circuits._walks.find_walk_angles", None)
    plain, unit = (hg.evolve(MILD, encoding(2, 4), 3.0, amplify=amplify) for amplify in (False, True))
    assert (plain.details["construction"], unit.details["construction"]) == ("qsvt", "walk")
    assert unit.normalization == 1
    assert unit.details["queries"] <= plain.details["queries"] + 6
    assert unit.resources().t_gates < 1.1 * plain.resources().t_gates


def test_queries_are_the_uses_of_the_block():
    block = hg.evolve(TILTED, encoding(1, 2), 1.0, amplify=True)
    uses = sum(step.name == block.circuit.block.name for step, _ in block.circuit.steps())
    assert uses == block.details["queries"]


@pytest.mark.parametrize("name", ENCODINGS)
def test_the_walk_is_no_wider_than_the_amplification_that_an_error_near_rounding_needs(name):
    registers = Subject.of("dense", name).encoding(1, 2)
    walk, amplified = (hg.evolve(TILTED, registers, 1.0, error, amplify=True) for error in (1e-6, 1e-13))
    assert (walk.details["construction"], amplified.details["construction"]) == ("walk", "qsvt")
    assert walk.resources().qubits <= amplified.resources().qubits
