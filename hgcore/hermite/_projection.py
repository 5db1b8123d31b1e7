"""Hermite coefficients of given functions: Gaussians in closed form, anything else by quadrature."""

import math
from collections.abc import Callable

import numpy as np

from hgcore._checks import Array, require_memory
from hgcore.hermite._basis import HermiteBasis, indexing, require_states
from hgcore.hermite._functions import hermite_functions, quadrature

# The vacuum's coefficient is capped so that its square is still a float.
_LARGEST_LOG = 300


def gaussian_coefficients(basis: HermiteBasis, precision: Array, linear: Array, log_scale: float) -> Array:
    """The coefficients of exp(log_scale + linear·z - z·precision·z / 2).

    That function obeys a ψ = (shift + squeeze · a†) ψ, which gives each degree from the two below it.
    """
    identity = np.eye(basis.modes)
    inverse = np.linalg.inv(identity + precision)
    shift, squeeze = math.sqrt(2) * inverse @ linear, 2 * inverse - identity
    log_vacuum = log_scale + linear @ inverse @ linear / 2 + np.linalg.slogdet(2 * math.sqrt(math.pi) * inverse)[1] / 2
    tables = indexing(basis)
    up, held, roots = tables.raising
    require_states(basis, 8 + 16 * up.size / basis.dimension)
    coefficients = np.zeros(basis.dimension)
    coefficients[0] = math.exp(min(log_vacuum, _LARGEST_LOG))
    edges = np.array([0, *map(tables.up_to, range(basis.cutoff))])
    if basis.weights:
        edges = np.searchsorted(tables.kept, edges)
    for degree in range(basis.cutoff):
        level = slice(edges[degree], edges[degree + 1])
        before = slice(edges[max(degree - 1, 0)], edges[degree])
        created = np.zeros((basis.modes, level.stop - level.start))
        modes, states = np.nonzero(held[:, before])
        created[modes, up[:, before][modes, states].astype(np.int64) - level.start] = (
            roots[held[:, before][modes, states]] * coefficients[before][states]
        )
        lowered = shift[:, None] * coefficients[level] + squeeze @ created
        # The mode of highest occupation is written last: dividing by its root keeps the recurrence stable.
        modes, states = np.nonzero(held[:, level])
        order = np.argsort(held[:, level][modes, states], kind="stable")
        modes, states = modes[order], states[order]
        coefficients[up[:, level][modes, states]] = lowered[modes, states] / roots[held[:, level][modes, states]]
    return coefficients


def tensor_grid(nodes: Array, modes: int) -> Array:
    """Every combination of the nodes, one row per mode."""
    require_memory(48 * modes * len(nodes) ** modes, "the quadrature grid is too large", "use fewer variables")
    return np.array(np.meshgrid(*[nodes] * modes, indexing="ij")).reshape(modes, -1)


def project(function: Callable[[Array], Array], basis: HermiteBasis) -> tuple[Array, float]:
    """The coefficients of a function of points (modes, count), and its squared norm."""
    # Spare nodes resolve what lies above the cutoff, but the grid grows as their number to the power of the modes.
    count = 2 * basis.cutoff + 24 if basis.modes <= 3 else basis.cutoff + 6
    nodes, weights = quadrature(count)
    values = function(tensor_grid(nodes, basis.modes)).reshape((len(nodes),) * basis.modes)
    squares = np.abs(values) ** 2
    rule = hermite_functions(basis.cutoff, nodes) * weights
    for _ in range(basis.modes):
        values, squares = np.tensordot(values, rule, (0, 1)), squares @ weights
    return values[tuple(basis.occupations.T)], float(squares)
