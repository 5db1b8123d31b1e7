import math
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from scipy.stats import multivariate_normal

import hgcore as hg
from support.operators import DATA, EXAMPLES, matrix, mild_monomials
from support.posteriors import quadrature, worst_error

UNIT = hg.Gaussian([0, 0], std=1)


def single(model, value, noise, prior=UNIT):
    return hg.InverseProblem(lambda u: [model(u)], [value], prior, hg.Gaussian(std=noise))


def reference(model, value, noise, prior=UNIT):
    def potential(w):
        u = [prior.mean[j] + prior.std[j] * w[j] for j in range(prior.size)]
        return ((model(u) - value) ** 2 / noise**2 + sum(x**2 for x in w)) / 2

    mean, std, log_integral = quadrature(potential, prior.size, points=3001 if prior.size == 2 else None)
    log_evidence = log_integral - (prior.size + 1) / 2 * np.log(2 * np.pi) - np.log(noise)
    return prior.mean + prior.std * mean, prior.std * std, log_evidence


MILD = lambda u: u[0] + 0.2 * u[0] * u[1], 0.5, 1.0
BANANA = lambda u: u[1] - 0.5 * u[0] ** 2, 0.0, 0.5, hg.Gaussian([0, 0], std=[1, 2])
SMOOTH = lambda u: np.exp(u[0] / 2) + np.sin(u[1] / 2), 1.4, 0.3
WANG = lambda u: 10 * u[1] - 10 * u[0] ** 3 + 5 * u[0] ** 2 + 6 * u[0], 1.0, 1.0, hg.Gaussian([1, 0], std=1)


@pytest.mark.parametrize(
    ("case", "tolerance", "frame"),
    [
        *((MILD, 1e-5, frame) for frame in ("auto", "none", "prior", "affine", "polynomial")),
        (BANANA, 1e-4, "auto"),
        (BANANA, 1e-4, "polynomial"),
        (WANG, 1e-4, "auto"),
        (WANG, 1e-2, "polynomial"),
        (SMOOTH, 1e-4, "affine"),
        ((lambda u: np.exp(u[0] / 4) + u[1], 1.4, 1.0), 1e-3, "prior"),
        ((lambda u: u[0] * u[1], 1.5, 0.3, hg.Gaussian([1, 1], std=0.5)), 1e-3, "auto"),
        (SMOOTH, 1e-4, "auto"),
        ((lambda u: np.log(u[0]) / np.sqrt(u[1]), 1.0, 0.05, hg.Gaussian([8, 4], std=[1, 0.4])), 1e-4, "auto"),
        ((lambda u: u[0] ** 2 + 0.1 * u[0], 4.0, 0.4, hg.Gaussian(0.3, std=1)), 1e-4, "auto"),
    ],
)
def test_moments_and_evidence_match_quadrature(case, tolerance, frame):
    posterior, (mean, std, log_evidence) = single(*case).solve(tolerance, frame=frame), reference(*case)
    assert posterior.converged
    assert worst_error(posterior, mean, std) <= tolerance
    assert posterior.log_evidence == pytest.approx(log_evidence, abs=1e-3)


@pytest.mark.parametrize("case", [BANANA, WANG])
def test_a_frame_that_cannot_follow_the_ridge_says_so(case):
    posterior = single(*case).solve(1e-3, frame="prior", cutoff=32)
    assert not posterior.converged
    assert posterior.error_estimate > worst_error(posterior, *reference(*case)[:2]) > 0.1


def test_two_distant_modes_are_weighed_and_the_state_admits_to_holding_one():
    case = lambda u: u[0] ** 2, 9.0, 0.01, hg.Gaussian(0.1, std=3)
    problem, heavier = single(*case), 1 / (1 + math.exp(-(3.1**2 - 2.9**2) / 18))
    posterior, mean = problem.solve(), 3 * (2 * heavier - 1)
    assert posterior.converged
    assert worst_error(posterior, mean, math.sqrt(9 - mean**2)) < 1e-3
    assert "2 modes" in " ".join(posterior.notes)
    assert posterior.energy < 1e-4
    assert posterior.gap < 1e-4
    assert posterior.state_distance == pytest.approx(math.sqrt(2 - 2 * math.sqrt(heavier)), abs=1e-3)
    assert f"heaviest one's part alone, which has {heavier:.4f}"[:-1] in " ".join(problem.in_frame().notes)


