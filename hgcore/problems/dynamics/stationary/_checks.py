"""The stationary moments by methods that use no Hermite basis: a grid in two variables, and paths in more."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hgcore._checks import Array
from hgcore._deadline import checkpoint
from hgcore.models._fields import degree_in_space, values_at
from hgcore.problems.dynamics._engine import moment_distance
from hgcore.problems.dynamics._equations import Flow
from hgcore.problems.dynamics.stationary._survey import Cloud, Paths

GRID, PATHS, MIXING = "difference from a grid", "difference from paths", "lack of mixing between attractors"
# Central differences of order 8.
_FIRST = np.array([3, -32, 168, -672, 0, 672, -168, 32, -3]) / 840
_SECOND = np.array([-9, 128, -1008, 8064, -14350, 8064, -1008, 128, -9]) / 5040
_GRID_NODES = (56, 84, 126, 190)
_FINE_STEP, _STEPS, _ROUNDS = 0.25, 2000, 4
# What the paths' steps may bias a moment by, in standard deviations: with constant noise, and with any other.
_BIAS, _BIAS_OF_ORDER_ONE = 0.01, 0.04
# A path that has mixed has a time average this near to the mean, in standard deviations. One of two wells
# always lies at least 1 from it.
_MIXED = 0.7


def generator_on_grid(
    flow: Flow, points: Array, firsts: list[sparse.sparray], seconds: list[sparse.sparray]
) -> sparse.sparray:
    """In two variables, from the matrices of the derivatives along each. The second varies fastest in `points`."""
    assert flow.diffusion is not None
    drift, squares = (np.nan_to_num(values_at(graph, points, 0)) for graph in (flow.drift, flow.diffusion))
    unit, parts = sparse.eye_array(firsts[0].shape[0]), []
    for j in range(2):
        for along, coefficient in ((firsts[j], -drift[j]), (seconds[j], squares[j] / 2)):
            whole = sparse.kron(unit, along) if j else sparse.kron(along, unit)
            parts.append(whole @ sparse.diags_array(coefficient))
    return sum(parts[1:], parts[0])


def _grid_moments(flow: Flow, center: Array, reach: Array, count: int) -> tuple[Array, Array]:
    checkpoint(300 * count**4)
    axis, spacings = np.linspace(-1, 1, count), 2 * reach / (count - 1)
    z = np.array(np.meshgrid(axis, axis, indexing="ij")).reshape(2, -1)
    first, second = (
        sparse.diags_array(list(row), offsets=range(-4, 5), shape=(count, count)) for row in (_FIRST, _SECOND)
    )
    points = center[:, None] + reach[:, None] * z
    matrix = generator_on_grid(flow, points, [first / h for h in spacings], [second / h**2 for h in spacings])
    # The matrix is singular but for what leaks through the edge, so a solve gives its null vector.
    shift = 1e-15 * abs(matrix).max() * sparse.eye_array(count**2)
    factors, weights = splu(sparse.csc_array(matrix - shift), "MMD_AT_PLUS_A", 1e-4), np.exp(-8 * (z * z).sum(axis=0))
    for _ in range(4):
        weights = factors.solve(weights)
        weights /= weights.sum()
    mean = points @ weights
    return mean, np.sqrt((points - mean[:, None]) ** 2 @ weights)


class GridCheck:
    def __init__(self, flow: Flow, tolerance: float) -> None:
        self._flow, self._tolerance = flow, tolerance

    def __call__(self, mean: Array, std: Array, center: Array, reach: Array) -> dict[str, float]:
        """Finer grids are tried until one agrees with these moments, or with the grid before it."""
        before = None
        for count in _GRID_NODES:
            found = _grid_moments(self._flow, center, reach, count)
            distance = float(moment_distance(mean, std, *found))
            if distance < self._tolerance / 2 or (before and moment_distance(*found, *before) < distance / 4):
                break
            before = found
        return {GRID: 1.5 * distance}


def check_by_paths(flow: Flow, cloud: Cloud, mean: Array, std: Array) -> dict[str, float]:
    """Only the part of the difference that the paths' own scatter and bias cannot explain."""
    assert flow.noise is not None
    paths, sums, count = Paths(flow, cloud.last, cloud.step), np.zeros((2, *cloud.last.shape)), 0
    for doubling in range(_ROUNDS):
        for points in paths.walk(_STEPS << max(doubling - 1, 0), _FINE_STEP):
            z = (points - mean[:, None]) / std[:, None]
            sums, count = sums + np.array([z, (z * z - 1) / 2]), count + 1
        averages = sums / count
        if abs(averages).max() < _MIXED:
            break
    else:
        return {MIXING: math.inf}
    doubt = 4.5 * averages.std(axis=2) / math.sqrt(averages.shape[2])
    doubt += _BIAS_OF_ORDER_ONE if degree_in_space(flow.noise) else _BIAS
    distance = abs(averages.mean(axis=2))
    return {PATHS: float(np.where(distance > doubt, distance, 0).max())}
