"""The Hermite state beside each result, and the polynomial Hamiltonian that circuits get."""

import math
import re

import numpy as np
import pytest
from scipy import stats

import hgcore as hg
from hgcore.problems.posterior._moments import Nodes
from hgcore.problems.posterior._potential import fit_potential
from support.operators import DATA, EXAMPLES
from support.posteriors import quadrature, worst_error

X = np.linspace(0.5, 4, 12)
Y = 2 * np.exp(-0.7 * X) + 0.05 * np.sin(7 * X)


def decay():
    """The amplitude is eliminated, and the rate is free."""
    prior = hg.Gaussian([1.5, 0.5], std=[1, 0.4])
    return hg.InverseProblem(lambda u: u[0] * np.exp(-u[1] * X), Y, prior, hg.Gaussian(std=0.1))


def decay_moments():
    def potential(w):
        a, b = 2 + 0.25 * w[0], 0.7 + 0.1 * w[1]
        misfit = sum((a * np.exp(-b * x) - y) ** 2 for x, y in zip(X, Y, strict=True)) / 0.01
        return (misfit + (a - 1.5) ** 2 + (b - 0.5) ** 2 / 0.16) / 2

    mean, std, _ = quadrature(potential, 2, points=401)
    return [2, 0.7] + mean * [0.25, 0.1], std * [0.25, 0.1]


def stated_error(notes):
    return float(re.search(r"root density is (\S+) from", " ".join(notes))[1])


def test_the_operator_of_a_fit_has_its_state_and_its_means():
    problem = decay()
    posterior, framed, (mean, std) = problem.solve(), problem.in_frame(), decay_moments()
    assert posterior.state.basis.modes == 2
    assert posterior.state_distance < 1e-3
    assert abs(posterior.state.expectation(problem.operator())) < 1e-3
    levels = hg.eigenstates(problem.operator(), posterior.state.basis, 2)
    distance = math.sqrt(2 - 2 * abs(np.vdot(levels.vectors[:, 0], posterior.state.coefficients)))
    assert distance < 1.5 * (stated_error(framed.notes) + posterior.state_distance) < 5e-3
    assert levels.values[1] == pytest.approx(posterior.gap, rel=0.02)
    found = [levels.state(0).expectation(x).real for x in problem.coordinates().values()]
    assert (abs(found - mean) < 3e-3 * std).all()


@pytest.mark.parametrize("frame", ["auto", "affine", "polynomial"])
def test_a_given_cutoff_gives_the_ground_state_and_its_true_error(frame):
    problem = decay()
    rough, fine = (problem.solve(1e-3, cutoff=cutoff, frame=frame) for cutoff in (1, 14))
    assert (rough.cutoff, fine.cutoff) == (1, 14)
    assert "ground state" in fine.source
    assert rough.error_estimate >= 0.99 * worst_error(rough, *decay_moments()) > 1e-3
    assert fine.converged
    assert worst_error(fine, *decay_moments()) < 1e-3


@pytest.mark.parametrize("cutoff", [4, 16, 30])
def test_the_distance_of_a_ground_state_is_that_from_the_true_root(cutoff):
    posterior = hg.StationaryProblem(lambda x: x[0] ** 2 + x[0] ** 4, 1).solve(cutoff=cutoff, frame="none")
    x = np.linspace(-12, 12, 6001)
    exact = np.exp(-(x**2 + x**4) / 2)
    exact /= np.trapezoid(exact**2, x) ** 0.5
    distance = np.trapezoid((posterior.state(x) - exact) ** 2, x) ** 0.5
    assert posterior.state_distance == pytest.approx(distance, rel=0.05)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
def test_the_distance_and_energy_of_a_projected_state_are_true(tolerance):
    def potential(x):
        return x[0] ** 2 / 2 + 0.02 * x[0] ** 4 + 0.1 * x[0] ** 3

    problem = hg.StationaryProblem(potential, 1)
    posterior = problem.solve(tolerance)
    frame = posterior._law.solution.mixture.components[0].frame
    x = np.linspace(-9, 9, 9001)
    points, log_jacobian = frame(math.sqrt(2) * x[None])
    log_root = (log_jacobian - potential(points)) / 2
    root, state = np.exp(log_root) / np.trapezoid(np.exp(2 * log_root), x) ** 0.5, posterior.state(x)
    assert posterior.state_distance == pytest.approx(np.trapezoid((state - root) ** 2, x) ** 0.5, rel=0.1)
    assert posterior.state_distance <= tolerance
    energy = np.trapezoid((np.gradient(state, x, edge_order=2) - state * np.gradient(log_root, x)) ** 2, x)
    assert posterior.energy == pytest.approx(energy, rel=0.3, abs=1e-6)


