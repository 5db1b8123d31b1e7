"""Reversible flows against closed forms, and against a master equation on a fine grid."""

import json

import numpy as np
import pytest
from scipy.integrate import odeint, quad
from scipy.stats import beta, gamma, ncx2, norm

import hgcore as hg
from hgcore.problems.dynamics.reversible import _engine
from hgcore.problems.dynamics.reversible._chart import read_mapped_snapshot
from hgcore.problems.dynamics.reversible._engine import ReversibleEngine
from hgcore.saved._record import Record, as_json
from support.dynamics import flow_of, solved_by

ROOT_2 = 2**0.5


def solved(drift, noise, mean, std, times, tolerance):
    return solved_by(ReversibleEngine, flow_of(drift, noise, hg.Gaussian(mean, std=std)), times, tolerance, 120)


def error_of(result, mean, std):
    mean, std = np.reshape(mean, result.mean.shape), np.reshape(std, result.mean.shape)
    return (np.maximum(abs(result.mean - mean), abs(result.std - std)) / std).max()


def master_equation(potential, box, mean, std, times, count=800):
    """Means and spreads for unit diffusion, from two grids."""

    def on_grid(count):
        x, step = np.linspace(*box, count + 1, retstep=True)
        rises = np.diff(potential(x))
        up, down, first = np.exp(-rises / 2) / step**2, np.exp(rises / 2) / step**2, norm(mean, std).pdf(x)

        def rate(masses, _):
            return -np.diff(up * masses[:-1] - down * masses[1:], prepend=0, append=0)

        masses = odeint(rate, first, [0, *times], ml=1, mu=1, rtol=1e-9, atol=1e-11, mxstep=10**5)[1:] / first.sum()
        return np.array([masses @ x, np.sqrt(masses @ x**2 - (masses @ x) ** 2)])

    return (4 * on_grid(2 * count) - on_grid(count)) / 3


@pytest.mark.parametrize(("barrier", "unit"), [(20, 1e-9), (35, 1e9)])
def test_an_escape_over_a_high_barrier_follows_the_two_state_law(barrier, unit):
    def integral(weight, sign, low, high):
        return quad(lambda x: weight(x) * np.exp(sign * barrier * (x * x - 1) ** 2), low, high, epsabs=0)[0]

    well, center, square = (integral(lambda x, k=k: x**k, -1, 0, 2) for k in range(3))
    rate = 2 / well / integral(np.ones_like, 1, -1, 1)
    times = np.array([1e-3, 1, 30]) / rate
    result = solved(lambda x: -4 * barrier * x * ((x / unit) ** 2 - 1), ROOT_2 * unit, -unit, 0, times, 1e-4)
    mean = -center / well * np.exp(-rate * times)
    assert result.converged
    assert error_of(result, unit * mean, unit * np.sqrt(square / well - mean**2)) < 1e-5


@pytest.mark.parametrize(
    ("potential", "drift", "box", "mean", "std"),
    [
        (lambda x: x**4 / 4 - x**2 + x / 2, lambda x: 2 * x - x**3 - 0.5, (-4, 4), 0.2, 0.3),
        (lambda x: x**2 * (x**2 - 4) ** 2 / 4, lambda x: -x * (x**2 - 4) * (3 * x**2 - 4) / 2, (-3, 3), 1.15, 0.2),
        (lambda x: 1 - np.cos(x) + 0.02 * x**2, lambda x: -np.sin(x) - 0.04 * x, (-28, 28), 1.0, 1.0),
        (np.abs, lambda x: np.where(x > 0, -1, 1), (-20, 20), 1.0, 1.0),
    ],
    ids=["tilted", "three wells", "corrugated", "kink"],
)
def test_wells_in_one_variable(potential, drift, box, mean, std):
    result = solved(drift, ROOT_2, mean, std, [0.5, 10], 1e-5)
    assert result.converged
    assert error_of(result, *master_equation(potential, box, mean, std, [0.5, 10])) < 1e-5


def test_a_start_high_on_the_wall_falls_first():
    times = [0.02, 0.5, 20]
    result = solved(lambda x: 2 * x - x**3, ROOT_2, 4.0, 0.35, times, 1e-4)
    assert result.converged
    assert "plain density" in result.source
    assert error_of(result, *master_equation(lambda x: x**4 / 4 - x**2, (-4, 6.5), 4.0, 0.35, times, 2000)) < 1e-4
    x = np.linspace(-6, 6, 2001)
    for k, time in enumerate(times):
        assert np.trapezoid(x * result.density(0, time, x), x) == pytest.approx(result.mean[k, 0], abs=1e-4)


def test_a_thin_barrier_is_seen():
    """To the wells it is a membrane, whose resistance is its ∫ exp(V)."""
    width, height = 0.004, 14

    def potential(x):
        return x**2 / 2 + height * np.exp(-((x / width) ** 2))

    result = solved(lambda x: -x + 2 * height * x / width**2 * np.exp(-((x / width) ** 2)), ROOT_2, 1, 0.1, [2e3], 1e-3)
    well, center = (quad(lambda x, k=k: x**k * np.exp(-potential(x)), 0, 9, points=[0.01, 0.03])[0] for k in range(2))
    rate = 1 / well / quad(lambda x: np.exp(potential(x)), 0, 0.7, points=[0.01])[0]
    assert result.converged
    assert result.mean[0, 0] == pytest.approx(center / well * np.exp(-2e3 * rate), abs=2e-3)


