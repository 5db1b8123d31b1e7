import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import hgcore as hg
from hgcore import a, adag
from hgcore.algebra._vectors import as_vector
from hgcore.backends._own_gates import OwnGates
from hgcore.backends._sparse import SparseVector
from hgcore.circuits import from_json, to_json
from hgcore.circuits._angles import TabledStates
from hgcore.circuits._lookup import digits
from hgcore.circuits._resources import tally
from hgcore.encodings.symmetric._counting import CountedDetach, FreeSlot
from hgcore.encodings.symmetric._tabled import TabledSum
from support.operators import encoding


def run(block, bits):
    """On each column of bits with amplitude 1. The work qubits must come back to zero."""
    state = SparseVector(np.pad(bits, ((block.work_qubits, 0), (0, 0))), np.ones(bits.shape[1]))
    for gate, wires in block.gates():
        state.apply(gate.matrix(), wires)
    kept = np.abs(state.values) > 1e-12
    assert not state.bits[: block.work_qubits, kept].any()
    return state.bits[block.work_qubits :, kept], state.values[kept]


def number(bits):
    return 2 ** np.arange(len(bits))[::-1] @ bits


def cheap(operator, modes, cutoff, precision=0.0, method="normal"):
    return hg.block_encode(operator, encoding(modes, cutoff), method=method, minimize="t", precision=precision)


def assert_verified(block):
    verdict = hg.verify(block, sparse=True)
    assert verdict.verified, verdict.errors
    for form in (block.circuit, block.circuit.controlled().inverse()):
        kinds = Counter(gate.kind for gate, _ in form.gates())
        counts = tally(form)
        assert counts.toffoli == kinds["ccx"] + kinds["cswap"]
        assert counts.rotations == kinds["ry"] + kinds["rz"] + kinds["phase"]
        assert sum(counts) == kinds.total()


@pytest.mark.parametrize("slots", range(2, 10))
def test_every_free_slot_is_equally_likely(slots):
    block, bits = FreeSlot(slots, True), (slots - 1).bit_length()
    patterns = digits(np.arange(2**slots - 1), slots).T
    for switch in (0, 1):
        start = np.pad(patterns, ((1 + bits, 0), (0, 0)))
        start[0] = switch
        found, values = run(block, start)
        amplitudes = np.zeros((2**bits, patterns.shape[1]), complex)
        amplitudes[number(found[1 : 1 + bits]), number(found[1 + bits :])] = values
        free = ~(patterns & bool(switch))
        assert np.allclose(amplitudes[:slots], free / np.sqrt(free.sum(axis=0)))


@pytest.mark.parametrize("slots", [3, 6, 7, 11])
def test_attaching_an_empty_slot_keeps_the_state(slots):
    block = CountedDetach(slots, 1, True).inverse()
    small, large = (encoding(1, cutoff).isometry().toarray() for cutoff in (slots - 1, slots))
    coefficients = np.random.default_rng(slots).normal(size=slots)
    state = SparseVector(digits(np.arange(len(small)), block.num_qubits).T, small @ coefficients)
    for gate, wires in block.gates():
        state.apply(gate.matrix(), wires)
    wanted = SparseVector(digits(np.arange(len(large)), block.num_qubits).T, large[:, :slots] @ coefficients)
    assert state.distance(slice(None), wanted) < 1e-12


@pytest.mark.parametrize("bits", [2, 5, 12])
def test_tabled_vectors_state_their_distance(bits):
    entries = np.array([[0.6, 0, -0.8, 0, 0], [0, 0.5j, 0.5, -0.1, 0.7], [0, 0, 0, 0.28, 0.96]])
    block = TabledStates(tuple(map(as_vector, entries)), 4, bits)
    found, values = run(block, digits(np.arange(4) << 4, 6).T)
    states, wanted = np.zeros((2, 4, 16), complex)
    states[number(found[:2]), number(found[2:])] = values
    wanted[0, 0], wanted[1:, 1:6] = 1, entries
    assert np.allclose(np.linalg.norm(states - wanted, axis=1), block.errors, atol=1e-12)
    assert not states[wanted == 0].any()
    assert block.errors.max() < 8 / 2**bits


q0, q1 = a(0) + adag(0), a(1) + adag(1)
u, w = [0.6, 0.8j, 0], hg.Vector.uniform(3)
EXACT = {
    "constant": (hg.Polynomial({(): -2j}), 1, 2),
    "no registers": (3 + a(0), 2, 0),
    "one register": (a(0) - 0.3j * adag(1) + 0.5, 2, 1),
    "cubic": (q0 * q0 * q1 - 0.4 * adag(1) * a(1), 2, 3),
    "five slots": (adag(0) ** 3 - 0.7 * a(0) ** 4 + adag(0) * a(0), 1, 5),
    "vectors": (adag(u) * adag(w) * a(u) + (0.3 + 0.4j) * a(w) * a(1) - adag(u), 3, 3),
    "number": (hg.number() * hg.number() - adag(0) * hg.number() + a(1), 2, 3),
}


