import pickle

import numpy as np
import pytest
from scipy import special
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from hgcore import InputError
from hgcore._deadline import OutOfTimeError, deadline
from hgcore.models._ode import ODESolution
from hgcore.models._recording import record


def ode(drift, variables, times, constants=0, start=0.0, **options):
    """The drift takes the variables, the time and the constants."""
    graph = record(lambda u: drift(u[:variables], u[variables], u[variables + 1 :]), np.ones(variables + 1 + constants))
    return ODESolution(graph, variables, np.array(times, float), start, **options)


def path(drift, initial, times, **options):
    found = ode(drift, len(initial), times, **options).trajectories(np.array(initial, float)[:, None])
    return found.values[..., 0]


def predation(y, t, c):
    return [(c[0] - c[1] * y[1]) * y[0], (c[3] * y[0] - c[2]) * y[1]]


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_times_in_any_order_and_units_of_any_size(unit):
    times, rates = np.array([3, 1, -2, 40, 3, 0.5, 1.5]), np.linspace(-1, 3, 300)
    found = ode(lambda y, t, c: -c * y, 1, times, 1, start=1)(np.array([np.full(300, unit), rates]))
    assert np.allclose(found, unit * np.exp(-np.outer(times - 1, rates)), rtol=3e-7, atol=0)


@pytest.mark.parametrize("tolerance", [1e-8, 1e-10])
def test_predators_and_prey_agree_with_scipy_after_pickling(tolerance):
    times = np.arange(1.0, 21)
    points = np.array([[34, 6, 0.55, 0.028, 0.8, 0.024]]).T * np.random.default_rng(0).lognormal(0, 0.2, (6, 100))
    found = pickle.loads(pickle.dumps(ode(predation, 2, times, 4, tolerance=tolerance)))(points)  # noqa: S301
    for point, values in zip(points.T[::33], found.T[::33], strict=True):
        exact = solve_ivp(
            lambda t, y, c: predation(y, t, c),
            (0, 20),
            point[:2],
            "DOP853",
            times,
            args=[point[2:]],
            rtol=1e-13,
            atol=0,
        )
        assert np.allclose(values, exact.y.ravel(), rtol=30 * tolerance, atol=0)


@pytest.mark.parametrize("delay", [0, 2])
def test_a_chain_of_empty_compartments_is_right_in_relative_terms(delay):
    times = np.array([0.1, 1, 30])
    found = path(lambda y, t, c: (t >= delay) * (np.append(0, y[:-1]) - y), np.eye(12)[0], delay + times)
    order = np.arange(12)[:, None]
    assert np.allclose(found, times**order * np.exp(-times) / special.factorial(order), rtol=1e-6, atol=0)


def test_robertsons_kinetics():
    def kinetics(y, t, c):
        slow, back, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [back - slow, slow - back - fast, fast]

    found = path(kinetics, [1, 0, 0], [40, 1e11])
    early = solve_ivp(lambda t, y: kinetics(y, t, ()), (0, 40), [1, 0, 0], "LSODA", rtol=1e-11, atol=1e-20)
    assert np.allclose(found[:, 0], early.y[:, -1], rtol=1e-7, atol=0)
    # From the Bari test set for initial value problems.
    assert np.allclose(found[:, 1], [2.083340149701255e-8, 8.333360770334713e-14, 0.999999979166505], 1e-6, 0)


@pytest.mark.parametrize("rate", [1e2, 1e4, 1e7])
def test_a_fast_equilibrium(rate):
    matrix = np.array([[-rate, 2 * rate, 0], [rate, -2 * rate - 1, 0], [0, 1, -0.1]])
    found = path(lambda y, t, c: matrix @ y, [1, 0, 0], [1, 10])
    assert np.allclose(found.T, [expm(matrix * time)[:, 0] for time in (1, 10)], rtol=1e-6, atol=0)


@pytest.mark.parametrize(
    ("drift", "initial", "end", "exact"),
    [
        (lambda y, t, c: np.where(t < 2, 1, 0) - y, [0], 5, (1 - np.exp(-2)) * np.exp(-3)),
        (lambda y, t, c: np.where((t > 2) & (t < 2.0001), 1e4, 0), [0], 50, 1),
        (lambda y, t, c: np.where(abs(t - 2) < 1e-3, 500, 0), [1], 50, 2),
        (lambda y, t, c: np.floor(t), [0], 10, 45),
        (lambda y, t, c: np.where(y < 1e4 + 1, 1, 3), [1e4], 2, 1e4 + 4),
        (lambda y, t, c: np.maximum(y, 1), [0], 3, np.exp(2)),
        (lambda y, t, c: np.where(np.sin(np.pi * t) > 0, 1, 0), [0], 200, 100),
        (lambda y, t, c: [y[1], 1 - y[0] - y[1] - abs(y[1]) * y[1]], [0, 0], 500, 1),
        (lambda y, t, c: np.sqrt(t), [0], 4, 16 / 3),
        (lambda y, t, c: -1e6 * (y - np.cos(t)) - np.sin(t), [0], 7, np.cos(7)),
        (lambda y, t, c: -1e6 * (y - np.where(t < 2, 1, 3)), [0], 7, 3),
        (lambda y, t, c: [-1e9 * y[1] - y[0], -1e9 * y[1]], [2, 1], 1, np.exp(-1)),
        (lambda y, t, c: [y[1], 1 - y[0] - y[1]], [0, 0], 500, 1),
        (lambda y, t, c: [y[1], 1 - np.exp(y[1])], [0, 1e-3], 100, 1e-3 - 1e-6 / 4 + 1e-9 / 36),
    ],
)
def test_jumps_pulses_stiff_forcing_and_rest_at_rounding_level(drift, initial, end, exact):
    assert path(drift, initial, [end])[0, 0] == pytest.approx(exact, rel=2e-7)


def test_each_point_fails_at_its_own_time():
    initial, times = np.array([[2, 0.1, np.nan, 0.4, -1]]), np.array([0.25, 1, 3])
    found = ode(lambda y, t, c: y * y, 1, times).trajectories(initial)
    exact = initial / (1 - initial * times[:, None])
    assert np.allclose(found.values[0], np.where(initial * times[:, None] < 1, exact, np.nan), 1e-7, equal_nan=True)
    assert np.allclose(found.failed_at, [0.5, np.inf, 0, 2.5, np.inf], rtol=1e-7)


def test_a_point_that_needs_too_many_steps_fails_alone():
    solution = ode(lambda y, t, c: [c[0] * y[1], -c[0] * y[0]], 2, [1], 1, most_steps=500)
    found = solution(np.array([[0, 0], [1, 1], [1e6, 2]]))
    assert np.isnan(found[:, 0]).all()
    assert np.allclose(found[:, 1], [np.sin(2), np.cos(2)], rtol=1e-7)


def test_the_deadline_and_bad_times():
    solution = ode(lambda y, t, c: y, 1, [1])
    with deadline(-1), pytest.raises(OutOfTimeError):
        solution(np.ones((1, 1)))
    with pytest.raises(InputError, match="finite"):
        ode(lambda y, t, c: y, 1, [np.nan])
