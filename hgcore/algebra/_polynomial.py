"""Structured operator polynomials: sums of ordered products of linear forms (Definition 1)."""

import html
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from functools import cached_property, lru_cache
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np

from hgcore._checks import instance, plain_scalar, whole
from hgcore._errors import InputError, TooLargeError, WrongTypeError
from hgcore.algebra._coefficients import checked_terms, finite_coefficient
from hgcore.algebra._equality import are_equal
from hgcore.algebra._factors import (
    HALF_ROOT,
    Factor,
    LinearForm,
    Number,
    Part,
    SiteSum,
    SizedOneBody,
    Term,
    linear_form,
)
from hgcore.algebra._foreign import refuse_foreign
from hgcore.algebra._printing import describe
from hgcore.algebra._sites import has_sums, listed, separated
from hgcore.algebra._terms import SoundTerms, added, differentiated, multiplied, term_degree
from hgcore.algebra._vectors import Vector, as_vector, dot
from hgcore.algebra._wick import Accumulator, normal_terms

MAX_DEGREE = 128  # Well within the byte that a `RealPolynomial` has for each exponent.
Operand: TypeAlias = "Polynomial | complex"


class Polynomial:
    """An operator Σ_r c_r Π_l (a_rl + v_rl·q + w_rl·p), in which the number operator may be a factor.

    Build one from `q`, `p`, `a`, `adag` and `number` with `+ - * / **` and `sum`. Products keep their
    order and are never expanded over the modes. `==` compares the operators, up to rounding.
    """

    __array_priority__ = 100.0
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, terms: Mapping[Term, complex] | None = None) -> None:
        self._terms: dict[Term, complex]
        if isinstance(terms, SoundTerms):
            self._terms = terms
        else:
            self._terms = {} if terms is None else checked_terms(terms)

    @property
    def terms(self) -> Mapping[Term, complex]:
        """Each ordered product of factors, with its coefficient."""
        return MappingProxyType(self._terms)

    @cached_property
    def degree(self) -> int:
        """The total degree in q and p; a one-body factor counts twice."""
        return max(map(term_degree, self._terms), default=0)

    @cached_property
    def modes(self) -> int:
        """The fewest modes that a basis for this operator can have."""
        sizes = [0]
        for factor in factors_of(self):
            if isinstance(factor, LinearForm):
                sizes += [vector.length for vector, _, _ in factor.parts]
            elif isinstance(factor, SizedOneBody | SiteSum):
                sizes.append(factor.modes)
        return max(sizes)

    def __add__(self, other: Operand) -> "Polynomial":
        addend = _operand(other)
        if addend is None:
            return NotImplemented
        return Polynomial(added(self._terms, addend.terms))

    def __radd__(self, other: complex) -> "Polynomial":
        return self + other

    def __neg__(self) -> "Polynomial":
        return self * -1

    def __pos__(self) -> "Polynomial":
        return self

    def __sub__(self, other: Operand) -> "Polynomial":
        subtrahend = _operand(other)
        return self + -(other if subtrahend is None else subtrahend)

    def __rsub__(self, other: complex) -> "Polynomial":
        return -self + other

    def __mul__(self, other: Operand) -> "Polynomial":
        left, right = self, _operand(other)
        if right is None:
            return NotImplemented
        if left.degree + right.degree > MAX_DEGREE:
            raise TooLargeError(f"an operator's degree is limited to {MAX_DEGREE}")
        if left.degree and right.degree:
            left, right = as_one_form(sites_listed(left)), as_one_form(sites_listed(right))
        return Polynomial(multiplied(left.terms, right.terms))

    def __rmul__(self, other: complex) -> "Polynomial":
        return self * other

    def __truediv__(self, other: Operand) -> "Polynomial":
        divisor = as_polynomial(other)
        if divisor.degree or not divisor.terms:
            raise InputError("an operator can be divided only by a nonzero number")
        return self * (1 / divisor.terms[()])

    def __rtruediv__(self, other: complex) -> "Polynomial":
        return as_polynomial(other) / self

    def __pow__(self, exponent: float) -> "Polynomial":
        power = plain_scalar(exponent, "the power of an operator")
        if isinstance(power, float | np.floating | Fraction) and math.isfinite(float(power)) and power == int(power):
            power = int(power)
        count = whole(power, "the power of an operator")
        if count * max(self.degree, 1) > MAX_DEGREE:
            raise TooLargeError(f"an operator's degree is limited to {MAX_DEGREE}")
        return product([self] * count)

    def __rpow__(self, base: object) -> "Polynomial":
        raise WrongTypeError("an operator cannot be an exponent; for exp(-iHt) use evolve")

    def __eq__(self, other: object) -> bool:
        if not isinstance(plain_scalar(other, "a coefficient"), Polynomial | numbers.Number):
            return NotImplemented
        second = as_polynomial(other)
        return are_equal(self.terms, second.terms, (self - second).terms)

    def __repr__(self) -> str:
        return describe(self._terms)

    def _repr_html_(self) -> str:
        return f"<code>{html.escape(repr(self))}</code>"

    def adjoint(self) -> "Polynomial":
        """The Hermitian conjugate."""

        def conjugate(factor: Factor) -> Polynomial:
            if not isinstance(factor, LinearForm):
                return Polynomial({(factor.adjoint(),): 1})
            parts = [(v.conjugate(), x.conjugate(), y.conjugate()) for v, x, y in factor.parts]
            if factor.constant.imag == 0 and tuple(parts) == factor.parts:
                return Polynomial({(factor,): 1})
            return affine(factor.constant.conjugate(), parts)

        conjugated = Polynomial({term: value.conjugate() for term, value in self._terms.items()})
        return substituted(conjugated, conjugate, order=-1)

    def normal_ordered(self) -> "Polynomial":
        """The same operator with all creators on the left and all annihilators on the right."""
        sums, others = separated(self._terms)
        pieces = [Polynomial({(summed,): value for summed, value in sums.items()})]
        for (left, bodies, right), value in normal_terms(others.items()).items():
            # In normal order, each one-body factor after the first counts only the bosons that are left.
            middle = [number() - k if k else Polynomial({(body,): 1}) for k, body in enumerate(bodies)]
            creators = [_unit_ladder(v, -1j) for v in left]
            annihilators = [_unit_ladder(v, 1j) for v in right]
            scale = value * HALF_ROOT ** (len(left) + len(right))
            pieces += [
                Polynomial({(*creators, *term, *annihilators): scale * weight})
                for term, weight in product(middle).terms.items()
            ]
        return total(pieces)

    def commutator(self, other: Operand) -> "Polynomial":
        """[self, other], normal-ordered."""
        second = as_polynomial(other)
        return (self * second - second * self).normal_ordered()

    def gradient(self) -> "Gradient":
        """∇ of a polynomial in q alone, as Σ_v b_v(q) v over the vectors that it already has."""
        return Gradient({vector: Polynomial(terms) for vector, terms in differentiated(self._terms).items()})

    def laplacian(self) -> "Polynomial":
        """Δ of a polynomial in q alone."""
        return total(part.gradient()[vector] for vector, part in self.gradient().parts.items())


