import numpy as np
import pytest
from scipy.linalg import expm

import hgcore as hg
from hgcore import p, q
from hgcore.hermite._galerkin import projected_terms
from hgcore.solvers._krylov import propagate
from hgcore.solvers._matrices import GalerkinMatrix


class Counting(GalerkinMatrix):
    products = 0

    def __matmul__(self, vectors):
        self.products += 1
        return super().__matmul__(vectors)


def evolved(operator, basis, times):
    matrix, start = Counting(projected_terms(operator, basis), basis), np.cos(np.arange(basis.dimension))
    found = list(propagate(matrix, start, times, 1e-10))
    exact = [expm(time * hg.galerkin(operator, basis).toarray()) @ start for time in times]
    return np.abs(np.subtract(found, exact)).max(), matrix.products


@pytest.mark.parametrize("operator", [-1j * (p(0) ** 2 + q(0) ** 2 * q(1) ** 2), -(p(0) ** 2) + 1j * p(1) * q(0)])
def test_it_matches_the_exponential(operator, monkeypatch):
    monkeypatch.setattr("hgcore.solvers._krylov._SQUARED_STATES", 0)
    assert evolved(operator, hg.HermiteBasis(2, 12), [0, 0.3, 2.0])[0] < 1e-8


def test_a_stiff_operator_takes_few_products(monkeypatch):
    monkeypatch.setattr("hgcore.solvers._krylov._SQUARED_STATES", 0)
    operator = -(p(0) ** 2) - q(0) ** 6 + 1 + 0.5j * p(0)
    error, products = evolved(operator, hg.HermiteBasis(1, 120), [0.01, 5.0])
    assert error < 1e-8
    assert products < 500  # an explicit method needs about ‖L‖ t = 5e7


def test_ten_thousand_turns_take_few_products():
    """A rotation of the plane by an odd multiple of π multiplies each state by its parity."""
    basis = hg.HermiteBasis(2, 24)
    matrix = Counting(projected_terms(1j * (q(0) * p(1) - q(1) * p(0)), basis), basis)
    start = np.cos(np.arange(basis.dimension))
    [found] = propagate(matrix, start, [20_001 * np.pi], 1e-8)
    assert np.abs(found - start * (-1) ** basis.occupations.sum(axis=1)).max() < 1e-8
    assert matrix.products < 100


def test_an_explosion_is_reported():
    with pytest.raises(hg.ConvergenceError, match="unstable"):
        evolved(q(0) ** 4, hg.HermiteBasis(1, 40), [1.0])
