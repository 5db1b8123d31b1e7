import gc
import weakref

import numpy as np
import pytest
from scipy.stats import kstest, norm

import hgcore as hg
from hgcore.hermite._projection import gaussian_coefficients, project
from hgcore.hermite._state import averages

PRECISION = np.array([[1.3, 0.3, 0.0], [0.3, 0.8, 0.1], [0.0, 0.1, 1.0]])
MEAN = np.array([0.4, -0.3, 0.2])
COVARIANCE = np.linalg.inv(2 * PRECISION)


def gaussian(points):
    return np.exp(MEAN @ PRECISION @ points - (points * (PRECISION @ points)).sum(axis=0) / 2)


@pytest.fixture(scope="module")
def state():
    basis = hg.HermiteBasis(3, 24)
    return hg.HermiteState(basis, gaussian_coefficients(basis, PRECISION, PRECISION @ MEAN, 0.0))


def test_values_and_quadrature_match_the_gaussian(state):
    points = np.random.default_rng(0).normal(size=(3, 300))
    assert np.allclose(state(points.T), gaussian(points), atol=1e-8)
    assert np.allclose(project(gaussian, state.basis)[0], state.coefficients, atol=1e-12)


def test_moments(state):
    assert state.expectation(hg.q(0) * hg.q(1)) == pytest.approx(COVARIANCE[0, 1] + MEAN[0] * MEAN[1])
    assert state.expectation(hg.p(0) ** 2) == pytest.approx(PRECISION[0, 0] / 2)
    assert state.number_distribution() @ np.arange(25) == pytest.approx(state.expectation(hg.number()).real)


def test_marginals_in_a_total_degree_space(state):
    from scipy.stats import multivariate_normal

    x = np.linspace(-2, 2, 9)
    assert np.allclose(state.marginal(1)(x), norm(MEAN[1], COVARIANCE[1, 1] ** 0.5).pdf(x), atol=1e-8)
    pair, points = multivariate_normal(MEAN[[2, 0]], COVARIANCE[np.ix_([2, 0], [2, 0])]), np.column_stack([x, x**2 / 4])
    assert np.allclose(state.marginal(2, 0)(points), pair.pdf(points), atol=1e-8)


def test_samples_follow_the_density_and_repeat(state):
    draws = state.sample(4000, seed=1)
    direction = np.array([1, -1, 0.5])
    law = norm(direction @ MEAN, (direction @ COVARIANCE @ direction) ** 0.5)
    assert kstest(draws @ direction, law.cdf).pvalue > 0.01
    assert kstest(state.marginal(0).sample(4000, 2)[:, 0], norm(MEAN[0], COVARIANCE[0, 0] ** 0.5).cdf).pvalue > 0.01
    assert np.array_equal(state.sample(5, seed=3), state.sample(5, seed=3))


def test_bad_shapes_and_modes_are_refused(state):
    for attempt in (lambda: state([1, 2]), lambda: state.marginal(3), lambda: hg.HermiteState(state.basis, [1])):
        with pytest.raises(hg.InputError):
            attempt()


def test_averages_are_kept_as_long_as_their_state():
    state = hg.HermiteState(hg.HermiteBasis(1, 1), [0, 1])
    kept = weakref.ref(averages(state))
    assert kept() is averages(state)
    del state
    gc.collect()
    assert kept() is None
