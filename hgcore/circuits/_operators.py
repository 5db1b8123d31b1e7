"""Block encodings of structured polynomials (Theorem 3): normal-ordered, padded, and as a stack of squares."""

import math
from functools import cached_property
from typing import TypeAlias

from hgcore._checks import one_of
from hgcore.algebra._factors import LinearForm, Number, OneBody, Term
from hgcore.algebra._polynomial import Polynomial, as_one_form, factors_of, require_modes
from hgcore.algebra._vectors import OpaqueError
from hgcore.circuits._arithmetic import count_if
from hgcore.circuits._block import Builder, joined
from hgcore.circuits._encoded import EncodedBlock
from hgcore.circuits._select import select
from hgcore.encodings._terms import LadderTerm, ladder_terms
from hgcore.encodings.symmetric._encoding import SymmetricEncoding
from hgcore.encodings.symmetric._ladders import LadderSum, address_bits, phase_action, prepare_weights
from hgcore.encodings.symmetric._slots import detach
from hgcore.hermite._basis import HermiteBasis

METHODS = ("normal", "padded")
_Terms: TypeAlias = tuple[tuple[Term, complex], ...]


def _weight(terms: tuple[LadderTerm, ...]) -> float:
    return math.fsum(abs(term.weight) for term in terms)


class OperatorBlock(EncodedBlock):
    """A block encoding of Π_m `operator` Π_m. An operator that vanishes has normalization 1."""

    terms: _Terms

    @property
    def operator(self) -> Polynomial:
        return Polynomial(dict(self.terms))


class PolynomialBlock(OperatorBlock):
    """Normal-ordered, so no state passes above the cutoff. Each term costs its own operator norm."""

    @cached_property
    def ladders(self) -> LadderSum:
        cutoff = self.encoding.basis.cutoff
        terms = ladder_terms(self.operator, cutoff, cutoff)
        return LadderSum(self.encoding.register_qubits, cutoff, cutoff, (terms,))

    part = LadderSum.part

    @property
    def flags(self) -> int:
        return max(self.ladders.flags, 1) if self.ladders.branches[0] else 1

    @property
    def normalization(self) -> float:
        return _weight(self.ladders.branches[0]) or 1.0

    def build(self, c: Builder) -> None:
        if self.ladders.branches[0]:
            c.take(self.flags - self.ladders.flags)
            self.ladders.build(c)
        else:
            c.flip(c.take(1))


class Create(PolynomialBlock):
    """a†(v), with normalization √m ‖v‖: frees an empty register, writes v, and symmetrizes."""


class Annihilate(PolynomialBlock):
    """a(v), with normalization √m ‖v‖: the adjoint of `Create` along the conjugate vector."""


class LinearFormBlock(PolynomialBlock):
    """c + a†(u) + a(w), such as Q or P, with normalization |c| + √m (‖u‖ + ‖w‖)."""

    @property
    def name(self) -> str:
        return "LinearForm"


class NumberBlock(PolynomialBlock):
    """The number operator, with normalization m: m times the chance that a random slot is occupied."""


