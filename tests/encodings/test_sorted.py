import itertools
import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hgcore as hg
from hgcore import a, adag, number, p, q
from hgcore.algebra._polynomial import vectors_of
from hgcore.backends._own_gates import OwnGates
from hgcore.backends._sparse import SparseVector
from hgcore.circuits._encoding import Options
from hgcore.circuits._operators import SquaresBlock, frozen, operator_block
from hgcore.circuits._resources import tally
from hgcore.circuits._states import EncodedState, RotatedState
from hgcore.encodings.sorted._extraction import Extraction
from hgcore.encodings.sorted._weights import Overweight, most_bosons, whole_weights


def encoding(*basis):
    return hg.SortedEncoding(hg.HermiteBasis(*basis))


def verified(operator, registers, method="normal"):
    return hg.verify(hg.block_encode(operator, registers, method=method), sparse=True).verified


def run(block, values, amplitudes=None):
    """The block's gates on a superposition of numbers, as {number: amplitude}. Work qubits are the leading digits."""
    digits = [[int(value) >> shift & 1 for value in values] for shift in reversed(range(block.num_qubits))]
    state = SparseVector(
        np.array(digits, bool), np.ones(len(values), complex) if amplitudes is None else amplitudes + 0j
    )
    for gate, wires in block.gates():
        state.apply(gate.matrix(), wires)
    found = ("".join(map(str, bits)) for bits in state.bits.T.astype(int))
    return {int(bits, 2): value for bits, value in zip(found, state.values, strict=True) if abs(value) > 1e-12}


def rows(registers):
    return registers.isometry().indices.tolist()


def amplitudes_on(registers, found):
    return np.array([found.get(row, 0) for row in rows(registers)])


def packed(labels, width):
    return sum(label << width * k for k, label in enumerate(reversed(labels)))


def random_form(rng, modes):
    create, annihilate = rng.normal(size=(2, modes, 2)) @ [1, 1j]
    return complex(*rng.normal(size=2)) + adag(create) + a(annihilate)


def test_a_state_is_its_labels_in_order():
    registers = encoding(3, 3)
    assert registers.num_qubits == 6
    assert rows(registers)[0] == 0
    assert rows(registers)[registers.basis.index([1, 0, 1])] == 0b00_01_11
    assert rows(registers)[registers.basis.index([0, 2, 1])] == 0b10_10_11
    assert len(set(rows(registers))) == registers.isometry().sum() == 20
    strings = encoding(2**40, 2).strings(np.array([5, 2**40 - 1]), 100)
    labels = strings.bits.reshape(6, 2, 41) @ (1 << np.arange(41)[::-1])
    assert labels.tolist() == [[0, 0], [0, 6], [0, 2**40], [6, 6], [6, 2**40], [2**40, 2**40]]


def test_weights_leave_only_the_registers_that_can_be_occupied():
    assert encoding(3, 7, [2.3, 3, 9]).registers == 3
    assert encoding(2, 11, [1.1, 2]).registers == 10
    assert encoding(2, 1, [2, 3]).num_qubits == 0


def test_what_it_cannot_hold_is_refused():
    with pytest.raises(hg.InputError, match="HermiteBasis"):
        hg.SortedEncoding(3)
    with pytest.raises(hg.TooLargeError, match="too large"):
        encoding(2**40, 2).isometry()
    with pytest.raises(hg.TooLargeError, match="too many"):
        encoding(9, 9).strings(np.arange(9), 1000)
    with pytest.raises(hg.InputError, match="outside"):
        encoding(2, 3, [1, 2]).fock_gates((1, 1))


@pytest.mark.parametrize(("slots", "holds_marks"), [(2, False), (3, True), (5, False), (7, False), (10, True)])
def test_an_extraction_weighs_a_label_by_the_root_of_its_share(slots, holds_marks):
    lists = list(itertools.combinations_with_replacement([0, 3, 6], slots))
    probe = np.random.default_rng(0).normal(size=len(lists))
    wanted = {}
    for labels, value in zip(lists, probe, strict=True):
        for label, count in Counter(labels).items():
            rest = list(labels)
            rest.remove(label)
            wanted[packed([label, *rest], 3)] = value * math.sqrt(count / slots)
    block = Extraction(slots, 3, holds_marks=holds_marks)
    assert run(block, [packed(labels, 3) for labels in lists], probe) == pytest.approx(wanted)


