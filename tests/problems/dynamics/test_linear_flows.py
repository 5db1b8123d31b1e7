import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov

import hgcore as hg
from support.posteriors import worst_error


@pytest.mark.parametrize("size", [2, 100])
def test_a_noisy_linear_system_is_exact_at_any_time(size):
    random = np.random.default_rng(size)
    drift = random.normal(size=(size, size)) / size**0.5 - 1.5 * np.eye(size)
    start, noise = hg.Gaussian(random.normal(size=size), std=0.3), random.uniform(0, 1, size)
    result = hg.SDEProblem(lambda x: drift @ x, noise, start, [0, 1e-3, 2, 1e9]).solve(1e-10)
    stationary = solve_continuous_lyapunov(drift, -np.diag(noise**2))
    assert result.converged
    for time, mean, covariance in zip(result.times, result.mean, result.covariance, strict=True):
        flow = expm(min(time, 1e3) * drift)
        assert np.allclose(mean, flow @ start.mean, atol=1e-11, rtol=0)
        assert np.allclose(covariance, stationary + flow @ (start.covariance - stationary) @ flow.T, atol=1e-11, rtol=0)


@given(st.floats(0.01, 100), st.floats(-9, 9))
def test_an_oscillator_keeps_its_orbit_in_any_units(time, decades):
    unit = 10**decades
    start = hg.Gaussian([1, 0], std=[0.02, 0.02 * unit])
    result = hg.ODEProblem(lambda x: [x[1] / unit, -x[0] * unit], start, [time]).solve(1e-9)
    assert result.converged
    assert worst_error(result, [np.cos(time), -unit * np.sin(time)], start.std) < 1e-9


def test_a_decay_keeps_its_relative_accuracy():
    result = hg.ODEProblem(lambda x: [-x[0], -1e-6 * x[1]], hg.Gaussian([1, 1], std=0.1), [200.0]).solve(1e-9)
    left = np.exp([-200, -2e-4])
    assert result.converged
    assert worst_error(result, left, 0.1 * left) < 1e-9


def test_a_spread_below_the_rounding_of_its_mean_is_not_converged():
    assert not hg.ODEProblem(lambda x: [1 - x[0]], hg.Gaussian(2.0, std=0.1), [40.0]).solve().converged


def test_a_driven_system_from_a_point():
    def drift(x, t):
        return [x[1], -(1 + 0.5 * np.cos(t)) * x[0] + np.where(t < 1, 2, 0)]

    def moments(t, y):
        slopes, covariance = np.array([[0, 1], [-1 - 0.5 * np.cos(t), 0]]), y[2:].reshape(2, 2)
        return [*drift(y, t), *(slopes @ covariance + covariance @ slopes.T + np.diag([0, t**2])).ravel()]

    result = hg.SDEProblem(drift, lambda x, t: [0, t], [1, 0], [0, 3.0]).solve(1e-7)
    exact = solve_ivp(moments, (0, 3), [1, 0, 0, 0, 0, 0], rtol=1e-12, atol=1e-12).y[:, -1]
    assert result.converged
    assert np.allclose([*result.mean[1], *result.covariance[1].ravel()], exact, rtol=1e-7)
    assert not result.std[0].any()
    with pytest.raises(hg.InputError, match="no density"):
        result.density(0, 0, [1.0])
    law = stats.multivariate_normal(exact[:2], exact[2:].reshape(2, 2))
    assert result.solution(3, [0.3, 0.1]) == pytest.approx(law.pdf([0.3, 0.1]))


def test_independent_parts_are_solved_apart_and_saved_whole(tmp_path):
    start = hg.Gaussian([1, 0.1, -2], std=[0.3, 0.01, 1])
    result = hg.ODEProblem(lambda x: [-x[0], x[1] * (1 - x[1]), x[0] - x[2]], start, [1.0], names=list("abc")).solve()
    alone = hg.ODEProblem(lambda x: [x[0] * (1 - x[0])], hg.Gaussian(0.1, std=0.01), [1.0]).solve()
    assert "for a, c, the exact Gaussian" in result.source
    assert result.mean[0] == pytest.approx([1 / np.e, alone.mean[0, 0], -1 / np.e])
    result.save(tmp_path / "result.json")
    loaded, x = hg.load_result(tmp_path / "result.json"), np.linspace(0.15, 0.3, 7)
    assert np.allclose(loaded.density("b", 1, x), alone.density(0, 1, x))
    assert loaded.solution(1, result.mean[0]) == pytest.approx(result.solution(1, result.mean[0]))
    assert loaded.states[0].basis.modes == 3
