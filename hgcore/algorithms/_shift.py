"""The range of a generator's Hermitian part. Its top is the shift: no state grows faster than exp(shift · t)."""

from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hgcore._checks import Array
from hgcore.algebra._factors import Number, Term
from hgcore.algebra._polynomial import Polynomial
from hgcore.algebra._sites import separated
from hgcore.algebra._vectors import OpaqueError
from hgcore.algebra._wick import normal_terms
from hgcore.algorithms._qsvt import is_hermitian
from hgcore.backends._grid import grid_operator
from hgcore.circuits._encoding import Encoding, projects
from hgcore.circuits._operators import Terms, frozen, operator_block
from hgcore.encodings.grid._encoding import GridEncoding
from hgcore.hermite._basis import HermiteBasis
from hgcore.hermite._galerkin import galerkin
from hgcore.solvers._eigen import eigenstates

SOLVED, BOUNDED = "a classical solve", "a bound"
# The most states that are diagonalized, on a basis and on a grid; and that are given to the eigensolver.
_DENSE_STATES, _GRID_STATES, _SOLVED_STATES = 600, 1024, 20_000
_TOLERANCE = 1e-8  # of the eigensolver, whose level is then raised by ten times as much
_ROUNDING = 1e-14  # of a diagonalization, relative to the norm


class Range(NamedTuple):
    low: float
    top: float
    origin: str


def vacuum_value(operator: Polynomial) -> complex:
    """The constant of the normal form, or zero if that form cannot be found."""
    try:
        return complex(normal_terms(separated(operator.terms)[1].items()).get(((), (), ()), 0j))
    except OpaqueError:
        return 0j


def hermitian_part(operator: Polynomial) -> Polynomial:
    return (operator + operator.adjoint()) / 2


def small_matrix(operator: Polynomial, encoding: Encoding, limit: int) -> Array | None:
    """What the encoding's block of the operator holds, if that is known and has at most `limit` states."""
    try:
        if isinstance(encoding, GridEncoding) and encoding.num_qubits < limit.bit_length():
            identity = np.eye(2**encoding.num_qubits)
            return np.asarray(grid_operator(operator, encoding.basis.modes, encoding.points) @ identity)
        if projects(encoding) and encoding.basis.dimension <= limit:
            return np.asarray(galerkin(operator, encoding.basis).toarray())
    except OpaqueError:
        pass
    return None


def _of_matrix(matrix: Array) -> Range:
    low, top = np.linalg.eigvalsh((matrix + matrix.conj().T) / 2)[[0, -1]].tolist()
    slack = _ROUNDING * max(abs(low), abs(top))
    return Range(low - slack, top + slack, SOLVED)


@lru_cache(maxsize=1024)
def solved_range(terms: Terms, basis: HermiteBasis) -> Range | None:
    """None if that is not cheap."""
    if basis.dimension > _SOLVED_STATES:
        return None
    part = hermitian_part(Polynomial(dict(terms)))
    try:
        matrix = galerkin(part, basis)
    except OpaqueError:
        return None
    if basis.dimension <= _DENSE_STATES:
        return _of_matrix(matrix.toarray())
    centers = matrix.diagonal().real
    radii = abs(matrix).sum(axis=1) - abs(centers)
    # Gershgorin's discs bound both ends, and are exact for a diagonal matrix.
    low, top = float((centers - radii).min()), float((centers + radii).max())
    if top > centers.max() + _TOLERANCE:
        level = -float(eigenstates(-part, basis, tolerance=_TOLERANCE).values[0])
        top = min(top, level + 10 * _TOLERANCE * max(1.0, abs(level)))
    return Range(low, top, SOLVED)


def _is_square(term: Term) -> bool:
    half = len(term) // 2
    return term == (Number(),) or Polynomial({term[:half]: 1}).adjoint() == Polynomial({term[half:]: 1})


def _bounded(operator: Polynomial, encoding: Encoding) -> Range:
    """By the normalizations of blocks. A term -B†B cannot raise the top."""
    part, center = hermitian_part(operator), vacuum_value(operator).real

    def norm(polynomial: Polynomial) -> float:
        return operator_block(polynomial, encoding).normalization if polynomial.terms else 0.0

    def top(form: Polynomial) -> float:
        rest = {term: x for term, x in form.terms.items() if term and not (x.real < 0 and _is_square(term))}
        return form.terms.get((), 0j).real + norm(Polynomial(rest))

    tops = [center + norm(part - center)]
    with suppress(OpaqueError):
        tops.append(top(part))
        if projects(encoding):
            tops.append(top(part.normal_ordered()))
    return Range(center - norm(part - center), min(tops), BOUNDED)


@lru_cache(maxsize=1024)
def _on_grid(terms: Terms, encoding: GridEncoding) -> Range | None:
    matrix = small_matrix(hermitian_part(Polynomial(dict(terms))), encoding, _GRID_STATES)
    return None if matrix is None else _of_matrix(matrix)


def hermitian_range(operator: Polynomial, encoding: Encoding) -> Range:
    """On the states that the encoding holds."""
    center, found = vacuum_value(operator).real, None
    if is_hermitian(1j * (operator - center)):
        return Range(center, center, BOUNDED)
    if projects(encoding):
        found = solved_range(frozen(operator), encoding.basis)
    elif isinstance(encoding, GridEncoding):
        found = _on_grid(frozen(operator), encoding)
    return found or _bounded(operator, encoding)