@pytest.mark.slow
@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(0, 3), st.booleans())
def test_random_operators_by_gates(seed, modes, cutoff, weighted):
    rng = np.random.default_rng(seed)
    first, second, third = (random_form(rng, modes) for _ in range(3))
    weights = rng.uniform(1, 2, modes) if weighted else None
    assert verified(first * second + number() * third, encoding(modes, cutoff + weighted, weights))


@pytest.mark.parametrize(
    ("operator", "basis"),
    [
        (q(0) ** 2 * q(1) - q(1) ** 3 / 3 + number(), (2, 4)),
        (number() ** 2 + hg.one_body({0: 1, 2: -3}, 4), (4, 3)),
        (hg.hopping(5, 1 + 2j) + hg.one_body(lambda j: np.cos(j), 5) * q(1), (5, 2)),
        (hg.hopping(3) ** 2, (3, 2)),
        (q(hg.Vector.uniform(3)) * p(hg.Vector.product([[1, 2j], [3, 1]])), (4, 2)),
        (adag(hg.Vector.from_circuit(2, [("h", 0), ("cx", 0, 1), ("t", 1)])) + a(1), (4, 3)),
        (a(0) ** 3, (1, 2)),
        (hg.hopping(3) + number(), (3, 3, [1, 1.5, 2])),
        pytest.param(hg.hopping(3) ** 2 * q(0), (3, 3, [1.2, 1.5, 2]), marks=pytest.mark.slow),
        (adag([1, 1, 1]), (3, 4, [1, 1.5, 9])),
        (a([1, 1, 1]), (3, 4, [1, 1.5, 9])),
        (q(0) * q(3) + p([1, 2, 3, 4]), (4, 4, [1.1, 2**0.5, 2.2, 1.7])),
        (q(0) + 2, (2, 1, [2, 3])),
    ],
)
def test_operators_by_gates(operator, basis):
    assert verified(operator, encoding(*basis))


def test_a_million_modes_by_gates_on_sparse_states():
    modes = 2**20
    operator = q({3: 1, modes - 1: 2j}) * p(70_000) + hg.hopping(modes) + hg.one_body({0: 1.0, 300_000: -2.0}, modes)
    assert verified(operator, encoding(modes, 2))


def test_the_padded_method_and_the_wider_circuit_are_exact():
    assert verified(q(0) * p(1) + number(), encoding(2, 2), "padded")
    registers = encoding(5, 4, [1, 1.2, 3, 2, 1.1])
    narrow, wide = (operator_block(q(1) * p(4), registers, options=Options(m)) for m in ("qubits", "t"))
    assert hg.verify(OwnGates(wide), sparse=True).verified
    assert tally(wide).toffoli < tally(narrow).toffoli
    assert wide.num_qubits > narrow.num_qubits


@pytest.mark.parametrize("basis", [(2, 3), (2, 3, [1, 1.6]), (2, 1, [2, 3])])
def test_a_stack_of_squares_by_gates(basis):
    factors = a(0) + 0.3 * q(0) * q(1), a(1) - 0.5, 2 * a(0)
    assert hg.verify(OwnGates(SquaresBlock(encoding(*basis), tuple(map(frozen, factors)))), sparse=True).verified


def test_any_input_leaves_the_work_qubits_clean_and_a_control_at_zero_does_nothing():
    block = operator_block(q(0) * p(1) + number() + adag(2), encoding(3, 4, [1, 1.5, 2.2]))
    values = np.random.default_rng(1).choice(2**block.size, 4, replace=False).tolist()
    assert max(run(block, values)) < 2**block.size
    assert run(block.controlled(), values) == pytest.approx(dict.fromkeys(values, 1))


