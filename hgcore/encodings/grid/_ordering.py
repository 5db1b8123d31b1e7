"""An operator as Σ c (Q P + P Q) / 2, where Q is a product of positions and P one of momenta.

The grid's q and p do not obey [q, p] = i, so an order must be chosen before they are put in. In this one the grid's
operator does not depend on how the operator was written, and is Hermitian when the operator is.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from hgcore._errors import TooLargeError
from hgcore.algebra._factors import Factor, LinearForm, OneBody
from hgcore.algebra._polynomial import Polynomial
from hgcore.algebra._vectors import ExplicitVector, Vector, explicit, unit_vector
from hgcore.algebra._wick import ROUNDING, Accumulator

_LISTED_TERMS = 200_000  # from a product of sums over the modes; counting this many takes about a minute
_Ids: TypeAlias = tuple[int, ...]
_Key: TypeAlias = tuple[_Ids, _Ids]  # the vectors of Q, then of P, by their numbers
_Sum: TypeAlias = dict[_Key, complex]


class GridTerm(NamedTuple):
    """weight · Q P, or weight · P Q if the positions act first."""

    weight: complex
    positions: _Ids
    momenta: _Ids
    positions_first: bool


def _with(ids: _Ids, new: int) -> _Ids:
    return tuple(sorted((*ids, new)))


def _degree(key: _Key) -> int:
    return len(key[0]) + len(key[1])


class _Ordering:
    """Multiplies from the left, and keeps every position to the left of every momentum."""

    def __init__(self, modes: int) -> None:
        self.vectors: list[ExplicitVector] = []
        self._modes = modes
        self._numbers: dict[Vector, int] = {}
        self._dots: dict[tuple[int, int], complex] = {}

    def _number(self, vector: Vector) -> int:
        if vector not in self._numbers:
            self._numbers[vector] = len(self.vectors)
            if isinstance(vector, ExplicitVector):
                self.vectors.append(vector)
            else:
                self.vectors.append(explicit(np.arange(vector.length), vector.entries(vector.length)))
        return self._numbers[vector]

    def _dot(self, first: int, second: int) -> complex:
        if (first, second) not in self._dots:
            u, v = self.vectors[first], self.vectors[second]
            value = complex(u.values @ v.at(u.modes))
            self._dots[first, second] = value if abs(value) > ROUNDING else 0
        return self._dots[first, second]

    def _linear(self, number: int, x: complex, y: complex, terms: _Sum) -> Iterator[tuple[_Key, complex]]:
        """(x q(v) + y p(v)) times the terms."""
        for (left, right), value in terms.items():
            if x:
                yield (_with(left, number), right), x * value
            if y:
                yield (left, _with(right, number)), y * value
                for place, other in enumerate(left):
                    yield (left[:place] + left[place + 1 :], right), -1j * y * value * self._dot(number, other)

    def times(self, factor: Factor, terms: _Sum) -> _Sum:
        sums: Accumulator[_Key] = Accumulator()
        if isinstance(factor, LinearForm):
            sums.add(terms.items(), factor.constant)
            for vector, x, y in factor.parts:
                sums.add(self._linear(self._number(vector), x, y, terms))
            return sums.result()
        assert isinstance(factor, OneBody)
        rows, values = factor.entries(self._modes)
        for column in np.flatnonzero(values).tolist():
            lowered = _summed(self._linear(self._number(unit_vector(column)), 1, 1j, terms))
            row = self._number(unit_vector(int(rows[column])))
            sums.add(self._linear(row, 1, -1j, lowered), complex(values[column]) / 2)
        return sums.result()

    def commutator(self, key: _Key) -> _Sum:
        """P Q - Q P."""
        terms: _Sum = {(key[0], ()): 1}
        for number in key[1]:
            terms = _summed(self._linear(number, 0, 1, terms))
        return {other: value for other, value in terms.items() if other != key}

    def share_a_mode(self, key: _Key) -> bool:
        left, right = ({mode for k in side for mode in self.vectors[k].modes.tolist()} for side in key)
        return not left.isdisjoint(right)


def _summed(items: Iterable[tuple[_Key, complex]]) -> _Sum:
    sums: Accumulator[_Key] = Accumulator()
    sums.add(items)
    return sums.result()


def grid_terms(operator: Polynomial, modes: int) -> tuple[list[GridTerm], tuple[ExplicitVector, ...]]:
    """The terms, and the vectors that they name by number. No linear form is expanded over its modes."""
    ordering = _Ordering(modes)
    sums: Accumulator[_Key] = Accumulator()
    for factors, coefficient in operator.terms.items():
        bodies = sum(isinstance(factor, OneBody) for factor in factors)
        if math.comb(2 * modes + bodies, bodies) > _LISTED_TERMS:
            raise TooLargeError(f"on a grid, a product of sums over {modes} modes has too many terms to list")
        product: _Sum = {((), ()): 1}
        for factor in reversed(factors):
            product = ordering.times(factor, product)
        sums.add(product.items(), coefficient)
    terms = []
    # Q P = (Q P + P Q) / 2 - [P, Q] / 2, and the commutator has a lower degree.
    for degree in range(operator.degree, -1, -1):
        for key, value in sums.result().items():
            if _degree(key) != degree:
                continue
            if all(key) and ordering.share_a_mode(key):
                sums.add(ordering.commutator(key).items(), -value / 2)
                terms += [GridTerm(complex(value) / 2, *key, first) for first in (False, True)]
            else:
                terms.append(GridTerm(complex(value), *key, False))
    return terms, tuple(ordering.vectors)