@pytest.mark.parametrize("frame", ["auto", "affine"])
def test_a_ground_state_that_holds_one_of_two_distant_modes_is_not_believed(frame):
    problem = single(lambda u: abs(u[0]), 3.0, 0.01, hg.Gaussian(0.1, std=3))
    assert not problem.solve(cutoff=12, frame=frame).converged


def test_york_with_twelve_parameters():
    x, sx, y, sy = np.loadtxt(DATA / "york.csv", delimiter=",", skiprows=1).T[:, :, None, None]
    a, b = np.meshgrid(np.linspace(3.4, 7.6, 400), np.linspace(-0.9, -0.1, 400))
    variance = sy**2 + b**2 * sx**2
    weights = np.exp(-((y - a - b * x) ** 2 / variance + np.log(variance)).sum(axis=0) / 2 - (a**2 + b**2) / 200)
    mean = np.array([np.average(v, weights=weights) for v in (a, b)])
    std = np.sqrt([np.average((v - m) ** 2, weights=weights) for v, m in zip((a, b), mean, strict=True)])
    posterior = hg.load_problem(DATA / "york.toml").solve(1e-5)
    assert posterior.converged
    assert posterior.names[:3] == ["intercept", "slope", "x_true[0]"]
    assert (np.abs([posterior.mean[:2] - mean, posterior.std[:2] - std]) < 1e-4 * std).all()
    assert posterior.quantile("x_true[9]", 0.5) == pytest.approx(np.median(posterior.sample(4000, 0)[:, -1]), abs=0.03)


@pytest.mark.parametrize(("rows", "columns"), [(7, 3), (2, 6)])
@pytest.mark.parametrize("correlated", [False, True])
def test_linear_problems_match_the_textbook(rows, columns, correlated):
    random = np.random.default_rng(1)
    forward, data, center = random.normal(size=(rows, columns)), random.normal(size=rows), random.normal(size=columns)
    prior, noise = (np.diag(random.uniform(1, 2, n)) + 0.4 * correlated for n in (columns, rows))
    gain = prior @ forward.T @ np.linalg.inv(forward @ prior @ forward.T + noise)
    for operator in (forward, scipy.sparse.csr_array(forward)):
        gaussians = hg.Gaussian(center, covariance=prior), hg.Gaussian(covariance=noise)
        posterior = hg.InverseProblem(lambda u, operator=operator: operator @ u, data, *gaussians).solve(1e-10)
        assert posterior.converged
        assert np.allclose(posterior.mean, center + gain @ (data - forward @ center))
        assert np.allclose(posterior.covariance, prior - gain @ forward @ prior)
        assert np.allclose(posterior.std**2, np.diag(posterior.covariance))
    law = multivariate_normal(forward @ center, forward @ prior @ forward.T + noise)
    assert posterior.log_evidence == pytest.approx(law.logpdf(data))
    assert np.allclose(np.cov(posterior.sample(40_000, 0).T), posterior.covariance, atol=0.05)


def test_an_ill_conditioned_fit_keeps_its_digits():
    x = np.linspace(1000, 1010, 30)
    prior = hg.Gaussian([0, 0, 0], std=1e12)
    posterior = hg.InverseProblem(
        lambda u: u[0] + u[1] * x + u[2] * x**2, 3 - 2 * x + x**2, prior, hg.Gaussian(std=0.01)
    ).solve(1e-4)
    assert posterior.converged
    assert (abs(posterior.mean - [3, -2, 1]) < 1e-4 * posterior.std).all()


