import numpy as np
import pytest

import hgcore as hg
from hgcore import number, p, q
from support.operators import chain


@pytest.mark.parametrize("cutoff", [3, 12])
def test_zero_and_degenerate_levels_are_found(cutoff):
    found = hg.eigenstates(2 * number(), hg.HermiteBasis(4, cutoff), 6)
    assert np.allclose(found.values, [0, 2, 2, 2, 2, 4], atol=1e-10)
    assert np.allclose(found.vectors.T @ found.vectors, np.eye(6))


@pytest.mark.parametrize("extra", [0, 0.4 * (q(0) * p(1) - q(1) * p(0))])
def test_the_iteration_matches_a_dense_solver(extra):
    operator, basis = chain(4) + extra, hg.HermiteBasis(4, 9)
    matrix, found = hg.galerkin(operator, basis).toarray(), hg.eigenstates(operator, basis, 7)
    assert np.allclose(found.values, np.linalg.eigvalsh(matrix)[:7], atol=1e-10)
    assert np.allclose(found.residuals, np.linalg.norm(matrix @ found.vectors - found.vectors * found.values, axis=0))
    assert found.residuals.max() < 1e-7


def test_a_ground_state_among_the_last_states_is_found():
    assert hg.eigenstates((number() - 9) ** 2 + 0.01 * hg.adag(0) * hg.a(0), hg.HermiteBasis(4, 10)).values[
        0
    ] == pytest.approx(0, abs=1e-9)


def test_low_levels_survive_huge_high_ones():
    # Supersymmetric: exp(-x^6/6) has energy exactly 0.
    operator = p(0) ** 2 + q(0) ** 10 - 5 * q(0) ** 4
    assert abs(hg.eigenstates(operator, hg.HermiteBasis(1, 380)).values[0]) < 1e-7


def test_refusals():
    with pytest.raises(hg.InputError, match="not Hermitian"):
        hg.eigenstates(q(0) * p(0), hg.HermiteBasis(1, 4))
    with pytest.raises(hg.InputError, match="raise the cutoff"):
        hg.eigenstates(number(), hg.HermiteBasis(1, 2), 4)
