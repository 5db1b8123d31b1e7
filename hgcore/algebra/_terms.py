"""Arithmetic on the terms of a polynomial: ordered products of factors, each with its coefficient."""

from collections.abc import Mapping

from hgcore._errors import InputError
from hgcore.algebra._factors import LinearForm, SiteSum, Term
from hgcore.algebra._vectors import Vector
from hgcore.algebra._wick import ROUNDING, Accumulator, limit_terms


class SoundTerms(dict[Term, complex]):
    """Terms that arithmetic made. A `Polynomial` keeps them as they are: checking again would slow every long sum."""


def term_degree(term: Term) -> int:
    """The degree in q and p; a one-body factor counts twice."""
    if term and isinstance(term[0], SiteSum):
        return term[0].degree
    return sum(1 if isinstance(factor, LinearForm) else 2 for factor in term)


def canonical(term: Term) -> Term:
    """Sorts factors that commute, so that like terms meet."""
    forms = [factor for factor in term if isinstance(factor, LinearForm)]
    if len(forms) == len(term):
        if all(form.is_position for form in forms):
            return tuple(sorted(forms, key=lambda form: form.sort_key))
        if all(form.mode is not None for form in forms):
            return tuple(sorted(forms, key=lambda form: form.mode or 0))
    return term


def added(left: dict[Term, complex], right: Mapping[Term, complex]) -> SoundTerms:
    """The sum, without the terms that cancel."""
    terms = SoundTerms(left)
    for term, value in right.items():
        summed = terms.get(term, 0) + value
        terms[term] = summed
        if abs(summed) <= ROUNDING * abs(value):
            del terms[term]
    return terms


def multiplied(left: Mapping[Term, complex], right: Mapping[Term, complex]) -> SoundTerms:
    limit_terms(4 * len(left) * len(right))  # Products of factors take more room than monomials.
    product: Accumulator[Term] = Accumulator()
    for first, value in left.items():
        joined = ((canonical(first + second), weight) for second, weight in right.items())
        product.add(joined, value)
    if not product.is_finite():
        raise InputError("a coefficient of the operator overflows")
    return SoundTerms(product.result())


def differentiated(terms: Mapping[Term, complex]) -> dict[Vector, SoundTerms]:
    """The terms of each b_v in the gradient Σ_v b_v(q) v, by the product rule."""
    sums: dict[Vector, Accumulator[Term]] = {}
    for term, value in terms.items():
        for place, form in enumerate(term):
            if isinstance(form, SiteSum):
                raise InputError("a lattice sum has no gradient or Laplacian here; take those of the listed sum")
            if not isinstance(form, LinearForm) or not form.is_position:
                raise InputError("the gradient and the Laplacian need a polynomial in q alone")
            others = term[:place] + term[place + 1 :]
            for vector, x, _ in form.parts:
                sums.setdefault(vector, Accumulator()).add([(others, value * x)])
    return {vector: SoundTerms(entries.result()) for vector, entries in sums.items()}
