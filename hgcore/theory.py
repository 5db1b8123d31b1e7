"""The paper's convergence theory as functions."""

import math
from typing import NamedTuple

import numpy as np

from hgcore._checks import positive, real, whole
from hgcore._errors import InputError, TooLargeError
from hgcore.algebra._convexity import convexity_bound
from hgcore.algebra._factors import LinearForm, SiteSum
from hgcore.algebra._polynomial import Polynomial, as_polynomial, vectors_of
from hgcore.algebra._real import NotPolynomialError, RealPolynomial
from hgcore.algebra._subspace import span
from hgcore.algebra._terms import term_degree
from hgcore.algebra._vectors import unit_vector
from hgcore.hermite._state import HermiteState

__all__ = [
    "StaticsBounds",
    "cutoff_for_accuracy",
    "dynamics_bound",
    "hessian_gap_bound",
    "operator_constant",
    "oscillator_norm",
    "statics_bounds",
    "tail_bound",
]


def _not_negative(value: float, name: str) -> float:
    number = real(value, name)
    if number < 0:
        raise InputError(f"{name} must not be negative")
    return number


def oscillator_norm(state: HermiteState, s: float) -> float:
    """‖(1 + n)^(s/2) u‖."""
    if not isinstance(state, HermiteState):
        raise InputError(f"expected a HermiteState, not {type(state).__name__}")
    degrees = state.basis.occupations.sum(axis=1)
    return float(np.linalg.norm((1.0 + degrees) ** (_not_negative(s, "s") / 2) * state.coefficients))


def tail_bound(cutoff: int, s: float, norm: float) -> float:
    """Proposition 4: ‖(1 - Π_m) u‖ ≤ (m + 1)^(-s/2) ‖u‖_s, with `norm` the oscillator s-norm."""
    return math.pow(whole(cutoff, "cutoff") + 1, -_not_negative(s, "s") / 2) * _not_negative(norm, "norm")


def operator_constant(operator: Polynomial) -> float:
    """Lemma 1: a constant C_P with ‖L v‖ ≤ C_P ‖v‖_d, for the degree d of L.

    A string of k ladder operators has norm at most √((n + 1) ... (n + k)) ≤ √k! (n + 1)^(k/2) on level n.
    """
    total = 0.0
    for term, value in as_polynomial(operator).terms.items():
        forms = [factor for factor in term if isinstance(factor, LinearForm)]
        sizes = (abs(form.constant) + sum(abs(c) + abs(d) for _, c, d in form.ladders) for form in forms)
        sites = math.prod(factor.modes for factor in term if isinstance(factor, SiteSum))
        total += abs(value) * sites * math.prod(sizes) * math.sqrt(math.factorial(term_degree(term)))
    return total


def dynamics_bound(
    cutoff: int, s: float, time: float, constant: float, regularity: float, stability: float = 1.0
) -> float:
    """Theorem 1: a bound on ‖u(t) - u_m(t)‖.

    Args:
        constant: C_P.
        regularity: C_{s+d}, a bound on the oscillator (s + d)-norm of the solution up to `time`.
        stability: C_T, a bound on ‖exp(t L_m)‖; 1 for unitary and contracting dynamics.
    """
    growth = positive(stability, "stability") * _not_negative(constant, "constant") * _not_negative(time, "time")
    return (1 + growth) * tail_bound(cutoff, s, regularity)


class StaticsBounds(NamedTuple):
    """Upper bounds on the ground energy and the state's error, and a lower bound on the truncated gap."""

    energy: float
    state_error: float
    gap: float


def statics_bounds(cutoff: int, s: float, constant: float, regularity: float, gap: float) -> StaticsBounds:
    """Theorem 2, from C_H, the ground state's oscillator (s + d)-norm, and the true gap.

    It holds once the cutoff keeps half of the ground state's norm.
    """
    energy = 2 * _not_negative(constant, "constant") * tail_bound(cutoff, s, regularity)
    gap = positive(gap, "gap")
    return StaticsBounds(energy, math.sqrt(2 * energy / gap), gap - 3 * energy)


def cutoff_for_accuracy(
    error: float, s: float, constant: float, regularity: float, gap: float, overlap: float = 1.0
) -> int:
    """m_ε of the paper's section 4.5: a cutoff that Theorem 2 guarantees for a state error ε."""
    smallest = min(1.0, positive(error, "error"), positive(overlap, "overlap")) ** 2
    ratio = 16 * positive(constant, "constant") * positive(regularity, "regularity") / positive(gap, "gap")
    try:
        return math.ceil(math.pow(ratio / smallest, 2 / positive(s, "s")))
    except (OverflowError, ZeroDivisionError):
        raise TooLargeError("the cutoff is above 1e308; use a larger s") from None


def hessian_gap_bound(misfit: Polynomial, tau: float = 1.0) -> float | None:
    """A proven lower bound 2 - βτ on the gap for V = ‖x‖² + τF, where ∇²F ⪰ -β; None if none is found.

    In one active mode β is exact. In more it comes from a sum of squares, which may not be found.
    """
    operator = as_polynomial(misfit) * _not_negative(tau, "tau")
    subspace = span(vectors_of(operator) or [unit_vector(0)])
    try:
        function = RealPolynomial.from_operator(subspace.reduce(operator))
    except NotPolynomialError:
        raise InputError("the misfit must be a real polynomial in q") from None
    prior = RealPolynomial.sum(RealPolynomial.variable(j) ** 2 for j in range(subspace.modes))
    bound = convexity_bound(function + prior, subspace.modes)
    if bound is None:
        return None
    return min(bound, 2.0)  # The modes outside the subspace have the prior's gap.
