"""Sums and adjoints of blocks, and an operator built from an encoding's annihilators alone."""

import math

from hgcore._errors import InputError
from hgcore.algebra._modes import mode_terms
from hgcore.algebra._polynomial import Polynomial
from hgcore.circuits._block import Block, Builder
from hgcore.circuits._encoded import BlockProduct, EncodedBlock, GivenBlock
from hgcore.circuits._encoding import Encoding, Primitive, offers
from hgcore.circuits._select import address_bits, phase_action, prepare_weights, select
from hgcore.hermite._galerkin import galerkin


class BlockSum(EncodedBlock):
    """Σ weights[k] · blocks[k], as a linear combination of unitaries. The blocks share their flags."""

    blocks: tuple[EncodedBlock, ...]
    weights: tuple[complex, ...]

    @property
    def _sizes(self) -> list[float]:
        return [abs(weight) * block.normalization for weight, block in zip(self.weights, self.blocks, strict=True)]

    @property
    def flags(self) -> int:
        return address_bits(len(self.blocks)) + max(block.flags for block in self.blocks)

    @property
    def normalization(self) -> float:
        return math.fsum(self._sizes)

    @property
    def error(self) -> float:
        return math.fsum(abs(weight) * block.error for weight, block in zip(self.weights, self.blocks, strict=True))

    def build(self, c: Builder) -> None:
        address = c.take(address_bits(len(self.blocks)))
        flags, system = c.take(self.flags - len(address)), c.take()
        table = {
            k: [(block, (*flags[: block.flags], *system)), *phase_action(weight)]
            for k, (weight, block) in enumerate(zip(self.weights, self.blocks, strict=True))
        }
        with c.within(lambda: prepare_weights(c, self._sizes, address)):
            select(c, address, table)


class BlockAdjoint(EncodedBlock):
    """The inverse circuit, which holds the adjoint operator."""

    block: EncodedBlock

    @property
    def flags(self) -> int:
        return self.block.flags

    @property
    def normalization(self) -> float:
        return self.block.normalization

    @property
    def error(self) -> float:
        return self.block.error

    def build(self, c: Builder) -> None:
        c.add(self.block.inverse(), *c.take())


class Lowering(GivenBlock):
    """The encoding's own a(mode)."""

    mode: int

    def given(self) -> Primitive:
        found = self.encoding.annihilation_gates(self.mode)
        if not isinstance(found, Primitive):
            raise InputError(f"annihilation_gates must return a Primitive, not {type(found).__name__}")
        return found


class Failure(Block):
    """Fails on every state, and so holds the zero operator. Its first qubit is the flag."""

    qubits: int

    @property
    def size(self) -> int:
        return 1 + self.qubits

    def build(self, c: Builder) -> None:
        c.flip(c.take(1))


class NoGates(Failure):
    """Stands in where an encoding gives no gates, so that a backend of matrices can go on."""

    encoding_name: str

    def build(self, c: Builder) -> None:
        raise InputError(
            f"{self.encoding_name} gives no gates, so only the dense backend can use it; define annihilation_gates"
        )


def has_gates(encoding: Encoding) -> bool:
    return offers(encoding, "operator_gates") or offers(encoding, "annihilation_gates")


def from_annihilators(operator: Polynomial, encoding: Encoding) -> Primitive:
    """In normal order no state passes above the cutoff, so the product of the truncated factors is exact."""
    basis = encoding.basis
    if not offers(encoding, "annihilation_gates"):
        matrix = abs(galerkin(operator, basis))
        bound = math.sqrt(matrix.sum(axis=0).max() * matrix.sum(axis=1).max())
        return Primitive(NoGates(encoding.num_qubits, type(encoding).__name__), bound or 1.0)
    terms = {key: value for key, value in mode_terms(operator, basis.modes, basis.cutoff).items() if value}
    if not terms:
        return Primitive(Failure(encoding.num_qubits))
    products = []
    for creators, annihilators in terms:
        raising = (BlockAdjoint(encoding, Lowering(encoding, mode)) for mode in creators)
        products.append(BlockProduct(encoding, (*(Lowering(encoding, mode) for mode in annihilators), *raising)))
    whole = BlockSum(encoding, tuple(products), tuple(map(complex, terms.values())))
    return Primitive(whole, whole.normalization)
