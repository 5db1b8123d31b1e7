"""Whether a sum of products is the zero operator, however its factors are ordered or its vectors combined."""

from collections.abc import Mapping

from hgcore.algebra._expansions import Expansions
from hgcore.algebra._factors import Term
from hgcore.algebra._span import orthonormalize
from hgcore.algebra._vectors import OpaqueError
from hgcore.algebra._wick import Accumulator, limit_terms, normal_terms

# Relative to the largest coefficient. It leaves room for the rounding of long normal orderings.
_EQUAL = 1e-11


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
