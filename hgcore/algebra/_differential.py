"""An operator as a sum of terms x^a ∂^b, with all derivatives on the right."""

from typing import TypeAlias

import numpy as np

from hgcore.algebra._expansions import Monomial
from hgcore.algebra._factors import LinearForm
from hgcore.algebra._modes import written_out
from hgcore.algebra._polynomial import Polynomial
from hgcore.algebra._wick import Accumulator, limit_terms

# The coefficient of x_i x_j ... ∂_k ∂_l ..., keyed by the two sorted lists of variables.
DifferentialTerms: TypeAlias = dict[tuple[Monomial, Monomial], complex]


def _times(terms: DifferentialTerms, form: LinearForm, size: int) -> DifferentialTerms:
    """With the form on the right. A position passes the derivatives by ∂^n x = x ∂^n + n ∂^(n-1)."""
    rows = np.array([vector.entries(size) for vector, _, _ in form.parts])
    positions = np.array([x for _, x, _ in form.parts]) @ rows
    slopes = -1j * np.array([y for _, _, y in form.parts]) @ rows
    limit_terms(len(terms) * int(1 + 2 * np.count_nonzero(positions) + np.count_nonzero(slopes)))
    sums: Accumulator[tuple[Monomial, Monomial]] = Accumulator()
    for (powers, orders), value in terms.items():
        pieces = [((powers, orders), form.constant)] if form.constant else []
        for j in np.flatnonzero(positions).tolist():
            pieces.append(((tuple(sorted((*powers, j))), orders), positions[j]))
            if j in orders:
                place = orders.index(j)
                pieces.append(((powers, orders[:place] + orders[place + 1 :]), orders.count(j) * positions[j]))
        pieces += [((powers, tuple(sorted((*orders, j)))), slopes[j]) for j in np.flatnonzero(slopes).tolist()]
        sums.add(pieces, value)
    return sums.result()


def differential_terms(operator: Polynomial, size: int) -> DifferentialTerms:
    sums: Accumulator[tuple[Monomial, Monomial]] = Accumulator()
    for term, value in written_out(operator, size, number_too=True).terms.items():
        terms: DifferentialTerms = {((), ()): 1}
        for form in term:
            assert isinstance(form, LinearForm)
            terms = _times(terms, form, size)
        sums.add(terms.items(), value)
    return {key: complex(value) for key, value in sums.result().items()}
