"""Values on a uniform grid that stand for a function with jumps as well as they do for a smooth one."""

from collections.abc import Callable
from functools import cache

import numpy as np

from hgcore._checks import Array

_HALF = 8  # nodes on each side of Lagrange's interpolation
_SAMPLES = 128  # in each cell: a jump is placed to within one of them


@cache
def _shares() -> tuple[Array, Array]:
    """Places in a cell, and [place, node] the weight of each node near it in the interpolation there."""
    places, nodes = (np.arange(_SAMPLES) + 0.5) / _SAMPLES, np.arange(1.0 - _HALF, _HALF + 1)
    columns = [np.prod((places[:, None] - nodes[nodes != at]) / (at - nodes[nodes != at]), axis=1) for at in nodes]
    return places, np.column_stack(columns) / _SAMPLES


def filtered(function: Callable[[Array], Array], axis: Array) -> Array:
    """Summed against a smooth g they give ∫ function · g, and for a smooth function they are its own values."""
    (places, shares), step = _shares(), (axis[-1] - axis[0]) / (len(axis) - 1)
    cells = np.arange(-_HALF, len(axis) + _HALF - 1)
    given = function((axis[0] + step * (cells[:, None] + places)).reshape(1, -1)).reshape(len(cells), -1) @ shares
    return np.asarray(sum(given[2 * _HALF - 1 - k :][: len(axis), k] for k in range(2 * _HALF)))
