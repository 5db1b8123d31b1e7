"""Terms that sum over the sites of a ring: in shorter forms where they have one, or listed."""

import math
from collections.abc import Iterable, Mapping

from hgcore._errors import TooLargeError
from hgcore.algebra._factors import HALF_ROOT, Factor, LinearForm, Number, OneBody, Shift, SiteSum, Term
from hgcore.algebra._terms import SoundTerms, canonical, multiplied
from hgcore.algebra._vectors import UniformVector, Vector, unit_vector
from hgcore.algebra._wick import Accumulator

_LISTED_TERMS = 400_000  # more admit longer rings, but each takes a kilobyte and some tens of microseconds
_Terms = Mapping[Term, complex]


def separated(terms: _Terms) -> tuple[dict[SiteSum, complex], SoundTerms]:
    """The sums over sites, and the other terms."""
    sums: dict[SiteSum, complex] = {}
    others = SoundTerms()
    for term, value in terms.items():
        if term and isinstance(first := term[0], SiteSum):
            sums[first] = value
        else:
            others[term] = value
    return sums, others


def has_sums(terms: _Terms) -> bool:
    return any(term and isinstance(term[0], SiteSum) for term in terms)


def _ladder(vector: Vector, creates: bool) -> LinearForm:
    """√2 times the ladder operator."""
    return LinearForm(0j, ((vector, 1 + 0j, -1j if creates else 1j),))


def _monomial(creators: Iterable[int], annihilators: Iterable[int]) -> tuple[Term, complex]:
    forms = [_ladder(unit_vector(mode), True) for mode in creators]
    forms += [_ladder(unit_vector(mode), False) for mode in annihilators]
    return canonical(tuple(forms)), complex(HALF_ROOT ** len(forms))


def translates(summed: SiteSum, sites: Iterable[int]) -> list[tuple[Term, complex]]:
    """Its terms for these values of j."""
    sides = summed.creators, summed.annihilators
    return [_monomial(*([(site + offset) % summed.modes for offset in side] for side in sides)) for site in sites]


def shortened(terms: _Terms) -> _Terms:
    """With the sums that are the number operator, a hop to the next site or one ladder operator written as that."""
    if not has_sums(terms):
        return terms
    sums, others = separated(terms)
    result: Accumulator[Term] = Accumulator()
    result.add(others.items())
    for summed, value in sums.items():
        factor: Factor = summed
        if summed.degree == 1:
            factor = _ladder(UniformVector(summed.modes, 1.0), bool(summed.creators))
            value *= math.sqrt(summed.modes / 2)
        elif len(summed.creators) == len(summed.annihilators) == 1:
            step = summed.creators[0] - summed.annihilators[0]
            if abs(step) <= 1:
                factor = Shift(summed.modes, step) if step else Number()
        result.add([((factor,), value)])
    return result.result()


def listed(terms: _Terms) -> _Terms:
    """With the sums over sites written term by term."""
    if not has_sums(terms):
        return terms
    sums, others = separated(terms)
    if sum(summed.modes for summed in sums) > _LISTED_TERMS:
        raise TooLargeError(
            f"a lattice sum over {max(summed.modes for summed in sums):,} sites is too long to list, as a product, a "
            "matrix or this encoding needs; use fewer sites, or block_encode the sum on a SymmetricEncoding"
        )
    result: Accumulator[Term] = Accumulator()
    result.add(others.items())
    for summed, value in sums.items():
        result.add(translates(summed, range(summed.modes)), value)
    return result.result()


def fully_listed(terms: _Terms, modes: int) -> _Terms:
    """With the one-body operators listed too, on this many modes."""

    def pieces(factor: Factor) -> _Terms:
        if not isinstance(factor, OneBody):
            return {(factor,): 1}
        rows, values = factor.entries(getattr(factor, "modes", modes))
        monomials = (_monomial([row], [column]) for column, row in enumerate(rows.tolist()))
        return {term: scale * value for (term, scale), value in zip(monomials, values.tolist(), strict=True)}

    result: Accumulator[Term] = Accumulator()
    for term, value in listed(terms).items():
        product: _Terms = {(): value}
        for factor in term:
            product = multiplied(product, pieces(factor))
        result.add(product.items())
    return result.result()
