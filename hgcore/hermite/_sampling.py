"""Exact sampling from a mixture of Hermite states, one coordinate at a time."""

import math

import numpy as np

from hgcore._checks import Array, require_memory, whole
from hgcore.hermite._basis import HermiteBasis, distinct_parts
from hgcore.hermite._functions import hermite_functions

# Entries in the tables of one batch of samples: larger batches save calls and take memory.
_BATCH_ENTRIES = 2**22


def generator(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(seed if seed is None else whole(seed, "seed"))


def support_grid(cutoff: int, count: int) -> Array:
    """An even grid outside which every h_k² with k ≤ cutoff is below 1e-14."""
    reach = math.sqrt(2 * cutoff + 1) + 5
    return np.linspace(-reach, reach, count)


def _pick(weights: Array, random: np.random.Generator) -> Array:
    """For each row, a column drawn in proportion to its weight."""
    sums = np.cumsum(weights, axis=1)
    return np.asarray((sums < random.random((len(sums), 1)) * sums[:, -1:]).sum(axis=1))


def draw(basis: HermiteBasis, states: Array, weights: Array, count: int, seed: int | None) -> Array:
    """The first coordinate's marginal is a mixture, over the other modes' occupations, of 1-D states."""
    require_memory(8 * count * basis.modes, f"{count} samples are too many", "draw fewer")
    random = generator(seed)
    cutoff = basis.cutoff
    grid = support_grid(cutoff, max(1024, 16 * cutoff))
    on_grid = hermite_functions(cutoff, grid)
    stages = []
    rows = basis.occupations
    for _ in range(basis.modes):
        others, which = distinct_parts(basis, rows[:, 1:])
        stages.append((rows[:, 0].copy(), which, len(others)))
        rows = others
    samples = np.empty((count, basis.modes))
    _, _, widest = stages[0]
    batch = max(1, _BATCH_ENTRIES // max((cutoff + 1) * widest, len(grid)))
    for start in range(0, count, batch):
        size = min(batch, count - start)
        current = states[random.choice(len(states), size, p=weights / weights.sum())]
        for mode, (first, rest, width) in enumerate(stages):
            table = np.zeros((size, cutoff + 1, width), current.dtype)
            table[:, first, rest] = current
            component = _pick((np.abs(table) ** 2).sum(axis=1), random)
            pure = table[np.arange(size), :, component]
            cell = _pick(np.abs(pure @ on_grid) ** 2, random)
            x = grid[cell] + (random.random(size) - 0.5) * (grid[1] - grid[0])
            samples[start : start + size, mode] = x
            current = np.einsum("ks,skr->sr", hermite_functions(cutoff, x), table)
            current /= np.linalg.norm(current, axis=1, keepdims=True)
    return samples
