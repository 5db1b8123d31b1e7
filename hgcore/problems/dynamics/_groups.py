"""Variables that never meet are solved apart, and their solution is a product."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from hgcore._checks import Array
from hgcore.hermite._basis import HermiteBasis, indexing, require_states
from hgcore.hermite._state import HermiteState
from hgcore.models._fields import restricted
from hgcore.models._structure import sparsity
from hgcore.problems.dynamics._equations import Ensemble, Flow
from hgcore.problems.dynamics._snapshots import Snapshot


def flow_of_group(flow: Flow, group: Array) -> Flow:
    start = flow.start
    if start is not None:
        factor = start.factor[group]
        start = Ensemble(start.mean[group], factor[:, factor.any(axis=0)])
    noise = None if flow.noise is None else restricted(flow.noise, group)
    return Flow(restricted(flow.drift, group), noise, start)


def independent_groups(flow: Flow) -> list[Array]:
    """The variables of each. All the linear groups make one, as it costs no more."""
    size = flow.size
    if flow.is_linear:
        return [np.arange(size)]
    links = csr_array((size, size))
    for graph in (flow.drift, flow.noise):
        if graph is not None:
            links = links + sparsity(graph, np.arange(size + 1) < size)[:, :size].astype(float)
    if flow.start is not None:
        shared = csr_array(flow.start.factor != 0).astype(float)
        links = links + shared @ shared.T
    count, labels = connected_components(links, directed=False)
    groups = [np.flatnonzero(labels == label) for label in range(count)]
    if count == 1:
        return groups
    is_linear = [flow_of_group(flow, group).is_linear for group in groups]
    linear = [group for group, flag in zip(groups, is_linear, strict=True) if flag]
    others = [group for group, flag in zip(groups, is_linear, strict=True) if not flag]
    return [np.sort(np.concatenate(linear)), *others] if linear else others


@dataclass(frozen=True, eq=False)
class ProductSnapshot:
    groups: list[Array]
    factors: list[Snapshot]

    @cached_property
    def state(self) -> HermiteState:
        """On a weighted basis that holds each factor whole while the others are in the vacuum."""
        states = [factor.state for factor in self.factors]
        cutoff, weights = max(state.basis.cutoff for state in states), np.ones(sum(map(len, self.groups)))
        for group, state in zip(self.groups, states, strict=True):
            own = np.array(state.basis.weights or 1.0)
            weights[group] = own * math.ceil((cutoff + 1) / (state.basis.cutoff + 1))
        basis = HermiteBasis(len(weights), cutoff, weights)
        require_states(basis, 16 + 10 * basis.modes, "use the densities, which need no joint state")
        coefficients = np.ones(basis.dimension)
        for group, state in zip(self.groups, states, strict=True):
            rows, tables = basis.occupations[:, group], indexing(state.basis)
            is_held = rows @ tables.costs <= tables.limit
            coefficients[is_held] *= state.coefficients[state.basis.index(rows[is_held])].real
            coefficients[~is_held] = 0
        return HermiteState(basis, coefficients)

    def marginal(self, variable: int, points: Array) -> Array:
        [(place, factor)] = [
            (group.tolist().index(variable), factor)
            for group, factor in zip(self.groups, self.factors, strict=True)
            if variable in group
        ]
        return factor.marginal(place, points)

    def solution(self, points: Array) -> Array:
        pairs = zip(self.groups, self.factors, strict=True)
        return np.asarray(np.prod([factor.solution(points[..., group]) for group, factor in pairs], axis=0))

    def record(self) -> dict[str, Any]:
        return {
            "kind": "product",
            "order": np.concatenate(self.groups).astype(np.int64),
            "sizes": [len(group) for group in self.groups],
            "factors": [factor.record() for factor in self.factors],
        }
