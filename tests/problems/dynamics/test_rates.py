"""Relaxation rates against closed forms, and their error estimates against the true errors."""

import numpy as np
import pytest
from scipy.integrate import quad

import hgcore as hg
from hgcore.problems.dynamics.reversible._rates import relaxation_rates
from support.dynamics import flow_of

ROOT_2 = 2**0.5
# Of V = x⁴/4 - x², by finite differences with extrapolation.
DOUBLE_WELL = np.array([0.3743408, 3.002057, 5.830348])


def rates_of(drift, noise, size, count=3):
    return relaxation_rates(flow_of(drift, noise, size), count)


def assert_honest(rates, expected, most, slack=3e-7):
    assert np.abs(rates.values / expected - 1).max() <= rates.error + slack
    assert rates.error < most


def test_a_linear_drift_has_the_sums_of_its_eigenvalues():
    matrix = np.diag(-np.linspace(2.5, 9, 60))
    matrix[:2, :2] = [[-1, 5], [-5, -1]]
    assert_honest(rates_of(lambda x: matrix @ x, 1.0, 60, 6), [1, 1, 2, 2, 2, matrix[2, 2] * -1], 1e-12, 1e-14)


@pytest.mark.parametrize(
    ("drift", "noise", "expected"),
    [
        (lambda x: 1 - x, lambda x: 0.8 * np.sqrt(x), [1, 2, 3]),
        (lambda x: 1 - 2 * x, lambda x: np.sqrt(x * (1 - x)), [2, 5, 9]),
        (lambda x: 2 * (x - 50) - (x - 50) ** 3, ROOT_2, DOUBLE_WELL),
        (lambda x: 2 * x - 1e18 * x**3, 1e-9 * ROOT_2, DOUBLE_WELL),
    ],
    ids=["Laguerre", "Jacobi", "far", "small"],
)
def test_one_variable(drift, noise, expected):
    assert_honest(rates_of(drift, noise, 1), expected, 1e-7)


@pytest.mark.parametrize("barrier", [20, 35])
def test_a_rare_escape_keeps_its_digits(barrier):
    well, wall = (quad(lambda x, s=s: np.exp(s * barrier * (x * x - 1) ** 2), 0, s * -0.5 + 1.5)[0] for s in (-1, 1))
    assert_honest(rates_of(lambda x: -4 * barrier * x * (x * x - 1), ROOT_2, 1, 1), 1 / well / wall, 1e-4)


def test_a_rate_below_rounding_is_said_to_be():
    rates = rates_of(lambda x: -400 * x * (x * x - 1), ROOT_2, 1)
    assert rates.values[0] < 1e-20
    assert rates.error >= 1
    assert "below rounding" in rates.notes[0]


def test_a_distant_high_well_sets_the_slowest_rate():
    def potential(x):
        return x**2 / 2 - 40 * np.exp(-((x - 12) ** 2))

    rates = rates_of(lambda x: -x - 80 * (x - 12) * np.exp(-((x - 12) ** 2)), ROOT_2, 1, 2)
    well, wall = (
        quad(lambda x: np.exp(40 - potential(x)), 10.4, 14)[0],
        quad(lambda x: np.exp(potential(x) - 40), 5, 11.8),
    )
    assert_honest(rates, [1 / well / wall[0], 1], 1e-4, 1e-5)


def test_a_continuous_spectrum_is_not_claimed():
    assert_honest(rates_of(lambda x: np.where(x > 0, -1, 1), ROOT_2, 1), [0.25] * 3, np.inf)


def test_independent_groups_add():
    rates = rates_of(lambda x: [2 * x[0] - x[0] ** 3, 2 * x[1] - x[1] ** 3, -0.6 * x[2]], ROOT_2, 3, 4)
    assert_honest(rates, [DOUBLE_WELL[0], DOUBLE_WELL[0], 0.6, 2 * DOUBLE_WELL[0]], 1e-7)


@pytest.mark.slow
def test_two_coupled_variables():
    def drift(x):
        a, b = x[0] + x[1], x[0] - x[1]
        return [(2 * a - a**3 - b) / 2, (2 * a - a**3 + b) / 2]

    assert_honest(rates_of(drift, 1.0, 2), [DOUBLE_WELL[0], 1, 1 + DOUBLE_WELL[0]], 1e-3)


@pytest.mark.slow
def test_a_drift_without_a_potential():
    """The generator is triangular, so its rates are sums."""
    rates = rates_of(lambda x: [2 * x[0] - x[0] ** 3, np.sin(x[0]) - x[1]], ROOT_2, 2)
    assert_honest(rates, [DOUBLE_WELL[0], 1, 1 + DOUBLE_WELL[0]], 1e-2)


@pytest.mark.slow
def test_a_far_attractor_without_a_potential_is_not_missed():
    """One basis cannot resolve both, so the honest answers are a refusal and a large error; near 0, the rates are 1."""
    try:
        rates = rates_of(lambda x: [-x[0] * (x[0] - 20) * (x[0] - 30) / 600, np.sin(x[0]) - x[1]], 0.5, 2)
    except hg.ConvergenceError:
        rates = None
    assert rates is None or rates.error >= 0.5 or rates.values[0] < 1e-6


@pytest.mark.slow
def test_four_coupled_variables():
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]

    def drift(x):
        y = turn @ x
        return turn.T @ (-np.array([1, 1.3, 1.7, 2.5]) * y - np.array([0, 0, 0, 0.05]) * y**3)

    assert_honest(rates_of(drift, ROOT_2, 4), [1, 1.3, 1.7], 1e-5)


@pytest.mark.slow
def test_a_transport_in_one_group_keeps_its_potential():
    """A turn about the axis of a round well changes only the imaginary parts."""

    def potential(x):
        return (x[0] ** 2 + x[1] ** 2) ** 2 / 4 + 5 * x[2] ** 2

    start = hg.Gaussian([0, 0, 0], std=0.3)
    still = hg.FokkerPlanckProblem(potential, start, [1]).relaxation_rates()
    turning = hg.FokkerPlanckProblem(potential, start, [1], transport=lambda x: [x[1], -x[0], 0]).relaxation_rates()
    assert np.abs(turning[0] / still[0] - 1).max() < still[1] + turning[1] < 1e-2


def test_flows_without_rates_are_refused():
    with pytest.raises(hg.InputError, match="time"):
        rates_of(lambda x, t: np.sin(t) - x, 1.0, 1)
    for drift in (lambda x: x, lambda x: x**3 - x):
        with pytest.raises(hg.ConvergenceError, match="does not confine"):
            rates_of(drift, 1.0, 1)
    with pytest.raises(hg.ConvergenceError, match="coupled"):
        rates_of(lambda x: -x * (x @ x), 1.0, 30)
