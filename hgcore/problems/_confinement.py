"""The check that exp(-V) can be normalized."""

import math
from collections.abc import Callable

import numpy as np

from hgcore._checks import Array
from hgcore._errors import InputError

# A rise of V by this much leaves no weight, in floating point.
_RISE = 50
# The lowest directions are searched further, up to the size at which Nelder-Mead stops being of use.
_SEARCHES, _SEARCHED_SIZE = 3, 6


def _refusal(direction: Array) -> InputError:
    towards = (np.round(direction / max(np.abs(direction).max(), 1e-300), 3) + 0).tolist()
    return InputError(f"the potential does not confine: V does not rise towards {towards}, so exp(-V) has no integral")


def require_confinement(potential: Callable[[Array], Array], origin: Array) -> None:
    """Looks for a way out to infinity along which V does not rise. A narrow curved one can be missed."""
    from scipy.optimize import minimize

    def at(offsets: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(potential(origin[:, None] + offsets), nan=1e300, posinf=1e300, neginf=-1e300)

    size = len(origin)
    if (value := at(np.zeros((size, 1)))[0]) < -1e60 or np.abs(origin).max() > 1e30:
        raise _refusal(origin)
    directions = np.hstack([np.eye(size), -np.eye(size), np.random.default_rng(0).standard_normal((size, 128))])
    directions /= np.linalg.norm(directions, axis=0)
    radii = 2.0 ** np.arange(-40, 61)
    rises = at((directions[:, None] * radii[:, None]).reshape(size, -1)).reshape(len(radii), -1) - value
    if rises[-1].min() <= _RISE:
        raise _refusal(directions[:, rises[-1].argmin()])
    radius = 1e3 * radii[max([0, *np.flatnonzero((rises < _RISE).any(axis=1))])]

    def height(direction: Array) -> float:
        return math.asinh(at(radius * direction[:, None] / np.linalg.norm(direction))[0] - value)

    if not 1 < size <= _SEARCHED_SIZE:
        return
    lowest = np.argsort(at(radius * directions))[:_SEARCHES]
    for start in directions.T[lowest]:
        found = minimize(height, start, method="Nelder-Mead", options={"xatol": 1e-12, "fatol": 1e-3, "maxfev": 500})
        if found.fun < math.asinh(1):
            raise _refusal(found.x)
