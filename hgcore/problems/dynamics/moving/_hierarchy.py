"""The Galerkin equations of a Hermite series about a Gaussian that moves with the mean m and the covariance C.

A cutoff in total degree is the same in every frame x = m + A z with A Aᵀ = C, so no A is chosen. The unknowns are the
quasi-moments q of E exp(k·(x - m)) = exp(kᵀC k / 2) Σ q_α k^α / α!. On that series x - m is the sum of a lowering
operator ∂/∂k and a raising operator C k, and

    q' = Σ_j k_j (f_j - m'_j) q + ½ Σ_j k_j² D_j q - ½ kᵀC'k q.

Nothing is inverted, so a start at a point needs no care. In normal order no product leaves the cutoff.
"""

import numpy as np

from hgcore._checks import Array
from hgcore.models._graph import Graph
from hgcore.models._tape import Tape
from hgcore.problems.dynamics._equations import Ensemble
from hgcore.problems.dynamics.moving._coefficients import Coefficients
from hgcore.problems.dynamics.moving._ladders import Ladders
from hgcore.problems.dynamics.moving._products import Products
from hgcore.problems.dynamics.moving._series_kernels import fill_rates, multiply

# Polynomials are expanded about 0, which keeps the digits of a decay, unless the start is so many spreads away.
_FAR = 300


def expansion(drift: Graph, diffusion: Graph | None, start: Ensemble, unit: Array, degree: int) -> Coefficients:
    """Of the drift's outputs and then the squared noise's."""
    tape = Tape()
    inputs = tape.inputs(drift.inputs)
    rates = tape.splice(drift, inputs)[drift.outputs]
    squares = tape.constants(0 * unit) if diffusion is None else tape.splice(diffusion, inputs)[diffusion.outputs]
    origin = np.where(abs(start.mean) > _FAR * unit, start.mean, 0.0)
    return Coefficients(tape.graph(np.append(rates, squares)), np.append(1 / unit, unit**-2), origin, unit, degree)


class Hierarchy:
    """In the variables y of x = origin + unit · y.

    The quasi-moments of degrees 1 and 2 vanish, so a state holds m and C in their places.

    Attributes:
        cost: Roughly the seconds of one evaluation of the rates.
    """

    def __init__(self, coefficients: Coefficients, start: Ensemble, cutoff: int) -> None:
        self.coefficients, self.origin, self.unit = coefficients, coefficients.origin, coefficients.unit
        self.size = len(self.unit)
        # Rounding hides a spread that has shrunk to this share of what it was.
        self.finest = np.where(self.origin == 0, 1e-15, 5e-8)
        self.ladders = ladders = Ladders(self.size, cutoff)
        self._products = Products(coefficients, ladders)
        self.tables = self._products.tables
        self.cost = coefficients.cost + 4e-6 + 5e-10 * self._products.operations
        self._means, self._pairs = ladders.levels[1], ladders.up[:, ladders.levels[1]].astype(np.intp)
        self.variance_places = self._pairs.diagonal().copy()
        self.first = np.zeros(ladders.dimension)
        self.first[self._means] = (start.mean - self.origin) / self.unit
        self.first[self._pairs] = start.covariance / np.outer(self.unit, self.unit)

    def workspace(self) -> Array:
        return np.empty(self._products.length)

    def _numbers(self, time: float, state: Array) -> Array:
        return self.coefficients.numbers(time, state[self._means], state[self.variance_places])

    def roughness(self, time: float, state: Array) -> float:
        """What the polynomials miss of the drift and the noise, over the sizes of those.

        It is orthogonal to the series, so no cutoff sees it, and it acts on the moments through its square.
        """
        work, nodes, size = self.workspace(), self.tables.nodes, self.size
        multiply(self.tables, state, self._numbers(time, state), work)
        starts = nodes["start"].astype(np.intp)
        # E[f_i (y_j - m_j)]: the drift's terms of degree 1, and its children's of degree 0 times the covariance.
        responses = work[starts[:size, None] + np.arange(1, size + 1)]
        for row, node in zip(responses, nodes[:size], strict=True):
            children = slice(node["first_child"], node["last_child"])
            row += work[starts[children]] @ state[self._pairs[nodes["mode"][children]]]
        std = np.sqrt(abs(self.variances(state))) + 1e-300
        usual = (abs(responses) / std).max(axis=1) + std / time
        level = abs(work[starts[size : 2 * size]]) + std * usual + 1e-300
        return float(np.max(self.coefficients.misfits() / np.append(usual, level)))

    def variances(self, state: Array) -> Array:
        """Of y."""
        return np.asarray(state[self.variance_places])

    def moments(self, state: Array) -> tuple[Array, Array]:
        """The mean of x less the origin, and the covariance of x. From a state's rates, their rates."""
        return self.unit * state[self._means], state[self._pairs] * np.outer(self.unit, self.unit)

    def series(self, state: Array) -> Array:
        """The quasi-moments of y."""
        series = state.copy()
        series[: self.ladders.count(2)] = 0
        series[0] = 1
        return series

    def rates(self, time: float, state: Array, work: Array | None = None) -> Array:
        """A workspace that is used again spares the cost of fresh memory."""
        found, numbers = np.empty(len(state)), self._numbers(time, state)
        fill_rates(self.tables, np.ascontiguousarray(state), numbers, self.workspace() if work is None else work, found)
        return found
