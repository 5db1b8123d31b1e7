import numpy as np
import pytest
from hypothesis import given, settings

import hgcore as hg
from hgcore import Vector, adag, number, p, q
from support.operators import GATE_BACKENDS, build, encoding, matrix, mild_monomials, recipes

GENERAL = (q([1, 2j]) + p(0) + 1) * (p([0.3, 1]) + q(1) - 2j) + 0.3j * (q([1, -1]) + p([2, 1]) + 1) * (
    q([3, 1]) + p(1) + 2
)
HUGE_CIRCUIT = Vector.from_circuit(30, [("h", 0), ("t", 0), ("cx", 0, 29)])


@settings(max_examples=12)
@given(recipes)
def test_random_operators_are_verified_by_gates(recipe):
    for method, cutoff in ("normal", 2), ("padded", 1):
        assert hg.verify(hg.block_encode(build(recipe), encoding(2, cutoff), "cirq", method), sparse=True)


@pytest.mark.parametrize(
    ("operator", "modes", "cutoff"),
    [
        (q(0), 1, 7),
        (number() ** 2 * q(0) + q(1) ** 3 * p(0), 2, 3),
        (q(Vector.uniform(21)) ** 2 + q(Vector.uniform(21)) * p(3), 21, 2),
        (hg.hopping(5, 1 + 2j) + hg.one_body({0: 1, 2: -3, 4: 0.5}, 5) * number() * q(1), 5, 2),
        (hg.one_body(lambda j: 1 + j**2 + np.cos(j) + np.exp(0.3 * j) - np.exp(-j), 6), 6, 2),
        (hg.hopping(3) ** 2, 3, 2),
        (hg.hopping(1) + hg.one_body(lambda j: j + 1, 1), 1, 2),
    ],
)
def test_harder_operators_are_verified_by_gates(operator, modes, cutoff):
    assert hg.verify(hg.block_encode(operator, encoding(modes, cutoff), "cirq"), sparse=True)


@pytest.mark.parametrize("backend", GATE_BACKENDS)
def test_a_degree_2_block_at_a_million_modes_is_verified_gate_by_gate(backend):
    modes = 2**20
    operator = 2 * number() + q({5: 0.6, modes - 7: 0.8}) ** 2 + 0.3 * p({77: 1, 5: 1j})
    block = hg.block_encode(operator, encoding(modes, 3), backend)
    verdict = hg.verify(block)
    assert block.num_qubits > 63
    assert verdict.method == "decomposed gates on sparse states"
    assert verdict.error < 1e-9


def test_sums_over_a_million_modes_are_verified():
    modes = 2**20
    operator = (
        hg.hopping(modes) + hg.one_body({0: 1.0, 300_000: -2.0}, modes) + hg.one_body(lambda j: np.cos(j / 1e5), modes)
    )
    assert hg.verify(hg.block_encode(operator, encoding(modes, 2), "cirq"))


@pytest.mark.parametrize("cutoff", [1, 3, 8])
def test_a_ladder_costs_its_operator_norm(cutoff):
    for ladder in (hg.a, adag):
        assert hg.block_encode(ladder([3, 4j]), encoding(2, cutoff)).normalization == pytest.approx(
            5 * cutoff**0.5, rel=1e-15
        )
    assert hg.block_encode(sum(map(adag, range(100))), encoding(100, cutoff)).normalization == pytest.approx(
        10 * cutoff**0.5
    )
    for operator in (adag(0) ** 3, adag(0) ** 2 * hg.a(0), number()):
        norm = np.linalg.norm(matrix(operator, 1, cutoff), 2)
        assert hg.block_encode(operator, encoding(1, cutoff)).normalization == pytest.approx(norm or 1)


def test_the_normalizations_of_the_mild_hamiltonian():
    registers = encoding(2, 4)
    assert hg.block_encode(mild_monomials(), registers).normalization <= 166
    assert hg.block_encode(mild_monomials(), registers, method="padded").normalization == pytest.approx(1081, abs=0.5)


@pytest.mark.parametrize("method", ["normal", "padded"])
def test_small_operators_fit_a_simulator(method):
    one_mode = (q(0) + p(0) + 1) * (q(0) - 2j * p(0) + 3) + (p(0) + 1j) * (q(0) + 2)
    for operator, size in (GENERAL, (2, 2)), (one_mode, (1, 3)), (number() + q([1, 2]) * p(0), (2, 2)):
        assert hg.block_encode(operator, encoding(*size), "cirq", method).num_qubits <= 24
    assert hg.block_encode(mild_monomials(), encoding(2, 2), "cirq").num_qubits <= 24


def test_vectors_without_inner_products_fall_back_to_padding():
    block = hg.block_encode(q(HUGE_CIRCUIT) ** 2, encoding(2**30, 2))
    assert (block.circuit.name, block.circuit.padding) == ("PaddedBlock", 1)
    assert block.normalization == pytest.approx(6)


def test_bad_requests_are_named():
    with pytest.raises(hg.InputError, match="mode 3"):
        hg.block_encode(q(3), encoding(2, 2))
    with pytest.raises(hg.InputError, match="did you mean 'padded'"):
        hg.block_encode(q(0), encoding(2, 2), method="paded")
    with pytest.raises(hg.InputError, match="SymmetricEncoding"):
        hg.block_encode(q(0), hg.HermiteBasis(2, 2))
    with pytest.raises(hg.InputError, match="distinct wires"):
        hg.block_encode(q(0), encoding(2, 2)).on([0, 1])
