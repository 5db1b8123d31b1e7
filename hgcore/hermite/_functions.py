"""Hermite functions and their quadrature, stable at any order."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from hgcore._checks import Array, finite_array, require_memory, whole

# Farther points are moved here, so that the recurrence cannot overflow between two rescalings.
_FARTHEST = 1e4
_RESCALE_EVERY = 16


def hermite_functions(order: int, x: Any) -> Array:
    """h_0(x) ... h_order(x), along a new first axis.

    The normalized recurrence carries its own exponent, because exp(-x²/2) underflows at x = 39, well
    inside the region where h_1000 is of order one.
    """
    order = whole(order, "order")
    points = np.clip(finite_array(x, "x"), -_FARTHEST, _FARTHEST)
    require_memory(8 * (order + 1) * points.size, "the table is too large", "use fewer points")
    values = np.empty((order + 1, *points.shape))
    exponent = -0.5 * points**2 - 0.25 * math.log(math.pi)
    before, current = np.zeros_like(points), np.ones_like(points)
    envelope = np.exp(exponent)
    for n in range(order + 1):
        values[n] = current * envelope
        before, current = current, math.sqrt(2 / (n + 1)) * points * current - math.sqrt(n / (n + 1)) * before
        if (n + 1) % _RESCALE_EVERY == 0:
            size = np.abs(before) + np.abs(current)
            before, current = before / size, current / size
            exponent = exponent + np.log(size)
            envelope = np.exp(exponent)
    return values


@lru_cache(maxsize=64)
def quadrature(count: int) -> tuple[Array, Array]:
    """Nodes and weights for ∫ f dx, exact when f is a product of two of h_0 ... h_{count-1}."""
    from scipy.special import roots_hermite

    nodes = roots_hermite(count)[0]
    return nodes, 1 / (count * hermite_functions(count - 1, nodes)[-1] ** 2)


def position_powers(cutoff: int, degree: int) -> Array:
    """[i, j, k] = <h_i, x^k h_j>, exact for i, j ≤ cutoff."""
    roots = np.sqrt(np.arange(1, cutoff + degree + 1) / 2)[:, None]
    power = np.eye(cutoff + degree + 1, cutoff + 1)
    powers = np.empty((cutoff + 1, cutoff + 1, degree + 1))
    for k in range(degree + 1):
        powers[:, :, k] = power[: cutoff + 1]
        power, before = np.zeros_like(power), power
        power[1:] = roots * before[:-1]
        power[:-1] += roots * before[1:]
    return powers


def moment_integrals(cutoff: int, degree: int) -> Array:
    """[n, k] = ∫ x^k h_n dx."""
    top = cutoff + degree
    even = np.arange(2, top + 1, 2)
    masses = np.zeros(top + 1)
    masses[::2] = math.sqrt(2) * math.pi**0.25 * np.cumprod([1, *np.sqrt((even - 1) / even)])
    return np.asarray(np.einsum("ijk,j->ik", position_powers(top, degree)[: cutoff + 1], masses))