@pytest.mark.parametrize("name", EXACT)
def test_without_a_precision_it_is_exact(name):
    block = cheap(*EXACT[name])
    assert block.circuit.error == 0
    assert_verified(block)
    operator, modes, cutoff = EXACT[name]
    assert block.normalization <= 1.1 * hg.block_encode(operator, encoding(modes, cutoff)).normalization


def random_quadratic(modes):
    rng = np.random.default_rng(modes)
    ladders = [make(k) for make in (adag, a) for k in range(modes)]
    return sum(complex(*rng.normal(size=2)) * x * y for k, x in enumerate(ladders) for y in ladders[k:])


def distance(block, operator):
    """The norm of what the gates are off by, from their whole matrix."""
    basis, isometry = block.encoding.basis, block.encoding.isometry().toarray()
    circuit, width = block.circuit, block.encoding.num_qubits
    matrix = np.zeros((2**width, 2**width), complex)
    for column in np.flatnonzero(isometry.any(axis=1)):
        found, values = run(circuit, np.pad(digits([column], width).T, ((circuit.flags, 0), (0, 0))))
        success = ~found[: circuit.flags].any(axis=0)
        matrix[number(found[circuit.flags :, success]), column] = values[success]
    image = block.normalization * matrix @ isometry
    assert np.allclose(isometry @ (isometry.T @ image), image)
    return np.linalg.norm(isometry.T @ image - hg.galerkin(operator, basis).toarray(), 2)


def test_the_stated_error_holds_and_nothing_leaks():
    operator = random_quadratic(3)
    block = cheap(operator, 3, 2, 0.2)
    assert {"AliasSampling", "TabledStates"} <= {child.name for child, _ in block.circuit.primitive.block.steps()}
    assert 0.02 * block.circuit.error < distance(block, operator) <= block.circuit.error <= 0.2 * block.normalization
    assert_verified(block)
    assert from_json(to_json(block.circuit.primitive.block)) == block.circuit.primitive.block


def test_verify_allows_the_stated_error_and_no_more():
    block = cheap(q0 * q0 * q1 - 0.4 * adag(1) * a(1), 2, 2, 0.05)
    verdict = hg.verify(block, sparse=True)
    assert verdict.verified
    assert verdict.block_error == block.circuit.error > 0
    assert "states an error" in str(verdict)
    boastful = replace(block.circuit)
    vars(boastful)["primitive"] = replace(block.circuit.primitive, error=block.circuit.error / 1000)
    assert not hg.verify(OwnGates(boastful), sparse=True)


@pytest.mark.parametrize("precision", [0.0, 0.05])
def test_a_stack_of_squares(precision):
    x, y = hg.q(0), hg.q(1)
    block = cheap(hg.posterior_hamiltonian(0.1 * x * x * y + 0.3 * y * y - x), 2, 2, precision, "squares")
    assert block.circuit.error <= precision * block.normalization
    assert_verified(block)


def test_a_fine_precision_is_tried_at_a_coarser_one_and_not_called_verified(monkeypatch):
    monkeypatch.setattr("hgcore.backends._verify.MAX_AMPLITUDES", 20_000)
    verdict = hg.verify(cheap(random_quadratic(2), 2, 2, 1e-8))
    assert verdict.passed
    assert not verdict.verified
    assert any("precision" in name for name in verdict.errors)


def test_with_the_control_off_nothing_happens_whatever_the_flags_hold():
    block = cheap(EXACT["vectors"][0], 3, 3, 0.2).circuit.controlled()
    for seed in range(4):
        start = np.random.default_rng(seed).random((block.size, 1)) < 0.5
        start[0] = False
        found, values = run(block, start)
        assert np.array_equal(found, start)
        assert values == pytest.approx([1])
        start[0] = True
        run(block, start)


def test_many_terms_cost_a_fraction():
    operator = random_quadratic(12)
    narrow, block = hg.block_encode(operator, encoding(12, 6)), cheap(operator, 12, 6, 1e-6)
    assert isinstance(block.circuit.primitive.block, TabledSum)
    assert block.resources().t_gates < narrow.resources().t_gates / 2
    assert 0 < block.circuit.error <= 1e-6 * block.normalization


def test_huge_sizes_are_counted():
    def t_gates(bits):
        vector = hg.Vector.uniform(2**bits)
        position = a(vector) + adag(vector)
        return cheap(position**4 + hg.number() + adag(2**bits - 1) * a(0), 2**bits, 8, 1e-6).resources().t_gates

    assert t_gates(40) < math.sqrt(5) * t_gates(20)