@pytest.mark.parametrize("frame", ["auto", "affine", "polynomial"])
def test_fitted_frames_take_a_bounded_parameter(frame):
    """A gamma density, which is expanded in its logarithm."""
    problem = hg.StationaryProblem(lambda x: 8 * x[0] - 11 * np.log(x[0]), 1, bounds=[(0, None)])
    posterior, law = problem.solve(1e-3, frame=frame), stats.gamma(12, scale=1 / 8)
    assert posterior.converged
    assert worst_error(posterior, law.mean(), law.std()) < 1e-3
    assert posterior.quantile(0, 0.1) == pytest.approx(law.ppf(0.1), abs=2e-3)
    framed = problem.in_frame(frame)
    state = hg.eigenstates(framed.operator(), hg.HermiteBasis(1, framed.cutoff)).state(0)
    assert state.expectation(framed.coordinates()["x[0]"]).real == pytest.approx(law.mean(), abs=3e-3)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_a_fitted_potential_confines_even_where_least_squares_would_not(size):
    """V grows only linearly, so the best quartic opens downwards."""
    random = np.random.default_rng(size)
    x = random.normal(size=(size, 6000)) * 1.2
    nodes = Nodes(x, (x**2).sum(axis=0) / 2.88, 12 * np.sqrt(1 + (x**2).sum(axis=0) / 5))
    fit = fit_potential(nodes, 1e-6, 8, is_whitened=True)
    rays = random.normal(size=(size, 5000))
    heights = np.array([fit.polynomial(r * rays / np.linalg.norm(rays, axis=0)) for r in np.geomspace(0.5, 300, 80)])
    assert fit.polynomial.degree > 2
    assert fit.error < 0.02
    assert (np.diff(heights, axis=0) > 0).all()


def test_two_near_wells_share_one_polynomial():
    problem = hg.StationaryProblem(lambda x: x[0] ** 4 / 4 - x[0] ** 2 + 0.3 * x[0], 1)
    framed = problem.in_frame()
    mean, std, _ = quadrature(lambda x: x[0] ** 4 / 4 - x[0] ** 2 + 0.3 * x[0], 1)
    state = hg.eigenstates(framed.operator(), hg.HermiteBasis(1, 60)).state(0)
    assert stated_error(framed.notes) < 0.03
    assert abs(state.expectation(framed.coordinates()["x[0]"]).real - mean[0]) < 0.03 * std[0]


def test_a_polynomial_model_keeps_its_exact_operator_at_a_given_cutoff():
    framed = hg.load_problem(EXAMPLES / "mild.toml").in_frame("auto", 4)
    assert (framed.frame, framed.operator().degree) == ("affine", 6)
    assert "replaced" not in " ".join(framed.notes)


def test_the_prior_frame_needs_no_search_in_many_directions():
    prior = hg.Gaussian(np.zeros(150), std=1)
    problem = hg.InverseProblem(lambda u: u + 0.1 * u**2, np.ones(150), prior, hg.Gaussian(std=1))
    assert problem.operator("prior").degree == 6
    with pytest.raises(hg.TooLargeError, match="150 active directions"):
        problem.solve(frame="affine")


def test_run_and_estimate_take_a_model_that_is_no_polynomial():
    (mean, std), report = decay_moments(), hg.run(decay(), error=1e-3).to_dict()
    found = [row["quantum"] for row in report["results"][0]["estimates"] if row["quantity"].startswith("mean")]
    assert (abs(found - mean) < 1e-2 * std).all()
    assert "replaced by a polynomial" in " ".join(hg.estimate(decay()).to_dict()["notes"])


def test_run_leaves_out_idle_modes():
    problem = hg.load_problem(DATA / "york.toml")
    report, posterior = hg.run(problem, error=1e-3).to_dict(), problem.solve(1e-4)
    assert "Only the first 1 of the 12 modes" in " ".join(report["notes"])
    found = [row["quantum"] for row in report["results"][0]["estimates"] if row["quantity"].startswith("mean")]
    assert (abs(found - posterior.mean[:8]) < 2 * problem.tolerance * posterior.std[:8]).all()
