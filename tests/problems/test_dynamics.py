import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.stats import norm

import hgcore as hg
from hgcore import p, q
from support.dynamics import ensemble_moments, monte_carlo
from support.operators import matrix
from support.posteriors import worst_error

X = np.linspace(-4, 5, 31)


@pytest.mark.parametrize("initial", [hg.Gaussian(0.5, std=0.7), lambda x: norm(0.5, 0.7).pdf(x[0])])
def test_the_heat_equation(initial):
    result = hg.PDEProblem(-(p(0) ** 2), initial, [0, 0.3, 1.0]).solve(1e-9)
    std = np.sqrt(0.49 + 2 * result.times)
    assert result.converged
    assert worst_error(result, 0.5, std[:, None]) < 1e-9
    assert np.allclose(result.solution(1.0, X), norm(0.5, std[-1]).pdf(X), atol=1e-9, rtol=0)


def test_the_harmonic_schrodinger_equation():
    result = hg.PDEProblem(-0.5j * (p(0) ** 2 + q(0) ** 2), hg.Gaussian(1.5, std=0.5), [0.7, 2.0]).solve(1e-9)
    cos, sin = np.cos(result.times)[:, None], np.sin(result.times)[:, None]
    assert result.converged
    assert worst_error(result, 1.5 * cos, np.hypot(0.5 * cos, sin)) < 1e-9


def test_given_coefficients_keep_their_phases():
    start = hg.HermiteState(hg.HermiteBasis(1, 2), [0.6, 0, 0.8j])
    result = hg.PDEProblem(-1j * hg.number(), start, [1.3]).solve(1e-9)
    h = hg.hermite_functions(2, X)
    assert np.allclose(result.solution(1.3, X), 0.6 * h[0] + 0.8j * np.exp(-2.6j) * h[2], atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    ("std", "frame"), [(0.4, "auto"), (0.4, "affine"), (0.4, "none"), (2.0, "auto"), (2.0, "none")]
)
def test_ornstein_uhlenbeck_by_both_operators(std, frame):
    result = hg.FokkerPlanckProblem(lambda x: x[0] ** 2 / 2, hg.Gaussian(1.0, std=std), [0.2, 1.5]).solve(
        1e-9, frame=frame
    )
    decay = np.exp(-result.times)[:, None]
    spread = np.sqrt(1 + (std**2 - 1) * decay**2)
    assert result.converged
    assert ("ground-state transform" in " ".join(result.notes)) == (frame == "affine")
    assert worst_error(result, decay, spread) < 1e-9
    assert np.allclose(result.density(0, 1.5, X), norm(decay[1, 0], spread[1, 0]).pdf(X), atol=1e-5)
    assert np.allclose(result.rates, [1, 2, 3])


def test_a_linear_sde_with_noise_on_one_variable():
    drift, start = np.array([[0, 1.0], [-2, -0.5]]), hg.Gaussian([1, 0], covariance=[[0.3, 0.1], [0.1, 0.2]])
    result = hg.SDEProblem(lambda x: drift @ x, [0, 0.8], start, [1.7]).solve(1e-9)
    flow, stationary = expm(1.7 * drift), solve_continuous_lyapunov(drift, -np.diag([0, 0.64]))
    assert np.allclose(result.mean[0], flow @ start.mean, atol=1e-9, rtol=0)
    assert np.allclose(
        result.covariance[0], stationary + flow @ (start.covariance - stationary) @ flow.T, atol=1e-9, rtol=0
    )


def test_the_double_well_and_its_rates():
    result = hg.FokkerPlanckProblem(lambda x: x[0] ** 4 / 4 - x[0] ** 2, hg.Gaussian(1.0, std=0.5), [0.5, 4.0]).solve(
        1e-4
    )
    x, step = np.linspace(-4.5, 4.5, 901, retstep=True)
    hops = np.exp(-np.subtract.outer(x**4 / 4 - x**2, x**4 / 4 - x**2).clip(-50, 50) / 2) * (
        np.eye(901, k=1) + np.eye(901, k=-1)
    )
    weights = expm(0.5 * (hops - np.diag(hops.sum(axis=0))) / step**2) @ norm(1, 0.5).pdf(x) * step
    assert result.converged
    assert result.mean[0, 0] == pytest.approx(weights @ x, abs=1e-4)
    assert np.allclose(result.density(0, 0.5, x), weights / step, atol=1e-3)
    assert np.allclose(result.rates, [0.3743408, 3.002057, 5.830348], rtol=2e-7)


def test_transport_keeps_the_transform_and_rotates_the_mean():
    start = hg.Gaussian([1, 0], std=0.6)
    problem = hg.FokkerPlanckProblem(lambda x: x @ x, start, [0.4], transport=lambda x: [3 * x[1], -3 * x[0]])
    result = problem.solve(1e-8)
    assert np.allclose(result.mean[0], np.exp(-0.8) * np.array([np.cos(1.2), np.sin(1.2)]), atol=1e-8)
    assert np.allclose(result.rates, [2, 2, 4])
    expected = -2 * hg.number() + 3j * (q(1) * p(0) - q(0) * p(1))
    assert np.allclose(matrix(problem.operator(), 2, 3), matrix(expected, 2, 3))


def test_a_transport_that_moves_the_stationary_density_is_named():
    with pytest.raises(hg.InputError, match=r"residual .* is -2\*x\*y"):
        hg.FokkerPlanckProblem(
            lambda x: x @ x, hg.Gaussian(std=0.5), [1], transport=lambda x: [x[1], 0], names=["x", "y"]
        )


