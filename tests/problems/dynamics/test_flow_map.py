import json
import math

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.special import ndtr
from scipy.stats import norm

import hgcore as hg
from hgcore import Gaussian
from hgcore._errors import InputError
from hgcore.problems.dynamics.flow_map._engine import FlowMapEngine
from hgcore.problems.dynamics.flow_map._map import FlowMap
from hgcore.problems.dynamics.flow_map._scouts import Scouts
from hgcore.problems.dynamics.flow_map._snapshot import FlowSnapshot, read_flow_snapshot
from hgcore.saved._record import Record, as_json
from support.dynamics import ensemble_moments, flow_of, solved_by


def start_at(mean, std):
    return Gaussian(np.array(mean, float), std=np.full(len(mean), 1.0) * std)


def solved(drift, mean, std, times, tolerance=1e-3):
    return solved_by(FlowMapEngine, flow_of(drift, None, start_at(mean, std)), times, tolerance, seconds=600)


def snapshot_of(drift, mean, std, time):
    flow = flow_of(drift, None, start_at(mean, std))
    return FlowSnapshot(flow.drift, flow.initial, time, 1e-8)


def assert_right(result, mean, std):
    """Converged, and the estimate covers the true error."""
    assert result.converged
    errors = (np.maximum(abs(result.mean - mean), abs(result.std - std)) / std).max(axis=1)
    assert (errors <= np.maximum(result.errors, 1e-9)).all()


def moments_of(function, mean, std, breaks=()):
    def average(power, center):
        def integrand(z):
            return (function(mean + std * z) - center) ** power * norm.pdf(z)

        return quad(integrand, -9, 9, points=[0, *breaks], epsabs=0, epsrel=1e-10, limit=200)[0]

    center = average(1, 0)
    return center, math.sqrt(average(2, center))


def logistic(x):
    return [x[0] * (1 - x[0])]


def pendulum(x):
    return [x[1], -np.sin(x[0])]


def lorenz(x):
    return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]


def cubic_decay(x):
    return -(x**3)


def bistable_along(normal):
    """u' = u - u³ for u = normal · x, and plain decay across it."""
    return lambda x: -x + normal * (2 * (normal @ x) - (normal @ x) ** 3)


def unit_vector(size):
    vector = np.cos(np.arange(size) + 0.3)
    return vector / np.linalg.norm(vector)


@pytest.mark.parametrize(("unit", "tolerance"), [(1, 1e-8), (1e-9, 1e-4), (1e9, 1e-4)])
def test_logistic_growth_in_any_units(unit, tolerance):
    result = solved(lambda x: [x[0] * (1 - x[0] / unit)], [0.1 * unit], 0.01 * unit, [0, 2, 10], tolerance)
    exact = np.array([moments_of(lambda x, t=t: x / (x + (1 - x) * math.exp(-t)), 0.1, 0.01) for t in (0, 2, 10)])
    assert_right(result, unit * exact[:, :1], unit * exact[:, 1:])
    assert "Hermite expansion" in result.source and result.cutoff > 1


@pytest.mark.parametrize(("drift", "mean"), [(pendulum, [1, 0]), (lorenz, [1.5, -1.5, 25])])
def test_agrees_with_another_integrator(drift, mean):
    assert_right(solved(drift, mean, 0.1, [0.5, 1], 1e-5), *ensemble_moments(drift, start_at(mean, 0.1), [0.5, 1], 12))


@pytest.mark.parametrize("widths", [0.5, 3, 5.2, 6.5])
def test_a_tail_that_goes_to_the_other_attractor_is_found(widths):
    result = solved(lambda x: x - x**3, [0.1 * widths], 0.1, [40])
    assert_right(result, 1 - 2 * ndtr(-widths), 2 * math.sqrt(ndtr(widths) * ndtr(-widths)))


def test_a_rare_part_is_weighed_against_a_bulk_that_is_still_wide():
    result = solved(lambda x: x - x**3, [0.55], 0.1, [5], 1e-5)
    exact = moments_of(lambda x: x / math.sqrt(x * x + (1 - x * x) * math.exp(-10)), 0.55, 0.1, [-5.5])
    assert_right(result, *exact)


