"""minimize="t" in the occupation, sorted and grid encodings."""

import itertools
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import hgcore as hg
from hgcore import a, adag, p, q
from hgcore.backends._sparse import SparseVector
from hgcore.circuits import Primitive, from_json, to_json
from hgcore.circuits._lookup import digits
from hgcore.circuits._resources import tally
from hgcore.encodings.occupation._choices import ranked_kinds, with_pairs, with_totals
from hgcore.encodings.occupation._operators import OccupationSum
from hgcore.encodings.occupation._tables import Amplitudes
from hgcore.encodings.occupation._terms import occupation_terms

KINDS = [hg.OccupationEncoding, hg.SortedEncoding, hg.GridEncoding]


class AllTogether(hg.OccupationEncoding):
    """Bounds terms together wherever it can, though at these sizes that would not pay."""

    def operator_gates(self, operator, options):
        basis, cutoff = self.basis, self.basis.cutoff
        row = with_totals(occupation_terms(operator, basis.modes, cutoff, cutoff), cutoff)
        block = OccupationSum(basis, basis, (with_pairs(row, set(ranked_kinds((row,), cutoff)), cutoff),), options)
        return Primitive(block, block.normalization, block.error)


def harmonic(frequencies):
    return sum(value * adag(j) * a(j) for j, value in enumerate(frequencies))


def force_field(modes, degree=3):
    random = np.random.default_rng(modes)
    couplings = itertools.combinations_with_replacement(range(modes), degree)
    potential = sum(random.normal() * np.prod([q(j) for j in each]) for each in couplings)
    return harmonic(random.uniform(5, 20, modes)) + potential


def assert_verified(operator, registers, precision, method="normal"):
    """The gates, their inverse and their controlled form are within the stated error, and counted right."""
    block = hg.block_encode(operator, registers, method=method, minimize="t", precision=precision)
    verdict = hg.verify(block, tolerance=1e-10, sparse=True)
    assert verdict.verified, verdict.errors
    circuit = block.circuit
    assert circuit.error <= precision * block.normalization
    for form in (circuit, circuit.controlled().inverse()):
        kinds, counts = Counter(gate.kind for gate, _ in form.gates()), tally(form)
        assert counts.toffoli == kinds["ccx"] + kinds["cswap"]
        assert counts.rotations == kinds["ry"] + kinds["rz"] + kinds["phase"]
        assert sum(counts) == kinds.total()
    return block


def test_an_inequality_leaves_the_rounded_amplitude():
    table = np.array([[1, 0, -1, 0.3], [-0.77, 0.5, 0.02, 0.99], [0.1, 0.2, -0.3, 0.6]])
    block = Amplitudes(table, 2, 4)
    start = np.pad(digits(np.arange(12), 4).T, ((block.work_qubits, block.flags), (0, 0)))
    state = SparseVector(start, np.ones(12))
    for gate, wires in block.gates():
        state.apply(gate.matrix(), wires)
    kept = ~state.bits[-block.flags :].any(axis=0) & ~state.bits[: block.work_qubits].any(axis=0)
    found = np.zeros(12, complex)
    found[[8, 4, 2, 1] @ state.bits[block.work_qubits : -block.flags, kept]] = state.values[kept]
    assert np.allclose(found, np.round(8 * table.ravel()) / 8)
    assert block.error == pytest.approx(np.abs(found - table.ravel()).max())


@pytest.mark.slow
@pytest.mark.parametrize("precision", [0, 0.2])
@pytest.mark.parametrize(("cutoff", "weights"), [(3, None), (2, None), (4, (1, 2, 1, 1.5, 1))])
def test_a_sum_of_numbers_costs_its_largest_coefficients(cutoff, weights, precision):
    operator = harmonic([3, -1, 3, 0.5, -2]) + 1j * adag(1) * a(0)
    registers = AllTogether(hg.HermiteBasis(5, cutoff, weights))
    assert_verified(operator, registers, precision)
    assert hg.block_encode(harmonic([3, 1, 3, 0.5, 2]), registers).normalization == pytest.approx(3 * cutoff)


