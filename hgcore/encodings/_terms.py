"""Normal-ordered terms as a circuit sees them: which register does what, and at what normalization."""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from hgcore._collection import collection_paused
from hgcore._values import Value
from hgcore.algebra._factors import Number, OneBody, Shift, SiteSum
from hgcore.algebra._polynomial import Polynomial, as_one_form
from hgcore.algebra._sites import separated, shortened
from hgcore.algebra._terms import SoundTerms
from hgcore.algebra._vectors import ExplicitVector, UniformVector, Vector, combine
from hgcore.algebra._wick import NormalKey, normal_terms

_SHORT = 16  # entries of a vector that may be merged: that lowers the normalization, but makes a new vector to prepare
_WORTH_MERGING = 1.04  # a normalization this much higher costs fewer T gates than preparing merged vectors does
_Terms: TypeAlias = list[tuple[NormalKey, complex]]
_Members: TypeAlias = dict[int, ExplicitVector]  # by a term's number, the vector in which it differs from its group


class Neighbour(Vector):
    """In a sum over sites, stands for the site that is `step` on from the label of the register before."""

    modes: int
    step: int


class LadderTerm(Value):
    """One term, from `before` registers to `after`.

    The first `idle` registers are left alone. The next carry its one-body operators. The rest hold its
    annihilators on the way in and its creators on the way out, and beyond those they are empty.
    `weight` is the coefficient times the norm of the truncated product, a falling factorial.
    """

    weight: complex
    idle: int
    creators: tuple[Vector, ...]
    bodies: tuple[OneBody, ...]
    annihilators: tuple[Vector, ...]

    @property
    def start(self) -> int:
        """The register of its first ladder operator."""
        return self.idle + len(self.bodies)

    @property
    def has_neighbours(self) -> bool:
        return any(isinstance(vector, Neighbour) for vector in self.creators + self.annihilators)

    @property
    def added_bosons(self) -> int:
        return len(self.creators) - len(self.annihilators)

    @property
    def pattern(self) -> tuple[int, int, int]:
        """Sorting by this makes each stage's choice a threshold on the term's number."""
        return self.added_bosons, self.idle, len(self.bodies)


@collection_paused()
def ladder_terms(operator: Polynomial, before: int, after: int) -> tuple[LadderTerm, ...]:
    return _placed(_merged(_alive(operator, before, after)), before, after)


@collection_paused()
def plainest_terms(operator: Polynomial, before: int, after: int) -> tuple[LadderTerm, ...]:
    """The same, but with no vectors merged if that gains little: a mode's label needs no rotation."""
    alive = _alive(operator, before, after)
    merged = _placed(_merged(alive), before, after)
    plain = math.fsum(abs(value) * _room(*map(len, key), before, after)[1] for key, value in alive)
    return _placed(alive, before, after) if plain <= _WORTH_MERGING * total_weight(merged) else merged


def _alive(operator: Polynomial, before: int, after: int) -> _Terms:
    sums, others = separated(shortened(operator.terms))
    ordered = normal_terms(as_one_form(Polynomial(SoundTerms(others))).terms.items(), before)
    ordered.update(_chained(summed, value) for summed, value in sums.items() if len(summed.annihilators) <= before)
    return [
        ((creators, bodies, annihilators), value)
        for (creators, bodies, annihilators), value in ordered.items()
        if len(creators) + len(bodies) <= after
    ]


def _chained(summed: SiteSum, value: complex) -> tuple[NormalKey, complex]:
    """One register holds the site, and the other labels follow from it.

    If the term both creates and annihilates, that is the register of a boson which it keeps, and perhaps moves.
    Otherwise the site is in an even superposition, which costs √N.
    """
    modes, creators, annihilators = summed.modes, list(summed.creators), list(summed.annihilators)

    def step(source: int, target: int) -> int:
        forward = (target - source) % modes
        return forward if 2 * forward <= modes else forward - modes

    def chain(sites: list[int]) -> tuple[Vector, ...]:
        return tuple(Neighbour(modes, step(*pair)) for pair in pairwise(sites))

    if not (creators and annihilators):
        vectors = (UniformVector(modes, 1.0), *chain(creators or annihilators))
        return ((vectors, (), ()) if creators else ((), (), vectors)), value * math.sqrt(modes)
    source, target = min(((d, c) for d in annihilators for c in creators), key=lambda pair: abs(step(*pair)))
    annihilators.remove(source)
    creators.remove(target)
    body = Number() if source == target else Shift(modes, step(source, target))
    # The kept boson moves last, so both chains start from where it was.
    up, down = (chain([source, *sorted(side, key=lambda site: site != source)]) for side in (creators, annihilators))
    return (up, (body,), down), value


