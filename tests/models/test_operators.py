import numpy as np
import pytest

import hgcore as hg
from hgcore import p, q
from hgcore.algebra._differential import differential_terms
from hgcore.models._fields import degree_in_space, field, restricted, squared, values_at
from hgcore.models._tracing import trace_operator

X = np.linspace(-12, 12, 256, endpoint=False)
U = np.exp(-(X**2) / 2 + 0.3 * X)
D = 1j * p(0)


def slope(values, times=1):
    return np.fft.ifft((2j * np.pi * np.fft.fftfreq(256, X[1] - X[0])) ** times * np.fft.fft(values))


def applied(operator, time):
    terms = operator.all_terms
    return sum(slope(x.values(X[None], time) * slope(U, len(x.right)), len(x.left)) for x in terms)


def test_derivatives_move_to_the_right():
    assert differential_terms(D**2 * q(0) ** 2, 1) == {((0, 0), (0, 0)): 1, ((0,), (0,)): 4, ((), ()): 2}


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda x, t: D**2 + np.cos(x[0] - t), lambda: slope(U, 2) + np.cos(X - 0.7) * U),
        (lambda x, t: D * np.tanh(x[0] / 4) * D, lambda: slope(np.tanh(X / 4) * slope(U))),
        (lambda x, t: np.sin(x[0]) * D**2 * np.cos(x[0]), lambda: np.sin(X) * slope(np.cos(X) * U, 2)),
        (lambda x, t: (D - 1j * np.sin(t) * x[0]) ** 2, None),
        (lambda x, t: np.exp(1j * (x[0] + t)) / (2j + x[0]), lambda: np.exp(1j * (X + 0.7)) / (2j + X) * U),
        (lambda x, t: np.where(x[0] > t, 1j, 2**t), lambda: np.where(X > 0.7, 1j, 2**0.7) * U),
        (
            lambda x, t: sum(np.sqrt(1 + x**2) * t) + (1 + x @ x) ** -2,
            lambda: (0.7 * (1 + X**2) ** 0.5 + (1 + X**2) ** -2) * U,
        ),
    ],
)
def test_an_operator_acts_as_it_was_written(build, expected):
    def gauged(u):
        return slope(u) - 1j * np.sin(0.7) * X * u

    assert np.allclose(applied(trace_operator(build, 1), 0.7), expected() if expected else gauged(gauged(U)), atol=1e-8)


def test_a_driven_polynomial_is_one_at_each_time():
    operator = trace_operator(lambda x, t: -1j * (p(0) ** 2 + np.cos(t) * x[0] * x[1]), 2)
    assert (operator.degree, operator.depends_on_time, operator.is_real) == (2, True, False)
    assert operator.at(2.0) == -1j * (p(0) ** 2 + np.cos(2.0) * q(0) * q(1))


def test_a_momentum_cannot_go_inside_a_function():
    with pytest.raises(hg.InputError, match="inside cos"):
        trace_operator(lambda x, t: np.cos(x[0] + p(0)), 1)


def test_a_squared_root_is_a_polynomial():
    noise = field(lambda x, t: [0.2 * np.sqrt(x[0]), np.cos(t) * np.sqrt(x[0]) * x[1] / 2], np.ones(2), "noise", 2)
    assert degree_in_space(squared(noise)) == 3
    assert values_at(squared(noise), np.array([[-1.0], [4]]), 0)[:, 0] == pytest.approx([-0.04, -4])


@pytest.mark.parametrize("drift", [lambda x, t: [x[0], x[1] * t], lambda t, y: [y[0], y[1] * t]])
def test_time_is_told_by_its_name_and_survives_a_restriction(drift):
    second = restricted(field(drift, np.ones(2), "the drift", 2), np.array([1]))
    assert values_at(second, np.array([[3.0]]), 2) == 6
