"""Converted operators against each framework's own matrices."""

import operator
from fractions import Fraction

import numpy as np
import pennylane as qp
import pytest

import hgcore as hg
from support.operators import encoding

BASIS = hg.HermiteBasis(2, 3)
LEVELS = 8  # of each mode: no word here takes a state of the basis past them
ROWS = BASIS.occupations.astype(int) @ [LEVELS, 1]
# The keys are out of order, and no two of these words commute.
WORDS = [
    qp.BoseWord({(1, 0): "+", (0, 0): "-"}),
    qp.BoseWord({(2, 1): "+", (0, 1): "-", (1, 0): "+", (3, 1): "+"}),
    qp.BoseWord({(0, 0): "-", (1, 0): "-", (2, 0): "+"}),
    qp.BoseWord({}),
]
SENTENCE = qp.BoseSentence(dict(zip(WORDS, [0.5, 1j, qp.numpy.array(-2.0), 3], strict=True)))


def assert_same(converted, matrix):
    assert np.allclose(hg.galerkin(converted, BASIS).toarray(), matrix[np.ix_(ROWS, ROWS)], rtol=0, atol=1e-10)


def assert_refused(foreign):
    uses = [hg.Polynomial, lambda x: hg.galerkin(x, BASIS), lambda x: hg.block_encode(x, encoding(2, 1))]
    uses += [hg.q(0).commutator, lambda x: hg.evolve(x, encoding(2, 1), 1), lambda x: hg.eigenstates(x, BASIS)]
    for use in uses:
        with pytest.raises(hg.InputError, match="as_operator"):
            use(foreign)
    for combine in (operator.add, operator.sub, operator.mul, operator.truediv):
        with pytest.raises(hg.InputError, match="as_operator"):
            combine(hg.q(0), foreign)


@pytest.mark.parametrize("given", [*WORDS, SENTENCE], ids=range(5))
def test_pennylanes_words_and_sentences_match_its_binary_mapping(given):
    # That mapping gives each mode three wires, the least significant first.
    matrix = qp.binary_mapping(given, n_states=LEVELS, ps=True).to_mat(wire_order=[2, 1, 0, 5, 4, 3])
    assert_same(hg.as_operator(given), matrix)
    assert_refused(given)


@pytest.mark.slow
@pytest.mark.parametrize("hbar", [1, 2, 0.3])
def test_openfermions_operators_match_its_sparse_matrices(hbar):
    import openfermion as of

    bosons = of.BosonOperator("0 0^ 1", 0.5j) + of.BosonOperator("1 0^ 1^ 1^", -2) + of.BosonOperator("", 3)
    quadratures = of.QuadOperator("p0 q0 q1", 1 + 2j) + of.QuadOperator("q1 p1 p1 q1") + of.QuadOperator("p1") + 0.5
    for given in (bosons, quadratures, of.bose_hubbard(2, 1, 0.7, 1.3, 0.2)):
        assert_same(hg.as_operator(given, hbar=hbar), of.get_sparse_operator(given, trunc=LEVELS, hbar=hbar).toarray())
        assert_refused(given)
    assert hg.as_operator(of.get_boson_operator(quadratures)) == hg.as_operator(quadratures)


@pytest.mark.slow
def test_openfermions_symbolic_coefficients_must_be_numbers_and_its_fermions_are_refused():
    import openfermion as of
    import sympy

    assert hg.as_operator(of.BosonOperator("3^", sympy.sqrt(2) * sympy.I)) == 2**0.5 * 1j * hg.adag(3)
    with pytest.raises(hg.InputError, match="not omega"):
        hg.as_operator(of.BosonOperator("0^", sympy.Symbol("omega")))
    with pytest.raises(hg.InputError, match="not a FermionOperator"):
        hg.as_operator(of.FermionOperator("0^ 0"))


def test_numbers_and_polynomials_pass_through():
    polynomial = hg.q(0) ** 2
    assert hg.as_operator(polynomial) is polynomial
    assert hg.as_operator(Fraction(1, 4)).terms == hg.as_operator(np.array(0.25)).terms == {(): 0.25}
    assert not hg.as_operator(qp.BoseSentence({})).terms


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (qp.FermiWord({(0, 0): "+"}), "not a FermiWord"),
        ({(0, 0): "+"}, "not a dict"),
        (qp.BoseWord({(0, 0): "x"}), "one of"),
        (qp.BoseWord({(0, (1, 2)): "+"}), "a mode of a BoseWord"),
        (qp.BoseWord({(0, -1): "+"}), "a mode of a BoseWord"),
        (qp.BoseSentence({WORDS[0]: np.nan}), "finite"),
        (qp.BoseSentence({"b": 1}), "must be BoseWords"),
    ],
    ids=range(7),
)
def test_what_is_no_bosonic_operator_is_refused(given, message):
    with pytest.raises(hg.InputError, match=message):
        hg.as_operator(given)


def test_hbar_must_be_positive():
    with pytest.raises(hg.InputError, match="hbar"):
        hg.as_operator(1, hbar=0)