class SumOfSquares(Polynomial):
    """A Hamiltonian that knows its factors: on the active subspace it is Σ D_j† D_j over its `squares`."""

    def __init__(self, hamiltonian: Polynomial, squares: Iterable[Polynomial]) -> None:
        super().__init__(hamiltonian.terms)
        self.squares = tuple(squares)


def squares_of(operator: Polynomial) -> tuple[Polynomial, ...]:
    """The D_j of Σ D_j† D_j; none if the operator does not know them."""
    return operator.squares if isinstance(operator, SumOfSquares) else ()


class Gradient:
    """A vector field Σ_v b_v(q) v. Index it by a mode or a vector; `@` is the dot product of two."""

    def __init__(self, parts: dict[Vector, Polynomial]) -> None:
        self.parts = parts

    def __getitem__(self, direction: Any) -> Polynomial:
        along = as_vector(direction)
        return total(dot(vector, along) * part for vector, part in self.parts.items())

    __iter__ = None

    def __matmul__(self, other: "Gradient") -> Polynomial:
        instance(other, Gradient, "the other side of @", "a gradient")
        return total(part * other[vector] for vector, part in self.parts.items())

    def __repr__(self) -> str:
        return f"Gradient(along {len(self.parts)} vectors)"


def _unit_ladder(vector: Vector, sign: complex) -> LinearForm:
    """q(v) + sign · p(v): √2 a†(v) for the sign -i, and √2 a(v) for i."""
    return LinearForm(0j, ((vector, 1 + 0j, sign),))


def as_polynomial(value: object) -> Polynomial:
    if isinstance(value, Polynomial):
        return value
    given = plain_scalar(value, "a coefficient")
    if isinstance(given, Polynomial):  # pennylane.numpy wraps the result of a sum or a dot product
        return given
    constant = finite_coefficient(given)
    return Polynomial(SoundTerms({(): constant} if constant else {}))


