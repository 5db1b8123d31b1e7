import math
from collections import Counter

import numpy as np
import pytest

import hgcore as hg
from hgcore import a, adag, number, p, q
from hgcore.backends._own_gates import OwnGates
from hgcore.backends._probes import on_sparse_states
from hgcore.circuits._encoding import Options
from hgcore.circuits._operators import operator_block
from hgcore.circuits._resources import tally
from hgcore.encodings.occupation._totals import CutoffTest


def encoding(modes, cutoff, weights=None):
    return hg.OccupationEncoding(hg.HermiteBasis(modes, cutoff, weights))


def assert_exact(operator, registers, **options):
    """The gates, their inverse and their controlled form, against the Galerkin matrix."""
    block = hg.block_encode(operator, registers, **options)
    verdict = hg.verify(block, tolerance=1e-10, sparse=True)
    assert verdict.verified, verdict.errors
    return block


def complex_numbers(random, *shape):
    return random.normal(size=shape) + 1j * random.normal(size=shape)


def general_form(random, modes):
    return complex(complex_numbers(random)) + adag(complex_numbers(random, modes)) + a(complex_numbers(random, modes))


def random_operator(random, modes, along_vectors):
    def factor():
        kind = (q, p, a, adag)[random.integers(4)]
        if along_vectors and random.random() < 0.5:
            return kind(complex_numbers(random, modes))
        return kind(int(random.integers(modes)))

    degrees = random.integers(0, 3 if along_vectors else 5, size=3)
    return sum(
        math.prod([factor() for _ in range(degree)], start=complex(complex_numbers(random))) for degree in degrees
    ) + q(0)


def test_a_state_is_the_string_of_its_occupations():
    registers = encoding(2, 2)
    rows = registers.isometry().toarray().argmax(axis=0)
    assert [f"{row:04b}" for row in rows] == ["0000", "0100", "0001", "1000", "0101", "0010"]
    assert encoding(12, 7).num_qubits == 36
    assert encoding(2, 8).num_qubits == 8


def test_strings_of_some_modes_leave_the_others_empty():
    bits, columns, amplitudes = encoding(40, 2).strings(np.array([1, 39]), 10)
    assert [np.flatnonzero(row).tolist() for row in bits] == [[], [3], [79], [2], [3, 79], [78]]
    assert columns.tolist() == list(range(6))
    assert amplitudes.tolist() == [1] * 6


@pytest.mark.parametrize(("modes", "cutoff"), [(1, 1), (1, 3), (1, 5), (2, 0), (2, 2), (2, 3), (2, 4), (3, 1), (5, 2)])
def test_random_products_of_one_mode_factors(modes, cutoff):
    random = np.random.default_rng([modes, cutoff])
    assert_exact(random_operator(random, modes, False), encoding(modes, cutoff))


@pytest.mark.slow
@pytest.mark.parametrize(("modes", "cutoff"), [(2, 2), (3, 1), (3, 2), (3, 3), (4, 2), (5, 1)])
def test_random_products_along_vectors(modes, cutoff):
    random = np.random.default_rng([modes, cutoff, 1])
    assert_exact(random_operator(random, modes, True), encoding(modes, cutoff))


@pytest.mark.parametrize(("modes", "cutoff"), [(1, 3), (2, 2), (3, 2)])
def test_a_product_of_two_general_forms(modes, cutoff):
    random = np.random.default_rng(modes)
    assert_exact(general_form(random, modes) * general_form(random, modes), encoding(modes, cutoff))


