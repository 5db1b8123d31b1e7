"""Finite differences in one and two variables: a check that shares no basis, frame or quadrature with the solver."""

import math
from functools import reduce

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, kron

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore.problems.spectrum.functions._landscape import Landscape

# The points along each variable, for three grids. The changes between them give the finest one's own error.
_POINTS = {1: (1500, 2101, 3002), 2: (44, 63, 90)}
_DECAY = 12.0
_CEILING = 1e8


def grid_excess(landscape: Landscape, values: Array) -> Array:
    """How far each level lies from the grid's, beyond what the grid's own error explains."""
    counts = _POINTS.get(landscape.size)
    if counts is None or any(len(piece.orders) > 2 for piece in landscape.pieces) or len(values) > counts[0]:
        return np.zeros(len(values))
    found = [_levels(landscape, values, count) for count in counts]
    own = 3 * np.abs(np.diff(found, axis=0)).max(axis=0)
    # The grid's ends and its rounding leave an error that no change of step shows.
    own += 1e-6 * (values[-1] - values[0] + landscape.energy_scale)
    return np.asarray(np.maximum(np.abs(found[-1] - values) - own, 0))


def _levels(landscape: Landscape, values: Array, count: int) -> Array:
    from scipy.sparse.linalg import eigsh

    checkpoint()
    lines = [_line(landscape, j, float(values[-1]), count) for j in range(landscape.size)]
    total = csr_array((count**landscape.size,) * 2)
    heights = np.zeros(total.shape[0])
    for piece in landscape.pieces:
        # Between two derivatives in one variable, the coefficient is taken between the points.
        is_flux = len(piece.left) == 1 and piece.left == piece.right
        nodes, lefts, rights = [], [], []
        for j, (x, between, forward) in enumerate(lines):
            if is_flux and j in piece.left:
                nodes.append(between)
                lefts.append(-forward.T)
                rights.append(forward)
                continue
            step = x[1] - x[0]
            derivatives = [eye_array(count), abs(forward).T @ forward * (step / 2), -forward.T @ forward]
            nodes.append(x)
            lefts.append(derivatives[piece.left.count(j)])
            rights.append(derivatives[piece.right.count(j)])
        coefficient = piece(np.reshape(np.meshgrid(*nodes, indexing="ij"), (len(nodes), -1)))
        if piece.orders:
            middle = diags_array(np.where(np.isfinite(coefficient), coefficient, 0))
            total = total + reduce(kron, lefts) @ middle @ reduce(kron, rights)
        else:
            heights += coefficient.real
    # In units of the levels' range, and from a floor that lies below them.
    unit = float(values[-1] - values[0] + landscape.energy_scale)
    floor = min(values[0], landscape.deepest.bottom) - unit
    heights = np.clip(np.where(np.isnan(heights), np.inf, heights - floor) / unit, -_CEILING, _CEILING)
    matrix = (total + total.conj().T) / (2 * unit) + diags_array(heights)
    start = np.random.default_rng(0).normal(size=len(heights))
    levels = eigsh(matrix.tocsc(), len(values) + 2, sigma=0, v0=start, tol=1e-10, return_eigenvectors=False)
    return np.asarray(floor + unit * np.sort(levels.real)[: len(values)])


def _line(landscape: Landscape, variable: int, top: float, count: int) -> tuple[Array, Array, csr_array]:
    """The points, those between them, and the difference that leads from the first to the second."""
    domain = landscape.domains[variable]
    if domain.period:
        step = domain.period / count
        x = step * (np.arange(count) + 1 / math.pi)
        forward = eye_array(count, k=1) + eye_array(count, k=1 - count) - eye_array(count)
        return x, x + step / 2, csr_array(forward / step)
    low, high = landscape.extent(variable, top, _DECAY)[:2]
    x, step = np.linspace(0.0 if domain.is_positive else low, high, count + 2, retstep=True)
    forward = eye_array(count + 1, count) - eye_array(count + 1, count, k=-1)
    return x[1:-1], x[:-1] + step / 2, csr_array(forward / step)
