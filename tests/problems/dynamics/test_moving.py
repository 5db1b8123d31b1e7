import json
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import hgcore as hg
from hgcore.problems.dynamics._saved import read_snapshot
from hgcore.problems.dynamics.moving._engine import MovingEngine
from hgcore.saved._record import Record, as_json
from support.dynamics import flow_of, monte_carlo, solved_by


def solve(drift, noise, mean, std, times, tolerance=1e-3):
    return solved_by(MovingEngine, flow_of(drift, noise, hg.Gaussian(mean, std=std)), times, tolerance, 300)


def assert_right(result, mean, std):
    assert result.converged, result.notes
    error = np.maximum(abs(result.mean - mean), abs(result.std - std)) / std
    assert error.max() <= result.tolerance


def on_a_grid(drift, squares, mean, std, times, low, high, count=300):
    """The moments of one variable, from the backward equation at Chebyshev points between reflecting walls."""
    nodes = np.cos(np.pi * np.arange(count + 1) / count)
    signs = np.r_[2, np.ones(count - 1), 2] * (-1.0) ** np.arange(count + 1)
    slope = np.outer(signs, 1 / signs) / (nodes[:, None] - nodes + np.eye(count + 1))
    slope = (slope - np.diag(slope.sum(axis=1))) * 2 / (high - low)
    x, ends = low + (nodes + 1) * (high - low) / 2, [0, -1]
    extension = np.eye(count + 1)[:, 1:-1]
    extension[ends] = -np.linalg.solve(slope[ends][:, ends], slope[ends, 1:-1])
    generator = ((drift(x) * slope.T + squares(x) / 2 * (slope @ slope).T).T @ extension)[1:-1]
    x = x[1:-1]
    weights = np.sqrt(1 - nodes[1:-1] ** 2) * np.exp(-(((x - mean) / std) ** 2) / 2)
    moments = np.array([weights @ expm(t * generator) @ np.array([x, x * x]).T for t in times]) / weights.sum()
    return moments[:, :1], np.sqrt(moments[:, 1:] - moments[:, :1] ** 2)


@pytest.mark.parametrize(("unit", "sigma"), [(1, 0.2), (1e-9, 0.2), (1e9, 1.5)])
def test_geometric_brownian_motion_from_a_point(unit, sigma):
    t = np.array([[0.5], [2]])
    result = solve(lambda x: 0.05 * x, lambda x: sigma * x, [unit], [0], t[:, 0], 1e-9)
    mean = unit * np.exp(0.05 * t)
    assert_right(result, mean, mean * np.sqrt(np.expm1(sigma**2 * t)))
    assert any("densities lag" in note for note in result.notes)


@pytest.mark.parametrize("guard", [lambda x: x, lambda x: np.maximum(x, 0), abs])
def test_cox_ingersoll_ross_without_fellers_condition(guard):
    t, sigma = np.array([[0.5], [3]]), 0.8
    result = solve(lambda x: 2 * (0.04 - x), lambda x: sigma * np.sqrt(guard(x)), [0.06], [0], t[:, 0], 1e-6)
    decay = np.exp(-2 * t)
    variance = sigma**2 / 2 * (0.06 * (decay - decay**2) + 0.02 * (1 - decay) ** 2)
    assert_right(result, 0.04 + 0.02 * decay, np.sqrt(variance))


def test_a_root_whose_argument_is_driven_negative_is_not_converged():
    assert not solve(lambda x: -1 + 0 * x, lambda x: 0.3 * np.sqrt(x), [1], [0], [1.0]).converged


@pytest.mark.slow
def test_a_spread_that_decays_by_ten_orders_keeps_its_digits():
    result = solve(lambda x: -x, lambda x: 0.2 * x, [1], [0], [25.0], 1e-6)
    assert_right(result, math.exp(-25), math.exp(-25) * math.sqrt(math.e - 1))


@pytest.mark.slow
def test_heston():
    def noise(x):
        return [x[0] * np.sqrt(np.maximum(x[1], 0)), 0.1 * np.sqrt(np.maximum(x[1], 0))]

    result = solve(lambda x: [0.03 * x[0], 2 * (0.04 - x[1])], noise, [100, 0.04], [0, 0], [1.0], 1e-5)
    # E exp(∫v) by its Riccati equation.
    b, a = solve_ivp(
        lambda _, y: [1 - 2 * y[0] + 0.005 * y[0] ** 2, 0.08 * y[0]], (0, 1), [0, 0], rtol=1e-11, atol=1e-13
    ).y[:, -1]
    mean = 100 * math.exp(0.03)
    std = [mean * math.sqrt(math.expm1(a + 0.04 * b)), math.sqrt(1e-4 * (1 - math.exp(-4)))]
    assert_right(result, np.array([mean, 0.04]), np.array(std))


@pytest.mark.parametrize(
    ("drift", "noise", "start", "walls"),
    [
        (lambda x: x * (1 - x), lambda x: 0.15 * x, (0.5, 0.05), (0.02, 3)),
        (lambda x: -np.sin(x), lambda x: 0.3 + 0 * x, (1, 0.2), (-3, 4)),
        (lambda x: -x * np.log(x), lambda x: 0.1 * x**0.75, (2, 0.1), (0.2, 4)),
    ],
)
def test_one_variable_against_a_grid(drift, noise, start, walls):
    result = solve(drift, noise, *np.array(start)[:, None], [0.5, 2], 1e-4)
    assert_right(result, *on_a_grid(drift, lambda x: noise(x) ** 2, *start, [0.5, 2], *walls, 150))


