"""Checks of the numbers and terms from which callers build operators."""

import cmath
import numbers
from collections.abc import Mapping

from hgcore._checks import brief
from hgcore._errors import InputError, WrongTypeError
from hgcore.algebra._factors import Factor, SiteSum, Term
from hgcore.algebra._foreign import refuse_foreign


def finite_coefficient(value: object) -> complex:
    fault = "expected an operator or a finite number, not {}"
    if not isinstance(value, numbers.Complex):
        refuse_foreign(value)
        raise WrongTypeError(fault.format(brief(value)))
    try:
        coefficient = complex(value)
    except OverflowError:
        coefficient = cmath.inf
    if not cmath.isfinite(coefficient):
        raise InputError(fault.format(brief(value)))
    return coefficient


def checked_terms(given: Mapping[Term, complex]) -> dict[Term, complex]:
    fault = "Polynomial takes the `terms` of another, not {}; build operators from q, p, a, adag and number"
    refuse_foreign(given)
    try:
        terms = dict(given or {})
    except (TypeError, ValueError):
        raise WrongTypeError(fault.format(brief(given))) from None
    for term, value in terms.items():
        is_product = isinstance(term, tuple) and all(isinstance(factor, Factor) for factor in term)
        if is_product and len(term) > 1:
            is_product = not any(isinstance(factor, SiteSum) for factor in term)
        if not is_product or not isinstance(value, complex | numbers.Complex):
            raise WrongTypeError(fault.format(brief({term: value})))
    return terms