@pytest.mark.parametrize(
    ("cutoff", "weights"),
    [
        (5, [1, 1.125, 1.25, 2.5, 7]),
        (4, [4 / 3, 2**0.5, math.e, 4 - 2**0.5, 4 - math.e + 1e-7]),
        (3, [1.5] * 11 + [1] * 9 + [2] * 3),
        (3, [1 + 3e-10, 1 + 4e-10, 1.5, 2]),
    ],
)
def test_the_gates_keep_just_the_states_of_a_weighted_basis(cutoff, weights):
    basis = hg.HermiteBasis(len(weights), cutoff, weights)
    registers = hg.SortedEncoding(basis)
    every = rows(encoding(basis.modes, registers.registers))
    kept = set(rows(registers))
    assert set(run(Overweight(basis), every)) == {row + (row not in kept) * 2**registers.num_qubits for row in every}


def test_whole_weights_are_small_where_they_can_be_and_right_where_the_sums_are_too_many():
    weights, cutoff = whole_weights(hg.HermiteBasis(24, 8, 1 + np.arange(24) / 8))
    assert (weights.tolist(), cutoff) == (list(range(8, 32)), 64)
    basis = hg.HermiteBasis(3000, 3, np.random.default_rng(0).uniform(1, 2, 3000))
    weights, cutoff = whole_weights(basis)
    pairs = np.add.outer(basis.weights[:300], basis.weights)
    assert most_bosons(basis) == 2
    assert np.array_equal(np.add.outer(weights[:300], weights) <= cutoff, pairs <= 3 + 1e-9)


@pytest.mark.slow
def test_the_generator_of_bravyi_et_al_by_gates():
    damping = 1 + np.arange(3) / 8

    def transport(x):
        return [0.3 * x[1] * x[2] / damping[0], -0.6 * x[0] * x[2] / damping[1], 0.3 * x[0] * x[1] / damping[2]]

    start = hg.Gaussian(mean=0.6 * 0.6 ** np.arange(3), covariance=0.5 / damping)
    problem = hg.FokkerPlanckProblem(lambda x: damping @ x**2, start, [0.3], transport=transport, weights=damping)
    generator = problem.operator()
    assert generator.degree == 3
    assert verified(generator, encoding(3, 4, damping))


def test_a_ladder_operator_costs_its_norm():
    assert hg.block_encode(adag([3, 4j]), encoding(2, 7)).normalization == pytest.approx(5 * math.sqrt(7))
    assert hg.block_encode(number(), encoding(2**40, 7)).normalization == pytest.approx(7)
    # A boson of weight 5 leaves room for two of weight 1.
    assert hg.block_encode(a(1), encoding(2, 7, [1, 5])).normalization == pytest.approx(math.sqrt(3))


@pytest.mark.parametrize(("modes", "cutoff", "degree"), [(1, 3, 2), (2, 2, 2), (3, 2, 1)])
def test_small_operators_fit_a_state_vector(modes, cutoff, degree):
    rng = np.random.default_rng(2)
    operator = math.prod(random_form(rng, modes) for _ in range(degree))
    assert hg.block_encode(operator, encoding(modes, cutoff)).resources().qubits <= 20


def test_counts_are_those_of_the_decomposed_circuit():
    block = operator_block(q([1, 2j, 3, 4]) * p(1) + hg.hopping(4), encoding(4, 6, [1, 1.5, 2, 2.5]))
    kinds = Counter(gate.kind for gate, _ in block.gates())
    counts = tally(block)
    assert counts.toffoli == kinds["ccx"] + kinds["cswap"]
    assert counts.rotations == kinds["ry"] + kinds["rz"] + kinds["phase"]
    assert sum(counts) == kinds.total()


