"""Whether a sum of products is the zero operator, however its factors are ordered or its vectors combined."""

from collections.abc import Mapping

from hgcore.algebra._expansions import Expansions
from hgcore.algebra._factors import LinearForm, SiteSum, Term
from hgcore.algebra._sites import fully_listed, has_sums, separated, shortened
from hgcore.algebra._span import orthonormalize
from hgcore.algebra._vectors import OpaqueError
from hgcore.algebra._wick import Accumulator, limit_terms, normal_terms

# Relative to the largest coefficient. It leaves room for the rounding of long normal orderings.
_EQUAL = 1e-11
_SHORT_RING = 16  # up to this many sites are listed in any case: there sums of different forms may coincide


def coefficient_size(terms: Mapping[Term, complex]) -> float:
    """The largest coefficient. Beside a sum over N sites the constant counts per site, or it would hide the rest."""
    sites = max((term[0].modes for term in terms if term and isinstance(term[0], SiteSum)), default=1)
    return max((abs(value) / (1 if term else sites) for term, value in terms.items()), default=0.0)


def are_equal(
    first: Mapping[Term, complex], second: Mapping[Term, complex], difference: Mapping[Term, complex]
) -> bool:
    size = max(coefficient_size(first), coefficient_size(second))
    if not (has_sums(first) or has_sums(second)):
        return vanishes(difference, size)
    # The constants are about N times the rest, and so is their rounding.
    rounding = _EQUAL * max(size, abs(first.get((), 0)), abs(second.get((), 0)))
    kept = {term: x for term, x in difference.items() if abs(x) > (_EQUAL * size if term else rounding)}
    sums, _ = separated(kept)
    if not sums:
        return vanishes(kept, size)
    rings = {summed.modes for summed in sums}
    if len(rings) == 1:
        short = shortened(kept)
        if not has_sums(short) and vanishes(short, size):
            return True
    # A combination of t sums involves at least N / t directions, so only that many vectors can cancel it.
    vectors = {vector for term in kept for form in term if isinstance(form, LinearForm) for vector, _, _ in form.parts}
    return max(rings) <= max(_SHORT_RING, len(sums) * len(vectors)) and vanishes(fully_listed(kept, max(rings)), size)


def vanishes(terms: Mapping[Term, complex], size: float) -> bool:
    """Up to the rounding of coefficients as large as `size`. Normal order along orthonormal directions is unique."""
    if all(abs(value) <= _EQUAL * size for value in terms.values()):
        return True
    try:
        ordered = normal_terms(terms.items())
        coordinates = orthonormalize([v for left, _, right in ordered for v in left + right]).coordinates
    except OpaqueError as fault:
        raise OpaqueError(f"the operators cannot be compared: {fault}") from None
    expand = Expansions()
    sums: Accumulator[object] = Accumulator()
    for (left, bodies, right), value in ordered.items():
        creators = expand[tuple(coordinates[v] for v in left)]
        annihilators = expand[tuple(coordinates[v.conjugate()].conjugate() for v in right)]
        limit_terms(len(creators) * len(annihilators))
        for up, weight in creators.items():
            sums.add((((up, bodies, down), x) for down, x in annihilators.items()), value * weight)
    return all(abs(value) <= _EQUAL * size for value in sums.result().values())
