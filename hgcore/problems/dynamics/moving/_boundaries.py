"""Noise that vanishes on a boundary, such as √x: whether the ensemble stays on the side where it is defined."""

from dataclasses import replace

import numpy as np

from hgcore._checks import Array
from hgcore.hermite._rules import normal_points
from hgcore.models._derivatives import jacobian
from hgcore.models._graph import Graph
from hgcore.models._kernels import ABS, MAXIMUM, SUM
from hgcore.models._one_tile import quick_values
from hgcore.problems.dynamics._equations import Flow
from hgcore.problems.dynamics.moving._scales import Scales

_NEWTON_STEPS = 12
# The start is inside a boundary if it is this many standard deviations away.
_INSIDE = 5.5


def holds_back(drift: Graph, diffusion: Graph, side: Graph, points: Array) -> bool:
    """Whether no path can cross side = 0 near these points of [x, t]: no noise acts across it, no drift outwards."""
    slopes, near = jacobian(side), points.copy()

    def across(where: Array) -> tuple[Array, Array]:
        normal = slopes(where)
        speed = (normal[:-1] * drift(where)).sum(axis=0) + normal[-1]
        return speed, (normal[:-1] ** 2 * abs(diffusion(where))).sum(axis=0)

    # Moving the noisy variables alone keeps the others where they may be.
    metric = np.nan_to_num(abs(diffusion(points))).mean(axis=1, keepdims=True) + 1e-300
    for _ in range(_NEWTON_STEPS):
        normal = slopes(near)[:-1]
        near[:-1] -= metric * normal * side(near) / (metric * normal**2).sum(axis=0)
    (speed, noise), (usual_speed, usual_noise) = across(near), across(points)
    return bool((speed >= -1e-9 * abs(usual_speed).max()).all() and (noise <= 1e-9 * usual_noise.max()).all())


def unguarded(flow: Flow, scales: Scales) -> Graph:
    """The squared noise, with max(g, 0) and |g| replaced by g wherever the ensemble can never make g negative."""
    graph, start = flow.diffusion, flow.initial
    assert graph is not None
    guards = np.flatnonzero(np.isin(graph.operations, (MAXIMUM, ABS)))
    if not len(guards):
        return graph
    z = normal_points(flow.size + 1, 127, 0)
    widths = np.minimum(scales.unit[:, None] / (abs(start.mean[:, None]) + 1e-300), 0.3)
    points = np.vstack([start.mean[:, None] * np.exp(widths * z[1:]), np.linspace(0, scales.end, z.shape[1])])
    points[:-1] += (start.mean == 0)[:, None] * scales.unit[:, None] * abs(z[1:])
    edge = start.mean[:, None] + _INSIDE * np.hstack([start.factor, -start.factor, np.zeros((flow.size, 1))])
    edge = np.vstack([edge, np.zeros(edge.shape[1])])
    operations, weights, offsets = graph.operations.copy(), graph.weights.copy(), graph.offsets.copy()
    for row in guards:
        entries = slice(graph.starts[row], graph.starts[row + 1])
        operands = graph.operands[entries]
        is_zero = (graph.operations[operands] == SUM) & (np.diff(graph.starts)[operands] == 0)
        is_zero &= graph.offsets[operands] == 0
        if np.count_nonzero(~is_zero) != 1:
            continue
        side = replace(graph, outputs=operands[~is_zero]).select(slice(None))
        if (side(edge) >= 0).all() and holds_back(flow.drift, graph, side, points):
            operations[row], weights[entries], offsets[row] = SUM, ~is_zero, 0
    return replace(graph, operations=operations, weights=weights, offsets=offsets).select(slice(None))


def negative_noise(flow: Flow, diffusion: Graph, samples: list[Array], times: Array) -> Array:
    """The share of the squared noise that has been negative by each time, other than by a step's overshoot."""
    shares = np.zeros(len(times))
    for k, (sample, time) in enumerate(zip(samples, times, strict=True)):
        if not (quick_values(diffusion, sample, time) < 0).any():
            continue
        points = np.vstack([sample, np.full(sample.shape[1], time)])[:, np.isfinite(sample).all(axis=0)]
        for j, squares in enumerate(diffusion(points)):
            outside = np.flatnonzero(squares < 0)
            if not len(outside):
                continue
            # Single paths may have overshot another boundary too, so their middle is judged.
            middle = np.median(points[:, outside], axis=1, keepdims=True)
            if not k or not holds_back(flow.drift, diffusion, diffusion.select(slice(j, j + 1)), middle):
                shares[k] = max(shares[k], -squares[outside].sum() / np.nansum(abs(squares)))
    return np.maximum.accumulate(shares)
