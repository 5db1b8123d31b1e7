"""Wick's theorem on products of linear forms: only inner products of their vectors are needed."""

import cmath
import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import cache, lru_cache, partial
from typing import Generic, TypeAlias, TypeVar

from hgcore._collection import collection_paused
from hgcore._deadline import checkpoint
from hgcore._errors import TooLargeError
from hgcore.algebra._factors import Factor, LinearForm, Number, OneBody, Term
from hgcore.algebra._vectors import OpaqueError, Vector, dot

# More terms admit larger operators, but each is a Python object of some hundred bytes.
MAX_TERMS = 4_000_000
# A sum this small, relative to what was added, is taken for zero: about ten roundings.
ROUNDING = 2e-15

Key = TypeVar("Key", bound=Hashable)
# Creators, one-body operators and annihilators, all inside one pair of normal-ordering colons.
NormalKey: TypeAlias = tuple[tuple[Vector, ...], tuple[OneBody, ...], tuple[Vector, ...]]
_Ids: TypeAlias = tuple[tuple[int, ...], tuple[OneBody, ...], tuple[int, ...]]


def limit_terms(count: float) -> None:
    """Every long expansion passes here, so this is also where it keeps to the time budget."""
    if count > MAX_TERMS:
        raise TooLargeError(
            f"the expansion needs more than {MAX_TERMS:,} terms; lower the degree or use fewer variables"
        )
    checkpoint()


class Accumulator(Generic[Key]):
    """Sums by key, and drops a sum that is only the rounding error of what cancelled in it."""

    def __init__(self) -> None:
        self._sums: dict[Key, list[complex]] = {}  # The sum, and the sum of the sizes.

    def add(self, items: Iterable[tuple[Key, complex]], scale: complex = 1) -> None:
        sums = self._sums
        for key, value in items:
            value *= scale
            entry = sums.get(key)
            if entry is None:
                sums[key] = [value, abs(value)]
            else:
                entry[0] += value
                entry[1] += abs(value)
        limit_terms(len(sums))

    def is_finite(self) -> bool:
        return all(cmath.isfinite(total) for total, _ in self._sums.values())

    def result(self) -> dict[Key, complex]:
        return {key: total for key, (total, size) in self._sums.items() if abs(total) > ROUNDING * size.real}


@collection_paused()
def normal_terms(terms: Iterable[tuple[Term, complex]], bosons: float = math.inf) -> dict[NormalKey, complex]:
    """The normal-ordered form of a sum of products, with like terms merged.

    Terms that vanish on every state of at most `bosons` are left out.
    """
    wick = _Wick(bosons)
    total: Accumulator[_Ids] = Accumulator()
    for factors, coefficient in terms:
        total.add(wick.ordered(factors).items(), coefficient)

    @cache
    def named(ids: tuple[int, ...]) -> tuple[Vector, ...]:
        return tuple(sorted((wick.vectors[i] for i in ids), key=lambda vector: vector.sort_key))

    return {(named(left), body, named(right)): value for (left, body, right), value in total.result().items()}


@lru_cache(maxsize=1 << 16)
def _with(ids: tuple[int, ...], new: int) -> tuple[int, ...]:
    return tuple(sorted((*ids, new)))


def _without(items: tuple[Key, ...]) -> Iterator[tuple[Key, tuple[Key, ...]]]:
    """Each item, with all the others."""
    return ((item, items[:place] + items[place + 1 :]) for place, item in enumerate(items))


class _Wick:
    """Multiplies from the left, one factor at a time. Vectors are numbered to keep keys cheap."""

    def __init__(self, bosons: float) -> None:
        self._bosons = bosons
        self.vectors: list[Vector] = []
        self._numbers: dict[Vector, int] = {}
        self._dots: dict[tuple[int, int], complex] = {}
        self._suffixes: dict[Term, dict[_Ids, complex]] = {(): {((), (), ()): 1}}

    def ordered(self, factors: Term) -> dict[_Ids, complex]:
        if factors not in self._suffixes:
            product: dict[_Ids, complex] = {}
            rest = self.ordered(factors[1:])
            times = self._multiplier(factors[0])
            for key, value in rest.items():
                for new, weight in times(key):
                    # No factor to the left lowers the number of bosons that a term needs.
                    if weight and len(new[1]) + len(new[2]) <= self._bosons:
                        product[new] = product.get(new, 0) + value * weight
                limit_terms(len(product))
            self._suffixes[factors] = product
        return self._suffixes[factors]

    def _number(self, vector: Vector) -> int:
        if vector not in self._numbers:
            self._numbers[vector] = len(self.vectors)
            self.vectors.append(vector)
        return self._numbers[vector]

    def _dot(self, first: int, second: int) -> complex:
        if (first, second) not in self._dots:
            value = dot(self.vectors[first], self.vectors[second])
            self._dots[first, second] = value if abs(value) > ROUNDING else 0
        return self._dots[first, second]

    def _moved(self, body: OneBody, number: int) -> tuple[complex, int]:
        """h v, as a scale and the number of a unit vector."""
        if body == Number():
            return 1, number
        scale, unit = body.times(self.vectors[number]).unit()
        return scale, self._number(unit)

    def _multiplier(self, factor: Factor) -> Callable[[_Ids], Iterator[tuple[_Ids, complex]]]:
        if not isinstance(factor, LinearForm):
            assert isinstance(factor, OneBody), "a sum over sites is in normal order already"
            return partial(self._body_times, factor)
        ladders = [(self._number(vector), create, annihilate) for vector, create, annihilate in factor.ladders]
        return partial(self._form_times, factor.constant, ladders)

    def _form_times(
        self, constant: complex, ladders: list[tuple[int, complex, complex]], key: _Ids
    ) -> Iterator[tuple[_Ids, complex]]:
        left, bodies, right = key
        if constant:
            yield key, constant
        for number, create, annihilate in ladders:
            yield (_with(left, number), bodies, right), create
            if annihilate:
                yield (left, bodies, _with(right, number)), annihilate
                for place, other in enumerate(left):
                    if overlap := self._dot(number, other):
                        yield (left[:place] + left[place + 1 :], bodies, right), annihilate * overlap
                for body, others in _without(bodies) if bodies else ():
                    scale, moved = self._moved(body.transposed(), number)
                    yield (left, others, _with(right, moved)), annihilate * scale

    def _body_times(self, body: OneBody, key: _Ids) -> Iterator[tuple[_Ids, complex]]:
        left, bodies, right = key
        if body == Number():
            yield (left, (*bodies, body), right), 1
            yield key, len(left) + len(bodies)
            return
        if bodies and bodies[0] != Number():
            raise OpaqueError("a product of two weighted one-body operators has no short normal form")
        yield (left, (body, *bodies), right), 1
        yield (left, (body, *bodies[1:]), right), len(bodies)
        for other, rest in _without(left):
            scale, moved = self._moved(body, other)
            yield (_with(rest, moved), bodies, right), scale
