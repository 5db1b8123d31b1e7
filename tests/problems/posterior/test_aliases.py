import numpy as np
import pytest
from scipy import stats

import hgcore as hg

RANDOM = np.random.default_rng(3)
STEPS = np.arange(1.0, 25)
NOISE = RANDOM.normal(0, 0.5, 24)


def period_problem(times, prior):
    data = np.sin(2 * np.pi * times / 9) + NOISE
    return hg.InverseProblem(lambda u: np.sin(2 * np.pi * times / u[0]), data, [prior], hg.Gaussian(std=0.5)), data


def by_frequency(times, data, prior):
    """On an even grid of 1/period, which resolves every alias alike, out to the 400th; the rest are near zero."""
    frequency = (np.arange(1000) + 0.5) / 1000
    likelihood = np.exp(-2 * ((np.sin(2 * np.pi * np.outer(frequency, times)) - data) ** 2).sum(axis=1))
    period = 1 / (frequency + np.arange(-400, 400)[:, None])
    weights = prior.pdf(period) * period**2 * likelihood
    rest = (prior.cdf(1 / 400) - prior.cdf(-1 / 400)) * likelihood.sum()
    mean, square = ((weights * period**k).sum() / (weights.sum() + rest) for k in (1, 2))
    return mean, np.sqrt(square - mean**2)


@pytest.mark.parametrize("prior", [stats.norm(8, 5), stats.halfnorm(scale=10)], ids=["normal", "positive"])
def test_all_the_aliases_of_a_period_count(prior):
    problem, data = period_problem(STEPS, prior)
    posterior, (mean, std) = problem.solve(1e-3), by_frequency(STEPS, data, prior)
    assert posterior.converged
    assert np.allclose([posterior.mean[0], posterior.std[0]], [mean, std], atol=1e-3 * std, rtol=0)
    assert "lower = 2 would remove them" in " ".join(posterior.notes)
    assert posterior.expectation(lambda u: u[0] ** 2) == pytest.approx(std**2 + mean**2, rel=1e-3)


def test_aliases_that_cannot_be_summed_are_not_passed_over():
    posterior = period_problem(STEPS + RANDOM.normal(0, 1e-3, 24), stats.norm(8, 5))[0].solve(max_seconds=3)
    assert not posterior.converged
    assert "aliases have no end" in " ".join(posterior.notes)


def test_a_frequency_with_a_wide_prior_has_equal_modes():
    data, prior = np.sin(0.7 * STEPS) + NOISE, stats.norm(0, 8)
    posterior = hg.InverseProblem(lambda u: np.sin(u[0] * STEPS), data, [prior], hg.Gaussian(std=0.5)).solve(1e-4)
    grid = np.linspace(-70, 70, 70_001)
    weights = prior.pdf(grid) * np.exp(-2 * ((np.sin(np.outer(grid, STEPS)) - data) ** 2).sum(axis=1))
    mean = np.average(grid, weights=weights)
    assert posterior.converged
    assert posterior.std[0] == pytest.approx(np.average((grid - mean) ** 2, weights=weights) ** 0.5, rel=1e-4)


def test_aliases_are_found_under_a_prior_that_is_standardized():
    _, data = period_problem(STEPS, stats.norm(8, 5))
    prior, noise = hg.Gaussian([8, 0], std=[5, 1]), hg.Gaussian(std=0.5)
    posterior = hg.InverseProblem(lambda u: np.sin(2 * np.pi * STEPS / u[0]), data, prior, noise).solve(1e-3)
    mean, std = by_frequency(STEPS, data, stats.norm(8, 5))
    assert posterior.converged
    assert np.allclose([posterior.mean[0], posterior.std[0]], [mean, std], atol=1e-3 * std, rtol=0)