UNIFORM = hg.Vector.uniform(4)
STRUCTURED = {
    "number": number() ** 2 - 0.5 * number(),
    "hopping": hg.hopping(4, 0.3 + 1j),
    "formula": hg.one_body(lambda j: 1 + j / 4 + np.exp(-0.3 * j), 4),
    "levels": hg.one_body({0: 1.0, 2: -0.5}, 4) + q(1),
    "uniform": q(UNIFORM) ** 2 + 2 * number(),
    "unbalanced": adag(UNIFORM) ** 2 * a(3),
    "product": p(hg.Vector.product([[1, 2j], [0.5, -1]])) * number(),
    "circuit": a(hg.Vector.from_circuit(2, [("ry", 0, 0.4), ("cx", 0, 1), ("s", 1)])),
    "without a normal form": hg.one_body({0: 1.0, 2: -0.5}, 4) * adag(UNIFORM),
    "two modes": q({1: 1, 3: -1}) ** 4,
    "vanishing": a(0) ** 2 * a(1),
}


@pytest.mark.parametrize("name", STRUCTURED)
def test_structured_operators(name):
    assert_exact(STRUCTURED[name], encoding(4, 2))


@pytest.mark.parametrize("weights", [(1, 2, 1.5), (1.1, math.sqrt(2), math.pi), (2, 1, 7)])
def test_a_weighted_cutoff(weights):
    operator = q(0) * p(1) + q(2) + hg.hopping(3) + a([1, 2, 3]) + q(1) ** 2
    assert_exact(operator, encoding(3, 3, weights))


def test_whole_weights_admit_the_same_states():
    random = np.random.default_rng(0)
    grid = np.indices((8, 8, 8)).reshape(3, -1).T
    for weights in [*(1 + 2 * random.random((20, 3))), (1.1, 1.3, 2.6), (1, 5 / 3, 1 + 1e-7)]:
        basis = hg.HermiteBasis(3, 5, weights)
        test = CutoffTest.of(basis, 3, 0)
        assert set(map(tuple, grid[grid @ test.weights <= test.limit])) == set(map(tuple, basis.occupations))


@pytest.mark.parametrize(
    ("misfit", "basis"),
    [
        ((q(0) ** 2 - 0.5) ** 2 / 4, (1, 3)),
        ((q(0) + 0.2 * q(0) * q(1)) ** 2 / 2, (2, 1)),
        ((q(0) - q(1)) ** 2 / 2, (2, 3)),
        ((q(0) - q(1)) ** 2 / 2, (2, 2, (1, 1.5))),
        (q([1, 2, -1]) ** 2 / 2, (3, 1)),
    ],
)
def test_a_stack_of_squares(misfit, basis):
    assert_exact(hg.posterior_hamiltonian(misfit), encoding(*basis), method="squares")


def test_normalizations_are_those_of_the_closed_forms():
    def normalization(operator, modes):
        return hg.block_encode(operator, encoding(modes, 5)).normalization

    assert normalization(a(hg.Vector.uniform(64)), 64) == pytest.approx(math.sqrt(5))
    assert normalization(hg.hopping(64) + number(), 64) == pytest.approx(15)
    # The parts of q² and p² that change the occupation cancel.
    assert normalization(sum(q(j) ** 2 + p(j) ** 2 for j in range(3)), 3) == pytest.approx(3 * 11)


def test_qubits_can_be_traded_for_t_gates():
    operator = 2 * number() + q(0) ** 2 * q(1) - q(1) ** 3 / 3
    narrow, cheap = (OwnGates(operator_block(operator, encoding(2, 4), options=Options(x))) for x in ("qubits", "t"))
    assert max(on_sparse_states(cheap).values()) < 1e-10
    assert cheap.resources().t_gates < narrow.resources().t_gates


def test_small_operators_are_narrow():
    random = np.random.default_rng(1)
    for modes, cutoff in [(1, 3), (2, 2)]:
        operators = [general_form(random, modes) * general_form(random, modes), number(), hg.hopping(modes, 1j)]
        for _ in range(40):
            kept = random.random((2, 5)) < 0.6
            parts = [1, q(0), p(0), q(modes - 1), p(modes - 1)]
            first, second = (
                sum(x * y for x, y in zip(row, parts, strict=True)) for row in kept * random.normal(size=(2, 5))
            )
            operators.append(first * second)
        widths = [hg.block_encode(operator, encoding(modes, cutoff)).resources().qubits for operator in operators]
        assert max(widths) <= 22
    assert assert_exact(general_form(random, 3), encoding(3, 2)).resources().qubits <= 20


