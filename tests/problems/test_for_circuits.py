"""The forms in which circuits evolve a noisy flow."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import hgcore as hg


def matrix_of(framed, operator=None):
    basis = hg.HermiteBasis(framed.modes, framed.cutoff)
    return basis, hg.galerkin(framed.operator() if operator is None else operator, basis).toarray()


def test_a_gradient_drift_relaxes_to_its_stationary_mean_with_no_shift():
    problem = hg.SDEProblem(lambda x: [0.4 + x[0] - x[0] ** 3], 1.1, hg.Gaussian(-0.5, std=0.4), [60])
    framed = problem.for_circuits(None, 30, 1)
    basis, matrix = matrix_of(framed)
    assert np.abs(matrix - matrix.T).max() < 1e-10 and abs(np.linalg.eigvalsh(matrix)[-1]) < 1e-5

    def moment(power):
        return quad(lambda x: x**power * np.exp(2 * (0.4 * x + x**2 / 2 - x**4 / 4) / 1.21), -6, 6)[0]

    state = hg.HermiteState(basis, expm(60 * matrix) @ framed.initial_state(basis))
    assert framed.moments(state)[0][0] == pytest.approx(moment(1) / moment(0), abs=1e-4)


def test_the_factors_of_a_coupled_linear_flow_give_its_generator():
    start = hg.Gaussian([0.3, 0], std=0.4)
    problem = hg.SDEProblem(lambda x: [1 - 2 * x[0] + 0.25 * x[1], x[0] - 3 * x[1]], [1, 2], start, [1])
    framed = problem.for_circuits(None, 3, 1)
    squares = sum(row.adjoint() * row for row in framed.factors())
    assert np.abs(matrix_of(framed, squares)[1] + matrix_of(framed)[1]).max() < 1e-10


def test_a_drift_with_a_curl_has_no_factors():
    problem = hg.SDEProblem(lambda x: [x[1] - x[0], -x[0] - x[1]], 1, hg.Gaussian([0.3, 0], std=0.4), [1])
    assert problem.for_circuits(None, 3, 1).factors() == ()


def test_the_hooks_and_a_named_frame_are_not_changed():
    problem = hg.FokkerPlanckProblem(lambda x: x[0] ** 4 / 4, hg.Gaussian(0.5, std=0.4), [1], weights=[2])
    assert problem.for_circuits(None, 8, 1).factors()
    assert problem.for_circuits("none", 8, 1).operator() == problem.operator("none")
    assert problem.in_frame("none", 8).in_frame(cutoff=4).cutoff_weights == (2,)
