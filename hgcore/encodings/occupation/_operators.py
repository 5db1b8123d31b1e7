"""A whole operator, or a stack of them, as one sum over terms between two tests of the cutoff."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from hgcore._checks import Array
from hgcore.algebra._polynomial import Polynomial
from hgcore.circuits._block import Block, Builder, Qubits
from hgcore.circuits._encoding import Options
from hgcore.circuits._lookup import Loading, sampled_loading, t_cost
from hgcore.circuits._select import address_bits, prepare_weights
from hgcore.encodings._terms import LadderTerm
from hgcore.encodings.occupation._bosons import VectorSelect
from hgcore.encodings.occupation._numbers import RunTotal, TotalSelect
from hgcore.encodings.occupation._pairs import PairProduct, PairSelect
from hgcore.encodings.occupation._products import ProductSelect
from hgcore.encodings.occupation._registers import WidenedRegisters
from hgcore.encodings.occupation._tables import PackedWeights
from hgcore.encodings.occupation._terms import ModeProduct, OccupationTerm, occupation_terms, shift_range
from hgcore.encodings.occupation._totals import CutoffTest
from hgcore.hermite._basis import HermiteBasis

SumTerm: TypeAlias = OccupationTerm | PairProduct | RunTotal
Row: TypeAlias = tuple[SumTerm, ...]
_Select: TypeAlias = ProductSelect | PairSelect | TotalSelect | VectorSelect


class OccupationSum(Block):
    """Σ_j |j> Σ rows[j], from the basis `before` to `after`.

    Qubits: the flags, the row j, the qubits that the registers gain, and the registers.
    """

    before: HermiteBasis
    after: HermiteBasis
    rows: tuple[Row, ...]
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

    @property
    def error(self) -> float:
        tables = max((block.error for block in self._selects if not isinstance(block, VectorSelect)), default=0.0)
        coefficients = self._sampling.errors if self._sampling else 0.0
        return math.hypot(*(coefficients + tables * np.array(self._totals)))

    @property
    def _precision(self) -> float:
        """For the coefficients, and again for the tables of amplitudes."""
        return self.options.precision / 2 if self.options.minimize == "t" else 0.0

    @cached_property
    def _weights(self) -> Array:
        weights = np.zeros((len(self.rows), max(map(len, self.rows))))
        for j, terms in enumerate(self.rows):
            weights[j, : len(terms)] = [abs(each.weight) for each in terms]
        return weights

    @property
    def _rotations(self) -> PackedWeights:
        return PackedWeights(address_bits(len(self.rows)), self._weights)

    @cached_property
    def _sampling(self) -> Loading | None:
        """Alias sampling for the coefficients, where it is allowed and cheaper than rotations."""
        sampled = sampled_loading(self._weights, self._precision) if self._precision and self._term_bits else None
        return sampled if sampled and t_cost(sampled.block) < t_cost(self._rotations) else None

    @property
    def _loading_flags(self) -> int:
        return self._sampling.flags if self._sampling else self._term_bits

    @cached_property
    def _term_bits(self) -> int:
        return address_bits(max(map(len, self.rows)))

    @cached_property
    def _terms(self) -> dict[int, SumTerm]:
        """By address: the row, then the term's place in it."""
        return {j << self._term_bits | k: term for j, row in enumerate(self.rows) for k, term in enumerate(row)}

    @cached_property
    def _reach(self) -> int:
        """The most bosons that a term adds or takes."""
        return max(abs(shift) for term in self._terms.values() for shift in _shifts(term))

    @cached_property
    def _guarded(self) -> bool:
        """Whether a term, or its adjoint, can leave the basis."""
        if self.before.weights or self.before != self.after:
            return True
        return self._reach > 0 and self.before.modes > 1

    @cached_property
    def _selects(self) -> list[_Select]:
        """Each does nothing for the others' terms, so none needs a control, and they share their flags."""
        cutoff, modes = self.after.cutoff, self.after.modes
        address = address_bits(len(self.rows)) + self._term_bits
        terms = self._terms.items()
        selects: list[_Select] = []
        if any(isinstance(term, ModeProduct) for _, term in terms):
            products = tuple(
                (key, term if isinstance(term, ModeProduct) else ModeProduct(1, ())) for key, term in terms
            )
            best = ProductSelect(cutoff, modes, address, products, self._guarded, True, self._precision)
            if self.options.minimize == "t":
                best = min(best, replace(best, narrow=False), key=t_cost)
            selects.append(best)
        pairs = tuple((key, term if isinstance(term, PairProduct) else None) for key, term in terms)
        if any(term for _, term in pairs):
            selects.append(PairSelect(cutoff.bit_length(), modes, address, pairs, self._precision))
        totals = tuple((key, term if isinstance(term, RunTotal) else None) for key, term in terms)
        if any(term for _, term in totals):
            selects.append(TotalSelect(cutoff, modes, address, totals, self._precision))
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
        flags = self._loading_flags + self._guarded + self._shared
        return flags + address_bits(len(self.rows)) + self.after.cutoff.bit_length() * self.after.modes

    def build(self, c: Builder) -> None:
        loading, above, shared = c.take(self._loading_flags), c.take(int(self._guarded)), c.take(self._shared)
        row, system = c.take(address_bits(len(self.rows))), c.take()
        narrow, wide = self.before.cutoff.bit_length(), self.after.cutoff.bit_length()
        if wide > narrow:
            c.add(WidenedRegisters(narrow, wide, self.after.modes), *system)
        prepare_weights(c, [total**2 for total in self._totals], row)
        for test in self._tests[:1]:
            c.add(test, *above, *system)
        with self._prepared(c, row, loading) as term:
            for block in self._selects:
                c.add(block, *row, *term, *shared[: block.flags], *system)
        for test in self._tests[1:]:
            c.add(test, *above, *system)

    @contextmanager
    def _prepared(self, c: Builder, row: Qubits, flags: Qubits) -> Iterator[Qubits]:
        if self._sampling:
            with self._sampling.prepared(c, row, flags) as term:
                yield term
        elif flags:
            with c.within(lambda: c.add(self._rotations, *row, *flags)):
                yield flags
        else:
            yield flags


def _shifts(term: SumTerm) -> tuple[int, ...]:
    """Numbers of bosons that it adds, with the least and the most among them."""
    if isinstance(term, RunTotal):
        return (0,)
    return term.factor.shifts if isinstance(term, PairProduct) else shift_range(term)