@cache
def _room(creators: int, bodies: int, annihilators: int, before: int, after: int) -> tuple[int, float]:
    """The idle registers of a term with so many factors of each kind, and the norm of its truncated product."""
    start = min(before - annihilators, after - creators)
    ladders = math.perm(start + creators, creators) * math.perm(start + annihilators, annihilators)
    return start - bodies, math.sqrt(ladders) * math.perm(start, bodies)


def _placed(ordered: Iterable[tuple[NormalKey, complex]], before: int, after: int) -> tuple[LadderTerm, ...]:
    terms = []
    for (creators, bodies, annihilators), value in ordered:
        idle, norm = _room(len(creators), len(bodies), len(annihilators), before, after)
        terms.append(LadderTerm(complex(value * norm), idle, creators, bodies, annihilators))
    return tuple(sorted(terms, key=lambda term: term.pattern))


def total_weight(terms: tuple[LadderTerm, ...]) -> float:
    return math.fsum(abs(term.weight) for term in terms)


def _mergeable(terms: _Terms) -> Iterator[tuple[NormalKey, bool, _Members]]:
    """The rest of some terms, whether the short vectors in which they differ are created, and those vectors."""
    # Sides are numbered, since hashing a vector is slow.
    numbers: dict[tuple[Vector, ...], int] = {}

    @cache
    def splits(side: tuple[Vector, ...]) -> tuple[int, list[tuple[ExplicitVector, int]]]:
        """The side's number, and each of its short vectors with the number of the rest."""
        found = []
        for vector in dict.fromkeys(side):
            if isinstance(vector, ExplicitVector) and len(vector.modes) <= _SHORT:
                place = side.index(vector)
                found.append((vector, numbers.setdefault(side[:place] + side[place + 1 :], len(numbers))))
        return numbers.setdefault(side, len(numbers)), found

    groups: defaultdict[tuple[int, tuple[OneBody, ...], int, bool], _Members] = defaultdict(dict)
    for number, ((creators, bodies, annihilators), _) in enumerate(terms):
        (left, created), (right, annihilated) = splits(creators), splits(annihilators)
        for vector, rest in created:
            groups[rest, bodies, right, True][number] = vector
        for vector, rest in annihilated:
            groups[left, bodies, rest, False][number] = vector
    sides = list(numbers)
    for (left, bodies, right, creates), members in groups.items():
        if len(members) > 1:
            yield (sides[left], bodies, sides[right]), creates, members


def _merged(terms: _Terms) -> Iterable[tuple[NormalKey, complex]]:
    """Terms that differ in one short vector become one, so their weights add in squares."""
    listed = list(_mergeable(terms))
    numbers = [np.fromiter(members, int) for _, _, members in listed]
    unused = np.abs([value for _, value in terms])  # a term's size, until it is merged

    def saving(group: int) -> float:
        """What merging the group's unused terms takes off the normalization; negative if none are left to merge."""
        sizes: list[float] = unused[numbers[group]].tolist()
        return sum(sizes) - math.hypot(*sizes) if len(sizes) - sizes.count(0) > 1 else -1.0

    # Greedily, the largest saving first. A group that has lost terms since it was queued goes back.
    queue = sorted((-saving(group), group) for group in range(len(listed)))
    while queue:
        promised, group = heapq.heappop(queue)
        gain = saving(group)
        if gain < 0:
            continue
        if gain < -promised:
            heapq.heappush(queue, (-gain, group))
            continue
        (left, bodies, right), creates, members = listed[group]
        scale, unit = combine([(terms[k][1], vector) for k, vector in members.items() if unused[k]]).unit()
        unused[numbers[group]] = 0
        if scale:
            key = ((*left, unit), bodies, right) if creates else (left, bodies, (*right, unit))
            yield key, scale
    yield from (terms[number] for number in np.flatnonzero(unused).tolist())
