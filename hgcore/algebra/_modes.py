"""Expansion of an operator over the modes, for the sizes at which a basis can be enumerated."""

import math
from collections.abc import Iterable
from functools import lru_cache
from itertools import groupby
from typing import TypeAlias

import numpy as np

from hgcore.algebra._expansions import Expansions, Monomial, multiply_out
from hgcore.algebra._factors import Factor, LinearForm, OneBody, SizedOneBody, Term
from hgcore.algebra._polynomial import (
    Polynomial,
    a,
    adag,
    factors_of,
    q,
    require_modes,
    sites_listed,
    sole_factor,
    substituted,
    total,
)
from hgcore.algebra._real import RealPolynomial, powers, variable_key
from hgcore.algebra._vectors import explicit
from hgcore.algebra._wick import Accumulator, limit_terms, normal_terms

# A key of a `RealPolynomial` has a byte for each mode up to its last, so the later modes go another way.
_SCALAR_MODES = 512
# The coefficient of a†_i a†_j ... a_k a_l ..., keyed by the two sorted lists of modes.
ModeTerms: TypeAlias = dict[tuple[Monomial, Monomial], complex]
_Powers: TypeAlias = tuple[tuple[tuple[int, int], complex], ...]


def mode_terms(operator: Polynomial, modes: int, cutoff: float = math.inf) -> ModeTerms:
    """The normal-ordered monomials of `operator` that do not vanish at this cutoff."""
    require_modes(operator, modes)
    operator = written_out(operator, modes)
    sums: Accumulator[tuple[Monomial, Monomial]] = Accumulator()
    structured = []
    coordinates = {sole_factor(q(j)): variable_key(j) for j in _bare_modes(operator)}
    function: dict[int, float] = {}
    for term, value in operator.terms.items():
        if not value.imag and all(factor in coordinates for factor in term):
            key = sum(coordinates[factor] for factor in term)
            function[key] = function.get(key, 0.0) + value.real
        elif all(isinstance(factor, LinearForm) and factor.mode is not None for factor in term):
            sums.add(_mode_by_mode(term, cutoff), value)
        else:
            structured.append((term, value))
    sums.add(position_terms(RealPolynomial(function), cutoff).items())
    expand = Expansions()
    for (left, numbers, right), value in normal_terms(structured).items():
        if max(len(left), len(right)) + len(numbers) > cutoff:
            continue
        limit_terms(len(expand[left]) * len(expand[right]) * math.comb(modes + len(numbers) - 1, len(numbers)))
        # Each number operator is a sum over a mode that the creators and the annihilators share.
        every_mode = explicit(np.arange(modes), np.ones(modes))
        for shared, count in expand[(every_mode,) * len(numbers)].items():
            creators = multiply_out(expand[left], {shared: 1}).items()
            annihilators = multiply_out(expand[right], {shared: 1}).items()
            for first, weight in creators:
                sums.add((((first, second), x) for second, x in annihilators), value * count * weight)
    return sums.result()


def _bare_modes(operator: Polynomial) -> set[int]:
    """The modes whose monomials in q are few enough bytes as keys of a `RealPolynomial`."""
    modes = (factor.mode for factor in factors_of(operator) if isinstance(factor, LinearForm))
    return {mode for mode in modes if mode is not None and mode < _SCALAR_MODES}


def position_terms(function: RealPolynomial, cutoff: float = math.inf) -> ModeTerms:
    """`mode_terms` of a polynomial in q. All contractions come first, so like terms merge before they split."""
    contracted = [function]
    for order in range(1, function.degree // 2 + 1):
        contracted.append(contracted[-1].laplacian() / (4 * order))
    terms: ModeTerms = {}
    for key, value in RealPolynomial.sum(contracted).terms.items():
        runs = list(powers(key))
        degree = sum(count for _, count in runs)
        if degree > 2 * cutoff:
            continue
        limit_terms(len(terms) + math.prod(min(count, cutoff) + 1 for _, count in runs))
        pieces: list[tuple[Monomial, Monomial, float]] = [((), (), value * 0.5 ** (degree / 2))]
        room = int(min(cutoff, degree))
        for mode, count in runs:
            pieces = [
                (left + (mode,) * k, right + (mode,) * (count - k), x * math.comb(count, k))
                for left, right, x in pieces
                for k in range(max(0, count + len(right) - room), min(count, room - len(left)) + 1)
            ]
        terms.update(((left, right), x) for left, right, x in pieces)
    return terms


def written_out(operator: Polynomial, modes: int, number_too: bool = False) -> Polynomial:
    """With its sums over all modes listed term by term."""
    operator = sites_listed(operator)
    kind = OneBody if number_too else SizedOneBody

    def image(factor: Factor) -> Polynomial:
        if not isinstance(factor, kind):
            return Polynomial({(factor,): 1})
        limit_terms(10 * modes)
        rows, values = factor.entries(modes)
        return total(adag(int(row)) * a(j) * values[j] for j, row in enumerate(rows))

    if any(isinstance(factor, kind) for factor in factors_of(operator)):
        return substituted(operator, image)
    return operator


@lru_cache(maxsize=1 << 14)
def single_mode_powers(forms: tuple[LinearForm, ...]) -> _Powers:
    """A product of forms on one mode, as the coefficients of a†^i a^j."""
    ordered = normal_terms([(forms, 1)])
    return tuple(((len(left), len(right)), value) for (left, _, right), value in ordered.items())


def _mode_by_mode(term: Term, cutoff: float) -> Iterable[tuple[tuple[Monomial, Monomial], complex]]:
    """Forms on different modes commute, so each mode is ordered alone."""

    def mode_of(form: Factor) -> int:
        assert isinstance(form, LinearForm)
        return form.mode or 0

    pieces: list[tuple[tuple[Monomial, Monomial], complex]] = [(((), ()), 1)]
    for mode, forms in groupby(sorted(term, key=mode_of), key=mode_of):
        powers = [((mode,) * i, (mode,) * j, x) for (i, j), x in single_mode_powers(tuple(forms))]
        limit_terms(len(pieces) * len(powers))
        pieces = [
            ((left + up, right + down), value * x)
            for (left, right), value in pieces
            for up, down, x in powers
            if len(left) + len(up) <= cutoff and len(right) + len(down) <= cutoff
        ]
    return pieces


def asymmetry(terms: ModeTerms) -> float:
    """How far from Hermitian the operator is, relative to its largest coefficient."""
    differences = (abs(x - terms.get((right, left), 0j).conjugate()) for (left, right), x in terms.items())
    worst = max(differences, default=0.0)
    return worst / max(map(abs, terms.values())) if worst else 0.0
