"""The two equations behind every problem in time: a flow of an ensemble, and a linear PDE."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hgcore._checks import Array
from hgcore.algebra._polynomial import Polynomial
from hgcore.hermite._state import HermiteState
from hgcore.models._derivatives import with_derivatives
from hgcore.models._fields import degree_in_space, depends_on_time, squared
from hgcore.models._gaussian import Gaussian, colored
from hgcore.models._graph import Graph
from hgcore.models._operators import Operator, Term
from hgcore.models._recording import flattened
from hgcore.models._symbolic import applied, variables
from hgcore.models._tape import Tape


@dataclass(frozen=True, eq=False)
class Ensemble:
    """mean + factor · z for standard normal z. It has fewer columns than rows if some variables start at a point."""

    mean: Array
    factor: Array

    @staticmethod
    def of(gaussian: Gaussian) -> "Ensemble":
        factor = colored(gaussian, np.eye(gaussian.size))
        return Ensemble(gaussian.mean.copy(), factor[:, factor.any(axis=0)])

    @property
    def rank(self) -> int:
        return int(self.factor.shape[1])

    @property
    def is_singular(self) -> bool:
        return self.rank < len(self.mean)

    @property
    def covariance(self) -> Array:
        return np.asarray(self.factor @ self.factor.T)

    @property
    def std(self) -> Array:
        return np.asarray(np.linalg.norm(self.factor, axis=1))

    @property
    def gaussian(self) -> Gaussian:
        """Only if it is not singular."""
        return Gaussian(self.mean, std=self.factor)

    def density(self, points: Array) -> Array:
        """At points that are columns. Only if it is not singular."""
        z = np.linalg.solve(self.factor, points - self.mean[:, None])
        log_volume = np.linalg.slogdet(self.factor)[1] + self.rank * math.log(2 * math.pi) / 2
        return np.asarray(np.exp(-(z * z).sum(axis=0) / 2 - log_volume))


@dataclass(frozen=True, eq=False)
class Flow:
    """dx_j = drift_j(x, t) dt + noise_j(x, t) dW_j, in Itô's sense. Each graph takes [x, t].

    Attributes:
        noise: None for an ODE.
        start: None if only the stationary density is wanted.
        potential: V, if the stationary density is known to be exp(-V).
        transport: With a potential, the G in drift = -(∇V + G); None if the flow is reversible.
    """

    drift: Graph
    noise: Graph | None
    start: Ensemble | None
    potential: Graph | None = None
    transport: Graph | None = None

    @property
    def size(self) -> int:
        return len(self.drift.outputs)

    @property
    def initial(self) -> Ensemble:
        assert self.start is not None
        return self.start

    @cached_property
    def diffusion(self) -> Graph | None:
        """The squares of the noise, with roots cancelled."""
        return None if self.noise is None else squared(self.noise)

    @property
    def descent(self) -> Graph:
        """-∇V."""
        assert self.potential is not None
        return descent(self.potential)

    @cached_property
    def depends_on_time(self) -> bool:
        return any(depends_on_time(graph) for graph in (self.drift, self.noise) if graph is not None)

    @cached_property
    def is_linear(self) -> bool:
        """Whether a Gaussian stays one."""
        return degree_in_space(self.drift) <= 1 and (self.noise is None or not degree_in_space(self.noise))

    @cached_property
    def fokker_planck(self) -> Operator:
        """-Σ ∂_j drift_j + ½ Σ ∂_j² noise_j², with every derivative on the left, so that it conserves mass."""
        terms = [Term((j,), _component(self.drift, j, -1), ()) for j in range(self.size)]
        if self.diffusion is not None:
            terms += [Term((j, j), _component(self.diffusion, j, 0.5), ()) for j in range(self.size)]
        return Operator(self.size, Polynomial(), tuple(terms))


def descent(potential: Graph, transport: Graph | None = None) -> Graph:
    """-(∇V + G)."""
    tape = Tape()
    inputs = variables(tape, potential.inputs)
    slopes = with_derivatives(potential, inputs, np.append(np.arange(potential.inputs - 1), -1))[1][0]
    return tape.graph((-slopes if transport is None else -slopes - applied(transport, inputs)).rows)


def _component(graph: Graph, j: int, factor: float) -> Graph:
    tape = Tape()
    return tape.graph(flattened(tape, [factor * applied(graph, variables(tape, graph.inputs))[j], 0.0]).rows)


@dataclass(frozen=True, eq=False)
class LinearPDE:
    """du/dt = operator · u + source. Functions take points as columns, and may be complex.

    Attributes:
        start: An ensemble stands for its density, or with the amplitude reading for the root of that.
        source: A function of the points and the time.
        reading: "plain" if the statistics are those of u, and "amplitude" if those of |u|².
    """

    operator: Operator
    start: Ensemble | HermiteState | Callable[[Array], Array]
    reading: str
    source: Callable[[Array, float], Array] | None = None

    @property
    def size(self) -> int:
        return self.operator.size

    @property
    def depends_on_time(self) -> bool:
        """Of the operator alone."""
        return self.operator.depends_on_time

    def initial_values(self, points: Array) -> Array:
        """Not for a singular ensemble."""
        if isinstance(self.start, Ensemble):
            return np.asarray(self.start.density(points) ** (0.5 if self.reading == "amplitude" else 1))
        return self.start(points.T) if isinstance(self.start, HermiteState) else self.start(points)


Equation = Flow | LinearPDE
