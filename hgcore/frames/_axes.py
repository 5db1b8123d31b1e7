"""The axes of a triangular frame: their order, and their angle to the variables."""

import numpy as np

from hgcore._checks import Array

_STEPS, _SETTLED = 60, 1e-6


def _standardized(points: Array, weights: Array) -> Array:
    x = points - (points @ weights)[:, None]
    return np.asarray(x / (np.sqrt(x**2 @ weights)[:, None] + 1e-300))


def bent_last(points: Array, weights: Array) -> Array:
    """An order of the variables in which those come last that the squares of the others explain best."""
    x = _standardized(points, weights)
    size, table = len(x), np.vstack([x, x**2 - 1])
    gram = table * weights @ table.T + 1e-12 * np.eye(2 * size)

    def unexplained(j: int, others: list[int]) -> float:
        return float(1 / np.linalg.inv(gram[np.ix_([j, *others], [j, *others])])[0, 0])

    def share_left(j: int) -> float:
        others = [k for k in left if k != j]
        return unexplained(j, others + [size + k for k in others]) / unexplained(j, others)

    left, last = list(range(size)), list[int]()
    while len(left) > 1:
        last.insert(0, min(left, key=share_left))
        left.remove(last[0])
    return np.array(left + last)


def widening(points: Array, weights: Array) -> Array:
    """For each variable, how much it changes the spreads that the others have when all the rest are given."""
    x = _standardized(points, weights)
    precision = np.linalg.inv(x * weights @ x.T)
    squares = np.minimum((precision @ x) ** 2 / np.diag(precision)[:, None], 16)
    slopes = (squares - (squares @ weights)[:, None]) * weights @ (3 * np.tanh(x.T / 3))
    np.fill_diagonal(slopes, 0)
    # Each slope's square holds this much by chance.
    return np.asarray((slopes**2).sum(axis=0) - 2 * len(x) * (weights @ weights))


def independent_axes(white: Array, weights: Array) -> Array:
    """The rotation whose rows are least Gaussian among whitened points, by Hyvärinen's (1999) fixed point."""
    turn = np.eye(len(white))
    for _ in range(_STEPS):
        pulls = np.tanh(turn @ white)
        left, _, right = np.linalg.svd(pulls * weights @ white.T - ((1 - pulls**2) @ weights)[:, None] * turn)
        before, turn = turn, left @ right
        if np.abs(np.diag(turn @ before.T)).min() > 1 - _SETTLED:
            break
    return turn
