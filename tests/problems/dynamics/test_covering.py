import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import eigh, eigh_tridiagonal, expm

from hgcore import Gaussian, p, q
from hgcore.problems.dynamics.covering._engine import CoveringEngine
from support.dynamics import flow_of, pde_of, solved_by

D = 1j * p(0)


def assert_moments(result, mean, std, tolerance):
    assert result.converged, result.notes
    mean, std = np.reshape(mean, result.mean.shape), np.reshape(std, result.std.shape)
    assert (np.maximum(abs(result.mean - mean), abs(result.std - std)) / std).max() < tolerance


def moments_of(x, weights):
    mean = weights @ x / weights.sum(axis=1)
    return mean, np.sqrt(weights @ x**2 / weights.sum(axis=1) - mean**2)


def by_sincs(x, potential, start, rates):
    """exp(rate · (p²/2 + potential)) start, by Colbert and Miller's matrix."""
    gaps = np.subtract.outer(np.arange(len(x)), np.arange(len(x)))
    kinetic = np.where(gaps == 0, math.pi**2 / 6, (-1.0) ** gaps / np.maximum(gaps**2, 1)) / (x[1] - x[0]) ** 2
    levels, vectors = eigh(kinetic + np.diag(potential))
    return np.exp(np.outer(rates, levels)) * (start @ vectors) @ vectors.T


def test_an_escape_over_a_high_barrier_has_the_rate_of_the_mean_passage_time():
    def weight(x):
        return math.exp(-(x**4 / 4 - x**2 / 2) / 0.02)

    well = quad(weight, 0, 3)[0]
    rate = 2 * 0.02 / (well * quad(lambda x: 1 / weight(x), -1, 1)[0])
    place, square = (quad(lambda x, k=k: x**k * weight(x), 0, 3)[0] / well for k in (1, 2))
    times = np.array([1e4, 1e6])
    result = solved_by(CoveringEngine, flow_of(lambda x: x - x**3, 0.2, Gaussian([-1], std=0.1)), times)
    mean = -place * np.exp(-rate * times)
    assert_moments(result, mean, np.sqrt(square - mean**2), 1e-3)


def test_a_packet_tunnels():
    x, times = np.linspace(-8, 8, 160), np.array([1e3, 1e4])
    u = by_sincs(x, (x**2 - 9) ** 2 / 18, np.exp(-((x + 3) ** 2)) * (2 / math.pi) ** 0.25, -1j * times)
    equation = pde_of(-1j * (p(0) ** 2 / 2 + (q(0) ** 2 - 9) ** 2 / 18), Gaussian([-3], std=0.5), "amplitude")
    result = solved_by(CoveringEngine, equation, times, 1e-4)
    assert_moments(result, *moments_of(x, abs(u) ** 2), 1e-4)
    assert np.linalg.norm(result.solution(1e4, x[:, None]) - u[-1]) < 1e-4 * np.linalg.norm(u[-1])


def test_a_faint_tail_takes_over_in_a_deeper_well():
    x, times = np.linspace(-9, 9, 180), np.array([1.0, 20])
    u = by_sincs(x, (x**2 - 16) ** 2 / 32 - x / 4, np.exp(-((x + 4) ** 2) / 0.98), -times)
    equation = pde_of(D**2 / 2 - (q(0) ** 2 - 16) ** 2 / 32 + q(0) / 4, Gaussian([-4], std=0.7), "plain")
    assert_moments(solved_by(CoveringEngine, equation, times), *moments_of(x, u), 1e-3)


def test_a_tail_below_rounding_that_takes_over_is_not_missed():
    # The far well grows at a rate near 3 and the near one at -1/2, while the barrier lets e^-70 through.
    def operator(x, _):
        return D**2 / 2 - 18 + 18 * np.exp(-(x[0] ** 2) / 36 * 4) + 22 * np.exp(-((x[0] - 22) ** 2) / 9)

    result = solved_by(CoveringEngine, pde_of(operator, Gaussian([0], std=0.7), "plain"), [100], 1e-2, seconds=1)
    assert not result.converged or abs(result.mean[0, 0] - 22) < 0.1


@pytest.mark.parametrize(("unit", "tolerance"), [(1, 1e-8), (1e-9, 1e-4), (1e9, 1e-4)])
def test_a_point_start_in_any_units(unit, tolerance):
    times = np.array([0, 0.1, 3])
    equation = flow_of(lambda x: -x, unit, Gaussian([2 * unit], std=0))
    result = solved_by(CoveringEngine, equation, times, tolerance)
    assert result.converged
    assert result.mean[:, 0] / unit == pytest.approx(2 * np.exp(-times), abs=tolerance / 3)
    assert result.std[:, 0] / unit == pytest.approx(np.sqrt((1 - np.exp(-2 * times)) / 2), abs=tolerance / 3)


def test_a_correlated_start_with_noise_on_the_velocity_alone():
    slopes, covariance = np.array([[0, 1], [-1, -1]]), np.array([[0.3, 0.1], [0.1, 0.2]])
    equation = flow_of(lambda x: slopes @ x, [0, 1], Gaussian([1, 0], covariance=covariance))
    moved = expm(1.5 * slopes)
    later = np.eye(2) / 2 + moved @ (covariance - np.eye(2) / 2) @ moved.T
    result = solved_by(CoveringEngine, equation, [1.5])
    assert_moments(result, moved[:, 0], np.sqrt(np.diag(later)), 1e-3)
    assert result.covariance[0] == pytest.approx(later, abs=1e-3)