@pytest.mark.slow
@pytest.mark.parametrize(("modes", "cutoff", "weights"), [(2, 3, None), (3, 2, None), (5, 1, None), (3, 4, (1, 2, 1))])
def test_pairs_of_modes_are_exact(modes, cutoff, weights):
    random = np.random.default_rng(modes)
    operator = q(0) ** 2 * p(1) + (1 + 1j) * adag(1) * a(0) ** 2 + q(1) + (q(0) + 1j * p(0)) * q(1) ** 2
    operator += sum(random.normal() * adag(i) * q(j) for i, j in itertools.permutations(range(modes), 2))
    assert_verified(operator, AllTogether(hg.HermiteBasis(modes, cutoff, weights)), 0)


def test_a_pair_is_bounded_by_the_total_cutoff():
    operator, basis = adag(0) * a(0) * adag(1) * a(1), hg.HermiteBasis(3, 6)
    assert hg.block_encode(operator, hg.OccupationEncoding(basis)).normalization == pytest.approx(6 * 6)
    assert hg.block_encode(operator, AllTogether(basis)).normalization == pytest.approx(3 * 3)


def test_all_kinds_of_terms_share_their_flags():
    operator = harmonic([2, 1, 0.7]) + q(0) ** 2 * q(2) - q(1) + q([1, 2, 3])
    circuit = assert_verified(operator, AllTogether(hg.HermiteBasis(3, 3)), 0.3).circuit
    inside = {type(block).__name__: block for block, _ in circuit.primitive.block.steps()}
    assert {"ProductSelect", "VectorSelect"} <= set(inside)
    assert inside["PairSelect"].error > 0 < inside["TotalSelect"].error


@pytest.mark.parametrize("precision", [0, 0.1])
@pytest.mark.parametrize("kind", KINDS)
def test_cheap_blocks_keep_their_stated_error(kind, precision):
    basis = hg.HermiteBasis(2, 2 if kind is not hg.GridEncoding else 1)
    registers = kind(basis) if kind is not hg.GridEncoding else kind(basis, 4)
    operator = force_field(2, 2) + (0.3 + 0.4j) * p(0) * q(1) - 0.7 * p(1)
    block = assert_verified(operator, registers, precision)
    assert (block.circuit.error > 0) == (precision > 0)
    assert from_json(to_json(block.circuit.primitive.block)) == block.circuit.primitive.block


@pytest.mark.parametrize("kind", KINDS[:2])
def test_cheap_stacks_keep_their_stated_error(kind):
    hamiltonian = hg.posterior_hamiltonian((q(0) + 0.6 * q(1) - 0.3 * q(2) - 0.8) ** 2)
    assert assert_verified(hamiltonian, kind(hg.HermiteBasis(3, 1)), 0.1, "squares").circuit.error > 0


@pytest.mark.parametrize("precision", [0, 0.2])
def test_the_sorted_list_takes_its_vectors_from_a_table(precision):
    class Tabled(hg.SortedEncoding):
        def operator_gates(self, operator, options):
            found = super().operator_gates(operator, options)
            block = replace(found.block, tabled=True)
            return Primitive(block, found.normalization, block.error)

    random = np.random.default_rng(0)
    u, v, w, x = random.normal(size=(4, 3)) + 1j * random.normal(size=(4, 3))
    operator = adag(u) * adag(v) * a(1) + a(w) * a(x) + adag(x) * a(u) + adag(2) + a(v) + hg.number()
    block = assert_verified(operator, Tabled(hg.HermiteBasis(3, 2)), precision)
    assert (block.circuit.error > 0) == (precision > 0)


def test_the_grid_looks_up_its_terms_exactly():
    class LookedUp(hg.GridEncoding):
        def operator_gates(self, operator, options):
            found = super().operator_gates(operator, options)
            return replace(found, block=replace(found.block, wide=True))

    assert_verified(q(0) * p(0) - 1j * q(1) * q(0) - p(1) ** 2 + 2, LookedUp(hg.HermiteBasis(2, 1), 4), 0)


@pytest.mark.parametrize("kind", KINDS)
def test_a_precision_spares_t_gates(kind):
    operator, registers = force_field(7), kind(hg.HermiteBasis(7, 5))
    narrow, cheap = (hg.block_encode(operator, registers, minimize=x, precision=1e-6) for x in ("qubits", "t"))
    assert narrow.circuit.error == 0 < cheap.circuit.error <= 1e-6 * cheap.normalization
    assert cheap.resources().t_gates < 0.9 * narrow.resources().t_gates
    if kind is hg.OccupationEncoding:
        assert cheap.normalization < 0.8 * narrow.normalization