@pytest.mark.parametrize(
    ("drift", "start", "times"),
    [
        (lambda x: [x[1], -x[0] - 0.1 * x[0] ** 3], hg.Gaussian([1, 0], std=0.5), [0.5, 2.0]),
        (lambda x: [x[0] * (1 - x[0] / 1000)], hg.Gaussian(500, std=20), [0.5, 1.0]),
        (lambda x: [x[1], -x[0] + 0.3 * (1 - x[0] ** 2) * x[1]], hg.Gaussian([1, 0], std=0.2), [1.0]),
    ],
)
def test_ensembles_match_their_trajectories(drift, start, times):
    result = hg.ODEProblem(drift, start, times).solve(1e-4)
    assert result.converged
    assert worst_error(result, *ensemble_moments(drift, start, times)) < 1e-4
    assert np.allclose(result.diagnostics["norm"], 1, atol=1e-5)


def test_the_papers_blow_up_is_not_converged():
    result = hg.ODEProblem(lambda x: [x[0] ** 2], hg.Gaussian(1.0, std=0.1), [0.1, 2.0]).solve()
    assert not result.converged
    assert 0.1 <= result.valid_until < 1
    assert "infinity" in " ".join(result.notes)
    assert result.mean[0, 0] == pytest.approx(
        ensemble_moments(lambda x: [x[0] ** 2], hg.Gaussian(1.0, std=0.1), [0.1])[0][0, 0], abs=1e-4
    )


def test_an_ensemble_followed_too_long_holds_only_at_first():
    drift, start = lambda x: [x[1], -x[0] - x[0] ** 3], hg.Gaussian([1, 0], std=0.4)
    result = hg.ODEProblem(drift, start, [0.3, 1000.0]).solve(1e-6, max_seconds=2)
    mean, std = ensemble_moments(drift, start, [0.3])
    assert not result.converged
    assert result.valid_until < 1000
    assert (abs(result.mean[0] - mean[0]) / std[0]).max() <= result.errors[0]


def test_a_negative_density_is_reported_not_fatal():
    problem = hg.FokkerPlanckProblem(lambda x: x[0] ** 4 / 4 - x[0] ** 2, hg.Gaussian(1.0, std=0.5), [0.5, 4.0])
    result = problem.solve(cutoff=20, frame="none")
    assert not result.converged
    assert result.diagnostics["negative density"].max() > 1e-3


def ring(x):
    before, after, beyond = (np.roll(x, shift, axis=0) for shift in (1, -1, -2))
    return -x + 0.2 * (before - after) + 0.05 * before * beyond - 0.02 * x * x * x


@pytest.mark.slow
def test_32_noisy_variables_agree_with_monte_carlo():
    start = hg.Gaussian(0.3 * np.cos(np.arange(32)), std=0.6)
    result = hg.SDEProblem(ring, 1.0, start, [0.5]).solve(3e-3)
    mean, std, error = monte_carlo(ring, np.ones(32), start, 0.5, 100_000)
    assert result.converged
    assert np.abs((result.mean[0] - mean) / error).max() < 4
    assert np.abs((result.std[0] - std) / error).max() < 4 / 2**0.5


def test_a_weighted_cutoff_needs_fewer_states_for_the_same_answer():
    def problem(weights):
        return hg.FokkerPlanckProblem(
            lambda x: x[0] ** 2 + 2 * x[1] ** 2 + 3 * x[2] ** 2,
            hg.Gaussian([0.8, 0.5, -0.3], std=[0.6, 0.45, 0.35]),
            [0.5],
            transport=lambda x: [x[1] * x[2], x[0] * x[2], -x[0] * x[1]],
            weights=weights,
        )

    full, weighted = problem(None).solve(cutoff=12), problem([1, 1.5, 2]).solve(cutoff=12)
    assert weighted.states[0].basis.dimension < full.states[0].basis.dimension / 2
    assert worst_error(weighted, full.mean, full.std) < min(1e-4, weighted.error_estimate)


def test_a_stiff_sde():
    result = hg.SDEProblem(
        lambda x: [-x[0], -1e5 * (x[1] - x[0])], [1, 300], hg.Gaussian([1, 1], std=[0.7, 1]), [1.0]
    ).solve(1e-6)
    exact = solve_ivp(lambda _, x: [-x[0], -1e5 * (x[1] - x[0])], (0, 1), [1, 1], "Radau", rtol=1e-10, atol=1e-12).y[
        :, -1
    ]
    assert result.converged
    assert np.allclose(result.mean[0], exact, atol=1e-6)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda g: hg.ODEProblem(lambda x: [math.sin(x[0])], g, [1]), "NumPy's functions"),
        (lambda g: hg.ODEProblem(lambda x: [x[0], 1], g, [1]), "1 value"),
        (lambda g: hg.ODEProblem(lambda x: x, g, [1, 0.5]), "increasing"),
        (lambda g: hg.ODEProblem(lambda x: x, "0", [1]), "Gaussian"),
        (lambda g: hg.ODEProblem(lambda x: x, g, [1], names=1), "list of strings"),
        (lambda g: hg.SDEProblem(lambda x: x, -1, g, [1]), "noise"),
        (lambda g: hg.FokkerPlanckProblem(lambda x: x[0] ** 3, g, [1]), "confine"),
        (lambda g: hg.PDEProblem(q(0), lambda x: 1 + 0 * x[0], [1]), "decay"),
        (lambda g: hg.PDEProblem(q(3), g, [1], names=["x"]), "mode 3"),
    ],
)
def test_bad_input_is_named(attempt, cause):
    with pytest.raises(hg.InputError, match=cause):
        attempt(hg.Gaussian(std=1))