@pytest.mark.parametrize(
    "make",
    [
        lambda n: adag({3: 1, 2**n - 5: 2}),
        lambda n: q(hg.Vector.uniform(2**n)) ** 2 + number(),
        lambda n: p(hg.Vector.product([[0.6, 0.8]] * n)),
        lambda n: q(hg.Vector.from_circuit(n, [("h", 0), *(("cx", k, k + 1) for k in range(n - 1))])) ** 2,
        lambda n: hg.hopping(2**n) + hg.one_body(lambda j: (j / 2**n) ** 2, 2**n),
    ],
)
def test_toffolis_grow_with_log_n(make):
    small, large = (hg.block_encode(make(n), encoding(2**n, 4)).resources().toffoli for n in (20, 40))
    assert small < large <= 2.2 * small


@pytest.mark.parametrize("basis", [(3, 3), (3, 4, [1.2, 1.5, 2])])
def test_fock_states_and_the_counter_by_gates(basis):
    registers = encoding(*basis)
    for occupation, row in zip(registers.basis.occupations, rows(registers), strict=True):
        bosons = tuple(np.repeat(np.arange(3), occupation).tolist())
        assert run(registers.fock_gates(bosons).block, [0]) == {row: 1}
        assert run(registers.counter_gates(3), [row]) == {row + (len(bosons) << registers.num_qubits): 1}


@pytest.mark.parametrize("basis", [(3, 3), (3, 4, [1.2, 1.5, 1])])
@pytest.mark.parametrize(
    ("modes", "source", "target"),
    [((1,), (0,), (2,)), ((2,), (1,), (1,)), ((2, 0), (2, 0), (0, 1)), ((0,), (3,), (0,)), ((0,), (0,), (5,))],
)
def test_matrix_units_by_gates(basis, modes, source, target):
    registers = encoding(*basis)
    states = registers.basis.occupations
    others = np.delete(states, modes, axis=1)
    ends = [(states[:, modes] == end).all(axis=1) for end in (target, source)]
    matrix = np.outer(*ends) * (others[:, None] == others).all(axis=2)
    probe = np.arange(1.0, len(states) + 1)
    block = registers.unit_gates(modes, source, target).block
    for form, action in (block, matrix), (block.inverse(), matrix.T):
        found = {row: x for row, x in run(form, rows(registers), probe).items() if row < 2**registers.num_qubits}
        assert found == pytest.approx({row: x for row, x in zip(rows(registers), action @ probe, strict=True) if x})


def test_the_rotation_of_a_mode_by_gates():
    wide, direction = encoding(3, 3), np.array([2, -1, 2]) / 3
    coefficients = np.array([0.5, 0.5j, -0.1, 0.7])
    [vector] = vectors_of(q(direction))
    found = run(RotatedState(wide, EncodedState(encoding(1, 3), coefficients), (vector,)), [0])
    raising, state, wanted = hg.galerkin(adag(direction), wide.basis), np.eye(20)[0], 0
    for bosons, value in enumerate(coefficients):
        wanted = wanted + value * state
        state = raising @ state / math.sqrt(bosons + 1)
    assert np.allclose(amplitudes_on(wide, found), wanted)


@pytest.mark.parametrize(
    ("basis", "direction"),
    [
        ((1, 3), [1]),
        pytest.param((1, 4), [1], marks=pytest.mark.slow),
        pytest.param((2, 3), [0.6, 0.8], marks=pytest.mark.slow),
        pytest.param((2, 3, [1, 1.6]), [0.6, 0.8], marks=pytest.mark.slow),
    ],
)
def test_gates_alone_prepare_a_ground_state(basis, direction):
    registers, hamiltonian = encoding(*basis), 2 * number() + 0.7 * q(direction)
    found = run(hg.prepare_ground_state(hamiltonian, registers, 1e-2).circuit, [0])
    succeeded = math.hypot(*(abs(value) for row, value in found.items() if row < 2**registers.num_qubits))
    ground = np.linalg.eigh(hg.galerkin(hamiltonian, registers.basis).toarray())[1][:, 0]
    assert succeeded**2 > 0.5
    assert abs(np.vdot(ground, amplitudes_on(registers, found)) / succeeded) ** 2 > 0.9998
