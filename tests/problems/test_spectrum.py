import numpy as np
import pytest

import hgcore as hg
from hgcore import p, q


def test_henon_heiles_matches_the_published_levels():
    # The reference levels of the Matslise test suite.
    operator = (p(0) ** 2 + p(1) ** 2 + q(0) ** 2 + q(1) ** 2) / 2 + (q(0) ** 2 * q(1) - q(1) ** 3 / 3) / 80**0.5
    result = hg.SpectrumProblem(operator, 4).solve(1e-9)
    assert result.converged
    assert np.allclose(
        result.eigenvalues, [0.99859477260462, 1.99007676008316, 1.99007676008316, 2.95624298898781], atol=1e-9, rtol=0
    )


def test_the_frame_finds_a_far_and_narrow_well():
    # The quartic oscillator p² + x⁴ has 1.0603620904841829 and 3.7996730298013941.
    result = hg.SpectrumProblem(1e-8 * p(0) ** 2 + 1e16 * (q(0) - 300) ** 4, 2).solve(1e-8)
    assert result.converged
    assert result.cutoff < 70
    assert np.allclose(result.eigenvalues, [1.0603620904841829, 3.7996730298013941], rtol=1e-8)


def test_coupled_oscillators_have_their_normal_modes():
    result = hg.SpectrumProblem(
        p(0) ** 2 + p(1) ** 2 + (q(0) - 5) ** 2 + (q(1) - 5) ** 2 + 4 * (q(0) - q(1)) ** 2, 3
    ).solve(1e-8)
    assert np.allclose(result.eigenvalues, [4, 6, 8], rtol=1e-8)


def test_a_distant_second_well_is_not_missed():
    x = np.linspace(-14, 14, 700)
    distance = np.subtract.outer(x, x) + np.eye(len(x))
    kinetic = np.where(
        np.eye(len(x)), np.pi**2 / 3 / (x[1] - x[0]) ** 2, 2 * np.cos(np.pi * distance / (x[1] - x[0])) / distance**2
    )
    exact = np.linalg.eigvalsh(kinetic + np.diag((x**2 - 81) ** 2 / 200 + 0.02 * x))[:4]
    problem = hg.SpectrumProblem(p(0) ** 2 + (q(0) ** 2 - 81) ** 2 / 200 + 0.02 * q(0), 4)
    assert np.allclose(problem.solve(1e-7).eigenvalues, exact, rtol=1e-7)
    assert not problem.solve(1e-2, cutoff=20, frame="none").converged


@pytest.mark.parametrize(
    "operator", [p(0) ** 2 + q(0) ** 3, p(0) ** 2 - q(0) ** 2, 2 * hg.number() + hg.a(0) ** 8 + hg.adag(0) ** 8]
)
def test_an_operator_with_no_lowest_level_does_not_converge(operator):
    assert not hg.SpectrumProblem(operator).solve(max_seconds=1).converged


def test_a_fixed_cutoff_still_has_an_honest_estimate():
    result = hg.SpectrumProblem(p(0) ** 2 + q(0) ** 4).solve(cutoff=8, frame="none")
    assert 1e-5 < result.eigenvalues[0] - 1.0603620904841829 < result.error_estimate < 0.1


def test_the_operator_of_the_frame_has_the_same_levels():
    problem = hg.SpectrumProblem(p(0) ** 2 + 100 * (q(0) - 3) ** 2)
    assert hg.eigenstates(problem.operator(), hg.HermiteBasis(problem.modes, 6)).values[0] == pytest.approx(10)
