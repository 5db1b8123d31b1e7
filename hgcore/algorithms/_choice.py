"""From an encoding's name to the encoding of a task. Past this point nothing knows which one it is."""

import math
from contextlib import suppress

import numpy as np

from hgcore._checks import Array
from hgcore._errors import HGError, InputError
from hgcore.algorithms._bounds import active_part
from hgcore.algorithms._task import Task
from hgcore.circuits._catalog import load_encoding
from hgcore.circuits._encoding import Encoding, require_encoding
from hgcore.encodings.grid._encoding import GridEncoding
from hgcore.encodings.grid._points import highest_level, spacing
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._functions import hermite_functions
from hgcore.hermite._galerkin import projected_terms
from hgcore.hermite._state import coefficients_in
from hgcore.solvers._eigen import eigenstates
from hgcore.solvers._krylov import propagate
from hgcore.solvers._matrices import GalerkinMatrix

# What the cutoff leaves out is read from a solve at a cutoff this much higher, if that has few enough states.
_BEYOND = 6
_SOLVED_STATES = 3000
# Where the cutoff loses less than this, or nothing, a grid that loses this much counts as its equal.
_EQUAL = 1e-6


def choose_encoding(
    name: str, task: Task, error: float = 1e-3, counted_modes: int | None = None
) -> tuple[Encoding, list[str]]:
    """The encoding, and notes on what was chosen for it. With `counted_modes` it is on so many, and is never run."""
    make, modes = load_encoding(name), counted_modes or task.problem.modes
    basis = HermiteBasis(modes, task.cutoff)
    if make is GridEncoding:
        return _grid(task, basis, error, is_run=counted_modes is None)
    if not task.weights:
        return require_encoding(make(basis)), []
    if modes == len(task.weights):
        with suppress(InputError):
            return require_encoding(make(HermiteBasis(modes, task.cutoff, task.weights))), ["The cutoff is weighted."]
    return require_encoding(make(basis)), ["The weights are not used: every state up to the total degree is held."]


def _grid(task: Task, basis: HermiteBasis, error: float, is_run: bool) -> tuple[Encoding, list[str]]:
    """With the fewest points that lose no more of the state than the cutoff does.

    A grid that is run may lose up to `error`, but must hold every state below the cutoff, as those go in and come out.
    """
    points = 2
    while is_run and highest_level(points) < basis.cutoff:
        points *= 2
    GridEncoding(HermiteBasis(basis.modes, 0), points)  # refuses what is too large before anything is solved
    shares, origin = _shares(task), "by a classical solve"
    if shares is None:
        shares = error ** (2 * np.arange(task.cutoff + _BEYOND) / (task.cutoff + 1))
        shares, origin = shares / shares.sum(), "if its degrees fall evenly to the error; it was not solved for"
    truncation = math.sqrt(shares[task.cutoff + 1 :].sum())
    allowed = max(truncation, error if is_run else min(error, _EQUAL))
    while (lost := _outside(points, shares, basis.modes)) > allowed:
        points *= 2
    note = (
        f"The grid has {points} points a mode and does not project on the cutoff. It loses {lost:.1g} of the state, "
        f"and the cutoff {truncation:.1g}, {origin}."
    )
    return GridEncoding(HermiteBasis(basis.modes, min(basis.cutoff, highest_level(points))), points), [note]


def _shares(task: Task) -> Array | None:
    """The solution's squared norm at each total degree; in time, the largest. None if it is out of reach."""
    operator, times = task.operator, task.problem.times
    basis = HermiteBasis(task.problem.modes, task.cutoff + _BEYOND)
    if not len(times) and task.problem.levels == 1:
        operator, basis, _ = active_part(operator, basis)
    if basis.dimension > _SOLVED_STATES or task.moves:
        return None
    try:
        if len(times):
            start = coefficients_in(basis, task.problem.initial_state(basis))
            with np.errstate(all="ignore"):
                states = [
                    start,
                    *propagate(GalerkinMatrix(projected_terms(operator, basis), basis), start, times, 1e-8),
                ]
        else:
            states = list(eigenstates(operator, basis, task.problem.levels, tolerance=1e-8).vectors.T)
    except HGError:
        return None
    sizes = np.array([np.bincount(basis.occupations.sum(axis=1), np.abs(state) ** 2) for state in states])
    totals = sizes.sum(axis=1, keepdims=True)
    return np.asarray((sizes / totals).max(axis=0)) if np.isfinite(totals).all() and totals.all() else None


def _outside(points: int, shares: Array, modes: int) -> float:
    """The norm beyond the grid's edges in position or momentum, with all bosons in one mode, which is the worst."""
    top, edge = len(shares) - 1, points * spacing(points) / 2
    # Past its turning point a Hermite function dies out within a few units, and before it has `top` nodes.
    x, step = np.linspace(edge, max(edge, math.sqrt(2 * top + 1)) + 6, 400 + 4 * top, retstep=True)
    beyond_one_edge = (hermite_functions(top, x + step / 2) ** 2).sum(axis=1) * step
    return math.sqrt(4 * (shares @ beyond_one_edge + (modes - 1) * beyond_one_edge[0]))
