"""A whole operator, or a stack of them, as one sum over terms between two tests of the cutoff."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from hgcore.algebra._polynomial import Polynomial
from hgcore.circuits._block import Block, Builder
from hgcore.circuits._encoding import Options
from hgcore.circuits._resources import count_resources
from hgcore.circuits._select import address_bits, prepare_weights
from hgcore.encodings._terms import LadderTerm
from hgcore.encodings.occupation._bosons import VectorSelect
from hgcore.encodings.occupation._products import ProductSelect
from hgcore.encodings.occupation._registers import WidenedRegisters
from hgcore.encodings.occupation._tables import PackedWeights
from hgcore.encodings.occupation._terms import ModeProduct, OccupationTerm, occupation_terms, shift_range
from hgcore.encodings.occupation._totals import CutoffTest
from hgcore.hermite._basis import HermiteBasis


class OccupationSum(Block):
    """Σ_j |j> Σ rows[j], from the basis `before` to `after`.

    Qubits: the flags, the row j, the qubits that the registers gain, and the registers.
    """

    before: HermiteBasis
    after: HermiteBasis
    rows: tuple[tuple[OccupationTerm, ...], ...]
    options: Options

    @staticmethod
    def stack(operators: Sequence[Polynomial], basis: HermiteBasis, options: Options) -> "OccupationSum":
        """With room above the cutoff for all that the operators add."""

        def rows(after: int) -> tuple[tuple[OccupationTerm, ...], ...]:
            return tuple(occupation_terms(operator, basis.modes, basis.cutoff, after) for operator in operators)

        room = max(operator.degree for operator in operators)
        if basis.weights:
            room = math.ceil(room * max(basis.weights))
        else:
            room = max([0, *(shift_range(term)[1] for row in rows(basis.cutoff + room) for term in row)])
        after = HermiteBasis(basis.modes, basis.cutoff + room, basis.weights)
        return OccupationSum(basis, after, rows(after.cutoff), options)

    @cached_property
    def _totals(self) -> list[float]:
        return [math.fsum(abs(term.weight) for term in row) for row in self.rows]

    @property
    def normalization(self) -> float:
        return math.hypot(*self._totals)

    @cached_property
    def _term_bits(self) -> int:
        return address_bits(max(map(len, self.rows)))

    @cached_property
    def _terms(self) -> dict[int, OccupationTerm]:
        """By address: the row, then the term's place in it."""
        return {j << self._term_bits | k: term for j, row in enumerate(self.rows) for k, term in enumerate(row)}

    @cached_property
    def _reach(self) -> int:
        """The most bosons that a term adds or takes."""
        return max(abs(shift) for term in self._terms.values() for shift in shift_range(term))

    @cached_property
    def _guarded(self) -> bool:
        """Whether a term, or its adjoint, can leave the basis."""
        if self.before.weights or self.before != self.after:
            return True
        return self._reach > 0 and self.before.modes > 1

    @cached_property
    def _selects(self) -> list[ProductSelect | VectorSelect]:
        """Each does nothing for the other's terms, so neither needs a control, and they share their flags."""
        cutoff, modes = self.after.cutoff, self.after.modes
        address = address_bits(len(self.rows)) + self._term_bits
        terms = self._terms.items()
        selects: list[ProductSelect | VectorSelect] = []
        if any(isinstance(term, ModeProduct) for _, term in terms):
            products = tuple(
                (key, term if isinstance(term, ModeProduct) else ModeProduct(1, ())) for key, term in terms
            )
            best = ProductSelect(cutoff, modes, address, products, self._guarded, narrow=True)
            if self.options.minimize == "t":
                best = min(best, replace(best, narrow=False), key=lambda block: count_resources(block).t_gates)
            selects.append(best)
        if any(isinstance(term, LadderTerm) for _, term in terms):
            nothing = LadderTerm(1, 0, (), (), ())
            ladders = tuple((key, term if isinstance(term, LadderTerm) else nothing) for key, term in terms)
            selects.append(VectorSelect(cutoff.bit_length(), modes, address, ladders))
        return selects

    @cached_property
    def _tests(self) -> list[CutoffTest]:
        if not self._guarded:
            return []
        terms = self._terms.values()
        width = self.after.cutoff.bit_length()
        factors = max((len(term.factors) for term in terms if isinstance(term, ModeProduct)), default=0)
        excess = self._reach
        if self.before.weights:
            # Bosons may also move to heavier modes, and then all that bounds the state is its number.
            excess += self.after.cutoff
        if self.after.cutoff < 2**width - 1:
            # A table is free above the cutoff, so a register may wrap around to any value.
            excess += factors * (2**width - 1)
        room = self.after.cutoff - self.before.cutoff
        return [CutoffTest.of(self.before, width, excess + room), CutoffTest.of(self.after, width, excess)]

    @property
    def _shared(self) -> int:
        return max(block.flags for block in self._selects)

    @property
    def size(self) -> int:
        flags = self._term_bits + self._guarded + self._shared
        return flags + address_bits(len(self.rows)) + self.after.cutoff.bit_length() * self.after.modes

    def build(self, c: Builder) -> None:
        term, above, shared = c.take(self._term_bits), c.take(int(self._guarded)), c.take(self._shared)
        row, system = c.take(address_bits(len(self.rows))), c.take()
        narrow, wide = self.before.cutoff.bit_length(), self.after.cutoff.bit_length()
        if wide > narrow:
            c.add(WidenedRegisters(narrow, wide, self.after.modes), *system)
        prepare_weights(c, [total**2 for total in self._totals], row)
        for test in self._tests[:1]:
            c.add(test, *above, *system)
        with c.within(lambda: self._load_coefficients(c, row, term)):
            for block in self._selects:
                c.add(block, *row, *term, *shared[: block.flags], *system)
        for test in self._tests[1:]:
            c.add(test, *above, *system)

    def _load_coefficients(self, c: Builder, row: list[int], term: list[int]) -> None:
        if term:
            weights = np.zeros((len(self.rows), max(map(len, self.rows))))
            for j, terms in enumerate(self.rows):
                weights[j, : len(terms)] = [abs(each.weight) for each in terms]
            c.add(PackedWeights(len(row), weights), *row, *term)
