"""Differential operators whose coefficients are any functions of the variables and of time."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hgcore._checks import Array
from hgcore.algebra._differential import differential_terms
from hgcore.algebra._expansions import Monomial
from hgcore.algebra._polynomial import Polynomial, p, product, q, total
from hgcore.algebra._real import RealPolynomial
from hgcore.models._fields import degree_in_space, depends_on_time, polynomials_at, values_at
from hgcore.models._graph import Graph
from hgcore.models._recording import flattened
from hgcore.models._symbolic import Symbolic, variables
from hgcore.models._tape import Tape


class Term(NamedTuple):
    """∂^left c(x, t) ∂^right. Each side lists its variables, in order and with repeats.

    The coefficient maps [x, t] to its real and imaginary parts. Derivatives may stand on both sides, so that
    neither a flux nor p c(x) p needs a derivative of c.
    """

    left: Monomial
    coefficient: Graph
    right: Monomial

    def values(self, points: Array, time: float) -> Array:
        """Of the coefficient, at points that are columns; a real array if it can be."""
        real, imaginary = values_at(self.coefficient, points, time)
        return np.asarray(real + 1j * imaginary if imaginary.any() else real)

    def around(self, middle: Polynomial) -> Polynomial:
        """With a polynomial in the place of the coefficient."""
        return product([*(1j * p(j) for j in self.left), middle, *(1j * p(j) for j in self.right)])


@dataclass(frozen=True, eq=False)
class Operator:
    """`polynomial` plus `terms`, on `size` variables. What is polynomial and steady as written is in the first."""

    size: int
    polynomial: Polynomial
    terms: tuple[Term, ...] = ()

    @cached_property
    def all_terms(self) -> tuple[Term, ...]:
        """The whole operator as terms."""
        tape = Tape()
        x = variables(tape, self.size + 1)
        parts = coefficient_functions(self.polynomial, x)
        own = (Term((), tape.graph(flattened(tape, pair).rows), orders) for orders, pair in parts.items())
        return *own, *self.terms

    @cached_property
    def depends_on_time(self) -> bool:
        return any(depends_on_time(term.coefficient) for term in self.terms)

    @cached_property
    def degree(self) -> float:
        """In positions and derivatives together; infinite if a coefficient is no polynomial in the variables."""
        own = (len(term.left) + degree_in_space(term.coefficient) + len(term.right) for term in self.terms)
        return float(max([self.polynomial.degree, *own]))

    @cached_property
    def is_real(self) -> bool:
        """Whether it keeps a real function real."""
        if any(value.imag for value in differential_terms(self.polynomial, self.size).values()):
            return False
        points = np.random.default_rng(0).normal(size=(self.size + 1, 64)) * np.geomspace(1e-2, 1e2, 64)
        points[-1] = np.abs(points[-1])
        return not any(np.nan_to_num(term.coefficient(points)[1]).any() for term in self.terms)

    def at(self, time: float) -> Polynomial:
        """Raises `NotPolynomialError` if the degree is infinite."""
        own = (term.around(multiplication(polynomials_at(term.coefficient, time), self.size)) for term in self.terms)
        return total([self.polynomial, *own]) if self.terms else self.polynomial


def multiplication(parts: Iterable[RealPolynomial], size: int) -> Polynomial:
    """By a complex polynomial, given as its real and imaginary parts."""
    real, imaginary = (part.operator([q(j) for j in range(size)]) for part in parts)
    return real + 1j * imaginary


def coefficient_functions(operator: Polynomial, inputs: Symbolic) -> dict[Monomial, list[Symbolic | float]]:
    """The real and imaginary parts of each c_b in Σ c_b(x) ∂^b. The inputs are the variables, and then time."""
    parts: dict[Monomial, list[Symbolic | float]] = {}
    for (powers, orders), value in differential_terms(operator, len(inputs) - 1).items():
        monomial: Symbolic | float = 1.0
        for j in powers:
            monomial = monomial * inputs[j]
        pair = parts.setdefault(orders, [0.0, 0.0])
        for place, share in enumerate((value.real, value.imag)):
            if share:
                pair[place] = pair[place] + share * monomial
    return parts
