"""Ordinary real polynomials in a few variables: potentials, drifts and changes of variables."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hgcore._checks import Array
from hgcore._errors import TooLargeError
from hgcore.algebra._factors import LinearForm, Term
from hgcore.algebra._polynomial import MAX_DEGREE, Polynomial, factors_of
from hgcore.algebra._terms import canonical
from hgcore.algebra._wick import ROUNDING, limit_terms

# A monomial is one integer with a byte per exponent, so multiplying monomials adds their keys.
_BITS = 8
_MASK = (1 << _BITS) - 1
_SHOWN_TERMS = 6


class NotPolynomialError(ArithmeticError):
    """An operation leaves the polynomials."""


def powers(key: int) -> Iterator[tuple[int, int]]:
    """The (variable, exponent) pairs of a monomial."""
    while key:
        lowest_bit = (key & -key).bit_length() - 1
        variable = lowest_bit // _BITS
        exponent = (key >> _BITS * variable) & _MASK
        yield variable, exponent
        key -= exponent << _BITS * variable


def _degree(key: int) -> int:
    return sum(key.to_bytes((key.bit_length() + 7) // 8))


def variable_key(index: int) -> int:
    return 1 << _BITS * index


def monomial_key(exponents: Iterable[int]) -> int:
    return int.from_bytes(bytes(int(exponent) for exponent in exponents), "little")


class RealPolynomial:
    __array_ufunc__ = None

    def __init__(self, terms: dict[int, float]) -> None:
        self.terms = terms

    @staticmethod
    def of(value: "RealPolynomial | float") -> "RealPolynomial":
        if isinstance(value, RealPolynomial):
            return value
        return RealPolynomial({0: float(value)} if value else {})

    @staticmethod
    def variable(index: int) -> "RealPolynomial":
        return RealPolynomial({variable_key(index): 1.0})

    @staticmethod
    def affine(constant: float, slopes: Array) -> "RealPolynomial":
        terms = {variable_key(int(j)): float(slopes[j]) for j in np.flatnonzero(slopes)}
        return RealPolynomial(terms | RealPolynomial.of(constant).terms)

    @staticmethod
    def sum(parts: Iterable["RealPolynomial | float"]) -> "RealPolynomial":
        terms: dict[int, float] = {}
        for part in parts:
            for key, value in RealPolynomial.of(part).terms.items():
                terms[key] = summed = terms.get(key, 0.0) + value
                if abs(summed) <= ROUNDING * abs(value) < math.inf:
                    del terms[key]
        return RealPolynomial(terms)

    @cached_property
    def degree(self) -> int:
        return max(map(_degree, self.terms), default=0)

    @property
    def constant(self) -> float:
        return self.terms.get(0, 0.0)

    @property
    def variables(self) -> set[int]:
        return {variable for key in self.terms for variable, _ in powers(key)}

    def __add__(self, other: "RealPolynomial | float") -> "RealPolynomial":
        return RealPolynomial.sum([self, other])

    def __mul__(self, other: "RealPolynomial | float") -> "RealPolynomial":
        if not isinstance(other, RealPolynomial):
            return RealPolynomial({key: value * other for key, value in self.terms.items()} if other else {})
        if self.degree + other.degree > MAX_DEGREE:
            raise TooLargeError(f"a polynomial's degree is limited to {MAX_DEGREE}")
        limit_terms(len(self.terms) * len(other.terms) // 2)
        terms: dict[int, float] = {}
        get = terms.get  # Looked up once: this is the innermost loop of tracing a model.
        right = list(other.terms.items())
        for first, x in self.terms.items():
            for second, y in right:
                terms[first + second] = get(first + second, 0.0) + x * y
        return RealPolynomial({key: value for key, value in terms.items() if value})

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "RealPolynomial":
        return self * -1.0

    def __sub__(self, other: "RealPolynomial | float") -> "RealPolynomial":
        return self + -other

    def __rsub__(self, other: float) -> "RealPolynomial":
        return -self + other

    def __truediv__(self, other: "RealPolynomial | float") -> "RealPolynomial":
        divisor = RealPolynomial.of(other)
        if divisor.degree or not divisor.constant:
            raise NotPolynomialError
        return self * (1 / divisor.constant)

    def __pow__(self, other: "RealPolynomial | float") -> "RealPolynomial":
        exponent = RealPolynomial.of(other)
        if exponent.degree or exponent.constant < 0 or not exponent.constant.is_integer():
            raise NotPolynomialError
        if max(self.degree, 1) * exponent.constant > MAX_DEGREE:
            raise TooLargeError(f"a polynomial's degree is limited to {MAX_DEGREE}")
        return math.prod([self] * int(exponent.constant), start=RealPolynomial.of(1))

    def derivative(self, variable: int) -> "RealPolynomial":
        shift = _BITS * variable
        pairs = ((key, value * (key >> shift & _MASK)) for key, value in self.terms.items())
        return RealPolynomial({key - (1 << shift): value for key, value in pairs if value})

    def laplacian(self) -> "RealPolynomial":
        terms: dict[int, float] = {}
        for key, value in self.terms.items():
            for variable, exponent in powers(key):
                if exponent > 1:
                    lower = key - (2 << _BITS * variable)
                    terms[lower] = terms.get(lower, 0.0) + value * exponent * (exponent - 1)
        return RealPolynomial(terms)

    def scaled(self, scale: float) -> "RealPolynomial":
        """z -> self(scale · z)."""
        return RealPolynomial({key: value * scale ** _degree(key) for key, value in self.terms.items()})

    def text(self, names: Sequence[str]) -> str:
        """Its first terms, for a message."""
        terms = []
        for key, value in list(self.terms.items())[:_SHOWN_TERMS]:
            factors = [f"{names[j]}^{n}" if n > 1 else names[j] for j, n in powers(key)]
            terms.append("*".join([f"{value:.6g}", *factors]))
        if len(self.terms) > _SHOWN_TERMS:
            terms.append("...")
        return " + ".join(terms).replace("+ -", "- ")

    def arrays(self, variables: int) -> tuple[Array, Array]:
        """The exponents, one row per term, and the coefficients."""
        packed = b"".join(key.to_bytes(variables, "little") for key in self.terms)
        exponents = np.frombuffer(packed, np.uint8).reshape(len(self.terms), variables).astype(np.int64)
        return exponents, np.array(list(self.terms.values()), dtype=float)

    def __call__(self, values: Sequence[Any] | Array) -> Any:
        """The value at numbers, at arrays of numbers, or at other scalars."""
        known: dict[tuple[int, int], Any] = {}

        def power(variable: int, exponent: int) -> Any:
            if (variable, exponent) not in known:
                value = values[variable]
                known[variable, exponent] = value * power(variable, exponent - 1) if exponent > 1 else value
            return known[variable, exponent]

        parts = (math.prod((power(*pair) for pair in powers(key)), start=x) for key, x in self.terms.items())
        if isinstance(values[0], RealPolynomial):
            return RealPolynomial.sum(parts)
        return sum(parts, 0.0 * values[0])  # A zero of the arguments' shape, for a constant polynomial.

    def operator(self, coordinates: Sequence[Polynomial]) -> Polynomial:
        """The multiplication operator, given each variable as a single linear form in q."""
        forms = [next(iter(coordinate.terms.items())) for coordinate in coordinates]
        terms: dict[Term, complex] = {}
        for key, value in self.terms.items():
            used = [forms[j] for j, exponent in powers(key) for _ in range(exponent)]
            term = canonical(tuple(form for (form,), _ in used))
            terms[term] = complex(value * math.prod(x for _, x in used))
        return Polynomial(terms)

    @staticmethod
    def from_operator(operator: Polynomial) -> "RealPolynomial":
        """The function that a real polynomial in q multiplies by."""

        def form_value(form: object) -> RealPolynomial:
            if not isinstance(form, LinearForm) or not form.is_position:
                raise NotPolynomialError
            slopes = np.sum([x * vector.entries(operator.modes) for vector, x, _ in form.parts], axis=0)
            if np.any(np.imag(slopes)) or form.constant.imag:
                raise NotPolynomialError
            return RealPolynomial.affine(form.constant.real, np.real(slopes))

        if any(value.imag for value in operator.terms.values()):
            raise NotPolynomialError
        forms = {factor: form_value(factor) for factor in factors_of(operator)}
        terms = operator.terms.items()
        return RealPolynomial.sum(
            math.prod((forms[f] for f in term), start=RealPolynomial.of(x.real)) for term, x in terms
        )