class PaddedBlock(OperatorBlock):
    """The paper's construction: the factors in their given order, on `padding` more registers.

    Each factor's stage is shared by all terms and reuses one set of flags under a failure counter.
    Attaching empty registers is an isometry, and detaching them projects on n ≤ m.
    """

    padding: int

    part = "failure counter"

    def _stage(self, factors: list[Term], registers: int) -> LadderSum:
        """One factor of each term, or none."""
        known = {term: ladder_terms(Polynomial({term: 1}), registers, registers) for term in set(factors)}
        return LadderSum(self.encoding.register_qubits, registers, registers, tuple(known[term] for term in factors))

    @cached_property
    def _stages(self) -> tuple[list[LadderSum], list[LadderSum]]:
        """Before the padding, a last factor that conserves n, such as the paper's 2n; then the others."""
        cutoff = self.encoding.basis.cutoff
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
            abs(value) * math.prod(_weight(stage.branches[k]) for stage in stages)
            for k, (_, value) in enumerate(self.terms)
        ]

    @cached_property
    def _layout(self) -> tuple[int, int, int]:
        """The numbers of flags: the failure counter, the term's address, and those that the stages share."""
        early, later = self._stages
        index = self.encoding.basis.cutoff + self.padding - 1
        shared = max([index + sum(stage.flags for stage in early), *(stage.flags for stage in later)])
        return (len(later) + 1).bit_length(), address_bits(len(self.terms)), shared

    @property
    def flags(self) -> int:
        return sum(self._layout) + self.padding * self.encoding.register_qubits

    @property
    def normalization(self) -> float:
        return math.fsum(self._weights)

    def build(self, c: Builder) -> None:
        counter, address, shared = map(c.take, self._layout)
        registers = c.registers(self.encoding.register_qubits)
        cutoff = self.encoding.basis.cutoff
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


class SquaresBlock(EncodedBlock):
    """The stack of the D_j, whose singular values are the roots of the levels of Π_m Σ D_j† D_j Π_m.

    It is rectangular: the index j, and the registers that D_j adds, stay in the output.
    """

    rows: tuple[_Terms, ...]

    @property
    def operators(self) -> list[Polynomial]:
        return [Polynomial(dict(terms)) for terms in self.rows]

    @cached_property
    def ladders(self) -> LadderSum:
        before = self.encoding.basis.cutoff
        after = before + max(operator.degree for operator in self.operators)
        branches = [ladder_terms(operator, before, after) for operator in self.operators]
        # The degree only bounds the bosons that a term adds; keep just the registers that are reached.
        after = before + max(0, *(term.added_bosons for terms in branches for term in terms))
        branches = [ladder_terms(operator, before, after) for operator in self.operators]
        return LadderSum(self.encoding.register_qubits, before, after, tuple(branches))

    @property
    def output_encoding(self) -> SymmetricEncoding:
        return SymmetricEncoding(HermiteBasis(self.encoding.basis.modes, self.ladders.after))

    @property
    def row_qubits(self) -> int:
        return address_bits(len(self.rows))

    @property
    def flags(self) -> int:
        return self.ladders.flags + self.kept_flags

    @property
    def normalization(self) -> float:
        return math.hypot(*map(_weight, self.ladders.branches))

    def build(self, c: Builder) -> None:
        flags, row = c.take(self.ladders.flags), c.take(address_bits(len(self.rows)))
        prepare_weights(c, [_weight(terms) ** 2 for terms in self.ladders.branches], row)
        c.add(self.ladders, *row, *flags, *c.take())


def frozen(operator: Polynomial) -> _Terms:
    return tuple((term, complex(value)) for term, value in operator.terms.items())


def operator_block(operator: Polynomial, encoding: SymmetricEncoding, method: str = "normal") -> OperatorBlock:
    require_modes(operator, encoding.basis.modes)
    operator = as_one_form(operator)
    terms = frozen(operator)
    if one_of(method, "method", METHODS) == "padded" and operator.degree:
        return PaddedBlock(encoding, terms, operator.degree)
    block = _kind(operator)(encoding, terms)
    try:
        _ = block.ladders  # finds the normal form
    except OpaqueError:
        # Without the inner products there is no normal form; floor(d/2) more registers are enough.
        return PaddedBlock(encoding, terms, operator.degree // 2)
    return block


def _kind(operator: Polynomial) -> type[PolynomialBlock]:
    if list(operator.terms) == [(Number(),)]:
        return NumberBlock
    if operator.degree != 1:
        return PolynomialBlock
    [form] = factors_of(operator)
    assert isinstance(form, LinearForm)
    creates = any(create for _, create, _ in form.ladders)
    annihilates = any(annihilate for _, _, annihilate in form.ladders)
    if form.constant or (creates and annihilates):
        return LinearFormBlock
    return Create if creates else Annihilate