def test_a_square_root_noise_from_a_point_has_its_known_density():
    result = solved(lambda x: 1 - x, lambda x: 0.8 * np.sqrt(x), 0.3, 0, [0, 1], 1e-6)
    scale, x = 0.16 * (1 - np.exp(-1)), np.linspace(-0.5, 4, 46)
    law = ncx2(6.25, 0.3 * np.exp(-1) / scale, scale=scale)
    assert result.converged
    assert (result.mean[0, 0], result.std[0, 0]) == (0.3, 0)
    assert [result.mean[1, 0], result.std[1, 0]] == pytest.approx([law.mean(), law.std()], abs=1e-7)
    assert np.allclose(result.density(0, 1, x), law.pdf(x), atol=1e-4)


@pytest.mark.parametrize(
    ("drift", "noise", "start", "law"),
    [
        (lambda x: x * (1 - x), lambda x: 0.5 * x, 0.3, gamma(7, scale=1 / 8)),
        (lambda x: 1 - 3 * x, lambda x: np.sqrt(x * (1 - x)), 0.6, beta(2, 4)),
    ],
)
def test_a_noise_that_vanishes_at_the_ends_leads_to_the_stationary_law(drift, noise, start, law):
    result = solved(drift, noise, start, 0.02, [1e3], 1e-6)
    assert result.converged
    assert error_of(result, law.mean(), law.std()) < 1e-6


def coupled_wells(times, tolerance):
    """Independent in a = x + y and b = x - y."""

    def drift(x):
        a, b = x[0] + x[1], x[0] - x[1]
        return [(2 * a - a**3 - b) / 2, (2 * a - a**3 + b) / 2]

    return solved(drift, 1.0, [0.75, 0.25], 0.3, times, tolerance)


def test_two_coupled_variables_and_their_saved_density():
    times = np.array([0.5, 5])
    result = coupled_wells(times, 1e-2)
    mean, std = master_equation(lambda x: x**4 / 4 - x**2, (-4, 4), 1.0, 0.3 * ROOT_2, times)
    other, spread = 0.5 * np.exp(-times), np.sqrt(std**2 + 1 - 0.82 * np.exp(-2 * times)) / 2
    assert result.converged
    assert error_of(result, np.array([mean + other, mean - other]).T / 2, np.array([spread, spread]).T) < 1e-3
    x = np.linspace(-4, 4, 81)
    density = result.solution(5, np.stack(np.meshgrid(x, x, indexing="ij"), axis=-1))
    assert np.allclose(np.trapezoid(density, x), result.density(0, 5, x), atol=1e-3)
    assert np.trapezoid(x * result.density(1, 5, x), x) == pytest.approx(result.mean[1, 1], abs=1e-3)


def test_a_mapped_snapshot_survives_saving():
    snapshot = solved(lambda x: 1 - x, lambda x: 0.8 * np.sqrt(x), 0.3, 0, [0.01], 1e-3)._snapshots[0]
    content, x = json.loads(json.dumps(as_json(snapshot.record()))), np.linspace(-0.1, 0.6, 15)
    assert np.array_equal(read_mapped_snapshot(Record(content, "x"), 1).marginal(0, x), snapshot.marginal(0, x))
    content["charts"][0]["scale"] = -1.0
    with pytest.raises(hg.InputError, match="positive"):
        read_mapped_snapshot(Record(content, "x"), 1)


@pytest.mark.parametrize(
    ("drift", "noise", "expected"),
    [
        (lambda x: [x[1] - x[0] ** 3, 4 * (x[0] - x[1])], [1, 2], True),
        (lambda x: [x[1] - x[0] ** 3, 4 * (x[0] - x[1])], [1, 1], False),
        (lambda x: [x[1], -(x[0] ** 3) - x[1]], [0, 1], False),
        (lambda x, t: [np.sin(t) - x[0] ** 3, -x[1]], [1, 1], False),
    ],
)
def test_it_applies_to_steady_gradient_drifts(drift, noise, expected):
    assert ReversibleEngine.applies(flow_of(drift, noise, 2)) is expected


def test_a_drift_that_does_not_confine_is_given_up():
    with pytest.raises(hg.ConvergenceError, match="does not confine"):
        solved(lambda x: x**3 - x, 1.0, 0.0, 0.1, [1], 1e-3)


def test_the_check_catches_a_wrong_rate(monkeypatch):
    class Hasty(_engine.Modes):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.rates[0] *= 1.01

    monkeypatch.setattr(_engine, "Modes", Hasty)
    result = solved(lambda x: x - x**3, 0.2, -1, 0.1, [1e6], 1e-3)
    assert not result.converged
    assert "finite volumes" in result.notes[0]
