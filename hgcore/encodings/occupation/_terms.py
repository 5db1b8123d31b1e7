"""Splits an operator into products of one-mode factors, and normal-ordered terms along vectors."""

import math
from itertools import groupby, product
from typing import TypeAlias

import numpy as np

from hgcore._deadline import checkpoint
from hgcore._values import Value
from hgcore.algebra._factors import Factor, LinearForm, Term
from hgcore.algebra._modes import single_mode_powers, written_out
from hgcore.algebra._polynomial import Polynomial, p, q
from hgcore.algebra._terms import multiplied
from hgcore.algebra._vectors import ExplicitVector, OpaqueError
from hgcore.algebra._wick import Accumulator
from hgcore.encodings._terms import LadderTerm, ladder_terms
from hgcore.encodings.occupation._factors import ModeFactor, Powers, mode_factor

_FEW_MODES = 2  # a term on this many modes is multiplied out: more terms, but no scan over all the registers
_MAX_MONOMIALS = 1024  # a product with more ladder monomials than this stays as it is written
_WORTHWHILE = 0.9  # ladder monomials may be more numerous than the products if they bring the normalization below this
_Product: TypeAlias = tuple[tuple[int, Powers], ...]
_Products: TypeAlias = list[tuple[_Product, complex]]


class ModeProduct(Value):
    """`weight` times a factor on each of some modes."""

    weight: complex
    factors: tuple[tuple[int, ModeFactor], ...]


OccupationTerm: TypeAlias = ModeProduct | LadderTerm


def occupation_terms(operator: Polynomial, modes: int, before: int, after: int) -> tuple[OccupationTerm, ...]:
    """The operator from a cutoff of `before` to one of `after`. The weights' sizes add up to the normalization."""
    if modes <= _FEW_MODES:
        operator = written_out(operator, modes, number_too=True)
    try:
        return _split(operator, before, after)
    except OpaqueError:
        # Listed mode by mode, every one-body operator has a normal form.
        return _split(written_out(operator, modes), before, after)


def shift_range(term: OccupationTerm) -> tuple[int, int]:
    """The least and the most bosons that a term adds."""
    if isinstance(term, LadderTerm):
        return term.added_bosons, term.added_bosons
    shifts = [factor.shifts for _, factor in term.factors]
    return sum(map(min, shifts)), sum(map(max, shifts))


def _split(operator: Polynomial, before: int, after: int) -> tuple[OccupationTerm, ...]:
    local: Accumulator[Term] = Accumulator()
    spread: dict[Term, complex] = {}
    for term, value in operator.terms.items():
        if not after:
            spread[term] = value  # there are no registers, and only the normal form's constant is left
        elif all(isinstance(factor, LinearForm) and factor.mode is not None for factor in term):
            local.add([(term, value)])
        elif _is_short(term):
            local.add(_multiplied_out(term).items(), value)
        else:
            spread[term] = value
    products = local.result()
    if spread and () in products:
        spread[()] = products.pop(())  # to meet the constant of the normal form
    ladders = ladder_terms(Polynomial(spread), before, after) if spread else ()
    return *_mode_products(products, after), *ladders


def _support(form: LinearForm) -> set[int]:
    """The form's modes; of a long vector, only enough to show that they are not few."""
    modes: set[int] = set()
    for vector, _, _ in form.parts:
        if isinstance(vector, ExplicitVector):
            modes.update(vector.modes[: _FEW_MODES + 1].tolist())
        else:
            modes.update(range(min(vector.length, _FEW_MODES + 1)))
    return modes


def _is_short(term: Term) -> bool:
    forms = [factor for factor in term if isinstance(factor, LinearForm)]
    return len(forms) == len(term) and len(set().union(*map(_support, forms))) <= _FEW_MODES


def _multiplied_out(term: Term) -> dict[Term, complex]:
    """As products of each mode's q and p. A product of `Polynomial`s would keep every sum as one factor."""
    products: dict[Term, complex] = {(): 1}
    for form in term:
        assert isinstance(form, LinearForm)
        modes = sorted(_support(form))
        pieces: Accumulator[Term] = Accumulator()
        pieces.add([((), form.constant)])
        for vector, x, y in form.parts:
            for mode, entry in zip(modes, vector.at(np.array(modes)).tolist(), strict=True):
                pieces.add(q(mode).terms.items(), entry * x)
                pieces.add(p(mode).terms.items(), entry * y)
        products = multiplied(products, pieces.result())
    return products


def _mode_of(form: Factor) -> int:
    assert isinstance(form, LinearForm)
    assert form.mode is not None
    return form.mode


def _mode_products(terms: dict[Term, complex], cutoff: int) -> list[ModeProduct]:
    # Terms of the same degree in each mode can cancel, as q² and p² do.
    groups: dict[tuple[int, ...], _Products] = {}
    for term, value in terms.items():
        checkpoint()
        ordered = sorted(term, key=_mode_of)
        factors = tuple((mode, single_mode_powers(tuple(forms))) for mode, forms in groupby(ordered, key=_mode_of))
        groups.setdefault(tuple(map(_mode_of, ordered)), []).append((factors, value))
    if len(modes := {mode for key in groups for mode in key}) == 1:
        return _weighed([_one_matrix([each for group in groups.values() for each in group], *modes)], cutoff)
    return _weighed([each for group in groups.values() for each in _cheaper_form(group, cutoff)], cutoff)


def _one_matrix(products: _Products, mode: int) -> tuple[_Product, complex]:
    sums: Accumulator[tuple[int, int]] = Accumulator()
    for factors, value in products:
        sums.add(factors[0][1] if factors else [((0, 0), 1)], value)
    return ((mode, tuple(sums.result().items())),), 1


def _cheaper_form(group: _Products, cutoff: int) -> _Products:
    """The products as they are written, or their ladder monomials."""
    if len(group) == 1 or any(math.prod(len(each) for _, each in factors) > _MAX_MONOMIALS for factors, _ in group):
        return group
    sums: Accumulator[_Product] = Accumulator()
    for factors, value in group:
        for picked in product(*(powers for _, powers in factors)):
            pairs = zip(factors, picked, strict=True)
            monomial: _Product = tuple((mode, ((key, 1),)) for (mode, _), (key, _) in pairs if any(key))
            sums.add([(monomial, math.prod(x for _, x in picked))], value)
    monomials = list(sums.result().items())
    old, new = (sum(abs(term.weight) for term in _weighed(each, cutoff)) for each in (group, monomials))
    return monomials if new < _WORTHWHILE * old or len(monomials) <= len(group) else group


def _weighed(products: _Products, cutoff: int) -> list[ModeProduct]:
    sums: Accumulator[tuple[tuple[int, ModeFactor], ...]] = Accumulator()
    for factors, value in products:
        found = {mode: mode_factor(powers, cutoff) for mode, powers in factors}
        key = tuple((mode, factor) for mode, (_, factor) in found.items())
        # A product that must add or take more bosons than the cutoff has no entry.
        scale = math.prod(scale for scale, _ in found.values())
        if scale and _fits([factor for _, factor in key], cutoff):
            sums.add([(key, scale)], value)
    return [ModeProduct(complex(weight), factors) for factors, weight in sums.result().items()]


def _fits(factors: list[ModeFactor], cutoff: int) -> bool:
    added = sum(max(min(factor.shifts), 0) for factor in factors)
    taken = sum(max(-max(factor.shifts), 0) for factor in factors)
    return max(added, taken) <= cutoff
