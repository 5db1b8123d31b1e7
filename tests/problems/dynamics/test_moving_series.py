"""The compiled series, against clouds of points and SciPy's integrators."""

from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hgcore as hg
from hgcore._deadline import OutOfTimeError, deadline
from hgcore.problems.dynamics.moving._explicit import DormandPrince
from hgcore.problems.dynamics.moving._hierarchy import Hierarchy, expansion
from hgcore.problems.dynamics.moving._ladders import Ladders
from support.dynamics import flow_of


def lorenz(x, t):
    return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]


def driven(x, t):
    return [x[1] + np.cos(t) * x[0] * x[1], -x[0] - 0.3 * x[0] ** 3 + 0.1 * x[0] * x[1] ** 2]


def hierarchy_of(drift, noise, size, cutoff):
    flow = flow_of(drift, noise, hg.Gaussian(np.ones(size), std=0.2))
    coefficients = expansion(flow.drift, flow.diffusion, flow.initial, np.ones(size), cutoff)
    return Hierarchy(coefficients, flow.initial, cutoff)


def quasi_moments(points, ladders, *, as_state=False):
    """The means of the Hermite polynomials of the points' own Gaussian, by their recurrence."""
    mean = points.mean(axis=1)
    apart = points - mean[:, None]
    covariance = apart @ apart.T / points.shape[1]

    @cache
    def hermite(one):
        if not one:
            return np.ones(points.shape[1])
        first, rest = one[0], one[1:]
        paired = sum(covariance[first, j] * hermite(rest[:k] + rest[k + 1 :]) for k, j in enumerate(rest))
        return apart[first] * hermite(rest) - paired

    def entry(one):
        if as_state and len(one) in (1, 2):
            return mean[one] if len(one) == 1 else covariance[one]
        return hermite(one).mean()

    return np.array([entry(tuple(np.repeat(range(len(points)), row))) for row in ladders.basis.occupations])


@pytest.mark.parametrize(
    ("drift", "noise", "size", "degree"),
    [
        (lambda x, t: [x[0] - x[0] ** 4], lambda x: [0.5 * x[0] ** 2], 1, 4),
        (driven, lambda x: [0.3 + 0.2 * x[1], x[0] * x[1]], 2, 3),
        (lorenz, lambda x: [1 + 0 * x[0], 0.5 * x[2], 0 * x[0]], 3, 2),
        (lambda x, t: [x[j - 1] * x[j - 2] - x[j] for j in range(5)], lambda x: 0.3 * x, 5, 2),
    ],
)
def test_the_rates_are_those_of_a_cloud_of_points(drift, noise, size, degree):
    hierarchy, time = hierarchy_of(drift, noise, size, 7), 0.7
    random, ladders = np.random.default_rng(0), hierarchy.ladders
    points = 0.3 + (np.eye(size) + 0.3) @ random.exponential(0.4, (size, 30))
    # An imaginary step of time gives the derivative without a difference. Kicks both ways stand for the noise.
    step = 1e-8j
    moved, kicks = points + step * np.array(drift(points, time)), np.sqrt(step * size) * np.array(noise(points))
    later = np.hstack([moved + sign * kicks * axis[:, None] for axis in np.eye(size) for sign in (1, -1)])
    expected = quasi_moments(later, ladders, as_state=True).imag / step.imag
    found = hierarchy.rates(time, quasi_moments(points, ladders, as_state=True))
    # Higher degrees feel the quasi-moments that the cutoff drops.
    exact = ladders.count(8 - degree)
    assert found[:exact] == pytest.approx(expected[:exact], rel=1e-6, abs=1e-6)


def test_a_substitution_gives_the_quasi_moments_of_the_mapped_points():
    random, ladders = np.random.default_rng(0), Ladders(3, 6)
    points, matrix = random.exponential(size=(3, 20)), random.normal(size=(3, 3))
    found = ladders.substituted(quasi_moments(points, ladders), matrix)
    assert found == pytest.approx(quasi_moments(matrix @ points, ladders), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(("drift", "size"), [(lorenz, 3), (driven, 2)])
def test_explicit_steps_and_their_interpolants_agree_with_another_integrator(drift, size):
    hierarchy = hierarchy_of(drift, 0.2, size, 4)
    exact = solve_ivp(hierarchy.rates, (0, 0.2), hierarchy.first, "DOP853", dense_output=True, rtol=1e-12, atol=1e-13)
    method, time, state, length = DormandPrince(hierarchy), 0.0, hierarchy.first, 1.0
    while time < 0.2:
        step = method.step(time, state, length, 0.2, np.full(len(state), 1e-10))
        inside = 0.6 * time + 0.4 * step.time
        assert method.piece(time, state, step.time)(inside) == pytest.approx(exact.sol(inside), abs=1e-7)
        time, state, length = step.time, step.state, step.next_length
    assert time == 0.2
    assert state == pytest.approx(exact.y[:, -1], abs=1e-7)


def test_a_step_shows_the_fastest_rate():
    # The mean starts at rest, and the variance relaxes at twice the drift's rate.
    hierarchy = hierarchy_of(lambda x: 50 * (1 - x), 1.0, 1, 2)
    step = DormandPrince(hierarchy).step(0.0, hierarchy.first, 0.01, 1.0, np.ones(3))
    assert step.stiffness == pytest.approx(100 * step.time)


def test_no_step_is_taken_from_a_state_that_is_not_finite():
    hierarchy = hierarchy_of(lambda x: -(x**3), 1.0, 1, 4)
    assert DormandPrince(hierarchy).step(1.0, np.full(5, np.inf), 0.1, 2.0, np.ones(5)) is None


@pytest.mark.parametrize(("drift", "size"), [(lorenz, 3), (driven, 2)])
def test_steps_end_with_the_time_budget(drift, size):
    hierarchy = hierarchy_of(drift, 0.2, size, 4)
    with deadline(-1), pytest.raises(OutOfTimeError):
        DormandPrince(hierarchy).step(0.0, hierarchy.first, 0.01, 1.0, np.ones(len(hierarchy.first)))
