"""The weighted cutoff Σ w_j α_j ≤ m: a test of it in whole numbers, and the room that it leaves a term."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from hgcore._checks import Array
from hgcore.algebra._vectors import ExplicitVector, Vector
from hgcore.circuits._arithmetic import majority
from hgcore.circuits._block import Block, Builder, Qubits, binary, flip_bits, plain_gate
from hgcore.circuits._select import Action, select
from hgcore.encodings._terms import LadderTerm
from hgcore.hermite._basis import HermiteBasis, indexing

_X = plain_gate("x")
_TABLE_QUBITS = 8  # lists this short are looked up whole, which takes fewer qubits than adding their weights
_DENOMINATORS = 1024  # weights that are fractions with a common denominator up to this are added exactly
_LISTED_SUMS = 2_000_000  # more sums than this are not listed; the weights then keep all their digits
_ROUNDING = 2.0**-50  # the relative error of a sum of weights in floating point


def most_bosons(basis: HermiteBasis) -> int:
    return math.floor(indexing(basis).limit / min(basis.weights)) if basis.weights else basis.cutoff


def tightened(terms: Iterable[LadderTerm], basis: HermiteBasis, cuts_output: bool = True) -> tuple[LadderTerm, ...]:
    """A term on heavy modes leaves room for few other bosons, so it works on a shorter list at a lower weight."""
    if not basis.weights:
        return tuple(terms)
    weights, limit = np.array(basis.weights), indexing(basis).limit
    lightest = weights.min()

    def least(vectors: tuple[Vector, ...]) -> float:
        return math.fsum(weights[v.modes].min() if isinstance(v, ExplicitVector) else lightest for v in vectors)

    kept = []
    for term in terms:
        taken = max(least(term.annihilators), least(term.creators) if cuts_output else 0)
        start = min(term.start, math.floor((limit - taken) / lightest))
        if start >= len(term.bodies):
            weight = term.weight * _norm(term, start) / _norm(term, term.start)
            kept.append(replace(term, weight=weight, idle=start - len(term.bodies)))
    return tuple(sorted(kept, key=lambda term: term.pattern))


def _norm(term: LadderTerm, start: int) -> float:
    ladders = math.prod(math.perm(start + len(side), len(side)) for side in (term.creators, term.annihilators))
    return math.sqrt(ladders) * math.perm(start, len(term.bodies))


def whole_weights(basis: HermiteBasis) -> tuple[Array, int]:
    """Small whole weights and a whole cutoff that keep exactly the same lists. A mode too heavy gets the cutoff + 1."""
    limit, bosons = indexing(basis).limit, most_bosons(basis)
    weights = np.array(basis.weights)
    fits = weights <= limit
    distinct = np.unique(weights[fits])
    heaviest_kept, lightest_cut = _sums_at_cutoff(distinct, limit, bosons)
    # Rounding moves a sum by at most bosons / 2, which must be less than half of the gap.
    scale = math.floor(bosons / max(lightest_cut - heaviest_kept, limit * _ROUNDING)) + 1
    cutoff = math.floor(scale * (heaviest_kept + lightest_cut) / 2)
    for denominator in range(1, min(scale, _DENOMINATORS) + 1):
        error = np.abs(distinct * denominator - np.rint(distinct * denominator)).max()
        if bosons * error < (limit - basis.cutoff) / 2:
            scale, cutoff = denominator, denominator * basis.cutoff
            break
    return np.where(fits, np.rint(np.minimum(weights, limit) * scale).astype(np.int64), cutoff + 1), cutoff


def _sums_at_cutoff(weights: Array, limit: float, bosons: int) -> tuple[float, float]:
    """The limit lies between these two, and no sum of up to `bosons` weights does."""
    below, above = 0.0, 2 * limit
    sums = np.zeros(1)
    for _ in range(bosons):
        if len(sums) * len(weights) > _LISTED_SUMS:
            return limit, limit
        sums = np.unique(sums[:, None] + weights)
        above = sums[sums > limit].min(initial=above)
        sums = sums[sums <= limit]
        below = sums.max(initial=below)
    return below, above


class AddWeight(Block):
    """Adds the first register to the second, modulo its size, by a ripple of carries (Cuccaro et al.)."""

    digits: int

    @property
    def size(self) -> int:
        return 2 * self.digits

    def build(self, c: Builder) -> None:
        added, total = c.take(self.digits)[::-1], c.take()[::-1]
        with c.borrow(1) as [zero]:
            places = list(zip([zero, *added], added, total, strict=False))
            for carry, x, y in places[:-1]:
                majority(c, carry, y, x)
            carry, x, y = places[-1]
            c.gate("cx", x, y)
            c.gate("cx", carry, y)
            for carry, x, y in reversed(places[:-1]):
                c.gate("ccx", carry, y, x)
                c.gate("cx", x, carry)
                c.gate("cx", carry, y)


class WeightLookup(Block):
    """XORs a label's weight into `digits` qubits. A run of modes of one weight costs O(log N) gates."""

    weights: Array
    digits: int

    @property
    def size(self) -> int:
        return len(self.weights).bit_length() + self.digits

    def build(self, c: Builder) -> None:
        label, value = c.take(self.size - self.digits), c.take()
        flips: dict[int, list[Action]] = {
            weight: [(_X, (qubit,)) for qubit, bit in zip(value, binary(weight, self.digits), strict=True) if bit]
            for weight in {0, *self.weights.tolist()}
        }
        _select_by_runs(c, label, np.append(0, self.weights), flips)


