"""A given cutoff, a named frame, and the generator that circuits get."""

import numpy as np
import pytest
from scipy.linalg import expm

import hgcore as hg
from hgcore import p
from support.dynamics import ensemble_moments
from support.posteriors import worst_error

START = hg.Gaussian([0.5, 0], std=0.3)


def pendulum(x):
    return [x[1], -np.sin(x[0])]


def test_a_fixed_frame_does_not_pass_over_a_second_spot():
    heat = hg.PDEProblem(
        -(p(0) ** 2), lambda x: np.exp(-(x[0] ** 2) / 2) + 0.01 * np.exp(-((x[0] - 30) ** 2) / 2), [0.1]
    )
    assert not heat.solve(cutoff=40, frame="none").converged
    assert heat.solve().mean[0, 0] == pytest.approx(30 / 101, abs=1e-3)


def test_a_fixed_frame_does_not_pass_over_an_escape():
    well = hg.SDEProblem(lambda x: x - x**3, 0.2, hg.Gaussian(-1, std=0.1), [1000.0])
    assert not well.solve(cutoff=12, frame="prior").converged


def test_a_polynomial_stands_for_a_sine_and_says_so():
    problem = hg.ODEProblem(pendulum, START, [1.0])
    result = problem.solve(1e-2, frame="affine")
    assert result.converged
    assert worst_error(result, *ensemble_moments(pendulum, START, [1.0])) < 1e-2
    framed = problem.in_frame("prior", 4)
    assert "Polynomials stand for" in " ".join(framed.notes)
    assert framed.operator() == -framed.operator().adjoint()


def test_a_driven_equation_in_a_fixed_frame():
    problem = hg.PDEProblem(
        lambda x, t: -1j * (p(0) ** 2 + x[0] ** 2) / 2 + 1j * np.cos(t) * x[0], hg.Gaussian(std=0.5**0.5), [2.0]
    )
    result = problem.solve(1e-4, cutoff=14, frame="none")
    assert result.converged
    assert result.mean[0, 0] == pytest.approx(np.sin(2), abs=1e-4)
    with pytest.raises(hg.InputError, match="at a time"):
        problem.operator("none")
    assert problem.operator("none", time=0) == -0.5j * (p(0) ** 2 + hg.q(0) ** 2) + 1j * hg.q(0)


def test_where_only_a_moving_frame_converges_an_evolution_is_a_product_of_steps():
    drift, start = lambda x: [x[0] * (1 - x[0])], hg.Gaussian(0.1, std=0.002)
    framed = hg.ODEProblem(drift, start, [4.0]).in_frame(max_seconds=8)
    basis = hg.HermiteBasis(1, framed.cutoff)
    state = framed.initial_state(basis)
    for time in (np.arange(40) + 0.5) / 10:
        state = expm(0.1 * hg.galerkin(framed.at(time).operator(), basis).toarray()) @ state
    [x] = framed.at(4).coordinates().values()
    mean, std = ensemble_moments(drift, start, [4.0])
    assert framed.frame == "moving"
    assert hg.HermiteState(basis, state).expectation(x).real == pytest.approx(mean[0, 0], abs=1e-3 * std[0, 0])


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (lambda: hg.SDEProblem(lambda x: -x, 1, [1.0], [1]), "std of 0"),
        (lambda: hg.PDEProblem(-(p(0) ** 2), hg.Gaussian(std=1), [1], source=lambda x: np.exp(-(x[0] ** 2))), "source"),
    ],
)
def test_what_has_no_single_state_is_refused(problem, cause):
    with pytest.raises(hg.InputError, match=cause):
        problem().solve(cutoff=4)
