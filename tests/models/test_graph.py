import numpy as np
import pytest
from scipy import special

from hgcore.models._derivatives import jacobian
from hgcore.models._graph import Graph
from hgcore.models._recording import record
from hgcore.models._structure import degree, linear_inputs

T = np.linspace(0.5, 3, 6)
POINT = np.array([0.7, 0.3, 1.9])
MODELS = [
    lambda u: u[0] * np.exp(-u[1] * T) + u[2],
    lambda u: np.where(u[2] > T, np.sqrt(u[0] * T), T ** u[1]),
    lambda u: [np.logaddexp(u[0], u[1]), special.gammaln(u[2]), np.arctan(u) @ np.tanh(u) / np.sum(u**3)],
]


@pytest.mark.parametrize("model", MODELS)
def test_a_graph_gives_the_functions_values_and_derivatives(model):
    graph = record(model, np.ones(3))
    assert isinstance(graph, Graph)
    assert np.allclose(graph.at(POINT), model(POINT), rtol=1e-13)
    differences = [np.subtract(model(POINT + step), model(POINT - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert np.allclose(jacobian(graph).at(POINT).reshape(-1, 3), np.transpose(differences), atol=1e-8)


def test_the_graph_shows_its_degree_and_its_linear_inputs():
    assert degree(record(lambda u: (u[0] * u[1] + 1) ** 2 / 3, np.ones(3))) == 4
    graph = record(lambda u: (u[0] + u[1] * T) * u[2] + np.sin(u[3]) * u[4], np.ones(5))
    assert linear_inputs(graph, np.ones(5, bool), np.zeros(6, bool)).tolist() == [True, True, False, False, True]