@pytest.mark.slow
def test_a_million_parameters_through_two_directions():
    size = 2**20
    v, w = np.linalg.qr(np.random.default_rng(0).normal(size=(size, 2)))[0].T
    tracemalloc.start()
    problem = single(lambda u: v @ u + 0.2 * (v @ u) * np.dot(w, u), 0.5, 1.0, hg.Gaussian(np.zeros(size), std=1))
    posterior = problem.solve(1e-6)
    means, squares = (
        [v @ posterior.mean, w @ posterior.mean],
        posterior.expectation(lambda u: [(v @ u) ** 2, (w @ u) ** 2]),
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    mean, std, log_evidence = reference(*MILD)
    assert np.allclose([means, np.sqrt(squares - np.square(means))], [mean, std], atol=1e-6, rtol=0)
    assert np.allclose(posterior.std**2, 1 + v**2 * (std[0] ** 2 - 1) + w**2 * (std[1] ** 2 - 1), atol=1e-6)
    assert posterior.log_evidence == pytest.approx(log_evidence, abs=1e-5)
    assert peak < 7e8
    assert "1,048,536 more" in str(posterior)
    operator = problem.operator("prior")
    assert (operator.modes, len(operator.terms)) == (size, len(mild_monomials().terms))


def test_a_correlated_prior_with_an_unobserved_parameter():
    covariance = np.array([[1, 0, 0.6], [0, 1, 0], [0.6, 0, 1]])
    posterior, (mean, std, _) = single(*MILD, hg.Gaussian(covariance=covariance)).solve(1e-5), reference(*MILD)
    assert worst_error(posterior, np.append(mean, 0.6 * mean[0]), np.append(std, math.hypot(0.8, 0.6 * std[0]))) < 1e-5
    x = np.linspace(-6, 6, 2001)
    assert np.trapezoid(x**2 * posterior.density(2, x), x) == pytest.approx(
        posterior.std[2] ** 2 + posterior.mean[2] ** 2, abs=1e-4
    )


def test_any_callable_is_accepted():
    def branching(u):
        return math.exp(u[0] / 2) + u[1] if u[0] > -50 else 0.0

    posterior = single(branching, 1.4, 0.5).solve(1e-3)
    assert posterior.converged
    assert worst_error(posterior, *reference(lambda u: np.exp(u[0] / 2) + u[1], 1.4, 0.5)[:2]) < 1e-3


def test_a_callable_may_fail_far_from_the_posterior():
    def limited(u):
        return [float(u[0])][int(abs(u[0]) > 8)]

    assert single(limited, 1.0, 1.0, hg.Gaussian(std=1)).solve().mean[0] == pytest.approx(0.5, abs=1e-3)


def test_a_model_that_treats_symbols_differently_is_called_with_numbers():
    posterior = single(lambda u: u[0] * (2 if isinstance(u[0], float) else 1), 1.0, 1.0, hg.Gaussian(std=1)).solve()
    assert posterior.mean[0] == pytest.approx(0.4, abs=1e-3)


def test_a_kink_is_resolved_by_quadrature_and_not_beyond_a_polynomial_potential():
    case = lambda u: abs(u[0]) + u[0], 0.1, 0.3, hg.Gaussian(0.2, std=1)
    posterior = single(*case).solve(1e-5)
    assert posterior.converged
    assert worst_error(posterior, *reference(*case)[:2]) < 1e-5
    posterior = single(*case).solve(1e-7, frame="affine", max_seconds=3)
    assert not posterior.converged
    assert worst_error(posterior, *reference(*case)[:2]) < posterior.error_estimate


def test_the_prior_frame_gives_the_papers_hamiltonian():
    operator = hg.load_problem(EXAMPLES / "mild.toml").operator("prior")
    assert np.allclose(matrix(operator, 2, 5), matrix(mild_monomials(), 2, 5))


def test_a_polynomial_frame_gives_an_operator_that_can_be_encoded():
    problem = single(*BANANA)
    operator = problem.operator("polynomial")
    assert hg.eigenstates(operator, hg.HermiteBasis(2, 16)).values[0] == pytest.approx(0, abs=1e-5)
    assert hg.verify(hg.block_encode(operator, hg.SymmetricEncoding(hg.HermiteBasis(2, 1)), "cirq"))


@pytest.mark.parametrize("frame", ["auto", "polynomial"])
def test_marginals_quantiles_expectations_and_samples_of_a_bent_density(frame):
    posterior = single(*BANANA).solve(1e-6, frame=frame)
    a, b = np.meshgrid(np.linspace(-6, 6, 1201), np.linspace(-4, 12, 1601), indexing="ij")
    weights = np.exp(-2 * (b - a**2 / 2) ** 2 - a**2 / 2 - b**2 / 8)
    marginal = weights.sum(axis=0) / weights.sum() / 0.01
    assert ("quadrature of the true density" in posterior.source) == (frame == "auto")
    assert np.allclose(posterior.density("u[1]", b[0]), marginal, atol=1e-4)
    quantiles = np.interp([0.025, 0.5, 0.975], (np.cumsum(marginal) - marginal / 2) * 0.01, b[0])
    assert np.allclose(posterior.quantile(1, [0.025, 0.5, 0.975]), quantiles, atol=2e-4)
    exact = np.average(a**2 * b, weights=weights)
    assert posterior.expectation(lambda u: u[0] ** 2 * u[1]) == pytest.approx(exact, abs=1e-4)
    draws = posterior.sample(20_000, seed=0)
    assert np.mean(draws[:, 0] ** 2 * draws[:, 1]) == pytest.approx(exact, abs=0.08)
    assert posterior.to_arviz(500, seed=0).posterior["u"].shape == (1, 500, 2)


def test_a_certificate_needs_a_proven_gap_and_holds():
    posterior = hg.StationaryProblem(lambda x: x[0] ** 2 + x[0] ** 4, 1).solve(cutoff=16, frame="none")
    x = np.linspace(-8, 8, 4001)
    exact = np.exp(-(x**2 + x**4) / 2)
    exact /= np.trapezoid(exact**2, x) ** 0.5
    assert 1e-4 < np.trapezoid((posterior.state(x) - exact) ** 2, x) ** 0.5 < posterior.certificate < 0.3
    assert single(*BANANA).solve().certificate is None


@pytest.mark.parametrize(
    ("potential", "size"),
    [
        (lambda x: x[0] ** 4 / 4 - x[0] ** 2 + 0.3 * x[0], 1),
        (lambda x: x[0] ** 4, 1),
        (lambda x: np.cosh(x[0]) + (x[1] - x[0] / 2) ** 2, 2),
    ],
)
def test_general_potentials(potential, size):
    posterior, (mean, std, log_integral) = (
        hg.StationaryProblem(potential, size).solve(1e-5),
        quadrature(potential, size, 9.0),
    )
    assert posterior.converged
    assert worst_error(posterior, mean, std) < 1e-5
    assert posterior.log_evidence == pytest.approx(log_integral, abs=1e-4)


@pytest.mark.parametrize(
    ("potential", "size"),
    [
        (lambda x: x[0] ** 3, 1),
        (lambda x: x[0] ** 2 - 1e-3 * x[0] ** 4, 1),
        (lambda x: np.sin(x[0]), 1),
        (lambda x: x[0] ** 2, 2),
        (lambda x: (x[0] - 0.3 * x[1]) ** 2, 2),
    ],
)
def test_a_potential_that_does_not_confine_is_refused(potential, size):
    with pytest.raises(hg.InputError, match=r"does not confine|is improper"):
        hg.StationaryProblem(potential, size).solve()


def test_the_budgets_end_the_search_and_are_named():
    problem = single(*WANG)
    assert "time budget" in " ".join(problem.solve(1e-9, frame="prior", max_seconds=0.05).notes)
    assert "memory budget" in " ".join(problem.solve(1e-9, frame="prior", max_memory=0.001).notes)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: hg.InverseProblem(lambda u: u, [1.0], UNIT, hg.Gaussian(std=1)), "returns 2 value"),
        (lambda: hg.InverseProblem(lambda u: u, [1.0, np.nan], UNIT, UNIT), "NaN"),
        (lambda: hg.InverseProblem(lambda u: u[:1], [1.0], UNIT, UNIT), "noise has 2"),
        (lambda: single(lambda u: u[2], 0, 1), "fails on a vector of 2"),
        (lambda: single(lambda u: np.ones(3) @ u, 0, 1), "shape"),
        (lambda: single(lambda u: 1j * u[0], 0, 1), "real numbers"),
        (lambda: single(lambda u: np.sqrt(-1 - u[0] ** 2), 0, 1).solve(), "undefined"),
        (lambda: single(*MILD).solve(-1), "tolerance"),
        (lambda: single(*MILD).solve(cutoff=-1), "cutoff"),
        (lambda: single(*MILD).solve(frame="laplace"), "frame"),
        (lambda: single(*MILD).solve().quantile("c", 0.5), "variable"),
    ],
)
def test_bad_input_is_named(attempt, cause):
    with pytest.raises(hg.InputError, match=cause):
        attempt()
