"""Block encodings of structured polynomials (Theorem 3): normal-ordered, padded, and as a stack of squares."""

from functools import cached_property
from typing import TypeAlias

from hgcore._checks import one_of
from hgcore._errors import InputError
from hgcore.algebra._factors import LinearForm, Number, Term
from hgcore.algebra._polynomial import Polynomial, as_one_form, factors_of, require_modes
from hgcore.algebra._sites import has_sums
from hgcore.algebra._vectors import OpaqueError
from hgcore.circuits._encoded import GivenBlock
from hgcore.circuits._encoding import Encoding, Options, Primitive, as_taken_by, offers
from hgcore.circuits._select import address_bits
from hgcore.circuits._sums import from_annihilators

METHODS = ("normal", "padded")
EXACT = Options()
Terms: TypeAlias = tuple[tuple[Term, complex], ...]


class OperatorBlock(GivenBlock):
    """A block encoding of Π_m `operator` Π_m. An operator that vanishes has normalization 1."""

    terms: Terms

    @property
    def operator(self) -> Polynomial:
        return Polynomial(dict(self.terms))


class PolynomialBlock(OperatorBlock):
    """By the encoding's own construction, which adds no qubits to hold the state."""

    options: Options = EXACT

    def given(self) -> Primitive:
        operator = as_taken_by(self.encoding, self.operator)
        return self.encoding.operator_gates(operator, self.options) or from_annihilators(operator, self.encoding)


class Create(PolynomialBlock):
    """a†(v). On symmetric registers its normalization is √m ‖v‖."""


class Annihilate(PolynomialBlock):
    """a(v): the adjoint of `Create` along the conjugate vector."""


class LinearFormBlock(PolynomialBlock):
    """c + a†(u) + a(w), such as Q or P."""

    @property
    def name(self) -> str:
        return "LinearForm"


class NumberBlock(PolynomialBlock):
    """The number operator."""


class PaddedBlock(OperatorBlock):
    """The paper's construction: the factors in their given order, at a cutoff that is `padding` higher."""

    padding: int

    def given(self) -> Primitive:
        if (found := self.encoding.padded_gates(as_taken_by(self.encoding, self.operator), self.padding)) is None:
            raise InputError(f"{type(self.encoding).__name__} has no method 'padded'; use method 'normal'")
        return found


class SquaresBlock(GivenBlock):
    """The stack of the D_j, whose singular values are the roots of the levels of Π_m Σ D_j† D_j Π_m.

    It is rectangular: the index j, and the qubits that D_j adds, stay in the output.
    """

    rows: tuple[Terms, ...]
    options: Options = EXACT

    @property
    def operators(self) -> list[Polynomial]:
        return [Polynomial(dict(terms)) for terms in self.rows]

    @cached_property
    def _stack(self) -> tuple[Primitive, Encoding]:
        if (found := self.encoding.stack_gates(self.operators, self.options)) is None:
            raise InputError(f"{type(self.encoding).__name__} has no method 'squares'; use method 'normal'")
        return found

    def given(self) -> Primitive:
        return self._stack[0]

    @property
    def output_encoding(self) -> Encoding:
        return self._stack[1]

    @property
    def row_qubits(self) -> int:
        return address_bits(len(self.rows))


def frozen(operator: Polynomial) -> Terms:
    return tuple((term, complex(value)) for term, value in operator.terms.items())


def operator_block(
    operator: Polynomial, encoding: Encoding, method: str = "normal", options: Options = EXACT
) -> OperatorBlock:
    require_modes(operator, encoding.basis.modes)
    operator = as_one_form(operator)
    terms = frozen(operator)
    block: OperatorBlock = _kind(operator)(encoding, terms, options)
    if one_of(method, "method", METHODS) == "padded" and operator.degree:
        block = PaddedBlock(encoding, terms, operator.degree)
    try:
        _ = block.primitive  # finds the normal form
    except OpaqueError:
        if not offers(encoding, "padded_gates"):
            raise
        # Without the inner products there is no normal form; floor(d/2) more bosons are enough.
        return PaddedBlock(encoding, terms, operator.degree // 2)
    return block


def _kind(operator: Polynomial) -> type[PolynomialBlock]:
    if list(operator.terms) == [(Number(),)]:
        return NumberBlock
    if operator.degree != 1 or has_sums(operator.terms):
        return PolynomialBlock
    [form] = factors_of(operator)
    assert isinstance(form, LinearForm)
    creates = any(create for _, create, _ in form.ladders)
    annihilates = any(annihilate for _, _, annihilate in form.ladders)
    if form.constant or (creates and annihilates):
        return LinearFormBlock
    return Create if creates else Annihilate
