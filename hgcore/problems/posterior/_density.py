"""The density of one quantity that is a polynomial of the frame's variables, by quadrature of the state."""

import math

import numpy as np

from hgcore._checks import Array
from hgcore.algebra._real import RealPolynomial
from hgcore.hermite._functions import hermite_functions, quadrature
from hgcore.hermite._indexing import distinct_rows
from hgcore.hermite._projection import tensor_grid
from hgcore.hermite._rules import normal_points
from hgcore.hermite._sampling import support_grid
from hgcore.hermite._state import HermiteState, split_by_modes
from hgcore.models._gaussian import upper_factor

_BINS = 8192


def _outer_nodes(count: int, cutoff: int) -> tuple[Array, Array]:
    """Nodes and weights over the variables before the last."""
    if not count:
        return np.zeros((0, 1)), np.ones(1)
    if count <= 2:
        grid = support_grid(cutoff, 1501 if count == 1 else 181)
        return tensor_grid(grid, count), np.full(len(grid) ** count, (grid[1] - grid[0]) ** count)
    nodes = normal_points(count, 2**15, 0)
    return nodes, np.exp((nodes**2).sum(axis=0) / 2) * (2 * math.pi) ** (count / 2) / nodes.shape[1]


def tabulate(state: HermiteState, quantity: RealPolynomial, noise: float) -> tuple[Array, Array]:
    """An even grid, and on it the density of quantity(z) plus Gaussian noise.

    A triangular frame makes the quantity linear in its last variable, whose density given the others is
    a short Hermite series.
    """
    *outer, last = sorted(quantity.variables)
    cutoff, slope = state.basis.cutoff, quantity.derivative(last).constant
    kept, factor = split_by_modes(state, [*outer, last])
    factor = factor / np.linalg.norm(factor)
    if factor.shape[1] > len(factor):
        factor = upper_factor(factor.T).T
    heads, which = distinct_rows(kept[:, :-1], cutoff)
    table = np.zeros((len(heads), cutoff + 1, factor.shape[1]))
    table[which, kept[:, -1]] = factor
    nodes, weights = _outer_nodes(len(outer), cutoff)
    inner, inner_weights = quadrature(2 * cutoff + 1)
    table = np.einsum("hkr,kx->hxr", table, hermite_functions(cutoff, inner / math.sqrt(2))).reshape(len(heads), -1)
    slices = []
    for part in np.array_split(nodes, 1 + nodes.shape[1] * max(table.shape) // 2**22, axis=1):
        functions = hermite_functions(cutoff, part)[heads, np.arange(len(outer))].prod(axis=1)
        slices.append(((functions.T @ table).reshape(part.shape[1], len(inner), -1) ** 2).sum(axis=2))
    series = np.concatenate(slices) * weights[:, None] @ (hermite_functions(2 * cutoff, inner) * inner_weights).T
    z = np.zeros((state.basis.modes, nodes.shape[1]))
    z[outer] = nodes
    line = support_grid(cutoff, 4096 if len(outer) < 2 else 1024)
    on_line = hermite_functions(2 * cutoff, math.sqrt(2) * line)
    masses, shifts = np.abs(series @ on_line.sum(axis=1)), quantity(z)
    used = np.flatnonzero(masses > 1e-11 * masses.max())
    grid = _covering(shifts[used], masses[used], slope * line, np.abs(series.sum(axis=0) @ on_line))
    density = np.zeros(_BINS)
    for k in used.tolist():
        ends = np.searchsorted(grid, sorted(shifts[k] + slope * line[[0, -1]]))
        density[slice(*ends)] += np.interp((grid[slice(*ends)] - shifts[k]) / slope, line, series[k] @ on_line)
    return _blurred(grid, np.maximum(density, 0), noise)


def _covering(shifts: Array, masses: Array, line: Array, profile: Array) -> Array:
    inside = line[profile > 1e-11 * profile.max()]
    order = np.argsort(shifts)
    low, high = shifts[order][np.searchsorted(np.cumsum(masses[order]) / masses.sum(), [1e-9, 1 - 1e-9])]
    return np.linspace(low + inside.min(), high + inside.max(), _BINS)


def _blurred(grid: Array, density: Array, noise: float) -> tuple[Array, Array]:
    if noise:
        wide = np.linspace(grid[0] - 8 * noise, grid[-1] + 8 * noise, _BINS)
        step = wide[1] - wide[0]
        # Each point's mass is split between its two neighbours, which keeps its mean.
        place, share = np.divmod((grid - wide[0]) / step, 1)
        place = np.minimum(place.astype(int), _BINS - 2)
        masses = np.bincount(place, density * (1 - share), _BINS) + np.bincount(place + 1, density * share, _BINS)
        damping = np.exp(-0.5 * (2 * math.pi * np.fft.rfftfreq(_BINS, step) * noise) ** 2)
        grid, density = wide, np.maximum(np.fft.irfft(np.fft.rfft(masses) * damping), 0)
    return grid, density / np.trapezoid(density, grid)
