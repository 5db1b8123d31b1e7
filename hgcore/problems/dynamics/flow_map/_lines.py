"""Parallel lines through the ensemble, each cut into panels that are halved where the flow map is rough.

Every panel has nodes at both its ends, so no jump can hide between two panels.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore.problems.dynamics._engine import units
from hgcore.problems.dynamics._escape import SIGMAS
from hgcore.problems.dynamics.flow_map._map import FlowMap, Moments
from hgcore.problems.dynamics.flow_map._nodes import FEW, Rule

# More nodes suit smooth stretches, and fewer make each halving at a jump cheaper.
_NODES = 11
NODES_PER_LINE = 8 * _NODES
# Rounds of halving for each time, and the width at which rounding ends them.
_MOST_ROUNDS, _NARROWEST = 48, 1e-13


@cache
def _lobatto() -> tuple[Array, Array, Array]:
    """Nodes and weights on [0, 1], and the columns that give a function's last two Legendre coefficients."""
    last = legendre.Legendre.basis(_NODES - 1)
    nodes = np.concatenate([[-1], np.sort(last.deriv().roots().real), [1]])
    weights = 1 / (_NODES * (_NODES - 1) * last(nodes) ** 2)
    return (nodes + 1) / 2, weights, np.linalg.inv(legendre.legvander(nodes, _NODES - 1))[-2:].T


@dataclass(frozen=True, eq=False)
class LineSums:
    """`errors` is the panels' error at each time. `pull` is the z around which the most lopsided variance lies."""

    moments: Moments
    errors: Array
    pull: Array
    nodes: int


def along_lines(
    flow_map: FlowMap, direction: Array, across: Rule, rows: Array, target: float, most: int, is_check: bool = False
) -> LineSums:
    """Halves panels until their errors at the checkpoints `rows` add up to the target, or there are `most` nodes.

    `across` is a rule in the other directions. A check has other panels, and tighter steps.
    """
    unit_nodes, unit_weights, last = _lobatto()
    feet = np.linalg.svd(direction[None])[2][1:].T @ across[0]
    depths = (feet * feet).sum(axis=0) if flow_map.rank <= FEW else np.zeros(feet.shape[1])
    halves = np.sqrt(np.maximum(SIGMAS**2 - depths, 0))
    edges = np.linspace(-1, 1, 10 if is_check else 8)
    edges += (0.031 if is_check else 0.017) * (1 - edges**2)
    # A panel is a column: its line, its left end and its width.
    lines = np.repeat(np.arange(len(halves)), len(edges) - 1)
    panels = np.array([lines, np.outer(halves, edges[:-1]).ravel(), np.outer(halves, np.diff(edges)).ravel()])

    def starts(panels: Array) -> Array:
        places = panels[1, :, None] + panels[2, :, None] * unit_nodes
        points: Array = feet[:, panels[0].astype(int), None] + direction[:, None, None] * places
        return points.reshape(flow_map.rank, -1)

    def followed(panels: Array) -> Array:
        return flow_map(starts(panels), 10 if is_check else 1).reshape(len(flow_map.times), -1, panels.shape[1], _NODES)

    def measured(times: Array | slice) -> tuple[Moments, Array, Array, Array]:
        """The moments, each panel's error at each time, the values in standard deviations and the weights."""
        checkpoint()
        places = panels[1, :, None] + panels[2, :, None] * unit_nodes
        density = np.exp(-places * places / 2) * (across[1][panels[0].astype(int)] * panels[2])[:, None]
        density /= (density @ unit_weights).sum()
        own, weights = values[times], (density * unit_weights).ravel()
        moments = Moments.of(own.reshape(*own.shape[:2], -1), weights)
        std = np.sqrt(np.einsum("tjj->tj", moments.covariance))
        scale = units(moments.mean, np.where(flow_map.is_certain[times], 0, std))
        scores = np.nan_to_num((own - moments.mean[:, :, None, None]) / scale[:, :, None, None], nan=0)
        errors = np.abs(scores * density @ last).sum(axis=3) + np.abs(scores * scores * density @ last).sum(axis=3) / 2
        return moments, errors.max(axis=1) / 2, scores, weights

    values = followed(panels)
    for _ in range(_MOST_ROUNDS * len(rows)):
        errors = measured(rows)[1]
        # The earliest time goes first, so that a hopeless later one cannot take all the nodes.
        errors = errors[errors.sum(axis=1) > target][:1].sum(axis=0)
        order = np.argsort(errors)
        # The panels whose errors together hardly count are left alone.
        split = order[np.cumsum(errors[order]) > max(target / 2, errors.sum() / 20)]
        split = split[panels[2, split] > _NARROWEST]
        if not len(split) or (panels.shape[1] + len(split)) * _NODES > most:
            break
        line, left, width = panels[:, split]
        new = np.hstack([[line, left, width / 2], [line, left + width / 2, width / 2]])
        panels = np.hstack([np.delete(panels, split, axis=1), new])
        values = np.concatenate([np.delete(values, split, axis=2), followed(new)], axis=2)
    moments, errors, scores, weights = measured(slice(None))
    pulls = (scores[rows].reshape(-1, len(weights)) ** 2 * weights) @ starts(panels).T
    return LineSums(moments, errors.sum(axis=1), pulls[np.linalg.norm(pulls, axis=1).argmax()], len(weights))