def _select_by_runs(c: Builder, address: Qubits, values: Array, actions: dict[int, list[Action]]) -> None:
    """Selects `actions[values[address]]`, and lists only the addresses about the ends of the runs of one value."""
    starts = np.flatnonzero(np.diff(values)) + 1
    listed = set()
    for end in [0, *starts.tolist(), *(starts - 1).tolist(), len(values) - 1]:
        # With one address of each subtree beside the path to it, or the walk would skip that branching.
        listed |= {end, *((end >> level ^ 1) << level for level in range(len(address)))}
    select(c, address, {key: actions[int(values[key])] for key in sorted(listed) if key < len(values)})


class Overweight(Block):
    """Flips the first qubit when the list lies above the weighted cutoff.

    Attributes:
        holds_weights: Whether each register keeps its weight on qubits of its own, which spares half of the lookups.
    """

    basis: HermiteBasis
    holds_weights: bool = False

    part = "weighted cutoff"

    @cached_property
    def size(self) -> int:
        return 1 + most_bosons(self.basis) * self.basis.modes.bit_length()

    def build(self, c: Builder) -> None:
        [flag] = c.take(1)
        weights, cutoff = whole_weights(self.basis)
        bosons, width = most_bosons(self.basis), self.basis.modes.bit_length()
        if bosons * int(weights.max()) <= cutoff:
            return
        if bosons * width <= _TABLE_QUBITS:
            costs = [0, *weights.tolist()]
            table: dict[int, list[Action]] = {}
            for labels in combinations_with_replacement(range(len(costs)), bosons):
                key = sum(label << (width * slot) for slot, label in enumerate(reversed(labels)))
                table[key] = [(_X, (flag,))] if sum(costs[label] for label in labels) > cutoff else []
            select(c, c.take(), table)
            return
        # With this offset the leading digit of the sum is the answer.
        digits = max(cutoff, bosons * int(weights.max()) - cutoff - 1).bit_length() + 1
        offset = 2 ** (digits - 1) - 1 - cutoff
        lookup = WeightLookup(weights, digits)
        *others, last = c.registers(width)
        held = len(others) if self.holds_weights else 0
        with c.borrow(digits) as total, c.borrow(digits) as spare, c.borrow(held * digits) as own:

            def add_up() -> None:
                c.add(lookup, *last, *total)
                for slot, register in enumerate(others):
                    weight = own[slot * digits : (slot + 1) * digits] if held else spare
                    c.add(lookup, *register, *weight)
                    c.add(AddWeight(digits), *weight, *total)
                    if not held:
                        c.add(lookup, *register, *weight)
                with c.within(lambda: flip_bits(c, spare, offset)):
                    c.add(AddWeight(digits), *spare, *total)

            with c.within(add_up):
                c.gate("cx", total[0], flag)


class WithinCutoff(Block):
    """A block of the total-degree lists, cut down to the weighted ones. Its own flag comes first.

    The test before the block is for the inverse. An encoded state passes the first test that it meets, so the
    two tests share their flag.
    """

    block: Block
    test: Overweight
    before: bool = True
    after: bool = True

    @property
    def size(self) -> int:
        return 1 + self.block.size

    def build(self, c: Builder) -> None:
        flag, *qubits = c.take()
        registers = qubits[len(qubits) - (self.test.size - 1) :]
        if self.before:
            c.add(self.test, flag, *registers)
        c.add(self.block, *qubits)
        if self.after:
            c.add(self.test, flag, *registers)
