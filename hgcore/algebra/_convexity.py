"""A proven lower bound on the Hessian of a polynomial, which bounds the gap of its Hamiltonian."""

import math
from itertools import combinations_with_replacement

import numpy as np
from numpy.polynomial import Polynomial as Series

from hgcore.algebra._real import RealPolynomial, monomial_key

# Rows of the Gram matrix. More would prove bounds in more variables, at a cubic cost.
_LARGEST_GRAM = 800
# The bound is lowered by this share, so that rounding cannot lift it above the truth.
_MARGIN = 1e-9
# An eigenvalue of the Gram matrix below this share of the largest is taken for zero.
_NULL = 1e-12


def convexity_bound(potential: RealPolynomial, size: int) -> float | None:
    """κ > 0 with ∇²V ⪰ κ everywhere, or None if none is found.

    In one variable it is the exact minimum. In more, ξ·∇²V(z)ξ - κ‖ξ‖² is shown to be a sum of squares by
    one Gram matrix, the symmetric one. That succeeds for a convex quadratic plus equal even powers of
    affine forms, and may fail for other convex polynomials.
    """
    if potential.degree < 2 or potential.degree % 2:
        return None
    bound = _in_one_variable(potential) if size == 1 else _by_squares(potential, size)
    return bound * (1 - _MARGIN) if bound > 0 else None


def _in_one_variable(potential: RealPolynomial) -> float:
    curvature = Series([potential.terms.get(k, 0.0) for k in range(potential.degree + 1)]).deriv(2)
    if not curvature.coef[-1] > 0:
        return 0.0
    candidates = np.append(curvature.deriv().roots().real, 0)
    return float(curvature(candidates).min())


def _by_squares(potential: RealPolynomial, size: int) -> float:
    half = potential.degree // 2 - 1
    if size * math.comb(size + half, half) > _LARGEST_GRAM:
        return 0.0
    # Monomials of degree `half` in (z, 1); the last variable makes every term homogeneous.
    choices = combinations_with_replacement(range(size, -1, -1), half)
    monomials = [np.bincount(np.array(choice, int), minlength=size + 1) for choice in choices]

    def orderings(exponents: np.ndarray) -> float:
        return math.factorial(int(exponents.sum())) / math.prod(math.factorial(int(n)) for n in exponents)

    keys = [[monomial_key((x + y)[:size]) for y in monomials] for x in monomials]
    shares = np.array([[orderings(x) * orderings(y) / orderings(x + y) for y in monomials] for x in monomials])
    gram: np.ndarray = np.zeros((len(monomials), size, len(monomials), size))
    for i in range(size):
        for j in range(size):
            terms = potential.derivative(i).derivative(j).terms
            gram[:, i, :, j] = shares * [[terms.get(key, 0.0) for key in row] for row in keys]
    gram = gram.reshape(len(monomials) * size, -1)
    # κ is the least eigenvalue of the Schur complement on the constant monomial, if the rest is semidefinite.
    values, axes = np.linalg.eigh(gram[size:, size:])
    mixed = axes.T @ gram[size:, :size]
    floor = _NULL * np.abs(values).max(initial=0)
    if (values < -floor).any() or np.abs(mixed[values <= floor]).max(initial=0) > 1e3 * floor:
        return 0.0
    kept = mixed[values > floor] / np.sqrt(values[values > floor])[:, None]
    return float(np.linalg.eigvalsh(gram[:size, :size] - kept.T @ kept)[0])
