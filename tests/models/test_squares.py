import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hgcore as hg
from hgcore.models._squares import are_held, completed_square, weighted_squares
from hgcore.models._structure import linear_inputs
from hgcore.models._symbolic import variables
from hgcore.models._tape import Tape

POINTS = np.random.default_rng(0).uniform(-1.2, 1.2, (3, 8))
RULES = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a * b * a,
    lambda a, b: a**2 + b**2,
    lambda a, b: -0.7 * a**2 - 0.3,
    lambda a, b: a / (1 + b**2),
    lambda a, b: a * np.exp(-np.sin(b)),
    lambda a, b: a / (-2 - abs(b)),
    lambda a, b: (a - b) * (a - b) / 2,
    lambda a, b: 1.5 - a,
]


def graph_of(function, size=3):
    tape = Tape()
    return tape.graph(function(variables(tape, size)).rows)


def value_of(terms, points):
    values = terms(points)
    return (values[:-1] ** 2).sum(axis=0) / 2 + values[-1]


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.sampled_from(RULES), st.integers(1, 4), st.integers(1, 9)), min_size=1, max_size=6))
def test_the_potential_is_unchanged(program):
    def values(x):
        found = list(x)
        for rule, first, second in program:
            found.append(rule(found[-first % len(found)], found[-second % len(found)]))
        return found

    terms = weighted_squares(graph_of(lambda x: values(x)[-1] + x[0] ** 2 * np.exp(x[1]))).terms
    expected = np.array(values(POINTS))
    error = value_of(terms, POINTS) - expected[-1] - POINTS[0] ** 2 * np.exp(POINTS[1])
    assert (np.abs(error) < 1e-12 * (1 + np.abs(expected).max(axis=0))).all()


@pytest.mark.parametrize(
    ("potential", "is_held"),
    [
        (lambda x: 0.5 * x[0] * x[0] + (x[1] - x[2]) * np.exp(x[2]) * (x[1] - x[2]), True),
        (lambda x: -(-0.5 * (x[:2] @ x[:2]) / (1 + x[2] ** 2) - x[2]), True),
        (lambda x: np.sum(((x[:2] - x[2] ** 2) / np.exp(x[2])) ** 2), True),
        (lambda x: x[0] ** 2 + (x[1] - np.tanh(x[2]) * x[0]) ** 2, True),
        (lambda x: (x[0] + x[1]) ** 2 + (x[0] - x[1]) ** 2, True),
        (lambda x: (x[0] + x[1]) ** 2 + (2 * x[0] + 2 * x[1] - x[2]) ** 2, False),
        (lambda x: x[0] ** 2 + x[1] ** 2 * x[2] ** 2, False),
    ],
)
def test_squares_are_found_however_they_are_written(potential, is_held):
    squares, marks = weighted_squares(graph_of(potential)), np.array([True, True, False])
    is_rest = np.arange(len(squares.terms.outputs)) == len(squares.terms.outputs) - 1
    assert (linear_inputs(squares.terms, marks, is_rest) == marks).all()
    assert are_held(squares.bases, marks) == is_held


def test_a_weight_of_unknown_sign_makes_no_square():
    assert weighted_squares(graph_of(lambda x: x[0] ** 2 * x[1] - x[2] ** 2)) is None
    assert completed_square(graph_of(lambda x: x @ x + 3 * x[0] * x[1])) is None


def test_the_root_of_an_exponential_does_not_overflow():
    terms = weighted_squares(graph_of(lambda x: x[0] ** 2 * np.exp(-x[1]) / 2, 2)).terms
    assert terms.at(np.array([1.0, -1000.0]))[0] == pytest.approx(math.exp(500))


@pytest.mark.parametrize(("spread", "tolerance"), [(2, 1e-3), (3, 1e-3), (3, 1e-7)])
def test_neals_funnel_in_ten_variables(spread, tolerance):
    def potential(x):
        return ((x[0] / spread) ** 2 + x[1:] @ x[1:] * np.exp(-x[0]) + 9 * x[0]) / 2

    result = hg.StationaryProblem(potential, 10).solve(tolerance)
    std = np.array([spread, *[math.exp(spread**2 / 4)] * 9])
    assert result.converged
    assert np.abs(result.mean / std).max() < tolerance
    assert result.std == pytest.approx(std, rel=tolerance)
    assert result.log_evidence == pytest.approx(5 * math.log(2 * math.pi) + math.log(spread), abs=tolerance)


def test_a_gaussian_is_exact_though_it_is_no_sum_of_squares():
    precision, pull = np.array([[2, 0.9, 0], [0.9, 1, -0.3], [0, -0.3, 4]]), np.array([1.0, -2, 30])
    result = hg.StationaryProblem(lambda x: x @ (precision @ x) / 2 - pull @ x, 3).solve()
    mean = np.linalg.solve(precision, pull)
    assert result.mean == pytest.approx(mean, rel=1e-12)
    assert result.std**2 == pytest.approx(np.diag(np.linalg.inv(precision)), rel=1e-12)
    assert result.log_evidence == pytest.approx((pull @ mean - np.linalg.slogdet(precision / (2 * math.pi))[1]) / 2)


def test_a_given_cutoff_still_gives_a_ground_state():
    result = hg.StationaryProblem(lambda x: x @ x + (x[0] - x[1]) ** 2, 2).solve(cutoff=4)
    assert "ground state" in result.source
    assert result.certificate is not None


@pytest.mark.parametrize(
    "potential",
    [
        lambda x: (x[0] - x[1]) ** 2,
        lambda x: x[0] ** 2,
        lambda x: x[0] ** 2 * np.exp(-x[1]),
        lambda x: x[0] ** 2 * np.exp(-x[1]) + x[1] / 2,
    ],
)
def test_squares_that_do_not_confine_are_refused(potential):
    with pytest.raises(hg.HGError, match=r"improper|confin"):
        hg.StationaryProblem(potential, 2).solve()


def test_rounding_does_not_confine_an_endless_valley():
    try:
        result = hg.StationaryProblem(lambda x: (x[0] - x[1] ** 2) ** 2, 2).solve(max_seconds=0.5)
    except hg.InputError as fault:
        assert "improper" in str(fault)
    else:
        assert not result.converged
