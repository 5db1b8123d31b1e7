import itertools
import math
import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import hgcore as hg
from hgcore import a, number, p, q
from hgcore.algebra._modes import mode_terms
from hgcore.algebra._real import RealPolynomial
from hgcore.hermite._assembly import Assembler
from hgcore.hermite._galerkin import multiplication_matrix
from support.operators import Kronecker, chain, matrix


@pytest.mark.parametrize("weights", [None, [1, 1.5, 2]])
def test_both_forms_match_kronecker_products(weights):
    space, basis = Kronecker(3, 7), hg.HermiteBasis(3, 4, weights)
    operator = (q([1, 2j, 3]) + 1) * number() * p(1) * q(0) ** 2 + number() ** 2 + q(2) ** 3 * p(2) * a(0) + q(1) ** 4
    x, y, z = space.q
    full = (x + 2j * y + 3 * z + space.one) @ space.n @ space.p[1] @ x @ x + space.n @ space.n
    expected = space.project(full + z @ z @ z @ space.p[2] @ space.a[0] + y @ y @ y @ y, basis)
    free = hg.galerkin_operator(operator, basis)
    assert np.allclose(hg.galerkin(operator, basis).toarray(), expected, atol=1e-12)
    assert np.allclose(free @ np.eye(basis.dimension), expected, atol=1e-12)
    assert np.allclose(free.H @ np.eye(basis.dimension), expected.conj().T, atol=1e-12)


def test_the_cutoff_boundary_is_exact_where_truncated_products_are_not():
    truncated = matrix(q(0), 1, 5)
    assert matrix(q(0) ** 2, 1, 5)[5, 5] == pytest.approx(5.5)
    assert (truncated @ truncated)[5, 5] == pytest.approx(2.5)


@pytest.mark.parametrize("degree", [2, 3, 4, 6])
def test_half_the_degree_is_enough_padding_and_one_less_is_not(degree):
    def padded(extra):
        return np.linalg.matrix_power(matrix(q(0), 1, 4 + extra), degree)[:5, :5]

    assert np.allclose(padded(degree // 2), matrix(q(0) ** degree, 1, 4))
    assert not np.allclose(padded(degree // 2 - 1), matrix(q(0) ** degree, 1, 4))


def test_the_result_is_real_canonical_csr_of_the_size_of_the_basis():
    result = hg.galerkin(p(0) ** 2 + 1j * p(1) * q(0), hg.HermiteBasis(6, 3))
    assert isinstance(result, scipy.sparse.csr_array)
    assert (result.dtype, result.shape) == (np.float64, (84, 84))
    assert scipy.sparse.csr_array((result.data, result.indices, result.indptr)).has_canonical_format


@pytest.mark.parametrize("dense", [False, True])
def test_threaded_sizes_agree_between_the_forms(dense):
    random, basis = np.random.default_rng(0), hg.HermiteBasis(7, 8)
    monomials = itertools.combinations_with_replacement(range(7), 4)
    operator = sum(random.normal() * math.prod(map(q, modes)) for modes in monomials) if dense else chain(7)
    vector = random.normal(size=basis.dimension) + 1j * random.normal(size=basis.dimension)
    assert np.allclose(hg.galerkin_operator(operator, basis) @ vector, hg.galerkin(operator, basis) @ vector)


def test_many_modes_agree_between_the_forms():
    basis = hg.HermiteBasis(40, 3)
    operator = chain(40) + q({0: 1, 17: 2, 39: 3}) ** 3 * p(39) + hg.hopping(40)
    vector = np.cos(np.arange(basis.dimension))
    assert np.allclose(hg.galerkin_operator(operator, basis) @ vector, hg.galerkin(operator, basis) @ vector)


@pytest.mark.parametrize("weights", [None, [1, 1.5, 2, 1]])
def test_the_route_for_many_modes_gives_the_matrix_of_the_route_for_few(weights, monkeypatch):
    basis = hg.HermiteBasis(4, 6, weights)
    operator = (q([1, 2, 0, -1]) + 0.5j * p([0, 1, 1, 3]) + 0.3) ** 6 + number() ** 2
    few = hg.galerkin(operator, basis)
    monkeypatch.setattr("hgcore.hermite._assembly._FEW_MODES", 0)
    assert abs(hg.galerkin(operator, basis) - few).max() < 1e-14 * abs(few).max()


def test_rows_of_a_basis_past_32_bits_have_64_bit_columns():
    basis = hg.HermiteBasis(30, 14)
    state = np.bincount([29] * 10 + [20] * 3 + [3], minlength=30)
    row = basis.index(state)
    found = Assembler(mode_terms(hg.adag(20) * a(29), 30, 14), basis).rows(row, row + 1)
    state[[20, 29]] += -1, 1
    assert found.indices.tolist() == [basis.index(state)]
    assert found.indices[0] > 2**32
    assert found.data[0] == pytest.approx(33**0.5)


def test_the_dense_route_agrees():
    x, y, z = map(RealPolynomial.variable, range(3))
    found = multiplication_matrix(x**5 * y - 2 * y**2 * z**3 + z + 1, hg.HermiteBasis(3, 5))
    assert np.allclose(found, matrix(q(0) ** 5 * q(1) - 2 * q(1) ** 2 * q(2) ** 3 + q(2) + 1, 3, 5))


@pytest.mark.parametrize("build", [hg.galerkin, hg.galerkin_operator])
def test_degenerate_inputs(build):
    assert (build(q(0) ** 2 + 1, hg.HermiteBasis(2**40, 0)) @ np.ones(1)).tolist() == [pytest.approx(1.5)]
    assert (build(0, hg.HermiteBasis(2, 1)) @ np.ones(3)).tolist() == [0, 0, 0]
    with pytest.raises(hg.InputError, match="mode 2"):
        build(q(2), hg.HermiteBasis(2, 1))


def test_too_large_is_refused_before_allocating():
    tracemalloc.start()
    with pytest.raises(hg.TooLargeError, match=r"cutoff 12 on 40 modes needs 2\.1e11 basis states"):
        hg.galerkin(chain(40), hg.HermiteBasis(40, 12))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7