@pytest.mark.slow
def test_wells_with_a_rotation_reach_the_boltzmann_density():
    def drift(x):
        slope = x[0] ** 3 - x[0]
        return [-slope + x[1] / 2, -x[1] - slope / 2]

    x = np.linspace(-3, 3, 301)
    std = moments_of(x, np.exp(-(x**4 / 4 - x**2 / 2) / 0.125)[None])[1][0]
    result = solved_by(CoveringEngine, flow_of(drift, 0.5, Gaussian([1, 0], std=0.3)), [2000])
    assert_moments(result, [0, 0], [std, 0.125**0.5], 1e-3)


def test_a_driven_oscillator_follows_its_classical_path():
    def operator(x, t):
        return -1j * (p(0) ** 2 / 2 + x[0] ** 2 / 2 - x[0] * np.sin(2 * t))

    result = solved_by(CoveringEngine, pde_of(operator, Gaussian([1], std=0.5**0.5), "amplitude"), [3], 1e-4)
    assert_moments(result, math.cos(3) + (2 * math.sin(3) - math.sin(6)) / 3, 0.5**0.5, 1e-4)


def test_a_brief_source_far_from_the_start_is_found():
    def source(x, t):
        return np.exp(-((x[0] - 15) ** 2) / 2 - ((t - 1.4) / 0.02) ** 2 / 2) / (2 * math.pi * 0.02)

    result = solved_by(CoveringEngine, pde_of(D**2 / 2, Gaussian([0], std=1), "plain", source), [2])
    assert_moments(result, 7.5, math.sqrt(7.5**2 + (3 + 1.6) / 2), 1e-3)


def test_diffusion_with_a_variable_coefficient():
    x = np.linspace(-12, 12, 1201)
    links = (1 + np.tanh(x[:-1] + 0.01) / 2) / 0.02**2
    levels, vectors = eigh_tridiagonal(
        -np.append(links, 0) - np.append(0, links), links, select="v", select_range=(-40, 1)
    )
    u = np.exp(levels) * (np.exp(-(x**2) / 2) @ vectors) @ vectors.T
    equation = pde_of(lambda x, _: D * (1 + np.tanh(x[0]) / 2) * D, Gaussian([0], std=1), "plain")
    assert_moments(solved_by(CoveringEngine, equation, [1]), *moments_of(x, u[None]), 1e-3)


def test_a_barrier_between_all_the_nodes_is_not_passed_over():
    def operator(x, _):
        return -1j * (p(0) ** 2 / 2 + x[0] ** 2 / 2 + 500 * np.exp(-(((x[0] - 0.3137) / 0.001) ** 2)))

    equation = pde_of(operator, Gaussian([2], std=0.5**0.5), "amplitude")
    result = solved_by(CoveringEngine, equation, [3], seconds=0.5)
    assert not result.converged


@pytest.mark.slow
def test_a_noisy_limit_cycle_spreads_over_its_ring():
    def drift(x):
        pull = 1 - x[0] ** 2 - x[1] ** 2
        return [pull * x[0] - 2 * x[1], pull * x[1] + 2 * x[0]]

    r = np.linspace(0, 3, 3001)
    weights = r * np.exp((r**2 / 2 - r**4 / 4) / 0.08)
    std = math.sqrt(weights @ r**2 / weights.sum() / 2)
    result = solved_by(CoveringEngine, flow_of(drift, 0.4, Gaussian([1, 0], std=0.2)), [300], seconds=120)
    assert_moments(result, [0, 0], [std, std], 1e-3)


@pytest.mark.slow
def test_three_variables():
    slopes = np.array([[-1, 0.5, 0], [-0.5, -1, 0.5], [0, -0.5, -1]])
    equation = flow_of(lambda x: slopes @ x, 1, Gaussian([1, 0, 0], std=0.5**0.5))
    result = solved_by(CoveringEngine, equation, [1], 1e-2, seconds=120)
    assert_moments(result, expm(slopes)[:, 0], [0.5**0.5] * 3, 1e-2)


def test_a_start_with_jumps_has_its_whole_weight():
    equation = pde_of(D**2 / 2, lambda x: 1.0 * ((x[0] > -1) & (x[0] < 1.3)), "plain")
    assert_moments(solved_by(CoveringEngine, equation, [2]), 0.15, math.sqrt(2.3**2 / 12 + 2), 1e-4)


def test_a_square_well_has_the_width_of_its_ground_state():
    # With this depth the wave numbers inside and outside are both π/4.
    k = math.pi / 4
    x = np.linspace(-40, 40, 16001)
    ground = np.where(abs(x) < 1, np.cos(k * x), math.cos(k) * np.exp(k * (1 - abs(x))))
    equation = pde_of(lambda x, _: D**2 / 2 - np.where(abs(x[0]) < 1, 0, k * k), Gaussian([0], std=1), "plain")
    assert_moments(solved_by(CoveringEngine, equation, [40], 1e-2), *moments_of(x, ground[None]), 1e-2)
