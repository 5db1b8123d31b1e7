import numpy as np
import pytest

import hgcore as hg
from hgcore import a, adag, number, p, q
from hgcore.hermite._galerkin import projected_terms
from hgcore.solvers._eigen import lowest
from hgcore.solvers._matrices import GalerkinMatrix
from hgcore.solvers._sectors import may_split, rest_lies_above, sectors_of
from hgcore.solvers._sweeps import sweep
from support.operators import chain

BASIS = hg.HermiteBasis(4, 9)
ROTATION = 0.4 * (q(0) * p(1) - q(1) * p(0))
RING = sum(adag(j) * a((j + 1) % 4) + adag((j + 1) % 4) * a(j) for j in range(4))
# Acts on nine bosons only, and has no diagonal: neither the first states nor the diagonal show its low level.
HIDDEN = (adag(0) ** 9 * a(1) ** 9 + adag(1) ** 9 * a(0) ** 9) * (30 / 362_880)
OPERATORS = {
    "parities": chain(4),
    "complex": chain(4) + ROTATION,
    "no symmetry": chain(4) + q([0.3, 0.2, 0.1, 0.4]) + ROTATION,
    "diagonal": 2 * number(),
    "boson number": 3 * number() + RING + 0.1 * sum(adag(j) ** 2 * a(j) ** 2 for j in range(4)),
    "filled": (number() - 8) ** 2 + 0.1 * RING,
    "hidden": 2 * number() + 0.1 * RING + HIDDEN,
    "double wells": sum(p(j) ** 2 + (q(j) ** 2 - 3) ** 2 for j in range(4)),
}


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr("hgcore.solvers._eigen._SPLIT_STATES", 0)
    monkeypatch.setattr("hgcore.solvers._preconditioner._SWEPT_STATES", 0)


def held(operator, basis=BASIS):
    return GalerkinMatrix(projected_terms(operator, basis), basis)


def check(operator, basis, counts, unit=1):
    matrix = hg.galerkin(operator, basis).toarray()
    exact = np.linalg.eigvalsh(matrix)
    for count in counts:
        found = hg.eigenstates(unit * operator, basis, count)
        assert np.allclose(found.values / unit, exact[:count], rtol=0, atol=1e-9)
        assert np.allclose(found.vectors.conj().T @ found.vectors, np.eye(count))
        assert np.allclose(matrix @ found.vectors, found.vectors * exact[:count], atol=1e-6)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("name", OPERATORS)
def test_no_level_is_missed_and_each_keeps_its_multiplicity(name):
    check(OPERATORS[name], BASIS, [1, 3, 7])


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_unit_of_energy_changes_nothing(unit):
    check(chain(4), BASIS, [2], unit)
    check(OPERATORS["no symmetry"], BASIS, [2], unit)


@pytest.mark.usefixtures("as_if_large")
def test_weighted_bases_and_many_modes():
    check(chain(4), hg.HermiteBasis(4, 13, [1, 1.2, 1.5, 2]), [1, 4])
    check(chain(35), hg.HermiteBasis(35, 2), [1, 4])


@pytest.mark.usefixtures("as_if_large")
def test_a_start_from_a_lower_cutoff_hides_no_new_level():
    operator = OPERATORS["hidden"]
    start = hg.eigenstates(operator, hg.HermiteBasis(4, 8), 3)
    exact = np.linalg.eigvalsh(hg.galerkin(operator, BASIS).toarray())[:3]
    assert exact[0] < start.values[0] - 1
    assert np.allclose(lowest(held(operator), 3, 1e-5, start).values, exact, atol=1e-6)


@pytest.mark.parametrize("name", ["parities", "complex", "boson number", "hidden"])
def test_the_rest_passes_only_below_its_lowest_level(name):
    matrix = held(OPERATORS[name])
    sectors = sectors_of(matrix, np.arange(matrix.size) == 0)
    rest = np.setdiff1d(np.arange(matrix.size), sectors.states)
    whole = hg.galerkin(OPERATORS[name], BASIS).toarray()
    assert not whole[np.ix_(rest, sectors.states)].any()
    level = np.linalg.eigvalsh(whole[np.ix_(rest, rest)])[0]
    assert rest_lies_above(matrix, sectors, level - 0.1)
    assert not any(rest_lies_above(matrix, sectors, level + excess) for excess in (1e-9, 1e-3, 1, 100))


def test_an_operator_that_joins_all_states_is_not_split():
    matrix = held(OPERATORS["no symmetry"])
    assert not may_split(matrix.terms, 4)
    assert sectors_of(matrix, np.arange(matrix.size) == 0) is None
    assert may_split(held(chain(4) + q(0)).terms, 4)


@pytest.mark.parametrize("lower", [True, False])
def test_a_sweep_solves_with_a_triangle(lower):
    matrix = hg.galerkin(OPERATORS["no symmetry"], hg.HermiteBasis(4, 4))
    pivots, vector = matrix.diagonal().real + 1, np.exp(1j * np.arange(70))
    triangle = np.diag(pivots) + (np.tril(matrix.toarray(), -1) if lower else np.triu(matrix.toarray(), 1))
    triangle[:25] = np.eye(70)[:25]
    solved = vector.copy()
    sweep([matrix[:20], matrix[20:50], matrix[50:]], pivots, solved, lower=lower, first=25)
    assert np.allclose(triangle @ solved, vector)