@pytest.mark.parametrize("weights", [None, (1, 2, 1, 1.5, 1)])
def test_counts_equal_the_decomposed_circuit(weights):
    operator = q(hg.Vector.uniform(5)) ** 2 + hg.hopping(5) + q(0) ** 2 * p(3) + q(4) ** 3 * q(1) - q(2)
    circuit = hg.block_encode(operator, encoding(5, 4, weights)).circuit
    squares = hg.block_encode(hg.posterior_hamiltonian(q([1, 2, 3]) ** 2), encoding(3, 3), method="squares").circuit
    for block in (circuit, circuit.controlled().inverse(), squares):
        kinds = Counter(gate.kind for gate, _ in block.gates())
        counted = tally(block)
        assert counted.toffoli == kinds["ccx"] + kinds["cswap"]
        assert counted.rotations == kinds["ry"] + kinds["rz"] + kinds["phase"]
        assert sum(counted) == kinds.total()


def test_a_low_rank_operator_costs_in_proportion_to_the_modes():
    small, large = (hg.block_encode(q(hg.Vector.uniform(n)) ** 2, encoding(n, 3)) for n in (128, 1024))
    assert large.normalization == pytest.approx(small.normalization)
    assert 7 < large.resources().toffoli / small.resources().toffoli < 8.2


def test_too_many_modes_are_refused():
    registers = encoding(2**40, 3)
    assert registers.num_qubits == 2**41
    with pytest.raises(hg.TooLargeError, match="SymmetricEncoding"):
        hg.block_encode(number(), registers)
    with pytest.raises(hg.TooLargeError, match="too large"):
        registers.isometry()


def test_it_needs_a_basis():
    with pytest.raises(hg.InputError, match="HermiteBasis"):
        hg.OccupationEncoding(3)


@pytest.mark.parametrize("cutoff", [3, 4])
def test_gates_alone_prepare_a_ground_state(cutoff):
    operator, registers = 2 * number() + 0.7 * q(0), encoding(1, cutoff)
    found = hg.prepare_ground_state(operator, registers, 1e-2, "cirq").apply().state
    exact = np.linalg.eigh(hg.galerkin(operator, registers.basis).toarray())[1][:, 0]
    assert abs(np.vdot(found.coefficients, exact)) ** 2 > 0.9998


def run(block, string):
    """A circuit of X, CNOT and Toffoli gates on a bit string; the work qubits must end as zeros."""
    bits = [0] * block.work_qubits + [int(bit) for bit in string]
    for gate, (*controls, target) in block.gates():
        assert gate.kind in ("x", "cx", "ccx")
        bits[target] ^= all(bits[k] for k in controls)
    assert not any(bits[: block.work_qubits])
    return "".join(map(str, bits[block.work_qubits :]))


@pytest.mark.parametrize("weights", [None, (1, 2, 1)])
def test_fock_states_counter_and_matrix_units(weights):
    registers = encoding(3, 4, weights)
    strings = {tuple(row): "".join(f"{n:03b}" for n in row) for row in registers.basis.occupations.tolist()}
    unit = registers.unit_gates((2, 1), (1, 0), (1, 1)).block
    for state, string in strings.items():
        bosons = tuple(np.repeat(range(3), state).tolist())
        assert run(registers.fock_gates(bosons).block, "0" * 9) == string
        assert run(registers.fock_gates(bosons).block.controlled(), "1" + "0" * 9) == "1" + string
        assert run(registers.counter_gates(3), "000" + string) == f"{sum(state):03b}{string}"
        for block, source, target in ((unit, (0, 1), (1, 1)), (unit.inverse(), (1, 1), (0, 1))):
            after = run(block, "00" + string)
            expected = strings.get((state[0], *target)) if state[1:] == source else None
            assert (after[2:] if after.startswith("00") else None) == expected