@pytest.mark.parametrize("size", [2, pytest.param(3, marks=pytest.mark.slow), pytest.param(8, marks=pytest.mark.slow)])
def test_an_oblique_separatrix_in_the_tail(size):
    normal = unit_vector(size)
    result = solved(bistable_along(normal), 0.5 * normal, 0.1, [20], 3e-3)
    assert_right(result, normal * (1 - 2 * ndtr(-5)), abs(normal) * 2 * math.sqrt(ndtr(5) * ndtr(-5)))


def test_scouts_find_a_rare_switch_that_no_slope_points_to():
    normal = unit_vector(30)

    def drift(x):
        return [*(0 * x[:-1]), -x[-1] + np.where(normal @ x[:-1] > 5.5, 1.0, 0.0)]

    scouts = Scouts(FlowMap(flow_of(drift, None, start_at(np.zeros(31), 1)), np.array([0.0, 10]), 1e-5))
    assert abs(scouts.roughest(np.array([1]))[:-1] @ normal) > 0.99
    # A rule that reached 4 standard deviations would know only the bulk, which has shrunk.
    bulk = np.ones((2, 31))
    bulk[1, -1] = math.exp(-10)
    missed = scouts.missed_beyond(np.full(len(scouts.directions), 4), np.zeros((2, 31)), bulk)[1]
    assert 0.2 < missed / (ndtr(-5.5) * math.exp(20)) < 5


def test_many_directions_use_lattices():
    result = solved(cubic_decay, np.ones(12), 0.05, [0.5], 5e-3)
    assert_right(result, *moments_of(lambda x: x / math.sqrt(1 + x * x), 1, 0.05))
    assert "lattice" in result.source


def test_a_phase_that_has_wound_many_times():
    result = solved(lambda x: [0 * x[0], -x[0] * x[2], x[0] * x[1]], [1, 1, 0], [0.1, 0, 0], [5, 150], 1e-4)
    times = np.array([5, 150])
    first, second = np.exp(1j * times - (0.1 * times) ** 2 / 2), np.exp(-2 * (0.1 * times) ** 2) * np.cos(2 * times)
    mean = np.array([[1, 1], first.real, first.imag]).T
    variance = np.array([[0.01, 0.01], (1 + second) / 2 - first.real**2, (1 - second) / 2 - first.imag**2]).T
    assert_right(result, mean, np.sqrt(variance))


