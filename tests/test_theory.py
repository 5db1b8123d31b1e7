import numpy as np
import pytest
from hypothesis import given
from scipy.linalg import expm

import hgcore as hg
from hgcore import number, p, q, theory
from support.operators import build, matrix, recipes

LARGE = hg.HermiteBasis(1, 120)


def cut(vector, cutoff):
    return np.pad(vector[: cutoff + 1], (0, len(vector) - min(len(vector), cutoff + 1)))


def test_the_oscillator_norm_and_the_tail_bound():
    state = hg.HermiteState(LARGE, 0.8 ** np.arange(121))
    assert theory.oscillator_norm(state, 2) ** 2 == pytest.approx(1.64 / 0.36**3)
    for cutoff, s in (3, 1), (10, 4), (30, 10):
        tail = np.linalg.norm(state.coefficients[cutoff + 1 :])
        assert tail <= theory.tail_bound(cutoff, s, theory.oscillator_norm(state, s)) < 20 * tail


@given(recipes)
def test_the_operator_constant_bounds_the_operator(recipe):
    operator, basis = build(recipe), hg.HermiteBasis(2, 10)
    weights = (1.0 + basis.occupations.sum(axis=1)) ** (-operator.degree / 2)
    assert np.linalg.norm(matrix(operator, 2, 10) * weights, 2) <= theory.operator_constant(operator) * (1 + 1e-12)


@pytest.mark.parametrize("cutoff", [4, 10, 20])
def test_theorem_1_bounds_the_measured_error(cutoff):
    generator, s = -1j * (number() + 0.8 * q(0) + 0.2 * p(0) ** 2), 10
    path = [expm(time * matrix(generator, 1, 120))[:, 0] for time in np.linspace(0, 1, 11)]
    regularity = max(theory.oscillator_norm(hg.HermiteState(LARGE, state), s + 2) for state in path)
    error = np.linalg.norm(path[-1] - np.pad(expm(matrix(generator, 1, cutoff))[:, 0], (0, 120 - cutoff)))
    bound = theory.dynamics_bound(cutoff, s, 1.0, theory.operator_constant(generator), regularity)
    assert 0 < error <= bound
    assert bound < 1 or cutoff < 10


@pytest.mark.parametrize("cutoff", [6, 12, 40])
def test_theorem_2_and_its_cutoff_bound_the_measured_errors(cutoff):
    hamiltonian, s = hg.posterior_hamiltonian((q(0) - 0.5) ** 2 / 2), 12
    exact, found = (hg.eigenstates(hamiltonian, basis, 2) for basis in (LARGE, hg.HermiteBasis(1, cutoff)))
    known = (
        theory.operator_constant(hamiltonian),
        theory.oscillator_norm(hg.HermiteState(LARGE, cut(exact.vectors[:, 0], 40)), s + 2),
        3.0,
    )
    bounds = theory.statics_bounds(cutoff, s, *known)
    assert -1e-12 <= found.values[0] <= bounds.energy
    assert np.linalg.norm(np.pad(found.vectors[:, 0], (0, 120 - cutoff)) - exact.vectors[:, 0]) <= bounds.state_error
    assert found.values[1] - found.values[0] >= bounds.gap
    enough = theory.cutoff_for_accuracy(0.01, s, *known)
    assert (
        theory.statics_bounds(enough, s, *known).state_error
        <= 0.01
        < 2.1 * theory.statics_bounds(enough - 2, s, *known).state_error
    )


@pytest.mark.parametrize(
    ("misfit", "modes", "beta"),
    [
        (q(0) ** 4 / 4 - 0.6 * q(0) ** 2, 1, 1.2),
        (0.1 * (q([1, 2]) - 1) ** 4 + 0.05 * q(0) ** 4 - 0.5 * q(0) * q(1), 2, None),
    ],
)
def test_the_hessian_bound_is_below_the_gap_along_the_path(misfit, modes, beta):
    for tau in (0.3, 1.0):
        bound = theory.hessian_gap_bound(misfit, tau)
        levels = hg.eigenstates(hg.posterior_hamiltonian(tau * misfit), hg.HermiteBasis(modes, 26), 2).values
        assert 0 < bound <= levels[1] - levels[0]
        assert beta is None or bound == pytest.approx(2 - beta * tau)


@pytest.mark.parametrize("misfit", [(q(0) ** 2 - 2) ** 2, (q(0) * q(1)) ** 2, q(0) ** 3])
def test_no_bound_is_claimed_where_the_potential_is_not_convex(misfit):
    assert theory.hessian_gap_bound(misfit) is None
