"""One mode's grid: its points, its momentum, and the Hermite functions on it."""

import math
from functools import lru_cache

import numpy as np

from hgcore._checks import Array
from hgcore.hermite._functions import hermite_functions


def spacing(points: int) -> float:
    """At this spacing the Fourier transform takes the grid to itself."""
    return math.sqrt(2 * math.pi / points)


def positions(points: int) -> Array:
    return spacing(points) * (np.arange(points) - (points - 1) / 2)


def highest_level(points: int) -> int:
    """The last Hermite function whose turning points, ±√(2n + 1), lie inside the grid."""
    return int((math.pi * points / 2 - 1) / 2)


@lru_cache(maxsize=8)
def fourier_matrix(points: int) -> Array:
    """F, with p = F† q F."""
    x = positions(points)
    return np.asarray(np.exp(-1j * np.outer(x, x)) / math.sqrt(points))


@lru_cache(maxsize=32)
def level_states(points: int, top: int) -> Array:
    """The sampled h_0 ... h_top as columns. They are orthonormalized in order, so none depends on `top`."""
    columns, triangle = np.linalg.qr(hermite_functions(top, positions(points)).T)
    columns = columns * np.sign(np.diag(triangle))
    columns.flags.writeable = False
    return np.asarray(columns)
