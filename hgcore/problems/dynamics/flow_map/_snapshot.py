"""An ODE's ensemble at one time, kept as the flow itself: densities follow trajectories when they are asked for."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from hgcore._checks import Array
from hgcore.hermite._state import HermiteState
from hgcore.models._derivatives import with_derivatives
from hgcore.models._graph import Graph
from hgcore.models._ode import ODESolution
from hgcore.models._recording import flattened
from hgcore.models._symbolic import variables
from hgcore.models._tape import Tape
from hgcore.problems.dynamics._equations import Ensemble, Flow
from hgcore.problems.dynamics._escape import SIGMAS
from hgcore.problems.dynamics._snapshots import GaussianSnapshot, no_density, vacuum
from hgcore.problems.dynamics.flow_map._map import FINEST, FlowMap
from hgcore.problems.dynamics.flow_map._nodes import lattice
from hgcore.saved._models import graph_record, read_graph
from hgcore.saved._record import Record

# Trajectories behind the marginals: on a line; and in more directions, as many as these steps of one variable allow.
_ON_A_LINE, _IN_A_LATTICE, _STEPS = 8193, (8191, 131041), 5e7
# Going backwards magnifies what the flow has contracted.
_BACKWARD_ACCURACY = 1e-11


def _pushed_forward(z: Array, x: Array, points: Array) -> Array:
    """The density of x(z) for normal z: a sum over the stretches on which x is monotone."""
    rises, middles = np.nan_to_num(np.diff(x), nan=0), (x[1:] + x[:-1]) / 2
    logs = np.log(np.diff(z) / math.sqrt(2 * math.pi)) - (z[1:] + z[:-1]) ** 2 / 8
    density = np.zeros(points.shape)
    for first, last in pairwise([0, *(np.flatnonzero(np.diff(np.sign(rises))) + 1), len(rises)]):
        if rises[first]:
            way = 1 if rises[first] > 0 else -1
            own = logs[first:last] - np.log(np.abs(rises[first:last]))
            is_covered = (way * points >= way * x[first]) & (way * points < way * x[last])
            density += is_covered * np.exp(np.interp(points, middles[first:last][::way], own[::way]))
    return density


def _with_divergence(drift: Graph) -> Graph:
    """The rates of the variables and of the logarithm of a volume that moves with them."""
    size, tape = len(drift.outputs), Tape()
    inputs = variables(tape, size + 2)
    rates, slopes = with_derivatives(drift, inputs[np.append(range(size), -1)], np.append(range(size), -1))
    return tape.graph(flattened(tape, [rates, sum(slopes[j, j] for j in range(size))]).rows)


@dataclass(frozen=True, eq=False)
class FlowSnapshot:
    """The vacuum of a frame that is the flow. `accuracy` is the relative error of a step."""

    drift: Graph
    start: Ensemble
    time: float
    accuracy: float

    @cached_property
    def state(self) -> HermiteState:
        return vacuum(len(self.start.mean))

    @cached_property
    def _map(self) -> FlowMap:
        return FlowMap(Flow(self.drift, None, self.start), np.array([self.time]), self.accuracy)

    @cached_property
    def _sample(self) -> tuple[Array, Array]:
        """The values of trajectories, and their weights; in one direction their places instead."""
        if self.start.rank == 1:
            places = np.linspace(-SIGMAS, SIGMAS, _ON_A_LINE)
            return self._map(places[None], 100)[0], places
        size, steps = len(self.start.mean), 1 + self._map.steps(np.zeros((self.start.rank, 1)))
        nodes, weights = lattice(self.start.rank, int(np.clip(_STEPS / steps / size, *_IN_A_LATTICE)), 0)
        return self._map(nodes)[0], weights

    @cached_property
    def _smoothed(self) -> dict[int, Callable[[Array], Array]]:
        return {}

    def marginal(self, variable: int, points: Array) -> Array:
        from hgcore.problems._marginal import smoothed

        if not self.time:
            return GaussianSnapshot(self.start.mean, self.start.covariance, True).marginal(variable, points)
        if self._map.is_certain[0, variable]:
            raise no_density("the variable")
        values, weights = self._sample[0][variable], self._sample[1]
        is_sound = np.isfinite(values)
        if not is_sound.any() or not np.ptp(values[is_sound]):
            raise no_density("the variable")
        with np.errstate(all="ignore"):
            if self.start.rank == 1:
                return _pushed_forward(weights, values, points)
            if variable not in self._smoothed:
                shares, bounds = weights[is_sound] / weights[is_sound].sum(), np.array([-math.inf, math.inf])
                self._smoothed[variable] = smoothed(values[is_sound], shares, bounds).density
            return self._smoothed[variable](points)

    def solution(self, points: Array) -> Array:
        if self.start.is_singular:
            raise no_density("the ensemble")
        size, accuracy = len(self.start.mean), min(self.accuracy, _BACKWARD_ACCURACY)
        ends = points.reshape(-1, size).T
        backwards = ODESolution(_with_divergence(self.drift), size + 1, np.zeros(1), self.time, accuracy)
        origins = backwards(np.vstack([ends, np.zeros(ends.shape[1])]))
        # A point that no trajectory reaches has no weight.
        is_reached, roots = np.isfinite(origins).all(axis=0), np.zeros(ends.shape[1])
        with np.errstate(all="ignore"):
            logs = np.log(self.start.density(origins[:size, is_reached])) + origins[size, is_reached]
            roots[is_reached] = np.nan_to_num(np.exp(logs / 2), nan=0)
        return roots.reshape(points.shape[:-1])

    def record(self) -> dict[str, Any]:
        return {
            "kind": "flow",
            "drift": graph_record(self.drift),
            "mean": self.start.mean,
            "factor": self.start.factor,
            "time": self.time,
            "accuracy": self.accuracy,
        }


def read_flow_snapshot(record: Record, size: int) -> FlowSnapshot:
    start = Ensemble(record.array("mean", (size,)), record.array("factor", (size, None)))
    time, accuracy = record.number("time", finite=True), record.number("accuracy")
    if start.rank > size:
        raise record.fault("factor", f"must have at most {size} columns")
    if time < 0:
        raise record.fault("time", "must not be negative")
    if not FINEST <= accuracy < 1:
        raise record.fault("accuracy", f"must be between {FINEST:g} and 1")
    return FlowSnapshot(read_graph(record, "drift", size + 1, size), start, time, accuracy)