def test_a_duffing_oscillator_from_a_point_reaches_its_gibbs_density():
    result = solve(lambda x: [x[1], -x[0] - 0.2 * x[0] ** 3 - x[1]], [0, 0.7], [1, 0], [0, 0], [0, 500])
    x = np.linspace(-4, 4, 801)
    gibbs = np.exp(-(x**2 + 0.1 * x**4) / 0.49)
    gibbs /= gibbs.sum() * 0.01
    assert result.converged, result.notes
    assert result.std[0] == pytest.approx([0, 0])
    assert result.std[1] == pytest.approx([math.sqrt(gibbs @ x**2 * 0.01), 0.7 / 2**0.5], rel=1e-3)
    snapshot = read_snapshot(Record(json.loads(json.dumps(as_json(result._snapshots[1].record()))), "x"), 2)
    assert snapshot.marginal(0, x) == pytest.approx(gibbs, abs=2e-3)


@pytest.mark.slow
def test_a_stiff_variable_follows_a_slow_one():
    result = solve(lambda x: [-x[0], -1e5 * (x[1] - x[0] ** 2)], [0.5, 100], [1, 0], [0.2, 0], [1.0])
    mean, variance = math.exp(-1), 0.04 * math.exp(-2) + 0.125 * (1 - math.exp(-2))
    fast = 4 * mean**2 * variance + 2 * variance**2 + 0.05
    assert_right(result, np.array([mean, mean**2 + variance]), np.sqrt([variance, fast]))


def test_a_short_pulse_is_not_stepped_over():
    result = solve(lambda x, t: np.where(abs(t - 3.3) < 0.005, 50, 0) * x, lambda x: 0.1 * x, [1], [0], [10.0])
    assert_right(result, math.exp(0.5), math.exp(0.5) * math.sqrt(math.expm1(0.1)))


def coupled_well(x):
    return [x[0] - x[0] ** 3 + 0.002 * (x[1] + x[2] + x[3] + x[4]), *(0.01 * x[0] - x[j] for j in range(1, 5))]


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "time"), [(0.16, 1e6), (0.2, 100)])
def test_rare_escapes_among_five_variables_are_not_missed(noise, time):
    # By Kramers' rate, what has crossed by then widens the spread by several times the tolerance.
    crossed = math.sqrt(2) / (2 * math.pi) * math.exp(-0.5 / noise**2) * time
    assert crossed * (4 / noise) ** 2 / 2 > 1.5e-2
    result = solve(coupled_well, [noise, 1, 1, 1, 1], [-1, 0, 0, 0, 0], [0.05, 1, 1, 1, 1], [time], 1e-2)
    assert not result.converged


@pytest.mark.slow
def test_a_deep_well_among_five_variables_converges():
    result = solve(coupled_well, [0.1, 1, 1, 1, 1], [-1, 0, 0, 0, 0], [0.05, 1, 1, 1, 1], [1000.0], 1e-2)
    assert result.converged, result.notes
    assert result.std[0] == pytest.approx([0.0505, *[0.5**0.5] * 4], rel=1e-2)


@pytest.mark.parametrize("size", [1, pytest.param(5, marks=pytest.mark.slow)])
def test_an_escape_that_no_cutoff_feels_is_found(size):
    # The drift is linear up to a cliff at 6 standard deviations, and the other well is 100 away.
    def drift(x):
        return [np.where(x[0] < 6, -x[0], 100 - x[0]), *(0.1 * x[0] - x[j] for j in range(1, size))]

    result = solve(drift, 2**0.5, [0] * size, [0.5] * size, [100.0], 1e-2)
    crossed = 100 * 6 * math.exp(-18) / math.sqrt(2 * math.pi)
    assert not result.converged
    assert 0.5 < result.diagnostics["weight that escapes the frame"][0] / (crossed * 100**2 / 2) < 100


@pytest.mark.slow
def test_an_escape_of_a_stiff_variable_is_found():
    def drift(x):
        return [-x[0], 1e6 * np.where(x[1] < 6, -x[1], 100 - x[1]) + x[0]]

    result = solve(drift, [1, 2e6**0.5], [0, 0], [1, 0.5], [1.0], 1e-2)
    assert not result.converged
    assert result.diagnostics["weight that escapes the frame"][0] > 0.1


def test_a_narrow_trap_inside_the_lump_is_not_smoothed_away():
    # It is 4 kT deep, and holds much of the weight in the end.
    def drift(x):
        return -x - 4 * (x - 1) / 0.04**2 * np.exp(-(((x - 1) / 0.04) ** 2) / 2)

    result = solve(drift, 2**0.5, [0], [1], [3.0], 1e-2)
    assert not result.converged


def test_a_noisy_lorenz_system_agrees_with_monte_carlo():
    def drift(x):
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    start = hg.Gaussian([1.5, -1.5, 25], std=0.5)
    result = solve(drift, 1.0, start.mean, start.std, [0.4], 1e-2)
    mean, std, error = monte_carlo(drift, np.ones(3), start, 0.4, 40_000, 100)
    assert result.converged
    assert (abs(result.mean[0] - mean) < 4 * error).all()
    assert (abs(result.std[0] - std) < 5 * error).all()
