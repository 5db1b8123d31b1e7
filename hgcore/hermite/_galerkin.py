"""The Galerkin projection Π_m L Π_m, exact at the cutoff because L is normal-ordered first."""

from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from hgcore._checks import Array
from hgcore._threads import in_threads, thread_count
from hgcore.algebra._modes import ModeTerms, mode_terms
from hgcore.algebra._polynomial import Polynomial, as_polynomial
from hgcore.algebra._real import RealPolynomial
from hgcore.hermite._assembly import Assembler
from hgcore.hermite._basis import HermiteBasis, indexing, require_basis, require_states
from hgcore.hermite._functions import position_powers
from hgcore.hermite._kernels import contract_mode
from hgcore.hermite._product import MatrixFree

# Fewer entries than this are done before a second thread wakes.
_THREADED_ENTRIES = 10**5


def projected_terms(operator: Polynomial | complex, basis: HermiteBasis) -> ModeTerms:
    require_states(require_basis(basis), 16)
    return mode_terms(as_polynomial(operator), basis.modes, basis.cutoff)


def galerkin(operator: Polynomial | complex, basis: HermiteBasis) -> csr_array:
    """The sparse matrix of Π_m L Π_m, real where it can be."""
    return Assembler(projected_terms(operator, basis), basis).rows(0, basis.dimension)


def galerkin_operator(operator: Polynomial | complex, basis: HermiteBasis) -> LinearOperator:
    """Π_m L Π_m as a `LinearOperator` that stores no matrix."""
    return MatrixFree(projected_terms(operator, basis), basis)


def multiplication_matrix(function: RealPolynomial, basis: HermiteBasis) -> Array:
    """The dense matrix of multiplication by a polynomial in a few variables, one mode at a time.

    Its cost does not grow with the number of monomials, which suits high degrees in low dimension.
    """
    exponents, values = function.arrays(basis.modes)
    sizes = exponents.max(axis=0, initial=0) + 1
    inner = np.zeros(sizes)
    inner[tuple(exponents.T)] = values
    powers = position_powers(basis.cutoff, int(sizes.max()) - 1)
    rest = np.zeros(basis.cutoff + 1, np.int64)
    for count, size in enumerate(sizes[::-1], start=1):
        states = HermiteBasis(count, basis.cutoff).occupations
        if count > 1:
            rest = indexing(HermiteBasis(count - 1, basis.cutoff)).ranks(states[:, 1:])
        side = int(rest.max()) + 1
        inner = _contract(powers[:, :, :size].copy(), inner.reshape(side, side, -1, size), states[:, 0].copy(), rest)
    return inner[:, :, 0]


def _contract(powers: Array, inner: Array, first: Array, rest: Array) -> Array:
    out = np.zeros((len(first), len(first), inner.shape[2]))
    shares = thread_count() if out.size > _THREADED_ENTRIES else 1
    # Only a triangle is computed, so equal shares of it end at square roots.
    edges = [round(len(first) * (k / shares) ** 0.5) for k in range(shares + 1)]
    in_threads(lambda rows: contract_mode(powers, inner, first, rest, rows, out), pairwise(edges))
    return out
