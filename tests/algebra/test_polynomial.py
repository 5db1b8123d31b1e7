import numpy as np
import pytest
from hypothesis import given

import hgcore as hg
from hgcore import a, adag, number, p, q
from hgcore._deadline import OutOfTimeError, deadline
from support.operators import Kronecker, build, build_matrix, matrix, mild_misfit, mild_monomials, recipes

SPACE, BASIS = Kronecker(2, 7), hg.HermiteBasis(2, 2)


def agrees(operator, reference):
    return np.allclose(hg.galerkin(operator, BASIS).toarray(), SPACE.project(reference, BASIS), atol=1e-9)


@given(recipes, recipes)
def test_arithmetic_matches_matrices(first, second):
    x, y, left, right = build(first), build(second), build_matrix(first, SPACE), build_matrix(second, SPACE)
    assert agrees(x * y - y / 2 + 3, left @ right - right / 2 + 3 * SPACE.one)
    assert agrees(x.commutator(y), left @ right - right @ left)


@given(recipes)
def test_adjoint_and_normal_ordering_match_matrices(recipe):
    operator, reference = build(recipe), build_matrix(recipe, SPACE)
    assert agrees(operator.adjoint(), reference.conj().T)
    assert agrees((operator**2).normal_ordered(), reference @ reference)
    assert operator.normal_ordered() == operator
    assert operator + 1e-6 * q(0) != operator


def test_canonical_commutators():
    assert q(0).commutator(p(0)) == 1j
    assert q(0).commutator(p(1)) == 0
    assert a([1, 2j]).commutator(adag([3, 1j])) == 1
    assert number().commutator(adag(0)) == adag(0)


def test_printing_reads_as_written():
    operator = 2 * number() + 0.1 * q(0) ** 4 + q([0.6, 0.8]) ** 2 - 0.3 * p({1: 1.0})
    assert repr(operator) == "2*number() + 0.1*q(0)**4 + q({0: 0.6, 1: 0.8})**2 - 0.3*p(1)"
    assert repr((a(0) * adag(0)).normal_ordered()) == "adag(0)*a(0) + 1"
    assert "&lt;uniform" in q(hg.Vector.uniform(8))._repr_html_()


def test_gradient_and_laplacian():
    f = q([1, 2]) ** 3 + q(0) * q(1)
    assert f.gradient()[0] == 3 * q([1, 2]) ** 2 + q(1)
    assert f.gradient()[[0, 2]] == 12 * q([1, 2]) ** 2 + 2 * q(0)
    assert f.laplacian() == 30 * q([1, 2])
    with pytest.raises(hg.InputError, match="q alone"):
        p(0).gradient()


def test_structured_hamiltonian_equals_the_written_out_one():
    assert np.allclose(matrix(hg.posterior_hamiltonian(mild_misfit()), 2, 5), matrix(mild_monomials(), 2, 5))


def test_nothing_is_expanded_over_2_to_the_40_modes():
    u, v = hg.Vector.uniform(2**40), hg.Vector.product([[1, 1]] * 39 + [[1, 3]])
    hamiltonian = hg.posterior_hamiltonian((q(u) * q(v) / v.norm - 1) ** 2)
    assert hamiltonian.degree == 6
    assert len(hamiltonian.normal_ordered().terms) < 1000
    assert a(u).commutator(adag(v)) == 2**39 * 4 / 2**20


def test_numpy_numbers_work_on_either_side():
    assert np.float64(2) * q(np.int64(0)) + np.complex128(1j) == 2 * q(0) + 1j
    assert np.array([1.0, 2.0]) @ np.array([q(0), q(1)]) == q([1, 2])


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: q(-1), "mode index"),
        (lambda: q(0.5), "mode index"),
        (lambda: q([1, np.nan]), "NaN"),
        (lambda: q([[1, 2]]), "one dimension"),
        (lambda: q("x"), "numbers"),
        (lambda: q(0) ** -1, "power"),
        (lambda: q(0) ** 0.5, "power"),
        (lambda: q(0) ** 10**9, "degree"),
        (lambda: q(0) / 0, "nonzero number"),
        (lambda: q(0) / q(1), "nonzero number"),
        (lambda: q(0) * np.inf, "finite"),
        (lambda: q(0) * 1e200 * 1e200, "overflows"),
    ],
)
def test_bad_operators_are_named(attempt, cause):
    with pytest.raises(hg.HGError, match=cause):
        attempt()


def test_an_expansion_keeps_to_the_time_budget():
    operator = (q(0) + p(1)) ** 4
    with deadline(-1), pytest.raises(OutOfTimeError):
        operator.normal_ordered()
