"""Whole operators on symmetric registers: padded, and as a stack of squares."""

import math
from collections.abc import Sequence
from functools import cached_property

from hgcore.algebra._factors import OneBody, Term
from hgcore.algebra._polynomial import Polynomial
from hgcore.circuits._arithmetic import count_if
from hgcore.circuits._block import Block, Builder, joined
from hgcore.circuits._encoding import Options
from hgcore.circuits._operators import Terms
from hgcore.circuits._select import address_bits, phase_action, prepare_weights, select
from hgcore.encodings._terms import ladder_terms, plainest_terms, total_weight
from hgcore.encodings.symmetric._ladders import LadderSum
from hgcore.encodings.symmetric._slots import detach
from hgcore.encodings.symmetric._tabled import TabledSum


def ladder_sum(
    rows: Sequence[Polynomial], width: int, before: int, after: int, options: Options
) -> LadderSum | TabledSum:
    """With a branch for each row."""
    if options.minimize == "t":
        branches = tuple(plainest_terms(row, before, after) for row in rows)
        return TabledSum(width, before, after, branches, options.precision)
    return LadderSum(width, before, after, tuple(ladder_terms(row, before, after) for row in rows))


def sum_error(ladders: LadderSum | TabledSum) -> float:
    """Of the stack of its branches."""
    return math.hypot(*ladders.errors) if isinstance(ladders, TabledSum) else 0.0


class PaddedStages(Block):
    """The paper's construction: the factors in their given order, on `padding` more registers.

    Each factor's stage is shared by all terms and reuses one set of flags under a failure counter.
    Attaching empty registers is an isometry, and detaching them projects on n ≤ m.
    """

    width: int
    cutoff: int
    terms: Terms
    padding: int

    part = "failure counter"

    def _stage(self, factors: list[Term], registers: int) -> LadderSum:
        """One factor of each term, or none."""
        known = {term: ladder_terms(Polynomial({term: 1}), registers, registers) for term in set(factors)}
        return LadderSum(self.width, registers, registers, tuple(known[term] for term in factors))

    @cached_property
    def _stages(self) -> tuple[list[LadderSum], list[LadderSum]]:
        """Before the padding, a last factor that conserves n, such as the paper's 2n; then the others."""
        cutoff = self.cutoff
        first: list[Term] = []
        rest: list[Term] = []  # in the order in which the factors act
        for term, _ in self.terms:
            if cutoff and term and isinstance(term[-1], OneBody):
                first.append(term[-1:])
                rest.append(term[:-1][::-1])
            else:
                first.append(())
                rest.append(term[::-1])
        longest = max(map(len, rest))
        early = [self._stage(first, cutoff)] if any(first) else []
        later = [self._stage([term[k : k + 1] for term in rest], cutoff + self.padding) for k in range(longest)]
        return early, later

    @cached_property
    def _weights(self) -> list[float]:
        stages = [stage for group in self._stages for stage in group]
        return [
            abs(value) * math.prod(total_weight(stage.branches[k]) for stage in stages)
            for k, (_, value) in enumerate(self.terms)
        ]

    @cached_property
    def _layout(self) -> tuple[int, int, int]:
        """The numbers of flags: the failure counter, the term's address, and those that the stages share."""
        early, later = self._stages
        index = self.cutoff + self.padding - 1
        shared = max([index + sum(stage.flags for stage in early), *(stage.flags for stage in later)])
        return (len(later) + 1).bit_length(), address_bits(len(self.terms)), shared

    @property
    def size(self) -> int:
        return sum(self._layout) + (self.cutoff + self.padding) * self.width

    @property
    def normalization(self) -> float:
        return math.fsum(self._weights)

    def build(self, c: Builder) -> None:
        counter, address, shared = map(c.take, self._layout)
        registers = c.registers(self.width)
        cutoff = self.cutoff
        early, later = self._stages

        def pad() -> None:
            for count in range(cutoff + 1, len(registers) + 1):
                detach(c, shared, registers[:count], 0, undo=True)

        with c.within(lambda: prepare_weights(c, self._weights, address)):
            select(c, address, {k: phase_action(value) for k, (_, value) in enumerate(self.terms)})
            for stage in early:
                c.add(stage, *address, *shared[len(shared) - stage.flags :], *joined(registers[:cutoff]))
            with c.within(pad):
                count_if(c, shared, 0, counter, equal=False)
                for stage in later:
                    c.add(stage, *address, *shared[: stage.flags], *joined(registers))
                    count_if(c, shared, 0, counter, equal=False)


class LadderStack(Block):
    """Σ_j |j> D_j. Qubits: the ladders' flags, the row j, and the registers."""

    ladders: LadderSum | TabledSum

    @staticmethod
    def of(rows: Sequence[Polynomial], width: int, before: int, options: Options) -> "LadderStack":
        after = before + max(row.degree for row in rows)
        branches = [ladder_terms(row, before, after) for row in rows]
        # The degree only bounds the bosons that a term adds; keep just the registers that are reached.
        after = before + max(0, *(term.added_bosons for terms in branches for term in terms))
        return LadderStack(ladder_sum(rows, width, before, after, options))

    @property
    def size(self) -> int:
        return self.ladders.size

    @property
    def normalization(self) -> float:
        return math.hypot(*map(total_weight, self.ladders.branches))

    def build(self, c: Builder) -> None:
        flags, row = c.take(self.ladders.flags), c.take(address_bits(len(self.ladders.branches)))
        prepare_weights(c, [total_weight(terms) ** 2 for terms in self.ladders.branches], row)
        c.add(self.ladders, *row, *flags, *c.take())
