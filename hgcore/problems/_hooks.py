"""Checks of what a problem's hooks return."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from hgcore._checks import Array, brief, finite_array
from hgcore._errors import InputError
from hgcore.algebra._polynomial import Polynomial, as_polynomial, require_modes
from hgcore.hermite._basis import HermiteBasis, indexing
from hgcore.hermite._state import HermiteState

# A mean and a covariance.
Moments: TypeAlias = tuple[Array, Array]


def checked_times(times: Any) -> Array:
    checked = np.atleast_1d(finite_array(times, "times"))
    if checked.ndim != 1 or (checked < 0).any() or (np.diff(checked) <= 0).any():
        raise InputError("times must be a list of increasing numbers, none negative")
    return checked


def checked_coordinates(coordinates: Any, modes: int) -> dict[str, Polynomial]:
    if not isinstance(coordinates, Mapping) or not coordinates or not all(isinstance(x, str) for x in coordinates):
        raise InputError(f"coordinates must return a dict from names to operators, not {brief(coordinates)}")
    operators = {name: as_polynomial(operator) for name, operator in coordinates.items()}
    for name, operator in operators.items():
        require_modes(operator, modes)
        if operator != operator.adjoint():
            raise InputError(f"the coordinate {name!r} is not a Hermitian operator, so it has no real mean")
    return operators


def checked_moments(moments: Any, count: int) -> Moments:
    shapes = [np.shape(part) for part in moments] if isinstance(moments, tuple | list) else []
    if shapes != [(count,), (count, count)]:
        raise InputError(f"moments must return the mean and the covariance matrix of the {count} coordinate(s)")
    return np.real(moments[0]), np.real(moments[1])


def start_on(basis: HermiteBasis, start: Any) -> Array:
    """The coefficients on `basis` of what `initial_state` returned."""
    if not isinstance(start, HermiteState):
        coefficients = finite_array(start, "the initial state", allow_complex=True)
        if coefficients.shape != (basis.dimension,):
            raise InputError(
                f"initial_state must return the {basis.dimension} coefficients on {basis}, or a HermiteState, "
                f"not shape {coefficients.shape}"
            )
        return coefficients
    if start.basis.modes != basis.modes:
        raise InputError(f"the initial state has {start.basis.modes} modes where {basis.modes} are needed")
    rows = start.basis.occupations
    kept = rows @ indexing(basis).costs <= indexing(basis).limit
    coefficients = np.zeros(basis.dimension, start.coefficients.dtype)
    coefficients[basis.index(rows[kept])] = start.coefficients[kept]
    return coefficients
