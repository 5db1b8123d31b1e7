"""Random expressions, against NumPy and SymPy."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
import sympy
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from hgcore.algebra._real import NotPolynomialError, RealPolynomial
from hgcore.models._derivatives import jacobian
from hgcore.models._graph import Graph, is_sound
from hgcore.models._recording import record
from hgcore.models._structure import affine_slopes, degree, linear_front, linear_inputs, polynomials, sparsity

SIZE = 4
POINT = np.array([0.7, -0.3, 0.9, 0.4])
X = sympy.symbols(f"x:{SIZE}")
T = np.linspace(0.5, 3, 6)
LINEAR = {"add": lambda m, x, y: x + y, "mix": lambda m, x, y: 2 * x - y / 4 + 1}
POLYNOMIAL = LINEAR | {"times": lambda m, x, y: x * y, "square": lambda m, x, y: x**2}
SMOOTH = POLYNOMIAL | {
    "ratio": lambda m, x, y: x / (2 + m.sin(y)),
    "power": lambda m, x, y: (1 + x * x) ** m.cos(y),
    "decay": lambda m, x, y: x * m.exp(-m.tanh(y)),
    "log": lambda m, x, y: m.log(m.sqrt(1 + x * x)),
}
seeded = settings(max_examples=30, deadline=None, derandomize=True, database=None)


def programs(rules):
    """Lines (rule, operand, operand) and outputs. A place counts back from the latest value, so values are shared."""
    places = st.integers(0, 7)
    lines = st.lists(st.tuples(st.sampled_from(sorted(rules)), places, places), max_size=5)
    return st.tuples(lines, st.lists(places, min_size=1, max_size=3))


def run(program, module, inputs):
    values = [2, *inputs]
    for rule, first, second in program[0]:
        values.append(SMOOTH[rule](module, values[-1 - first % len(values)], values[-1 - second % len(values)]))
    return [values[-1 - place % len(values)] for place in program[1]]


def both(program):
    graph = record(lambda u: run(program, np, u), POINT)
    assert isinstance(graph, Graph)
    return graph, sympy.Matrix(run(program, sympy, X))


def at_point(matrix):
    return np.array(matrix.xreplace(dict(zip(X, map(sympy.Float, POINT), strict=True))).evalf(), float)


@seeded
@given(programs(SMOOTH))
def test_values_and_two_orders_of_derivatives(program):
    graph, exact = both(program)
    for order in range(3):
        assert is_sound(graph)
        assert np.allclose(graph.at(POINT), at_point(exact).ravel(), rtol=1e-10, atol=1e-11)
        if order < 2:
            graph, exact = jacobian(graph), exact.jacobian(X).reshape(SIZE * len(exact), 1)


@seeded
@given(programs(SMOOTH), st.lists(st.booleans(), min_size=SIZE, max_size=SIZE))
def test_linear_inputs_are_linear_and_sparsity_misses_nothing(program, marks):
    (graph, exact), marked = both(program), np.array(marks)
    slopes, fixed = at_point(exact.jacobian(X)), np.arange(len(exact)) == 1
    assert not slopes[:, marked][~sparsity(graph, marked).toarray()].any()
    linear = linear_inputs(graph, marked, fixed)
    assert not (linear & ~marked).any()
    assert not slopes[fixed][:, linear].any()
    move = linear * np.array([1.3, -0.8, 2.1, 0.6])
    assert np.allclose(graph.at(POINT + move), graph.at(POINT) + slopes @ move)


@seeded
@given(programs(POLYNOMIAL))
def test_polynomials_and_their_degree(program):
    graph, exact = both(program)
    found = polynomials(graph, [RealPolynomial.variable(j) for j in range(SIZE)])
    expanded = [sympy.Poly(entry, *X) for entry in exact]
    assert degree(graph) >= max(entry.total_degree() for entry in expanded)
    for ours, theirs in zip(found, expanded, strict=True):
        assert np.allclose(sorted(filter(None, ours.terms.values())), sorted(map(float, filter(None, theirs.coeffs()))))


def test_a_function_is_no_polynomial_unless_its_argument_is_constant():
    graph, x = record(lambda u: u[0] * np.exp(u[1]), np.ones(2)), RealPolynomial.variable(0)
    assert list(polynomials(graph, [x, RealPolynomial.of(1.0)])[0].terms.values()) == pytest.approx([np.e])
    with pytest.raises(NotPolynomialError):
        polynomials(graph, [x, x])


@seeded
@given(programs(LINEAR))
def test_affine_slopes(program):
    graph, exact = both(program)
    assert np.allclose(affine_slopes(graph).toarray(), at_point(exact.jacobian(X)))


@seeded
@given(programs(SMOOTH))
def test_the_linear_front_gives_the_function_and_spans_its_gradients(program):
    rng = np.random.default_rng(0)
    wide, point = rng.normal(size=(2, 30)) / 5, rng.normal(size=30)
    graph = record(lambda u: run(program, np, [*(wide @ (2 * u + 1)), u[3] - u[4], u[5]]), point)
    front = linear_front(graph)
    assert np.allclose(front.inner.at(front.offsets + front.forms @ point), graph.at(point))
    assert front.forms.shape[0] <= 5
    seen, slopes = (front.mixing @ front.forms).toarray(), jacobian(graph).at(point).reshape(-1, 30)
    assert np.allclose(slopes @ np.linalg.pinv(seen) @ seen, slopes)


@pytest.mark.parametrize(
    "model",
    [
        lambda u: u[0] * (T**2 + T * u[1]) / (T**2 + T * u[2] + u[3]),
        lambda u: u[0] * (1 + u[1] * T + u[2] * T**2) + u[3],
        lambda u: (u[0] + u[1] * u[2:8]) * u[8],
        lambda u: u[0] + u[1] * u[2:5].repeat(2) + u[5] * np.tile(u[6:9], 2) * T,
        lambda u: [u[0] * u[1], u[1] * u[2], u[2] * u[3], u[3] * u[4]],
        lambda u: [u[0] * u[1], u[0] * u[2], u[0] * u[3], u[1] * u[4], u[2] * u[5], u[3] * u[6]],
        lambda u: np.outer(u[:2], u[2:7]),
        lambda u: u[0] * (u[1] * T + u[2] + u[3] * T**2 + u[0]) + u[4] * u[4],
        lambda u: [u[0] * T * u[1], u[1] * u[2], u[0] * u[3], u[0] * u[4], u[1] * T * u[5]],
    ],
)
def test_the_linear_inputs_are_a_largest_set(model):
    graph = record(model, np.ones(9))
    curvatures = jacobian(jacobian(graph)).at(np.linspace(0.3, 1.7, 9)).reshape(-1, 9, 9).any(axis=0)
    subsets = (list(subset) for size in range(10) for subset in combinations(range(9), size))
    largest = max(len(subset) for subset in subsets if not curvatures[np.ix_(subset, subset)].any())
    found = linear_inputs(graph, np.ones(9, bool), np.zeros(len(graph.outputs), bool))
    assert found.sum() == largest
    assert not curvatures[np.ix_(found, found)].any()


def test_a_deep_recurrence_keeps_its_sparsity():
    def recurrence(u):
        x, y = u[0], u[1]
        for _ in range(1100):
            x, y = (x + y) / 2, (x - y) / 2
        return x, u[2]

    assert sparsity(record(recurrence, np.ones(3)), np.ones(3, bool)).toarray().tolist() == [[1, 1, 0], [0, 0, 1]]


@settings(seeded, max_examples=200)
@given(
    st.sampled_from(["operations", "starts", "operands", "weights", "offsets", "outputs"]),
    st.sampled_from(["entry", "short", "empty", "type", "shape"]),
    st.integers(0, 99),
    st.sampled_from([-(2**63), -1, 200, 2**63 - 1]),
)
def test_a_damaged_graph_is_not_sound(name, damage, place, value):
    graph = record(lambda u: np.where(u[0] < T, np.exp(u[1] * T), u[0] * u[1]), np.ones(2))
    part = getattr(graph, name).copy()
    assume(
        (name, damage) not in [("weights", "entry"), ("offsets", "entry"), ("outputs", "short"), ("outputs", "empty")]
    )
    if damage == "entry":
        part[place % len(part)] = 200 if name == "operations" else value
    part = {"short": part[:-1], "empty": part[:0], "type": part.astype(complex), "shape": part[None]}.get(damage, part)
    assert not is_sound(replace(graph, **{name: part}))
