"""The sum of a local polynomial's translates around a ring."""

import numpy as np

from hgcore._checks import Array
from hgcore._errors import InputError
from hgcore.algebra._factors import Factor, LinearForm, SiteSum, Term
from hgcore.algebra._modes import mode_terms
from hgcore.algebra._polynomial import Polynomial, affine, as_polynomial, factors_of, substituted, total, vectors_of
from hgcore.algebra._terms import SoundTerms
from hgcore.algebra._vectors import ExplicitVector, Vector, explicit, mode_count
from hgcore.algebra._wick import Accumulator

_LOCAL_SITES = 4096  # a vector that is not listed already is listed up to this length


def lattice_sum(local: Polynomial | complex, modes: int) -> Polynomial:
    """The sum of the translates of `local` around a ring of `modes` sites, which are not listed.

    On a `SymmetricEncoding` its circuit grows with log(modes). Matrices, products with other operators and the
    other encodings list the sites, and raise `TooLargeError` if they are too many.

    Args:
        local: A polynomial in `q`, `p`, `a` and `adag` of a few sites, such as `q(0) ** 4 + q(0) * q(1)`. Its mode
            indices are taken modulo `modes`. Where two of them then name one site, `adag` stands left of `a`.
        modes: The number of modes of the basis in which the operator will be used.
    """
    count = mode_count(modes)
    folded, sites = _on_ring(as_polynomial(local), count)
    terms: Accumulator[Term] = Accumulator()
    for sides, value in mode_terms(folded, len(sites)).items():
        creators, annihilators = ([sites[k] for k in side] for side in sides)
        if creators or annihilators:
            terms.add([((SiteSum.of(count, creators, annihilators),), complex(value))])
        else:
            terms.add([((), complex(value) * count)])
    if not terms.is_finite():
        raise InputError("a coefficient of the operator overflows")
    return Polynomial(SoundTerms(terms.result()))


def _support(vector: Vector) -> Array:
    if isinstance(vector, ExplicitVector):
        return vector.modes
    if vector.length > _LOCAL_SITES:
        raise InputError(f"lattice_sum takes a polynomial on a few sites, not a vector of {vector.length:,} entries")
    return np.arange(vector.length)


def _on_ring(local: Polynomial, modes: int) -> tuple[Polynomial, list[int]]:
    """The polynomial on the sites that it touches, renumbered from 0, and those sites.

    It is wrapped before it is ordered, since two indices that name one site do not commute.
    """
    if not all(isinstance(factor, LinearForm) for factor in factors_of(local)):
        raise InputError(
            "lattice_sum takes a polynomial on a few sites, not a sum over all modes such as number(); "
            "one site's number is adag(0) * a(0)"
        )
    supports = {vector: _support(vector) for vector in vectors_of(local)}
    sites = np.unique(np.concatenate([[0], *supports.values()]) % modes)
    moved = {v: explicit(np.searchsorted(sites, support % modes), v.at(support)) for v, support in supports.items()}

    def image(form: Factor) -> Polynomial:
        assert isinstance(form, LinearForm)
        return affine(form.constant, [(moved[v], x, y) for v, x, y in form.parts if len(moved[v].modes)])

    reordered = total(Polynomial({_creators_first(term): value}) for term, value in local.terms.items())
    return substituted(reordered, image), sites.tolist()


def _creators_first(term: Term) -> Term:
    """Factors on different sites commute, so their written order is not kept. It matters again if the sites wrap.

    The sites that only create then go first, those that only annihilate last, and the others by their index.
    """
    forms = [form for form in term if isinstance(form, LinearForm) and form.mode is not None]
    if len(forms) < len(term):
        return term
    creating = {form.mode for form in forms if form.ladders[0][1]}
    annihilating = {form.mode for form in forms if form.ladders[0][2]}
    return tuple(sorted(forms, key=lambda form: (form.mode in annihilating) - (form.mode in creating)))