def _operand(value: object) -> Polynomial | None:
    """None for a type that may know the operation itself, as an array does."""
    if isinstance(value, Polynomial):
        return value
    given = plain_scalar(value, "a coefficient")
    if isinstance(given, Polynomial | numbers.Number) or type(given).__module__ == "builtins":
        return as_polynomial(given)
    refuse_foreign(given)
    return None


def total(operators: Iterable[Operand]) -> Polynomial:
    """`sum`, in time linear in the number of terms."""
    terms: Accumulator[Term] = Accumulator()
    for operator in operators:
        terms.add(as_polynomial(operator).terms.items())
    return Polynomial(SoundTerms(terms.result()))


def product(operators: Iterable[Operand]) -> Polynomial:
    return math.prod(operators, start=as_polynomial(1))  # type: ignore[return-value]


def affine(constant: complex, parts: Iterable[Part]) -> Polynomial:
    scale, form = linear_form(constant, parts)
    return Polynomial({(form,): scale}) if form else as_polynomial(scale)


@lru_cache(maxsize=1 << 16)
def _on_mode(mode: int, x: complex, y: complex) -> Polynomial:
    return affine(0j, [(as_vector(mode), x, y)])


def _along(vector: Any, x: complex, y: complex) -> Polynomial:
    return _on_mode(vector, x, y) if type(vector) is int else affine(0j, [(as_vector(vector), x, y)])


def q(vector: Any) -> Polynomial:
    """Position Σ v_j q_j, for a mode index, a vector or `{mode: coefficient}`."""
    return _along(vector, 1, 0)


def p(vector: Any) -> Polynomial:
    """Momentum Σ v_j p_j, with p_j = -i ∂_j."""
    return _along(vector, 0, 1)


def a(vector: Any) -> Polynomial:
    """Annihilation Σ v_j a_j. The coefficients are not conjugated."""
    return _along(vector, HALF_ROOT, 1j * HALF_ROOT)


def adag(vector: Any) -> Polynomial:
    """Creation Σ v_j a†_j."""
    return _along(vector, HALF_ROOT, -1j * HALF_ROOT)


def number() -> Polynomial:
    """The number operator Σ_j a†_j a_j over every mode of the basis."""
    return Polynomial({(Number(),): 1 + 0j})


def factors_of(operator: Polynomial) -> tuple[Factor, ...]:
    """The distinct factors, in order of appearance. Each call walks all the terms."""
    return tuple(dict.fromkeys(factor for term in operator.terms for factor in term))


def vectors_of(operator: Polynomial) -> tuple[Vector, ...]:
    """The distinct unit vectors of the linear forms, in order of appearance."""
    forms = (factor for factor in factors_of(operator) if isinstance(factor, LinearForm))
    return tuple(dict.fromkeys(vector for form in forms for vector, _, _ in form.parts))


def sole_factor(operator: Polynomial) -> Factor:
    """The factor of an operator such as q(j), which has one term of one factor."""
    [(factor,)] = operator.terms
    return factor


def require_modes(operator: Polynomial, modes: int) -> None:
    if operator.modes > modes:
        raise InputError(f"the operator acts on mode {operator.modes - 1}, but the basis has modes 0 to {modes - 1}")
    for factor in factors_of(operator):
        if isinstance(factor, SizedOneBody | SiteSum) and factor.modes != modes:
            raise InputError(f"a sum over {factor.modes} modes cannot be used in a basis of {modes}")


def sites_listed(operator: Polynomial) -> Polynomial:
    """With its lattice sums written term by term."""
    return Polynomial(SoundTerms(listed(operator.terms))) if has_sums(operator.terms) else operator


def as_one_form(operator: Polynomial) -> Polynomial:
    """An affine sum as a single factor, so that its products are not multiplied out."""
    if operator.degree != 1 or len(operator.terms) == 1 or has_sums(operator.terms):
        return operator
    constant = operator.terms.get((), 0j)
    parts = []
    for term, value in operator.terms.items():
        for form in term:
            assert isinstance(form, LinearForm)
            constant += value * form.constant
            parts += [(v, value * x, value * y) for v, x, y in form.parts]
    return affine(constant, parts)


def substituted(operator: Polynomial, image: Callable[[Factor], Polynomial], order: int = 1) -> Polynomial:
    """With each factor replaced by its image. An `order` of -1 reverses every product."""
    images = {factor: image(factor) for factor in factors_of(operator)}
    return total(
        product([value, *(images[factor] for factor in term[::order])]) for term, value in operator.terms.items()
    )
