"""Rules for the standard normal, as nodes (columns) and weights, inside the reach of the ensemble."""

import math

import numpy as np

from hgcore._checks import Array
from hgcore.hermite._rules import gauss_hermite, normal_points
from hgcore.problems.dynamics._escape import SIGMAS

Rule = tuple[Array, Array]

# In up to this many directions the ball of `SIGMAS` holds all the weight, and wider sampling costs little.
FEW = 6
_NEGLIGIBLE = 1e-18


def _inside(nodes: Array, weights: Array) -> Rule:
    if len(nodes) <= FEW:
        is_inside = (nodes * nodes).sum(axis=0) < SIGMAS**2
        nodes, weights = nodes[:, is_inside], weights[is_inside]
    return nodes, weights / weights.sum()


def gauss(rank: int, count: int) -> Rule:
    nodes, logs = gauss_hermite(rank, count, _NEGLIGIBLE)
    return _inside(nodes, np.exp(logs))


def gauss_size(rank: int, count: int) -> float:
    """Roughly how many nodes `gauss` has: near the middle they are π / √count apart."""
    ball = math.pi ** (rank / 2) / math.gamma(rank / 2 + 1) * (SIGMAS * math.sqrt(count) / math.pi) ** rank
    return float(min(count**rank, ball))


def turned(rule: Rule) -> Rule:
    nodes, weights = rule
    return np.linalg.qr(np.random.default_rng(1).standard_normal((len(nodes),) * 2))[0] @ nodes, weights


def lattice(rank: int, count: int, seed: int) -> Rule:
    """About `count` nodes.

    In few directions they are spread wider than the weight, so that the integrand vanishes at the cube's faces. In
    many they come in opposite pairs with the exact covariance, so that only the map's curvature makes an error.
    """
    if rank <= FEW:
        width = 1 + 1 / rank
        nodes = width * normal_points(rank, count, seed)
        return _inside(nodes, np.exp(-(nodes * nodes).sum(axis=0) * (1 - width**-2) / 2))
    nodes = normal_points(rank, max(count // 2, 4 * rank), seed)
    values, axes = np.linalg.eigh(nodes @ nodes.T / nodes.shape[1])
    nodes = (axes / np.sqrt(values)) @ axes.T @ nodes
    return _inside(np.hstack([nodes, -nodes]), np.ones(2 * nodes.shape[1]))