def test_a_point_is_one_trajectory_until_chaos_forbids_it():
    result = solved(lorenz, [1.5, -1.5, 25], 0, [2, 80], 1e-6)
    exact = solve_ivp(lambda _, x: lorenz(x), (0, 2), [1.5, -1.5, 25], "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(result.mean[0], exact, rtol=1e-6)
    assert not result.std.any() and result.errors[0] <= 1e-6 < result.errors[1]


def test_a_variable_that_nothing_random_reaches_has_no_spread():
    result = solved(lambda x, t: [np.cos(t), -x[0] * x[1]], [0, 1], [0, 0.1], [2], 1e-7)
    assert result.converged and result.std[0, 0] == 0
    np.testing.assert_allclose(result.mean[0], [math.sin(2), math.exp(math.cos(2) - 1)], rtol=1e-7)
    with pytest.raises(InputError, match="no density"):
        result.density("x0", 2, [0.9])


def test_a_spread_below_rounding_is_not_converged():
    result = solved(logistic, [0.1], 0.01, [15, 60])
    exact = moments_of(lambda x: (1 - x) / (x + (1 - x) * math.exp(-15)), 0.1, 0.01)[1] * math.exp(-15)
    assert result.errors[0] <= 1e-3 < result.errors[1] and result.std[0, 0] == pytest.approx(exact, rel=1e-3)
    assert "rounding" in " ".join(result.notes)


def test_a_blow_up_counts_however_rare():
    # At t = 0.3, what starts beyond 6.7 standard deviations has gone.
    result = solved(lambda x: x**2, [0], 0.5, [0.1, 0.3])
    assert result.errors[0] <= 1e-3 and result.errors[1] == math.inf


def test_leaving_the_domain_counts_by_its_weight():
    result = solved(lambda x: -np.sqrt(x), [1], 0.1, [1.2, 1.8])
    exact = moments_of(lambda x: max(math.sqrt(x) - 0.6, 0) ** 2, 1, 0.1)
    assert result.errors[0] <= 1e-3 < result.errors[1] and "domain" in " ".join(result.notes)
    np.testing.assert_allclose([result.mean[0, 0], result.std[0, 0]], exact, rtol=1e-4)


def test_a_variance_that_lies_beyond_the_edge_is_not_converged():
    result = solved(lambda x: [0 * x[0], x[0] * x[1]], [0, 1], [1, 0], [1, 3.5])
    assert result.std[0, 1] == pytest.approx(math.sqrt(math.e**2 - math.e), rel=1e-3)
    assert result.errors[0] <= 1e-3 < result.errors[1]


def test_density_in_one_direction():
    snapshot, x = snapshot_of(cubic_decay, [1], 0.2, 1), np.linspace(0.3, 0.68, 50)
    exact = norm.pdf(x / np.sqrt(1 - 2 * x * x), 1, 0.2) / (1 - 2 * x * x) ** 1.5
    np.testing.assert_allclose(snapshot.marginal(0, x), exact, atol=1e-4 * exact.max())
    np.testing.assert_allclose(snapshot.solution(x[:, None]) ** 2, exact, rtol=1e-6)
    assert snapshot.solution(np.array([0.8])) == 0 == snapshot.marginal(0, np.array(0.8))


def test_density_of_a_map_that_folds():
    snapshot, x = snapshot_of(lambda x: [0 * x[0], x[0] ** 2], [0, 0], [1, 0], 1), np.linspace(0.1, 6, 50)
    np.testing.assert_allclose(snapshot.marginal(1, x), norm.pdf(np.sqrt(x)) / np.sqrt(x), rtol=1e-3)
    with pytest.raises(InputError, match="no density"):
        snapshot.solution(np.zeros(2))


@pytest.mark.parametrize("size", [2, 3])
def test_density_in_several_directions(size):
    normal, y = unit_vector(size), np.linspace(-1, 1.5, 60)
    snapshot = snapshot_of(lambda x: normal * cubic_decay(normal @ x), normal, 0.2, 1)
    u = np.linspace(-0.6, 2.6, 2001)
    centers, width = normal[0] * u / np.sqrt(1 + 2 * u * u), 0.2 * math.sqrt(1 - normal[0] ** 2)
    exact = norm.pdf(y[:, None], centers, width) @ norm.pdf(u, 1, 0.2) * (u[1] - u[0])
    np.testing.assert_allclose(snapshot.marginal(0, y), exact, atol=1e-3 * exact.max())


def test_snapshot_round_trip():
    snapshot, points = snapshot_of(lambda x, t: [x[1], np.cos(t) - x[0] ** 3], [1, 0], 0.2, 0.3), np.array([[1.0, 0.1]])
    text = json.dumps(as_json(snapshot.record()))
    again = read_flow_snapshot(Record(json.loads(text), "x"), 2)
    assert len(text) < 3000 and again.solution(points) == snapshot.solution(points) > 0.1
    for key, value in [("time", -1.0), ("accuracy", 0.0)]:
        with pytest.raises(InputError, match=key):
            read_flow_snapshot(Record(json.loads(text) | {key: value}, "x"), 2)


def test_dry_friction_is_followed_across_its_jump():
    start = hg.Gaussian([1, 0.25], std=[0, 0.03])
    result = hg.ODEProblem(lambda x: [x[1], -x[0] - 0.3 * np.where(x[1] > 0, 1, -1)], start, [1.0]).solve(1e-4)
    z, weights = np.polynomial.hermite_e.hermegauss(12)
    speed = 0.25 + 0.03 * z
    x = 0.3 + (np.hypot(1.3, speed) - 0.6) * np.cos(1 - np.arctan2(speed, 1.3))
    assert result.converged
    assert result.mean[0, 0] == pytest.approx(np.average(x, weights=weights), abs=1e-4 * result.std[0, 0])
